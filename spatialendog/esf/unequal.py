"""Unequal variances between units, which the rotated rows average away."""

import numpy as np
from scipy import linalg

from spatialendog._typing import Array
from spatialendog.esf.rotation import Rotation
from spatialendog.exceptions import Note
from spatialendog.linalg.basis import orthonormal_basis

_CRITICAL = 2.33  # one-sided, at 1%
_WIDENED = Note("The errors vary most in influential rows, and the covariance is widened for it.")


def widen(
    cov: Array, rotation: Rotation, influence: Array, resid: Array, slopes: Array
) -> tuple[Array, list[Note]]:
    """Stretch ``cov`` by the ratio of White's covariance to what the rotated rows see of it.

    ``influence`` holds each unit's weights in the estimates. The ratio is noisy, so it only
    widens, and only if Koenker's test finds that the squared weights of one of the ``slopes``
    rise with the squares of ``resid``.
    """
    squares = resid**2 / np.mean(resid**2)
    weights = influence**2
    centred = weights - weights.mean(axis=0)
    # The second term keeps weights that are equal but for rounding from counting.
    noise = squares.std() * np.linalg.norm(centred, axis=0) + 1e-9 * weights.sum(axis=0)
    basis = orthonormal_basis(influence)
    if basis.rank < len(cov) or not (squares @ centred > _CRITICAL * noise)[slopes].any():
        return cov, []
    rows = rotation.forward(basis.q)
    seen = rows.T * rotation.variances(squares) @ rows
    stretch = basis.r.T @ transport(seen, basis.q.T * squares @ basis.q, 1) @ basis.r_inverse.T
    return stretch @ cov @ stretch.T, [_WIDENED]


def transport(start: Array, end: Array, least: float = 0) -> Array:
    """The T with T start T' = end that stretches along common axes, by ``least`` or more."""
    # A dummy for an island fits it exactly, which leaves ``start`` singular.
    ridge = 1e-10 * start.diagonal().max(initial=0) * np.eye(len(start))
    start = start + ridge
    end = end + ridge
    ratios, axes = linalg.eigh(end, start) if len(start) else (np.empty(0), start)
    return start @ (axes * np.sqrt(np.maximum(ratios, least**2))) @ axes.T
