"""SARIV's 2SLS, covariances and diagnostics against R, spreg and linearmodels."""

import numpy as np
import pytest
from libpysal.graph import Graph
from scipy import sparse, stats
from scipy.spatial import distance_matrix

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import (
    CRIME_IV,
    close,
    columbus,
    columbus_kernel,
    graph,
    lag_data,
    numerical_jacobian,
    peer,
    projection,
)

few_clusters = pytest.mark.filterwarnings("ignore:With only 7 clusters")


@pytest.mark.parametrize(
    "name, options",
    [
        ("stsls", {"debiased": True}),
        ("stsls_hc0", {"cov_type": "HC0"}),
        ("stsls_hc1", {"cov_type": "HC1"}),
    ],
)
def test_agrees_with_stsls(name, options):
    res = columbus(se.SARIV).fit(**options)
    close(res.params, peer("r")[name]["params"])
    close(res.bse, peer("r")[name]["bse"])


@pytest.mark.parametrize(
    "name, options",
    [
        ("iv", {}),
        ("iv_white", {"cov_type": "HC0"}),
        ("iv_hac", {"cov_type": "HAC", "kernel": columbus_kernel()}),
        ("iv_hac", {"cov_type": "HAC", "cov_kwds": {"kernel": Graph.from_W(columbus_kernel())}}),
    ],
)
def test_agrees_with_spreg(name, options):
    res = columbus(se.SARIV, CRIME_IV).fit(**options)
    for key in ("params", "bse", "prsquared"):
        close(getattr(res, key), peer("spreg")[name][key])


def test_anselin_kelejian_agrees_with_spreg():
    test = columbus(se.SARIV, CRIME_IV).fit().moran_test()
    close(test.statistic, peer("spreg")["iv"]["anselin_kelejian"])


@few_clusters
def test_clusters_agree_with_r_and_linearmodels():
    groups = np.arange(1, 50) % 7
    res = columbus(se.SARIV, CRIME_IV, lags=1).fit(cov_type="cluster", groups=groups, debiased=True)
    close(res.bse, peer("r")["cluster"]["bse"])
    res = columbus(se.SARIV, CRIME_IV).fit(cov_type="cluster", cov_kwds={"groups": groups})
    close(res.bse, peer("linearmodels")["cluster_bse"])
    assert "Warning: With only 7 clusters" in str(res.summary())


def test_first_stage_and_j_agree_with_linearmodels():
    model, expected = columbus(se.SARIV, CRIME_IV), peer("linearmodels")
    plain, robust = model.fit(), model.fit(cov_type="HC0")
    table = plain.first_stage.table
    close(table["partial_rsquared"], expected["first_stage"]["partial.rsquared"])
    close(table["shea_rsquared"], expected["first_stage"]["shea.rsquared"])
    # linearmodels divides the first stage's variance by n; the F here has n - 7, as in Stata.
    close(table["partial_f"] * 49 / 42, expected["first_stage"]["f.stat"])
    close(robust.first_stage.table["partial_f"] * 5 * 49 / 42, expected["robust_wald"])
    close(plain.overidentification_test().statistic, expected["sargan"])
    close(robust.overidentification_test().statistic, expected["hansen"])


def parts(model):
    y, w = model.endog, model.weights.matrix.toarray()
    return y, w, np.column_stack([model.exog, w @ y]), model.instrument


def test_cragg_donald_and_hausman_match_their_formulas():
    model = columbus(se.SARIV, CRIME_IV)
    res, (y, _, z, h) = model.fit(), parts(model)
    p, own = projection(h), z[:, 2:]
    between, within = own.T @ (p - projection(z[:, :2])) @ own, own.T @ (np.eye(49) - p) @ own
    close(
        res.first_stage.cragg_donald,
        np.linalg.eigvals(np.linalg.solve(within, between)).min() * 42 / 5,
    )
    wider = projection(np.column_stack([h, z[:, 2]]))
    e = y - z @ np.linalg.solve(z.T @ wider @ z, z.T @ wider @ y)
    close(
        res.durbin_wu_hausman_test().statistic,
        (e @ wider @ e - res.resid @ p @ res.resid) / np.mean(e**2),
    )


def test_both_formula_styles_and_arrays_are_one_model():
    data, w = se.datasets.columbus()
    expected = columbus(se.SARIV, CRIME_IV).fit().params
    assert columbus(se.SARIV, "CRIME ~ HOVAL + INC | INC + DISCBD").fit().params.equals(expected)
    exog = data.assign(Intercept=1)[["Intercept", "INC"]]
    model = se.SARIV(
        data.CRIME, exog, w, endogenous=data.HOVAL, instruments=data.DISCBD, transform="r"
    )
    assert list(model.exog_names) == ["Intercept", "INC", "HOVAL", "rho"]
    close(model.fit().params, expected)


def test_momcond_is_instruments_times_errors():
    model = columbus(se.SARIV, CRIME_IV)
    y, _, z, h = parts(model)
    at = np.array([40, -1, -0.2, 0.3])
    close(model.momcond(at), h * (y - z @ at)[:, None])
    close(h[:, 2], se.datasets.columbus()[0]["DISCBD"])


@pytest.mark.parametrize("formula", ["CRIME ~ INC + HOVAL", CRIME_IV])
def test_best_2sls_matches_dense_algebra(formula):
    model = columbus(se.SARIV, formula)
    (y, w, z, h), start = parts(model), model.fit().params.to_numpy()
    x = projection(h) @ z[:, :-1]
    best = np.column_stack([x, w @ np.linalg.solve(np.eye(49) - start[-1] * w, x @ start[:-1])])
    influence, res = np.linalg.solve(best.T @ z, best.T), model.fit(method="best")
    close(res.params, influence @ y)
    close(res.cov_params(), res.scale * influence @ influence.T)


def test_estimate_outside_the_range_is_returned_with_a_warning():
    w = graph("delaunay", 100)
    model = se.SARIV.from_formula("y ~ x + [p ~ z1]", lag_data(w, 1.3), w)
    with pytest.warns(ex.BoundaryWarning, match="outside its admissible range"):
        res = model.fit()
    assert res.params["rho"] > 1
    with pytest.raises(ex.NotApplicableError, match="admissible"):
        res.impacts()


def test_higher_order_model_is_2sls_on_products_of_the_weights():
    first, second = graph("delaunay", 200), graph("knn", 200, seed=1)
    data = lag_data(0.4 * first + 0.3 * second, 1)
    res = se.SARIV.from_formula("y ~ x + [p ~ z1]", data, [first, second]).fit()
    assert list(res.params.index[-2:]) == ["rho1", "rho2"]
    c, y = np.column_stack([np.ones(200), data.x, data.z1]), data.y.to_numpy()
    lags = [a @ c for a in (first, second)]
    p = projection(np.hstack([c, *lags, *(a @ b for a in (first, second) for b in lags)]))
    z = np.column_stack([c[:, :2], data.p, first @ y, second @ y])
    close(res.params, np.linalg.solve(z.T @ p @ z, z.T @ p @ y))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"cov_type": "cluster"}, "groups="),
        ({"groups": "CP"}, "go together"),
        ({"cov_type": "HAC"}, "kernel="),
        ({"cov_type": "cluster", "groups": "nowhere"}, "nowhere"),
        ({"cov_type": "cluster", "groups": np.ones(49)}, "single cluster"),
        ({"method": "c2sls", "cov_type": "HC1"}, "constant variance"),
        ({"xi": "rho"}, "select"),
        ({"select": "mse", "xi": "lambda"}, "xi="),
        ({"select": "mse", "candidates": [(0, 1)]}, "too few instruments"),
        ({"select": "mse", "candidates": [(5, 1)]}, "lags=5"),
    ],
)
def test_bad_fit_options(options, message):
    with pytest.raises(ex.SpatialEndogError, match=message):
        columbus(se.SARIV, CRIME_IV).fit(**options)


def test_clustered_t_has_one_degree_of_freedom_less_than_clusters():
    w = graph("delaunay", 200)
    data = lag_data(w, 0.5)
    model = se.SARIV.from_formula("y ~ x + [p ~ z1 + z2]", data, w)
    res = model.fit(cov_type="cluster", groups=np.arange(200) % 40, use_t=True)
    for fit in (res, res.impacts().total):
        close(fit.conf_int()[1], fit.params + stats.t.ppf(0.975, 39) * fit.bse)
        close(fit.t_test("x = 0").pvalue, fit.pvalues["x"])
        assert fit.f_test("x = 0").df_denom == 39


def test_kernel_whose_peak_is_unknown():
    data, model = se.datasets.columbus()[0], columbus(se.SARIV, CRIME_IV)
    distance = distance_matrix(data[["X", "Y"]], data[["X", "Y"]])
    parabolic = 0.75 * np.maximum(1 - (distance / 5) ** 2, 0)
    expected = model.fit(cov_type="HAC", kernel=parabolic / 0.75).bse
    close(model.fit(cov_type="HAC", kernel=parabolic).bse, expected)
    with pytest.warns(ex.WeightsWarning, match="assign_self_weight"):
        model.fit(cov_type="HAC", kernel=parabolic - 0.75 * np.eye(49))
    with pytest.raises(ex.WeightsError, match="row-standardised"):
        model.fit(cov_type="HAC", kernel=model.weights.matrix)


def test_symmetric_moran_test_uses_the_whole_derivative():
    w = sparse.csr_array(sparse.eye(300, k=-1))  # each unit follows the one before
    model = se.SARIV.from_formula("y ~ x", lag_data(w, 0.5), w)  # rho is noisy without p
    res, (y, w, z, _) = model.fit(), parts(model)
    e = res.resid.to_numpy()
    slope = numerical_jacobian(lambda d: (y - z @ d) @ w @ (y - z @ d), res.params)
    variance = res.scale**2 * np.trace(w @ w + w.T @ w) + slope @ res.cov_params() @ slope
    close(res.moran_test(symmetric=True).statistic, (e @ w @ e) ** 2 / variance, 1e-6)
    with pytest.warns(ex.InferenceWarning, match="symmetric=True"):
        assert res.moran_test().statistic > 1.2 * res.moran_test(symmetric=True).statistic


def test_an_exogenous_term_built_from_an_endogenous_one_warns():
    with pytest.warns(ex.InferenceWarning, match="HOVAL:INC is treated as exogenous"):
        columbus(se.SARIV, "CRIME ~ INC + HOVAL:INC + [HOVAL ~ DISCBD]")
