"""Coverage of functions of the parameters, of impacts by variable, and of predictions."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg, signal

import spatialendog as se
from replication import after_fit
from replication.cells import Rate, build, measure
from replication.robust import HAC
from spatialendog.inference.draws import run_draws
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "Functions of the parameters, impacts by variable and predictions"
ABOUT = ""
RATES_ABOUT = (
    "The trend is 1 + x - x²/4 + xd/2 + d - p on a lattice, with rho = 0.5. A "
    "prediction's figure is the share of units covered. The new places are a tenth of the units, "
    "cut from the fit and from its W. The panels have 49 units, 6 periods and rho = 0.4. "
    '"Flagged" is the share of draws with a note or a warning that the intervals are short.'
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


@cache
def _multiplier(kind, strength):
    w = _process()[0].toarray()
    return (
        linalg.expm(-strength * w) if kind == "alpha" else np.linalg.inv(np.eye(N) - strength * w)
    )


def strong_design(kind, strength, rng):
    """S y = 1 + x + e."""
    inverse = _multiplier(kind, strength)
    x, e = rng.standard_normal((2, N))
    data = pd.DataFrame({"x": x, "y": inverse @ (1 + x + e)})
    return Draw(data, _process()[0], "y ~ x", {"total: x": inverse.sum() / N})


def _total(name, fit, method, draw):
    return {"total": build(getattr(se, name), draw).fit(**fit).impacts(*method).total}


def _says_short(name, draw):
    notes = build(getattr(se, name), draw).fit().impacts().notes
    return float(any("covers better" in note.text for note in notes))


def strong_rates(effort, name, strength, draws=500):
    """The default interval of the total impact, how often it has a note, and the call it names."""
    kind = "alpha" if name.startswith("MESS") else "rho"
    label = f"n = 196, {kind} = {strength}"
    draw = partial(strong_design, kind, strength)
    fit = {} if name.endswith("IV") else {"method": "adjusted"}
    options = 'method="adjusted"' if fit else ""
    named = f'{name}.fit({options}).impacts("simulation")'
    default = f"{name}.fit().impacts()"
    calls = {
        default: partial(_total, name, {}, ()),
        named: partial(_total, name, fit, ("simulation",)),
    }
    flags = pd.Series(effort.run(draw, partial(_says_short, name), 100).values("value"))
    flagged = Rate(
        "flagged", default, label, '"covers better"', flags.mean(), flags.sem(), len(flags)
    )
    return [*measure(effort, label, draw, calls, draws), flagged]


#: For panels: what the errors are like, what is absorbed, and the covariance that allows for them.
PANELS = {
    "serial errors, unit effects": ("serial", "unit", "cluster"),
    "serial errors, effects for regions of 7 units": ("serial", "region", "cluster"),
    "serial errors, period effects": ("serial", "period", "cluster"),
    "unequal variances, unit effects": ("unequal", "unit", "HC1"),
    "spatial errors, unit effects": ("spatial", "unit", "HAC"),
    "spatial errors, period effects": ("spatial", "period", "HAC"),
}


def _panel_prediction(name, errors, absorb, cov_type, rng):
    """The share of means covered, among all and among the noisy units, and whether it warned."""
    w = standardised(lattice(7))
    dense = w.toarray()
    unit = np.tile(np.arange(49), 6)
    data = pd.DataFrame({"unit": unit, "period": np.arange(294) // 49, "region": unit // 7})
    x, e = rng.standard_normal((2, 6, 49))
    noisy = unit % 7 == 0
    if errors == "serial":
        e[1:] *= 0.6
        e = signal.lfilter([1], [1, -0.8], e, axis=0)
    elif errors == "unequal":
        e *= 1 + 2 * noisy[:49]
    else:
        e += e @ dense.T
    identity = np.eye(49)
    inverse = linalg.expm(dense / 2) if "MESS" in name else np.linalg.inv(identity - 0.4 * dense)
    trend = x + np.sin(data[absorb].to_numpy()).reshape(6, 49)
    mean = np.ravel(trend if name.startswith("SEM") else trend @ inverse.T)
    data = data.assign(x=x.ravel(), y=mean + np.ravel(e @ inverse.T))
    points = np.column_stack([unit // 7, unit % 7])
    conley = {"coords": points, "cutoff": 3, "distance": "planar"}
    more = {"cluster": {"groups": "unit"}, "HAC": conley}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.exceptions.SpatialEndogWarning)
        model = getattr(se, name).from_formula(
            "y ~ x", data, w, ids="unit", time="period", absorb=absorb
        )
        found = model.fit(cov_type=cov_type, **more.get(cov_type, {})).get_prediction()
    low, high = found.conf_int().T
    covered = (low <= mean) & (mean <= high)
    shares = {"mean": covered.mean(), "a note": float(bool(found.notes))}
    if errors == "unequal":
        shares["mean, where the s.d. is threefold"] = covered[noisy].mean()
    return shares


def panel_rates(effort, name, label):
    errors, absorb, cov_type = PANELS[label]
    draws = max(round(150 * effort.share), 10)
    task = partial(_panel_prediction, name, errors, absorb, cov_type)
    shares = pd.DataFrame(run_draws(task, draws, n_jobs=effort.n_jobs))
    groups = ', groups="unit"' * (cov_type == "cluster")
    call = f'{name}.fit(cov_type="{cov_type}"{groups}).get_prediction()'
    return [
        Rate("flagged" if q == "a note" else "coverage", call, label, q, s.mean(), s.sem(), draws)
        for q, s in shares.items()
    ]


def _cross_section(errors, rng):
    """The share of means covered, and whether the total impact is, under correlated errors."""
    draw = after_fit.design(rng, lag=0, errors=errors)
    options = HAC if errors == "spatial" else {"cov_type": "cluster", "groups": "cluster"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.exceptions.SpatialEndogWarning)
        res = build(se.SARIV, draw).fit(**options)
        found = res.get_prediction()
        low, high = res.impacts().total.conf_int().loc["x"]
    mean = after_fit._process("rho", 0.5, False)[1] @ (1 + draw.data.x - draw.data.p)
    return {"get_prediction()": _covered(found, mean, False), "impacts()": float(low < 2 < high)}


def correlated_rates(effort, errors):
    draws = max(round(400 * effort.share), 10)
    shares = pd.DataFrame(run_draws(partial(_cross_section, errors), draws, n_jobs=effort.n_jobs))
    fit = f'SARIV.fit(cov_type="{"HAC" if errors == "spatial" else "cluster"}")'
    quantities = {"get_prediction()": "mean", "impacts()": "total: x"}
    label = f"n = 400, {errors} errors"
    return [
        Rate("coverage", f"{fit}.{call}", label, quantities[call], s.mean(), s.sem(), draws)
        for call, s in shares.items()
    ]


def rates(effort):
    for name in ("SAR", "SARIV"):
        yield from function_rates(effort, name)
    yield from function_rates(effort, "SAR", curve=0.05)
    yield from variable_rates(effort, "SAR")
    for name in ("SAR", "SARIV"):
        yield from prediction_rates(effort, name)
    yield from prediction_rates(effort, "SAR", effects=40)
    for label in PANELS:
        yield from panel_rates(effort, "SARIV", label)
    yield from panel_rates(effort, "MESSIV", "serial errors, effects for regions of 7 units")
    for name in ("SAR", "MESS", "SEMIV"):
        yield from panel_rates(effort, name, "unequal variances, unit effects")
    for errors in ("clustered", "spatial"):
        yield from correlated_rates(effort, errors)
    for rho in (0.5, 0.8, 0.9):
        yield from strong_rates(effort, "SAR", rho)
    yield from strong_rates(effort, "SARIV", 0.9, 300)
    yield from strong_rates(effort, "MESS", -2.3, 200)
    yield from strong_rates(effort, "SARAR", 0.9, 200)
