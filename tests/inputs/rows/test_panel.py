"""``absorb`` and ``time`` as users give them: spellings, bad input, prediction and saving."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph
from tests.support.effects import PANEL, UNITS, dummies, panel, regions
from tests.support.models import assert_same, labelled

pytestmark = pytest.mark.filterwarnings("ignore:Rows were dropped")
F, BOTH = "y ~ x + p", ["unit", "year"]
MODELS = pytest.mark.parametrize("model", [se.SAR, se.SARIV, se.MESS, se.MESSIV])


def fit(data, w, model=se.SAR, formula=F, **options):
    return model.from_formula(formula, data, w, **{**PANEL, "absorb": BOTH, **options}).fit()


@MODELS
def test_panel_equals_the_stacked_cross_section_in_any_order(model):
    data, w, stacked = panel(False)
    with pytest.warns(ex.MissingRowsWarning, match="25 in W but not in the data"):
        res = fit(data, w, model, durbin=["x"], absent="gone")
    assert_same(res, model.from_formula(F, data, stacked, absorb=BOTH, durbin=["x"]).fit())
    assert_same(res, fit(data.sort_values("x"), w, model, durbin=["x"], absent="gone"))
    assert "40 units, 4 periods, unbalanced: 135 of 160" in str(res.summary())
    gaps = pd.concat([data, panel()[0][len(data) :].assign(x=np.nan)])
    assert_same(res, fit(gaps, w, model, durbin=["x"], absent="gone"))


@pytest.mark.parametrize(
    "periods, keys",
    [
        (lambda year: year.astype(float), str),
        (lambda year: "t" + year.astype(str), lambda year: f"t{year}"),
        (lambda year: pd.to_datetime(year.astype(str)), lambda year: f"{year}-01-01"),
        (lambda year: pd.to_datetime(year.astype(str)).dt.date, lambda y: pd.Timestamp(y, 1, 1)),
        (lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Y"), str),
        (lambda year: pd.Categorical(year, [2003, 1999, 2001, 2000, 2002]), int),
    ],
)
def test_weights_by_period_under_any_kind_of_period(periods, keys):
    data, _, _ = panel()
    own = {year: graph("delaunay", UNITS, year) for year in (2003, 2000, 2002, 2001, 1990)}
    stacked = sum(
        matrix.toarray()[np.ix_(data.unit, data.unit)] * np.outer(*[data.year == year] * 2)
        for year, matrix in own.items()
    )
    expected = se.SAR.from_formula(F, data, stacked, absorb=BOTH).fit()
    data, by_period = data.assign(year=periods(data.year)), {keys(k): v for k, v in own.items()}
    res = fit(data, by_period)
    assert_same(res, expected)
    close(res.predict(data.iloc[::-1]), expected.predict()[::-1])


def test_spellings_of_absorb_ids_and_time():
    data, w, _ = panel()
    expected, names = fit(data, w), [f"u{j}" for j in range(UNITS)]
    for absorb in ("unit + year", [data.unit, data.year.to_numpy()], data[BOTH], data[BOTH].values):
        assert_same(fit(data, w, absorb=absorb), expected)
    assert_same(fit(data.set_index(BOTH), w), expected)
    assert_same(fit(data.assign(unit="u" + data.unit.astype(str)), labelled(w, names)), expected)
    exog = data[["x", "p"]].assign(const=1.0)
    arrays = se.SAR(data.y, exog, w, ids=data.unit, time=data.year, absorb=data[BOTH]).fit()
    assert_same(arrays, expected)
    close(arrays.predict(exog), expected.predict())
    data = data.assign(half=data.unit % 2)
    crossed = fit(data, w, absorb=["unit", "half:year"])
    assert_same(crossed, fit(data, w, absorb=["unit", 2 * data.year + data.half]))
    assert crossed.fixed_effects["half:year"].index.names == ["half", "year"]
    close(crossed.predict(data.iloc[::-1]), crossed.predict()[::-1])


def test_singletons_stay_and_cost_a_degree_of_freedom():
    data, w = regions()
    alone = data.assign(region=data.region.mask(data.index < 7, 100 + data.index.to_numpy()))
    res, plain = (se.SAR.from_formula(F, d, w, absorb="region").fit() for d in (alone, data))
    assert (res.nobs, res.df_resid) == (plain.nobs, plain.df_resid - 7)
    close(res.resid[:7], np.zeros(7), atol=1e-12)


def test_effects_are_the_coefficients_of_the_dummies():
    data, w, _ = panel(False)
    res = fit(data, w, se.SARIV)
    errors = res.model.endog - res.params["rho"] * res.model.weights.lag(res.model.endog)
    d = np.delete(dummies(data, BOTH), UNITS, axis=1)
    expected = np.linalg.lstsq(d, errors - res.model.exog @ res.params[:-1], rcond=None)[0]
    close(pd.concat(res.fixed_effects.values()), np.insert(expected, UNITS, 0), atol=1e-10)
    assert list(res.fixed_effects["year"].index) == [2000, 2001, 2002, 2003]
    assert fit(data, w, absorb=None).fixed_effects == {}


@pytest.mark.parametrize(
    "change, error, message",
    [
        (lambda d, w: (pd.concat([d, d[:1]]), w, {}), ex.MatchingError, "repeat a unit within"),
        (lambda d, w: (d, dict.fromkeys([2000, 2001], w), {}), ex.WeightsError, "2002, 2003"),
        (lambda d, w: (d, {2000: w}, {"time": None}), ex.WeightsError, "needs time="),
        (lambda d, w: (d, w, {"ids": None}), ex.MatchingError, "time= needs ids="),
        (lambda d, w: (d, w, {"time": None}), ex.MatchingError, "duplicate ids.*time="),
        (lambda d, w: (d, w, {"time": None, "ids": None}), ex.MatchingError, "160 rows.*time="),
        (lambda d, w: (d, w, {"time": "yr"}), ex.DataError, "not a column"),
        (lambda d, w: (d, w, {"absorb": "C(unit)"}), ex.DataError, "Write no C"),
        (lambda d, w: (d, w, {"absorb": True}), ex.OptionError, "not allowed"),
        (lambda d, w: (d, w, {"absorb": "unit:year"}), ex.DataError, "too few"),
        (lambda d, w: (d, w, {"absorb": d.unit.mask(d.x > 2)}), ex.DataError, "missing level"),
        (lambda d, w: (d.assign(year=d.year.mask(d.x > 2)), w, {}), ex.DataError, "no period"),
        (lambda d, w: (d.assign(unit=d.unit.mask(d.x > 2)), w, {}), ex.MatchingError, "no id"),
        (lambda d, w: (d.assign(unit=d.unit + 5), w, {}), ex.MatchingError, "not in W"),
        (lambda d, w: (d.assign(p=d.unit + 0.1 * d.year), w, {}), ex.IdentificationError, "span p"),
        (lambda d, w: (d.assign(p=d.x + d.unit), w, {}), ex.IdentificationError, "x and the abs"),
        (lambda d, w: (d.assign(y=d.unit), w, {}), ex.DataError, "explain y exactly"),
        (
            lambda d, w: (d, {2000: 2 * w} | dict.fromkeys([2001, 2002, 2003], w), {}),
            ex.WeightsError,
            "but not in 2000",
        ),
    ],
)
def test_bad_input(change, error, message):
    data, w, options = change(*panel()[:2])
    with pytest.raises(error, match=message):
        fit(data, w, **options)


@pytest.mark.parametrize("model", [se.CopulaSAR, se.CopulaSARIV, se.ESF, se.ESFIV])
def test_copula_and_filter_models_refuse_time(model):
    data, w, _ = panel()
    with pytest.raises(ex.OptionError, match="takes no time=, because"):
        fit(data, w, model)
    with pytest.raises(ex.OptionError, match="takes no time=, because"):
        model(data.y, data[["x"]], w, ids=data.unit, time=data.year)


def test_one_period_by_subset_leaves_w_whole():
    data, w, _ = panel()
    for time in ("year", None):
        res = fit(data, w, absorb=None, time=time, subset="year == 2001")
        assert [note.text[-15:] for note in res.notes if "dropped" in note.text] == [
            "and W is whole."
        ]
        assert not any(note.category for note in res.notes)


def test_rows_without_a_cluster_leave_the_panel_and_its_effects():
    data, w, _ = panel()
    data = data.assign(cluster=data.unit.mask((data.unit == 3) | (data.x > 2)))
    res, expected = (
        se.SARIV.from_formula(F, d, w, absorb=BOTH, **PANEL).fit(
            cov_type="cluster", groups="cluster"
        )
        for d in (data, data.dropna())
    )
    assert_same(res, expected)
    assert res.absorbed == {"unit": 39, "year": 4} and "39 units" in str(res.summary())


@MODELS
def test_prediction_in_fitted_and_new_periods(model):
    data, w, _ = panel()
    res = fit(data, w, model, absorb="unit", durbin=["x"])
    year = data[data.year == 2002]
    close(res.predict(year), res.predict()[year.index])
    total = res.predict(data.assign(x=data.x + 1)) - res.predict()
    close(total.mean(), res.impacts().total.params["x"])
    for kind in ("reduced", "blp"):  # nothing is observed in a new period, so the two agree
        close(res.predict(year.assign(year=2010), W=w, kind=kind), res.predict(year))
    with pytest.raises(ex.MatchingError, match="pass W= too"):
        res.predict(year.assign(year=2010))
    with pytest.raises(ex.MatchingError, match="whole periods"):
        res.predict(year[1:])
    with pytest.raises(ex.DataError, match="not seen.*2010"):
        fit(data, w, model).predict(year.assign(year=2010), W=w)


def test_prediction_takes_the_levels_of_the_new_data():
    data, w = regions()
    res = se.SAR.from_formula(F, data, w, absorb="region").fit()
    effects, trend = res.fixed_effects["region"], res.predict(kind="trend")
    close(res.predict(data.drop(columns="region"), kind="trend"), trend)
    moved = res.predict(data.assign(region="3"), kind="trend")
    close(moved - trend, effects[3] - effects[data.region].to_numpy(), atol=1e-12)
    close(res.predict(data[5:8], kind="trend"), trend[5:8])
    with pytest.raises(ex.DataError, match="which level of region"):
        res.predict(data[5:8].drop(columns="region"), kind="trend")
    wider = sparse.block_diag([w, [[0, 1], [1, 0]]])
    new = res.predict(data[:2].set_axis([180, 181]), W=wider, ids="index", kind="trend")
    close(new, trend[:2])


@MODELS
def test_saving(model, tmp_path):
    data, w, _ = panel(False)
    data = data.assign(year=pd.to_datetime(data.year.astype(str)), side=data.unit % 2)
    res = fit(data, w, model, absorb=["unit", "side:year"])
    res.save(tmp_path / "whole")
    res.save(tmp_path / "small", remove_data=True)
    whole, small = se.load(tmp_path / "whole"), se.load(tmp_path / "small")
    close(whole.predict(data.iloc[::-1]), res.predict()[::-1])
    assert whole.fixed_effects["side:year"].equals(res.fixed_effects["side:year"])
    assert str(small.summary()) == str(res.summary()) and small.absorbed == res.absorbed
    with pytest.raises(ex.NotApplicableError, match="remove_data"):
        small.fixed_effects  # noqa: B018


def test_lm_tests_take_panels_and_warn_of_many_dummies():
    data, w, stacked = panel(False)
    pooled = smf.ols(F, data).fit()
    found, expected = se.lm_tests(pooled, w, **PANEL), se.lm_tests(pooled, stacked)
    close(found.summary_frame().statistic, expected.summary_frame().statistic)
    with pytest.warns(ex.InferenceWarning, match="39 dummies distort.*absorb="):
        se.lm_tests(smf.ols(F + " + C(unit)", data).fit(), w, **PANEL)


@pytest.mark.parametrize("model", [se.SAR, se.MESSIV, se.SEM, se.SARAR])
def test_the_model_predicts_with_its_effects(model):
    res = fit(*panel(False)[:2], model)
    close(res.model.predict(res.params), res.predict(), atol=1e-10)
