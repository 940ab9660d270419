"""The form in which a weights matrix multiplies fastest: sparse, dense, or dense blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spatialendog._typing import Array, Sparse
from spatialendog.linalg import cost

_LEAST_DEGREE = 128  # in smaller blocks BLAS gains too little to repay the search for them


@dataclass(frozen=True)
class DenseBlocks:
    """A matrix whose components are mostly filled, as in a panel of inverse distances."""

    n: int
    blocks: Sequence[tuple[Array | slice, Array]]  #: the rows of each component, and its weights

    @property
    def T(self) -> "DenseBlocks":
        """The transpose."""
        return DenseBlocks(self.n, [(rows, block.T) for rows, block in self.blocks])

    def __matmul__(self, values: Array) -> Array:
        image = np.zeros(values.shape)
        for rows, block in self.blocks:
            image[rows] = block @ values[rows]
        return image


def fastest_form(matrix: Sparse) -> Sparse:
    """A dense array or ``DenseBlocks`` if those are mostly filled, else the matrix itself."""
    n = matrix.shape[0]
    if matrix.nnz > cost.DENSE_SHARE * n**2:
        return matrix.toarray()
    if matrix.nnz < _LEAST_DEGREE * n:
        return matrix
    labels = csgraph.connected_components(matrix, connection="strong")[1]
    sizes = np.bincount(labels)
    if matrix.nnz <= cost.DENSE_SHARE * (sizes @ sizes):
        return matrix
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
    blocks = [(rows, matrix[rows][:, rows].toarray()) for rows in members if len(rows) > 1]
    within = sum(np.count_nonzero(block) for _, block in blocks)
    return DenseBlocks(n, blocks) if within == matrix.nnz else matrix


def dense_blocks(form: Sparse) -> Sequence[tuple[Array | slice, Array]]:
    """The rows and weights of each block of a ``fastest_form``; none if it is sparse."""
    if sparse.issparse(form):
        return []
    return form.blocks if isinstance(form, DenseBlocks) else [(slice(None), form)]
