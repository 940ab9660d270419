"""Forward selection of eigenvectors by Moran's z (Tiefelsdorf and Griffith)."""

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.moran import moran_z


def forward_selection(
    y: Array,
    x: Array,
    values: Array,
    allowed: Array,
    tolerance: float,
    projected: int | None = None,
) -> Array:
    """The rotated rows to delete, in order, until |z| is under ``tolerance`` or rises.

    Candidates have an eigenvalue of the sign of the first I. For the eigenvectors of MVM, ``y``
    holds residuals, ``x`` is empty and ``projected`` is the number of regressors.
    """
    active = np.ones(len(y), dtype=bool)
    previous = np.inf
    chosen: list[int] = []
    while True:
        rows = np.flatnonzero(active)
        basis = orthonormal_basis(x[rows])
        own = values[rows]
        q = basis.q
        r = basis.residual(y[rows])
        df = len(rows) - basis.rank - (projected or 0)
        lagged = q * own[:, None]
        inner = q.T @ lagged
        top = own @ r**2
        bottom = r @ r
        moments = own.sum() - np.trace(inner), own @ own - 2 * np.sum(lagged**2) + np.sum(inner**2)
        if df < 3 or df * moments[1] - moments[0] ** 2 <= 1e-10 * df * moments[1]:
            break
        z = abs(float(moran_z(top / bottom, *moments, df)))
        if not chosen:
            positive = top > 0
            allowed = allowed & (values > 0 if positive else values < 0)
        free = 1 - np.sum(q**2, axis=1)
        able = allowed[rows] & (free > 1e-8) & (r**2 < (1 - 1e-10) * bottom * free)
        if z < tolerance or z > previous or not able.any():
            break
        cross_products = lagged.T @ r
        q = q[able]
        d = r[able] / free[able]
        tops = (
            top + 2 * d * (q @ cross_products) + d**2 * (np.sum(q @ inner * q, axis=1) - own[able])
        )
        scores = moran_z(tops / (bottom - r[able] * d), *moments, df)
        best = _first_overshoot(scores) if projected is not None and positive else None
        chosen.append(rows[able][np.argmin(np.abs(scores)) if best is None else best])
        active[chosen[-1]] = False
        previous = z
    return np.array(chosen, dtype=int)


def _first_overshoot(scores: Array) -> int | None:
    """spatialreg's scan ends at the first negative z that is the smallest in size so far."""
    sizes = np.abs(scores)
    records = np.flatnonzero((scores < 0) & (sizes == np.minimum.accumulate(sizes)))
    return int(records[0]) if len(records) else None
