"""Absorbed effects replace the intercept, but not its spatial lag where W's row sums differ."""

import numpy as np
import pytest

import spatialendog as se
from tests.support.basics import close, columbus
from tests.support.effects import PANEL, panel, regions
from tests.support.models import BRACKETS, WITH_IMPACTS, all_models, assert_same, build, finish

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
LIKELIHOOD = ["SAR", "MESS", "SEM", "SARAR"]


def unequal(name, x="x", shift=0.0, **options):
    data, w = regions("distance")
    return build(name, data.assign(x=data.x + shift), w, x=x, **options)


@pytest.mark.parametrize("durbin", [False, True])
@pytest.mark.parametrize("name", [*LIKELIHOOD, "SARIV", "MESSIV", "SEMIV", "SARARIV"])
def test_the_fit_is_the_one_with_dummies(name, durbin):
    how = {"method": "qmle"} if name in LIKELIHOOD else {}
    res = unequal(name, absorb="region", durbin=durbin).fit(**how)
    exogenous = ["Intercept", "x"] if name in BRACKETS else ["Intercept", "x", "p"]
    own = {"lag_instruments": [*exogenous, "z1", "z2"]} if name in BRACKETS else {}
    dummied = unequal(name, "x + C(region)", durbin=durbin and exogenous, **own).fit(**how)
    assert ("W_Intercept" in res.params) == durbin
    # The moments for lambda allow for absorbed effects, and not for dummies.
    if name in ("SEMIV", "SARARIV"):
        lags = [each for each in dummied.instrument_names if each.startswith("W")]
        assert lags == [each for each in res.instrument_names if each.startswith("W")]
    else:
        close(res.params, dummied.params[res.params.index], 1e-6)
    if name in [*LIKELIHOOD, "SARIV"]:
        close(res.predict(), dummied.predict(), atol=1e-6)


@all_models
@pytest.mark.parametrize("durbin", [False, True])
def test_the_origin_of_a_regressor_does_not_matter(name, durbin):
    res, shifted = (
        finish(unequal(name, shift=shift, absorb="region", durbin=durbin)) for shift in (0, 100)
    )
    others = res.params.index.drop("W_Intercept", errors="ignore")
    close(shifted.params[others], res.params[others], 1e-6)
    if name in WITH_IMPACTS:
        close(shifted.bse[others], res.bse[others], 1e-6)
        close(shifted.impacts().summary_frame(), res.impacts().summary_frame(), 1e-5, 1e-9)


def test_columbus_does_not_depend_on_the_origin_of_income():
    options = {"transform": "spectral", "absorb": "CP"}
    for model, durbin in ((se.SAR, True), (se.SARIV, False)):
        res = columbus(model, durbin=durbin, **options).fit()
        shifted = columbus(model, "CRIME ~ I(INC + 100) + HOVAL", durbin=durbin, **options).fit()
        close(shifted.params["rho"], res.params["rho"])


def test_the_intercept_can_be_named_and_is_no_target_of_impacts():
    res = unequal("SARIV", absorb="region", durbin=True).fit()
    lagged = {"durbin": ["Intercept", "x"], "lag_instruments": ["Intercept", "x", "z1", "z2"]}
    assert_same(unequal("SARIV", absorb="region", **lagged).fit(), res)
    assert list(res.params.index) == ["x", "p", "W_Intercept", "W_x", "rho"]
    assert "W_Intercept" not in unequal("SAR", absorb="region", durbin=["x"]).exog_names
    data, w = regions("distance")
    inverse = np.linalg.inv(np.eye(len(data)) - res.params["rho"] * w.toarray())
    close(res.impacts().total.params["p"], res.params["p"] * inverse.sum() / len(data))
    close(res.predict(data, W=w), res.predict())


def test_arrays_keep_the_name_of_their_constant():
    data, w = regions("distance")
    expected = unequal("SAR", absorb="region", durbin=True).fit()
    for exog, name in ((data[["x", "p"]], "Intercept"), (data[["x", "p"]].assign(one=1), "one")):
        res = se.SAR(data.y, exog, w, absorb=data.region, durbin=True).fit()
        assert_same(res, expected)
        assert f"W_{name}" in res.params


def test_a_lag_that_the_effects_span_is_left_out_without_a_word():
    data, w, _ = panel()
    res = build("SAR", data, 0.1 * (w > 0), absorb="unit", durbin=True, **PANEL).fit()
    assert "W_Intercept" not in str(res.summary())
