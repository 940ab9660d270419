"""Factors of positive definite matrices whose entries change while their pattern stays.

Each has ``factorize(values)``, ``logdet()`` and ``solve(block)``, as ``banded.BandCholesky`` does.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from spatialendog._typing import Array


class DenseCholesky:
    """LAPACK's factor."""

    upper: Array  #: R, where R'R is the matrix

    def factorize(self, values: Array) -> None:
        """``values`` is the whole matrix, which is overwritten."""
        self.upper = linalg.cholesky(values, overwrite_a=True, check_finite=False)

    def logdet(self) -> float:
        return float(np.log(self.upper.diagonal() ** 2).sum())

    def solve(self, block: Array) -> Array:
        return linalg.cho_solve((self.upper, False), block, check_finite=False)


class SparseCholesky:
    """qdldl's LDL', for the pattern of an ``upper`` triangle with sorted indices.

    The ordering and the pattern of the factor are found once.
    """

    def __init__(self, upper: sparse.csc_matrix) -> None:
        self._upper = upper
        self._solver: Any = None

    def factorize(self, values: Array) -> None:
        """``values`` are the triangle's stored entries, which they replace."""
        import qdldl

        self._upper.data = values
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
        else:
            self._solver.update(self._upper, upper=True)

    def pivots(self) -> Array:
        """The diagonal of D."""
        try:
            return self._solver.factors()[1]
        except RuntimeError as error:  # qdldl copies the whole factor, and so reports a failure
            raise MemoryError("a sparse factorisation") from error

    def logdet(self) -> float:
        return float(np.log(self.pivots()).sum())

    def solve(self, block: Array) -> Array:
        columns = np.ascontiguousarray(block.T)
        return np.array([self._solver.solve(column) for column in columns]).T
