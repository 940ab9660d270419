"""A warning for an estimate of rho or lambda that has ended at a limit of its range.

The log-determinant is a barrier there. When the data point beyond the limit, the estimate stops
just inside it, with a tiny standard error that measures the barrier and not the data.
"""

from collections.abc import Sequence

from spatialendog.exceptions import BoundaryWarning, Note
from spatialendog.linalg.operator import LagOperator

# Distances from the limit, as shares of it.
_AT_LIMIT = 1e-3
_NEAR_LIMIT = 0.02  # counts only if the 95% interval reaches the limit too
_AT_UNIT_ROOT = 1e-7  # the lag model is valid near its upper limit, so only rounding counts there

_UPPER_CAUSE = (
    "y or the errors barely differ between neighbours. Check whether y is a figure for a whole "
    "period or region, and whether a trend or the effects of periods or regions are missing"
)
_LOWER_CAUSE = (
    "Neighbours differ more than this W allows. Check the signs and the scale of W, the matching "
    "of the rows, and whether y is a difference from the mean of its neighbours or its group"
)


def limit_notes(
    name: str, estimate: float, error: float, operator: LagOperator, said: Sequence[Note]
) -> list[Note]:
    """The warning for an admissible ``estimate``, unless one that was ``said`` covers it."""
    if any(note.category is BoundaryWarning and name in note.text for note in said):
        return []
    side = 1 if estimate >= 0 else -1
    limit = operator.pole(estimate, side)
    gap = 1 - estimate / limit
    if name == "rho" and side > 0:
        pinned = gap < _AT_UNIT_ROOT
    else:
        pinned = gap < _AT_LIMIT or (gap < _NEAR_LIMIT and abs(limit - estimate) < 1.96 * error)
    if not pinned:
        return []
    text = (
        f"{name} = {estimate:.6g} is at the {'upper' if side > 0 else 'lower'} limit of its "
        f"range, {limit:.6g}, so the standard errors mean little. "
        f"{_UPPER_CAUSE if side > 0 else _LOWER_CAUSE}."
    )
    return [Note(text, BoundaryWarning)]
