"""Columns that are collinear up to the rounding of float32, and columns that only look so."""

import numpy as np
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close
from tests.support.effects import PANEL, UNITS, panel
from tests.support.models import N, all_models, assert_same, build, finish, problem

RNG = np.random.default_rng(0)
SHARES = RNG.dirichlet([2, 2, 2], N).T
LEVELS = np.exp(RNG.normal(10, 1, (2, N)))


def single(*names, **columns):
    data, w = problem()
    data = data.assign(**columns)
    return data.astype(dict.fromkeys([*names, *columns], "float32")), w


def shares():
    return single(a=SHARES[0], b=SHARES[1], c=SHARES[2])


@all_models
def test_shares_that_sum_to_one(name):
    cause = "c is a linear combination of Intercept, a, b.*single precision"
    with pytest.raises(ex.IdentificationError, match=cause):
        build(name, *shares(), x="x + a + b + c")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float64", "float16"])
def test_whatever_type_now_holds_them(dtype):
    data, w = shares()
    data = data.astype(dict.fromkeys("abc", dtype))
    with pytest.raises(ex.IdentificationError, match="c is a linear combination"):
        build("SAR", data, w, x="a + b + c")
    with pytest.raises(ex.IdentificationError, match="c is a linear combination"):
        se.SAR(data.y, data[["a", "b", "c"]].assign(const=1)[["const", "a", "b", "c"]], w)


@pytest.mark.parametrize(
    "third, terms",
    [
        (LEVELS[0] / LEVELS[1], "np.log(a) + np.log(b) + np.log(c)"),
        (1e-3 * LEVELS[0] - LEVELS[1], "a + b + c"),
        (1e4 * LEVELS[0] + 1e4 * LEVELS[1], "a + b + c"),  # whole numbers, too large to be exact
    ],
)
def test_identities_among_levels_and_logs(third, terms):
    with pytest.raises(ex.IdentificationError, match="collinear"):
        build("SAR", *single(a=LEVELS[0], b=LEVELS[1], c=third), x=terms)


def test_a_small_difference_of_large_columns():
    cost = LEVELS[0] - RNG.uniform(0, 20, N)
    with pytest.raises(ex.IdentificationError, match="c is a linear combination of"):
        build("SAR", *single(a=LEVELS[0], b=cost, c=LEVELS[0] - cost), x="a + b + c")


@pytest.mark.filterwarnings("ignore:Rows were dropped")
@pytest.mark.parametrize("balanced", [True, False])
def test_age_beside_unit_and_period_effects(balanced):
    data, w, _ = panel(balanced)
    age = 30 + 10 * np.random.default_rng(1).random(UNITS)[data.unit] + (data.year - 2000)
    data = data.assign(age=age.astype("float32"))
    options = {"absorb": ["unit", "year"], **PANEL}
    with pytest.raises(ex.IdentificationError, match="effects span age"):
        build("SAR", data, w, x="x + age", **options)
    res = build("SARIV", data, w, z="z1 + z2 + age", **options).fit()
    assert_same(res, build("SARIV", data, w, **options).fit())


def test_lags_and_instruments_that_add_only_rounding_drop_out():
    data, w = shares()
    exact = data.assign(a=SHARES[0], b=SHARES[1], c=SHARES[2])
    for name, options in (("SAR", {"x": "0 + a + b + c"}), ("SARIV", {"z": "z1 + a + b + c"})):
        res, expected = (finish(build(name, d, w, durbin=True, **options)) for d in (data, exact))
        assert list(res.params.index) == list(expected.params.index)
        assert_same(res, expected, 1e-4)


def test_a_response_or_endogenous_regressor_that_the_others_determine():
    data, w = problem()
    with pytest.raises(ex.DataError, match="y is an exact linear combination"):
        build("SAR", *single("x", "p", y=data.x - 2 * data.p))
    with pytest.raises(ex.IdentificationError, match="instruments contain it"):
        build("SARIV", *single("z1", "z2", p=data.z1 + data.z2))


@pytest.mark.parametrize(
    "values, terms",
    [
        (40 + 0.3 * SHARES[0], "a + I(a**2) + I(a**3)"),  # exact functions of the stored value
        (1990 + np.arange(N) % 12, "a + I(a**2) + I(a**3)"),
        (1000 + 0.01 * RNG.normal(size=N), "a + I(a > 1000)"),  # over a hundred roundings
    ],
)
def test_real_detail_is_kept(values, terms):
    data, w = single(a=values)
    centred = data.assign(a=data.a.astype(float) - 0.1)
    centred_terms = terms.replace("1000", "999.9")
    res = build("SAR", data, w, x=terms).fit()
    close(res.params["rho"], build("SAR", centred, w, x=centred_terms).fit().params["rho"], 1e-4)


def test_categories_and_the_users_frame_are_left_alone():
    data, w = single(a=40 + 0.3 * SHARES[0], level=np.arange(N) % 3 / 10)
    before = data.copy()
    build("SAR", data, w, x="a + I(a**2) + I(a**3) + C(level)").fit()
    assert data.equals(before)
