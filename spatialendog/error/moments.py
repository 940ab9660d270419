"""Generalised spatial two-stage least squares: Drukker, Egger and Prucha (2013)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from spatialendog._typing import Array
from spatialendog.error.quadratic import Quadratics
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.iv import TwoStage, two_stage
from spatialendog.linalg.operator import LagOperator

_EDGE = 0.99  # the share of its limit at which lambda stops, if the criterion falls all the way


@dataclass(frozen=True)
class Moments:
    """Estimates of (delta, lambda) and their joint covariance."""

    params: Array
    cov: Array
    resid: Array
    interior: bool  #: whether the criterion has a minimum inside the admissible range
    criterion: float | None  #: chi-square(1) if the model holds; None if the moments coincide


def generalised_two_stage(
    y: Array, regressors: Array, instruments: Array | None, operator: LagOperator, robust: bool
) -> Moments:
    """Estimate y = Z delta + u, u = lambda Mu + e.

    ``instruments`` is an orthonormal basis. With None, the regressors are exogenous: the second
    step is then feasible GLS, and its error does not reach the quadratic moments.
    """
    matrix, quadratics = operator.matrix, Quadratics(operator)
    lagged_y, lagged_z = matrix @ y, matrix @ regressors

    def regress(lam: float) -> tuple[TwoStage, Array]:
        z = regressors - lam * lagged_z
        basis = orthonormal_basis(z).q if instruments is None else instruments
        return two_stage(y - lam * lagged_y, z, basis), z

    def errors(delta: Array) -> tuple[Array, Array]:
        """[u, Mu], and each moment's coefficients in 1, lambda and lambda²."""
        pair = np.column_stack([y - regressors @ delta, lagged_y - lagged_z @ delta])
        forms = pair.T @ quadratics.apply(pair)
        return pair, np.column_stack([forms[:, 0, 0], -2 * forms[:, 0, 1], forms[:, 1, 1]])

    first = minimise(errors(regress(0.0)[0].params)[1], np.eye(2), operator)[0]
    second = regress(first)
    delta = second[0].params
    pair, moments = errors(delta)
    # Each squared innovation is a combination of these columns, at any lambda.
    squares = np.column_stack([pair[:, 0] ** 2, -2 * pair[:, 0] * pair[:, 1], pair[:, 1] ** 2])
    if not robust:
        squares = np.broadcast_to(squares.mean(axis=0), squares.shape).copy()
    forms = quadratics.variance_forms(squares)

    def noise(lam: float, fit: TwoStage, z: Array) -> Array:
        """The joint covariance of delta's estimate and the two moments."""
        powers, k = lam ** np.arange(3), len(delta)
        influence, through = fit.influence, np.zeros((k, 2))
        if instruments is not None:
            through = -2 * z.T @ quadratics.apply(pair @ [1, -lam]).T
        linear = np.hstack([influence, influence @ through])
        cov = (linear.T * (squares @ powers)) @ linear
        cov[k:, k:] += forms @ powers @ powers
        return cov

    lam, interior = minimise(moments, weighting(noise(first, *second)[-2:, -2:])[0], operator)
    value, slope = moments @ [1, lam, lam**2], moments @ [0, 1, 2 * lam]
    cov, criterion = joint_covariance(noise(lam, *regress(lam)), value, slope)
    return Moments(np.append(delta, lam), cov, pair @ [1, -lam], interior, criterion)


def weighting(cov: Array) -> tuple[Array, int]:
    """The inverse covariance of the moments, and its rank.

    In groups of one size A₁ is a multiple of A₂, and in pairs or chains it is zero.
    """
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-10 * values[-1]
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, int(kept.sum())


def joint_covariance(noise: Array, value: Array, slope: Array) -> tuple[Array, float | None]:
    """The covariance of (delta, lambda), from that of (delta, moments), and the criterion."""
    (weights, rank), k = weighting(noise[-2:, -2:]), len(noise) - 2
    back = np.eye(k + 1, k + 2)
    back[k, k:] = -weights @ slope / (slope @ weights @ slope)
    left = value + slope * (back[k, k:] @ value)
    return back @ noise @ back.T, float(left @ weights @ left) if rank == 2 else None


def minimise(moments: Array, weights: Array, operator: LagOperator) -> tuple[float, bool]:
    """The lambda that minimises the weighted moments, and whether it is an interior minimum.

    The criterion is a quartic, so its minima are roots of a cubic. Besides the one that is
    sought it often has another beyond the pole, which is never taken.
    """
    scaled = moments / operator.radius ** np.arange(3)
    products = np.fliplr(scaled.T @ weights @ scaled)
    quartic = np.array([products.trace(offset) for offset in range(2, -3, -1)])
    roots = polynomial.polyroots(polynomial.polyder(quartic / np.abs(quartic).max()))
    roots = roots.real[np.abs(roots.imag) < 1e-9]
    minima = roots[polynomial.polyval(roots, polynomial.polyder(quartic, 2)) > 0]
    inside = [x for x in minima if abs(x) < 1]  # then W's extreme eigenvalues are not needed
    inside = inside or [x for x in minima if operator.admits(x / operator.radius)]
    if inside:
        return float(
            min(inside, key=lambda x: polynomial.polyval(x, quartic)) / operator.radius
        ), True
    side = 1 if quartic[1] < 0 else -1
    return _EDGE * operator.limit(side), False
