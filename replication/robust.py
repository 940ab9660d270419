"""Coverage and power of Anderson-Rubin sets, score intervals, and the robust covariances."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg

import spatialendog as se
from replication.cells import Rate, measure
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "Weak instruments and correlated errors"
ABOUT = ""
RATES_ABOUT = """\
The true values are p = -1, and rho = 0.5 or alpha = -0.7, on a 20 by 20 lattice with five excluded
instruments. Power is the share of sets or intervals that exclude the false value shown."""
N = 400
PLACES = np.indices((20, 20)).reshape(2, -1).T
SQUARES = PLACES // 2 @ [10, 1]
CROSSED = [PLACES // [1, 10] @ [2, 1], PLACES // [10, 1] @ [20, 1]]  # half rows, half columns
BLOCKS = PLACES // 5 @ [4, 1]
STRENGTHS = {  # the coefficients of z in p, and of x in y
    "very weak instrument": (0.03, 1.0),
    "weak instrument": (0.15, 1.0),
    "strong instrument": (1.0, 1.0),
    "weak instrument and weak lags": (0.3, 0.3),
}
SPATIAL = {"SARIV": ("rho", 0.5), "MESSIV": ("alpha", -0.7)}
OFF = {"p": 0.3, "rho": -0.3, "alpha": 0.4}  # how far from the truth power is measured
HAC = {"cov_type": "HAC", "coords": PLACES, "distance": "planar", "cutoff": 4}
ERRORS = {
    "equal variances": ('"nonrobust"', {"cov_type": "nonrobust"}),
    "unequal variances": ('"HC1"', {"cov_type": "HC1"}),
    "100 clusters": ('"cluster"', {"cov_type": "cluster", "groups": SQUARES}),
    "40 by 40 clusters": ('"cluster"', {"cov_type": "cluster", "groups": CROSSED}),
    "16 clusters": ('"cluster"', {"cov_type": "cluster", "groups": BLOCKS}),
    "spatial errors": ('"HAC", cutoff=4', HAC),
}


def tables(effort):
    return []


@cache
def _process(name):
    w, value = standardised(lattice(20)), SPATIAL[name][1]
    dense = w.toarray()
    filter_ = np.eye(N) - value * dense if name == "SARIV" else linalg.expm(value * dense)
    return w, np.linalg.inv(filter_)


def design(name, errors, strength, rng):
    """S y = 1 + b x - p + e and p = c z + u on a lattice, with u and e correlated 0.8.

    The regressor, the instrument and both errors share each kind of correlation.
    """
    w, inverse = _process(name)
    values = rng.standard_normal((N, 4))
    if errors == "spatial errors":
        values = (values + w @ values) / np.sqrt(1.25)
    elif "clusters" in errors:
        groupings = np.atleast_2d(ERRORS[errors][1]["groups"])
        values += sum(rng.standard_normal((g.max() + 1, 4))[g] for g in groupings) / 1.5
        values /= np.sqrt(1 + len(groupings) / 1.5**2)
    x, z, e, u = values.T
    if errors == "unequal variances":
        e, u = e * np.abs(z), u * np.abs(z)
    c, b = STRENGTHS[strength]
    p = c * z + 0.8 * e + 0.6 * u
    data = pd.DataFrame({"y": inverse @ (1 + b * x - p + e), "one": 1.0, "x": x, "p": p, "z": z})
    return Draw(data, w, "", {"x": b, "p": -1.0, **dict([SPATIAL[name]])})


def _model(name, draw):
    d = draw.data
    return getattr(se, name)(d.y, d[["one", "x"]], draw.weights, endogenous=d.p, instruments=d.z)


def limits_frame(res, limits):
    return pd.DataFrame({"estimate": res.params, "lower": limits[0], "upper": limits[1]})


def set_tests(res, draw):
    """The tests of the true values and of some false ones, and a Wald interval to compare."""
    found = {"Wald": limits_frame(res, res.conf_int()).loc[["p"]]}
    for term in filter(draw.truth.__contains__, OFF):
        own, truth = res.anderson_rubin(term), draw.truth[term]
        found[term] = own.test(truth)
        found[f"{term} = {truth + OFF[term]:g}"] = own.test(truth + OFF[term])
    return found


def as_set_rates(measured):
    """A set covers when its test keeps the true value."""
    for rate in measured:
        if rate.kind == "coverage":
            yield replace(rate, quantity="p by Wald")
        elif "=" in rate.quantity:
            yield replace(rate, kind="power")
        else:
            yield replace(rate, kind="coverage", rate=1 - rate.rate)


def set_rates(effort, name, errors, strength, draws):
    spelled, options = ERRORS[errors]
    call = f"{name}.fit(cov_type={spelled}).anderson_rubin()"
    calls = {call: lambda draw: set_tests(_model(name, draw).fit(**options), draw)}
    label = f"n = 400, {errors}, {strength}"
    return as_set_rates(
        measure(effort, label, partial(design, name, errors, strength), calls, draws)
    )


def _both_intervals(name, options, draw):
    res = _model(name, draw).fit(**options)
    limits, found = res.conf_int(method="score"), {}
    for term in ("p", SPATIAL[name][0]):
        value = draw.truth[term] + OFF[term]
        found[f"{term} = {value:g}"] = float(not limits[0][term] <= value <= limits[1][term])
    return {"Wald": res, "score": limits_frame(res, limits), **found}


def score_rates(effort, name, errors, spelled, options, draws):
    call, label = f"{name}.fit(cov_type={spelled})", f"n = 400, {errors}"
    run = effort.run(
        partial(design, name, errors, "strong instrument"),
        partial(_both_intervals, name, options),
        draws,
    )
    for row_name, row in run.summary_frame().iterrows():
        method, _, quantity = row_name.rpartition(": ")
        kind, column = ("coverage", "coverage") if method else ("power", "mean")
        suffix = "" if method == "Wald" else '.conf_int(method="score")'
        if np.isfinite(rate := row[column]):
            count, failed = int(row["draws"]), int(row["failed"])
            error = np.sqrt(rate * (1 - rate) / count)
            yield Rate(kind, call + suffix, label, quantity, rate, error, count, failed)


def mess_set_rates(effort):
    for errors in ("equal variances", "unequal variances", "100 clusters", "spatial errors"):
        for strength in ("very weak instrument", "strong instrument"):
            yield from set_rates(effort, "MESSIV", errors, strength, 200)


def rates(effort):
    spatial = ERRORS["spatial errors"]
    for name in SPATIAL:
        yield from score_rates(effort, name, "spatial errors", *spatial, 1000)
        yield from score_rates(effort, name, "16 clusters", *ERRORS["16 clusters"], 500)
    wide = '"HAC", cutoff=8', HAC | {"cutoff": 8}
    yield from score_rates(effort, "SARIV", "spatial errors", *wide, 500)
    yield from score_rates(effort, "SARIV", "40 by 40 clusters", *ERRORS["40 by 40 clusters"], 500)
    faint, weak, strong, both = STRENGTHS
    kinds = [each for each in ERRORS if each != "16 clusters"]
    for errors in kinds:
        for strength in [faint, weak, strong, *[both] * (errors == "unequal variances")]:
            yield from set_rates(effort, "SARIV", errors, strength, 500)
    yield from mess_set_rates(effort)
