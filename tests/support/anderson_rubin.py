"""The Anderson-Rubin criterion and the ends of its sets, by dense searches."""

import numpy as np
from scipy import optimize

from tests.support.basics import close


def lowest(function, grid):
    heights = np.array([function(at) for at in grid])
    dips = np.flatnonzero((heights[1:-1] < heights[:-2]) & (heights[1:-1] < heights[2:]))
    fits = [optimize.minimize_scalar(function, tuple(grid[i : i + 3])) for i in dips]
    return min([heights.min(), *(fit.fun for fit in fits)])


def check_limits(found, dense_pvalue, more=()):
    """The p-value is alpha at each finite limit, and decides membership elsewhere."""
    for limit in filter(np.isfinite, np.ravel(found.intervals)):
        close(dense_pvalue(limit), found.alpha, 1e-5)
    for value in more:
        close(found.pvalue(value), expected := dense_pvalue(value), 1e-5)
        assert (value in found) == (expected >= found.alpha)
