"""Coverage of the likelihood models' clustered and robust intervals, and a placebo study."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse

import spatialendog as se
from replication.cells import measure
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "Clustered and robust likelihood fits"
ABOUT = ""
RATES_ABOUT = (
    "The panels are on the map of the 48 states, with state and year effects absorbed and clusters "
    "by state. The cells lie on an 18 by 18 rook lattice, and x and the errors share a shock in "
    "each square of nine. x has the slope 1, or 0.2 where it is weak; rho and lambda are 0.4, "
    "and alpha is -0.5. The placebo gives each state another's castle law."
)
MODELS = [se.SAR, se.MESS, se.SEM, se.SARAR]
PANEL = {"ids": "unit", "time": "period", "absorb": ["unit", "period"]}


@dataclass(frozen=True)
class Design:
    periods: int = 6  # one means the lattice
    serial: float = 0.8  # the autocorrelation of x and of the errors
    slope: float = 1.0
    unequal: bool = False
    missing: float = 0.0  # the share of the rows
    absent: str = "gone"
    shocks: float = 0.0  # the standard deviation of a region's shock


DESIGNS = {
    "48 × 17, independent errors": Design(17, 0.0),
    "48 × 17, AR(1) at 0.8": Design(17),
    "48 × 17, AR(1) at 0.95, weak x": Design(17, 0.95, 0.2),
    "48 × 6, AR(1) at 0.8, unequal variances": Design(unequal=True),
    "the same, a fifth gone": Design(unequal=True, missing=0.2),
    "the same, a fifth unobserved": Design(unequal=True, missing=0.2, absent="unobserved"),
    "324 cells in 36 regions with shocks": Design(1, shocks=1.0),
}
UNCORRELATED = {
    "324 cells, unequal variances": (Design(1, unequal=True), ["HC1"]),
    "48 × 3, unequal variances, a fifth gone": (Design(3, 0.0, unequal=True, missing=0.2), ["HC1"]),
    "324 cells, equal variances": (Design(1), ["oim", "sandwich"]),
}


def tables(effort):
    return []


@cache
def _weights(is_panel):
    return standardised(se.datasets.castle()[1].sparse if is_panel else lattice(18, "rook"))


def _filters(truth, w):
    identity = np.eye(len(w))
    lag = linalg.expm(truth["alpha"] * w) if "alpha" in truth else identity
    return lag - truth.get("rho", 0) * w, identity - truth.get("lambda", 0) * w


def _series(rng, design, units):
    """A stationary autoregression for each unit, of variance one."""
    values = rng.standard_normal((design.periods, units))
    for t in range(1, design.periods):
        values[t] = design.serial * values[t - 1] + (1 - design.serial**2) ** 0.5 * values[t]
    return values


def draw(model, design, rng, deviations=1.0, period_effects=1.0):
    """One sample from the model's own process, with the true impacts of x.

    ``deviations`` multiply each unit's errors, and ``period_effects`` a panel's period effects.
    """
    name = model.__name__
    truth = {"x": design.slope}
    truth |= {"alpha": -0.5} if name == "MESS" else {}
    truth |= {"rho": 0.4} if name in ("SAR", "SARAR") else {}
    truth |= {"lambda": 0.4} if name in ("SEM", "SARAR") else {}
    is_panel = design.periods > 1
    weights = _weights(is_panel)
    w = weights.toarray()
    units = len(w)
    clusters = np.arange(units)
    x = _series(rng, design, units)
    errors = _series(rng, design, units) * deviations
    if not is_panel:
        clusters = clusters // 54 * 6 + clusters % 18 // 3
        x += design.shocks * rng.standard_normal(36)[clusters]
        errors += design.shocks * rng.standard_normal(36)[clusters]
    if design.unequal:  # the variances go with the regressor's, and with the number of neighbours
        sizes = np.exp(0.4 * np.random.default_rng(0).standard_normal(units))
        sizes *= np.sqrt(np.diff(weights.indptr) / 4)
        x *= sizes**0.5
        errors *= sizes
    effects = is_panel * rng.standard_normal(units)
    present = rng.permutation(x.size).reshape(x.shape) >= design.missing * x.size
    frames = []
    diagonals = []
    sums = []
    for period, rows in enumerate(present):
        cut = design.missing and design.absent == "gone"
        if cut or not period:
            own = standardised(sparse.csr_array(w * rows * rows[:, None])).toarray() if cut else w
            lag, error = _filters(truth, own)
            inverse = np.linalg.inv(lag)
        trend = design.slope * x[period] + effects
        trend += is_panel * period_effects * rng.standard_normal()
        y = inverse @ (trend + np.linalg.solve(error, errors[period]))
        columns = {"unit": range(units), "period": period, "x": x[period], "y": y}
        frames.append(pd.DataFrame(columns | {"cluster": clusters})[rows])
        counted = rows if cut else slice(None)
        diagonals += list(inverse.diagonal()[counted])
        sums += list(inverse.sum(axis=1)[counted])
    if name != "SEM":
        direct, total = design.slope * np.mean([diagonals, sums], axis=1)
        truth |= {"direct: x": direct, "indirect: x": total - direct, "total: x": total}
    return Draw(pd.concat(frames, ignore_index=True), weights, "y ~ x", truth)


def _fit(model, design, how, sample):
    options = PANEL | {"absent": design.absent} if design.periods > 1 else {}
    fit = model.from_formula("y ~ x", sample.data, sample.weights, transform="r", **options)
    fit = fit.fit(**how)
    if model is se.SEM:  # its impacts are its slopes
        return fit
    impacts = fit.impacts()
    kinds = {kind: getattr(impacts, kind) for kind in ("direct", "indirect", "total")}
    return {"": fit, **kinds}


def placebo(rng):
    """The castle panel, with the laws shuffled across the states."""
    data, w = se.datasets.castle()
    laws = data.pivot(index="state", columns="year", values="post")
    laws.index = rng.permutation(laws.index)
    post = laws.stack().reindex(pd.MultiIndex.from_frame(data[["state", "year"]]))
    return Draw(data.assign(post=post.to_numpy()), w, "np.log(homicide) ~ post", {})


def _placebo_tests(model, how, sample):
    options = {"ids": "state", "time": "year", "absorb": ["state", "year"], "transform": "r"}
    fit = model.from_formula(sample.formula, sample.data, sample.weights, durbin=True, **options)
    fit = fit.fit(**how)
    tests = {"own effect": "post", "neighbours' effect": "W_post"}
    return {label: fit.wald_test(name, scalar=True) for label, name in tests.items()}


def clustered_rates(effort, model, label):
    """The clustered fit, and for ``SAR`` in two designs the default one."""
    design = DESIGNS[label]
    how = {"cov_type": "cluster", "groups": "cluster"}
    calls = {f'{model.__name__}.fit("cluster")': partial(_fit, model, design, how)}
    if model is se.SAR and (design.shocks or label.endswith("at 0.8")):
        calls["SAR.fit()"] = partial(_fit, model, design, {})
    return measure(effort, label, partial(draw, model, design), calls, 400)


def uncorrelated_rates(effort, model, label):
    design, names = UNCORRELATED[label]
    calls = {
        f'{model.__name__}.fit("{name}")': partial(_fit, model, design, {"cov_type": name})
        for name in names
        if name != "HC1" or model in (se.SEM, se.SARAR)  # the others have their own rows
    }
    return measure(effort, label, partial(draw, model, design), calls, 400) if calls else []


def placebo_rates(effort, model):
    how = {"cov_type": "cluster", "groups": "state"}
    calls = {f'{model.__name__}.fit("cluster")': partial(_placebo_tests, model, how)}
    if model is se.SAR:
        calls["SAR.fit()"] = partial(_placebo_tests, model, {})
    return measure(effort, "castle laws shuffled across states", placebo, calls, 400)


def rates(effort):
    for model in MODELS:
        for label in DESIGNS:
            yield from clustered_rates(effort, model, label)
        for label in UNCORRELATED:
            yield from uncorrelated_rates(effort, model, label)
        yield from placebo_rates(effort, model)
