"""A few eigenvectors of a large W, by products or by a factor, whichever is quicker."""

import numpy as np
import pytest
from scipy import sparse

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog import progress
from spatialendog.linalg import ends, spectrum
from spatialendog.linalg.exact import Factors
from tests.support import close
from tests.test_costs import roots, weights


@pytest.mark.parametrize("solves", [0, 10**9])
@pytest.mark.parametrize("kind", ["network", "hubs", "band", "dense"])
def test_both_ways_agree_with_the_whole_spectrum(monkeypatch, kind, solves):
    monkeypatch.setattr(ends, "_SOLVES", solves)
    if solves:
        monkeypatch.setattr(Factors, "_build", lambda *_: pytest.fail("W was factorised"))
    else:
        monkeypatch.setattr(ends._Lanczos, "by_products", lambda *_: pytest.fail("by products"))
    symmetric = spectrum.symmetrize(weights(kind))[0]
    values, vectors = ends.spectrum_ends(symmetric, (5, 3))
    close(np.sort(values), roots(kind)[np.r_[:4, -6:0]], 1e-10)
    close(symmetric @ vectors, vectors * values, 0, 1e-11)


@pytest.mark.parametrize("kind, factorised", [("Delaunay", True), ("network", False)])
def test_a_map_is_factorised_and_a_network_is_not(monkeypatch, kind, factorised):
    calls, build = [], Factors._build
    monkeypatch.setattr(Factors, "_build", lambda *a: calls.append(1) or build(*a))
    se.Eigenbasis(weights(kind, 3000), n_vectors=(20, 0))
    assert bool(calls) == factorised


def test_a_missed_repeat_is_found_by_a_factor_or_refused(monkeypatch):
    ring = sparse.csr_array(np.roll(np.eye(600), 1, axis=0))
    monkeypatch.setattr(ends, "_SOLVES", 10**9)
    monkeypatch.setattr(ends._Lanczos, "by_products", lambda *_: None)
    values = ends.spectrum_ends(ring + ring.T, (4, 0))[0]
    close(np.sort(values), 2 * np.cos(np.array([2, 2, 1, 1, 0]) * np.pi / 300), 1e-10)
    monkeypatch.setattr(se.options, "max_array_bytes", 1000)
    with pytest.raises(ex.TooLargeError, match="Lower n_vectors"):
        ends.spectrum_ends(ring + ring.T, (4, 0))


@pytest.mark.parametrize("n_vectors", [None, 4])
def test_only_a_long_search_shows_a_bar(monkeypatch, capsys, n_vectors):
    se.Eigenbasis(weights("Delaunay", 600), n_vectors=n_vectors)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "LONG_SECONDS", 1e-4)
    se.Eigenbasis(weights("Delaunay", 600), n_vectors=n_vectors)
    assert "Finding eigenvectors" in capsys.readouterr().err
