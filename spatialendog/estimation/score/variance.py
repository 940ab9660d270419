"""From the variance of the scores to the covariance of the estimates.

To first order the estimates are linear in three things: Q'u, where Q is an orthonormal basis of
the regressors and u holds the errors in units of sigma; the p scores of the spatial parameters,
each a linear plus a quadratic form in u; and the noise of the error variance. In those coordinates
nothing has units, however close X is to collinear or rho to its pole.
"""

from dataclasses import dataclass

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg.basis import Basis, stack_columns
from spatialendog.linalg.iv import equilibrated_inverse
from spatialendog.linalg.trace.kernels import ResidualKernel


@dataclass(frozen=True)
class QuadraticPart:
    """What the quadratic forms add to the scores' covariance."""

    variance: Array  #: of shape (p, p)
    precise: bool = True  #: whether probes found it within their tolerance


@dataclass(frozen=True)
class ScoreVariance:
    """How the scores vary, and how the other estimates follow the spatial parameters.

    Attributes
    ----------
    linear : array of shape (k + p, k + p)
        The covariance of Q'u and of the scores' linear forms.
    quadratic : QuadraticPart
    slopes : array of shape (p, p)
        Minus the derivative of each score, in its row, in each parameter.
    terms : array of shape (n, p)
        The spatial terms, or their means. Their coefficients on X say how beta falls with theta.
    means : array of shape (p,)
        e'z / e'e for each term, or its mean. The log of e'e falls with theta by twice as much.
    scale : float
        The error variance: e'e / df, except after a single Newton step.
    df : int
        n for the likelihood, and the rank of M for the adjusted score.
    stretch : float
        How far the ``slopes`` were flattened along one direction, for the scores' curvature.
    """

    linear: Array
    quadratic: QuadraticPart
    slopes: Array
    terms: Array
    means: Array
    scale: float
    df: int
    stretch: float = 1.0


def joint_covariance(
    basis: Basis, scores: ScoreVariance, of_scale: float, excess: Array | float = 0.0
) -> Array:
    """The covariance of (beta, theta, sigma²), a sandwich of shape (k + p + 1, k + p + 1).

    Parameters
    ----------
    basis : Basis
    scores : ScoreVariance
    of_scale : float
        The variance of e'e / df at the true theta, over sigma to the fourth.
    excess : array, optional
        What ``non_normal_excess`` adds.
    """
    k = basis.rank
    size = len(scores.linear)
    beta = slice(0, k)
    theta = slice(k, size)
    scale = size
    meat = np.zeros((size + 1, size + 1))
    meat[:size, :size] = scores.linear
    meat[theta, theta] += scores.quadratic.variance
    meat[scale, scale] = of_scale
    inverse = equilibrated_inverse(scores.slopes)
    bread = np.zeros(meat.shape)
    bread[beta, beta] = basis.r_inverse * np.sqrt(scores.scale)
    bread[beta, theta] = -basis.coefficients(scores.terms) @ inverse
    bread[theta, theta] = inverse
    bread[scale, theta] = -2 * scores.scale * scores.means @ inverse
    bread[scale, scale] = scores.scale
    return bread @ (meat + excess) @ bread.T


def shape_of_errors(errors: Array, free: Array) -> tuple[float, float]:
    """The errors' skewness and excess kurtosis, from residuals in units of sigma.

    ``free`` is the diagonal of M for an adjusted score, and ones for the likelihood's. Demeaning
    makes residuals more normal than the errors; the factors here are exact for one factor.
    """
    third = np.sum(free * (2 * free - 1))
    skewness = np.sum(errors**3) / third if third > 0.1 * free.sum() else 0.0
    kurtosis = (np.sum(errors**4) - 3 * free @ free) / np.sum(free**4 + free * (1 - free) ** 3)
    return float(skewness), float(max(kurtosis, -2))


def centred_diagonal(
    kernel: ResidualKernel, centre: Array, shape: tuple[float, float], signal: Array, allowed: float
) -> tuple[Array, bool]:
    """d = diag MK less the ``centre``, and whether it is precise enough for the sandwich.

    The score's variance gains 2 skewness d'signal + kurtosis d'd, so heavy tails magnify the noise
    of any probes. ``allowed`` is the error that they may leave in that sum, or 0 for none.
    """
    skewness, kurtosis = shape
    # Two standard errors of s in the diagonal's sum go with about s² / 8 in the sum of its squares.
    tolerance = np.sqrt(2 * allowed / max(abs(kurtosis), 3))
    diagonal, error = kernel.diagonal(np.ones(len(centre)), tolerance)
    if not error:
        return diagonal - centre, True
    gradient = 2 * (skewness * signal + kurtosis * (diagonal - centre))
    diagonal, moved = kernel.diagonal(gradient, allowed)
    return diagonal - centre, bool(error <= 2 * tolerance and moved <= 2 * allowed)


def non_normal_excess(
    shape: tuple[float, float], q: Array, signals: Array, diagonals: Array, free: Array
) -> Array:
    """What skewness and kurtosis add to the meat: equation (23) of Lee and Yu (2008).

    Parameters
    ----------
    shape : pair of float
        The ``shape_of_errors``.
    q : array of shape (n, k)
        An orthonormal basis of the regressors.
    signals : array of shape (n, p)
        The coefficients of the errors in each score's linear form.
    diagonals : array of shape (n, p)
        The diagonal of each score's centred quadratic form.
    free : array of shape (n,)
        As for ``shape_of_errors``.
    """
    skewness, kurtosis = shape
    linear = stack_columns(q, signals, np.zeros(len(free)))
    quadratic = stack_columns(np.zeros(q.shape), diagonals, free / free.sum())
    cross = skewness * linear.T @ quadratic
    return cross + cross.T + kurtosis * quadratic.T @ quadratic
