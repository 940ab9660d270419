"""Exact traces of the first powers of a sparse matrix, and what they cost."""

from functools import cached_property

import numpy as np

from spatialendog._typing import Array, Sparse

_SECONDS_PER_TERM = 8e-9  # one multiplication inside a product of sparse matrices
_ROW_BLOCK_ENTRIES = 2e6


class Moments:
    """tr(W^j) for j up to twice ``half``, from the rows of W^half."""

    def __init__(self, matrix: Sparse, symmetric: bool, units: Array) -> None:
        self._matrix, self._symmetric, self._units = matrix, symmetric, units
        self._traces: dict[int, Array] = {}
        self._terms = [0.0]
        self._sample: Sparse | None = None

    @cached_property
    def _transposed(self) -> Sparse:
        return self._matrix if self._symmetric else self._matrix.T.tocsr()

    def traces(self, half: int) -> Array:
        """The traces of the powers 0 to ``2 * half``."""
        if half not in self._traces:
            rows = (
                _ROW_BLOCK_ENTRIES * len(self._units) / max(self.terms(half), self._matrix.nnz, 1)
            )
            self._traces[half] = _traces(self._matrix, self._transposed, half, max(int(rows), 1))
        return self._traces[half]

    def terms(self, half: int) -> float:
        """The multiplications that W^half takes; beyond W², as a sample of rows suggests."""
        matrix, n = self._matrix, len(self._units)
        while len(self._terms) < half:
            degree = np.diff(matrix.indptr).astype(float)
            if len(self._terms) == 1:
                into = degree if self._symmetric else np.diff(self._transposed.indptr)
                more = into @ degree
            else:
                if self._sample is None:
                    self._sample = matrix[np.flatnonzero(self._units % max(n // 32, 1) == 0)]
                self._sample = self._sample @ matrix
                more = degree[self._sample.indices].sum() * n / self._sample.shape[0]
            self._terms.append(self._terms[-1] + float(more))
        return self._terms[half - 1]

    def seconds(self, half: int) -> float:
        """The predicted time of ``traces``."""
        return _SECONDS_PER_TERM * self.terms(half) * (1 if self._symmetric else 2.5)


def power_traces(matrix: Sparse, transposed: Sparse, half: int) -> Array:
    """Exact tr(W^j) for j = 0..2*half, or for fewer powers if they would fill in too fast."""
    n = matrix.shape[0]
    moments = Moments(matrix, transposed is matrix, np.arange(n))
    affordable = 1
    while affordable < half and moments.terms(affordable + 1) <= 1e4 * n:
        affordable += 1
    return moments.traces(affordable)


def _traces(matrix: Sparse, transposed: Sparse, half: int, step: int) -> Array:
    n, same = matrix.shape[0], transposed is matrix
    traces = np.zeros(2 * half + 1)
    traces[:2] = n, matrix.diagonal().sum()
    if same and half == 1:
        traces[2] = matrix.data @ matrix.data
        return traces
    for start in range(0, n, step):
        left = matrix[start : start + step]
        right = left if same else transposed[start : start + step]
        for power in range(1, half + 1):
            if power > 1:
                left = left @ matrix
                traces[2 * power - 1] += left.multiply(right).data.sum()
                right = left if same else right @ transposed
            traces[2 * power] += left.data @ left.data if same else left.multiply(right).data.sum()
    return traces
