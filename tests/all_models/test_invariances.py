"""Seeded property tests: what must not change an estimate, in every model and layout."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.basics import close
from tests.support.effects import PANEL, panel, regions
from tests.support.models import NAMES, build, finish, labelled

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
VARIABLES = ["y", "x", "p", "z1", "z2"]
#: By name: the kind of W, and the options. Unequal row sums make the origin of y a real choice.
LAYOUTS = {
    "islands": ("islands", {"islands": "intercept"}),
    "effects": ("knn", {"absorb": ["region", "sector"], "durbin": True}),
    "unequal rows": ("distance", {"absorb": "region", "durbin": True}),
    "panel": (None, {"absorb": ["unit", "year"], "durbin": True, **PANEL}),
}
IN_PANELS = [name for name in NAMES if not name.startswith(("Copula", "ESF"))]
CASES = [
    (name, layout) for layout in LAYOUTS for name in (IN_PANELS if layout == "panel" else NAMES)
]
every_case = pytest.mark.parametrize("name, layout", CASES)
seeds = st.integers(0, 2**32 - 1)
# One example moves every variable at once. Raise this to search further.
few_examples = settings(max_examples=1)


@cache
def problem(layout):
    """The data, of which a few rows lack a value, and the units' W."""
    if layout == "panel":
        data, w, _ = panel()
    else:
        data, w = regions(LAYOUTS[layout][0])
        data = data.assign(unit=data.index)
    return data.assign(x=data.x.mask(data.index % 29 == 11)), w


def fit(name, layout, data, w=None):
    w = problem(layout)[1] if w is None else w
    return finish(build(name, data, w, **{"ids": "unit", **LAYOUTS[layout][1]}))


@cache
def plain(name, layout):
    return fit(name, layout, problem(layout)[0])


def assert_same_inference(res, expected, rtol=1e-5):
    """The t statistics agree, but for those of constants, and so do the spatial estimates."""
    slopes = expected.params.index.drop(["Intercept", "W_Intercept", "island"], errors="ignore")
    close(res.tvalues[slopes], expected.tvalues[slopes], rtol, rtol)
    spatial = slopes[len(slopes) - res.model.k_spatial :]
    close(res.params[spatial], expected.params[spatial], rtol, rtol)


@every_case
@few_examples
@given(seeds)
def test_origin_and_scale_of_every_variable(name, layout, seed):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-4, 4, 5)
    origins = rng.uniform(-100, 100, 5)
    # There the lag of a constant is spanned in the lag models, but its exponential is not.
    origins[0] *= layout != "unequal rows" or not name.startswith("MESS")
    data = problem(layout)[0].copy()
    data[VARIABLES] = (data[VARIABLES] + origins) * scales
    res = fit(name, layout, data)
    expected = plain(name, layout)
    assert_same_inference(res, expected)
    close(res.params[["x", "p"]], expected.params[["x", "p"]] * scales[0] / scales[1:3], 1e-5)


@every_case
@few_examples
@given(seeds)
def test_numbering_of_the_units_and_order_of_the_rows(name, layout, seed):
    rng = np.random.default_rng(seed)
    data, w = problem(layout)
    order = rng.permutation(w.shape[0])
    data = data.assign(unit=np.argsort(order)[data.unit]).iloc[rng.permutation(len(data))]
    res = fit(name, layout, data, w[order][:, order])
    expected = plain(name, layout)
    close(res.params, expected.params, 1e-6, 1e-8)
    close(res.resid.sort_index(), expected.resid, atol=1e-6)
    if name != "ESFIV":  # whose bootstrap draws by the units' numbers
        close(res.bse, expected.bse, 1e-6)


@pytest.mark.parametrize("name", IN_PANELS)
@few_examples
@given(seeds)
def test_size_of_the_unit_and_period_effects(name, seed):
    rng = np.random.default_rng(seed)
    data = problem("panel")[0].copy()
    for codes in (data.unit, data.year - 2000):
        data[VARIABLES] += 1e3 * rng.normal(size=(codes.max() + 1, 5))[codes]
    assert_same_inference(fit(name, "panel", data), plain(name, "panel"))


@pytest.mark.parametrize("name", ["SAR", "MESS", "SEM", "SARAR", "CopulaSAR", "ESF"])
@few_examples
@given(seeds)
def test_size_of_the_regions_effects_in_the_regressors(name, seed):
    """Models that lag the regressors are left out, since a region's effect has a lag of its own."""
    data, w = regions()
    # A copula ranks a variable within the regions only if they clearly shift it.
    data = data.assign(x=data.x + 10 * data.region, p=data.p - 10 * data.region)
    moved = data.copy()
    moved[["x", "p"]] += 1e3 * np.random.default_rng(seed).normal(size=(12, 2))[data.region]
    res, expected = (finish(build(name, each, w, absorb="region")) for each in (moved, data))
    assert_same_inference(res, expected)


@every_case
@few_examples
@given(seeds)
def test_a_few_more_rows_missing(name, layout, seed):
    rng = np.random.default_rng(seed)
    data, w = problem(layout)
    rows = rng.choice(data.dropna().index, 3, replace=False)
    gaps = data.copy()
    for row, variable in zip(rows, ["y", "x", "p"], strict=True):
        gaps.loc[row, variable] = np.nan
    res = fit(name, layout, gaps)
    dropped = fit(name, layout, gaps.dropna(), labelled(w, range(w.shape[0])))
    close(res.params, dropped.params, 1e-7, 1e-9)
    expected = plain(name, layout)
    assert res.nobs == expected.nobs - 3
    if not name.startswith("ESF"):  # a filter is selected afresh from other eigenvectors
        assert ((res.params - expected.params).abs() < 1.5 * expected.bse).all()
