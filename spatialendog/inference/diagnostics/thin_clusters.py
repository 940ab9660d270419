"""Coefficients that rest on a few clusters, however many the sample has."""

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import listing
from spatialendog.inference.diagnostics.iv_tests import System
from spatialendog.linalg.iv import group_sums, two_stage

_FEWEST = 5


def effective_clusters(influence: Array, groups: Array) -> Array:
    """For each estimate, one over the sum of the squared shares of the clusters in its variance."""
    shares = group_sums(influence**2, groups)
    return shares.sum(axis=0) ** 2 / np.sum(shares**2, axis=0)


def thin_cluster_lines(system: System) -> list[str]:
    """A line for the summary, if a clustered standard error has almost nothing to go on.

    The residuals are orthogonal to each column, so the scores of a column that lives in one or
    two clusters cancel: a dummy for a cluster, or the lag of a dummy along a short border.
    """
    if not system.errors.clusterings:
        return []
    groups = system.errors.clusterings[0]
    fit = two_stage(system.y, system.regressors.values, system.instruments)
    thin = effective_clusters(fit.influence, groups) < min(_FEWEST, (groups.max() + 1) / 4)
    if not thin.any():
        return []
    return [
        f"Fewer than {_FEWEST} clusters in effect determine "
        f"{listing(system.regressors.take(thin).names)}, so those standard errors can be far too "
        "small."
    ]
