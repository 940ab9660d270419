"""Lin and Song: endogenous weights and regressors, by copula."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spatialendog as se
from replication.cells import build, compare, measure, published
from spatialendog.simulate import lin_song

TITLE = "Lin and Song: copula controls"
ABOUT = """\
With the paper's scores and instruments: `scores="paper"`, `lags=1`, `lag_controls=False`.
Tables 6 and 7 are the non-normal designs. The paper's coverage figures use the simulated spread
rather than its standard errors, so they are not compared. Table 5 and those from 8 on are left
out."""
CASES = {
    "n = 49": {"side": 7},
    "n = 144": {"side": 12},
    "n = 361": {},
    "two z": {"two_z": True},
    "exogenous W": {"correlation": 0},
    **{name: {"regressor": name} for name in ("gamma", "exponential")},
    **{name: {"errors": name} for name in ("uniform", "beta", "wishart", "t", "mixture")},
}


def why(figure):
    if figure.estimator == "SAR":
        return "The paper's plain SAR has outliers in rho, beyond 1, that the QMLE cannot have."
    if figure.table == "7":
        return "The paper does not give the whole of this design: how v is centred and z is made."
    return ""


def _fit(model, draw, cov_type="nonrobust", **options):
    terms = " + ".join(draw.data.filter(like="z").columns)
    return build(model, draw, endogenous=terms, **options).fit(cov_type)


def _estimates(res):
    return pd.concat([res.summary_frame(), res.copula_params])


def _as_published(model, draw, **options):
    scored = ["x1", "x2"] if "z1" in draw.data else ["x2"]
    return _estimates(_fit(model, draw, scores="paper", scored=scored, **options))


ESTIMATORS = {
    "MLE": partial(_as_published, se.CopulaSAR),
    "IV": partial(_as_published, se.CopulaSARIV, lags=1, lag_controls=False),
    "Park-Gupta": partial(_fit, se.CopulaSAR, control="park-gupta", scores="paper"),
    "SAR": lambda draw: build(se.SAR, draw).fit(),
}


def cells(effort, figures):
    """The cells of the published ``figures``."""
    for case, own in figures.groupby("case", sort=False):
        estimators = {name: ESTIMATORS[name] for name in own["estimator"].unique()}
        run = effort.run(partial(lin_song, **CASES[case]), estimators, 1000)
        yield from compare(
            run, own, lambda f: (f"Table {f.table}", f"{f.case}, {f.estimator}"), 1000, why
        )


def tables(effort):
    return cells(effort, published("lin_song"))


def _both(report, arguments="", **options):
    return {
        f"{model.__name__}{arguments}.fit()": lambda draw, model=model: report(
            _fit(model, draw, **options)
        )
        for model in (se.CopulaSAR, se.CopulaSARIV)
    }


def default_rates(effort, case):
    label = "Table 1" if case == "n = 361" else f"Table 4, {case}"
    draws = 2000 if case == "n = 361" else 10_000  # Table 4's rates lie near the mark of 0.92
    return measure(effort, label, partial(lin_song, **CASES[case]), _both(_estimates), draws)


def _with_errors(draw, errors):
    d, w = draw.data, draw.weights
    y = spsolve(
        sparse.csc_matrix(sparse.identity(len(d)) - 0.8 * w),
        (1 + 4 * d.x1 - 2 * d.x2 + errors).to_numpy(),
    )
    return replace(draw, data=d.assign(y=y))


def _heteroskedastic(rng):
    draw = lin_song(rng, correlation=0)
    return _with_errors(draw, rng.standard_normal(361) * np.abs(draw.data.z))


def _instrumented(rng):
    """z is a regressor, and is linear in x2, an instrument and an error that v shares."""
    draw = lin_song(rng)
    instrument, noise, rest = rng.standard_normal((3, 361))
    z = draw.data.x2 / 2 + instrument + noise
    weights = se.economic_weights(se.simulate.lattice(19), z)
    truth = {**draw.truth, "z": -1.0}
    draw = replace(
        draw,
        data=draw.data.assign(z=z, iv=instrument),
        weights=weights,
        formula="y ~ x1 + x2 + z",
        truth=truth,
    )
    return _with_errors(draw, noise / 2 + 0.75**0.5 * rest - z)


def _endogeneity(res):
    return {"endogeneity_test": res.endogeneity_test(), "robust": res.endogeneity_test(robust=True)}


def _residual_tests(res):
    iv = isinstance(res.model, se.CopulaSARIV)
    return {
        "moran_test": res.moran_test(),
        **({"Sargan": res.overidentification_test()} if iv else {}),
    }


def rates(effort):
    for case in ("n = 361", "gamma", "exponential"):
        yield from default_rates(effort, case)
    linear = _both(_estimates, '(control="linear")', control="linear", instruments="iv")
    yield from measure(effort, "z has an instrument", _instrumented, linear, 1000)
    linear = _both(_residual_tests, '(control="linear")', control="linear", instruments="iv")
    yield from measure(effort, "z has an instrument", _instrumented, linear, 1000)
    robust = {'CopulaSARIV.fit("HC1")': partial(_fit, se.CopulaSARIV, cov_type="HC1")}
    for label, design, calls in (
        ("Table 1, n = 49", partial(lin_song, side=7), _both(_estimates)),
        ("Table 1", lin_song, _both(_residual_tests)),
        ("Table 1, correlation 0.8", partial(lin_song, correlation=0.8), _both(_residual_tests)),
        ("Table 1, z exogenous", partial(lin_song, correlation=0), _both(_endogeneity)),
        (
            "Table 4, gamma, z exogenous",
            partial(lin_song, correlation=0, regressor="gamma"),
            _both(_endogeneity),
        ),
        ("z exogenous, error s.d. abs(z)", _heteroskedastic, _both(_endogeneity) | robust),
        ("Table 7, t(3)", partial(lin_song, errors="t"), _both(_estimates)),
        (
            "Table 4, exponential, correlation 0.8",
            partial(lin_song, correlation=0.8, regressor="exponential"),
            _both(_estimates),
        ),
    ):
        yield from measure(effort, label, design, calls, 1000)
