"""The dependence that a filter leaves: rotated errors whose variance follows the eigenvalue."""

import numpy as np
from scipy import special

from spatialendog._typing import Array
from spatialendog.linalg.spectrum.ends import TIE

_NARROWEST = 4.5  # degrees of freedom on each side of a row at an end of the spectrum


def local_variances(errors: Array, free: Array, values: Array) -> Array:
    """The mean square of ``errors`` over rows with nearby eigenvalues, for each row.

    ``free`` is one minus each row's leverage. A window holds sqrt(n) degrees of freedom on each
    side, and fewer near the ends of the spectrum, where the variance changes fastest. Tied rows
    share one variance, and so do the rows that a truncated basis has no eigenvalue for.
    """
    unknown = np.isnan(values)
    if unknown.any():  # the trace of W is zero, which gives their mean
        values = np.where(unknown, -np.nansum(values) / unknown.sum(), values)
    order = np.argsort(values)
    steps = np.diff(values[order]) > TIE * np.abs(values).max()
    ties = np.append(0, np.cumsum(steps))[np.argsort(order)]
    counts, squares = (
        np.append(0, np.cumsum(np.bincount(ties, each)))
        for each in (np.maximum(free, 0), errors**2)
    )
    centres = (counts[:-1] + counts[1:]) / 2
    total = counts[-1]
    reach = np.maximum(np.minimum(np.minimum(centres, total - centres), total**0.5), _NARROWEST)
    reach = np.maximum(reach, np.diff(counts) / 2)
    low = np.maximum(centres - reach, 0)
    high = np.minimum(centres + reach, total)
    sums = np.interp(high, counts, squares) - np.interp(low, counts, squares)
    return (np.maximum(sums, 0) / (high - low))[ties]


def clipped_moments(variances: Array, thresholds: Array) -> tuple[Array, Array]:
    """For normal errors e, the chance that abs(e) < t and the mean of min(e², t²)."""
    spreads = np.sqrt(np.maximum(variances, np.finfo(float).tiny))
    u = np.minimum(thresholds, 40 * spreads) / spreads
    # Under the cut, e² contributes a chi-square probability with two more degrees of freedom.
    squares = special.gammainc(1.5, u**2 / 2) + u**2 * special.erfc(u / 2**0.5)
    return special.erf(u / 2**0.5), variances * squares
