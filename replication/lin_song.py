"""Lin and Song: endogenous weights and regressors, by copula."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

import spatialendog as se
from replication.cells import build, compare, measure, published
from spatialendog.simulate import lin_song
from spatialendog.simulate.graphs import standardised

TITLE = "Lin and Song: copula controls"
ABOUT = """\
With the paper's scores and instruments: `scores="paper"`, `lags=1`, `lag_controls=False`.
Tables 6 and 7 are the non-normal designs. The paper's coverage figures use the simulated spread
rather than its standard errors, so they are not compared. In Table 5 z and x2 are
spatial processes themselves. In Table 8 z is a nonlinear function of two omitted variables, which
are the linear control's instruments. Tables 9 and 10 are an application whose data we lack."""
CASES = {
    "n = 49": {"side": 7},
    "n = 144": {"side": 12},
    "n = 361": {},
    "two z": {"two_z": True},
    "exogenous W": {"correlation": 0},
    **{name: {"regressor": name} for name in ("gamma", "exponential")},
    **{name: {"errors": name} for name in ("uniform", "beta", "wishart", "t", "mixture")},
}


def _spatial_regressors(law, rng, binary=False):
    """Table 5: Table 4's z and x2, each passed through a spatial lag."""
    draw, identity = lin_song(rng, regressor=law), sparse.identity(361)
    d, near = draw.data, se.simulate.lattice(19)
    lag = near if binary else standardised(near)
    z = spsolve(sparse.csc_matrix(identity - 0.2 * lag), d.z.to_numpy())
    w = se.economic_weights(near, z)
    x2 = spsolve(sparse.csc_matrix(identity - 0.3 * w), d.x2.to_numpy())
    return _with_errors(replace(draw, data=d.assign(z=z, x2=x2), weights=w), _v(draw) + d.z - z)


def _nonlinear_z(rng):
    """Table 8: z is exponential with rate 2, plus v and two variables that the copula omits."""
    draw = lin_song(rng)
    e1 = rng.standard_normal(361) + rng.choice([1, 1 / 3, -8 / 3], 361, p=[0.4, 0.4, 0.2])
    e2, v = rng.random(361), _v(draw)
    z = -special.log_ndtr(-draw.data.z) / 2 + e1**2 / 2 + 10 * e2 + v
    data = draw.data.assign(z=z, e1=e1, e2=e2)
    w = se.economic_weights(se.simulate.lattice(19), z)
    return _with_errors(replace(draw, data=data, weights=w), v)


def _v(draw):
    """What the draw's lag, constant, x1 and x2 leave of y."""
    d = draw.data
    return d.y - 0.8 * (draw.weights @ d.y) - 1 - 4 * d.x1 + 2 * d.x2


DESIGNS = {
    **{case: (partial(lin_song, **options), 1000) for case, options in CASES.items()},
    **{f"spatial {x}": (partial(_spatial_regressors, x), 100) for x in ("gamma", "exponential")},
    "nonlinear z": (_nonlinear_z, 100),
}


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
    "linear control": lambda draw: _estimates(_fit(se.CopulaSAR, draw, control="linear")),
    "linear control with instruments": lambda draw: _estimates(
        _fit(se.CopulaSAR, draw, control="linear", instruments="e1 + e2")
    ),
    "SAR": lambda draw: build(se.SAR, draw).fit(),
}


def _heading(f):
    return f"Table {f.table}", f"{f.case}, {f.estimator}"


def cells(effort, figures):
    """The cells of the published ``figures``."""
    for case, own in figures.groupby("case", sort=False):
        estimators = {name: ESTIMATORS[name] for name in own["estimator"].unique()}
        design, draws = DESIGNS[case]
        yield from compare(effort.run(design, estimators, draws), own, _heading, 1000)


def changed_cells(effort):
    change = "binary contiguity in the lag of Table 5's z, where the text standardises its rows"
    for case, own in published("lin_song").query("table == '5'").groupby("case", sort=False):
        design, draws = DESIGNS[case]
        estimators = {name: ESTIMATORS[name] for name in ("MLE", "IV")}
        run = effort.run(partial(design, binary=True), estimators, draws)
        yield from compare(run, own, _heading, 1000, change)


def tables(effort):
    found = sorted(cells(effort, published("lin_song")), key=lambda cell: cell.table)
    return [*found, *changed_cells(effort)]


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


def _in_regions(regions, kind, rng):
    """A skewed z that the regions' effects shift, multiply or leave alone; it may shape W."""
    n = 400
    region = np.arange(n) * regions // n
    x, u, e = rng.standard_normal((3, n))
    effects = rng.standard_normal(regions)[region]
    z = np.exp(0.6 * (x / 2 + u))
    z = {
        "shifted": z + effects,
        "weights": z + effects,
        "multiplied": z * np.exp(0.3 * effects),
        "latent": z * np.exp(1.5 * region),
        "tied": np.maximum(z - 1, 0),
        "skewed": z**2.5,
    }[kind]
    x = x + effects
    links = se.simulate.lattice(20, "rook")
    truth = {"x": 1.0, "rho": 0.5}
    if kind == "weights":
        w = se.economic_weights(links, z)
    else:
        w = standardised(links)
        truth["z"] = -1.0
    trend = x + truth.get("z", 0) * z + effects
    y = spsolve(sparse.csc_matrix(sparse.identity(n) - 0.5 * w), trend + u / 2 + 0.75**0.5 * e)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "region": region})
    return se.simulate.Draw(data, w, "y ~ x + z" if "z" in truth else "y ~ x", truth)


def _absorbing(model, draw):
    options = {"endogenous": "z", "absorb": "region"}
    return model.from_formula(draw.formula, draw.data, draw.weights, **options).fit()


REGIONS = {
    "n = 400, 4 regions shift z": (4, "shifted"),
    "n = 400, 25 regions shift z": (25, "shifted"),
    "n = 400, 100 regions shift z (may warn)": (100, "shifted"),
    "n = 400, 25 regions multiply z": (25, "multiplied"),
    "n = 400, 2 regions shift the log of z by 1.5": (2, "latent"),
    "n = 400, 10 regions unrelated to a z that is half zeros (warns)": (10, "tied"),
    "n = 400, 10 regions unrelated to a very skewed z": (10, "skewed"),
    "n = 400, 25 regions shift a z that only shapes W": (25, "weights"),
}


def effect_rates(effort, label):
    calls = {
        f"{model.__name__}(absorb=).fit()": partial(_absorbing, model)
        for model in (se.CopulaSAR, se.CopulaSARIV)
    }
    return measure(effort, label, partial(_in_regions, *REGIONS[label]), calls, 500)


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
    for label in REGIONS:
        yield from effect_rates(effort, label)
