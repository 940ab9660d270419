"""SEM and SARAR against spatialreg, spreg and dense formulas."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, sparse

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import CRIME, close, columbus, columbus_knn, graph, numerical_jacobian
from tests.support.errors import PEERS, error_data, real

IN_R = {"errorsarlm": se.SEM, "sacsarlm": se.SARAR}


def quietly(model, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The likelihood has another peak")
        return model.fit(**options)


@pytest.mark.parametrize("function", IN_R)
@pytest.mark.parametrize(
    "name, variant, options",
    [
        ("columbus", "", {}),
        ("knn", "", {}),
        ("elect80", "", {}),
        ("columbus", ", Durbin", {"durbin": True}),
        ("knn", ", Durbin", {"durbin": True}),
    ],
)
def test_agrees_with_spatialreg(function, name, variant, options):
    res = quietly(real(IN_R[function], name, **options))
    for key, expected in PEERS[name][function + variant].items():
        close(getattr(res, key), expected, 1e-5)


@pytest.mark.parametrize(
    "key, model, options",
    [
        ("errorsarlm, binary", se.SEM, {"transform": None}),
        ("sacsarlm, two weights", se.SARAR, {"W_error": columbus_knn()}),
    ],
)
def test_other_weights_agree_with_spatialreg(key, model, options):
    res = real(model, "columbus", **options).fit()
    for name, expected in PEERS["columbus"][key].items():
        close(getattr(res, name), expected, 1e-5)


@pytest.mark.parametrize(
    "options, tolerance",
    [({}, 3e-3), pytest.param({"logdet": "exact"}, 1e-5, marks=pytest.mark.slow)],
)
def test_standard_errors_on_elect80_agree_with_spreg(options, tolerance):
    model, expected = real(se.SEM, "elect80"), np.sqrt(np.diag(PEERS["elect80"]["ML_Error"]["cov"]))
    close(model.fit(**options).bse, expected, tolerance)


def dense_information(res):
    """The information of y ~ N(mean, cov), from numerical derivatives of the two."""
    model, n = res.model, res.nobs
    w, m = model.weights.matrix.toarray(), model.error_weights.matrix.toarray()

    def law(theta):
        named = dict(zip(res.params.index, theta, strict=False))
        inverse = np.linalg.inv(np.eye(n) - named.get("rho", 0) * w)
        root = inverse @ np.linalg.inv(np.eye(n) - named["lambda"] * m)
        return np.append(inverse @ model.exog @ theta[:3], theta[-1] * root @ root.T)

    theta = np.append(res.params, res.scale)
    slopes, precision = numerical_jacobian(law, theta), np.linalg.inv(law(theta)[n:].reshape(n, n))
    means, covs = slopes[:n], precision @ slopes[n:].T.reshape(-1, n, n)
    return means.T @ precision @ means + np.einsum("aij,bji->ab", covs, covs) / 2


@pytest.mark.parametrize("model", [se.SEM, se.SARAR])
@pytest.mark.parametrize("kind, other", [("islands", None), ("knn", "delaunay")])
def test_likelihood_and_its_derivatives(model, kind, other):
    w = graph(kind, 90)
    options = {"W_error": graph(other, 90, seed=1)} if other and model is se.SARAR else {}
    built = model.from_formula("y ~ x + p", error_data(w, 0.3, 0.5), w, **options)
    res = built.fit()
    close(built.loglike(res.params), res.llf)
    close(built.score(res.params), 0, atol=1e-6)
    for at in (0.9 * res.params.to_numpy(), np.append(0.9 * res.params, 2.0)):
        close(built.score(at), numerical_jacobian(built.loglike, at), 1e-6)
        close(built.hessian(at), numerical_jacobian(built.score, at), 1e-5, 1e-6)
    close(res.cov_params(), np.linalg.inv(dense_information(res))[:-1, :-1], 1e-6, 1e-10)
    assert built.loglike([*res.params[:-1], 1.01]) == -np.inf


def highest_on_a_grid(model):
    """The maximum of the concentrated likelihood, by brute force and a simplex."""
    w, x, y = model.weights.matrix.toarray(), model.exog, model.endog
    roots = np.linalg.eigvals(w)

    def height(theta):
        if not all(map(model.weights.operator.admits, theta)):
            return -np.inf
        lagged = y - theta[0] * w @ y
        ssr = np.linalg.lstsq(x - theta[1] * w @ x, lagged - theta[1] * w @ lagged, rcond=None)[1]
        logdets = np.log(np.abs(1 - np.outer(theta, roots))).sum()
        return logdets - len(y) / 2 * np.log(ssr[0])

    axis = np.linspace(-1.5, 0.97, 14)
    grid = [(rho, lam) for rho in axis for lam in axis]
    starts = [max((t for t in grid if side * (t[0] - t[1]) >= 0), key=height) for side in (1, -1)]
    options = {"method": "Nelder-Mead", "tol": 1e-6}
    return min(
        (optimize.minimize(lambda t: -height(t), s, **options) for s in starts), key=lambda r: r.fun
    ).x


def test_the_higher_of_two_mirrored_peaks_is_found_and_the_other_reported():
    w, sides, warned = graph("delaunay", 150), set(), set()
    for seed, signal in enumerate([0.02, 0.02, 0.05, 0.05, 0.5, 0.7]):
        data = error_data(w, 0.9, -0.7, signal=signal, seed=seed)
        model = se.SARAR.from_formula("y ~ x + p", data, w)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = model.fit()
        close(res.params.iloc[-2:], highest_on_a_grid(model), atol=1e-4)
        close(res.peaks.iloc[0], [*res.params.iloc[-2:], res.llf])
        if len(res.peaks) > 1:
            near = any(each.category is ex.WeakIdentificationWarning for each in caught)
            assert near == (res.llf - res.peaks.llf[1] < 3)
            assert f"another peak at rho = {res.peaks.rho[1]:.4g}" in str(res.summary())
            sides.add(res.params["rho"] > res.params["lambda"])
            warned.add(near)
    assert sides == warned == {True, False}


@pytest.mark.parametrize(
    "kind, rho, lam", [("delaunay", 0.5, 0.4), ("knn", -0.4, 0.97), ("binary", 0.1, -0.15)]
)
def test_sparse_path_agrees_with_the_exact_one(kind, rho, lam):
    w = graph(kind, 1100)
    model = se.SARAR.from_formula("y ~ x + p", error_data(w, rho, lam), w)
    res, exact = model.fit(), model.fit(logdet="exact")
    close(model.score(exact.params) * exact.bse, 0, atol=1e-4)
    close((res.params - exact.params) / exact.bse, 0, atol=0.01)
    close(res.bse, exact.bse, 5e-3)


def test_likelihood_ratios():
    fits = {model: columbus(model).fit() for model in (se.SAR, se.SEM, se.SARAR)}
    ols = smf.ols(CRIME, se.datasets.columbus()[0]).fit()
    common = columbus(se.SAR, durbin=True).fit().lr_test(fits[se.SEM])
    close([common.statistic, common.df], [PEERS["columbus"]["common_factor"], 2])
    general = quietly(columbus(se.SARAR, durbin=True))
    for large, small, df in [
        (fits[se.SARAR], fits[se.SAR], 1),
        (fits[se.SARAR], fits[se.SEM], 1),
        (fits[se.SARAR], ols, 2),
        (columbus(se.SEM, durbin=True).fit(), fits[se.SEM], 2),
        (general, fits[se.SEM], 3),
    ]:
        test = large.lr_test(small)
        close([test.statistic, test.df], [2 * (large.llf - small.llf), df])
    assert fits[se.SARAR].lr_test().null == "rho = lambda = 0"
    close(fits[se.SARAR].lr_test().pvalue, fits[se.SARAR].lr_test(ols).pvalue)


@pytest.mark.parametrize(
    "large, options, small, message",
    [
        (se.SAR, {"durbin": ["INC"]}, se.SEM, "only with durbin=True"),
        (se.SEM, {"durbin": True}, se.SAR, "family"),
        (se.MESS, {"durbin": True}, se.SEM, "family"),
        (se.SARAR, {"W_error": columbus_knn()}, se.SEM, "different weights"),
    ],
)
def test_likelihood_ratio_refuses_fits_that_are_not_nested(large, options, small, message):
    with pytest.raises(ex.NotApplicableError, match=message):
        columbus(large, **options).fit().lr_test(columbus(small).fit())


@pytest.mark.parametrize("name", ["columbus", "knn"])
def test_hausman_agrees_with_spatialreg(name):
    test = real(se.SEM, name).fit().hausman_test()
    close([test.statistic, test.df], [PEERS[name]["hausman"], 3], 1e-5)


def test_hausman_leaves_out_a_direction_in_which_the_estimators_coincide():
    ring = sparse.csr_array(np.roll(np.eye(80), 1, 0) + np.roll(np.eye(80), -1, 0)) / 2
    data = error_data(ring, 0, 0.5)
    assert se.SEM.from_formula("y ~ x + p", data, ring).fit().hausman_test().df == 2
    with pytest.raises(ex.NotApplicableError, match="equals least squares"):
        se.SEM.from_formula("y ~ 1", data, ring).fit().hausman_test()


def test_moran_test_is_the_score_test_of_a_second_autoregression():
    w = graph("knn", 90)
    data = error_data(w, 0, 0.6)
    res, dense = se.SEM.from_formula("y ~ x + p", data, w).fit(), w.toarray()
    forms = [dense @ np.linalg.inv(np.eye(90) - res.params["lambda"] * dense), np.eye(90), dense]
    information = np.array([[np.sum(a * (b + b.T)) for a in forms] for b in forms])
    score = res.resid @ dense @ res.resid / res.scale
    close(res.moran_test().statistic, score * np.linalg.inv(information)[-1, -1] ** 0.5)


@pytest.mark.parametrize("function", IN_R)
def test_fitted_values_agree_with_spatialreg(function):
    res = columbus(IN_R[function]).fit()
    close(res.fittedvalues, PEERS["columbus"]["fitted"][function], 1e-6)
    u = res.disturbances
    close(u - res.params["lambda"] * res.model.weights.lag(u.to_numpy()), res.resid)
