"""The covariance of estimates whose errors hold what predictions miss of unobserved neighbours.

Row i's error holds sum_j w_ij (rho y_j + x_j'gamma), over its unobserved neighbours j, less the
prediction of that sum. Rows with a common j are correlated, which no covariance type allows for,
and where the regressors are strong this part outweighs the model's own error. With Omega its
covariance and J the errors' derivatives, the estimates' covariance gains

    (J'J)⁻¹ J'(Omega - D) J (J'J)⁻¹,

where D is the part of Omega that the fit's own covariance has counted: its diagonal, or under
equal variances the mean of that. In the IV models J is projected on the instruments.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import InferenceWarning, Note
from spatialendog.inputs.rows.unobserved import PartialWeights
from spatialendog.linalg.iv import equilibrated_inverse, without_negatives

_NOTABLE = 0.1  # shares of the residual variance
_DOMINANT = 0.5


def with_missed_neighbours(model: Any, fit: Any) -> tuple[Array, list[Note]]:
    """The covariance of ``fit``, widened for any unobserved neighbours, and a word on them."""
    if not isinstance(model._working.weights[0], PartialWeights):
        return fit.cov, []
    root = root_of_covariance(model, fit.params)
    # A restricted fit fixes some parameters. Lambda's own score is no linear form in the errors.
    free = np.diag(fit.cov) > 0
    free[model._layout.errors] = False
    if not root.shape[1] or not free.any() or not np.isfinite(fit.cov).all():
        return fit.cov, []
    slopes, information = _slopes(model, fit, np.flatnonzero(free))
    variances = root.power(2) @ np.ones(root.shape[1])
    pooled = fit.cov_type.equal_variances
    counted = np.full(len(variances), variances.mean()) if pooled else variances
    shared = root.T @ slopes
    bread = equilibrated_inverse(information)
    added = bread @ (shared.T @ shared - (slopes.T * counted) @ slopes) @ bread
    cov = fit.cov.copy()
    cov[np.ix_(free, free)] += _positive_part(added, bread)
    return cov, _share_notes(min(variances.mean() / fit.scale, 1.0))


def root_of_covariance(model: Any, params: Array) -> Sparse:
    """A matrix A with AA' = Omega, to first order in the spatial parameter."""
    sample = model._working
    n = model.nobs
    layout = model._layout
    lagged = np.zeros((n, len(sample.weights)))  # by W, the variable whose lag is in the equation
    process = model._process(params)
    lagged[:, : layout.k_lags] = process.sign * np.outer(sample.y, params[layout.lags])
    lagged += sample.trend_parts(params)[:, 1:]
    values, vectors = np.linalg.eigh(model._weights.imputation.missed(lagged))
    links = [weights.whole.matrix[:n, n:] for weights in sample.weights]
    parts = [
        sum(np.sqrt(value) * loading * own for loading, own in zip(vector, links, strict=True))
        for value, vector in zip(values, vectors.T, strict=True)
        if value > 0
    ]
    if not parts:
        return sparse.csr_array((n, 0))
    root = sparse.csr_array(sparse.hstack(parts))
    return sparse.csr_array(process.whiten(root))


def _slopes(model: Any, fit: Any, free: Array) -> tuple[Array, Array]:
    """J for the ``free`` parameters, and their information times the errors' variance.

    Parameters
    ----------
    model : SpatialModel
    fit : Fit
    free : array of int, shape (p,)
        The positions of the estimated parameters that shape the mean of y.

    Returns
    -------
    slopes : array of shape (n, p)
    information : array of shape (p, p)
    """
    params = fit.params
    process = model._process(params)
    columns = np.column_stack([model._wexog, process.spatial_terms(model._working.y)])
    slopes = process.whiten(model._without_effects(params, columns[:, free]))
    if hasattr(model, "_instruments"):
        basis = model._instruments.basis.q
        slopes = basis @ (basis.T @ slopes)
        return slopes, slopes.T @ slopes
    information = slopes.T @ slopes
    # The log-determinant adds tr(W²) to the information on the lag of y, to first order.
    matrix = model._weights.matrix
    for j in np.flatnonzero(free == model._layout.lags.start):
        information[j, j] += fit.scale * max(matrix.multiply(matrix.T).sum(), 0)
    return slopes, information


def _positive_part(matrix: Array, metric: Array) -> Array:
    """``matrix`` without the directions in which it is negative, whatever the parameters' units."""
    unit = np.sqrt(np.diag(metric))
    values, vectors = linalg.eigh(metric / np.outer(unit, unit))
    kept = values > 1e-14 * values[-1]
    root = unit[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    inverse = (vectors[:, kept] / np.sqrt(values[kept])).T / unit
    return root @ without_negatives(inverse @ matrix @ inverse.T) @ root.T


def _share_notes(share: float) -> list[Note]:
    if not share > _NOTABLE:
        return []
    text = (
        f"About {share:.0%} of the residual variance is what the predictions miss of unobserved "
        "neighbours. The standard errors allow for it, but tests of the residuals and the "
        "instruments, and Anderson-Rubin sets, do not."
    )
    if share <= _DOMINANT:
        return [Note(text)]
    text += " With so large a share the estimates may be biased, and the intervals short."
    return [Note(text, InferenceWarning)]
