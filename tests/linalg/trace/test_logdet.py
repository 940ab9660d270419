"""The flags that say how a log-determinant was computed, now and in saved results."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import spatialendog as se
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.trace.logdet import LogDet
from tests.support.basics import TESTS, graph


@pytest.mark.parametrize(
    "shape, tolerance, exact",
    [
        ("small", np.inf, True),
        ("no cycles", np.inf, True),
        ("repeated", 0.0, True),
        ("large", 0.0, True),
        ("large", np.inf, False),
    ],
)
def test_exact_values_are_flagged_and_stay_so_when_moved(shape, tolerance, exact):
    w = graph("knn", 1100 if shape == "large" else 100)
    if shape == "no cycles":
        w = sparse.triu(w)
    if shape == "repeated":
        w = sparse.block_diag([w] * 11)
    found = LagOperator(sparse.csr_array(w).sorted_indices()).logdet(0.5, tolerance)
    assert found.exact == found.moved(0.501).exact == exact
    assert not found.from_slabs


@pytest.mark.parametrize(
    "label, exact, from_slabs",
    [
        ("exact (sparse factorisation)", True, False),
        ("Lanczos series, 48 terms, from a factorisation nearby", False, False),
        ("factorisations of 7 overlapping slabs of W", False, True),
    ],
)
def test_a_value_saved_without_flags_takes_them_from_its_label(label, exact, from_slabs):
    old = LogDet(0.5, -1.0, 2.0, 3.0, label)
    del vars(old)["exact"], vars(old)["from_slabs"]
    loaded = pickle.loads(pickle.dumps(old))
    assert loaded == LogDet(0.5, -1.0, 2.0, 3.0, label, 0.0, exact, from_slabs)


def test_saved_flags_outrank_the_label():
    assert pickle.loads(pickle.dumps(LogDet(0.5, -1.0, 2.0, 3.0, "reworded", exact=True))).exact


def test_a_released_result_is_flagged():
    assert se.load(TESTS / "saved" / "format-2" / "SAR.pickle")._logdet.exact
