"""The two filters of (I - lambda M)((I - rho W) y - X beta) = e."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.estimation.process import Process
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.trace.kernels import KernelProduct
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.sar.process import LagProcess


class ErrorProcess(Process):
    """``theta`` is (rho, lambda), or lambda alone. M is the last operator and W the first."""

    def __init__(self, operators: Sequence[LagOperator], theta: Array) -> None:
        super().__init__(operators, theta)
        self.lag = LagProcess(operators[:1], theta[:1]) if len(theta) > 1 else None
        self.error = LagProcess(operators[-1:], theta[-1:])

    def rough(self) -> Self:
        other = super().rough()
        other.lag = self.lag and self.lag.rough()
        other.error = self.error.rough()
        return other

    @property
    def admissible(self) -> bool:
        return self.lag is None or self.lag.admissible  # the mean of y does not involve lambda

    @property
    def linear(self) -> bool:
        return self.lag is None

    @property
    def single_lag(self) -> tuple[LagOperator, float] | None:
        return None if self.lag is None else self.lag.single_lag

    def filter(self, values: Array, transpose: bool = False) -> Array:
        return values if self.lag is None else self.lag.filter(values, transpose)

    def unfilter(self, values: Array) -> Array:
        return values if self.lag is None else self.lag.unfilter(values)

    def spatial_terms(self, values: Array) -> Array:
        return np.empty((len(values), 0)) if self.lag is None else self.lag.spatial_terms(values)

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        return self.error.filter(values, transpose)

    def unwhiten(self, values: Array) -> Array:
        return self.error.unfilter(values)

    def kernels(self) -> Sequence[KernelProduct]:
        """With A = I - rho W and B = I - lambda M: B W A⁻¹ B⁻¹ for rho, and M B⁻¹ for lambda."""
        if self.lag is None:
            return self.error.kernels()
        if self.operators[0] is self.operators[-1]:  # B commutes with W
            return [*self.lag.kernels(), *self.error.kernels()]
        return [self._kernel_of_lag, *self.error.kernels()]

    def _kernel_of_lag(
        self, block: Array, transpose: bool = False, tolerance: float = 1e-14
    ) -> Array:
        rho, lam = self.theta
        lag = self.operators[0]
        error = self.operators[-1]
        if transpose:
            block = lag.multiplier(rho, self.whiten(block, True), True, tolerance)
            return error.solve(lam, block, True, tolerance)
        block = error.solve(lam, block, False, tolerance)
        return self.whiten(lag.multiplier(rho, block, False, tolerance))

    def logdet(self, position: int, tolerance: float) -> LogDet:
        part = self.lag if self.lag is not None and position == 0 else self.error
        return part.logdet(0, tolerance)

    def columns(self, positions: Array) -> Sparse:
        if self.lag is None:
            return self.error.columns(positions)
        return self._error_filter @ self.lag.columns(positions)

    @cached_property
    def _error_filter(self) -> Sparse:
        return sparse.csc_array(self.error.columns(np.arange(self.n)))

    def averages(self, repeats: int = 1) -> tuple[Array, Array]:
        if self.lag is None:
            matrix = self.operators[0].matrix
            return np.array([[1.0, 0.0], [1.0, matrix.sum() / self.n]]), np.zeros((2, 2, 1))
        averages, slopes = self.lag.averages(repeats)
        return averages, np.concatenate([slopes, np.zeros_like(slopes)], axis=2)
