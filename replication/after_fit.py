"""Coverage of impacts and robust intervals, and the size of the diagnostic tests."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import linalg, signal, sparse
from scipy.spatial import KDTree

import spatialendog as se
from replication.cells import build, measure
from spatialendog.simulate import Draw, lattice, lin_song
from spatialendog.simulate.graphs import standardised

TITLE = "Small samples, impacts, robust covariances and diagnostics"
ABOUT = ""
N = 400
IV = "y ~ x + [p ~ z1 + z2]"


def tables(effort):
    return []


def _true_impacts(inverse, w, name, beta, gamma=0.0):
    effect, n = beta * inverse + gamma * inverse @ w, len(inverse)
    direct, total = effect.trace() / n, effect.sum() / n
    return {f"direct: {name}": direct, f"indirect: {name}": total - direct, f"total: {name}": total}


@cache
def _process(kind, strength, nearest):
    w = standardised(lattice(20))
    if nearest:
        points = np.random.default_rng(0).random((N, 2))
        near = KDTree(points).query(points, 6)[1][:, 1:].ravel()
        w = sparse.csr_array((np.full(5 * N, 0.2), near, 5 * np.arange(N + 1)), (N, N))
    dense = w.toarray()
    inverse = (
        np.linalg.inv(np.eye(N) - strength * dense)
        if kind == "rho"
        else linalg.expm(-strength * dense)
    )
    impacts = _true_impacts(inverse, dense, "x", 1.0, 0.5) | _true_impacts(
        inverse, dense, "p", -1.0
    )
    return w, inverse, impacts


@cache
def _distances():
    points = np.indices((20, 20)).reshape(2, -1).T
    return np.linalg.norm(points[:, None] - points, axis=2)


def design(
    rng, kind="rho", strength=0.5, lag=0.5, endogeneity=0.0, errors="independent", nearest=False
):
    """S y = 1 + x + lag Wx - p + e on 400 units, with z1 and z2 instruments for p."""
    w, inverse, impacts = _process(kind, strength, nearest)
    x, z1, z2, e, u = rng.standard_normal((5, N))
    cluster = np.arange(N) // 40 * 10 + np.arange(N) % 20 // 2  # squares of four
    if errors == "heteroskedastic":
        e = e * np.abs(x)
    elif errors == "clustered":
        e, x = e + rng.standard_normal(100)[cluster], x + rng.standard_normal(100)[cluster]
    elif errors == "spatial":
        e, x = e + w @ e, x + w @ x
    p = z1 + z2 + endogeneity * e + u
    y = inverse @ (1 + x + lag * (w @ x) - p + e)
    data = pd.DataFrame({"y": y, "x": x, "p": p, "z1": z1, "z2": z2, "cluster": cluster})
    return Draw(data, w, "y ~ x + p", {"x": 1.0, "p": -1.0, kind: strength, **impacts})


def _copula_design(rng):
    draw = lin_song(rng)
    w = draw.weights.toarray()
    return replace(draw, truth=_true_impacts(np.linalg.inv(np.eye(len(w)) - 0.8 * w), w, "x1", 4.0))


def _impacts(name, method, draw):
    options = {"endogenous": "z"} if "Copula" in name else {"durbin": ["x"]}
    formula = IV if name in ("SARIV", "MESSIV") else ""
    impacts = build(getattr(se, name), draw, formula, **options).fit().impacts(method, draws=500)
    return {kind: getattr(impacts, kind) for kind in ("direct", "indirect", "total")}


def impact_rates(effort, name, method="delta"):
    call = f"{name}.fit().impacts({'' if method == 'delta' else repr(method)})".replace("'", '"')
    label, draw = "Lin and Song's Table 1", _copula_design
    if "Copula" not in name:
        kind, strength = ("rho", 0.5) if "SAR" in name else ("alpha", -0.7)
        label = f"n = 400, partial Durbin, {kind} = {strength}"
        draw = partial(design, kind=kind, strength=strength, endogeneity=0.5 * name.endswith("IV"))
    return measure(effort, label, draw, {call: partial(_impacts, name, method)}, 1000)


def _iv(name, cov_type, draw):
    more = {
        "cluster": {"groups": "cluster"},
        "HAC": {"kernel": np.maximum(1 - _distances() / 4, 0)},
    }
    res = build(getattr(se, name), draw, IV, lags=1 + (name == "SARIV")).fit(
        cov_type=cov_type, **more.get(cov_type, {})
    )
    tests = {"J": res.overidentification_test(), "Durbin-Wu-Hausman": res.durbin_wu_hausman_test()}
    return {
        "": res,
        **tests,
        **({"moran_test": res.moran_test()} if cov_type == "nonrobust" else {}),
    }


def _likelihood(model, draw):
    small, large = build(model, draw).fit(), build(model, draw, durbin=True).fit()
    wald = large.wald_test("W_x = 0, W_p = 0")
    return {"moran_test": small.moran_test(), "lr_test": large.lr_test(small), "wald_test": wald}


def _chain(rng):
    """Each unit follows the one before it, with rho = 0.5."""
    x, e = rng.standard_normal((2, N))
    y = signal.lfilter([1], [1, -0.5], 1 + x / 2 + e)
    return Draw(pd.DataFrame({"y": y, "x": x}), sparse.eye(N, k=-1), "y ~ x")


def _morans(draw):
    res = build(se.SARIV, draw).fit()
    return {"moran_test": res.moran_test(), "symmetric": res.moran_test(symmetric=True)}


def _lm(draw):
    return vars(se.lm_tests(smf.ols(draw.formula, draw.data).fit(), draw.weights))


@cache
def _columbus(kind):
    data, w = se.datasets.columbus()
    w = standardised(sparse.csr_array(w.sparse))
    dense = w.toarray()
    inverse = np.linalg.inv(np.eye(49) - 0.4 * dense) if kind == "rho" else linalg.expm(dense / 2)
    return data[["INC", "HOVAL"]].reset_index(drop=True), w, inverse


def _like_columbus(kind, rng):
    """The real regressors and weights, with parameters near their estimates."""
    data, w, inverse = _columbus(kind)
    y = inverse @ (45 - data.INC - 0.3 * data.HOVAL + 10 * rng.standard_normal(49))
    truth = {"Intercept": 45.0, "INC": -1.0, "HOVAL": -0.3, "rho": 0.4, "alpha": -0.5}
    return Draw(data.assign(y=y), w, "y ~ INC + HOVAL", truth)


def small_sample_rates(effort):
    for kind, models in (("rho", (se.SAR, se.SARIV)), ("alpha", (se.MESS, se.MESSIV))):
        calls = {f"{m.__name__}.fit()": lambda draw, m=m: build(m, draw).fit() for m in models}
        yield from measure(effort, "Columbus, n = 49", partial(_like_columbus, kind), calls, 1000)


def rates(effort):
    yield from small_sample_rates(effort)
    for name in ("SAR", "SARIV", "MESS", "MESSIV", "CopulaSAR", "CopulaSARIV"):
        yield from impact_rates(effort, name)
    yield from impact_rates(effort, "SAR", "simulation")
    kinds = {
        "independent": "nonrobust",
        "heteroskedastic": "HC1",
        "clustered": "cluster",
        "spatial": "HAC",
    }
    for name, model, kind, strength in (
        ("SARIV", se.SAR, "rho", 0.5),
        ("MESSIV", se.MESS, "alpha", -0.7),
    ):
        plain = partial(design, kind=kind, strength=strength, lag=0)
        for errors, cov_type in kinds.items():
            calls = {f'{name}.fit(cov_type="{cov_type}")': partial(_iv, name, cov_type)}
            yield from measure(
                effort, f"n = 400, {errors} errors", partial(plain, errors=errors), calls, 1000
            )
        calls = {f"{model.__name__}.fit()": partial(_likelihood, model)}
        yield from measure(effort, "n = 400", plain, calls, 1000)
    for label, directed in (
        ("five nearest neighbours", partial(design, lag=0, nearest=True)),
        ("one-way chain", _chain),
    ):
        yield from measure(effort, f"n = 400, {label}", directed, {"SARIV.fit()": _morans}, 1000)
    yield from measure(
        effort, "n = 400", partial(design, strength=0, lag=0), {"lm_tests()": _lm}, 2000
    )
