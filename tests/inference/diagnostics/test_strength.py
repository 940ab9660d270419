"""The first stage's F statistics, against regressions by statsmodels and dense formulas."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, columbus, graph, lag_data, projection

N = 300
W = graph("delaunay", N)
GROUPS = np.arange(N) % 60
COVARIANCES = [
    ({}, {}),
    ({"cov_type": "HC0"}, {"cov_type": "HC1"}),
    (
        {"cov_type": "cluster", "groups": GROUPS},
        {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
    ),
]


def wald(values, given, tested, options):
    fit = sm.OLS(values, np.hstack([given, tested])).fit(**options)
    own = slice(given.shape[1], None)
    return fit.params[own] @ np.linalg.solve(fit.cov_params()[own, own], fit.params[own])


def outside(columns, given):
    return columns - projection(given) @ columns


@pytest.mark.parametrize("ours, theirs", COVARIANCES)
def test_each_f_is_a_wald_test_in_the_right_regression(ours, theirs):
    data = lag_data(W, 0.5)
    stage = se.SARIV.from_formula("y ~ x + [p ~ z1 + z2]", data, W, lags=1).fit(**ours).first_stage
    x, z = sm.add_constant(data.x.to_numpy()), data[["z1", "z2"]].to_numpy()
    wx, wz, terms = W @ x[:, 1:], W @ z, np.column_stack([data.p, W @ data.y])
    excluded = np.hstack([z, wx, wz])
    fitted, rest = projection(np.hstack([x, excluded])) @ terms, outside(wz, np.hstack([x, wx, z]))
    for j, (_, row) in enumerate(stage.table.iterrows()):
        term, other = terms[:, j], terms[:, 1 - j]
        close(row.partial_f, wald(term, x, excluded, theirs) / 5)
        close(row.lags_f, wald(term, np.hstack([x, z]), np.hstack([wx, wz]), theirs) / 3)
        close(row.own_f, wald(term, np.hstack([x, wx, rest]), z, theirs) / 2)
        slope = sm.OLS(term, np.column_stack([x, fitted[:, 1 - j]])).fit().params[-1]
        close(row.conditional_f, wald(term - slope * other, x, excluded, theirs) / 4)


def test_kleibergen_paap_follows_its_singular_value_decomposition():
    data = lag_data(W, 0.5)
    model = se.SARIV.from_formula("y ~ x + [p ~ z1 + z2]", data, W, lags=1)
    res, x = model.fit(cov_type="HC1"), model.exog[:, :2]
    z, terms = (
        outside(model.instrument[:, 2:], x),
        outside(np.column_stack([data.p, W @ data.y]), x),
    )
    z, terms = (each @ np.linalg.inv(linalg.sqrtm(each.T @ each)) for each in (z, terms))
    theta, resid = z.T @ terms, outside(terms, z)
    left, _, right = np.linalg.svd(theta)
    pick = np.kron(right[1:], left[:, 1:].T)
    scores = np.hstack([z * resid[:, [0]], z * resid[:, [1]]]) @ pick.T
    gap = pick @ theta.T.ravel()
    expected = gap @ np.linalg.solve(scores.T @ scores, gap) * (N - 7) / N / 5
    close(res.first_stage.kleibergen_paap, expected)
    assert model.fit().first_stage.kleibergen_paap is None
    text = " ".join(str(res.summary()).split())
    assert f"Kleibergen-Paap F = {expected:.2f}" in text
    assert f"Robust F of p: all {res.first_stage.table.partial_f['p']:.2f}" in text


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.BoundaryWarning")
@pytest.mark.parametrize("model", [se.SARIV, se.MESSIV])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_noise_does_not_pass_for_a_strong_instrument(model, cov_type):
    data = lag_data(W, 0.5).assign(noise=np.random.default_rng(5).standard_normal(N))
    shift = 6 * (W @ data.x)
    data["p"] += shift
    data["y"] -= np.linalg.solve(np.eye(N) - 0.5 * W.toarray(), shift)
    model.from_formula("y ~ x + [p ~ z1]", data, W).fit(cov_type=cov_type)  # and no warning
    with pytest.warns(ex.WeakIdentificationWarning, match="p is identified by the spatial lags"):
        res = model.from_formula("y ~ x + [p ~ noise]", data, W).fit(cov_type=cov_type)
    row = res.first_stage.table.loc["p"]
    assert row.own_f < 10 < min(row.partial_f, row.lags_f)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.BoundaryWarning")
def test_two_regressors_that_share_one_good_instrument_rest_on_the_lags():
    data, rng = lag_data(W, 0.5), np.random.default_rng(5)
    data["noise"], data["q"] = rng.standard_normal(N), data.z1 + 3 * (W @ data.x) + rng.random(N)
    with pytest.warns(ex.WeakIdentificationWarning, match="q is identified"):
        se.SARIV.from_formula("y ~ x + [p + q ~ z1 + noise]", data, W).fit()


def test_columns_that_do_not_apply_are_left_out():
    stage = se.SARIV.from_formula("y ~ x + p", lag_data(W, 0.5), W).fit().first_stage
    assert list(stage.table) == ["partial_rsquared", "shea_rsquared", "partial_f", "pvalue"]
    close(stage.cragg_donald, stage.table.partial_f.iloc[0])


def test_the_summary_owns_the_bias_of_many_instruments_that_are_not_weak():
    rng, n = np.random.default_rng(0), 1200
    w, z, (x, e, u) = (
        graph("delaunay", n),
        rng.standard_normal((n, 40)),
        rng.standard_normal((3, n)),
    )
    exog, p = sm.add_constant(x), 0.12 * z.sum(axis=1) + 0.9 * e + 0.4 * u
    y = 3 * x + p + e  # rho = 0

    def fit(count):
        given = {"endogenous": p, "instruments": np.column_stack([z[:, :count], w @ x])}
        return se.SARIV(y, exog, w, lags=0, **given).fit()

    res = fit(40)
    text = " ".join(str(res.summary()).split())
    expected = 38 * 0.9 / np.sqrt(n * 40 * 0.12**2 + 40)  # K cov(e, v) over the length of E[p | z]
    close(float(text.partition("biased by roughly ")[2].split()[0]), expected, 0.2)
    assert not res.first_stage.weak and "biased" not in str(fit(4).summary())


def test_a_small_sample_is_pointed_to_what_covers_better():
    for model, call in ((se.SAR, "adjusted"), (se.MESS, "adjusted"), (se.MESSIV, "score")):
        assert f'method="{call}"' in str(columbus(model).fit().notes)
    assert "covers better" not in str(columbus(se.SAR).fit("adjusted").notes)
