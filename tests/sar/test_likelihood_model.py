"""SAR against spatialreg, spreg and Lee and Yu's formulas written densely."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize, sparse

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import (
    CRIME,
    close,
    columbus,
    columbus_knn,
    graph,
    lag_data,
    numerical_jacobian,
    peer,
)

KINDS = ["delaunay", "binary", "knn", "distance", "islands"]


@pytest.mark.parametrize(
    "name, options",
    [
        ("sar", {}),
        ("sar_binary", {"transform": None}),
        ("durbin", {"durbin": True}),
        ("partial_durbin", {"durbin": ["INC"]}),
        ("sar_knn", {"w": columbus_knn()}),
    ],
)
def test_columbus_agrees_with_spatialreg(name, options):
    res, expected = columbus(se.SAR, **options).fit(), peer("r")[name]
    for key in ("params", "bse", "llf", "scale", "aic"):
        close(getattr(res, key), expected[key], 1e-6)
    close(res.moran_test().statistic ** 2, expected["lm_residual"], 1e-5)


def test_columbus_agrees_with_spreg():
    res, expected = columbus(se.SAR).fit(), peer("spreg")["ml"]
    for key in ("params", "bse", "llf", "scale"):
        close(getattr(res, key), expected[key], 1e-6)
    close(res.predict(), expected["reduced"], 1e-6)


def test_elect80_agrees_with_spatialreg_despite_islands():
    formula = (
        "np.log(pc_turnout) ~ np.log(pc_college) + np.log(pc_homeownership) + np.log(pc_income)"
    )
    res = se.SAR.from_formula(formula, *se.datasets.elect80(), transform="r").fit()
    close(res.params, peer("r")["elect80"]["params"], 1e-6)
    close(res.llf, peer("r")["elect80"]["llf"], 1e-10)
    assert "4 islands" in str(res.summary())


def dense_covariances(res):
    """Equations (22) and (23), for (beta, rho, sigma²): the plain covariance and the sandwich."""
    x, w, n, s2 = res.model.exog, res.model.weights.matrix.toarray(), res.nobs, res.scale
    g, k = res.model.weights.matrix @ np.linalg.inv(np.eye(n) - res.params["rho"] * w), x.shape[1]
    mean = np.column_stack([x, g @ x @ res.params[:-1], np.zeros(n)])
    information = mean.T @ mean / s2
    information[k:, k:] += [
        [np.sum(g * (g + g.T)), g.trace() / s2],
        [g.trace() / s2, n / 2 / s2**2],
    ]
    inverse = np.linalg.inv(information)
    diagonals = np.column_stack([np.zeros((n, k)), np.diag(g) / s2, np.full(n, 0.5 / s2**2)])
    cross = np.mean(res.resid**3) * mean.T @ diagonals / s2
    omega = cross + cross.T + (np.mean(res.resid**4) - 3 * s2**2) * diagonals.T @ diagonals
    return inverse, inverse + inverse @ omega @ inverse


@cache
def dense_roots(kind, n):
    w = graph(kind, n).toarray()
    if kind == "knn":
        return np.linalg.eigvals(w)
    return np.linalg.eigvalsh(np.sqrt(w * w.T))  # the others are similar to this symmetric matrix


def dense_rho(model, roots, low, high):
    x, y, w = model.exog, model.endog, model.weights.matrix.toarray()
    e0, e1 = (v - x @ np.linalg.lstsq(x, v, rcond=None)[0] for v in (y, w @ y))

    def score(rho):
        e = e0 - rho * e1
        return len(y) * (e @ e1) / (e @ e) - np.sum(roots / (1 - rho * roots)).real

    return optimize.brentq(score, low, high, xtol=1e-15)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "n, share", [(200, 0.5), (700, -0.6), (700, 0.97), (1300, 0.6), (1300, 0.99)]
)
@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.NearUnitRootWarning")
def test_every_numerical_path_matches_dense_algebra(kind, n, share):
    w = graph(kind, n)
    roots = dense_roots(kind, n)
    top = 1 / roots.real.max()
    model = se.SAR.from_formula("y ~ x + p", lag_data(w, share * top), w)
    res = model.fit(cov_type="sandwich")
    close(res.params["rho"], dense_rho(model, roots, -0.99 * top, top * (1 - 1e-9)), 1e-7)
    close(res.rho_bounds[1], top, 1e-8)
    tolerance = 1e-6 if n <= 1000 else 5e-3
    for fit, expected in zip((model.fit(), res), dense_covariances(res), strict=True):
        close([*fit.bse, fit.scale_bse], np.sqrt(np.diag(expected)), tolerance)
    logdet = np.linalg.slogdet(np.eye(n) - res.params["rho"] * w.toarray())[1]
    close(res.llf, logdet - n / 2 * (np.log(2 * np.pi * res.scale) + 1), 1e-9)


@pytest.mark.parametrize("blocks", [1, 5, 15])
def test_accurate_at_five_nines(blocks):
    draw = se.simulate.lee_yu(3, rho=0.99999, blocks=blocks)
    model = se.SAR.from_formula(draw.formula, draw.data, draw.weights)
    res = model.fit()
    expected = dense_rho(model, np.linalg.eigvals(model.weights.matrix.toarray()), 0.9, 1 - 1e-10)
    assert abs(res.params["rho"] - expected) < 1e-3 * res.bse["rho"]
    close(res.bse, np.sqrt(np.diag(dense_covariances(res)[0]))[:-1], 1e-4)


@pytest.mark.parametrize("kind", ["delaunay", "knn"])
def test_series_log_determinant_is_named_close_and_can_be_overridden(kind):
    w = graph(kind, 52_000)
    model = se.SAR.from_formula("y ~ x + p", lag_data(w, 0.6), w)
    quick, exact = model.fit(), model.fit(logdet="exact")
    assert "Approximate log-determinant" in str(quick.summary())
    assert exact.logdet_method.startswith("exact")
    assert abs(quick.params["rho"] - exact.params["rho"]) < 0.01 * exact.bse["rho"]
    close(quick.bse, exact.bse, 1e-3)
    assert quick.params.equals(model.fit().params)


def test_likelihood_ratio_is_exact_though_the_fits_use_a_series():
    w = graph("delaunay", 52_000)
    data = lag_data(w, 0.6).assign(noise=np.random.default_rng(1).normal(size=52_000))
    large, small = (se.SAR.from_formula(f"y ~ x + p{more}", data, w) for more in (" + noise", ""))
    exact = small.fit(logdet="exact")
    expected = 2 * (large.fit(logdet="exact").llf - exact.llf)
    for restricted in (exact, small.fit()):
        close(large.fit().lr_test(restricted).statistic, expected, 0, 2e-4)


@pytest.mark.parametrize("extra", [[], [80.0]])
def test_score_and_hessian_are_derivatives_of_loglike(extra):
    model = columbus(se.SAR)
    at = np.array([40, -1, -0.2, 0.3, *extra])
    close(model.score(at), numerical_jacobian(model.loglike, at), 1e-6)
    close(model.hessian(at), numerical_jacobian(model.score, at), 1e-5)
    res = model.fit()
    close(model.loglike(res.params), res.llf)
    close(model.score(res.params), np.zeros(4), atol=1e-9)
    assert model.loglike([40, -1, -0.2, 1.2]) == -np.inf


def test_range_of_rho_follows_the_scale_of_w():
    data, w = se.datasets.columbus()
    plain, scaled = (se.SAR.from_formula(CRIME, data, w.sparse * c).fit() for c in (1, -1e-4))
    roots = np.linalg.eigvalsh(w.sparse.toarray())
    close(plain.rho_bounds, 1 / roots[[0, -1]])
    close(scaled.params, plain.params * [1, 1, 1, -1e4])


def test_linearized_is_one_newton_step_from_2sls():
    draw = se.simulate.lee_yu(1)
    model = se.SAR.from_formula(draw.formula, draw.data, draw.weights)
    start = se.SARIV.from_formula(draw.formula, draw.data, draw.weights).fit()
    theta = np.append(start.params, start.scale)
    expected = theta - np.linalg.solve(model.hessian(theta), model.score(theta))
    res = model.fit(method="linearized")
    close([*res.params, res.scale], expected)


def test_linearized_falls_back_and_says_so():
    with pytest.warns(ex.ConvergenceWarning, match="this is the QMLE"):
        res = columbus(se.SAR, "CRIME ~ 1").fit(method="linearized")
    assert res.method == "QMLE"


@pytest.mark.parametrize("kind", ["islands", "knn", "binary"])
def test_decomposition_matches_the_spectral_projector(kind):
    w = graph(kind, 150)
    values, vectors = np.linalg.eig(w.toarray())
    top = values.real.max()
    res = se.SAR.from_formula("y ~ 0 + x + p", lag_data(w, 0.8 / top), w).fit()
    unit, y = np.abs(values - top) < 1e-9, res.model.endog
    left = np.linalg.svd(w.toarray().T - top * np.eye(150))[2][-unit.sum() :]
    projector = vectors[:, unit] @ np.linalg.solve(left @ vectors[:, unit], left)
    parts = res.decompose()
    assert parts.n_unit_roots == unit.sum()
    close(parts.unstable, res.params["rho"] * top * (projector @ y).real, atol=1e-7)
    close(parts.stable + parts.unstable, y)


def test_warns_near_a_unit_root_only_if_x_spans_it():
    one, five = (se.simulate.lee_yu(0, rho=0.999, blocks=b, intercept=True) for b in (1, 5))
    with pytest.warns(ex.NearUnitRootWarning):
        se.SAR.from_formula(one.formula, one.data, one.weights).fit()
    assert not se.SAR.from_formula(five.formula, five.data, five.weights).fit().notes
    five.data["block"] = np.arange(245) // 49
    dummies = pytest.warns(ex.InferenceWarning, match="5 fixed effects")
    with dummies, pytest.warns(ex.NearUnitRootWarning):
        se.SAR.from_formula(five.formula + " + C(block)", five.data, five.weights).fit()


@pytest.mark.parametrize("errors", ["normal", "exponential"])
def test_summary_doubts_the_variance_only_under_heavy_tails(errors):
    draw = se.simulate.lee_yu(0, blocks=20, errors=errors)
    text = str(se.SAR.from_formula(draw.formula, draw.data, draw.weights).fit().summary())
    assert ("heavy tails" in text) == (errors == "exponential")


def test_joint_confidence_set_is_the_wald_ellipsoid():
    res = columbus(se.SAR).fit()
    gap = np.array([3, 0.1, -0.05, 0.1, 10])
    test = res.joint_test(res.params - gap[:4], res.scale - gap[4])
    close(test.statistic, gap @ np.linalg.solve(dense_covariances(res)[0], gap))
    assert test.df == 5
    assert res.in_confidence_set(res.params, res.scale)
    assert not res.in_confidence_set(res.params * 2, res.scale)


def test_lag_of_y_as_a_regressor_is_refused():
    data, w = se.datasets.columbus()
    data["lag"] = w.sparse @ data["CRIME"].to_numpy()
    with pytest.raises(ex.IdentificationError, match="Wy is a linear combination"):
        se.SAR.from_formula("CRIME ~ lag", data, w).fit()


def test_weights_without_cycles_have_no_limit():
    w = sparse.eye(300, k=-1, format="csr")
    res = se.SAR.from_formula("y ~ x + p", lag_data(w, 0.5), w).fit()
    assert res.rho_bounds == (-np.inf, np.inf)
    z = np.column_stack([res.model.exog, w @ res.model.endog])
    close(res.params, np.linalg.lstsq(z, res.model.endog, rcond=None)[0])
