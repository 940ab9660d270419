"""The SAR score, centred on the diagonal so that it has mean zero under unequal variances.

With M the projection off the regressors and effects, e = M(y - rho Wy) and G = W (I - rho W)⁻¹, the
mean of e'Wy is the sum of (MG)_ii times each row's variance. Following Liu and Yang (2015), rho
solves e'Wy = e'De, where D is diagonal with D_ii = (MG)_ii / M_ii. They put y - rho Wy for the last
e, which makes the estimate depend on the origin of y and on the size of the fixed effects.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spatialendog._typing import Array
from spatialendog.base.likelihood import gaussian_loglike
from spatialendog.linalg.basis import stack_columns
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.linalg.trace.probing import Block, Draws, Signs, average
from spatialendog.sar import adjusted
from spatialendog.sar.profile import Profile
from spatialendog.sar.qmle import LagLikelihood

# The shortest and longest secants that give the slope, as shares of the distance to the pole.
_SECANTS = (1e-4, 3e-3)
_LONGEST_CORRECTED = 0.05  # the same, where the sum of the slopes is known
_ALONE = 1e-8  # a row with so little of M_ii is fitted exactly, and tells nothing


@dataclass(frozen=True)
class Centre(adjusted.Centre):
    """The traces at one rho, with those in the score weighted by the squared residuals."""

    shifts: Array  #: the diagonal of D
    drift: Array  #: its derivative in rho
    squares: Array  #: e², scaled to sum to m
    square_slopes: Array  #: the derivative of those in rho
    error: float  #: two standard errors of ``trace``; 0 if no probe was needed

    @property
    def trace(self) -> float:
        """m e'De / e'e."""
        return float(self.shifts @ self.squares)

    @property
    def slope(self) -> float:
        """Its derivative."""
        return float(self.drift @ self.squares + self.shifts @ self.square_slopes)


class HeteroskedasticSearch(adjusted.AdjustedSearch):
    """Finds the first downward crossing of that score."""

    _last: Centre | None = None
    _has_slope = False  #: whether the last ``drift`` comes from a secant of a suitable length

    def _is_precise(self, centre: adjusted.Centre) -> bool:
        return self._exact or (self._traces.exact and traces.is_exact(self._operator))

    def _centre(self, logdet: LogDet, tolerance: float) -> Centre:
        profile = self._profile
        basis = self._profile.basis
        rho = logdet.rho
        last = self._last
        plain = adjusted.Centre(logdet, self._removed(logdet, tolerance))
        resid, lagged = basis.residual(
            stack_columns(profile.y - rho * profile.lagged, profile.lagged)
        ).T
        unit = basis.df / (resid @ resid)
        squares = unit * resid**2
        square_slopes = 2 * unit * resid * (resid * (resid @ lagged) / (resid @ resid) - lagged)
        # About the score's standard deviation. It is the sum of e_i times Wy_i less its fit on e_i.
        deviation = unit * np.linalg.norm(resid * (lagged - plain.trace / basis.df * resid))
        work = self._diagonal.work
        shifts, error = self._shifts(plain, squares, wanted().robust_score * deviation)
        drift = np.zeros(self._operator.n)
        if last is not None:  # a secant, unless the step is so short that it would see only noise
            step = rho - last.logdet.rho
            length = abs(step) / self._operator.pole_distance(rho)
            drift = last.drift
            if work != self._diagonal.work:
                self._has_slope = False
            elif length > (1e-7 if self._is_precise(plain) else _SECANTS[0]):
                drift = (shifts - last.shifts) / step
                self._has_slope = length < (
                    _LONGEST_CORRECTED if self._traces.exact else _SECANTS[1]
                )
        self._last = Centre(
            logdet,
            plain.removed,
            shifts,
            self._summing(drift, plain),
            squares,
            square_slopes,
            error,
        )
        return self._last

    def _summing(self, drift: Array, plain: adjusted.Centre) -> Array:
        """``drift``, moved to its known sum, unless a secant knows that better than probes do."""
        basis = self._profile.basis
        if self._has_slope and not self._traces.exact:
            return drift
        return drift + (plain.slope - drift @ (1 - basis.leverage)) / basis.df

    def _shifts(
        self, plain: adjusted.Centre, squares: Array, tolerance: float
    ) -> tuple[Array, float]:
        """The diagonal of D, and the error of its sum weighted by the ``squares``."""
        rho = plain.logdet.rho
        free = 1 - self._profile.basis.leverage
        free = np.where(free > _ALONE, free, np.inf)
        if self._traces.exact:
            diagonal, error = self._diagonal.of_multiplier(rho, squares / free, tolerance)
            diagonal = diagonal - plain.removed.diagonal
        else:
            diagonal, error = self._diagonal(rho, squares / free, tolerance)
        return diagonal / free + self._offset(rho)[0] / self._profile.basis.df, error

    def _finished(self, centre: adjusted.Centre, rho: float) -> adjusted.Centre:
        assert isinstance(centre, Centre)
        if not self._has_slope:
            here = centre.logdet.rho
            step = -np.copysign(10 * _SECANTS[0] * self._operator.pole_distance(here), here)
            logdet = centre.logdet.moved(here + step)
            removed = self._removed(logdet, np.inf) if self._traces.exact else centre.removed
            near = self._shifts(adjusted.Centre(logdet, removed), centre.squares, np.inf)[0]
            self._has_slope = True
            plain = adjusted.Centre(centre.logdet, centre.removed)
            centre = replace(centre, drift=self._summing((near - centre.shifts) / step, plain))
            side = 1 if self._share * self._profile.ssr_score(here) > centre.trace else -1
            rho = self._model_root(centre, side)
        return self._moved(centre, rho)

    def _moved(self, centre: adjusted.Centre, rho: float) -> Centre:
        assert isinstance(centre, Centre)
        plain = super()._moved(centre, rho)
        shifts = centre.shifts + (rho - centre.logdet.rho) * centre.drift
        return replace(centre, logdet=plain.logdet, removed=plain.removed, shifts=shifts)


def estimate(
    profile: Profile, operator: LagOperator, centre: Centre, factor: float, exact: bool = False
) -> LagLikelihood:
    """Complete the fit at the root of the score, with its sandwich times ``factor``.

    The score is l'u + u'Bu in the errors u, with B = MG - MDM and l = MGX beta. Given variances s,
    its own is the sum of s_i E[v_i²] and of B_ij B_ji s_i s_j, where v = l + Bu = M(Wy - De) is
    observed. Each s_i is e_i² / M_ii², as in HC3, except that absorbed effects count only once in
    the denominator: their leverage does not vanish in large samples. ``exact`` asks for that
    sum without probes, where the rows are few enough.
    """
    basis = profile.basis
    rho = centre.logdet.rho
    m = profile.basis.df
    filtered = profile.y - rho * profile.lagged
    free = np.maximum(1 - basis.leverage, _ALONE)
    resid = basis.residual(filtered)
    lagged = basis.residual(profile.lagged)
    k = basis.rank
    variances = (resid / free) ** 2 * (1 - basis.effects.leverage)
    scale = resid @ resid / m
    shifted = centre.shifts * resid
    slope = lagged @ lagged - 2 * lagged @ shifted + centre.drift @ resid**2
    linear = stack_columns(basis.q, (lagged - basis.residual(shifted)) / slope)
    cov = np.zeros((k + 2, k + 2))
    cov[:-1, :-1] = (linear.T * variances) @ linear
    exact = traces.is_exact(operator) or (exact and operator.n <= wanted().exact_rows_on_request)
    cross, precise = _cross_term(profile, operator, centre, variances, cov[k, k] * slope**2, exact)
    # Bound the cross term below, so that the variance of rho stays positive.
    cov[k, k] += max(cross / slope**2, -cov[k, k] / 2)
    cov[-1, -1] = np.sum((resid**2 - free * scale) ** 2 / free) / m**2
    back = np.eye(k + 2)
    back[:k, :k] = basis.r_inverse
    back[:k, k] = -basis.coefficients(profile.lagged)
    back[k + 1, k] = -2 * resid @ lagged / m
    signal = profile.mean_of_lag(operator, rho, resid, 1e-9)
    llf = gaussian_loglike(resid) + centre.logdet.value if operator.admits(rho) else np.nan
    params = np.append(basis.coefficients(filtered), rho)
    cov = factor * back @ cov @ back.T
    return LagLikelihood(params, scale, resid, cov, llf, centre.logdet, signal, np.nan, precise)


def error_in_rho(profile: Profile, centre: Centre) -> float:
    """What the error in the centring may move rho by."""
    share = profile.basis.df / len(profile.y)
    own = profile.information(centre.logdet) - centre.logdet.trace_square
    return centre.error / abs(share * own + centre.slope)


def _cross_term(
    profile: Profile,
    operator: LagOperator,
    centre: Centre,
    variances: Array,
    rest: float,
    exact: bool,
) -> tuple[float, bool]:
    """The sum of B_ij B_ji s_i s_j, and whether it is precise beside the ``rest`` of the variance.

    A few huge residuals make probes noisy, so their rows and columns are then summed exactly.
    """
    residual = profile.basis.residual
    shifts = centre.shifts[:, None]
    multiply = partial(operator.multiplier, centre.logdet.rho, tolerance=1e-14 if exact else 1e-5)

    def sums(block: Array, weights: Array) -> Array:
        """z'B diag(weights) Bz for each column z."""
        left = residual(block)
        centring = residual(shifts * left)
        forward = residual(multiply(block, False)) - centring
        return np.einsum("i,ij,ij->j", weights, forward, multiply(left, True) - centring)

    n = operator.n
    if exact:
        columns = np.concatenate([sums(block, variances) for block in traces.identity_blocks(n)])
        return float(columns @ variances), True
    light = variances
    known = 0.0

    def statistic(signs: Array) -> Block:
        return Block(sums(np.sqrt(light)[:, None] * signs, light))

    def probes_needed(draws: Draws) -> float:
        variance_of_score = rest + max(known + float(draws.mean), -rest / 2)
        tolerance = wanted().robust_variance * variance_of_score
        return float(4 * draws.cautious_variance / tolerance**2)

    def is_enough(draws: Draws) -> bool:
        """Whether the sum is precise, or the first block shows that heavy rows spoil it."""
        needed = probes_needed(draws)
        if draws.blocks == 1 and needed > 100:
            return len(traces.split_heavy_rows(light, 0.1)[1]) > 0
        return needed <= draws.count

    most = wanted().robust_variance_blocks
    used = 0
    while True:
        draws = average(statistic, Signs(operator, used), is_enough, most=most - used)
        used += draws.blocks
        total = known + float(draws.mean)
        needed = probes_needed(draws)
        if needed <= draws.count:
            return total, True
        if used == most:
            break
        before = light
        light, heavy, block = traces.split_heavy_rows(before, 0.1)
        for start in range(0, len(heavy), 8):
            part = slice(start, start + 8)
            known += float(sums(block[:, part].toarray(), before + light) @ before[heavy[part]])
    if n <= wanted().exact_rows_on_request:  # all columns cost little more than those probes did
        return _cross_term(profile, operator, centre, variances, rest, True)
    # The standard error has half the variance's relative error, and 0.5% is promised.
    return total, bool(needed <= 4 * draws.count)
