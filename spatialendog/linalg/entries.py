"""The stored entries of a CSR matrix, row by row."""

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse


def row_numbers(matrix: Sparse) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def with_data(matrix: Sparse, data: Array) -> Sparse:
    """A matrix with the same pattern and other values."""
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def common_row_sum(matrix: Sparse, tolerance: float = 1e-12) -> float | None:
    """The sum that all non-empty rows share, or None if they differ."""
    sums = (matrix @ np.ones(matrix.shape[0]))[np.diff(matrix.indptr) > 0]
    if not len(sums) or np.ptp(sums) > tolerance * np.abs(sums).max():
        return None
    return float(f"{np.median(sums):.14g}")
