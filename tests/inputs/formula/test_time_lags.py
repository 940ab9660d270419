"""``lag`` in formulas, against columns that are merged in by unit and period."""

import pickle

import numpy as np
import pandas as pd
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph, grid
from tests.support.effects import PANEL, UNITS, panel
from tests.support.models import NAMES, assert_same, build, finish, labelled

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning")
quiet = pytest.mark.filterwarnings(
    "ignore:Rows were dropped", "ignore::spatialendog.exceptions.InferenceWarning"
)
TWO_WAY = {**PANEL, "absorb": ["unit", "year"]}


def earlier(data, name, k=1):
    values = data.set_index(["unit", "year"])[name]
    return values.reindex(pd.MultiIndex.from_arrays([data.unit, data.year - k])).to_numpy()


def column(model, name):
    return pd.Series(model.exog[:, model.exog_names.index(name)], model.sample.index)


@quiet
@pytest.mark.parametrize(
    "name",
    grid([n for n in NAMES if not n.startswith(("Copula", "ESF"))], quick=["SAR"].__contains__),
)
def test_it_equals_a_column_with_gaps_missing_outcomes_and_weights(name):
    data, w, _ = panel()
    data = data.drop([4, 9]).assign(y=data.y.mask(data.index < 3), pop=1.0 + data.unit % 5)
    options = {**TWO_WAY, "var_weights": "pop", "durbin": True}
    res = finish(build(name, data, w, x="x + lag(x)", **options))
    res = pickle.loads(pickle.dumps(res))
    data = data.assign(before=earlier(data, "x"))
    expected = finish(build(name, data, w, x="x + before", **options))
    assert_same(res, expected, 1e-6)
    for by in ("column", "variable"):
        close(res.impacts(by=by).total.params, expected.impacts(by=by).total.params, 1e-6)
    new = data.assign(x=data.z1, before=earlier(data, "z1"))
    close(res.predict(new.drop(columns="before")), expected.predict(new), 1e-6)


def test_leads_nesting_categories_and_the_subset():
    data, w, stacked = panel()
    data = data.assign(kind=np.where(data.z1 > 0, "a", "b"), level=1 * (data.z2 > 0))
    data = data.assign(wx=stacked @ data.x, wp=stacked @ data.p)
    expected = {
        "lag(z1, -1)": earlier(data, "z1", -1),
        "lag(lag(np.log(p ** 2), 3), -2)": np.log(earlier(data, "p") ** 2),
        "lag(slag(x))": earlier(data, "wx"),
        "slag(lag(p))": earlier(data, "wp"),
        "lag(kind)[T.b]": earlier(data, "kind") == "b",
        "C(lag(level))[T.1]": earlier(data, "level"),
        "lag(x):z2": earlier(data, "x") * data.z2.to_numpy(),
    }
    terms = " + ".join(name.partition("[")[0] for name in expected)
    model = se.SAR.from_formula(f"y ~ {terms}", data, w, missing="raise", **PANEL)
    assert model.nobs == 2 * UNITS
    assert "The 80 rows of 2000, 2003 serve only as lags or leads." in [n.text for n in model.notes]
    for name, values in expected.items():
        close(column(model, name), values[model.sample.index], atol=1e-12)
    model = se.SAR.from_formula("y ~ lag(x, 2)", data, w, subset="year == 2003", **PANEL)
    close(column(model, "lag(x, 2)"), earlier(data, "x", 2)[data.year == 2003])


@pytest.mark.parametrize(
    "spell",
    [
        lambda year: 5 * year,
        lambda year: pd.to_datetime("2020-" + (year - 1999).astype(str) + "-01"),
        lambda year: pd.to_datetime(year.astype(str)).dt.to_period("Y"),
        lambda year: "wave " + (year - 1992).astype(str),
        lambda year: pd.Categorical.from_codes(year - 2000, ["win", "spr", "sum", "aut"], True),
    ],
)
def test_periods_of_any_kind_and_one_that_every_unit_lacks(spell):
    data, w, _ = panel()
    data = data.assign(period=spell(data.year))
    data = data[data.year != 2001]
    with pytest.warns(ex.MissingRowsWarning, match=r"40 with missing values in lag\(x\)"):
        model = se.SAR.from_formula("y ~ lag(x)", data, w, ids="unit", time="period")
    close(column(model, "lag(x)"), earlier(data, "x")[data.year == 2003])
    res = model.fit()
    close(res.predict(data), res.predict())


def test_periods_without_a_step_or_an_order():
    data, w, _ = panel()
    uneven = data.assign(year=data.year.replace({2000: 1990, 2001: 1994, 2002: 1997}))
    with pytest.warns(ex.InferenceWarning, match="unevenly spaced"):
        model = se.SAR.from_formula("y ~ lag(x)", uneven, w, **PANEL)
    close(column(model, "lag(x)"), earlier(data, "x")[data.year > 2000])
    words = data.assign(year=np.array(["Jan", "Feb", "Mar", "Apr"])[data.year - 2000])
    with pytest.raises(ex.DataError, match="cannot tell the order"):
        se.SAR.from_formula("y ~ lag(x)", words, w, **PANEL)


def test_predictions_take_lags_from_the_new_data_and_else_from_the_fit():
    data, w, stacked = panel()
    past = data[data.year < 2003]
    res = se.SAR.from_formula("y ~ lag(x) + slag(lag(x))", past, w, **PANEL).fit()
    intercept, own, neighbours, _ = res.params

    def trend(frame):
        before = np.nan_to_num(earlier(frame, "x"))
        return pd.Series(intercept + own * before + neighbours * stacked @ before)

    def check(new, expected, rows, **options):
        found = res.predict(new, kind="trend", **options)
        pd.testing.assert_series_equal(found, expected[rows], check_names=False)

    check(data[data.year == 2003], trend(data), data.year == 2003, W=w)
    check(past[past.year == 2001], trend(data), data.year == 2001)
    moved = data.assign(x=data.z1)
    check(moved, trend(moved), data.year > 2000, W=w)
    elsewhere = moved.assign(unit=data.unit + 100, year=data.year + 20)
    check(elsewhere, trend(moved), data.year > 2000, W=labelled(w, range(100, 100 + UNITS)))
    with pytest.raises(ex.DataError, match=r"missing values in lag\(x\)"):
        res.predict(data[data.year == 2003].assign(year=2005), W=w)
    with pytest.raises(ex.DataError, match="lack x"):
        res.predict(past.drop(columns="x"))


@quiet
@pytest.mark.filterwarnings("ignore:rho = .* is outside")  # these data have no dynamics
def test_the_remedy_for_a_lag_of_the_response_fits():
    data, w, _ = panel()
    with pytest.raises(ex.FormulaError, match="first differences") as caught:
        se.SAR.from_formula("y ~ x + lag(y)", data, w, **TWO_WAY)
    remedy = str(caught.value).partition("instrument: ")[2].partition(". ")[0]
    res = se.SARIV.from_formula(remedy, data, w, **PANEL).fit(cov_type="cluster", groups="unit")
    y1, y2 = earlier(data, "y"), earlier(data, "y", 2)
    data = data.assign(dy=data.y - y1, dx=data.x - earlier(data, "x"), dy1=y1 - y2, y2=y2)
    expected = se.SARIV.from_formula("dy ~ dx + [dy1 ~ y2]", data, w, **PANEL)
    assert_same(res, expected.fit(cov_type="cluster", groups="unit"))


def test_the_lag_of_an_endogenous_regressor_is_not_exogenous_in_silence():
    with pytest.warns(ex.InferenceWarning, match=r"lag\(p\) is treated as exogenous"):
        se.SARIV.from_formula("y ~ lag(p) + [p ~ z1 + lag(z1)]", *panel()[:2], **PANEL)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("slag(lag(y))", "response in another period"),
        ("[p ~ lag(y, 2)]", "response in another period"),
        ("lag(x, 1.5)", "one whole number"),
        ("lag(x, 4)", "beyond the panel's periods"),
        ("lag(data.x)", r"not lag\(data.x\)"),
        ("lag(nothing)", "reads no column"),
        ("lag(x) + lag(x, 1)", "collinear"),
        ("x.groupby(unit).shift(1)", r"Write lag\(x\)"),
        ("l(x, 1)", r"Write it as: y ~ lag\(x, 1\)"),
        ("L2.x + F.x", r"Write it as: y ~ lag\(x, 2\) \+ lag\(x, -1\)"),
    ],
)
def test_errors_name_the_remedy(terms, message):
    data, w, _ = panel()
    with pytest.raises(ex.SpatialEndogError, match=message):
        se.SARIV.from_formula(f"y ~ {terms}", data, w, **PANEL)


def test_it_needs_periods_and_for_earlier_neighbours_one_map():
    data, w, _ = panel()
    with pytest.raises(ex.FormulaError, match="Pass ids= and time="):
        se.SAR.from_formula("y ~ lag(x)", data[data.year == 2001], w, ids="unit")
    by_period = {year: graph("knn", UNITS, seed=year) for year in range(2000, 2004)}
    with pytest.raises(ex.FormulaError, match="same weights in every period"):
        se.SAR.from_formula("y ~ lag(slag(x))", data, by_period, **PANEL)


@pytest.mark.parametrize("lag", ["slag(y)", "lag(y)"])
def test_a_lag_of_part_of_the_response_warns(lag):
    with pytest.warns(ex.InferenceWarning, match="lags y, which the response reads too"):
        se.SAR.from_formula(f"I(y - z1) ~ x + {lag}", *panel()[:2], **PANEL)
