"""Small-sample factors, information criteria and the robust Hausman test, by their formulas."""

import numpy as np
import pytest
import statsmodels.api as sm

import spatialendog as se
from tests.support.basics import CRIME_IV, close, columbus, peer, projection
from tests.support.models import build, problem


@pytest.mark.parametrize("method, counted", [("2sls", 0), ("c2sls", 2), ("c2sls-root", 2)])
def test_debiased_divides_by_n_minus_k_once(method, counted):
    """The corrections have already ``counted`` the included regressors."""
    model = build("SARIV", *problem())
    res = model.fit(method, debiased=True)
    close(res.scale, np.sum(res.resid**2) / 116)
    close(res.cov_params(), model.fit(method).cov_params() * (120 - counted) / 116)


def test_information_criteria_count_the_variance():
    res, deviance = columbus(se.SAR).fit(), -2 * peer("r")["sar"]["llf"]
    close([res.aic, res.bic], [deviance + 2 * 5, deviance + np.log(49) * 5])


def test_robust_hausman_test_is_a_difference_of_two_j():
    model = columbus(se.SARIV, CRIME_IV)
    y = model.endog
    z = np.column_stack([model.exog, model.weights.matrix @ y])
    h = np.column_stack([model.instrument, model.exog[:, -1]])
    e = y - z @ np.linalg.pinv(projection(h) @ z) @ y

    def j(h):
        return sm.GLS(h.T @ y, h.T @ z, sigma=h.T * e**2 @ h).fit().ssr

    close(model.fit(cov_type="HC0").durbin_wu_hausman_test().statistic, j(h) - j(h[:, :-1]), 1e-6)


@pytest.mark.parametrize("option", ["durbin", "lag_instruments"])
def test_a_dict_of_terms_is_refused_and_not_half_read(option):
    data, w = se.datasets.columbus()
    with pytest.raises(se.exceptions.OptionError, match=rf"not a dict.*{option}=\['INC'\]"):
        se.SARIV.from_formula("CRIME ~ INC", data, w, **{option: {"INC": w}})
