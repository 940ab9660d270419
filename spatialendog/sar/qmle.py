"""Lee and Yu's QMLE and linearised QMLE, with their covariances."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialendog._typing import Array
from spatialendog.base.likelihood import gaussian_loglike
from spatialendog.linalg.iv import equilibrated_inverse
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.sar.profile import Profile


@dataclass(frozen=True)
class LagLikelihood:
    """Estimates of (beta, rho), and the covariance of (beta, rho, sigma²)."""

    params: Array
    scale: float
    resid: Array
    cov: Array
    llf: float
    logdet: LogDet
    signal: Array  #: G X beta, the mean of Wy
    gram: float  #: tr(G'G)
    precise: bool  #: whether the estimate of tr(G'G) met its tolerance


def estimate(
    profile: Profile,
    operator: LagOperator,
    at: LogDet,
    sandwich: bool = False,
    scale: float | None = None,
) -> LagLikelihood:
    """Complete the fit at ``at.rho``, with equations (22) and (23) for the covariance.

    The information is built for b = Q'(X beta + rho G X beta), rho and log sigma², where Q is an
    orthonormal basis of X. There it is block diagonal and free of units, however close X is to
    collinear or rho to its pole.
    """
    basis = profile.basis
    rho = at.rho
    n = operator.n
    filtered = profile.y - rho * profile.lagged
    trend = basis.project(filtered)
    resid = filtered - trend
    k = basis.rank
    scale = resid @ resid / n if scale is None else scale
    signal = profile.mean_of_lag(operator, rho, resid, 1e-14 if traces.is_exact(operator) else 1e-9)
    free = basis.residual(signal) / np.sqrt(scale)
    known = free @ free + at.trace_square
    # An error of 0.2% in the information for rho is 0.1% in its standard error.
    gram, precise = traces.gram_trace(
        operator, rho, at.trace_square, lambda gram: 2e-3 * (known + gram - 2 * at.trace**2 / n)
    )
    block = np.array([[known + gram, at.trace], [at.trace, n / 2]])
    cov = linalg.block_diag(np.eye(k), equilibrated_inverse(block))
    if sandwich:
        cov += cov @ _excess(basis.q, free, resid / np.sqrt(scale), operator, at) @ cov
    back = np.diag(np.append(np.ones(k + 1), scale))
    back[:k, :k] = basis.r_inverse * np.sqrt(scale)
    back[:k, k] = -basis.coefficients(signal)
    llf = gaussian_loglike(resid, scale) + at.value
    params = np.append(basis.coefficients(filtered), rho)
    return LagLikelihood(params, scale, resid, back @ cov @ back.T, llf, at, signal, gram, precise)


def _excess(q: Array, free: Array, errors: Array, operator: LagOperator, at: LogDet) -> Array:
    """What skewness and kurtosis add to the covariance of the score: equation (23)."""
    skew = np.mean(errors**3)
    kurtosis = np.mean(errors**4) - 3
    diagonal, squares = traces.multiplier_diagonal(operator, at.rho, at.trace)
    n, k = q.shape
    linear = np.column_stack([q, free, np.zeros(n)])
    cross = np.zeros((k + 2, k + 2))
    cross[:, k:] = skew * np.column_stack([linear.T @ diagonal, linear.sum(axis=0) / 2])
    excess = cross + cross.T
    excess[k:, k:] += kurtosis * np.array([[squares, at.trace / 2], [at.trace / 2, n / 4]])
    return excess


def newton_step(
    profile: Profile, operator: LagOperator, start: float, error: float, exact: bool
) -> tuple[LogDet, float] | None:
    """One Newton step from a 2SLS rho with standard ``error``: the new point and sigma².

    The start is kept a standard error away from the poles, beside which the step would stick.
    The result is None if the step leaves the parameter space.
    """
    side = 1 if start >= 0 else -1
    limit = abs(operator.pole(start + side * error, side))
    start = side * min(abs(start), max(limit - error, 0.0))
    tolerance = 0.0 if exact else profile.tolerance(operator.logdet(start, np.inf))
    if not (exact or tolerance or operator.cheap):  # no information, so there is no step
        return None
    at = operator.logdet(start, tolerance)
    if (information := profile.information(at)) <= 0:
        return None
    step = float(profile.ssr_score(start) - at.trace) / information
    ssr = float(profile.ssr(start)) + 2 * profile.curvature * (start - profile.centre) * step
    if ssr <= 0 or not operator.admits(start + step):
        return None
    return operator.logdet(start + step, tolerance), ssr / operator.n
