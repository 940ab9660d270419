"""An intercept for the units without neighbours, and the warning that asks for it."""

import warnings

import numpy as np
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph, grid
from tests.support.effects import PANEL, UNITS, panel
from tests.support.models import NAMES, N, all_models, assert_same, build, finish, problem

WITH_LAG = [name for name in NAMES if not name.startswith(("ESF", "SEM", "SLX"))]


def islands(origin=0.0):
    data, w = problem("islands")
    return data.assign(y=data.y + origin, alone=1.0 * (np.diff(w.indptr) == 0)), w


def heard(model, **options):
    """A fit, and its warnings about islands."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = finish(model, **options)
    return res, [str(each.message) for each in caught if each.category is ex.IslandWarning]


@all_models
@pytest.mark.parametrize("options", [{}, {"absorb": "group", "durbin": ["x"]}])
def test_the_option_equals_a_dummy_in_the_formula(name, options):
    data, w = islands()
    res, said = heard(build(name, data, w, islands="intercept", **options))
    expected = heard(build(name, data, w, x="x + alone", **options))[0]
    order = res.params.rename({"island": "alone"}).index
    close(res.params, expected.params[order], 1e-6)
    close(res.predict(), expected.predict(), atol=1e-6)
    if name != "ESFIV":  # whose resamples follow the order of the columns
        close(res.bse, expected.bse[order], 1e-6)
    assert not said and list(res.params.index).index("island") == len(res.model.sample.origins) - 1
    if res.model._has_process:
        assert list(res.impacts().total.params.index) == ["x", "p"]


@pytest.mark.parametrize("name", WITH_LAG)
def test_with_it_the_origin_of_y_does_not_matter(name):
    res, shifted = (heard(build(name, *islands(c), islands="intercept"))[0] for c in (0, 50))
    others = res.params.index.drop(["Intercept", "island"])
    close(shifted.params[others], res.params[others], 1e-6)


@pytest.mark.parametrize(
    "name, absorb",
    grid(WITH_LAG, [None, "group"], quick=lambda name, absorb: absorb or name in ("SAR", "SARIV")),
)
def test_the_warning_comes_when_the_estimate_would_move_by_half_an_error(name, absorb):
    parameter = "alpha" if "MESS" in name else "rho"
    better = heard(build(name, *islands(), absorb=absorb, islands="intercept"))[0].params[parameter]
    verdicts = set()
    for origin in (-1.0, 0.0, 1.0, 3.0, 30.0):
        res, said = heard(build(name, *islands(origin), absorb=absorb))
        serious = abs(res.params[parameter] - better) >= 0.5 * res.bse[parameter]
        assert len(said) == serious
        verdicts.add(serious)
    assert verdicts == {False, True}
    assert f"5 islands, and an intercept of their own moves {parameter}" in said[0]
    assert f"to {better:.3g}," in said[0] and said[0] in " ".join(str(res.summary()).split())


def test_the_second_fit_has_the_options_of_the_first():
    data, w = islands(30.0)
    data = data.assign(cluster=np.where(data.index == 50, np.nan, data.index // 3))
    clustered = {"cov_type": "cluster", "groups": "cluster"}
    own = {"W_error": graph("knn", N)}
    for name, options, how in (("MESSIV", {}, clustered), ("SARAR", own, {})):
        res, said = heard(build(name, data, w, **options), **how)
        better = heard(build(name, data, w, islands="intercept", **options), **how)[0]
        assert f"to {better.params.iloc[-res.model.k_spatial]:.3g}," in said[0]
        assert "island" not in res.model.exog_names


def test_elect80_keeps_its_numbers_and_warns():
    data, w = se.datasets.elect80()
    right = "np.log(pc_college) + np.log(pc_homeownership) + np.log(pc_income)"

    def fit(y, **options):
        return heard(se.SAR.from_formula(f"{y} ~ {right}", data, w, transform="r", **options))

    res, said = fit("np.log(100 * pc_turnout)")
    assert round(res.params["rho"], 3) == 0.255 and "4 islands" in said[0]
    share, percent = (
        fit(y, islands="intercept")[0] for y in ("np.log(pc_turnout)", "np.log(100 * pc_turnout)")
    )
    close(share.params["rho"], percent.params["rho"], 1e-6)


def test_it_adds_nothing_without_islands_or_where_they_have_an_intercept():
    assert "island" not in build("SAR", *problem(), islands="intercept").exog_names
    in_panel = panel()[0], graph("islands", UNITS)
    for given, options in ((islands(), {"durbin": True}), (in_panel, PANEL | {"absorb": "unit"})):
        res, said = heard(build("SAR", *given, islands="intercept", **options))
        plain, unasked = heard(build("SAR", *given, **options))
        assert_same(res, plain)
        assert not said + unasked and "already give the islands" in str(res.summary())
    with pytest.raises(ex.OptionError, match="islands='drop'"):
        build("SAR", *islands(), islands="drop")


def test_islands_that_a_missing_row_makes_count_too():
    data, w = problem()
    data = data.assign(y=data.y + 30, x=data.x.mask(w[[7]].toarray()[0] > 0))
    with pytest.warns(ex.MissingRowsWarning, match="1 new islands"):
        plain, own = (build("SAR", data, w, islands=each) for each in (None, "intercept"))
    assert "W has 1 island," in heard(plain)[1][0] and "island" in own.exog_names


def test_prediction_takes_the_islands_of_the_w_that_it_is_given(tmp_path):
    data, w = islands()
    res = se.SAR(data.y, data[["x", "p"]].assign(const=1.0), w, islands="intercept").fit()
    res.save(tmp_path / "fit")
    res = se.load(tmp_path / "fit")
    trend = data[["x", "p"]] @ res.params[["x", "p"]] + res.params["const"]
    close(res.predict(kind="trend"), trend + res.params["island"] * data.alone)
    close(res.predict(kind="trend", W=graph("delaunay", N)), trend)
    with pytest.raises(ValueError, match="which rows are islands"):
        res.predict(data[["x", "p"]].assign(const=1.0).iloc[:9], kind="trend")


def test_each_of_several_weights_has_its_own_islands():
    data, w = islands()
    model = build("SARIV", data, [graph("knn", N), w], islands="intercept")
    assert model.exog_names[-3:] == ["island2", "rho1", "rho2"]
    assert "moves rho2" in heard(build("SARIV", islands(30.0)[0], [graph("knn", N), w]))[1][0]


def test_an_option_that_the_second_fit_cannot_take_gives_an_approximate_shift():
    res, said = heard(build("SARIV", *islands(30.0)), select="mse", xi=np.ones(4))
    assert "would move rho by about" in said[0] and len(res.params) == 4
