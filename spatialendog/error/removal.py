"""What the filtered regressors and effects take from the trace of a kernel K.

With N the projection off both after the errors' filter, that is tr K - tr NK.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from spatialendog._typing import Array
from spatialendog.error.effects import FilteredEffects
from spatialendog.linalg.basis import Basis, orthonormal_basis
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.probing import Probed, average, rows_for_columns
from spatialendog.linalg.trace.residual_traces import Product, ResidualTraces


class Removal:
    """tr K - tr NK, for one W and the effects of one model."""

    def __init__(self, effects: FilteredEffects, operator: LagOperator) -> None:
        self._effects = effects
        self._blocks = 1
        nothing = orthonormal_basis(np.empty((operator.n, 0)), effects.projection)
        self._unfiltered = ResidualTraces(operator, nothing, effects.few)
        self._filtering_error = 0.0

    @property
    def error(self) -> float:
        """Two standard errors of the last result; 0 if no probe was needed."""
        return float(np.hypot(self._unfiltered.error, self._filtering_error))

    def __call__(
        self,
        lam: float,
        basis: Basis,
        kernel: Product,
        tolerance: float,
        own: bool = False,
        whole: float | None = None,
    ) -> float:
        """That difference at one lambda, to within ``tolerance`` if it takes probes.

        ``basis`` is the ``filtered_basis`` there. ``own`` says that the kernel is lambda's, M B⁻¹.
        ``whole`` is tr K, if K is a function of this W alone.
        """
        effects = self._effects
        total = _quadratic(basis.q, kernel).sum()
        if effects.rank and effects.few and not effects.invariant:
            total += sum(_quadratic(block, kernel).sum() for block in effects.basis(lam))
        elif own and not effects.invariant and (exact := effects.lag_trace(lam)) is not None:
            total += exact
        elif effects.rank:
            tolerance *= 0.8 if effects.invariant else 0.6  # two errors may add up
            total += self._unfiltered.first(kernel, tolerance, whole)
            total += (
                0.0
                if effects.invariant
                else self._filtering(partial(self._by_row, lam, kernel), tolerance)
            )
        return float(total)

    def taken(
        self, lam: float, basis: Basis, product: Product, tolerance: float, but_largest: bool
    ) -> tuple[float, float]:
        """The same for any matrix, with its error. See ``ResidualTraces.taken``."""
        effects = self._effects
        if not effects.rank or (effects.few and not effects.invariant):
            return self(lam, basis, product, tolerance), 0.0
        total, error = self._unfiltered.taken(product, 0.6 * tolerance, but_largest)
        total += float(_quadratic(basis.q, product).sum())
        if effects.invariant:
            return total, error
        statistic = self._by_level if effects.projection.direct else self._by_row
        total += self._filtering(partial(statistic, lam, product), 0.8 * tolerance)
        return total, float(np.hypot(error, self._filtering_error))

    def _by_row(self, lam: float, kernel: Product, signs: Array) -> Probed:
        """What filtering the dummies adds, by a sign for each row."""
        effects = self._effects
        after, before = (
            _quadratic(signs - projection.residual(signs), kernel)
            for projection in (effects.at(lam, rough=True), effects.projection)
        )
        return Probed(after - before)

    def _by_level(self, lam: float, kernel: Product, signs: Array) -> Probed:
        """The same by a sign for each dummy: tr (A'A)⁻¹A'KA, at A = BD less at A = D.

        The diagonal of that matrix then adds no noise.
        """
        effects = self._effects
        rows, lengths = self._levels
        scaled = signs[rows] / lengths
        image = kernel(np.hstack([effects.combine(lam, scaled), effects.dummies @ scaled]), False)
        filtered, plain = np.hsplit(image, 2)
        after = effects.coefficients(lam, filtered, rough=True)
        before = effects.projection.dummy_coefficients(plain)
        return Probed(np.einsum("ij,ij->j", signs[rows] * lengths, after - before))

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        """For each dummy, a row whose sign it takes, and its length."""
        dummies = self._effects.dummies
        lengths = np.sqrt(dummies.power(2).sum(axis=0))
        return rows_for_columns(self._effects.operator, dummies), lengths[:, None]

    def _filtering(self, difference: Callable[[Array], Probed], tolerance: float) -> float:
        """What filtering the dummies adds. It is small, and the same probes see both sides."""
        effects = self._effects
        draws = average(
            difference,
            effects.probes,
            lambda draws: bool(draws.error <= tolerance),
            most=wanted().blocks,
            least=self._blocks,
            label="Probing the effects",
        )
        self._blocks = draws.blocks
        self._filtering_error = float(draws.error)
        return float(draws.mean)


def _quadratic(block: Array, kernel: Product) -> Array:
    return np.einsum("ij,ij->j", block, kernel(block, False)) if block.size else np.zeros(0)
