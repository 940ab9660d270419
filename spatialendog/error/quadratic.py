"""Kelejian and Prucha's two quadratic moments of the innovations e = u - lambda Mu.

They are e'A₁e and e'A₂e, with A₁ = M'M less its diagonal and A₂ = (M + M')/2. As neither matrix
has a diagonal, both have mean zero whatever the variances of e.
"""

import numpy as np
from scipy import sparse

from spatialendog._typing import Array
from spatialendog.linalg import graph
from spatialendog.linalg.moran import symmetric_part
from spatialendog.linalg.operator import LagOperator

_ENTRIES_AT_ONCE = 2e7


class Quadratics:
    """A₁ and A₂. M'M is never held whole, since a few long rows of M would fill it."""

    def __init__(self, operator: LagOperator) -> None:
        # Unweighted, the two moments are comparable only if M has a radius of about 1.
        unit = 1.0 if 0.8 < operator.radius < 1.25 else operator.radius
        self._matrix = operator.matrix / unit
        # With neighbours side by side, the products stay in the cache and are several times faster.
        self._order = graph.local_order(self._matrix, False)
        if self._order is not None:
            self._matrix, self._places = (
                graph.permuted(self._matrix, self._order),
                np.argsort(self._order),
            )
        self._transposed = self._matrix.T.tocsr()
        self._symmetric = symmetric_part(self._matrix)
        self._diagonal = self._transposed.power(2) @ np.ones(operator.n)
        #: The variance of e'A₂e, for innovations of variance 1.
        self.second_variance = 2 * float(self._symmetric.data @ self._symmetric.data)

    def apply(self, block: Array) -> Array:
        """A₁ @ block and A₂ @ block, along a first axis."""
        block = self._reordered(block)
        first = self._transposed @ (self._matrix @ block) - (self._diagonal * block.T).T
        images = np.array([first, self._symmetric @ block])
        return images if self._order is None else images.take(self._places, axis=1)

    def _reordered(self, block: Array) -> Array:
        return block if self._order is None else block.take(self._order, axis=0)

    def variance_forms(self, columns: Array) -> Array:
        """2 tr(A_r diag(c_i) A_s diag(c_j)) for the columns c, indexed by r, s, i and j."""
        (n, k), columns = columns.shape, self._reordered(columns)
        forms, matrix, transposed = np.zeros((2, 2, k, k)), self._matrix, self._transposed
        dense = matrix.toarray() if matrix.nnz > 0.1 * n**2 else None
        lengths = np.diff(matrix.indptr).astype(float)
        pieces = int(min(lengths @ lengths, float(n) ** 2) // _ENTRIES_AT_ONCE) + 1
        step = -(-n // pieces)
        for rows in (slice(start, start + step) for start in range(0, n, step)):
            if dense is None:
                first = transposed[rows] @ matrix
            else:
                first = sparse.csr_array(dense[:, rows].T @ dense)
            second = self._symmetric[rows]
            forms[0, 1] += columns[rows].T @ (first.multiply(second) @ columns)
            first.data **= 2
            forms[0, 0] += columns[rows].T @ (first @ columns)
        forms[0, 0] -= (columns.T * self._diagonal**2) @ columns
        forms[1, 0], forms[1, 1] = forms[0, 1], columns.T @ (self._symmetric.power(2) @ columns)
        return 2 * forms
