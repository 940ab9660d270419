"""Coverage of functions of the parameters, of impacts by variable, and of predictions."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

import spatialendog as se
from replication.cells import Rate, build, measure
from spatialendog.inference.draws import run_draws
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "Functions of the parameters, impacts by variable and predictions"
ABOUT = ""
RATES_ABOUT = (
    "The trend is 1 + x - x²/4 + xd/2 + d - p on a lattice, with rho = 0.5. A "
    "prediction's figure is the share of units covered. The new places are a tenth of the units, "
    "cut from the fit and from its W."
)
N = 196
NEW = np.arange(N) % 10 == 3  # the places that a forecast leaves out of the fit


def tables(effort):
    return []


@cache
def _process():
    """W and S⁻¹."""
    w = standardised(lattice(14))
    return w, np.linalg.inv(np.eye(N) - 0.5 * w.toarray())


def design(name, rng, curve=0.25, effects=0):
    """S y = 1 + x - curve x² + xd/2 + d - p + e; ``effects`` groups may have their own levels."""
    w, inverse = _process()
    x, z1, z2, e, u = rng.standard_normal((5, N))
    d, group = (rng.random(N) < 0.4).astype(int), rng.permutation(N) % max(effects, 1)
    p = z1 + z2 + u + 0.5 * e * name.endswith("IV")
    trend = 1 + x - curve * x**2 + x * d / 2 + d - p + np.sin(group)
    mean = inverse @ trend
    data = pd.DataFrame({"x": x, "d": d, "p": p, "z1": z1, "z2": z2, "group": group})
    data = data.assign(x2=x**2, xd=x * d)
    data = data.assign(
        y=mean + inverse @ e, mean=mean, again=mean + inverse @ rng.standard_normal(N)
    )
    truth = {"ratio": -1.0, "turning point": 0.5 / curve, "multiplier": inverse.sum() / N}
    for variable, slopes in {"x": 1 - 2 * curve * x + d / 2, "d": 1 + x / 2}.items():
        direct, total = np.diag(inverse) @ slopes / N, np.mean(inverse @ slopes)
        truth[f"direct: {variable}"], truth[f"total: {variable}"] = direct, total
        truth[f"indirect: {variable}"] = total - direct
    p = "[p ~ z1 + z2]" if name.endswith("IV") else "p"
    return Draw(data, w, f"y ~ x + x2 + xd + d + {p}", truth)


def _after(name, draw):
    res = build(getattr(se, name), draw).fit()
    functions = {"ratio": "x / p", "turning point": "-x / (2 * x2)"}
    functions["multiplier"] = "1 / (1 - rho)"
    return res.delta_method(functions)


def _by_variable(name, draw):
    formula = draw.formula.replace("x2 + xd", "I(x**2) + x:d")
    impacts = build(getattr(se, name), draw, formula).fit().impacts(by="variable", terms=["x", "d"])
    return {kind: getattr(impacts, kind) for kind in ("direct", "indirect", "total")}


def function_rates(effort, name, curve=0.25):
    call = {f"{name}.fit().delta_method(f)": partial(_after, name)}
    label = "n = 196" + ", the turning point's denominator at t = 1" * (curve != 0.25)
    return measure(effort, label, partial(design, name, curve=curve), call, 600)


def variable_rates(effort, name):
    call = {f'{name}.fit().impacts(by="variable")': partial(_by_variable, name)}
    return measure(effort, "n = 196, a square and an interaction", partial(design, name), call, 400)


def _covered(prediction, values, obs):
    low, high = prediction.conf_int(obs).T
    return np.mean((low <= values) & (values <= high))


def _predictions(name, effects, rng):
    """The share of units that each interval covers, in one sample."""
    draw = design(name, rng, effects=effects)
    data, options = draw.data, {"absorb": "group"} if effects else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.exceptions.SpatialEndogWarning)
        res = build(getattr(se, name), draw, **options).fit()
        reduced, blp = res.get_prediction(), res.get_prediction(kind="blp")
        cut = build(getattr(se, name), draw, ids="index", subset=~NEW, **options).fit()
        new = cut.get_prediction(data[NEW], W=draw.weights, ids="index", kind="blp")
    return {
        "mean": _covered(reduced, data["mean"], False),
        "a new y": _covered(reduced, data["again"], True),
        "y given the others": _covered(blp, data["y"], True),
        "y at new places": _covered(new, data["y"][NEW], True),
    }


def prediction_rates(effort, name, effects=0):
    draws = max(round(150 * effort.share), 10)
    task = partial(_predictions, name, effects)
    shares = pd.DataFrame(run_draws(task, draws, n_jobs=effort.n_jobs))
    label = "n = 196, averaged over the units" + f", {effects} absorbed effects" * bool(effects)
    call = f"{name}.fit().get_prediction()"
    return [Rate("coverage", call, label, q, s.mean(), s.sem(), draws) for q, s in shares.items()]


def rates(effort):
    for name in ("SAR", "SARIV"):
        yield from function_rates(effort, name)
    yield from function_rates(effort, "SAR", curve=0.05)
    yield from variable_rates(effort, "SAR")
    for name in ("SAR", "SARIV"):
        yield from prediction_rates(effort, name)
    yield from prediction_rates(effort, "SAR", effects=40)
