"""A few eigenvectors of a large W, by products or by a factor, whichever is quicker."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import ArpackError

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog import progress
from spatialendog.linalg.solve.factorisations import Factors
from spatialendog.linalg.spectrum import ends, extremes
from tests.support.basics import close
from tests.support.costly import roots, weights


@pytest.mark.parametrize("solves", [0, 10**9])
@pytest.mark.parametrize("kind", ["network", "hubs", "band", "dense"])
def test_both_ways_agree_with_the_whole_spectrum(monkeypatch, kind, solves):
    monkeypatch.setattr(ends, "_SOLVES", solves)
    if solves:
        monkeypatch.setattr(Factors, "_build", lambda *_: pytest.fail("W was factorised"))
    else:
        monkeypatch.setattr(ends._Lanczos, "by_products", lambda *_: pytest.fail("by products"))
    symmetric = extremes.symmetrize(weights(kind))[0]
    values, vectors = ends.spectrum_ends(symmetric, (5, 3))
    close(np.sort(values), roots(kind)[np.r_[:4, -6:0]], 1e-10)
    close(symmetric @ vectors, vectors * values, 0, 1e-11)


@pytest.mark.parametrize("kind, factorised", [("Delaunay", True), ("network", False)])
def test_a_map_is_factorised_and_a_network_is_not(monkeypatch, kind, factorised):
    calls, build = [], Factors._build
    monkeypatch.setattr(Factors, "_build", lambda *a: calls.append(1) or build(*a))
    se.Eigenbasis(weights(kind, 3000), n_vectors=(20, 0))
    assert bool(calls) == factorised


def test_a_failed_search_is_repeated_with_a_factor_or_refused(monkeypatch):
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


def tree(branches, size):
    """A hierarchy, whose symmetry repeats most eigenvalues many times."""
    child = np.arange(1, size)
    links = sparse.csr_array((np.ones(size - 1), (child, (child - 1) // branches)), (size, size))
    return sparse.csr_array(links + links.T)


@pytest.mark.parametrize("solves", [0, 10**9])
@pytest.mark.parametrize(
    "branches, size, count", [(5, 781, 50), (10, 1111, 50), (3, 1093, 30), (700, 701, 4)]
)
def test_every_copy_of_a_tied_eigenvalue_is_found(monkeypatch, branches, size, count, solves):
    monkeypatch.setattr(ends, "_SOLVES", solves)
    monkeypatch.setattr(ends, "_QUICK_SECONDS", 0 if solves else 1e9)
    w = tree(branches, size)
    basis = se.Eigenbasis(w, n_vectors=2 * count)
    exact = np.linalg.eigvalsh(w.toarray())[::-1]
    close(basis.eigenvalues, exact[np.abs(exact) > exact[count] + 1e-8], 1e-10)
    vectors = basis._system.backward(np.eye(size)[:, basis.eigenvalues.index])
    close(w @ vectors, vectors * basis.eigenvalues.to_numpy(), 0, 1e-9)
    column = np.arange(size, dtype=float)[:, None]
    close(basis._system.backward(basis._system.forward(column)), column, 0, 1e-8)


def test_a_truncated_filter_does_not_depend_on_the_numbering():
    w, rng = tree(5, 781), np.random.default_rng(0)
    leading = np.linalg.eigh(w.toarray())[1][:, -60:]
    smooth = 4 * leading @ (leading.T @ rng.standard_normal(781))
    x = smooth + rng.standard_normal(781)
    data = pd.DataFrame({"x": x, "y": x + smooth + rng.standard_normal(781)})
    order = rng.permutation(781)
    first, second = (
        se.ESF.from_formula("y ~ x", frame, links, n_vectors=100).fit()
        for frame, links in [(data, w), (data.iloc[order].reset_index(), w[order][:, order])]
    )
    assert len(first.selected) and list(first.selected) == list(second.selected)
    close(second.params, first.params)
    close(second.bse, first.bse, 1e-6)


def test_a_breakdown_of_arpack_is_overcome_or_explained(monkeypatch):
    w, search, most = tree(5, 781), ends.eigsh, 2

    def frail(operator, count, **options):
        if count > most:
            raise ArpackError(3)
        return search(operator, count, **options)

    monkeypatch.setattr(ends, "eigsh", frail)
    close(np.sort(ends.spectrum_ends(w, (7, 0))[0]), np.linalg.eigvalsh(w.toarray())[-8:])
    most = 0
    with pytest.raises(ex.WeightsError, match="Change n_vectors"):
        se.Eigenbasis(w, n_vectors=8)
