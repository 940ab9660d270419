"""Estimates that end at a limit of their range say so, once."""

import warnings

import numpy as np
import pandas as pd
import pytest

import spatialendog as se
from spatialendog.exceptions import BoundaryWarning
from tests.support.basics import graph, lag_data

W = graph("delaunay", 200)
LIKELIHOOD = [
    (se.SAR, {}, {}),
    (se.SAR, {}, {"cov_type": "HC1"}),
    (se.SAR, {"absorb": "group"}, {}),
    (se.CopulaSAR, {"endogenous": "p"}, {}),
    (se.SEM, {}, {}),
    (se.SEM, {"absorb": "group"}, {}),
]
OTHERS = [(model, {}, {}) for model in (se.SARIV, se.SEMIV, se.SARARIV, se.MESS)]


def at_limits(model, data, w, built, fitted):
    """The texts of a fit's boundary warnings, which must be in its notes too."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        res = model.from_formula("y ~ x + p", data, w, **built).fit(**fitted)
    texts = [str(each.message) for each in seen if each.category is BoundaryWarning]
    assert texts == [note.text for note in res.notes if note.category is BoundaryWarning]
    return texts


@pytest.mark.parametrize("n", [200, pytest.param(1100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("model", "built", "fitted"), LIKELIHOOD)
def test_dependence_beyond_the_lower_limit(model, built, fitted, n):
    w = graph("delaunay", n)
    (text,) = at_limits(model, lag_data(w, -2.4), w, built, fitted)
    assert "at the lower limit" in text and "Check the signs" in text


@pytest.mark.parametrize("absorb", [None, "group"])
@pytest.mark.parametrize("model", [se.SEM, se.SEMIV, se.MESS, se.MESSIV])
def test_a_national_figure(model, absorb):
    rng = np.random.default_rng(0)
    periods = [
        lag_data(W, 0, t).assign(unit=range(200), t=t, y=level + 1e-4 * rng.standard_normal(200))
        for t, level in enumerate([1.0, 3.0, 2.0])
    ]
    built = {"ids": "unit", "time": "t", "absorb": absorb}
    assert len(at_limits(model, pd.concat(periods, ignore_index=True), W, built, {})) == 1


def test_the_error_weights_set_the_limit_of_lambda():
    binary = graph("binary", 200)
    lowest = np.linalg.eigvalsh(binary.toarray())[0]
    data = lag_data(binary, 0)
    data["y"] += 300 * np.linalg.eigh(binary.toarray())[1][:, 0]
    (text,) = at_limits(se.SARAR, data, graph("knn", 200, 1), {"W_error": binary}, {})
    assert text.startswith("lambda") and f"{1 / lowest:.6g}" in text


@pytest.mark.parametrize("rho", [-1.3, 0.85])
@pytest.mark.parametrize(("model", "built", "fitted"), LIKELIHOOD + OTHERS)
def test_ordinary_fits_are_silent(model, built, fitted, rho):
    assert not at_limits(model, lag_data(W, rho), W, built, fitted)
