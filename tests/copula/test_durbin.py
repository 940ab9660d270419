"""Durbin terms in the copula models' control stage."""

import numpy as np
import pytest

import spatialendog as se
from tests.support.basics import close, graph, lag_data

pytestmark = pytest.mark.filterwarnings("ignore:Identification strength")
CONTROLS = [
    {},
    {"scores": "paper"},
    {"control": "park-gupta"},
    {"control": "linear", "instruments": "z1"},
]


@pytest.mark.parametrize("model", [se.CopulaSAR, se.CopulaSARIV])
@pytest.mark.parametrize("options", CONTROLS, ids=str)
@pytest.mark.parametrize("kind", ["delaunay", "islands"])
@pytest.mark.parametrize("regressor", ["+ p", ""])
def test_durbin_equals_lags_typed_by_hand(model, options, kind, regressor):
    w = graph(kind, 150)
    data = lag_data(w, 0.5).assign(d=lambda d: 1.0 * (d.group == "a"))
    if kind == "islands":  # where the lags are ranked as if x and d had been centred
        data = data.assign(x=data.x - data.x.mean(), d=data.d - data.d.mean())
    data = data.assign(W_x=w @ data.x, W_d=w @ data.d, W_Intercept=(w @ np.ones(150)).round(12))
    typed = "W_x + W_d" + " + W_Intercept" * (kind == "islands")
    options = {"endogenous": "p", **options}
    res = model.from_formula(f"y ~ x + d {regressor}", data, w, durbin=True, **options).fit()
    expected = model.from_formula(f"y ~ x + d + {typed} {regressor}", data, w, **options).fit()
    close(res.params[expected.params.index], expected.params, 1e-7)
    close(res.bse[expected.params.index], expected.bse, 1e-7)
    close(float(res.identification), float(expected.identification), 1e-7)


def test_lag_of_the_endogenous_regressor_stays_out_of_the_control():
    w = graph("delaunay", 150)
    data = lag_data(w, 0.5)
    plain, lagged = (
        se.CopulaSAR.from_formula("y ~ x + p", data, w, endogenous="p", durbin=durbin)
        for durbin in (False, ["p"])
    )
    close(lagged.exog[:, -1], plain.exog[:, -1])
