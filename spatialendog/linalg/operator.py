"""A weights matrix as a linear operator: spectrum, log-determinant and solves."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.linalg import spectrum
from spatialendog.linalg.expansion import Expansion, Function
from spatialendog.linalg.factor import DenseLU, SparseLDL, SparseLU
from spatialendog.linalg.unit_roots import closed_classes

T = TypeVar("T")
EXACT_LOGDET_ROWS = 50_000  #: up to here every log-determinant that is reported is exact


@dataclass(frozen=True)
class LogDet:
    """log|I - rho W| at one rho, with tr G and tr G², its first two derivatives negated.

    G = W (I - rho W)⁻¹. ``error`` is the estimated error of ``trace``, 0 if it is exact.
    """

    rho: float
    value: float
    trace: float
    trace_square: float
    method: str
    error: float = 0.0

    def moved(self, rho: float) -> "LogDet":
        """The same quantities at a very close rho, by Taylor's formula."""
        step = rho - self.rho
        value = self.value - step * (self.trace + step * self.trace_square / 2)
        trace = self.trace + step * self.trace_square
        return LogDet(rho, value, trace, self.trace_square, self.method, self.error)


class LagOperator:
    """A sparse W with what has been computed about it, each thing on first use.

    Parameters
    ----------
    matrix : csr_array
        Square, with sorted indices and no stored zeros.
    units : array, optional
        A permutation that gives each row its rank in an order independent of the data's.

    Examples
    --------
    >>> from scipy import sparse
    >>> pair = LagOperator(sparse.csr_array([[0.0, 2.0], [2.0, 0.0]]))
    >>> pair.bounds
    (-0.5, 0.5)
    >>> round(pair.logdet(0.25).value, 6)  # log(1 - 0.5**2)
    -0.287682
    """

    def __init__(self, matrix: Sparse, units: Array | None = None) -> None:
        self.matrix, self.n = matrix, matrix.shape[0]
        self.units = np.arange(self.n) if units is None else units
        self._filled = self.n <= 150 or matrix.nnz > 0.1 * self.n**2
        #: Whether W is small or mostly filled, so that all its eigenvalues are affordable.
        self.dense = self._filled or self.n <= spectrum.DENSE_ROWS
        # A series beats a factorisation, whose cost grows like n^1.5, up to about this length.
        self._longest_series = int(self.n**0.5 / 2.5)
        self._limits: dict[int, float] = {}
        self._factors: dict[type, tuple[Any, float]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        return LagOperator, (self.matrix, self.units)

    @cached_property
    def similar(self) -> tuple[Sparse, Array] | None:
        """A symmetric matrix similar to W and the diagonal scaling that gives it, if any."""
        return spectrum.symmetrize(self.matrix)

    @cached_property
    def radius(self) -> float:
        """An upper bound on the spectral radius of |W|."""
        return spectrum.radius_bound(self.matrix)

    @cached_property
    def stochastic_root(self) -> float | None:
        """The common row sum of a non-negative W, if that is its largest eigenvalue."""
        total = spectrum.common_row_sum(self.matrix) if self.matrix.data.min() > 0 else None
        if total is None or np.diff(self.matrix.indptr).all():
            return total
        return total if closed_classes(self.matrix).max() >= 0 else None

    @cached_property
    def eigenvalues(self) -> Array:
        """All eigenvalues; for the dense path only."""
        if self.similar:
            values = np.linalg.eigvalsh(self.similar[0].toarray())
        else:
            values = np.linalg.eigvals(self.matrix.toarray())
        if root := self.stochastic_root:  # near the pole, rounding in a unit root would matter
            values[np.abs(values - root) < 1e-12 * root] = root
        return values

    @cached_property
    def expansion(self) -> Expansion:
        """Polynomial expansions in W, or in the symmetric matrix similar to it."""
        matrix = self.similar[0] if self.similar else self.matrix
        return Expansion(matrix, self.radius, self.similar is not None, self.units)

    @property
    def bounds(self) -> tuple[float, float]:
        """The interval around 0 in which I - rho W is invertible."""
        return self.limit(-1), self.limit(1)

    def limit(self, side: int) -> float:
        """The reciprocal of the extreme real eigenvalue of sign ``side``; infinite if none.

        For a large W that is not similar to a symmetric matrix, the extreme real part of any
        eigenvalue stands in, which can only narrow the range.
        """
        if side not in self._limits:
            if side > 0 and self.stochastic_root:
                value = self.stochastic_root
            elif self.dense:
                values = self.eigenvalues
                real = values.real[np.abs(values.imag) <= 1e-7 * self.radius]
                value = side * np.max(side * real, initial=0.0)
            else:
                matrix = self.similar[0] if self.similar else self.matrix
                which = "largest" if side > 0 else "smallest"
                value = spectrum.extreme_eigenvalue(matrix, which, self.similar is not None)
            exists = side * value > 1e-9 * self.radius
            self._limits[side] = float(1 / value if exists else side * np.inf)
        return self._limits[side]

    def pole(self, rho: float, side: int) -> float:
        """The limit on one side, or while rho is far from it a cheap value that is no wider."""
        return side / self.radius if side * rho * self.radius < 0.9 else self.limit(side)

    def admits(self, rho: float) -> bool:
        """Whether rho is strictly inside the bounds."""
        side = 1 if rho >= 0 else -1
        return bool(abs(rho) < abs(self.pole(rho, side)))

    def logdet(self, rho: float, tolerance: float = 0.0) -> LogDet:
        """log|I - rho W| and its derivatives, with an error in tr G of at most ``tolerance``."""
        if self.dense:
            shifted = 1 - rho * self.eigenvalues
            g = self.eigenvalues / shifted
            value = float(np.log(np.abs(shifted)).sum())
            return LogDet(rho, value, g.sum().real, (g * g).sum().real, "exact (eigenvalues)")
        if tolerance > 0 and abs(rho) * self.radius < 1:
            approximate = self._expanded_logdet(rho, tolerance)
            if approximate is not None:
                return approximate
        side = 1 if rho >= 0 else -1
        room = abs(self.pole(rho, side) - rho) if self.admits(rho) else 1e-3 / self.radius
        # Central differences over this step are good to about 1e-8 of each derivative.
        step = 2e-4 * min(room, 1 / self.radius)
        low, high, value = (self.exact_logdet(rho + h) for h in (-step, step, 0.0))
        trace, square = (low - high) / (2 * step), (2 * value - low - high) / step**2
        return LogDet(rho, value, trace, square, "exact (sparse factorisation)")

    def exact_logdet(self, rho: float) -> float:
        """log|I - rho W| alone."""
        if self.dense:
            return self.logdet(rho).value
        return self._with_factor(rho, lambda factor: factor.logdet())

    @property
    def trace_tolerance(self) -> float:
        """The error allowed in the trace of an effect matrix whose diagonal is about 1."""
        # A hundredth of sqrt(n) is that share of the sampling error of a direct effect.
        return 1e-2 * self.n**0.5 if self.n > EXACT_LOGDET_ROWS else 0.0

    def trace(self, function: Function, slack: float = 1.0) -> float:
        """tr f(W) for an entire function; ``slack`` multiplies the error that is allowed."""
        if self.dense:
            return float(function(self.eigenvalues).sum().real)
        tolerance = self.trace_tolerance or 1e-7 * self.n
        size = np.sqrt(np.abs(function(np.array([-self.radius, self.radius]))).prod())
        trace = self.expansion.refined_trace(function, 512, slack * tolerance * size)
        trace = trace or self.expansion.trace(function, 512, level=-1)
        assert trace is not None
        return trace.value

    def solve(
        self, rho: float, block: Array, transpose: bool = False, tolerance: float = 1e-14
    ) -> Array:
        """(I - rho W)⁻¹ @ block, or the same with the transpose."""
        columns, weights = np.asarray(block, dtype=float).reshape(self.n, -1), None
        if not self.dense and abs(rho) * self.radius < 1:
            # Most of a factorisation's cost is the ordering, which a second one reuses.
            most = self._longest_series // (4 if SparseLDL in self._factors else 1)
            weights = self.expansion.coefficients(lambda x: 1 / (1 - rho * x), tolerance, most)
        if weights is None:
            solution = self._with_factor(rho, lambda factor: factor.solve(columns, transpose))
        elif self.similar:
            scale = self.similar[1][:, None] ** (-1 if transpose else 1)
            solution = self.expansion.apply(weights, columns * scale) / scale
        else:
            solution = self.expansion.apply(weights, columns, transpose)
        return solution.reshape(block.shape)

    def multiplier(
        self, rho: float, block: Array, transpose: bool = False, tolerance: float = 1e-14
    ) -> Array:
        """G @ block or G' @ block, where G = W (I - rho W)⁻¹."""
        matrix = self.matrix.T if transpose else self.matrix
        return matrix @ self.solve(rho, block, transpose, tolerance)

    def release(self) -> None:
        """Free the factorisations and probes, which can be many times the size of W."""
        self._factors.clear()
        if "expansion" in vars(self):
            self.expansion.release()

    def _expanded_logdet(self, rho: float, tolerance: float) -> LogDet | None:
        series, most = self.expansion, max(2 * self._longest_series, 60)
        first = series.refined_trace(lambda x: x / (1 - rho * x), most, tolerance)
        if first is None:
            return None
        value = series.trace(lambda x: np.log(1 - rho * x), 2 * most, first.level)
        square = series.trace(lambda x: (x / (1 - rho * x)) ** 2, 2 * most, first.level)
        if value is None or square is None:
            return None
        method = f"{'Chebyshev' if series.symmetric else 'power'} series, {first.terms} terms"
        return LogDet(rho, value.value, first.value, square.value, method, first.error)

    def _with_factor(self, rho: float, use: Callable[[Any], T]) -> T:
        kind: type = DenseLU if self._filled else SparseLU
        arguments: tuple = (self.matrix,)
        if not self.dense and self.similar and self.admits(rho):
            kind, arguments = SparseLDL, self.similar
        with self._lock:  # a factor is updated in place
            known = kind in self._factors
            factor, at = self._factors.pop(kind) if known else (kind(*arguments), np.nan)
            if at != rho:
                factor.factorize(rho)
            self._factors[kind] = factor, rho
            return use(factor)
