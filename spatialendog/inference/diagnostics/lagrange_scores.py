"""The two scores behind the LM tests after least squares, and their variances.

With residuals e = My, the score of spatial errors is Q = e'We. That of a spatial lag adds L = e's,
where the signal s = MWXb is what the regressors leave of the lag of their fit. Under the null
hypothesis Q and L are uncorrelated, so each test is a combination of the two.

The signal leaves out the lag of the fitted effects. They hold their rows' errors, whose products
with the residuals would otherwise pass for a spatial lag.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.covariance.centres import FITTED_EXACTLY
from spatialendog.exceptions import NotApplicableError
from spatialendog.inference.diagnostics.demeaned_moran import moran_moments
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.linalg import graph, moran
from spatialendog.linalg.basis import Basis
from spatialendog.linalg.iv import group_sums
from spatialendog.linalg.projection import is_nested
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.probing import Draws, Probed, Signs, average, leading_rows

_NOTHING_LEFT = 1e-9  # a share of the score's variance
_PROBE_ERROR = 0.05  # two standard errors: of the mean in standard deviations, and of the variance
_WIDTH = 256


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A fit to be tested, on rows that any regression weights have scaled."""

    y: Array
    basis: Basis  #: of the regressors, with the absorbed effects
    weights: Weights
    trend: Array  #: Xb, without the effects
    #: A, where AA' is the covariance of what predictions miss of a panel's unobserved neighbours.
    missed: Sparse | None = None

    @cached_property
    def resid(self) -> Array:
        """e."""
        return self.basis.residual(self.y)

    @cached_property
    def signal(self) -> Array:
        """s."""
        return self.basis.residual(self.weights.lag(self.trend))

    @property
    def signal_slope(self) -> float:
        """The derivative in rho of the mean of e's."""
        return float(self.signal @ self.weights.lag(self.y - self.resid))


@dataclass(frozen=True)
class Score:
    """A score of mean zero, its variance, and the derivative of its mean in rho."""

    value: float
    variance: float
    slope: float

    @property
    def z(self) -> float:
        """The standardised score."""
        return float(self.value / np.sqrt(self.variance))


def classical_scores(fit: LeastSquares) -> tuple[Score, Score]:
    """Q and L as Anselin, Bera, Florax and Yoon (1996) take them, for few regressors."""
    matrix = fit.weights.matrix
    scale = fit.resid @ fit.resid / len(fit.resid)
    variance = scale**2 * moran.square_trace(matrix)
    quadratic = Score(fit.resid @ (matrix @ fit.resid), variance, variance / scale)
    return quadratic, _pooled_linear_score(fit, scale)


def centred_scores(fit: LeastSquares) -> tuple[Score, Score]:
    """Q and L under equal variances, with the mean and variance that fixed effects give Q."""
    matrix = fit.weights.matrix
    df = fit.basis.df
    scale = fit.resid @ fit.resid / df
    mean, variance = moran_moments(fit.weights.operator, fit.basis)
    _require_variation(variance, moran.square_trace(matrix))
    value = fit.resid @ (matrix @ fit.resid) - scale * mean
    value -= _missed_mean(fit, moran.symmetric_part(matrix), mean / df)
    variance *= df / (df + 2)  # since the scale is estimated from the same residuals
    return Score(value, scale**2 * variance, scale * variance), _pooled_linear_score(fit, scale)


def robust_scores(fit: LeastSquares, clusters: Array) -> tuple[Score, Score]:
    """Q and L for errors with any covariance within ``clusters``, which may be single rows.

    Q becomes e'Be - c e'e, where B holds the links between clusters. Its mean and variance are
    those that it would have if each cluster's residuals were the errors, up to a random sign, and c
    brings that mean to zero.
    """
    operator = fit.weights.operator
    between = moran.symmetric_part(graph.links_between(operator.matrix, clusters))
    if not between.nnz:
        raise NotApplicableError(
            "W links no two clusters, and within clusters the fit allows any correlation, so "
            "nothing is left to test. Cluster by unit, or by smaller groups."
        )
    errors = _raised_for_leverage(fit, clusters)

    def sums(signs: Array) -> Array:
        """Seven sums for each column of ``signs``, which has a row for each cluster."""
        flipped = errors[:, None] * signs[clusters]
        resid = fit.basis.residual(flipped)
        lagged = fit.basis.residual(between @ resid)
        images = lagged, resid
        of_links, of_squares = (group_sums(errors[:, None] * each, clusters) for each in images)
        response = operator.product(flipped)  # what a spatial lag adds to the errors
        pairs = [(of_links, of_links), (of_links, of_squares), (of_squares, of_squares)]
        pairs += [(lagged, response), (resid, response), (resid, resid), (resid, lagged)]
        found = np.array([np.einsum("ij,ij->j", *pair) for pair in pairs])
        # This last term has mean zero, and takes with it nearly all the noise of random signs.
        found[-1] -= np.einsum("ij,ij->j", flipped, between @ flipped)
        return found

    count = int(clusters.max()) + 1
    if count * operator.n <= wanted().exact_entries:
        blocks = traces.identity_blocks(count, _WIDTH)
        totals = np.sum([sums(block).sum(axis=1) for block in blocks], axis=0)
    else:
        signs = Signs(operator, rows=leading_rows(operator, clusters))
        draws = average(
            lambda block: Probed(sums(block)),
            signs,
            _is_precise,
            most=wanted().effect_blocks,
            least=2,
            label="Probing the scores",
        )
        totals = draws.mean
    links, cross, squares, slope_of_links, slope_of_squares, mean_of_squares, mean = totals
    shift = mean / mean_of_squares
    variance = 2 * (links - 2 * shift * cross + shift**2 * squares)
    _require_variation(variance, np.mean(errors**2) ** 2 * moran.square_trace(between))
    value = fit.resid @ (between @ fit.resid - shift * fit.resid)
    value -= _missed_mean(fit, between, shift)
    quadratic = Score(value, variance, 2 * (slope_of_links - shift * slope_of_squares))
    linear_variance = float(np.sum(np.bincount(clusters, errors * fit.signal) ** 2))
    return quadratic, replace(_pooled_linear_score(fit, 1.0), variance=linear_variance)


def _pooled_linear_score(fit: LeastSquares, scale: float) -> Score:
    signal = fit.signal
    return Score(float(fit.resid @ signal), scale * (signal @ signal), fit.signal_slope)


def _raised_for_leverage(fit: LeastSquares, clusters: Array) -> Array:
    """The residuals as HC2 takes them. Effects that are nested in the clusters do not count."""
    effects = fit.basis.effects
    nested = effects.only([j for j, own in enumerate(effects.codes) if is_nested(own, clusters)])
    free = 1 - fit.basis.leverage
    free = np.where(free > FITTED_EXACTLY, free, np.inf)
    return fit.resid * np.sqrt(np.maximum(1 - nested.leverage, 0) / free)


def _is_precise(draws: Draws) -> bool:
    half_variance = draws.mean[0]
    of_mean = draws.error[-1] <= _PROBE_ERROR * np.sqrt(2 * half_variance)
    return bool(of_mean and draws.error[0] <= _PROBE_ERROR * half_variance)


def _missed_mean(fit: LeastSquares, symmetric: Sparse, shift: float) -> float:
    """The mean of e'(symmetric - shift I)e that comes from rows sharing an unobserved neighbour."""
    if fit.missed is None:
        return 0.0
    total = 0.0
    for block in traces.trace_blocks(fit.weights.operator):
        left = fit.basis.residual(block)
        right = fit.basis.residual(fit.missed @ (fit.missed.T @ block))
        total += float(np.vdot(left, symmetric @ right - shift * right))
    return total


def _require_variation(variance: float, usual: float) -> None:
    if not variance > _NOTHING_LEFT * usual:
        raise NotApplicableError(
            "The regressors and effects take up all that W links, so no spatial correlation is "
            "left to test. Absorb coarser effects, or use weights that vary within the groups."
        )
