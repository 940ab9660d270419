"""The spatial-lag filter S = I - rho_1 W_1 - ... - rho_m W_m."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.estimation.process import Process
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.kernels import KernelProduct
from spatialendog.linalg.trace.logdet import LogDet


class LagProcess(Process):
    """S for the lag and copula models."""

    known: LogDet | None = None  #: the log-determinant at ``theta``, if a fit has found it

    @cached_property
    def _single(self) -> tuple[LagOperator, float]:
        """One operator and one rho that give the same S."""
        if len(self.operators) == 1 or not np.any(self.theta):
            return self.operators[0], float(self.theta[0])
        pairs = zip(self.theta, self.operators, strict=True)
        matrix = sparse.csr_array(sum(rho * operator.matrix for rho, operator in pairs))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return LagOperator(matrix, self.operators[0].units), 1.0

    @property
    def admissible(self) -> bool:
        operator, rho = self._single
        return operator.admits(rho)

    @property
    def linear(self) -> bool:
        return True

    @property
    def single_lag(self) -> tuple[LagOperator, float]:
        return self._single

    def filter(self, values: Array, transpose: bool = False) -> Array:
        pairs = zip(self.theta, self.operators, strict=True)
        return values - sum(rho * operator.product(values, transpose) for rho, operator in pairs)

    def unfilter(self, values: Array) -> Array:
        operator, rho = self._single
        return operator.solve(rho, values, tolerance=self.accuracy)

    def spatial_terms(self, values: Array) -> Array:
        return np.column_stack([operator.product(values) for operator in self.operators])

    def kernels(self) -> Sequence[KernelProduct]:
        if len(self.operators) > 1:
            return super().kernels()
        return [partial(self.operators[0].multiplier, float(self.theta[0]))]

    def logdet(self, position: int, tolerance: float) -> LogDet:
        if len(self.operators) > 1:
            return super().logdet(position, tolerance)
        return self.operators[0].logdet(float(self.theta[0]), tolerance)

    def columns(self, positions: Array) -> Sparse:
        return self._by_column[:, positions]

    @cached_property
    def _by_column(self) -> Sparse:
        operator, rho = self._single
        return sparse.csc_array(sparse.identity(self.n) - rho * operator.matrix)

    def averages(self, repeats: int = 1) -> tuple[Array, Array]:
        first, second = self._traces(repeats)
        diagonals = np.append(self.n + self.theta @ first, first)  # S⁻¹ = I + sum of rho S⁻¹W
        diagonal_slopes = np.vstack([first + self.theta @ second, second])
        sums, sum_slopes = self._sums()
        return np.array([diagonals, sums]) / self.n, np.array(
            [diagonal_slopes, sum_slopes]
        ) / self.n

    def _sums(self) -> tuple[Array, Array]:
        """1'S⁻¹v for v = 1, W_1 1, ..., and the derivatives."""
        operator, rho = self._single
        ones = np.ones(self.n)
        starts = np.column_stack([ones, *(each.matrix @ ones for each in self.operators)])
        if (np.ptp(starts, axis=0) <= 1e-13 * np.abs(starts[0])).all():  # 1 is an eigenvector
            gain = 1 / (1 - self.theta @ starts[0, 1:])
            return self.n * gain * starts[0], self.n * gain**2 * np.outer(starts[0], starts[0, 1:])
        left = operator.solve(rho, ones, transpose=True)
        right = operator.solve(rho, starts)
        slopes = [left @ (each.matrix @ right) for each in self.operators]
        return left @ starts, np.column_stack(slopes)

    def _traces(self, repeats: int) -> tuple[Array, Array]:
        """tr(S⁻¹W_i) and tr(S⁻¹W_i S⁻¹W_j)."""
        operator, rho = self._single
        if len(self.operators) == 1:
            allowed = 0.0 if operator.affords(repeats) else operator.effect_tolerance
            logdet = self.known
            tolerance = allowed * operator.growth
            if logdet is None or logdet.rho != rho or logdet.error > tolerance:
                logdet = operator.logdet(rho, tolerance, repeats)
            return np.array([logdet.trace]), np.array([[logdet.trace_square]])
        matrices = [each.matrix for each in self.operators]
        first = np.array([traces.resolvent_trace(operator, rho, matrix) for matrix in matrices])
        second = np.array([[a.multiply(b.T).sum() for a in matrices] for b in matrices])
        for block in traces.trace_blocks(operator):  # probes see only what tr(W_i W_j) leaves
            back = operator.solve(rho, block, transpose=True)
            for j, inner in enumerate(matrices):
                lagged = inner @ block
                forward = operator.solve(rho, lagged)
                for i, outer in enumerate(matrices):
                    second[i, j] += np.sum(back * (outer @ forward) - block * (outer @ lagged))
        return first, (second + second.T) / 2
