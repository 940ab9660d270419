"""The quasi-maximum likelihood estimates of the error and SARAR models, given the peak."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialendog._typing import Array
from spatialendog.base.likelihood import gaussian_loglike
from spatialendog.error.information import Scores, kernels
from spatialendog.linalg import traces
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.operator import LagOperator, LogDet


@dataclass(frozen=True)
class ErrorLikelihood:
    """Estimates of (beta, rho, lambda), without rho in the error model, and their covariance."""

    params: Array
    cov: Array
    resid: Array
    scale: float
    llf: float
    at: tuple[LogDet, ...]
    signal: Array  #: the variance of the linear part of each spatial parameter's score
    error: float  #: the relative error that estimated traces leave in the standard errors


def estimate(
    y: Array, exog: Array, operators: Sequence[LagOperator], at: Sequence[LogDet], exact: bool
) -> ErrorLikelihood:
    """Complete the fit at the parameters of ``at``, with the inverse of the expected information.

    ``exact`` asks for traces without sampling error.
    """
    theta, n, k = np.array([each.rho for each in at]), len(y), exog.shape[1]
    lag = operators[0] if len(at) == 2 else None

    def whiten(values: Array) -> Array:
        return values - theta[-1] * (operators[-1].matrix @ values)

    basis = orthonormal_basis(whiten(exog))
    target = whiten(y if lag is None else y - theta[0] * (lag.matrix @ y))
    beta, resid = basis.coefficients(target), basis.residual(target)
    scale, signal, back = resid @ resid / n, np.zeros(len(at)), np.eye(k + len(at))
    back[:k, :k] = basis.r_inverse * np.sqrt(scale)
    if lag is not None:
        mean = whiten(lag.multiplier(theta[0], exog @ beta, tolerance=1e-14 if exact else 1e-9))
        signal[0], back[:k, k] = (
            np.sum(basis.residual(mean) ** 2) / scale,
            -basis.coefficients(mean),
        )
    if lag is None and not exact:
        spatial, error = _variance_of_lambda(operators[0], at[0])
    else:
        scores = Scores(operators[0], kernels(operators, theta, exact), at, signal, exact)
        spatial, error = scores.covariance()
    cov = back @ linalg.block_diag(np.eye(k), spatial) @ back.T
    llf = gaussian_loglike(resid) + sum(each.value for each in at)
    return ErrorLikelihood(np.append(beta, theta), cov, resid, scale, llf, tuple(at), signal, error)


def _variance_of_lambda(operator: LagOperator, at: LogDet) -> tuple[Array, float]:
    known = at.trace_square - 2 * at.trace**2 / operator.n
    gram, precise = traces.gram_trace(
        operator, at.rho, at.trace_square, lambda gram: 2e-3 * (known + gram)
    )
    return np.array([[1 / (known + gram)]]), 1e-3 if precise else np.inf
