"""SAR under unequal variances, against the centred score written out."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.linalg.trace import diagonal
from tests.support.basics import CRIME, close, columbus, graph, lag_data, projection
from tests.support.effects import DESIGNS, dummies

pytestmark = pytest.mark.filterwarnings("ignore:Rows were dropped")


def built(design):
    if design is None:
        return columbus(se.SAR), np.zeros((49, 1))
    data, options, _ = DESIGNS[design]
    return se.SAR.from_formula("y ~ x + p", data, **options), dummies(data, options["absorb"])


@pytest.mark.parametrize("design", [None, *DESIGNS])
def test_estimates_and_covariance(design):
    model, d = built(design)
    y, w, eye = model.endog, model.weights.matrix.toarray(), np.eye(model.nobs)
    m, fit = (
        eye - projection(np.hstack([model.exog, d])),
        np.linalg.pinv(model.exog - projection(d) @ model.exog),
    )
    free = np.where(np.diag(m) > 1e-9, np.diag(m), np.inf)  # a unit seen once is fitted exactly

    def parts(rho):
        mg = m @ w @ np.linalg.inv(eye - rho * w)
        shifts = np.diag(mg) / free
        return m @ (y - rho * w @ y), shifts, mg - m * shifts @ m

    def score(rho):
        e, shifts, _ = parts(rho)
        return e @ (w @ y - shifts * e)

    rho = optimize.brentq(score, 0, 0.9, xtol=1e-13)
    (e, shifts, b), slope = parts(rho), (score(rho - 1e-5) - score(rho + 1e-5)) / 2e-5
    s = (e / free) ** 2 * np.diag(eye - projection(d))
    linear = np.vstack([fit, m @ (w @ y - shifts * e) / slope])
    cov, back = (linear * s) @ linear.T, np.eye(len(linear))
    cov[-1, -1] += s @ (b * b.T) @ s / slope**2
    back[:-1, -1] = -fit @ w @ y
    res, scaled = model.fit(cov_type="HC0"), model.fit(cov_type="HC1")
    close(res.params, [*fit @ (y - rho * w @ y), rho], 1e-7)
    close(res.cov_params(), back @ cov @ back.T, 1e-3)
    close(scaled.cov_params(), res.cov_params() * (res.df_resid + len(cov)) / res.df_resid)
    assert res.use_t and res.method == "Adjusted score"


def test_consistent_where_the_likelihood_is_not():
    sizes = np.tile([2, 2, 2, 12], 400)
    w = sparse.block_diag([(1 - np.eye(k)) / (k - 1) for k in sizes], "csr")
    x, e = np.random.default_rng(0).standard_normal((2, w.shape[0]))
    y = spsolve(
        sparse.csc_matrix(sparse.identity(len(x)) - 0.5 * w),
        1 + x + e * np.repeat(sizes, sizes) / 4,
    )
    model = se.SAR.from_formula("y ~ x", pd.DataFrame({"y": y, "x": x}), w)
    plain, robust = model.fit(), model.fit(cov_type="HC1")
    assert abs(plain.params["rho"] - 0.5) > 8 * plain.bse["rho"]
    assert abs(robust.params["rho"] - 0.5) < 3 * robust.bse["rho"] < 0.08


@pytest.mark.parametrize("design", ["regions", "unbalanced"])
def test_probes_agree_with_exact_diagonals(design, monkeypatch, set_accuracy):
    exact = built(design)[0].fit(cov_type="HC0")
    set_accuracy(exact_rows=0, exact_entries=0, exact_levels=4)
    for part in diagonal._Rows, diagonal._Levels:
        monkeypatch.setattr(part, "_exact_seconds", lambda self, rho: np.inf)
    res = built(design)[0].fit(cov_type="HC0")
    assert 1e-6 < np.abs((res.params - exact.params) / exact.bse).max() < 0.01
    close(res.bse, exact.bse, 0.005)


def test_origin_units_and_order_of_the_rows_are_immaterial():
    w = graph("knn", 1200)
    data = lag_data(w, 0.5)
    expected = se.SAR.from_formula("y ~ x", data, w).fit(cov_type="HC1")
    moved = data.assign(y=1e4 * (data.y + 1e3))[::-1]
    res = se.SAR.from_formula("y ~ x", moved, w, ids="index").fit(cov_type="HC1")
    close(res.tvalues[1:], expected.tvalues[1:], 1e-6)


def test_a_row_that_is_fitted_exactly_does_no_harm():
    res = columbus(se.SAR, f"{CRIME} + I(POLYID == 7)").fit(cov_type="HC1")
    assert (res.bse < 3 * res.model.fit().bse).all()


def test_what_assumes_constant_variance_says_so():
    model = columbus(se.SAR)
    with pytest.raises(ex.OptionError, match="leave method out"):
        model.fit("qmle", "HC1")
    with pytest.warns(ex.InferenceWarning, match="changed the estimates"):
        res = model.fit().get_robustcov_results("HC1")
    close(res.params, model.fit(cov_type="HC1").params)
    with pytest.warns(ex.InferenceWarning, match="constant variance"):
        assert res.moran_test() == model.fit("adjusted").moran_test()
