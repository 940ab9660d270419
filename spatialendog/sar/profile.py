"""The SAR likelihood with beta and the variance concentrated out, and its maximum in rho."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from spatialendog._typing import Array
from spatialendog.exceptions import IdentificationError
from spatialendog.linalg.basis import Basis, orthonormal_basis
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.projection import NO_EFFECTS, Projection
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.linalg.trace.traces import is_exact

_MOST_STEPS = 200
_ROOT = {"xtol": 1e-300, "rtol": 1e-15, "maxiter": 500, "disp": False}


@dataclass(frozen=True)
class Profile:
    """The sum of squares at rho is ``floor + curvature * (rho - centre)**2``.

    In this form it loses no digits near a unit root, where y and Wy are huge and almost equal.
    """

    y: Array
    lagged: Array
    basis: Basis
    centre: float
    floor: float
    curvature: float

    @staticmethod
    def of(
        y: Array,
        exog: Array,
        operator: LagOperator,
        effects: Projection = NO_EFFECTS,
        lagged: Array | None = None,
    ) -> "Profile":
        """Regress y and Wy on ``exog`` and the ``effects``. ``lagged`` is Wy, if it is known."""
        lagged = operator.matrix @ y if lagged is None else lagged
        basis = orthonormal_basis(exog, effects)
        own = basis.residual(y)
        other = basis.residual(lagged)
        curvature = float(other @ other)
        if curvature <= 1e-24 * (lagged @ lagged):
            raise IdentificationError(
                "Wy is a linear combination of the regressors, so rho is not identified. Remove "
                "the regressor that holds the lag of y."
            )
        centre = own @ other / curvature
        floor = np.sum((own - centre * other) ** 2)
        if floor <= 1e-26 * (y @ y):
            raise IdentificationError(
                "The regressors and Wy fit y exactly, so the likelihood has no maximum. Fixed "
                "effects for groups of one size, in which all are neighbours, do this; drop them."
            )
        return Profile(y, lagged, basis, centre, floor, curvature)

    def mean_of_lag(
        self, operator: LagOperator, rho: float, resid: Array, tolerance: float
    ) -> Array:
        """G X beta, as Wy less Ge. This form also counts the neighbours that are unobserved."""
        return self.lagged - operator.multiplier(rho, resid, tolerance=tolerance)

    def ssr(self, rho: Array | float) -> Array:
        """The residual sum of squares."""
        return np.asarray(self.floor + self.curvature * (rho - self.centre) ** 2)

    def ssr_score(self, rho: Array | float) -> Array:
        """The derivative of -n/2 log(ssr). The score is this less tr G."""
        return -len(self.y) * self.curvature * (rho - self.centre) / self.ssr(rho)

    pull = ssr_score  # its name in release 0.1

    def information(self, at: LogDet) -> float:
        """Minus the second derivative of the concentrated log-likelihood."""
        n = len(self.y)
        own = n * self.curvature / self.ssr(at.rho) - 2 * self.ssr_score(at.rho) ** 2 / n
        return float(own + at.trace_square)

    def tolerance(self, at: LogDet) -> float:
        """The error in tr G that moves rho by 1% of its standard error."""
        return wanted().score * max(self.information(at), 0.0) ** 0.5


def maximise(profile: Profile, operator: LagOperator, exact: bool) -> LogDet:
    """The log-determinant at the QMLE of rho; unless ``exact``, the operator chooses how."""
    if operator.dense:
        return operator.logdet(_scan(profile, operator))
    exact = exact or operator.cheap
    # A rough series first, which costs next to nothing.
    at = _climb(profile, operator, operator.logdet(0.0, np.inf), np.inf)
    tolerance = 0.0 if exact else profile.tolerance(at)
    if not at.exact and (exact or at.error > 0):
        at = _climb(profile, operator, operator.logdet(at.rho, tolerance), tolerance)
    return operator.logdet(at.rho) if is_exact(operator) else at


def _no_maximum() -> IdentificationError:
    return IdentificationError(
        "The likelihood keeps rising to the edge of the admissible range of rho, so it has no "
        "maximum. Check W and the rows' order, or fit SARIV, which needs no such range."
    )


def _scan(profile: Profile, operator: LagOperator) -> float:
    """Bracket every zero of the score, on a grid that is geometric towards both poles."""
    halves = [
        limit * (1 - np.geomspace(1e-13, 1, 80)[:-1])
        if np.isfinite(limit)
        else np.sign(limit) * np.geomspace(1e-2, 1e6, 80) / operator.growth
        for limit in operator.bounds
    ]
    grid = np.sort(np.concatenate([*halves, np.linspace(-0.9, 0.9, 19) / operator.growth]))
    roots = operator.eigenvalues

    def score(rho: Array | float) -> Array:
        return profile.ssr_score(rho) - (roots / (1 - np.multiply.outer(rho, roots))).real.sum(
            axis=-1
        )

    rising = score(grid) > 0
    peaks = [
        optimize.brentq(score, grid[i], grid[i + 1], **_ROOT)
        for i in np.flatnonzero(rising[:-1] & ~rising[1:])
    ]
    if not peaks:
        raise _no_maximum()
    half = operator.n / 2
    return max(peaks, key=lambda rho: operator.exact_logdet(rho) - half * np.log(profile.ssr(rho)))


def _climb(profile: Profile, operator: LagOperator, at: LogDet, tolerance: float) -> LogDet:
    """Solve the score with tr G replaced by a local model, until the model's step is negligible.

    With real eigenvalues the profile has a single peak, so the first zero is the maximum.
    """
    low = -np.inf
    high = np.inf
    for _ in range(_MOST_STEPS):
        side = 1 if profile.ssr_score(at.rho) > at.trace else -1
        low, high = (at.rho, high) if side > 0 else (low, at.rho)
        pole = operator.pole(at.rho, side)
        target = _model_root(profile, at, pole, side, operator.growth)
        own = 1 if at.rho >= 0 else -1
        to_pole = min(abs(operator.pole(at.rho, own) - at.rho), 1 / operator.growth)
        if abs(target - at.rho) < 3e-4 * to_pole:  # what is left is of the order of its square
            return at.moved(target)
        if high - low < 3e-4 * to_pole and at.error:  # a series jumps where its length changes
            return at
        if to_pole < 1e-12 / operator.growth:
            break
        at = operator.logdet(target if low < target < high else (low + high) / 2, tolerance)
    raise _no_maximum()


def _model_root(profile: Profile, at: LogDet, pole: float, side: int, growth: float) -> float:
    """The zero of the score if tr G had its known value and slope, and one pole."""
    slope = max(at.trace_square, 0.0)
    reach = pole - at.rho

    def score(step: float) -> float:
        return (
            float(profile.ssr_score(at.rho + step)) - at.trace - slope * step / (1 - step / reach)
        )

    end = 0.99 * reach if np.isfinite(pole) else side * (abs(profile.centre - at.rho) + 1 / growth)
    return at.rho + (end if side * score(end) > 0 else optimize.brentq(score, 0, end, **_ROOT))
