"""Jin and Lee's Proposition 3.6, and the rate of their information criterion."""

import numpy as np
import pytest
from scipy import linalg

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, projection
from tests.support.mess import paper_model, restricted

DRAW = se.simulate.jin_lee(0, side=10)


def test_drift_noncentrality_is_c_2():
    model = paper_model(side=10)
    (dense, trend, _, white), res = restricted(model, 2), model.fit()
    null = white @ np.column_stack([-dense.w @ trend, dense.d[:, :2]])
    m = white.T @ (np.eye(len(white)) - projection(null)) @ white
    a, b = dense.w @ dense.w @ trend, dense.d[:, 2:]
    c_2 = a @ m @ b @ np.linalg.pinv(b.T @ m @ b, 1e-9) @ b.T @ m @ a / (4 * 100)
    close(res.drift_noncentrality(), c_2, 1e-5)
    close(res.drift_noncentrality(0.5), c_2 * 100 * 0.5**4, 1e-5)


@pytest.mark.parametrize("absorb", [None, "block"])
def test_it_is_the_gradient_statistic_when_the_moments_have_no_noise(absorb):
    half = se.simulate.jin_lee(0, side=7).weights.toarray()
    w, size, rng = linalg.block_diag(half, half), 0.01, np.random.default_rng(0)
    x, zbar, u, v = rng.standard_normal((4, 98))
    data = DRAW.data[:98].assign(x=x, zbar=zbar, z=zbar + u + 5 * w @ w @ x)
    data["block"] = np.arange(98) // 49

    def model():
        return se.MESSIV.from_formula(DRAW.formula, data, w, durbin=True, absorb=absorb)

    v -= projection(np.column_stack([model().instrument, np.ones(98), data.block])) @ v
    trend = 1 + 2 * x + 3 * data.block.to_numpy() * bool(absorb)
    data["y"] = linalg.expm(0.2 * w) @ (trend + size * w @ (2 * x))
    data["y"] += linalg.expm((0.2 + size) * w) @ v * 1e-5
    res = model().fit(cov_type="nonrobust")
    assert res.gradient_test().statistic > 1
    close(res.drift_noncentrality(size), res.gradient_test().statistic, 0.03)


@pytest.mark.parametrize(
    "formula, durbin, reason",
    [("y ~ x + [z ~ zbar]", False, "every exogenous"), ("y ~ x", True, "does not exist")],
)
def test_drift_needs_an_irregular_gradient_test(formula, durbin, reason):
    model = se.MESSIV.from_formula(formula, DRAW.data, DRAW.weights, durbin=durbin, lags=3)
    with pytest.raises(ex.NotApplicableError, match=reason):
        model.fit().drift_noncentrality()


@pytest.mark.parametrize("rate, absorb", [(0.1, None), (0.4, "block"), (0.5, None)])
def test_criterion_19_turns_where_gamma_n_meets_the_loss_of_fit(rate, absorb):
    data = DRAW.data.assign(block=np.arange(100) // 25)
    model = se.MESSIV.from_formula(DRAW.formula, data, DRAW.weights, durbin=True, absorb=absorb)
    gamma = model.fit().distance_difference_test().statistic / 100 * 100**rate
    for factor, kept in ((0.99, True), (1.01, False)):
        res = model.fit_regularized(gamma=factor * gamma, rate=rate, guard=False)
        assert (res.params["z"] != 0) == kept
    assert ("rate under 1/2" in " ".join(str(res.summary()).split())) == (rate == 0.5)


@pytest.mark.parametrize("rate", [0, -0.25, 1.5])
def test_rate_is_checked(rate):
    with pytest.raises(ex.OptionError, match="rate"):
        paper_model(side=10).fit_regularized(rate=rate)
