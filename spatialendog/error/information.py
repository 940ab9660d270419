"""The information of the Gaussian likelihood about the spatial parameters.

The score of each is a quadratic form e'Ke, plus a linear form for rho. With A = I - rho W and
B = I - lambda M, K is H = M B⁻¹ for lambda and B W A⁻¹ B⁻¹ for rho.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg import traces
from spatialendog.linalg.iv import equilibrated_inverse
from spatialendog.linalg.operator import LagOperator, LogDet

#: Gives K @ block, or K' @ block.
Kernel = Callable[[Array, bool], Array]

EXACT_ON_REQUEST_ROWS = 5000
_MOST_BLOCKS = 64
_SOLVE_TOLERANCE = 1e-5  # far below the noise of any probe


def kernels(operators: Sequence[LagOperator], theta: Array, precise: bool) -> Sequence[Kernel]:
    """K for each parameter. ``operators`` is (W, M), or M alone."""
    lag, error, lam = operators[0], operators[-1], theta[-1]
    tolerance = 1e-14 if precise else _SOLVE_TOLERANCE

    def of_error(block: Array, transpose: bool) -> Array:
        return error.multiplier(lam, block, transpose, tolerance)

    def of_lag(block: Array, transpose: bool) -> Array:
        if lag is error:  # B commutes with W
            return lag.multiplier(theta[0], block, transpose, tolerance)
        if transpose:
            block = lag.multiplier(
                theta[0], block - lam * (error.matrix.T @ block), True, tolerance
            )
            return error.solve(lam, block, True, tolerance)
        block = lag.multiplier(
            theta[0], error.solve(lam, block, False, tolerance), False, tolerance
        )
        return block - lam * (error.matrix @ block)

    return [of_lag, of_error][-len(operators) :]


@dataclass(frozen=True)
class Scores:
    """The scores of the spatial parameters, with beta and the variance concentrated out.

    Attributes
    ----------
    operator : LagOperator
        Gives the probes.
    at : sequence of LogDet
        tr K and tr K² for each kernel.
    signal : array
        The variance of each score's linear part.
    exact : bool
        Whether to sum the traces over the identity, not over probes.
    """

    operator: LagOperator
    kernels: Sequence[Kernel]
    at: Sequence[LogDet]
    signal: Array
    exact: bool

    def covariance(self) -> tuple[Array, float]:
        """The inverse information, and the relative error that probes leave in standard errors."""
        variance, error = self.summarise(equilibrated_inverse)
        return variance, error / 2

    def summarise(self, function: Callable[[Array], Array]) -> tuple[Array, float]:
        """A matrix function of the information, and the relative error of its diagonal."""
        if self.exact:
            total = sum(self._products(block).sum(axis=-1) for block in self._identity())
            return function(self._information(np.asarray(total))), 0.0
        total = 0.0
        for count in range(1, _MOST_BLOCKS + 1):
            total = total + self._products(traces.probes(self.operator, count))
            value = function(self._information(np.mean(total, axis=-1) / count))
            # The jackknife over the eight columns of the blocks.
            others = (np.sum(total, axis=-1, keepdims=True) - total) / (7 * count)
            left_out = [np.diag(function(self._information(others[..., j]))) for j in range(8)]
            error = float(np.max(np.sqrt(7) * np.std(left_out, axis=0) / np.abs(np.diag(value))))
            if error * (1 + 1 / count) <= 4e-3:
                break
        return value, error

    def _identity(self) -> Iterator[Array]:
        n = self.operator.n
        return (np.eye(n, min(250, n - start), -start) for start in range(0, n, 250))

    def _products(self, block: Array) -> Array:
        """For each column z: z'(K + K')(L + L')z / 2 for every pair, and a row of z'K²z."""
        images = [(kernel(block, False), kernel(block, True)) for kernel in self.kernels]
        both = [forward + backward for forward, backward in images]
        pairs = [[np.einsum("ij,ij->j", a, b) / 2 for a in both] for b in both]
        return np.array([*pairs, [np.einsum("ij,ij->j", *image) for image in images]])

    def _information(self, products: Array) -> Array:
        quadratic, first = products[:-1], np.array([each.trace for each in self.at])
        if not self.exact:
            # tr K² is known, so the probes' error in it reveals most of their error in the rest.
            known = np.array([each.trace_square for each in self.at])
            unit = np.sqrt(np.abs(1 + 2 * (known - products[-1]) / np.diag(quadratic)))
            quadratic = quadratic * np.outer(unit, unit)
        return quadratic + np.diag(self.signal) - 2 * np.outer(first, first) / self.operator.n
