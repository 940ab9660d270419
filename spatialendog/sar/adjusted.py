"""The SAR score, centred for the regressors and the fixed effects (Martellosio and Hillier, 2020).

With M the projection off both, m its rank, u = y - rho Wy and G = W (I - rho W)⁻¹, the estimate
of rho solves m (Wy)'Mu / u'Mu = tr(MG). The likelihood has tr(G) there, and n for m.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from spatialendog._typing import Array
from spatialendog.base.likelihood import gaussian_loglike
from spatialendog.estimation.recentring import Offset
from spatialendog.exceptions import IdentificationError
from spatialendog.linalg.basis import stack_columns
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.diagonal import ResidualDiagonal
from spatialendog.linalg.trace.logdet import LogDet, from_eigenvalues
from spatialendog.linalg.trace.residual_traces import Removed, ResidualTraces
from spatialendog.sar.lag import absorbs_unit_roots
from spatialendog.sar.profile import Profile, maximise
from spatialendog.sar.qmle import LagLikelihood

_MOST_STEPS = 60
_SPECTRAL_ROWS = 3000  # up to here the search may pass a unit root, which takes all eigenvalues
_GAP = 1e-4  # nearer than this to an absorbed root, tr G and tr PG cancel each other's digits
_FURTHEST = 10.0  # times the usual limit of rho, or the QMLE if that is larger


@dataclass(frozen=True)
class Centre:
    """The traces that centre the score at one rho."""

    logdet: LogDet
    removed: Removed

    @property
    def trace(self) -> float:
        """tr MG."""
        return self.logdet.trace - self.removed.first

    @property
    def slope(self) -> float:
        """tr MG², its derivative."""
        return self.logdet.trace_square - self.removed.second

    @property
    def product(self) -> float:
        """tr MGMG."""
        return self.logdet.trace_square - self.removed.product


class AdjustedSearch:
    """Finds the first downward crossing of the adjusted score, starting from the QMLE."""

    def __init__(
        self, profile: Profile, operator: LagOperator, exact: bool, offset: Offset | None = None
    ) -> None:
        self._offset = offset or Offset.zero()  # what unobserved neighbours add to tr MG
        self._profile = profile
        self._operator = operator
        self._exact = exact
        self._traces = ResidualTraces(operator, profile.basis)
        self._diagonal = ResidualDiagonal(operator, profile.basis, exact)
        self._probes_suffice = not exact
        self._share = profile.basis.df / operator.n

    def run(self) -> Centre:
        """The traces at the estimate."""
        profile = self._profile
        start = maximise(self._profile, self._operator, self._exact)
        tolerance = profile.tolerance(start) * self._share**0.5
        centre = self._centre(start, tolerance)
        low = -np.inf
        high = np.inf
        furthest = _FURTHEST * max(1 / self._operator.growth, start.rho)
        for _ in range(_MOST_STEPS):
            rho = centre.logdet.rho
            side = 1 if self._share * profile.ssr_score(rho) > centre.trace else -1
            low, high = (rho, high) if side > 0 else (low, rho)
            target = self._model_root(centre, side)
            to_pole = min(
                abs(self._pole(rho, 1 if rho >= 0 else -1) - rho), 1 / self._operator.growth
            )
            # What a step leaves is of the order of its square.
            if abs(target - rho) < (1e-6 if self._is_precise(centre) else 3e-3) * to_pole:
                return self._finished(centre, target)
            if to_pole < 1e-12 / self._operator.growth or target > furthest:
                break
            point = self._off_the_root(target if low < target < high else (low + high) / 2, side)
            if not low < point < high:  # the crossing is within the gap around an absorbed root
                return centre
            centre = self._centre(self._logdet(point, tolerance), tolerance)
        raise IdentificationError(
            "The adjusted score never crosses zero, so there is no estimate: given the regressors "
            "and fixed effects, rho is barely identified, or at its limit. Effects for groups in "
            "which all are neighbours do this, unless the groups are small and differ in size. "
            "Absorb coarser effects, or use weights that vary within the groups."
        )

    def _is_precise(self, centre: Centre) -> bool:
        """Whether the score is exact, so that its root is worth finding to many digits."""
        return self._exact or (self._traces.exact and not centre.logdet.error)

    def _finished(self, centre: Centre, rho: float) -> Centre:
        """The traces at the root, which is very close."""
        return self._moved(centre, rho)

    def _centre(self, logdet: LogDet, tolerance: float) -> Centre:
        # The tolerance is 1% of the root of the information, which may be off by 0.7%.
        removed = self._removed(logdet, tolerance, 0.007 * (100 * tolerance) ** 2)
        self._probes_suffice &= removed.error <= 0.8 * tolerance
        if not (self._traces.exact or self._probes_suffice):
            first, error = self._diagonal.removed(logdet.rho, 0.6 * tolerance)
            removed = replace(removed, first=first - self._offset(logdet.rho)[0], error=error)
        return Centre(logdet, removed)

    def _removed(
        self, logdet: LogDet, tolerance: float, variance_tolerance: float = np.inf
    ) -> Removed:
        """What the projection takes from the traces. Probes serve only the variance's needs."""
        accuracy = 1e-14 if traces.is_exact(self._operator) else 1e-9
        if not self._traces.exact:  # a solve's error counts once for each dimension removed
            rank = self._operator.n - self._profile.basis.df
            accuracy = min(0.1 * tolerance / rank * (1 - self._nearness(logdet.rho)), 1e-3)

        def product(block: Array, transpose: bool) -> Array:
            return self._operator.multiplier(logdet.rho, block, transpose, max(accuracy, 1e-14))

        removed = self._traces(product, np.inf, variance_tolerance)
        # Correlation through unobserved neighbours is information, so it adds to the score's
        # variance too. A negative slope comes from the noise of their effects, which does not.
        slope = self._offset.slope[0, 0]
        return replace(
            removed,
            first=removed.first - self._offset(logdet.rho)[0],
            second=removed.second - slope,
            product=removed.product - max(slope, 0),
        )

    def _moved(self, centre: Centre, rho: float) -> Centre:
        """The traces at a very close rho."""
        first = centre.removed.first + (rho - centre.logdet.rho) * centre.removed.second
        return Centre(centre.logdet.moved(rho), replace(centre.removed, first=first))

    def _nearness(self, rho: float) -> float:
        return min(abs(rho) * self._operator.growth, 0.999)

    def _logdet(self, rho: float, tolerance: float) -> LogDet:
        if not self._passes(rho):
            return self._operator.logdet(rho, 0.0 if self._exact else tolerance)
        return from_eigenvalues(rho, self._operator.eigenvalues)

    def _passes(self, rho: float) -> bool:
        """Whether rho is near or beyond a limit at which the adjusted score has no pole."""
        return self._operator.near_root(rho) and self._next_pole is not None

    @cached_property
    def _next_pole(self) -> float | None:
        operator = self._operator
        if operator.n > _SPECTRAL_ROWS or not absorbs_unit_roots(operator, self._profile.basis):
            return None
        values = operator.eigenvalues
        real = values.real[np.abs(values.imag) <= 1e-7 * operator.growth]
        second = np.max(real[real * operator.limit(1) < 1 - 1e-9], initial=0.0)
        return 1 / second if second > 1e-9 * operator.growth else np.inf

    def _pole(self, rho: float, side: int) -> float:
        if side > 0 and self._passes(rho) and self._next_pole is not None:
            return self._next_pole
        return self._operator.pole(rho, side)

    def _off_the_root(self, rho: float, side: int) -> float:
        if not self._passes(rho) or abs(rho / (limit := self._operator.limit(1)) - 1) >= _GAP:
            return rho
        return limit * (1 + side * _GAP)

    def _model_root(self, centre: Centre, side: int) -> float:
        """The zero of the score if tr MG had its known value and slope, and one pole."""
        rho = centre.logdet.rho
        scale = 1 / self._operator.growth
        reach = self._pole(rho, side) - rho

        def score(step: float) -> float:
            trace = centre.trace + centre.slope * step / (1 - step / reach)
            return self._share * float(self._profile.ssr_score(rho + step)) - trace

        # Short steps, so that the first crossing is found and not a later one.
        end = side * min(0.95 * abs(reach), 0.5 * max(scale, abs(rho)))
        if side * score(end) > 0:
            return rho + end
        return rho + optimize.brentq(score, 0, end, xtol=1e-15 * scale, disp=False)


def estimate(
    profile: Profile, operator: LagOperator, centre: Centre, sandwich: bool = False
) -> LagLikelihood:
    """Complete the fit at the root of the adjusted score.

    With a = (Wy)'M(Wy)/s² - 2 tr(MG)²/m, the variance of rho is (a + tr MGMG) / (a + tr MG²)².
    beta and s² = u'Mu/m move with rho, and have noise of their own that is uncorrelated with it.
    """
    basis = profile.basis
    rho = centre.logdet.rho
    m = profile.basis.df
    filtered = profile.y - rho * profile.lagged
    resid = basis.residual(filtered)
    k = basis.rank
    scale = resid @ resid / m
    mean = centre.trace / m
    a = profile.curvature / scale - 2 * m * mean**2
    # The mean of Wy. Its part in the span is taken as observed, as it is in the covariance.
    signal = profile.lagged - basis.residual(operator.multiplier(rho, resid, tolerance=1e-9))
    slope = a + centre.slope
    cov = np.diag(np.append(np.ones(k), [(a + centre.product) / slope**2, 2 / m]))
    if sandwich:
        cov += _excess(profile, operator, centre, resid / scale**0.5, signal / scale**0.5, slope)
    back = np.diag(np.append(np.ones(k + 1), scale))
    back[:k, :k] = basis.r_inverse * scale**0.5
    back[:k, k] = -basis.coefficients(profile.lagged)
    back[k + 1, k] = -2 * scale * mean
    llf = gaussian_loglike(resid) + centre.logdet.value if operator.admits(rho) else np.nan
    params = np.append(basis.coefficients(filtered), rho)
    cov = back @ cov @ back.T
    precise = centre.removed.variance_error <= 0.01 * abs(a + centre.product)
    return LagLikelihood(params, scale, resid, cov, llf, centre.logdet, signal, np.nan, precise)


def _excess(
    profile: Profile,
    operator: LagOperator,
    centre: Centre,
    errors: Array,
    signal: Array,
    slope: float,
) -> Array:
    """What skewness and kurtosis add to the covariance of (Q'e, rho, e'Me/m)."""
    basis = profile.basis
    at = centre.logdet
    n = operator.n
    free = 1 - basis.leverage
    # Demeaning makes residuals more normal than the errors; these factors are exact for one factor.
    third = np.sum(free * (2 * free - 1))
    skew = np.sum(errors**3) / third if third > 0.1 * basis.df else 0.0
    kurtosis = (np.sum(errors**4) - 3 * free @ free) / np.sum(free**4 + free * (1 - free) ** 3)
    # The noise of plain probes would add its variance to the squares of the diagonal.
    own = ResidualDiagonal(operator, basis, False)(at.rho, np.ones(n), 0.05 * abs(slope) ** 0.5)[0]
    centred = own - centre.trace / basis.df * free
    linear = stack_columns(basis.q, basis.residual(signal) / slope, np.zeros(n))
    quadratic = stack_columns(np.zeros(basis.q.shape), centred / slope, free / basis.df)
    cross = skew * linear.T @ quadratic
    return cross + cross.T + max(kurtosis, -2) * quadratic.T @ quadratic
