"""Weights whose factorisation fills in: the choice of path, and accuracy against exact values."""

from functools import cache

import numpy as np
import pytest

from benchmarks.weights import WEIGHTS
from spatialendog import exceptions as ex
from spatialendog.linalg.exact import Factors
from spatialendog.linalg.operator import LagOperator
from spatialendog.simulate.graphs import standardised
from tests.support import close

N = 1100
KINDS = ["network", "directed", "hubs", "band", "20-nearest", "dense"]


@cache
def weights(kind, n=N):
    w = standardised(WEIGHTS[kind](n, np.random.default_rng(0)))
    w.sort_indices()
    return w


@cache
def roots(kind):
    w = weights(kind).toarray()
    if kind in ("directed", "20-nearest"):
        return np.linalg.eigvals(w)
    return np.linalg.eigvalsh(np.sqrt(w * w.T))


@pytest.fixture
def dear(monkeypatch):
    """Treat a small W, whose exact values a test can afford, like one that cannot be factorised."""
    monkeypatch.setattr("spatialendog.linalg.operator._DENSE_SYMMETRIC_ROWS", 0)
    monkeypatch.setattr(Factors, "seconds", lambda *_: np.inf)
    monkeypatch.setattr(Factors, "_build", lambda *_: pytest.fail("W was factorised"))


@pytest.mark.parametrize("rho", [-0.7, 0.5, 0.9])
@pytest.mark.parametrize("kind", KINDS)
def test_series_meets_its_tolerance_against_the_eigenvalues(dear, kind, rho):
    g = roots(kind) / (1 - rho * roots(kind))
    information = 8 * np.sum(np.abs(g) ** 2)
    tolerance = 0.01 * information**0.5
    found = LagOperator(weights(kind)).logdet(rho, tolerance)
    assert "series" in found.method
    assert found.error <= tolerance
    close(found.trace, g.sum().real, 0, 1.5 * found.error)  # three standard errors
    close(found.trace_square, (g * g).sum().real, 0, 0.005 * information)
    close(found.value, np.log(np.abs(1 - rho * roots(kind))).sum(), 0, tolerance)


@pytest.mark.parametrize("rho", [0.99, 0.9999])
@pytest.mark.parametrize("kind", ["network", "directed", "hubs", "dense"])
def test_a_lone_unit_root_is_deflated(dear, kind, rho):
    g = roots(kind) / (1 - rho * roots(kind))
    found = LagOperator(weights(kind)).logdet(rho, 0.01 / (1 - rho))
    close(found.trace, g.sum().real, 0, 0.01 / (1 - rho))
    close(found.trace_square, (g * g).sum().real, 0.005)


@pytest.mark.parametrize("rho", [-1.2, 0.3, 0.999, 1.1])
@pytest.mark.parametrize("kind", ["network", "directed", "dense"])
def test_solves_need_no_factorisation(dear, kind, rho):
    w, block = weights(kind), np.random.default_rng(1).normal(size=(N, 3)) * [1, 1e-9, 0]
    for transpose in (False, True):
        found = LagOperator(w).solve(rho, block, transpose)
        left = found - rho * ((w.T if transpose else w) @ found) - block
        assert (np.abs(left) <= 1e-10 * np.abs(block).max(axis=0)).all()


@pytest.mark.parametrize(
    "kind, n, cheap",
    [
        ("Delaunay", 30_000, True),
        ("6-nearest", 20_000, True),
        ("network", 1_500, True),
        ("network", 6_000, False),
        ("directed", 6_000, False),
        ("hubs", 8_000, False),
        ("band", 10_000, False),
    ],
)
def test_exact_only_where_a_factorisation_is_quick(kind, n, cheap):
    assert LagOperator(weights(kind, n)).cheap == cheap


def test_a_factorisation_that_cannot_fit_is_refused_before_it_starts():
    operator = LagOperator(weights("network", 70_000))
    with pytest.raises(ex.TooLargeError, match='Leave logdet at "auto"'):
        operator.logdet(0.5)
