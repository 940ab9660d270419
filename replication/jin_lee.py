"""Jin and Lee: the matrix exponential model with Durbin and endogenous regressors."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse.linalg import expm_multiply

import spatialendog as se
from replication.cells import build, compare, measure, published
from spatialendog.simulate import jin_lee, lattice

TITLE = "Jin and Lee: MESS and its irregular tests"
ABOUT = """\
The rows with alpha = -0.2; the law of the estimation error does not depend on alpha. The error
is abs(x) times a standard normal, which the tables need although the text describes another
scale. At zeta = 0 the unrestricted coverage is that of `conf_int(method="irregular")`. Tables 2
and 5, which repeat Tables 3 and 4 for another n and zeta, are left out."""


def _model(draw, formula="", durbin=True):
    return build(se.MESSIV, draw, formula, durbin=durbin, lags=1)


def _intervals(res, method):
    limits = res.conf_int(method=method, draws=2000)
    return pd.DataFrame({"estimate": res.params, "lower": limits[0], "upper": limits[1]})


def _tests(res):
    return {"distance difference": res.distance_difference_test(), "gradient": res.gradient_test()}


def _n2sls(draw):
    res = _model(draw).fit()
    return {"": _intervals(res, "wald" if draw.truth["z"] else "irregular"), **_tests(res)}


def _aglasso(draw):
    kept = _model(draw).fit_regularized(guard=False).params["z"] != 0
    return {"right model": kept == bool(draw.truth["z"])}


ESTIMATORS = {
    "N2SLS": _n2sls,
    "N2SLS-r": lambda draw: _model(draw).fit_restricted(),
    "AGLASSO": _aglasso,
}


def _heading(f):
    zeta = f.zeta.replace(" ", ", ")
    return (
        f"Table {f.table}",
        f"n = {f.n}, {f.contiguity}, R² = {f.r2}, zeta = ({zeta}), {f.estimator}",
    )


def cells(effort, figures):
    """The cells of the published ``figures``; one run serves all tables of a design."""
    for (n, contiguity, r2, zeta), own in figures.groupby(["n", "contiguity", "r2", "zeta"]):
        options = {
            "contiguity": contiguity,
            "r2": float(r2),
            "zeta": list(map(float, zeta.split())),
        }
        design = partial(jin_lee, side=int(int(n) ** 0.5), **options)
        run = effort.run(
            design, {name: ESTIMATORS[name] for name in own["estimator"].unique()}, 2000
        )
        yield from compare(run, own, _heading, 2000)


def tables(effort):
    return sorted(cells(effort, published("jin_lee")), key=lambda cell: cell.table)


def _two_regressors(binary, rng):
    """The paper's design at zeta = 0 with a second exogenous regressor."""
    weights = {"weights": lattice(20), "alpha": -0.05} if binary else {"side": 20}
    draw, x2 = jin_lee(rng, **weights), rng.standard_normal(400)
    total = expm_multiply(-draw.truth["alpha"] * draw.weights, x2)
    return replace(
        draw, data=draw.data.assign(x2=x2, y=draw.data.y + total), formula="y ~ x + x2 + [z ~ zbar]"
    )


def size_rates(effort, binary, durbin):
    label = f"n = 400, {'binary' if binary else 'row-standardised'} W, "
    label += "full Durbin" if durbin is True else "partial Durbin"
    calls = {"MESSIV.fit()": lambda draw: _tests(_model(draw, durbin=durbin).fit())}
    return measure(effort, label, partial(_two_regressors, binary), calls, 2000)


def _exogenous(heteroskedastic, rng):
    """No z, for the QMLE. Its errors have standard deviation abs(x), or are made normal."""
    draw = jin_lee(rng, side=20, zeta=(1, 0))
    if heteroskedastic:
        return draw
    x, w = draw.data.x.to_numpy(), draw.weights
    return replace(
        draw, data=draw.data.assign(y=expm_multiply(0.2 * w, 1 + x + w @ x + rng.normal(size=400)))
    )


def _free(res):
    return res.summary_frame()[np.asarray(res.bse > 0)]


def interval_rates(effort, irregular):
    calls = {
        "MESSIV.fit()": lambda d: {
            "": (res := _model(d).fit()),
            "J": res.overidentification_test(),
        },
        'MESSIV.fit().conf_int(method="profile")': lambda d: _intervals(_model(d).fit(), "profile"),
        "MESSIV.fit_regularized()": lambda d: _free(_model(d).fit_regularized()),
    }
    if not irregular:
        design = partial(jin_lee, side=20, zeta=(1, 1))
        return measure(effort, "n = 400, zeta = (1, 1)", design, calls, 1000)
    calls['MESSIV.fit().conf_int(method="irregular")'] = lambda d: _intervals(
        _model(d).fit(), "irregular"
    )
    return measure(effort, "n = 400, zeta = 0", partial(jin_lee, side=20), calls, 1000)


def rates(effort):
    for binary in (False, True):
        for durbin in (True, ["x"]):
            yield from size_rates(effort, binary, durbin)
    for irregular in (False, True):
        yield from interval_rates(effort, irregular)
    calls = {
        f'MESS.fit("{kind}")': lambda d, kind=kind: build(se.MESS, d, "y ~ x", durbin=True).fit(
            kind
        )
        for kind in ("nonrobust", "HC0")
    }
    for label, heteroskedastic in (("constant variance", False), ("error s.d. abs(x)", True)):
        yield from measure(
            effort, f"n = 400, {label}", partial(_exogenous, heteroskedastic), calls, 1000
        )
