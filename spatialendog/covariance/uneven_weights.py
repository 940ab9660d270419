"""The degrees of freedom of a sandwich under uneven regression weights.

A few heavy rows or clusters then make up most of the estimated variance, which is noisy and tends
to fall short. Each one's part v is about its weight times its squared working residuals, so by
Satterthwaite's rule the sandwich rests on (sum of v)² / (sum of v²) of them. That number follows
the residuals, and so holds whether or not the weights are inverse variances.
"""

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import InferenceWarning, Note

_NEARLY_NORMAL = 60  # degrees of freedom
_FAR_FROM_NORMAL = 15


def share_of_df(var_weights: Array, resid: Array, groups: Array | None) -> float:
    """The share of its degrees of freedom that a sandwich keeps. It is 1 for equal weights.

    Parameters
    ----------
    var_weights : array of shape (n,)
    resid : array of shape (n,)
        In the units of y.
    groups : array of int, shape (n,), or None
        Each row's cluster, if there are any.
    """

    def effective_count(power: int) -> float:
        parts = (var_weights / var_weights.max()) ** power * (resid / np.abs(resid).max()) ** 2
        parts = parts if groups is None else np.bincount(groups, parts)
        return float(parts.sum() ** 2 / (parts @ parts))

    if not resid.any():
        return 1.0
    # Residuals are uneven by chance too, which the usual degrees of freedom do not count.
    return min(effective_count(2) / max(effective_count(0), effective_count(1)), 1.0)


def df_notes(df: float, use_t: bool) -> list[Note]:
    """What the summary says if the weights have cut the degrees of freedom to ``df``."""
    if df >= _NEARLY_NORMAL:
        return []
    text = f"The uneven weights leave the standard errors about {df:.0f} degrees of freedom"
    if use_t:
        return [Note(f"{text}, which t and F use. The intervals can still be somewhat short.")]
    text += ", so intervals from z are too short. Pass use_t=True."
    return [Note(text, InferenceWarning if df < _FAR_FROM_NORMAL else None)]
