"""Which regressors are functions of z, judged by their values, whatever they are called."""

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg.basis import in_span, independent_columns, stack_columns

_FEWEST_ROWS = 5  # a dummy for fewer rows may hold the top ranks of z by chance


def functions_of(z: Array, columns: Array) -> Array:
    """Which columns are monotone in a z, a polynomial in z, or z times another column."""
    found = np.array([any(monotone(a, b) for b in z.T) for a in columns.T], dtype=bool)
    n, k = columns.shape
    p = z.shape[1]
    if n < 2 * (p + 1) * (k + 2 * p + 1):  # too few rows for an exact fit to mean anything
        return found
    z = (z - z.mean(axis=0)) / z.std(axis=0)

    def products(factors: Array) -> Array:
        factors = stack_columns(np.ones(n), z, z**2, factors)
        return stack_columns(np.ones(n), *(factors * each[:, None] for each in z.T))

    free = np.flatnonzero(~found & (np.ptp(columns, axis=0) > 0))
    x = columns[:, free]
    known = products(x)
    if np.sum(independent_columns(stack_columns(known, x)) >= known.shape[1]) < len(free):
        for j, position in enumerate(free):
            if several_values(x[:, j]):
                others = np.delete(x, j, axis=1)
                found[position] = in_span(x[:, [j]], stack_columns(products(others), others))
    return found


def cuts(dummies: Array, z: Array) -> bool:
    """Whether each level of a category is one interval of ``z``, within which z varies."""
    changes = np.diff(dummies[np.argsort(z)], axis=0).any(axis=1).sum()
    return bool(changes <= dummies.shape[1] < len(np.unique(z)) - 1)


def several_values(column: Array) -> bool:
    """Whether a column is more than a dummy."""
    return bool(((column > column.min()) & (column < column.max())).any())


def monotone(a: Array, b: Array) -> bool:
    """Whether ``a`` is a function of ``b`` that only rises or only falls, if only by steps."""
    for rows in (slice(50), slice(None)):  # a glance rules out nearly every column
        order = np.argsort(b[rows])
        steps = np.diff(a[rows][order])
        if steps[np.diff(b[rows][order]) == 0].any() or (steps.min() < 0 < steps.max()):
            return False
    return bool(min(np.sum(a > a.min()), np.sum(a < a.max())) >= _FEWEST_ROWS)
