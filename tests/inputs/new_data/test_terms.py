"""Predictions follow the new data, or say why they cannot."""

import pickle

import numpy as np
import pytest

from spatialendog import exceptions as ex
from tests.support.basics import close
from tests.support.models import N, all_models, clean, fit, labelled, problem


@all_models
def test_the_trend_takes_any_rows(name):
    data, w = problem()
    res = fit(name, data, w, x="center(x) + group")
    expected = res.predict(kind="trend")
    close(res.predict(data.iloc[[7, 2, 2]], kind="trend"), expected.iloc[[7, 2, 2]])
    moved = data.tail(3).assign(x=data.x + 1)
    expected = expected.tail(3) + res.params["center(x)"]
    close(res.predict(moved, kind="trend", ids="index"), expected)
    res = fit(name, data, labelled(w), x="center(x) + group", ids="id")
    close(res.predict(moved.reset_index(drop=True), kind="trend"), expected)
    with pytest.raises(ex.MatchingError, match='kind="trend" takes any rows'):
        res.predict(moved)


@all_models
def test_the_trend_at_new_places(name):
    res, new = clean(name), {"x": [0.5, 1.0], "p": [2.0, 3.0]}
    expected = res.params["Intercept"] + res.params[["x", "p"]] @ np.array([new["x"], new["p"]])
    close(res.predict(new, kind="trend", ids=False), expected)
    if name.startswith("Copula"):
        with pytest.raises(ex.MatchingError, match="ids=False for new places"):
            res.predict(new, kind="trend")
    else:
        close(res.predict(new, kind="trend"), expected)


def test_a_trend_with_durbin_terms_needs_the_neighbours():
    data, w = problem()
    with pytest.raises(ex.MatchingError, match="neighbours, for its Durbin terms"):
        fit("SAR", data, w, durbin=True).predict(data.head(3), kind="trend")


def scope(data, w):
    return {
        "data": data,
        "X": data[["x"]].to_numpy(),
        "times": lambda values: values * data.x,
        "less_mean": lambda values: values - data.x.mean(),
        "lag": lambda values: w @ values,
        "table": data.set_index("id"),
    }


@all_models
def test_a_term_that_reads_the_old_frame_is_refused(name):
    data, w = problem()
    res = fit(name, data, w, x="data.x", eval_env=scope(data, w))
    close(res.params, clean(name).params)
    with pytest.raises(ex.FormulaError, match="takes its rows from data.x.*x, not data.x"):
        res.predict(data.assign(x=data.x + 1))
    close(res.predict(data.assign(p=0)), clean(name).predict(data.assign(p=0)))


@pytest.mark.parametrize(
    "term", ["np.exp(data['x'])", "I(z1 * data.x)", "X", "times(z1)", "data[['x']]"]
)
@pytest.mark.parametrize("saved", [False, True])
def test_other_ways_to_reach_outside(term, saved):
    data, w = problem()
    res = fit("SAR", data, w, x=term, eval_env=scope(data, w))
    res = pickle.loads(pickle.dumps(res)) if saved else res
    for new, kind in [(data.assign(x=data.x + 1), "reduced"), (data.head(3), "trend")]:
        with pytest.raises(ex.FormulaError, match="not from the new data"):
            res.predict(new, kind=kind)


@pytest.mark.parametrize(
    "term", ["I(x - data.x.mean())", "less_mean(x)", "I(x + 0 * id.map(table.z1))"]
)
def test_constants_from_outside_predict_and_drag_no_columns_into_a_file(term):
    data, w = problem()
    data["private"] = "SECRET"
    res, new = fit("SAR", data, w, x=term, eval_env=scope(data, w)), data.assign(x=data.x + 1)
    assert b"SECRET" not in (saved := pickle.dumps(res))
    for each in (res, pickle.loads(saved)):
        close(each.predict(new), clean("SAR").predict(new))
        close(each.predict(new.head(3), kind="trend"), clean("SAR").predict(new, kind="trend")[:3])


def test_a_constant_keeps_the_value_of_the_fit():
    data, w = problem()
    res = fit("SAR", data, w, x="I(x - data.x.mean())", eval_env={"data": data})
    data["x"] += 1
    close(res.predict(data), clean("SAR").predict(data))


def test_a_column_of_another_frame_is_aligned_by_label():
    data, w = problem()
    res = fit("SAR", data, w, x="other.x", eval_env={"other": data.iloc[::-1]})
    close(res.params, clean("SAR").params)


@all_models
def test_a_function_that_changed_since_the_fit(name):
    (data, w), factor = problem(), [1]
    res = fit(name, data, w, x="f(x)", eval_env={"f": lambda values: values * factor[0]})
    factor[0] = 2
    with pytest.raises(ex.FormulaError, match=r"f\(x\) no longer gives"):
        res.predict(data)
    factor[0] = 1
    close(res.predict(data), res.predict())


def test_terms_that_pool_rows():
    data, w = problem()
    res = fit("SAR", data, w, x="x + lag(x)", eval_env=scope(data, w))
    new = data.assign(x=data.x + np.arange(N)).iloc[::-1]
    close(res.predict(new), fit("SAR", data, w, durbin=["x"]).predict(new))
    with pytest.warns(ex.InferenceWarning, match="other rows than its own.*center"):
        fit("SAR", data, w, x="I(x - x.mean())").predict(data.head(3), kind="trend")


def test_a_term_from_outside_with_missing_rows():
    data, w = problem()
    with pytest.raises(ex.FormulaError, match="all 120 rows, but 119 .* x, not data.x"):
        fit("SAR", data.assign(p=data.p.iloc[1:]), w, x="data.x", eval_env={"data": data})
