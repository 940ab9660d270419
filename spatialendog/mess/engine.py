"""The score engine for the matrix exponential model, with its closed forms.

The filtered y, u = exp(alpha W) y, is a power series in alpha, so that a search over all of alpha
costs nothing in n. The kernel is -W, whose sums need neither solves nor probes.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.centres import FITTED_EXACTLY
from spatialendog.covariance.uncorrelated import Independent
from spatialendog.estimation.score.engine import ScoreEngine
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.estimation.score.information import Information
from spatialendog.estimation.score.offset import Offset
from spatialendog.estimation.score.scores import Centred
from spatialendog.estimation.score.variance import QuadraticPart
from spatialendog.estimation.search.grid import Minima, find_minima, grid_over, squared_length
from spatialendog.estimation.search.newton import Root
from spatialendog.estimation.search.surface import EDGE, Expanded, Peak
from spatialendog.estimation.working_sample import WorkingSample
from spatialendog.linalg.basis import Basis, triangular_factor
from spatialendog.linalg.exponential import Curve
from spatialendog.linalg.moran import square_trace
from spatialendog.linalg.regression import Regression
from spatialendog.linalg.trace.kernels import Multiplier, MultiplierKernels
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.mess.process import ExponentialProcess


class ExponentialEngine(ScoreEngine):
    """Estimates exp(alpha W) y = X beta + e, for alpha within ``bounds``.

    Attributes
    ----------
    minima : Minima
        What the last search found.
    """

    leverage_rule = "HC2"
    minima: Minima

    def __init__(self, sample: WorkingSample, bounds: tuple[float, float]) -> None:
        super().__init__(ExponentialProcess, sample)
        self._matrix = sample.operators[0].matrix
        self._series = Curve.exponential(sample.lag_operators[0], sample.y, bounds)
        self._residuals = self._series.map(self._basis.residual)
        self._short = self._residuals.map(triangular_factor)  # a few rows, with its inner products

    def regression(self, theta: Array) -> Regression:
        alpha = float(theta[0])
        series = self._series
        return Regression(
            theta, self._basis, lambda: series(alpha), lambda _: -series(alpha, slope=True)[:, None]
        )

    def squares(self, theta: Array) -> Expanded:
        resid = self._short(theta[0])
        first = self._short(theta[0], slope=True)
        second = self._short.derivative()(theta[0], slope=True)
        ssr = resid @ resid
        gradient = 2 * (resid @ first) / ssr
        hessian = 2 * (first @ first + resid @ second) / ssr - gradient**2
        return Expanded(np.log(ssr), np.array([gradient]), np.array([[hessian]]))

    def kernels(self, basis: Basis, logdets: Sequence[LogDet]) -> Sequence[Multiplier]:
        return [self._kernel if basis is self._basis else self._weights_kernel(basis)]

    @cached_property
    def _kernel(self) -> Multiplier:
        return self._weights_kernel(self._basis)

    def _weights_kernel(self, basis: Basis) -> Multiplier:
        """-W is minus the lag model's kernel at rho = 0."""
        at_zero = LogDet(0.0, 0.0, 0.0, float(self._mutual.sum()), "exact", exact=True)
        multipliers = MultiplierKernels(self.operators[0], basis, False)
        return multipliers.at(at_zero, float(self.tolerances[0]), sign=-1)

    @cached_property
    def _mutual(self) -> Sparse:
        """W_ij W_ji."""
        return self._matrix.multiply(self._matrix.T)

    def is_stuck(self, theta: Array, score: Array) -> Array:
        """The series holds only within its bounds."""
        low, high = self._series.bounds
        return np.where(score < 0, theta - low, high - theta) * self.growths <= EDGE

    def bounded(self, theta: Array, step: Array) -> Array:
        low, high = self._series.bounds
        return np.clip(super().bounded(theta, step), 0.75 * (low - theta), 0.75 * (high - theta))

    # The likelihood

    def peaks(self, rough: bool = False) -> Sequence[Peak]:
        """The Jacobian is 1, so the peak is the least sum of squares."""
        self.minima = find_minima(squared_length(self._short), grid_over(self._short))
        theta = np.array([self.minima.best])
        squares = self.squares(theta)
        half = self.n / 2
        return [
            Peak(self.logdets(theta, np.zeros(1)), -half * squares.value, half * squares.hessian)
        ]

    def information(
        self, fit: Regression, logdets: Sequence[LogDet], signal: Array, sizes: Array | None
    ) -> Information:
        """For variances S: tr(SWS(W + W')) in the variance, and tr((W'W + W²)S) in the slope."""
        if sizes is None:
            both = np.array([[square_trace(self._matrix)]])
            return Information(QuadraticPart(both), both)
        variances = sizes**2
        weighted = self._matrix.multiply(self._matrix + self._matrix.T) @ variances
        quadratic = QuadraticPart(np.array([[variances @ weighted]]))
        return Information(quadratic, np.array([[weighted.sum()]]))

    # The adjusted score

    def root(self, covariance: Covariance, offset: Offset) -> ScoreEstimate:
        """The best root under equal variances, or else the root that is nearest to it."""
        if covariance.correlated:
            return self._clustered_root(covariance, offset)
        df = self.sample.df
        kernel = self._kernel
        centre = Independent().centre(kernel, self.regression(np.zeros(1)), 0)
        level = float(offset.intercept[0]) / df
        drift = float(offset.slope[0, 0]) / df  # of each row's centre, in alpha
        self.minima = self._tilted_minima(float(centre.shifts) + level, drift)
        if not covariance.equal_variances:
            centre = covariance.centre(kernel, self.regression(self.minima.alphas[:1]), 0)
            self.minima = self._nearest_root(np.asarray(centre.shifts) + level, drift)
        theta = self.minima.alphas[:1]
        fit = self.regression(theta)
        logdets = self.logdets(theta, np.zeros(1))
        here = Centred(fit, logdets, [kernel], [centre.plus(level + drift * theta[0])])
        centred_square = np.sum(centre.shifts**2 * (1 - fit.basis.leverage))  # tr MC²
        # tr (MK - MCM)², and the correlation through unobserved neighbours
        mirrored = kernel.product_trace - centred_square + offset.information[0]
        scale = fit.ssr / df
        moving = fit.residual_terms[:, 0]
        centred = here.centres[0](fit.resid)
        if covariance.equal_variances:  # with the mean of e'W²u in the place of its value
            slope = np.sum((moving - centred) ** 2) / scale + kernel.square_trace - centred_square
        else:
            second = self._series.derivative()(theta[0], slope=True)
            slope = (moving @ moving + fit.resid @ second - 2 * centred @ moving) / scale
            mirrored *= self._typical_product(fit, covariance)
        slopes = np.array([[slope + drift * df]])
        quadratic = QuadraticPart(np.array([[mirrored]]))
        scores = self.observed_variance(here, slopes, covariance, quadratic)
        root = Root(logdets, 0.0, slopes, here.values, interior=True)
        return self.complete(fit, [root], scores, covariance, here.errors)

    def _clustered_root(self, covariance: Covariance, offset: Offset) -> ScoreEstimate:
        """The root that the QMLE leads to. If it is at a bound, ``minima`` says so."""
        found = super().root(covariance, offset)
        root = cast(Root, found.points[0])
        bounds = self._series.bounds
        nearest = min(bounds, key=lambda bound: abs(bound - found.theta[0]))
        alphas = found.theta if root.interior else np.array([nearest])
        self.minima = Minima(alphas, np.array([found.resid @ found.resid]), bounds)
        return found

    def _typical_product(self, fit: Regression, covariance: Covariance) -> float:
        """The mean product of two neighbours' variances, in units of the error variance."""
        errors = fit.resid * np.sqrt(fit.basis.df / fit.ssr)
        variances = covariance.error_sizes(errors, fit.basis, self.leverage_rule) ** 2
        # A singleton shows nothing of its variance.
        counted = (1 - fit.basis.leverage > FITTED_EXACTLY).astype(float)
        total = counted @ (self._mutual @ counted)
        return variances @ (self._mutual @ variances) / total if total else 1.0

    def _tilted_minima(self, shift: float, drift: float) -> Minima:
        """With c = shift + drift alpha, the score is the slope of e'e times exp(2 ∫ c)."""
        plain = squared_length(self._short)

        def objective(alphas: Array) -> tuple[Array, Array]:
            heights, slopes = plain(alphas)
            tilt = np.exp((2 * shift + drift * alphas) * alphas)
            return heights * tilt, (slopes + 2 * (shift + drift * alphas) * heights) * tilt

        return find_minima(objective, grid_over(self._short))

    def _nearest_root(self, shifts: Array, drift: float) -> Minima:
        """The downward crossings of e'z - e'Ce, by their distance from the present estimate."""
        start = self.minima.best
        top = shifts.max()
        weights = np.sqrt(top - shifts)[:, None]  # so e'Ce is top e'e less a sum of squares
        plain = squared_length(self._short)
        below_top = squared_length(self._residuals.map(lambda e: triangular_factor(weights * e)))

        def objective(alphas: Array) -> tuple[Array, Array]:
            heights, slopes = plain(alphas)
            minus_score = slopes / 2 + (top + drift * alphas) * heights - below_top(alphas)[0]
            return np.abs(alphas - start), minus_score

        roots = find_minima(objective, grid_over(self._short))
        return Minima(roots.alphas, plain(roots.alphas)[0], roots.bounds)
