"""Anderson-Rubin sets and score intervals in panels, and the sets under spatial errors."""

from functools import cache, partial

import numpy as np
import pandas as pd

import spatialendog as se
from replication.cells import build, measure
from replication.robust import STRENGTHS, N, as_set_rates, limits_frame, set_tests
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "Weak instruments in panels and with spatial errors"
ABOUT = ""
IV = "y ~ x + [p ~ z]"
CONLEY = {"cov_type": "HAC", "coords": ("east", "north"), "cutoff": 3, "distance": "planar"}


def tables(effort):
    return []


@cache
def _multiplier(side, strength):
    w = standardised(lattice(side))
    return w, np.linalg.inv(np.eye(side**2) - strength * w.toarray())


def autoregressive(rho, strength, rng):
    """lambda = 0.7 with unequal variances. p shares the innovations, but not their spillovers."""
    (w, spread), (c, b) = _multiplier(20, 0.7), STRENGTHS[strength]
    x, z, e, u = rng.standard_normal((4, N))
    x, z, e = x + w @ x, z + w @ z, e * np.abs(z)
    p = c * z + 0.8 * e + 0.6 * u
    y = _multiplier(20, rho)[1] @ (1 + b * x - p + spread @ e)
    data = pd.DataFrame({"y": y, "x": x, "p": p, "z": z})
    return Draw(data, w, IV, {"p": -1.0} | ({"rho": rho} if rho else {}))


def panel(side, periods, dependent, strength, rng):
    """Unit and period effects; if ``dependent``, all else is correlated in space and in time."""
    (w, inverse), (c, b), units = _multiplier(side, 0.5), STRENGTHS[strength], side**2
    values = rng.standard_normal((periods, units, 4))
    if dependent:
        values = np.array([each + w @ each for each in values]) / np.sqrt(1.25)
        for t in range(1, periods):
            values[t] = 0.5 * values[t - 1] + np.sqrt(0.75) * values[t]
    x, z, e, u = values.T
    effects = rng.standard_normal((units, 1)) + rng.standard_normal(periods)
    x, p = x + effects, c * z + 0.8 * e + 0.6 * u + effects
    unit, year = np.indices(x.shape)
    columns = {"y": inverse @ (b * x - p + effects + e), "x": x, "p": p, "z": z, "unit": unit}
    columns |= {"year": year, "east": unit // side, "north": unit % side}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return Draw(data, w, IV, {"x": b, "p": -1.0, "rho": 0.5})


def _panel_fit(options, draw):
    return build(se.SARIV, draw, ids="unit", time="year", absorb=["unit", "year"]).fit(**options)


def _score(options, draw):
    res = _panel_fit(options, draw)
    return {"Wald": res, "score": limits_frame(res, res.conf_int(method="score"))}


def rates(effort):
    faint, weak, strong, _ = STRENGTHS
    for model, rho in ((se.SEMIV, 0), (se.SARARIV, 0.5)):
        call = f"{model.__name__}.fit().anderson_rubin()"
        calls = {call: lambda draw, m=model: set_tests(build(m, draw).fit(), draw)}
        for strength in (faint, strong):
            label, design = (
                f"n = 400, lambda = 0.7, {strength}",
                partial(autoregressive, rho, strength),
            )
            yield from as_set_rates(measure(effort, label, design, calls, 300))
    short = "196 units, 2 periods", partial(panel, 14, 2, False)
    long = "144 units, 5 periods, errors correlated in space and time", partial(panel, 12, 5, True)
    for (label, design), options in ((short, {"cov_type": "HC0"}), (long, CONLEY)):
        call = f'SARIV(absorb=).fit(cov_type="{options["cov_type"]}").anderson_rubin()'
        calls = {call: lambda draw, o=options: set_tests(_panel_fit(o, draw), draw)}
        yield from as_set_rates(
            measure(effort, f"{label}, {weak}", partial(design, weak), calls, 300)
        )
    calls = {'SARIV(absorb=).fit(cov_type="HAC")': partial(_score, CONLEY)}
    yield from measure(effort, long[0], partial(long[1], strong), calls, 400)
