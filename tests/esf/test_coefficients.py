"""The eigenvectors' standard errors and partial F, against the wide regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import TESTS, close, graph, lag_data, projection

W = graph("delaunay", 90)
DATA = lag_data(W, 0.7)


def fitted(model, formula, absorb, **options):
    return model.from_formula(formula, DATA, W, absorb=absorb).fit(**options)


def wide(res, absorb, *names):
    ones = pd.get_dummies(DATA.group) if absorb else np.ones(90)
    return np.column_stack([res.eigenvectors(), ones, DATA[list(names)]]).astype(float)


@pytest.mark.parametrize("absorb", [None, "group"])
@pytest.mark.parametrize(
    "options",
    [
        {"exponent": 1.5},
        {"exponent": 1.5, "post": True, "cov_type": "paper"},
        {"select": "stepwise"},
        {"select": "stepwise", "variant": "plain", "cov_type": "HC1"},
    ],
    ids=["lasso", "post", "projected", "plain"],
)
def test_filter_matches_least_squares_on_the_selected_vectors(options, absorb):
    res = fitted(se.ESF, "y ~ x + p", absorb, use_t=True, **options)
    s, columns = len(res.selected), wide(res, absorb, "x", "p")
    assert s > 1
    for kind in ("nonrobust", "HC1"):
        ols = sm.OLS(DATA.y.to_numpy(), columns).fit(cov_type=kind, use_t=True)
        expected = [ols.params, ols.bse, ols.tvalues, ols.pvalues, ols.conf_int(0.1)]
        table = res.eigenvector_frame(kind, alpha=0.1)
        close(table, np.column_stack(expected)[:s], 1e-6)
        test, f = res.eigenvector_test(kind), ols.f_test(np.eye(columns.shape[1])[:s])
        close([test.statistic, test.pvalue, *test.df], [f.fvalue, f.pvalue, s, ols.df_resid], 1e-6)
    # HC0 keeps the factor for the absorbed effects, as in every model.
    n = len(DATA)
    expected = ols.HC0_se[:s] * np.sqrt(n / (n - res.model.sample.projection.rank))
    close(res.eigenvector_frame("robust").iloc[:, 1], expected, 1e-6)
    assert list(table.index) == list(res.selected)
    assert "ignoring selection" in str(table) and "ignores selection" in str(test)


@pytest.mark.parametrize("absorb", [None, "group"])
def test_iv_filter_matches_two_stage_least_squares(absorb):
    res = fitted(se.ESFIV, "y ~ x + [p ~ z1 + z2]", absorb, cov_type="paper", exponent=1.5)
    s, x = len(res.selected), wide(res, absorb, "x", "p")
    weights = np.linalg.pinv(projection(wide(res, absorb, "x", "z1", "z2")) @ x)
    params, df = weights @ DATA.y, 90 - x.shape[1]
    squares = (DATA.y.to_numpy() - x @ params) ** 2
    for kind, variances in (("nonrobust", squares.mean()), ("HC1", squares)):
        cov = (weights * variances @ weights.T)[:s, :s] * 90 / df
        table, test = res.eigenvector_frame(kind), res.eigenvector_test(kind)
        close(table[["estimate", "std_err"]].T, [params[:s], np.sqrt(np.diag(cov))], 1e-6)
        f = params[:s] @ np.linalg.solve(cov, params[:s]) / s
        close([test.statistic, test.pvalue], [f, stats.f.sf(f, s, df)], 1e-6)
    close(table["estimate"], res.eigenvector_params)


@pytest.mark.parametrize("name", ["ESF", "ESFIV"])
def test_results_of_the_first_release_have_them(name):
    res = se.load(TESTS / "saved" / "format-1" / f"{name}.pickle")
    table = res.eigenvector_frame()
    close(np.sign(table["estimate"]), np.sign(res.eigenvector_params))
    res.remove_data()
    with pytest.raises(ex.NotApplicableError, match="remove_data"):
        res.eigenvector_test()


def test_refusals():
    res = fitted(se.ESF, "z1 ~ x", None, exponent=0.01)
    with pytest.raises(ex.NotApplicableError, match="No eigenvector was selected"):
        res.eigenvector_frame()
    with pytest.raises(ex.OptionError, match="cov_type"):
        res.eigenvector_test("cluster")
