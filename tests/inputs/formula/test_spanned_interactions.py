"""Interactions of which the absorbed effects span a part, against the columns made by hand."""

import pickle

import numpy as np
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph, grid
from tests.support.effects import UNITS, panel
from tests.support.models import assert_same

pytestmark = [
    pytest.mark.filterwarnings("ignore:Rows were dropped"),
    pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning"),
    pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning"),
]

TWO_WAY = {"ids": "unit", "time": "year", "absorb": ["unit", "year"]}
YEAR = "C(year, Treatment(2001))"
EVENTS = "t2000 + t2002 + t2003"


def with_dummies(data):
    events = {f"t{year}": data.treat * (data.year == year) for year in range(2000, 2004)}
    trends = {f"g{group}": data.year * (data.group == group) for group in range(3)}
    return data.assign(did=data.treat * data.post, **events, **trends)


def study(balanced=True):
    data, w, _ = panel(balanced)
    data = data.assign(treat=data.unit % 2, group=data.unit % 3, post=1 * (data.year > 2001))
    return with_dummies(data.assign(pop=1.0 + data.unit % 5)), w


def fit(terms, data, w, model=se.SAR, **options):
    return model.from_formula(f"y ~ {terms} + x", data, w, **TWO_WAY, **options).fit()


def same_numbers(actual, expected):
    close(np.sort(actual.params), np.sort(expected.params), 1e-6)
    close(np.sort(actual.bse), np.sort(expected.bse), 1e-6)


@pytest.mark.parametrize(
    ("terms", "by_hand", "left_out"),
    [
        ("treat * post", "did", ["treat", "post"]),
        (f"treat:{YEAR}", EVENTS, [f"treat:{YEAR}[2001]"]),
        (f"treat * {YEAR}", EVENTS, [*(f"{YEAR}[T.{t}]" for t in (2000, 2002, 2003)), "treat"]),
        ("treat:C(year)", "t2001 + t2002 + t2003", ["treat:C(year)[2000]"]),
        ("C(group):year", "g1 + g2", ["C(group)[0]:year"]),
        ("C(group, Treatment(reference=2)):year", "g0 + g1", None),
        (f"C(treat):{YEAR}", EVENTS, None),
        (f"{YEAR}:C(treat)", EVENTS, None),
    ],
)
def test_spanned_columns_are_left_out_with_the_reference_first(terms, by_hand, left_out):
    data, w = study()
    res = fit(terms, data, w)
    same_numbers(res, fit(by_hand, data, w))
    assert left_out is None or list(res.model.sample.left_out) == left_out
    assert "Left out, as the absorbed effects span them" in str(res.summary())


@pytest.mark.parametrize(
    ("name", "balanced"),
    grid(["SAR", "SARIV", "SEM", "MESS"], [True, False], quick=lambda name, _: name == "SAR"),
)
def test_durbin_lags_share_the_reference_through_impacts_prediction_and_saving(name, balanced):
    data, w = study(balanced)
    options = {"model": getattr(se, name), "durbin": True, "var_weights": "pop"}
    res = pickle.loads(pickle.dumps(fit(f"treat:{YEAR}", data, w, **options)))
    expected = fit(EVENTS, data, w, **options)
    assert_same(res, expected, 1e-6)
    assert res.model.sample.left_out == (f"treat:{YEAR}[2001]",)
    close(res.impacts().summary_frame(), expected.impacts().summary_frame(), 1e-6)
    new = with_dummies(data.assign(treat=data.unit // 20))
    close(res.predict(new), expected.predict(new), 1e-6)


def test_a_lag_that_is_not_spanned_stays_so_that_the_reference_changes_no_fit():
    data, w = study()
    by_period = {year: graph("knn", UNITS, seed=year) for year in range(2000, 2004)}
    res = fit(f"treat:{YEAR}", data, by_period, durbin=True)
    assert f"W_treat:{YEAR}[2001]" in res.params
    assert "The effects do not span the lags" in str(res.summary())
    close(res.fittedvalues, fit("treat * C(year)", data, by_period, durbin=True).fittedvalues, 1e-6)
    res = pickle.loads(pickle.dumps(res))
    close(res.predict(data), res.predict())
    new = with_dummies(data.assign(treat=data.unit // 20))
    moved = (new - data)[["t2000", "t2001", "t2002", "t2003"]].to_numpy()
    own = np.insert(res.params.to_numpy()[:3], 1, 0)
    lagged = res.params.filter(like="W_treat").to_numpy()
    change = moved @ own + res.model.weights.matrix @ moved @ lagged
    close(res.predict(new, kind="trend") - res.predict(kind="trend"), change, atol=1e-9)


def test_endogenous_interactions_and_rows_without_a_cluster():
    data, w = study()
    data = data.assign(dose=data.groupby("unit").p.transform("mean"))
    data = data.assign(reach=data.groupby("unit").z1.transform("mean"))
    data = data.assign(state=data.unit.where(data.index > 2))

    def clustered(terms):
        model = se.SARIV.from_formula(f"y ~ x + [{terms}]", data, w, **TWO_WAY)
        return model.fit(cov_type="cluster", groups="state")

    res = clustered("dose + dose:post ~ reach + reach:post")
    assert res.model.sample.left_out == ("dose",)
    assert_same(res, clustered("dose:post ~ reach:post"))


def test_a_variable_in_a_column_left_out_has_no_impact_of_its_own():
    data, w = study()
    data = data.assign(d=np.where(data.group == 0, data.treat, data.did))
    res = fit("d:C(group)", data, w)
    assert res.model.sample.left_out == ("d:C(group)[0]",)
    with pytest.raises(ex.NotApplicableError, match="only its interactions"):
        res.impacts(by="variable", terms=["d"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("treat", "effects span treat"),
        ("treat:group", "effects span treat:group"),
        ("group + treat * post", "effects span group:"),
        ("did + treat:C(year)", "collinear"),
        ("I(did + unit) + treat:C(year)", "collinear"),
        ("z1 * I(2 * z1)", "collinear"),
        ("did:C(year)", "zero in every row"),
    ],
)
def test_other_collinearity_is_still_refused(terms, message):
    with pytest.raises(ex.IdentificationError, match=message):
        fit(terms, *study())


@pytest.mark.parametrize(
    "term", ["i(year, treat, ref=2001)", "C(year, treat, ref=2001)", "i(year, treat, 2001)"]
)
def test_the_advice_for_fixest_s_spelling_is_a_formula_that_fits(term):
    with pytest.raises(ex.FormulaError) as caught:
        fit(term, *study())
    assert str(caught.value).endswith(f"Write it as: y ~ treat:{YEAR} + x")
