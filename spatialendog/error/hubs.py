"""The warning of a fit by moments in which a few units are the neighbours of very many.

The error of such a hub shifts all those rows alike, and an intercept or a dummy takes the shift up.
The moments for lambda hold that coefficient fixed, although it should move with lambda. The effect
vanishes if the column sums of M are bounded, as Kelejian and Prucha (2010) assume.
"""

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import InferenceWarning, Note
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.projection import Projection

_LONG_COLUMN = 4  # times a row's sum; with no longer one, M has no hub
_HARMFUL = 1.0  # from about here, 95% intervals in simulations cover visibly less
_LARGEST_MULTIPLIER = 10
_DOMINANT = 0.8  # of the largest eigenvalue


def _typical_row(operator: LagOperator) -> float:
    sums = abs(operator.matrix).sum(axis=1)
    return float(np.median(sums[sums > 0]))


def _longest_column(operator: LagOperator) -> float:
    """The largest column sum, in typical row sums."""
    return float(abs(operator.matrix).sum(axis=0).max()) / _typical_row(operator)


def dominant_hub_notes(operator: LagOperator) -> list[Note]:
    """A warning if one unit's links set M's largest eigenvalue, and with it lambda's range."""
    matrix = operator.matrix
    # A unit alone with its neighbours has the root of this sum as an eigenvalue.
    own = np.sqrt(abs(matrix.multiply(matrix.T)).sum(axis=1).max())
    if not own > max(_LONG_COLUMN * _typical_row(operator), _DOMINANT * operator.growth):
        return []
    text = (
        "One unit's links set the largest eigenvalue of the errors' weights, so lambda rests on "
        "that unit's error, and can be off by many standard errors under any covariance. Use "
        'transform="r", or limit the number of neighbours.'
    )
    return [Note(text, InferenceWarning)]


def hub_notes(
    operator: LagOperator, exog: Array, effects: Projection, lam: float, error: float
) -> list[Note]:
    """A warning if hubs could move lambda by more than its standard ``error`` allows for.

    Parameters
    ----------
    operator : LagOperator
        M.
    exog : array of shape (n, k)
        The regressors, without a lag of y.
    effects : Projection
        Absorbed effects do no harm, since they are estimated afresh at each lambda.
    lam, error : float
    """
    matrix = operator.matrix
    growth = operator.growth
    longest = _longest_column(operator)
    if longest < _LONG_COLUMN:
        return []
    # The variance of the lagged errors along the regressors, beyond what any map gives it.
    lagged = matrix.T @ orthonormal_basis(exog, effects).q / growth
    excess = np.maximum(np.linalg.eigvalsh(lagged.T @ lagged) - 1, 0).sum()
    moment_deviation = np.linalg.norm((matrix + matrix.T).data) / np.sqrt(2) / growth
    strength = (abs(lam) + error) * growth
    multiplier = 1 / max(1 - lam * growth, 1 / _LARGEST_MULTIPLIER)
    if not excess * strength * multiplier > _HARMFUL * moment_deviation:
        return []
    text = (
        f"A column of the errors' weights sums to {longest:.0f} times a row, so one unit's error "
        "shifts very many others. The moments for lambda do not allow for that, and lambda can "
        'be off by many standard errors. Use fit(cov_type="cluster", groups=units), where units '
        "holds each row's id."
    )
    return [Note(text, InferenceWarning)]
