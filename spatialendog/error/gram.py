"""Solves with D'B'BD, the Gram matrix of the filtered dummies, where B = I - lambda M.

It links two levels wherever M'M links their rows. On a map its factor stays sparse, or within a
band. With unit effects on a network it fills in completely, and conjugate gradients serve instead.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialendog import options
from spatialendog._typing import Array, Sparse
from spatialendog.linalg import cost
from spatialendog.linalg.solve.factorisations import (
    build_definite,
    check_definite_memory,
    quickest_definite,
)
from spatialendog.linalg.solve.iterative import krylov_solve

_RIDGE = 1e-13  # keeps the pivots positive where B all but annihilates a constant
_PRODUCTS = 150  # with BD on eight columns, in the solves of a typical value of lambda
_MOST_PRODUCTS = 3000


class FilteredGram:
    """D'B'BD at any lambda, from the ``dummies`` D and the ``lagged`` MD, both (n, levels).

    With ``dense`` the factor is always LAPACK's.
    """

    def __init__(self, dummies: Sparse, lagged: Sparse, dense: bool) -> None:
        self._dummies = dummies
        self._lagged = lagged
        self._rank = dummies.shape[1]
        self._factor: Any = None
        self._factor_at = np.nan
        self._last: tuple[float, tuple[Sparse, Sparse]] | None = None
        self._filled = lagged.nnz > 0.1 * lagged.shape[0] * self._rank
        #: The name of the kind that ``quickest_definite`` chose.
        self.method = "dense" if dense else self._choice().name

    def filtered(self, lam: float) -> tuple[Sparse, Sparse]:
        """BD and its transpose."""
        if self._last is None or self._last[0] != lam:
            own, lagged = self._dense_parts if self._filled else (self._dummies, self._lagged)
            matrix = own - lam * lagged
            self._last = lam, (matrix, matrix.T)
        return self._last[1]

    def solve(self, lam: float, values: Array, tolerance: float = 1e-12) -> Array:
        """(D'B'BD)⁻¹ @ values; to a relative ``tolerance`` if by iteration."""
        columns = values.reshape(self._rank, -1)
        if self.method == "iterative":
            if (found := self._iterate(lam, columns, tolerance)) is not None:
                return found.reshape(values.shape)
            self._refuse_if_huge()
        return self.factor(lam).solve(columns).reshape(values.shape)

    def logdet(self, lam: float) -> float:
        """log|D'B'BD|."""
        return self.factor(lam).logdet()

    def factor(self, lam: float) -> Any:
        """Its Cholesky factor. Where iteration was chosen and has failed, that is a sparse one."""
        if lam != self._factor_at:
            self._factor_at = np.nan
            dense = self.method == "dense"
            upper, terms = (None, self._dense_terms) if dense else self._sparse_terms
            factor = self._factor or build_definite(self.method, upper)
            factor.factorize(terms[0] + lam * (terms[1] + lam * terms[2]))
            self._factor = factor
            self._factor_at = lam
        return self._factor

    def _choice(self) -> cost.Factorisation:
        """Offer iteration, and the sparse factors unless their pattern is too dear to form."""
        links = self._lagged.nnz + self._dummies.nnz
        iterating = _PRODUCTS * cost.product_seconds(self._lagged.shape[0], links, 8)
        lengths = np.diff(self._lagged.indptr).astype(float)
        affordable = not self._filled and 1e-8 * (lengths @ lengths) < 5 * iterating
        upper = self._sparse_terms[0] if affordable else None
        return quickest_definite(self._rank, upper, iterating)

    def _iterate(self, lam: float, columns: Array, tolerance: float) -> Array | None:
        scale = self._scale[:, None]
        shifted = _Complement(*self.filtered(lam), scale)
        found = krylov_solve(shifted, 1.0, columns * scale, True, tolerance, _MOST_PRODUCTS)[0]
        return None if found is None else found * scale

    def _refuse_if_huge(self) -> None:
        remedy = (
            "It is needed because lambda is so near its limit, or the levels so loosely "
            "connected, that iteration failed. Absorb fewer levels, or fit SAR or SARIV."
        )
        options.check_size(self._rank, self._rank, "The effects' Gram matrix", remedy)
        if self._factor is None:
            check_definite_memory(self._sparse_terms[0], "The effects' Gram matrix", remedy)

    @cached_property
    def _scale(self) -> Array:
        return (self._dummies.power(2).T @ np.ones(self._dummies.shape[0])) ** -0.5

    @cached_property
    def _dense_parts(self) -> tuple[Array, Array]:
        return self._dummies.toarray(), self._lagged.toarray()

    def _terms(self) -> list[Sparse]:
        """The terms of D'B'BD in 1, lambda and lambda²."""
        lagged = self._dense_parts[1] if self._filled else self._lagged
        own = self._dummies.T @ self._dummies
        cross = self._dummies.T @ lagged
        return [own + _RIDGE * sparse.diags(own.diagonal()), -cross - cross.T, lagged.T @ lagged]

    @cached_property
    def _dense_terms(self) -> list[Array]:
        terms = (each.toarray() if sparse.issparse(each) else each for each in self._terms())
        return [np.asfortranarray(each) for each in terms]

    @cached_property
    def _sparse_terms(self) -> tuple[Any, list[Array]]:
        """The pattern of the upper triangle, and the terms' entries in it."""
        terms = [sparse.triu(each, format="csr") for each in self._terms()]
        pattern = sparse.csc_matrix(sum(abs(each) for each in terms))
        pattern.sort_indices()
        entries = pattern.tocoo()
        return pattern, [np.asarray(each[entries.row, entries.col]).ravel() for each in terms]


class _Complement:
    """I less the Gram matrix of the columns of ``matrix``, each times its ``scale``."""

    def __init__(self, matrix: Sparse, transposed: Sparse, scale: Array) -> None:
        self._matrix = matrix
        self._transposed = transposed
        self._scale = scale

    def __matmul__(self, block: Array) -> Array:
        return block - self._scale * (self._transposed @ (self._matrix @ (self._scale * block)))
