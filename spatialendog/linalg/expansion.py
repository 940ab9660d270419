"""Functions of a large sparse matrix by polynomial expansion: traces and products.

A symmetric matrix is expanded in Chebyshev polynomials, any other in powers. The first moments
tr P_j(W) are exact and the rest are estimated from fixed random probes.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

import numpy as np
from scipy import fft, sparse
from scipy.sparse import csgraph

from spatialendog._typing import Array, Sparse
from spatialendog.linalg.spectrum import with_data

Function = Callable[[Array], Array]

# Levels of refinement, as (exact moments, probes).
_LEVELS = ((4, 8), (6, 8), (8, 16), (12, 32))
_NODES = 2048
_CHEBYSHEV_NODES = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
_CIRCLE = np.exp(2j * np.pi * np.arange(_NODES) / _NODES)
_REORDER_ROWS = 30_000  # beyond this, blocks of vectors leave the cache unless neighbours adjoin
_TRACE_TOLERANCE = 1e-6


def probe_block(n: int, number: int, width: int = 8) -> Array:
    """The ``number``-th block of random signs; the same on every call."""
    bits = np.random.default_rng([n, number]).integers(0, 2, (n, width), dtype=np.int8)
    return 2 * bits - 1


@dataclass(frozen=True)
class Trace:
    """An estimated trace. ``error`` is two standard errors plus the truncation error."""

    value: float
    error: float
    terms: int
    level: int


class Expansion:
    """Expands functions that are analytic within ``radius``, a bound on the spectrum.

    ``units`` numbers the rows in an order that does not depend on the user's, so that shuffling
    the data leaves the probes, and hence every estimate, unchanged.
    """

    def __init__(self, matrix: Sparse, radius: float, symmetric: bool, units: Array) -> None:
        self.n, self.radius, self.symmetric = matrix.shape[0], radius, symmetric
        self._order = None
        if self.n > _REORDER_ROWS:
            self._order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=symmetric)
            self._inverse = np.empty_like(self._order)
            self._inverse[self._order] = np.arange(self.n)
            rows = matrix[self._order]
            matrix = sparse.csr_array(
                (rows.data, self._inverse[rows.indices], rows.indptr), shape=matrix.shape
            )
            units = units[self._order]
        self._matrix, self._units = with_data(matrix, matrix.data / radius), units
        self._probed: dict[int, list[Array]] = {}
        self._paused: dict[int, Iterator[Array]] = {}
        self._lock = threading.Lock()
        self._exact: dict[int, Array] = {}

    def coefficients(self, function: Function, tolerance: float, most: int) -> Array | None:
        """Coefficients up to a relative ``tolerance``, or None if more than ``most`` are needed."""
        if self.symmetric:
            values = fft.dct(function(self.radius * _CHEBYSHEV_NODES)) / _NODES
            values[0] /= 2
        else:
            values = fft.fft(function(self.radius * _CIRCLE)).real / _NODES
        sizes = np.abs(values[: _NODES // 2])
        large = np.flatnonzero(sizes > tolerance * sizes.max())
        terms = max(large[-1] + 1, 2) if len(large) else 2
        return values[:terms] if terms <= min(most, _NODES // 4) else None

    def apply(self, coefficients: Array, block: Array, transpose: bool = False) -> Array:
        """f(W) @ block, or f(W)' @ block."""
        matrix = self._transposed if transpose else self._matrix
        block = np.ascontiguousarray(block) if self._order is None else block[self._order]
        total = np.zeros_like(block)
        for weight, term in zip(coefficients, self._polynomials(matrix, block), strict=False):
            total += weight * term
        return total if self._order is None else total[self._inverse]

    def trace(self, function: Function, most: int, level: int = 0) -> Trace | None:
        """tr f(W) at one level of refinement, or None if the expansion is too long."""
        weights = self.coefficients(function, _TRACE_TOLERANCE, most)
        if weights is None:
            return None
        exact_moments, probes = _LEVELS[level]
        blocks = [self._probe_moments(b, len(weights)) for b in range(probes // 8)]
        moments = np.hstack(blocks)
        exact = self._exact_moments(exact_moments)[: len(weights)]
        moments[: len(exact)] = exact[:, None]
        draws = weights @ moments
        # The omitted terms shrink geometrically, at a rate that the length reveals.
        tail = np.abs(weights).max() * _TRACE_TOLERANCE * (1 + len(weights) / 13)
        truncation = tail * np.abs(moments[-3:].mean(axis=1)).max()
        error = 2 * draws.std(ddof=1) / np.sqrt(probes) + truncation
        return Trace(float(draws.mean()), float(error), len(weights), level)

    def refined_trace(self, function: Function, most: int, tolerance: float) -> Trace | None:
        """tr f(W) at the first level whose error is within ``tolerance``, or None."""
        first = self.trace(function, most)
        if first is None or first.error <= tolerance:
            return first
        weights = self.coefficients(function, _TRACE_TOLERANCE, most)
        assert weights is not None
        noise = [np.sum(weights[exact + 1 :] ** 2) / probes for exact, probes in _LEVELS]
        for level in range(1, len(_LEVELS)):
            if first.error**2 * noise[level] <= tolerance**2 * noise[0]:  # worth trying
                trace = self.trace(function, most, level)
                if trace is not None and trace.error <= tolerance:
                    return trace
        return None

    def release(self) -> None:
        """Free the vectors from which the probes' series would resume; their moments stay."""
        with self._lock:
            self._paused.clear()

    @cached_property
    def _transposed(self) -> Sparse:
        return self._matrix if self.symmetric else self._matrix.T.tocsr()

    def _polynomials(self, matrix: Sparse, block: Array) -> Iterator[Array]:
        """P_0(W) block, P_1(W) block, and so on."""
        yield block
        previous, current = block, matrix @ block
        while True:
            yield current
            following = matrix @ current
            if self.symmetric:
                following *= 2
                following -= previous
            previous, current = current, following

    def _probe_moments(self, number: int, terms: int) -> Array:
        """z' P_j(W) z for j < terms, one column for each probe in block ``number``."""
        with self._lock:  # a series is resumed in place
            rows = self._probed.setdefault(number, [])
            if len(rows) < terms:
                # Taken out while it runs, so that an interrupt cannot leave a dead one behind.
                series = self._paused.pop(number, None)
                series = series or islice(self._moment_series(number), len(rows), None)
                rows.extend(islice(series, terms - len(rows)))
                self._paused[number] = series
            return np.array(rows[:terms])

    def _moment_series(self, number: int) -> Iterator[Array]:
        probes = probe_block(self.n, number)[self._units].astype(float)
        series = self._polynomials(self._matrix, probes)
        if self.symmetric:  # T_i T_j = (T_{i+j} + T_{|i-j|}) / 2 halves the products
            zeroth, first = _dots(probes, probes), None
            yield zeroth
            for previous, current in pairwise(series):
                cross = _dots(previous, current)
                first = cross if first is None else first
                yield 2 * cross - first
                yield 2 * _dots(current, current) - zeroth
        else:
            yield from (_dots(probes, current) for current in series)

    def _exact_moments(self, highest: int) -> Array:
        if highest not in self._exact:
            traces = power_traces(self._matrix, self._transposed, highest // 2)
            if self.symmetric:
                unit = np.eye(len(traces))
                to_powers = (np.polynomial.chebyshev.cheb2poly(row) for row in unit)
                traces = np.array([c @ traces[: len(c)] for c in to_powers])
            self._exact[highest] = traces
        return self._exact[highest]


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


def power_traces(matrix: Sparse, transposed: Sparse, half: int) -> Array:
    """Exact tr(W^j) for j = 0..2*half, or for fewer powers if they would fill in too fast."""
    n, degree = matrix.shape[0], matrix.nnz / matrix.shape[0]
    sample = matrix[:: max(n // 64, 1)]
    for power in range(1, half):
        if degree * sample.nnz / sample.shape[0] > 5000:  # multiplications for each row
            half = power
            break
        sample = sample @ matrix
    traces = np.zeros(2 * half + 1)
    traces[:2] = n, matrix.diagonal().sum()
    step = max(int(2e6 * sample.shape[0] / max(sample.nnz, 1)), 1)
    for start in range(0, n, step):
        left, right = matrix[start : start + step], transposed[start : start + step]
        for power in range(1, half + 1):
            if power > 1:
                left = left @ matrix
                traces[2 * power - 1] += left.multiply(right).data.sum()
                right = left if transposed is matrix else right @ transposed
            same = transposed is matrix
            traces[2 * power] += left.data @ left.data if same else left.multiply(right).data.sum()
    return traces
