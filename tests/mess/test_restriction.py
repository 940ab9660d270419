"""The limit laws of N2SLS at zeta = 0, written densely."""

import numpy as np
import pandas as pd
import pytest

import spatialendog as se
from tests.support.basics import close, projection
from tests.support.mess import paper_model, restricted


@pytest.mark.parametrize("lags, signal", [(1, 1), (2, 1), (1, 0.2)])
def test_irregular_intervals_are_quantiles_of_proposition_2_3(lags, signal):
    """With a weak ``signal`` the slow term no longer dominates every coefficient that has one."""
    draw = se.simulate.jin_lee(0, side=10)
    other = np.random.default_rng(2).normal(size=100)
    draw.data["x"] = signal * draw.data.x + (1 - signal) * other
    model = se.MESSIV.from_formula(draw.formula, draw.data, draw.weights, durbin=True, lags=lags)
    (dense, trend, resid, white), res = restricted(model, 2), model.fit()
    w, a = dense.w, white @ dense.d
    m = np.eye(len(a)) - projection(a)
    a2, a3 = (white @ np.linalg.matrix_power(w, power) @ trend for power in (2, 3))
    errors = resid[:, None] * np.random.default_rng(1).normal(size=(100, 50_000))
    square = np.maximum(-2 * a2 @ m @ white @ errors / (a2 @ m @ a2), 0)
    u = white @ errors + np.outer(a2, square) / 2
    k = np.sum(m @ u * (white @ w @ errors + np.outer(a3, square) / 6), axis=0)
    step = -np.sign(k) * np.sqrt(square)
    # W X delta = delta_1 + delta_2 Wx, so the intercept and Wx share alpha's slow rate.
    c = np.linalg.lstsq(dense.d, w @ trend, rcond=None)[0]
    slow, fast = np.outer(c, step), np.linalg.pinv(a) @ u
    gaps = slow + fast * (fast.std(axis=1) > slow.std(axis=1))[:, None]
    expected = -np.quantile(np.vstack([gaps, step]), [0.95, 0.05], axis=1).T
    limits = res.conf_int(0.1, method="irregular", draws=50_000)
    close(limits.sub(res.params, axis=0), expected, 0.03)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning")
def test_just_identified_irregular_interval_is_symmetric():
    draw = se.simulate.jin_lee(0, side=10)
    res = se.MESSIV.from_formula("y ~ x", draw.data, draw.weights, durbin=True, lags=1).fit()
    low, high = res.conf_int(method="irregular").loc["alpha"] - res.params["alpha"]
    close(-low, high, 0.05)


@pytest.mark.parametrize("irregular", [True, False])
def test_noncentrality_is_what_the_restricted_model_cannot_fit(irregular):
    model = paper_model(side=10)
    if not irregular:
        draw = se.simulate.jin_lee(0, side=10)
        data = draw.data.assign(v=np.random.default_rng(1).normal(size=100))
        model = se.MESSIV.from_formula("y ~ x + v + [z ~ zbar]", data, draw.weights, durbin=["x"])
    dense, trend, _, white = restricted(model, 3 - irregular)
    drift = white @ dense.d[:, -2:] @ [0.3, -0.2]
    null = white @ np.column_stack([dense.d[:, :-2], dense.w @ trend])
    expected, res = drift @ (drift - projection(null) @ drift), model.fit()
    assert res.distance_difference_test().irregular == irregular
    close(res.noncentrality([0.3, -0.2]), expected, 1e-6)
    close(res.noncentrality(pd.Series({"W_x": -0.2, "z": 0.3})), expected, 1e-6)


def test_local_power_of_regular_tests():
    normals = np.random.default_rng(0).normal(size=(200_000, 2)) + np.array([2, 0])
    power = np.mean(np.sum(normals**2, axis=1) > -2 * np.log(0.1))
    for test in ("distance-difference", "gradient"):
        close(se.local_power(4, 2, test=test, irregular=False, alpha=0.1), power, atol=0.004)
