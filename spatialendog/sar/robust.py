"""The SAR score, centred on the diagonal so that it has mean zero under unequal variances.

With M the projection off the regressors and effects, e = M(y - rho Wy) and G = W (I - rho W)⁻¹, the
mean of e'Wy is the sum of (MG)_ii times each row's variance. Following Liu and Yang (2015), rho
solves e'Wy = e'De, where D is diagonal with D_ii = (MG)_ii / M_ii. They put y - rho Wy for the last
e, which makes the estimate depend on the origin of y and on the size of the fixed effects.
"""

from dataclasses import dataclass, replace

import numpy as np

from spatialendog._typing import Array
from spatialendog.base.likelihood import gaussian_loglike
from spatialendog.linalg import traces
from spatialendog.linalg.basis import stack_columns
from spatialendog.linalg.operator import LagOperator, LogDet
from spatialendog.sar import adjusted
from spatialendog.sar.profile import Profile
from spatialendog.sar.qmle import LagLikelihood

_ALONE = 1e-8  # a row with so little of M_ii is fitted exactly, and tells nothing


@dataclass(frozen=True)
class Centre(adjusted.Centre):
    """The traces at one rho, with those in the score weighted by the squared residuals."""

    shifts: Array  #: the diagonal of D
    drift: Array  #: its derivative in rho
    squares: Array  #: e², scaled to sum to m
    bend: Array  #: the derivative of those in rho

    @property
    def trace(self) -> float:
        """m e'De / e'e."""
        return float(self.shifts @ self.squares)

    @property
    def slope(self) -> float:
        """Its derivative."""
        return float(self.drift @ self.squares + self.shifts @ self.bend)


class Search(adjusted.Search):
    """Finds the first downward crossing of that score."""

    _last: Centre | None = None

    def _centre(self, logdet: LogDet, tolerance: float) -> Centre:
        profile, basis, rho, last = self._profile, self._profile.basis, logdet.rho, self._last
        plain = super()._centre(logdet, tolerance)
        shifts, drift = self._shifts(plain), np.zeros(self._operator.n)
        if last is not None:  # a secant, unless the step is so short that it would see only noise
            exact, step = (
                traces.is_exact(self._operator) and self._traces.exact,
                rho - last.logdet.rho,
            )
            long = abs(step) > (1e-7 if exact else 3e-3) * self._operator.room(rho)
            drift = (shifts - last.shifts) / step if long else last.drift
        drift = drift + (plain.slope - drift @ (1 - basis.leverage)) / basis.df  # the sum is known
        resid, lagged = basis.residual(
            stack_columns(profile.y - rho * profile.lagged, profile.lagged)
        ).T
        unit = basis.df / (resid @ resid)
        bend = 2 * unit * resid * (resid * (resid @ lagged) / (resid @ resid) - lagged)
        self._last = Centre(logdet, plain.removed, shifts, drift, unit * resid**2, bend)
        return self._last

    def _shifts(self, plain: adjusted.Centre) -> Array:
        basis, at = self._profile.basis, plain.logdet
        free = 1 - basis.leverage
        diagonal = traces.multiplier_diagonal(self._operator, at.rho, at.trace)[0]
        diagonal = np.where(free > _ALONE, diagonal - plain.removed.diagonal, 0.0)
        # Probes know the sum of the diagonal better than its terms.
        return diagonal / np.maximum(free, _ALONE) + (plain.trace - diagonal.sum()) / basis.df

    def _moved(self, centre: adjusted.Centre, rho: float) -> Centre:
        assert isinstance(centre, Centre)
        plain, shifts = (
            super()._moved(centre, rho),
            centre.shifts + (rho - centre.logdet.rho) * centre.drift,
        )
        return replace(centre, logdet=plain.logdet, removed=plain.removed, shifts=shifts)


def estimate(
    profile: Profile, operator: LagOperator, centre: Centre, factor: float
) -> LagLikelihood:
    """Complete the fit at the root of the score, with its sandwich times ``factor``.

    The score is l'u + u'Bu in the errors u, with B = MG - MDM and l = MGX beta. Given variances s,
    its own is the sum of s_i E[v_i²] and of B_ij B_ji s_i s_j, where v = l + Bu = M(Wy - De) is
    observed. Each s_i is e_i² / M_ii², as in HC3, except that absorbed effects count only once in
    the denominator: their leverage does not vanish in large samples.
    """
    basis, rho, m = profile.basis, centre.logdet.rho, profile.basis.df
    filtered, free = profile.y - rho * profile.lagged, np.maximum(1 - basis.leverage, _ALONE)
    resid, lagged, k = basis.residual(filtered), basis.residual(profile.lagged), basis.rank
    variances, scale = (resid / free) ** 2 * (1 - basis.effects.leverage), resid @ resid / m
    shifted = centre.shifts * resid
    slope = lagged @ lagged - 2 * lagged @ shifted + centre.drift @ resid**2
    linear = stack_columns(basis.q, (lagged - basis.residual(shifted)) / slope)
    cov = np.zeros((k + 2, k + 2))
    cov[:-1, :-1] = (linear.T * variances) @ linear
    # The mirrored term cannot take away more than the quadratic form's share of the first.
    cov[k, k] += max(_mirrored(profile, operator, centre, variances) / slope**2, -cov[k, k] / 2)
    cov[-1, -1] = np.sum((resid**2 - free * scale) ** 2 / free) / m**2
    back = np.eye(k + 2)
    back[:k, :k], back[:k, k] = basis.r_inverse, -basis.coefficients(profile.lagged)
    back[k + 1, k] = -2 * resid @ lagged / m
    signal = profile.mean_of_lag(operator, rho, resid, 1e-9)
    llf = gaussian_loglike(resid) + centre.logdet.value if operator.admits(rho) else np.nan
    params, cov = np.append(basis.coefficients(filtered), rho), factor * back @ cov @ back.T
    return LagLikelihood(params, scale, resid, cov, llf, centre.logdet, signal, np.nan, True)


def _mirrored(profile: Profile, operator: LagOperator, centre: Centre, variances: Array) -> float:
    """The sum of B_ij B_ji s_i s_j."""
    residual, rho, total = profile.basis.residual, centre.logdet.rho, 0.0
    shifts, root = centre.shifts[:, None], np.sqrt(variances)[:, None]
    tolerance = 1e-14 if traces.is_exact(operator) else 1e-5
    for block in traces.trace_blocks(operator):
        left = residual(root * block)
        centring = residual(shifts * left)
        forward = residual(operator.multiplier(rho, root * block, False, tolerance)) - centring
        backward = operator.multiplier(rho, left, True, tolerance) - centring
        total += float(np.einsum("i,ij,ij->", variances, forward, backward))
    return total
