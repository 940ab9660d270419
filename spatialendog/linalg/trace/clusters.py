"""A kernel K, split into K₀, its entries within clusters, and B = K - K₀.

No block of K is formed but in small samples. K₀ times a vector is what K gives each cluster back
from that cluster's own part of the vector. Clusters that are far apart hardly reach each other, so
all those of one colour share a single product with K, and random signs make what they do reach
cancel on average.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.linalg import graph
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.projection import indicator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.diagonal import ResidualDiagonal
from spatialendog.linalg.trace.kernels import ResidualKernel
from spatialendog.linalg.trace.probing import WIDTH, Signs, leading_rows

_FIRST_PROBE = 100_000
_ENTRIES = 60_000  # that the probes of B times a block hold, if the block itself has fewer


@dataclass(frozen=True)
class Split:
    """K₀ and B, at one value of the spatial parameters."""

    image: Array  #: K₀e
    error: float  #: two standard errors of e'K₀e; 0 if no probe was needed
    between: Callable[[Array], Array]  #: B @ block, or an unbiased estimate of it
    diagonal: Array | None = None  #: K₀, if it is diagonal


class WithinClusters:
    """Splits the kernels of one spatial parameter. The work never falls between calls.

    Parameters
    ----------
    operator : LagOperator
        The weights that the parameter multiplies.
    codes : array of int, shape (n,)
        Each row's cluster, from 0.
    links : sparse matrix
        Every link along which the kernel can pass, which may be those of two weights.
    """

    def __init__(self, operator: LagOperator, codes: Array, links: Sparse) -> None:
        self._operator = operator
        self._codes = codes
        self._links = links
        self._count = int(codes.max()) + 1
        #: Whether K₀ is diagonal, as for single rows and for the units of a panel.
        self.separated = self._count == operator.n or graph.separates(links, codes)
        self._width = WIDTH  # the number of colours
        self._colours: Array | None = None
        self._error = 0.0
        self._measured_at: float | None = None  # the rho of that error
        self._last_diagonal: dict[float, tuple[Array, float]] = {}  # by its rho

    def split(self, kernel: ResidualKernel, resid: Array, tolerance: float) -> Split:
        """The parts of ``kernel``, with an error in e'K₀e that is aimed at ``tolerance``.

        A tolerance of 0 asks for exact parts, and an infinite one repeats the last call's work.
        """
        if self.separated:
            diagonal, error = self.diagonal(kernel, resid**2, tolerance)

            def between(block: Array) -> Array:
                return _product(kernel, block) - diagonal[:, None] * block

            return Split(diagonal * resid, error, between, diagonal)
        if (within := self._matrix(kernel, tolerance)) is not None:
            return Split(within @ resid, 0.0, lambda each: _product(kernel, each) - within @ each)
        image = self._probed(kernel, resid, resid, tolerance)
        return Split(image, self._error, lambda block: self._between(kernel, block))

    def diagonal(
        self, kernel: ResidualKernel, weights: Array, tolerance: float
    ) -> tuple[Array, float]:
        """K₀ where it is diagonal, and two standard errors of its sum with the ``weights``."""
        if kernel.rho is not None:
            diagonal, error = self._multiplier_diagonal(kernel.rho, weights, tolerance)
            return kernel.sign * diagonal, error
        if (within := self._matrix(kernel, tolerance)) is not None:
            return within.diagonal(), 0.0
        return self._probed(kernel, np.ones(len(weights)), weights, tolerance), self._error

    def _multiplier_diagonal(
        self, rho: float, weights: Array, tolerance: float
    ) -> tuple[Array, float]:
        """diag G. In a balanced panel it is found for one period."""
        if rho in self._last_diagonal and not np.isfinite(tolerance):  # another parameter moved
            return self._last_diagonal[rho]
        repeats = self._operator.unscaled.repeats
        if repeats:
            weights = weights[repeats.rows].sum(axis=0)
        diagonal, error = self._diagonals.of_multiplier(rho, weights, tolerance)
        if repeats:
            diagonal = repeats.unfold(np.tile(diagonal[:, None], len(repeats.rows)))[:, 0]
        if np.isfinite(tolerance):
            self._last_diagonal = {rho: (diagonal, error)}
        return diagonal, error

    def _matrix(self, kernel: ResidualKernel, tolerance: float) -> Sparse | None:
        """K₀ itself, if K is W or the rows are few."""
        if kernel.rho == 0:
            return kernel.sign * self._weights_within
        limit = wanted().exact_rows if tolerance else wanted().exact_rows_on_request
        return self._exact(kernel) if self._operator.n <= limit else None

    @cached_property
    def _weights_within(self) -> Sparse:
        matrix = self._operator.matrix
        return matrix - graph.links_between(matrix, self._codes)

    @cached_property
    def _diagonals(self) -> ResidualDiagonal:
        operator = self._operator.unscaled.block or self._operator.unscaled
        return ResidualDiagonal(operator, orthonormal_basis(np.empty((operator.n, 0))))

    def _exact(self, kernel: ResidualKernel) -> Sparse:
        """K₀, from a product with every column."""
        codes = self._codes
        parts = []
        start = 0
        for block in traces.identity_blocks(len(codes)):
            own = codes[start : start + block.shape[1]]
            parts.append(sparse.csr_array(kernel.product(block) * (codes[:, None] == own)))
            start += block.shape[1]
        return sparse.csr_array(sparse.hstack(parts))

    # Probes

    @cached_property
    def _leaders(self) -> Array:
        return leading_rows(self._operator, self._codes)

    def _signs(self, number: int) -> Array:
        """Eight columns of random signs, each the same throughout a cluster."""
        return Signs(self._operator, _FIRST_PROBE, rows=self._leaders[self._codes])(number)

    def _rest(self, kernel: ResidualKernel, block: Array) -> Array:
        """K @ block, less K's leading term in W, whose entries are known."""
        return _product(kernel, block) - kernel.sign * self._operator.product(block)

    def _between(self, kernel: ResidualKernel, block: Array) -> Array:
        # A column's noise does not grow with n as the score does, so few rows need more probes.
        repeats = int(np.clip(_ENTRIES // block.size, 1, 16))
        within = np.zeros(block.shape)
        for number in range(1, repeats + 1):
            signs = self._signs(number)[:, np.arange(block.shape[1]) % WIDTH]
            within += signs * self._rest(kernel, signs * block) / repeats
        return _product(kernel, block) - within - kernel.sign * (self._weights_within @ block)

    def _probed(
        self, kernel: ResidualKernel, vector: Array, weights: Array, tolerance: float
    ) -> Array:
        """K₀ @ vector, with enough colours for its sum with the ``weights``."""
        signs = self._signs(0)
        known = kernel.sign * (self._weights_within @ vector)
        while True:
            first = self._by_colour(kernel, vector, signs[:, 0])
            if self._width >= self._count:  # each cluster has a product of its own
                self._error = 0.0
                return known + first
            if not np.isfinite(tolerance) or self._error_still_holds(kernel):
                return known + first
            second = self._by_colour(kernel, vector, signs[:, 1])
            # Each pair of clusters is in two of these differences, and may add up in the sum.
            gaps = np.bincount(self._codes, weights * (first - second))
            self._error = 2 * float(np.linalg.norm(gaps))
            if self._error <= tolerance or self._width >= wanted().colours:
                self._measured_at = kernel.rho
                return known + first
            self._width *= 2
            self._colours = None

    def _error_still_holds(self, kernel: ResidualKernel) -> bool:
        """Whether it was measured at a kernel that reaches about as far as this one."""
        if kernel.rho is None or self._measured_at is None:
            return False
        return abs(kernel.rho - self._measured_at) < 0.05 * self._operator.pole_distance(kernel.rho)

    def _by_colour(self, kernel: ResidualKernel, vector: Array, signs: Array) -> Array:
        """The entries of ``_rest`` within clusters times ``vector``, with one probe a colour."""
        if self._colours is None:
            self._colours = self._coloured()[self._codes]
        colours = self._colours
        image = np.zeros(len(vector))
        for start in range(0, min(self._width, self._count), WIDTH):
            rows = np.flatnonzero((start <= colours) & (colours < start + WIDTH))
            block = np.zeros((len(vector), WIDTH))
            block[rows, colours[rows] - start] = (signs * vector)[rows]
            image[rows] = self._rest(kernel, block)[rows, colours[rows] - start]
        return signs * image

    def _coloured(self) -> Array:
        """A colour for each cluster, such that near ones differ wherever the colours suffice."""
        # The ranks follow W's units, so that the order of the rows changes nothing.
        ranks = np.empty(self._count, dtype=int)
        shuffled = np.random.default_rng(0).permutation(self._count)
        ranks[np.argsort(self._operator.units[self._leaders])] = shuffled
        if self._width >= self._count:
            return ranks
        members = indicator(self._codes)
        adjacent = members.T @ abs(self._links) @ members
        adjacent = sparse.csr_array(adjacent + adjacent.T + sparse.identity(self._count))
        near = adjacent
        # On a map, about half as many colours as a cluster has near ones keep those apart.
        for _ in range(4):
            if near.nnz > self._width * self._count or adjacent.nnz > self._width * self._count:
                break
            wider = near @ adjacent
            if wider.nnz > 2 * self._width * self._count:
                break
            near = wider
        return graph.colouring(near, ranks, self._width)


def _product(kernel: ResidualKernel, block: Array) -> Array:
    exact = traces.is_exact(kernel.operator) or kernel.exact
    return kernel.product(block, False, 1e-14 if exact else wanted().probe_solve)
