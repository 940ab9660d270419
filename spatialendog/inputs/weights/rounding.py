"""Recognises row-standardised weights that a file or single precision has rounded."""

import numpy as np

from spatialendog._typing import Array, Sparse

_EXACT = 1e-11  # what adding up doubles can cost a row sum
_NEGLIGIBLE = 1e-5
_SINGLE = 1.2e-7  # relative precision of float32
_FURTHEST = 0.25  # a row sum further from 1 is never put down to rounding


def rounding_of(matrix: Sparse) -> str | None:
    """To what ``matrix`` was rounded, if that is all that keeps its row sums from 1.

    Rounding a row's k weights to a step h moves their sum by at most kh/2. The lag of the
    intercept is then a column of rounding errors, which passes for a regressor or an instrument.

    Examples
    --------
    >>> from scipy import sparse
    >>> thirds = (np.ones((4, 4)) - np.eye(4)) / 3
    >>> [rounding_of(sparse.csr_array(w)) for w in (thirds, thirds.round(2), 0.9 * thirds)]
    [None, '2 decimals', None]
    """
    values = matrix.data
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    if not len(values):
        return None
    gaps = np.add.reduceat(values, starts) - 1
    worst = np.abs(gaps).max()
    if not _EXACT < worst <= _FURTHEST or values.min() < 0:
        return None
    for decimals in range(2, 7):
        step = 10.0**-decimals
        if _on_grid(values, step):
            reach = np.diff(starts, append=len(values)) * step / 2 + 2 * _SINGLE
            # The smallest weights of a long row, as under inverse distance, round to nothing.
            vanished = (matrix.shape[0] - 1) * step / 2 * (values.min() < 1.5 * step)
            if ((gaps <= reach) & (-gaps <= np.maximum(reach, vanished))).all():
                return f"{decimals} decimals"
            break
    leading = 10 ** np.floor(np.log10(values))
    for digits in range(3, 7):
        steps = leading * 10.0 ** (1 - digits)
        if _on_grid(values, steps) and (np.abs(gaps) <= np.add.reduceat(steps / 2, starts)).all():
            return f"{digits} significant digits"
    if worst >= _NEGLIGIBLE:
        return None
    single = np.array_equal(values, values.astype(np.float32))
    return "single precision" if single else "seven digits or more"


def _on_grid(values: Array, step: Array | float) -> bool:
    """Whether every value is a multiple of ``step``, as nearly as single precision can hold it."""
    return bool((np.abs(values - np.rint(values / step) * step) <= _SINGLE * values).all())
