"""Row-standardised weights that were rounded on their way through a file."""

import numpy as np
import pytest
from scipy import sparse

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.inputs.weights.rounding import rounding_of
from tests.support.basics import CRIME, close, graph, grid
from tests.support.models import NAMES, N, assert_same, build, fit, problem

ROUNDINGS = {f"{d} decimals": lambda w, d=d: w.round(d) for d in range(2, 7)}
ROUNDINGS["single precision"] = lambda w: w.astype("float32")
ROUNDINGS["3 significant digits"] = np.vectorize(lambda x: float(f"{x:.3g}"))


@pytest.mark.parametrize(
    "name, kind",  # W is restored before any model sees it
    grid(
        NAMES,
        ["delaunay", "islands"],
        quick=lambda name, kind: kind == "islands" or name == "SARIV",
    ),
)
def test_rounding_is_undone_and_stated(name, kind):
    data, w = problem(kind)
    exact = fit(name, data, w, durbin=True)
    assert "rounding" not in str(exact.summary())
    for words in ("2 decimals", "6 decimals", "single precision"):
        res = fit(name, data, ROUNDINGS[words](w.toarray()), durbin=True)
        assert_same(res, exact, 1e-6)
        assert f"rounding to {words}" in " ".join(str(res.summary()).split())


def test_columbus_at_four_decimals():
    data, w = se.datasets.columbus()
    w.transform = "r"
    rounded = w.full()[0].round(4)
    res = se.SARIV.from_formula(CRIME, data, rounded, ids=False).fit()
    assert round(res.params["rho"], 3) == 0.461


@pytest.mark.parametrize("words", ROUNDINGS)
def test_unequal_weights_are_recognised_at_every_precision(words):
    points = np.random.default_rng(0).random((60, 2))
    dense = (np.linalg.norm(points[:, None] - points, axis=2) + np.diag([np.inf] * 60)) ** -2.0
    for w in (dense, graph("distance", N).toarray()):
        rounded = ROUNDINGS[words](w / w.sum(axis=1, keepdims=True))
        assert rounding_of(sparse.csr_array(rounded, dtype=float)) == words


def test_other_scales_are_used_as_given():
    standard, binary = graph("delaunay", N).toarray(), graph("binary", N).toarray()
    largest = (binary / binary.sum(axis=1).max()).round(3)
    for w in (0.98 * standard, (0.95 * standard).round(3), largest, 0.19 * 5 * graph("knn", N)):
        given = sparse.csr_array(w)
        assert (build("SAR", problem()[0], w).weights.matrix != given).nnz == 0


def test_rounded_weights_through_a_cut_and_in_predictions():
    data, w = problem()
    data["town"] = (data.index // 3).where(data.index != 7)
    rounded, options = w.toarray().round(3), {"cov_type": "cluster", "groups": "town"}
    with pytest.warns(ex.MissingRowsWarning):
        res, exact = (build("SARIV", data, each).fit(**options) for each in (rounded, w))
    assert_same(res, exact)
    assert sum("3 decimals" in note.text for note in res.notes) == 1
    res = fit("SAR", data, w)
    close(res.predict(W=rounded), res.predict())
