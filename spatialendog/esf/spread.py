"""The covariance of bootstrap estimates whose variance need not exist."""

import numpy as np

from spatialendog._typing import Array

_NORMAL_IQR = 1.349
_REACH = 3  # in standard deviations; clipping there takes 0.25% off a normal spread
_HEAVY = 1.1


def covariance(estimates: Array, slopes: Array | slice = slice(None)) -> tuple[Array, bool]:
    """The covariance of the rows of ``estimates``, and whether their tails had to be clipped.

    2SLS with one spare instrument or none has no variance, so a few resamples can decide the
    sample covariance. If winsorising at three scaled interquartile ranges from the median takes a
    tenth off the standard deviation of one of the ``slopes``, the winsorised ones are used. Their
    correlations come from shrinking whole rows, which keeps linear relations between coefficients.
    """
    low, median, high = np.quantile(estimates, [0.25, 0.5, 0.75], axis=0)
    centred = estimates - median
    reach = np.where(high > low, _REACH * (high - low) / _NORMAL_IQR, np.inf)
    spreads = np.clip(centred, -reach, reach).std(axis=0, ddof=1)
    if (centred.std(axis=0, ddof=1) <= _HEAVY * spreads)[slopes].all():
        return np.atleast_2d(np.cov(estimates, rowvar=False)), False
    excess = np.maximum(np.abs(centred / reach)[:, slopes].max(axis=1, keepdims=True), 1)
    shape = np.atleast_2d(np.cov(centred / excess, rowvar=False))
    factors = spreads / np.sqrt(np.where(spreads > 0, np.diag(shape), 1))
    return shape * np.outer(factors, factors), True
