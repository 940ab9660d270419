"""Predictions against spatialreg and dense conditional means."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import CRIME, close, columbus, peer
from tests.support.models import WITH_IMPACTS, N, all_models, clean, fit, labelled, problem


@pytest.mark.parametrize(
    "kind, in_r", [("reduced", "TC"), ("conditional", "TS"), ("blp", "BP"), ("trend", "trend")]
)
def test_in_sample_agrees_with_spatialreg(kind, in_r):
    close(columbus(se.SAR).fit().predict(kind=kind), peer("r")["sar"]["predict"][in_r], 1e-6)


@pytest.mark.parametrize("kind, in_r", [("reduced", "TC"), ("blp", "BP"), ("trend", "trend")])
def test_new_places_agree_with_spatialreg(kind, in_r):
    data, w = se.datasets.columbus()
    with pytest.warns(ex.MissingRowsWarning):
        res = se.SAR.from_formula(CRIME, data.iloc[:42], w, ids="POLYID", transform="r").fit()
    new = data.iloc[:41:-1].drop(columns="CRIME").reset_index(drop=True)
    predicted = res.predict(new, kind=kind, W=w)
    close(predicted, peer("r")["new_places"][in_r][::-1], 1e-6)
    assert predicted.index.equals(new.index)


@all_models
def test_fitted_values_are_the_trend_plus_the_signal(name):
    res = clean(name)
    close(res.fittedvalues + res.resid, res.model.endog)
    close(res.predict(kind="trend") + res.predict(kind="signal"), res.fittedvalues)


@pytest.mark.parametrize("name", WITH_IMPACTS)
def test_counterfactual_moves_the_mean_by_the_total_impact(name):
    data, w = problem("islands")
    res = fit(name, data, labelled(w), ids="id", durbin=["x"])
    new = data.assign(x=data.x + 1).iloc[::-1].reset_index(drop=True)
    close(res.predict(new).mean() - res.predict().mean(), res.impacts().total.params["x"])
    close(res.predict(new.assign(x=new.x - 1)), res.predict().iloc[::-1])


def test_mess_best_linear_predictor_is_the_conditional_mean():
    data, w = problem("binary")
    with pytest.warns(ex.MissingRowsWarning):
        res = fit("MESS", data.iloc[:100], labelled(w), ids="id", transform="max", durbin=["x"])
    w = w.toarray() / w[:100][:, :100].sum(axis=1).max()
    inverse = linalg.expm(-res.params["alpha"] * w)
    mean = inverse @ np.column_stack([np.ones(N), data.x, data.p, w @ data.x]) @ res.params[:-1]
    cov = inverse @ inverse.T
    expected = mean[100:] + cov[100:, :100] @ np.linalg.solve(
        cov[:100, :100], (data.y - mean)[:100]
    )
    close(res.predict(data.iloc[100:], kind="blp", W=labelled(problem("binary")[1])), expected)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: d.iloc[:-1], "lack or repeat"),
        (lambda d: d.drop(columns="x"), "lack x"),
        (lambda d: d.assign(x=d.x.where(d.x > 0)), "missing values in x"),
        (lambda d: d.assign(group="new"), "new"),
        (lambda d: d.assign(x="1,5"), "x was numeric"),
        (lambda d: {"x": 1, "p": 2}, "a row for each unit"),
    ],
)
def test_bad_new_data(change, message):
    data, w = problem()
    with pytest.raises(ex.SpatialEndogError, match=message):
        fit("SAR", data, w, x="x + group").predict(change(data))


def test_new_weights_on_another_scale_are_refused():
    data, w = problem()
    res = fit("SAR", data, labelled(w), ids="id")
    with pytest.raises(ex.WeightsError, match="row-standardised but the new one is binary"):
        res.predict(W=labelled(problem("binary")[1]))


def test_new_weights_scaled_otherwise_warn():
    data, w = problem("binary")
    res = fit("SAR", data, labelled(w), ids="id", transform="spectral")
    close(res.predict(W=labelled(w)), res.predict())
    with pytest.warns(ex.WeightsWarning, match="typically 0.1 times"):
        res.predict(W=labelled(w / 10))


@pytest.mark.parametrize("term", ["I(grade >= 'mid')", "I(grade.cat.codes)", "grade"])
def test_ordered_categories_keep_their_order(term):
    data, w = problem()
    levels = ["low", "unused", "mid", "high"]
    words = data.group.map({"a": "low", "b": "mid", "c": "high", "d": "high"})
    data["grade"] = pd.Categorical(words, levels, ordered=True)
    res = fit("SAR", data, w, x=f"x + {term}")
    close(res.predict(data), res.predict())
    close(res.predict(data.assign(grade=words)), res.predict())
    if "codes" in term:
        close(
            res.params[term],
            fit("SAR", data.assign(c=words.map(levels.index)), w, x="x + c").params["c"],
        )


@pytest.mark.parametrize("ids", [None, False, "series"])
def test_labelled_new_data_are_matched_by_label(ids):
    data, w = problem()
    res = fit("SAR", data, labelled(w) if ids else w, ids=data["id"] if ids else ids)
    shuffled = data.sample(frac=1, random_state=0)
    expected = res.predict()[shuffled.index]
    close(res.predict(shuffled), expected)
    close(res.predict(dict(shuffled.items())), expected)
    if ids:
        close(res.predict(shuffled.reset_index(drop=True)), expected)


def test_a_fresh_index_against_a_permuted_one_is_refused():
    data, w = problem()
    data.index = data.index[::-1]
    res = fit("SAR", data, w, ids=False)
    with pytest.raises(ex.MatchingError, match="labels or positions"):
        res.predict(data.reset_index(drop=True))
    close(res.predict(data.reset_index(drop=True), ids=False), res.predict())


def test_model_predict_reads_labels():
    res = clean("SAR")
    design = problem()[0].assign(Intercept=1.0)[["p", "x", "Intercept"]].iloc[::-1]
    close(res.model.predict(res.params, design), res.predict())
    with pytest.raises(ex.DataError, match="all 120 rows"):
        res.model.predict(res.params, res.model.exog[:5])
