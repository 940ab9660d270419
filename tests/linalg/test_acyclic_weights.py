"""W without cycles, or nearly so: its eigenvalues are small, and its powers are not."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import expm_multiply, splu

import spatialendog as se
from spatialendog.linalg.operator import LagOperator
from tests.support.basics import close, graph, projection


def supply_chain(n, tiers):
    """Each firm buys from two to four in the tier above."""
    size = n // tiers
    rng = np.random.default_rng(0)
    buyers = np.repeat(np.arange(size, n), rng.integers(2, 5, n - size))
    sellers = buyers - buyers % size - size + rng.integers(0, size, len(buyers))
    return sparse.csr_array((np.ones(len(buyers)), (buyers, sellers)), (n, n))


@cache
def weights(kind, n):
    """In an order that hides the triangle."""
    earlier = sparse.csr_array(sparse.tril(graph("binary", n)))
    w = {"shallow": supply_chain(n, 3), "earlier": earlier}.get(kind, supply_chain(n, 8))
    if kind == "one weak cycle":
        seller = w[[n - 1]].indices[0]
        w = w + sparse.csr_array(([1e-4], ([seller], [n - 1])), (n, n))
    if kind == "faint back links":
        w = earlier + 1e-6 * earlier.T
    order = np.random.default_rng(1).permutation(n)
    return sparse.csr_array(w[order][:, order])


STRENGTH = {
    "shallow": 1.5,
    "deep": 0.3,
    "earlier": 0.3,
    "one weak cycle": 0.3,
    "faint back links": 0.3,
}


def solved(w, rho, values):
    return splu(sparse.csc_matrix(sparse.identity(w.shape[0]) - rho * w)).solve(values)


def sample(kind, n, seed=0):
    w = weights(kind, n)
    rho = STRENGTH[kind]
    x, e = np.random.default_rng(seed).standard_normal((2, n))
    columns = {
        "x": x,
        "g": np.arange(n) % 7,
        "lag": solved(w, rho, 1 + x + e),
        "error": 1 + x + solved(w, rho, e),
        "both": solved(w, rho / 2, 1 + x + solved(w, rho, e)),
        "mess": expm_multiply(rho * w, 1 + x + e),
    }
    return pd.DataFrame(columns), w


def check_impacts_and_prediction(res, inverse, slope):
    """``inverse`` is S⁻¹, and ``slope`` its derivative in the spatial parameter."""
    n = len(inverse)
    beta = res.params["x"]
    table = res.impacts().summary_frame()
    close(table.estimate.iloc[0], beta * np.trace(inverse) / n, 1e-6)
    close(table.estimate.iloc[2], beta * inverse.sum() / n)
    gradient = np.array([0, inverse.sum(), beta * slope.sum()]) / n
    close(table.std_err.iloc[2], np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient))
    close(res.predict(), inverse @ res.model.exog @ res.params.iloc[:2], atol=1e-9)


@pytest.mark.parametrize("n", [240, 1080])
@pytest.mark.parametrize("kind", STRENGTH)
def test_lag_model(kind, n):
    data, w = sample(kind, n)
    res = se.SAR.from_formula("lag ~ x", data, w).fit()
    rho = res.params["rho"]
    inverse = solved(w, rho, np.eye(n))
    g = w @ inverse
    score = res.resid @ (w @ data.lag) / res.scale - np.trace(g)
    assert abs(score) * res.bse["rho"] < 1e-4
    exog = res.model.exog
    mean = g @ (exog @ res.params.iloc[:2])
    mean -= exog @ np.linalg.lstsq(exog, mean, rcond=None)[0]
    information = np.sum(g * (g + g.T)) - 2 * np.trace(g) ** 2 / n + mean @ mean / res.scale
    close(res.bse["rho"], information**-0.5, 5e-3)
    check_impacts_and_prediction(res, inverse, inverse.sum(axis=0) @ g)


@pytest.mark.parametrize("model", [se.MESS, se.MESSIV])
@pytest.mark.parametrize("kind", STRENGTH)
def test_matrix_exponential(kind, model):
    data, w = sample(kind, 240)
    res = model.from_formula("mess ~ x", data, w).fit()
    alpha = res.params["alpha"]
    assert abs(alpha + STRENGTH[kind]) < 3 * res.bse["alpha"] < 0.1
    inverse = linalg.expm(-alpha * w.toarray())
    close(res.resid, np.linalg.solve(inverse, data.mess) - res.model.exog @ res.params[:2], 0, 1e-9)
    check_impacts_and_prediction(res, inverse, -(w @ inverse))


@pytest.mark.parametrize("kind", ["deep", "one weak cycle"])
def test_matrix_exponential_beyond_a_thousand_rows(kind):
    data, w = sample(kind, 1080)
    res = se.MESS.from_formula("mess ~ x", data, w).fit()
    inverse = expm_multiply(-res.params["alpha"] * w, np.eye(1080))
    check_impacts_and_prediction(res, inverse, -(w @ inverse))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("kind", STRENGTH)
def test_adjusted_score(kind, cov_type):
    data, w = sample(kind, 240)
    res = se.SAR.from_formula("lag ~ x", data, w, absorb="g").fit(cov_type=cov_type)
    m = np.eye(240) - projection(np.column_stack([data.x, pd.get_dummies(data.g)]))
    y = data.lag.to_numpy()

    def score(rho):
        e = m @ (y - rho * (w @ y))
        diagonal = np.diag(m @ (w @ solved(w, rho, np.eye(240))))
        shifts = diagonal / np.diag(m) if cov_type == "HC1" else diagonal.sum() / np.trace(m)
        return e @ (w @ y - shifts * e)

    close(res.params["rho"], optimize.brentq(score, *STRENGTH[kind] * np.array([0.8, 1.2])), 1e-6)


@pytest.mark.parametrize("n", [240, 1080])
@pytest.mark.parametrize("kind", ["shallow", "earlier"])
def test_error_models_minimise_the_sum_of_squares(kind, n):
    """The Jacobian is 1."""
    data, w = sample(kind, n)
    exog = np.column_stack([np.ones(n), data.x])

    def innovations(params, y):
        errors = y - (params[2] * (w @ y) if len(params) == 4 else 0) - exog @ params[:2]
        return errors - params[-1] * (w @ errors)

    truth = STRENGTH[kind]
    for model, name, start in (se.SEM, "error", [truth]), (se.SARAR, "both", [truth / 2, truth]):
        res = model.from_formula(f"{name} ~ x", data, w).fit()
        best = optimize.least_squares(innovations, [1, 1, *start], args=[data[name].to_numpy()])
        close((res.params - best.x) / res.bse, 0 * best.x, atol=2e-3)
        assert res.lambda_bounds == (-np.inf, np.inf)


@pytest.mark.parametrize("absorb", [None, "g"])
@pytest.mark.parametrize("kind", ["shallow", "earlier", "one weak cycle"])
def test_moments_find_lambda(kind, absorb):
    found = []
    for seed in range(12 if absorb is None else 2):
        data, w = sample(kind, 240, seed)
        res = se.SEMIV.from_formula("error ~ x", data, w, absorb=absorb).fit()
        assert abs(res.params["lambda"] - STRENGTH[kind]) < 3.5 * res.bse["lambda"]
        found.append(res.params["lambda"])
    close(np.median(found), STRENGTH[kind], 0.1)
    if kind == "shallow":
        assert any("repeated until lambda settled" in note.text for note in res.notes)


def test_instrumental_variables_far_beyond_the_row_sums():
    data, w = sample("shallow", 1080)
    res = se.SARIV.from_formula("lag ~ x", data, w).fit()
    inverse = solved(w, res.params["rho"], np.eye(1080))
    check_impacts_and_prediction(res, inverse, inverse.sum(axis=0) @ w @ inverse)
    res = se.SARARIV.from_formula("both ~ x", data, w).fit()
    assert (np.abs(res.params[2:] - [0.75, 1.5]) < 3 * res.bse[2:]).all()


def test_a_panel_of_acyclic_periods():
    periods = [sample("deep", 240, t)[0].assign(unit=range(240), t=t) for t in range(5)]
    data = pd.concat(periods, ignore_index=True)
    w = weights("deep", 240)
    res = se.SAR.from_formula("lag ~ x", data, w, ids="unit", time="t", absorb="unit").fit()
    rho = res.params["rho"]
    # G has no diagonal, so only the regressor enters tr(MG).
    x = (data.x - data.groupby("unit").x.transform("mean")).to_numpy().reshape(5, 240).T
    trace = -np.sum(x * (w @ solved(w, rho, x))) / np.sum(x**2)
    lagged = (w @ data.lag.to_numpy().reshape(5, 240).T).T.ravel()
    close(res.resid @ lagged / res.scale, trace, atol=1e-3)
    total = res.params["x"] * solved(w, res.params["rho"], np.ones(240)).mean()
    close(res.impacts().summary_frame().estimate.iloc[2], total)


@pytest.mark.parametrize("model", [se.SAR, se.SEM])
def test_shocks_that_explode_down_the_tiers_draw_a_warning(model):
    w = weights("deep", 240)
    x, e = np.random.default_rng(0).standard_normal((2, 240))
    data = pd.DataFrame({"y": solved(w, 0.6, e), "x": x})
    with pytest.warns(se.exceptions.InferenceWarning, match="shocks grow") as seen:
        model.from_formula("y ~ x", data, w).fit()
    assert len(seen) == 1


def test_the_cycles_alone_bound_rho():
    w = weights("one weak cycle", 1080)
    operator = LagOperator(w)
    root = np.sqrt(w.multiply(w.T).max())
    close(operator.bounds, [-1 / root, 1 / root])
    close(operator.logdet(30.0).value, np.log(1 - (30 * root) ** 2))
    assert operator.growth > 100 * root
