"""MESS and MESSIV against lagmess and fits that use the dense matrix exponential."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import (
    CRIME_IV,
    close,
    columbus,
    columbus_kernel,
    graph,
    numerical_jacobian,
    peer,
    projection,
)
from tests.support.mess import Dense, paper_model


def test_qmle_agrees_with_lagmess():
    res = columbus(se.MESS).fit()
    close(res.params, peer("r")["mess"]["params"], 1e-6)
    close(res.llf, peer("r")["mess"]["llf"], 1e-10)


@pytest.mark.parametrize("transform", ["r", None])
def test_qmle_derivatives_and_covariances(transform):
    model = columbus(se.MESS, transform=transform, durbin=["INC"])
    res, x, w = model.fit(), model.exog, model.weights.matrix.toarray()
    close(res.resid, linalg.expm(res.params["alpha"] * w) @ model.endog - x @ res.params[:-1])
    close(model.score(res.params), np.zeros(5), atol=1e-8)
    at = res.params.to_numpy() * 0.9
    close(model.score(at), numerical_jacobian(model.loglike, at), 1e-6)
    close(model.hessian(at), numerical_jacobian(model.score, at), 1e-5)
    b = np.column_stack([x, -w @ x @ res.params[:-1]])
    for kind, s in (("nonrobust", res.scale * np.eye(49)), ("HC0", np.diag(res.resid**2))):
        h, omega = b.T @ b, b.T @ s @ b
        h[-1, -1] += np.trace((w.T @ w + w @ w) @ s)
        omega[-1, -1] += np.trace(s @ w @ s @ (w + w.T))
        close(model.fit(kind).cov_params(), np.linalg.inv(h) @ omega @ np.linalg.inv(h))


@pytest.mark.parametrize("model", [se.MESS, se.MESSIV])
def test_wide_bounds_stay_accurate_and_narrow_ones_warn(model):
    draw = se.simulate.jin_lee(0, alpha=-6, zeta=(1, 1), contiguity="rook")
    built = model.from_formula("y ~ x + z", draw.data, draw.weights, durbin=True)
    with pytest.warns(ex.BoundaryWarning, match="edge of the search"):
        assert built.fit().params["alpha"] == -4
    near, wide = built.fit(bounds=(-7, -5)), built.fit(bounds=(-25, 25))
    close(wide.params, near.params, 1e-7)
    filtered = linalg.expm(wide.params["alpha"] * draw.weights.toarray()) @ built.endog
    close(wide.resid, filtered - built.exog @ wide.params[:-1], atol=1e-8)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("zeta", [(0, 0), (1, 1)])
def test_n2sls_and_both_tests_match_dense_algebra(zeta, binary):
    weights = {"weights": se.simulate.lattice(10), "alpha": -0.05} if binary else {"side": 10}
    model = paper_model(zeta=zeta, **weights)
    dense, res, q = Dense(model), model.fit(), 2 + binary
    params, value, _, pi = dense.two_step(slice(None))
    close(res.params, params, 1e-6)
    close(res.criterion, value, 1e-6)
    g = dense.f.T @ np.column_stack([-dense.d, dense.w @ dense.filtered(params[-1])])
    close(res.cov_params(), np.linalg.inv(g.T @ np.linalg.solve(pi, g)), 1e-5)

    params, value, resid, pi = dense.two_step(slice(2))
    close(model.fit_restricted().params, [*params[:2], *[0] * q, params[2]], 1e-6)
    test, difference = res.distance_difference_test(), value - dense.minimise(slice(None), pi)[1]
    close(test.statistic, difference, 1e-6)
    close(test.pvalue, (stats.chi2.sf(difference, q) + stats.chi2.sf(difference, q - 1)) / 2, 1e-5)
    white = np.linalg.solve(np.linalg.cholesky(pi), dense.f.T)
    null = np.column_stack([dense.d[:, :2], dense.w @ dense.d[:, :2] @ params[:2]])
    gain = projection(white @ dense.d) - projection(white @ null)
    close(res.gradient_test().statistic, resid @ white.T @ gain @ white @ resid, 1e-6)
    assert (test.df, res.gradient_test().df, test.irregular) == (q, q - 1, True)


def test_instruments_are_the_papers():
    model, draw = paper_model(), se.simulate.jin_lee(0)
    x, zbar, w = draw.data.x.to_numpy(), draw.data.zbar.to_numpy(), draw.weights
    paper = np.column_stack([np.ones(144), x, w @ x, w @ w @ x, zbar, w @ zbar])
    close(projection(model.instrument), projection(paper), atol=1e-10)


def test_degrees_of_freedom_follow_the_design():
    partial = columbus(se.MESSIV, durbin=["INC"]).fit()
    assert [
        (t.df, t.irregular) for t in (partial.distance_difference_test(), partial.gradient_test())
    ] == [(1, False)] * 2
    single = columbus(se.MESSIV, "CRIME ~ INC", durbin=True).fit()
    close(single.distance_difference_test().critical_value(), 2.70554, 1e-5)
    with pytest.raises(ex.NotApplicableError, match="does not exist"):
        single.gradient_test()
    with pytest.raises(ex.NotApplicableError, match="no zeta"):
        columbus(se.MESSIV).fit_restricted()


def test_just_identified_warns():
    with pytest.warns(ex.WeakIdentificationWarning, match="just identified"):
        columbus(se.MESSIV, "CRIME ~ INC", durbin=True, lags=1).fit()


def test_search_is_global_and_reports_rivals():
    models = (paper_model(seed, side=10) for seed in range(40))
    model = next(m for m in models if "rival" in str(m.fit().summary()))
    res, dense = model.fit(), Dense(model)
    assert len(res.minima) > 1 and res.minima["criterion"].is_monotonic_increasing
    close(res.params, dense.two_step(slice(None))[0], 1e-6)


@pytest.mark.filterwarnings("ignore:The set for alpha")
def test_profile_limits_are_where_the_criterion_crosses():
    model = paper_model(zeta=(1, 1), side=10)
    res, dense = model.fit(), Dense(model)
    limits, pi = res.conf_int(method="profile"), dense.two_step(slice(None))[3]
    white = np.linalg.solve(np.linalg.cholesky(pi), dense.f.T)
    for j, name in enumerate(res.params.index):
        for value in limits.loc[name]:

            def moments(rest, j=j, value=value):
                theta = np.insert(rest, j, value)
                return white @ (dense.filtered(theta[-1]) - dense.d @ theta[:-1])

            found = optimize.least_squares(moments, np.delete(res.params, j))
            close(2 * found.cost - res.criterion, 3.841459, 1e-4)
    assert res.plot_criterion().axes[0].get_xlabel() == "alpha"


def test_profile_set_in_two_pieces_is_reported():
    # x + 0.6 Wx is close to exp(1.2 W) (x - 0.6 Wx), so a second alpha fits almost as well.
    fits = (paper_model(seed, zeta=(0.6, 0), side=70).fit() for seed in range(10))
    res = next(fit for fit in fits if len(fit.profile_set()) == 2)
    with pytest.warns(ex.InferenceWarning, match="two pieces"):
        limits = res.conf_int(method="profile")
    assert limits.loc["alpha"].tolist() == [res.profile_set()[0][0], res.profile_set()[1][1]]


def test_irregular_intervals_are_reproducible_and_guarded():
    res = paper_model().fit()
    assert "cannot be trusted" in " ".join(str(res.summary()).split())
    limits = res.conf_int(method="irregular")
    assert limits.equals(res.conf_int(method="irregular"))
    assert not limits.equals(res.conf_int(method="irregular", rng=1))
    assert ((limits[0] < res.params) & (res.params < limits[1])).all()
    with pytest.warns(ex.InferenceWarning, match="data reject"):
        paper_model(zeta=(1, 1)).fit().conf_int(method="irregular")


@pytest.mark.parametrize("penalty", [0.0, 0.02, 0.2, 50.0])
def test_fixed_penalty_solves_equation_18(penalty):
    model = paper_model(zeta=(1, 1), side=10)
    dense, res = Dense(model), model.fit_regularized(penalty, norm="raw")
    start, _, _, pi = dense.two_step(slice(None))
    white = np.linalg.solve(np.linalg.cholesky(pi), dense.f.T)

    def objective(theta):
        g = white @ (dense.filtered(theta[-1]) - dense.d @ theta[:-1])
        return g @ g / 100 + penalty * np.linalg.norm(theta[2:4]) / np.linalg.norm(start[2:4])

    rival = optimize.minimize(objective, start, method="BFGS")
    assert objective(res.params.to_numpy()) <= rival.fun + 1e-9
    assert (res.params[["z", "W_x"]] == 0).all() == (penalty == 50)
    if penalty < 50:
        close(res.params, rival.x, atol=1e-3)


def test_tuned_lasso_and_zeroed_coefficients():
    strong = paper_model(zeta=(1, 1))
    assert strong.fit_regularized().params.equals(strong.fit().params)
    assert (strong.fit_regularized(gamma=100).params[["z", "W_x"]] == 0).all()
    res = paper_model().fit_regularized()
    assert res.params["z"] == 0 and res.pvalues["z"] == 1
    close(res.t_test("x = 1").sd, [[res.bse["x"]]])
    assert np.isfinite(res.wald_test("x = 1, alpha = 0").pvalue)
    assert list(res.wald_test_terms().table.index) == ["Intercept", "x", "alpha"]
    assert "(fixed)" in str(res.summary()) and "nan" not in str(se.summary_col([res]))
    assert res.impacts().total.params["z"] == 0
    with pytest.raises(ex.NotApplicableError, match="set to zero"):
        res.t_test("z = 0")


def test_guard_raises_the_threshold_for_large_groups():
    w, rng = graph("delaunay", 150), np.random.default_rng(0)
    x = rng.normal(size=(150, 10))
    kept = {True: 0, False: 0}
    for _ in range(30):
        y = linalg.expm(0.3 * w.toarray()) @ (x.sum(axis=1) + rng.normal(size=150))
        model = se.MESSIV(y, x, w, durbin=True, lags=1)
        for guard in kept:
            kept[guard] += (
                model.fit_regularized(guard=guard, cov_type="nonrobust").params["W_x1"] != 0
            )
    assert kept[True] <= 5 and kept[False] >= 15


def test_dummy_for_one_row_is_the_same_as_ignoring_its_moment():
    draw = se.simulate.jin_lee(0, zeta=(1, 1))
    w = draw.weights.toarray()
    w[0] = w[:, 0] = 0  # one island, for which the lag of the intercept is such a dummy
    model = se.MESSIV.from_formula(draw.formula, draw.data, w, transform="r", durbin=True)
    res = model.fit()
    rest = se.MESSIV.from_formula(
        draw.formula, draw.data[1:], w[1:, 1:], transform="r", durbin=True
    ).fit()
    shared = ["x", "z", "W_x", "alpha"]
    close(res.params[shared], rest.params[shared], 1e-7)
    close(res.bse[shared], rest.bse[shared], 1e-7)


def test_hac_weighting():
    model, kernel = columbus(se.MESSIV, CRIME_IV), columbus_kernel()
    dense, k = Dense(model), kernel.sparse.toarray()
    scores = dense.f * dense.minimise(slice(None), dense.f.T @ dense.f)[2][:, None]
    expected = dense.minimise(slice(None), scores.T @ (k + k.T) @ scores / 2)[0]
    with pytest.warns(ex.InferenceWarning, match="many moments"):
        close(model.fit("HAC", kernel=kernel, weighting="efficient").params, expected, 1e-6)


@pytest.mark.parametrize("df", [1, 2, 7])
def test_mixture_against_simulation(df):
    rng, law = np.random.default_rng(0), se.ChiSquareMixture(df)
    normals = rng.normal(size=(200_000, df))
    normals[:, 0] = np.maximum(normals[:, 0], 0)
    values, levels = np.sum(normals**2, axis=1), np.array([0.6, 0.9, 0.99])
    close((values[:, None] <= law.ppf(levels)).mean(axis=0), levels, atol=0.004)
    close(law.cdf(law.ppf(levels)), levels)
    close(law.sf([-1, 0, 3]) + law.cdf([-1, 0, 3]), [1, 1, 1])
    if df > 1:
        normals[:, 1] += 2
        power = np.mean(np.sum(normals**2, axis=1) > law.ppf(0.95))
        close(se.local_power(4, df), power, atol=0.004)
        power = np.mean(np.sum(normals[:, 1:] ** 2, axis=1) > stats.chi2.ppf(0.95, df - 1))
        close(se.local_power(4, df, test="gradient"), power, atol=0.004)
