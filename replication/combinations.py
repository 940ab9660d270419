"""Coverage where two options meet: dummies, Durbin terms, clusters and many moments."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

import spatialendog as se
from replication.cells import build, measure
from spatialendog.simulate import Draw, lattice
from spatialendog.simulate.graphs import standardised

TITLE = "Dummies, Durbin terms and many moments"
ABOUT = ""


def tables(effort):
    return []


@cache
def _lag_process(side, blocks, rho):
    w = sparse.csr_array(sparse.block_diag([standardised(lattice(side, "rook"))] * blocks))
    return w, np.linalg.inv(np.eye(w.shape[0]) - rho * w.toarray())


def _regions(separate, rng):
    rows, (w, inverse) = np.arange(400), _lag_process(*((5, 16) if separate else (20, 1)), 0.5)
    region = rows // 25 if separate else rows // 100 * 4 + rows % 20 // 5
    x, e = rng.standard_normal((2, 400))
    y = inverse @ (rng.standard_normal(16)[region] + x + e)
    return Draw(
        pd.DataFrame({"y": y, "x": x, "g": region}), w, "y ~ x + C(g)", {"x": 1, "rho": 0.5}
    )


def correction_rates(effort, separate):
    calls = {
        f'SARIV.fit("{method}")': lambda draw, method=method: build(se.SARIV, draw).fit(method)
        for method in ("c2sls", "c2sls-root")
    }
    label = f"n = 400, dummies for 16 {'separate blocks' if separate else 'regions'}"
    return measure(effort, label, partial(_regions, separate), calls, 600)


def _durbin(linear, rng):
    (w, inverse), (x, q, u, e) = _lag_process(20, 1, 0.4), rng.standard_normal((4, 400))
    z = 0.5 * x + w @ x + u
    z = z + q if linear else np.exp(0.6 * z)
    y = inverse @ (1 + x + w @ x - z + 0.6 * u + 0.8 * e)
    truth = {"x": 1, "z": -1, "W_x": 1, "rho": 0.4}
    return Draw(pd.DataFrame({"y": y, "x": x, "q": q, "z": z}), w, "y ~ x + z", truth)


def durbin_rates(effort, linear):
    model, options = se.CopulaSAR, {}
    if linear:
        model, options = se.CopulaSARIV, {"control": "linear", "instruments": "q"}
    call = f"{model.__name__}(durbin=True" + ', control="linear"' * linear + ").fit()"

    def fit(draw):
        return build(model, draw, endogenous="z", durbin=True, **options).fit()

    return measure(effort, "n = 400, z depends on Wx", partial(_durbin, linear), {call: fit}, 600)


@cache
def _exponential():
    w = standardised(lattice(24, "rook"))
    return w, linalg.expm(0.5 * w.toarray())


def _clustered(slope, rng):
    (w, inverse), rows = _exponential(), np.arange(576)
    data = pd.DataFrame(rng.standard_normal((576, 7)), columns=[*"abcdef", "q"])
    (u, e), cluster = rng.standard_normal((2, 576)), rows // 96 * 6 + rows % 24 // 4
    error = 0.5 * u + 0.7 * e + 0.5 * rng.standard_normal(36)[cluster]
    y = inverse @ (1 + data[list("abcdef")].sum(axis=1) + slope * (data.q + u) + error)
    data = data.assign(y=y, z=data.q + u, cluster=cluster)
    return Draw(data, w, "y ~ a + b + c + d + e + f + [z ~ q]", {"a": 1, "z": slope, "alpha": -0.5})


@cache
def _boston():
    data, w = se.datasets.boston()
    terms, w = "CRIM + RM + I(RM**2) + np.log(LSTAT) + CHAS + C(RAD)", standardised(w.sparse)
    data = data.reset_index(drop=True).assign(cluster=lambda d: d.TOWN)
    fit = se.MESS.from_formula(f"np.log(CMEDV) ~ {terms} + I(NOX**2)", data, w).fit()
    formula = f"y ~ {terms} + [I(NOX**2) ~ np.log(DIS) + INDUS]"
    return data, w, formula, fit, linalg.expm(-fit.params["alpha"] * w.toarray())


def _like_boston(rng):
    data, w, formula, fit, inverse = _boston()
    y = inverse @ (fit.predict(kind="trend") + fit.scale**0.5 * rng.standard_normal(506))
    truth = fit.params[["np.log(LSTAT)", "RM", "I(NOX ** 2)", "alpha"]].to_dict()
    return Draw(data.assign(y=y), w, formula, truth)


def _with_profile(draw):
    res = build(se.MESSIV, draw).fit("cluster", groups="cluster")
    limits = res.conf_int(method="profile").set_axis(["lower", "upper"], axis=1)
    return {"": res, "profile": limits.assign(estimate=res.params)}


def _tests(draw):
    res = build(se.MESSIV, draw).fit("cluster", groups="cluster")
    tests = res.distance_difference_test(), res.gradient_test(), res.overidentification_test()
    return dict(zip(["distance difference", "gradient", "J"], tests, strict=True))


_CALL = 'MESSIV.fit("cluster")'
MANY_MOMENTS = {
    "22 moments, 36 clusters": partial(_clustered, 1.0),
    "Boston's regressors, 46 moments, 92 towns": _like_boston,
}


def moment_rates(effort, label):
    return measure(effort, label, MANY_MOMENTS[label], {_CALL: _with_profile}, 600)


def _durbin_panel(kind, rng):
    """A smooth x, whose lag nearly cancels that of y: the model is close to the error model."""
    w, smooth = _lag_process(7, 5, 0.8)
    x = smooth @ rng.standard_normal(245)
    right = 3 * x - 0.6 * (w @ x) + rng.standard_normal(245)
    y = _lag_process(7, 5, 0.25)[1] @ right if kind is se.SAR else expm_multiply(0.25 * w, right)
    period, unit = np.divmod(np.arange(245), 49)
    return Draw(pd.DataFrame({"y": y, "x": x, "unit": unit, "period": period}), w, "y ~ x", {})


def _moran(model, draw):
    res = build(model, draw, durbin=True, absorb=["unit", "period"]).fit()
    return {"moran_test": res.moran_test()}


def moran_rates(effort, model):
    calls = {f"{model.__name__}(absorb=, durbin=True).fit()": partial(_moran, model)}
    label = "49 units, 5 periods, nearly a common factor"
    return measure(effort, label, partial(_durbin_panel, model), calls, 1000)


def _half_alone(rng):
    w, inverse = _lag_process(20, 1, 0.5)
    rows = np.arange(400)
    x, e = rng.standard_normal((2, 400))
    y = inverse @ (x + e * np.sqrt((1 + x**2) / 2))
    level = np.where(rows % 2, rows // 10, 100 + rows)
    return Draw(pd.DataFrame({"y": y, "x": x, "level": level}), w, "y ~ x", {"x": 1, "rho": 0.5})


def _absorbing(draw, **options):
    return build(se.SARIV, draw, absorb="level").fit(debiased=True, use_t=True, **options)


def singleton_rates(effort):
    calls = {
        f'SARIV(absorb=).fit(cov_type="{kind}", debiased=True, use_t=True)': partial(
            _absorbing, cov_type=kind, groups=groups
        )
        for kind, groups in (("HC1", None), ("cluster", "level"))
    }
    return measure(effort, "n = 400, half alone in their level", _half_alone, calls, 1000)


def rates(effort):
    for flag in (True, False):
        yield from correction_rates(effort, flag)
    for flag in (True, False):
        yield from durbin_rates(effort, flag)
    for label in MANY_MOMENTS:
        yield from moment_rates(effort, label)
    design, label = partial(_clustered, 0.0), "22 moments, 36 clusters"
    yield from measure(effort, label, design, {_CALL: _tests}, 600)
    for model in (se.SAR, se.MESS):
        yield from moran_rates(effort, model)
    yield from singleton_rates(effort)
