"""log|I - rho W| and its derivatives: from eigenvalues, a series or factorisations."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg import cost

if TYPE_CHECKING:
    from spatialendog.linalg.operator import LagOperator

_NEAR = 0.2  # of the distance to the pole: so far a series may move an exact value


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


class Determinants:
    """The log-determinants of ``copies`` copies of an operator's W along a diagonal."""

    def __init__(self, operator: "LagOperator", copies: int) -> None:
        self._operator, self._copies = operator, copies

    def at(self, rho: float, tolerance: float, repeats: int) -> LogDet:
        """See ``LagOperator.logdet``."""
        one, copies = self._one(rho, tolerance, repeats), self._copies
        sums = (copies * each for each in (one.value, one.trace, one.trace_square))
        value, trace, square = sums
        return LogDet(rho, value, trace, square, one.method, copies * one.error)

    def value(self, rho: float, tolerance: float) -> float:
        """The value alone: exact if that is quick, and otherwise to within ``tolerance``."""
        operator = self._operator
        if operator.dense:
            return self.at(rho, 0.0, 1).value
        definite = operator.definite(rho)
        if tolerance and not operator.cheap and operator.converges(rho):
            budget = operator.factors.budget(1, definite)
            if budget.covers(2 * cost.EXACT_SECONDS):
                log, allowed = partial(_integrand, 0, rho, None), tolerance / self._copies
                found = operator.expansion.sampler.estimate([log], [allowed], budget)
                if found and found[1]:
                    return self._copies * found[0][0].value
        return self._copies * operator.factors.logdets([rho], definite)[0]

    def _one(self, rho: float, tolerance: float, repeats: int) -> LogDet:
        operator = self._operator
        if operator.dense:
            shifted = 1 - rho * operator.eigenvalues
            g, value = operator.eigenvalues / shifted, float(np.log(np.abs(shifted)).sum())
            return LogDet(rho, value, g.sum().real, (g * g).sum().real, "exact (eigenvalues)")
        wanted = tolerance == np.inf or (tolerance > 0 and not operator.affords(repeats))
        if not (wanted and operator.converges(rho)):
            return self._factorised(rho, None)
        # A tolerance is 1% of the root of the information; tr G² may be off by 0.35% of the latter.
        allowed = np.array([np.inf, tolerance, 0.0035 * (100 * tolerance) ** 2]) / self._copies
        anchor = operator.anchor
        if anchor is not None and abs(anchor.rho - rho) > _NEAR * operator.room(rho):
            anchor = None
        if found := self._sampled(rho, allowed, anchor):
            return found
        operator.anchor = found = self._factorised(rho, self._sampled_square(rho, allowed[2]))
        return found

    def _factorised(self, rho: float, square: float | None) -> LogDet:
        """By differences of three exact values, or of two if tr G² is known."""
        factors, definite = self._operator.factors, self._operator.definite(rho)
        step = 2e-4 * self._operator.room(rho)  # this leaves about 1e-8 of each derivative
        if square is None:
            low, high, value = factors.logdets([rho - step, rho + step, rho], definite)
            trace, square = (low - high) / (2 * step), (2 * value - low - high) / step**2
        else:
            low, value = factors.logdets([rho - step, rho], definite)
            trace = (low - value) / step + step * square / 2
        kind = "dense" if factors.kind(definite).name == "dense" else "sparse"
        return LogDet(rho, value, trace, square, f"exact ({kind} factorisation)")

    def _sampled(self, rho: float, allowed: Array, anchor: LogDet | None) -> LogDet | None:
        """A series for the three quantities, or for their change since an exact ``anchor``."""
        operator, base = self._operator, anchor or LogDet(np.nan, 0.0, 0.0, 0.0, "")
        functions = [partial(_integrand, j, rho, anchor.rho if anchor else None) for j in range(3)]
        square = max(allowed[2], 0.004 * base.trace_square) / 4 if anchor else allowed[2]
        budget = operator.factors.budget(3, operator.definite(rho))
        found = operator.expansion.sampler.estimate(functions, [*allowed[:2], square], budget)
        if found is None or not found[1]:
            return None
        value, first, second = found[0]
        method = f"{'Lanczos' if operator.similar else 'Arnoldi'} series, {first.terms} terms"
        return LogDet(
            rho,
            base.value + value.value,
            base.trace + first.value,
            base.trace_square + second.value,
            f"{method}, from a factorisation nearby" if anchor else method,
            first.error,
        )

    def _sampled_square(self, rho: float, allowed: float) -> float | None:
        """tr G², if a series gives it sooner than a third factorisation would."""
        if allowed == np.inf:
            return None
        operator, square = self._operator, partial(_integrand, 2, rho, None)
        budget = cost.Budget(operator.factors.kind(operator.definite(rho)).seconds)
        found = operator.expansion.sampler.estimate([square], [allowed], budget)
        return found[0][0].value if found and found[1] else None


def _integrand(order: int, rho: float, anchor: float | None, x: Array) -> Array:
    """The function whose trace is log|I - rho W|, tr G or tr G², less the same at ``anchor``."""
    values = (x / (1 - rho * x)) ** order if order else np.log(1 - rho * x)
    return values if anchor is None else values - _integrand(order, anchor, None, x)
