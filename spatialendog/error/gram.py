"""Solves with D'B'BD, the Gram matrix of the filtered dummies, where B = I - lambda M.

It links two levels wherever M'M links their rows. On a map its factor stays sparse, or within a
band. With unit effects on a network it fills in completely, and conjugate gradients serve instead.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from spatialendog import options
from spatialendog._typing import Array, Sparse
from spatialendog.linalg import cost
from spatialendog.linalg.solve.banded import Band, BandCholesky
from spatialendog.linalg.solve.fill import predict_fill
from spatialendog.linalg.solve.iterative import krylov_solve
from spatialendog.memory import check_memory, has_memory

_RIDGE = 1e-13  # keeps the pivots positive where B all but annihilates a constant
_PRODUCTS = 150  # with BD on eight columns, in the solves of a typical value of lambda
_MOST_PRODUCTS = 3000
_LEAST_ENTRY_BYTES = 16  # in qdldl's factor: a value and its row
_DENSE_COPIES = 5  # three terms in lambda, their sum, and the factor before it


class FilteredGram:
    """``dummies`` is D and ``lagged`` is MD. With ``dense`` the factor is always LAPACK's."""

    def __init__(self, dummies: Sparse, lagged: Sparse, dense: bool) -> None:
        self._dummies = dummies
        self._lagged = lagged
        self._rank = dummies.shape[1]
        self._factor: Any = None
        self._factor_at = np.nan
        self._last: tuple[float, tuple[Sparse, Sparse]] | None = None
        self._filled = lagged.nnz > 0.1 * lagged.shape[0] * self._rank
        #: "dense", "sparse", "banded" or "iterative".
        self.method = "dense" if dense else self._quickest()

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
        factor = self.factor(lam)
        if isinstance(factor, np.ndarray):
            return linalg.cho_solve((factor, False), values, check_finite=False)
        if isinstance(factor, BandCholesky):
            return factor.solve(columns).reshape(values.shape)
        solved = [factor.solve(column) for column in np.ascontiguousarray(columns.T)]
        return np.array(solved).T.reshape(values.shape)

    def logdet(self, lam: float) -> float:
        """log|D'B'BD|."""
        factor = self.factor(lam)
        if isinstance(factor, BandCholesky):
            return factor.logdet()
        pivots = factor.diagonal() ** 2 if isinstance(factor, np.ndarray) else factor.factors()[1]
        return float(np.log(pivots).sum())

    def factor(self, lam: float) -> Any:
        """The upper Cholesky factor if the method is dense, and otherwise a solver."""
        if lam != self._factor_at:
            self._factor_at = np.nan
            dense = self.method == "dense"
            terms = self._dense_terms if dense else self._sparse_terms[1]
            values = terms[0] + lam * (terms[1] + lam * terms[2])
            if dense:
                self._factor = linalg.cholesky(values, overwrite_a=True, check_finite=False)
            elif self.method == "banded":
                self._factor = self._factor or BandCholesky(self._band, self._sparse_terms[0])
                self._factor.factorize(values)
            else:
                self._factorise_sparse(values)
            self._factor_at = lam
        return self._factor

    def _factorise_sparse(self, values: Array) -> None:
        import qdldl

        gram = self._sparse_terms[0]
        gram.data = values
        if self._factor is None:
            self._factor = qdldl.Solver(gram, upper=True)
        else:
            self._factor.update(gram, upper=True)

    def _quickest(self) -> str:
        (n, rank) = self._lagged.shape
        links = self._lagged.nnz
        iterating = _PRODUCTS * cost.product_seconds(n, links + self._dummies.nnz, 8)
        seconds = {"iterative": iterating, "dense": cost.dense_lu(rank).seconds / 2}
        lengths = np.diff(self._lagged.indptr).astype(float)
        if not self._filled and 1e-8 * (lengths @ lengths) < 5 * iterating:
            pattern = self._pattern()
            fill = predict_fill(pattern, np.arange(rank), True)
            sparse_factor = cost.sparse_ldl(rank, pattern.nnz, fill)
            if has_memory(sparse_factor.bytes):
                seconds["sparse"] = sparse_factor.seconds
            if self._band.bytes <= options.max_array_bytes and has_memory(self._band.bytes):
                seconds["banded"] = self._band.seconds
        if 8 * rank**2 > options.max_array_bytes or not has_memory(_DENSE_COPIES * 8 * rank**2):
            del seconds["dense"]
        return min(seconds, key=seconds.__getitem__)

    def _pattern(self) -> Sparse:
        upper = sparse.triu(self._sparse_terms[0], 1)
        return sparse.csr_array(upper + upper.T)

    @cached_property
    def _band(self) -> Band:
        return Band(self._pattern())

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
            fill = predict_fill(self._pattern(), np.arange(self._rank), True)
            check_memory(_LEAST_ENTRY_BYTES * fill.entries, "The effects' Gram matrix", remedy)

    @cached_property
    def _scale(self) -> Array:
        return (self._dummies.T @ np.ones(self._dummies.shape[0])) ** -0.5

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
