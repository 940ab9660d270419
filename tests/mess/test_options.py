"""Options of MESS and MESSIV beyond the defaults, each against its formula."""

import numpy as np
import pytest
from scipy import optimize

import spatialendog as se
from tests.support.basics import CRIME, CRIME_IV, close, columbus, projection
from tests.support.mess import Dense, paper_model


@pytest.mark.parametrize("model, formula", [(se.MESS, CRIME), (se.MESSIV, CRIME_IV)])
def test_hc1_is_hc0_times_n_over_n_minus_k(model, formula):
    built = columbus(model, formula)
    close(built.fit("HC1").cov_params(), built.fit("HC0").cov_params() * 49 / 45)


def test_moran_test_is_the_score_test_of_autoregressive_errors():
    res = columbus(se.MESS).fit()
    x, w, e = res.model.exog, res.model.weights.matrix.toarray(), res.resid.to_numpy()
    means = np.column_stack([x, -w @ x @ res.params[:-1], np.zeros(49)])
    information = means.T @ means / res.scale
    information[3:, 3:] += np.sum(w * (w + w.T)) * np.array([[1, -1], [-1, 1]])
    expected = e @ w @ e / res.scale * np.linalg.inv(information)[-1, -1] ** 0.5
    close(res.moran_test().statistic, expected)


def test_tuned_lasso_keeps_zeta_above_gamma_times_n_to_three_quarters():
    model = paper_model(zeta=(1, 1), side=10)
    edge = model.fit().distance_difference_test().statistic / 100**0.75
    assert model.fit_regularized(gamma=0.99 * edge).params["z"] != 0
    assert model.fit_regularized(gamma=1.01 * edge).params["z"] == 0


@pytest.mark.parametrize("power, penalty", [(1, 0.4), (2, 0.4)])
def test_standardised_penalty_measures_what_zeta_adds_to_the_moments(power, penalty):
    model = paper_model(zeta=(1, 1), side=10)
    dense, res = Dense(model), model.fit_regularized(penalty, power=power)
    start, _, _, pi = dense.two_step(slice(None))
    white = np.linalg.solve(np.linalg.cholesky(pi), dense.f.T) / 100**0.5
    added = (np.eye(len(pi)) - projection(white @ dense.d[:, :2])) @ white @ dense.d[:, 2:]
    weight = penalty / np.linalg.norm(added @ start[2:4]) ** power

    def objective(theta):
        g = white @ (dense.filtered(theta[-1]) - dense.d @ theta[:-1])
        return g @ g + weight * np.linalg.norm(added @ theta[2:4])

    close(res.params, optimize.minimize(objective, start, method="BFGS").x, atol=1e-3)
    assert 0.02 < start[2] - res.params["z"] < start[2]
