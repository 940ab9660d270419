"""The search for the root of SAR's adjusted score, when the errors are uncorrelated.

With M the projection off the regressors and effects, m its rank and e = M(y - rho Wy), the estimate
solves m e'Wy / e'e = m e'Ce / e'e. The right side is called the trace here, since under equal
variances it is tr MG, where G = W (I - rho W)⁻¹. If the regressors or effects absorb W's unit
roots, the trace has no pole at 1, and the search may pass it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.centres import Centre
from spatialendog.estimation.score.offset import Offset
from spatialendog.estimation.score.scores import Centred
from spatialendog.linalg.regression import Regression
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.kernels import Multiplier, MultiplierKernels
from spatialendog.linalg.trace.logdet import LogDet, from_eigenvalues
from spatialendog.sar.lag import absorbs_unit_roots
from spatialendog.sar.profile import Profile
from spatialendog.sar.search import CrossingSearch

_SPECTRAL_ROWS = 3000  # up to here the search may pass a unit root, which takes all eigenvalues
_GAP = 1e-4  # nearer than this to an absorbed root, tr G and tr PG cancel each other's digits
_FURTHEST = 10.0  # times the usual limit of rho, or the QMLE if that is larger
# The shortest and longest secants that give the slope, as shares of the distance to the pole.
_SECANTS = (1e-4, 3e-3)
_LONGEST_CORRECTED = 0.05  # the same, where the sum of the slopes is known


@dataclass(frozen=True)
class CentreAtRho:
    """The centre of the score at one rho."""

    logdet: LogDet
    fit: Regression
    kernel: Multiplier
    centre: Centre
    drift: Array | float  #: the derivative of the centre's diagonal in rho

    @property
    def rho(self) -> float:
        """The spatial parameter."""
        return self.logdet.rho

    @cached_property
    def trace(self) -> float:
        """m e'Ce / e'e."""
        return self.centre.value(self.fit)

    @cached_property
    def slope(self) -> float:
        """Its derivative in rho, through C and, unless C is a multiple of I, through e."""
        fit = self.fit
        slope = Centre(self.drift).value(fit)
        if np.ndim(self.centre.shifts):
            resid = fit.resid
            lagged = fit.residual_terms[:, 0]
            change = self.trace * (resid @ lagged) - fit.basis.df * (self.centre(resid) @ lagged)
            slope += 2 * change / fit.ssr
        return slope

    @property
    def centred(self) -> Centred:
        """The same, as the engine takes it."""
        return Centred(self.fit, (self.logdet,), [self.kernel], [self.centre])


class AdjustedSearch(CrossingSearch[CentreAtRho]):
    """The search under equal variances, where the trace's slope is tr MG².

    Parameters
    ----------
    profile : Profile
    multipliers : MultiplierKernels
        MG at each rho.
    covariance : Covariance
    offset : Offset
        What unobserved neighbours add to the trace.
    """

    most_steps = 60
    failure = (
        "The adjusted score never crosses zero, so there is no estimate: given the regressors "
        "and fixed effects, rho is barely identified, or at its limit. Effects for groups in "
        "which all are neighbours do this, unless the groups are small and differ in size. "
        "Absorb coarser effects, or use weights that vary within the groups."
    )

    def __init__(
        self,
        profile: Profile,
        multipliers: MultiplierKernels,
        covariance: Covariance,
        offset: Offset,
    ) -> None:
        self._df = profile.basis.df
        super().__init__(profile, multipliers.operator, self._df / multipliers.operator.n)
        self._multipliers = multipliers
        self._covariance = covariance
        self._offset = offset
        self._tolerance = np.inf
        self._furthest = np.inf

    def root(self, maximum: LogDet) -> CentreAtRho:
        """The centre at the crossing next to the QMLE."""
        self._tolerance = self.profile.tolerance(maximum) * self.share**0.5
        self._furthest = _FURTHEST * max(1 / self.operator.growth, maximum.rho)
        return self.run(self._point(maximum))

    def _centre(self, kernel: Multiplier, fit: Regression, rho: float) -> Centre:
        return self._covariance.centre(kernel, fit, 0).plus(self._offset(rho)[0] / self._df)

    def _point(self, logdet: LogDet) -> CentreAtRho:
        fit = self.profile.regression(logdet.rho)
        kernel = self._multipliers.at(logdet, self._tolerance)
        centre = self._centre(kernel, fit, logdet.rho)
        return CentreAtRho(logdet, fit, kernel, centre, self._total_drift(kernel) / self._df)

    def _total_drift(self, kernel: Multiplier) -> float:
        """The derivative of tr MC."""
        return kernel.square_trace + float(self._offset.slope[0, 0])

    def slope(self, point: CentreAtRho) -> float:
        return point.slope

    def longest_step(self, rho: float, to_pole: float) -> float:
        # Short steps, so that the first crossing is found and not a later one.
        return min(0.95 * to_pole, 0.5 * max(1 / self.operator.growth, abs(rho)))

    def last_step(self, point: CentreAtRho) -> float:
        return 1e-6 if self._is_precise(point.logdet) else 3e-3

    def _is_precise(self, logdet: LogDet) -> bool:
        """Whether the score is exact, so that its root is worth finding to many digits."""
        return self._multipliers.exact or (self._multipliers.traces.exact and not logdet.error)

    def is_too_far(self, rho: float) -> bool:
        return rho > self._furthest

    def evaluate(self, rho: float) -> CentreAtRho:
        if self._passes(rho):
            return self._point(from_eigenvalues(rho, self.operator.eigenvalues))
        tolerance = 0.0 if self._multipliers.exact else self._tolerance
        return self._point(self.operator.logdet(rho, tolerance))

    def finished(self, point: CentreAtRho, rho: float) -> CentreAtRho:
        centre = point.centre.plus((rho - point.rho) * point.drift)
        logdet = point.logdet.moved(rho)
        fit = self.profile.regression(rho)
        return CentreAtRho(logdet, fit, point.kernel.moved(logdet), centre, point.drift)

    # Passing a unit root

    def pole(self, rho: float, side: int) -> float:
        if side > 0 and self._passes(rho) and self._next_pole is not None:
            return self._next_pole
        return super().pole(rho, side)

    def usable(self, rho: float, side: int) -> float:
        if not self._passes(rho) or abs(rho / (limit := self.operator.limit(1)) - 1) >= _GAP:
            return rho
        return limit * (1 + side * _GAP)

    def _passes(self, rho: float) -> bool:
        """Whether rho is near or beyond a limit at which the adjusted score has no pole."""
        return self.operator.near_root(rho) and self._next_pole is not None

    @cached_property
    def _next_pole(self) -> float | None:
        operator = self.operator
        if operator.n > _SPECTRAL_ROWS or not absorbs_unit_roots(operator, self.profile.basis):
            return None
        values = operator.eigenvalues
        real = values.real[np.abs(values.imag) <= 1e-7 * operator.growth]
        second = np.max(real[real * operator.limit(1) < 1 - 1e-9], initial=0.0)
        return 1 / second if second > 1e-9 * operator.growth else np.inf


class HeteroskedasticSearch(AdjustedSearch):
    """The search under unequal variances. The drift of each row's centre comes from secants."""

    _last: CentreAtRho | None = None
    _has_slope = False  #: whether the last drift comes from a secant of a suitable length

    def _is_precise(self, logdet: LogDet) -> bool:
        exact = self._multipliers.traces.exact and traces.is_exact(self.operator)
        return self._multipliers.exact or exact

    def _point(self, logdet: LogDet) -> CentreAtRho:
        multipliers = self._multipliers
        work = multipliers.diagonal.work
        point = super()._point(logdet)
        last = self._last
        drift: Array | float = 0.0
        if last is not None:  # a secant, unless the step is so short that it would see only noise
            step = point.rho - last.rho
            length = abs(step) / self.operator.pole_distance(point.rho)
            drift = last.drift
            if work != multipliers.diagonal.work:
                self._has_slope = False
            elif length > (1e-7 if self._is_precise(logdet) else _SECANTS[0]):
                drift = (point.centre.shifts - last.centre.shifts) / step
                longest = _LONGEST_CORRECTED if multipliers.traces.exact else _SECANTS[1]
                self._has_slope = length < longest
        self._last = self._with_drift(point, drift)
        return self._last

    def _with_drift(self, point: CentreAtRho, drift: Array | float) -> CentreAtRho:
        """The drift is moved to its known sum, unless a secant knows that better than probes do."""
        if self._multipliers.traces.exact or not self._has_slope:
            total = np.sum(drift * (1 - self.profile.basis.leverage))
            drift = drift + (self._total_drift(point.kernel) - total) / self._df
        return replace(point, drift=drift)

    def finished(self, point: CentreAtRho, rho: float) -> CentreAtRho:
        if not self._has_slope:
            length = 10 * _SECANTS[0] * self.operator.pole_distance(point.rho)
            near = point.rho - np.copysign(length, point.rho)
            kernel = self._multipliers.at(point.logdet.moved(near), self._tolerance)
            kernel.settled = True
            change = self._centre(kernel, point.fit, near).shifts - point.centre.shifts
            self._has_slope = True
            point = self._with_drift(point, change / (near - point.rho))
            rho = self.model_root(point, self.side(point))
        return super().finished(point, rho)
