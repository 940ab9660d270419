"""The eigenvectors of W, computed once for any number of fits."""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog import memory, options
from spatialendog._typing import Array, Sparse, Transform
from spatialendog.checks import check_count, known_options
from spatialendog.exceptions import MatchingError, OptionError
from spatialendog.inputs.columns.labels import locate
from spatialendog.inputs.weights.arranged import Weights, arrange, check_transform, take
from spatialendog.inputs.weights.forms import read_matrix
from spatialendog.linalg.moran import symmetric_part
from spatialendog.linalg.spectrum.eigenvectors import (
    Eigensystem,
    components,
    known_vectors,
    peak_bytes,
)


class Eigenbasis:
    """The eigenvectors of V = (W + W')/2, for ``ESF`` and ``ESFIV`` to share as ``basis=``.

    Parameters
    ----------
    W : weights
        In any form that the models take.
    transform : {"r", "spectral", "max"}, optional
        As in the fits that will use the basis.
    n_vectors : int or pair of int, optional
        Keep only this many vectors, half from each end of the spectrum, or ``(top, bottom)``.
        That is an approximation, and needs no n x n array. A tie at the cut is left out whole.

    Attributes
    ----------
    ids : Index
        The units that the basis was built for.
    eigenvalues : Series
        In descending order, indexed by the numbers that ``results.selected`` uses.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> basis = se.Eigenbasis(w)
    >>> basis
    <Eigenbasis: all 49 vectors>
    >>> fits = [se.ESF.from_formula(f"{y} ~ INC", data, w, basis=basis).fit()
    ...         for y in ("CRIME", "HOVAL")]
    """

    @known_options
    def __init__(
        self, W: Any, *, transform: Transform | None = None, n_vectors: Any = None
    ) -> None:
        matrix, ids = read_matrix(W)
        weights = arrange(matrix, ids, np.arange(len(ids)), "by id", check_transform(transform))
        self._decompose(weights, read_ends(n_vectors))

    @classmethod
    def _of(cls, weights: Weights, ends: tuple[int, int] | None) -> "Eigenbasis":
        basis = cls.__new__(cls)
        basis._decompose(weights, ends)
        return basis

    def _decompose(self, weights: Weights, ends: tuple[int, int] | None) -> None:
        order = np.argsort(weights.operator.units)  # W's own order, whatever the data's
        self.ids = weights.ids[order]
        self._matrix = symmetric_part(take(weights.matrix, order))
        check_memory(self._matrix, ends)
        self.n_vectors = ends
        self._system = Eigensystem.of_sparse(self._matrix, ends)
        self._candidates = _candidates(self._system, ends)

    @property
    def eigenvalues(self) -> pd.Series:
        """The eigenvalues of the vectors that a fit may select."""
        return pd.Series(self._system.values, name="eigenvalue")[self._candidates]

    @property
    def truncated(self) -> bool:
        """Whether some eigenvectors are left out."""
        return not self._candidates.all()

    def _match(self, weights: Weights, symmetric: Sparse) -> tuple[Array, float]:
        """Each sample row's place in the basis, and the factor between their weights."""
        ids = weights.ids
        positions = locate(ids, self.ids, strict=False)
        if (positions < 0).any() and weights.counted_from is not None:
            # The data's ids numbered the rows of W. The weights themselves are compared below.
            positions = weights.operator.units
        if len(ids) != len(self.ids) or (positions < 0).any():
            problem = f"{len(self.ids)} units, which are not the {len(ids)} in use here"
        else:
            own = take(self._matrix, positions)
            factor = np.abs(symmetric.data).sum() / np.abs(own.data).sum()
            if abs(symmetric - factor * own).max() <= 1e-10 * np.abs(symmetric.data).max():
                return positions, float(factor)
            problem = "other weights, or another transform of them"
        raise MatchingError(
            f"The basis was built for {problem}. Drop basis=, or pass the model.basis of a model "
            "with the same rows and weights."
        )

    def __repr__(self) -> str:
        n = len(self.ids)
        kept = self._candidates.sum()
        size = f"{kept} of {n} vectors, an approximation" if kept < n else f"all {n} vectors"
        return f"<Eigenbasis: {size}>"


def read_ends(n_vectors: Any) -> tuple[int, int] | None:
    """How many vectors to take from the top and from the bottom of the spectrum."""
    if n_vectors is None:
        return None
    if isinstance(n_vectors, tuple | list) and len(n_vectors) == 2:
        top, bottom = (check_count("n_vectors", count, 0) for count in n_vectors)
        check_count("n_vectors", top + bottom)
        return top, bottom
    count = check_count("n_vectors", n_vectors)
    return count - count // 2, count // 2


def check_memory(matrix: Sparse, ends: tuple[int, int] | None) -> None:
    """Refuse a basis that would exceed the size limit or the memory, before any is computed."""
    n = matrix.shape[0]
    if 8 * n * n <= options.max_array_bytes and memory.has_memory(peak_bytes([(1, n)], None)):
        return
    shapes = [rows.shape for rows in components(matrix)]
    entries = sum(count * size * known_vectors(size, ends) for count, size in shapes)
    remedy = "Lower n_vectors." if ends else "Pass n_vectors=200 for a truncated basis."
    options.check_size(n, -(-entries // n), "The eigenvectors", remedy)
    memory.check_memory(peak_bytes(shapes, ends), f"The eigenvectors of {n:,} units", remedy)


def _candidates(system: Eigensystem, ends: tuple[int, int] | None) -> Array:
    values = system.values
    if ends is None or sum(ends) >= len(values):
        return np.ones(len(values), dtype=bool)
    known = system.computed
    top, bottom = ends
    kept = (values > known[top] + system.gap) | (values < known[-1 - bottom] - system.gap)
    if not kept.any():
        raise OptionError(
            f"More than {sum(ends)} eigenvalues tie at the ends of the spectrum, so no "
            "particular vectors are the first. Raise n_vectors."
        )
    return kept
