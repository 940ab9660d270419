"""The rows behind a statsmodels least-squares fit."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from spatialendog._typing import Array


def rows_of_ols(results: Any, by_position: bool) -> tuple[pd.DataFrame, bool, Array]:
    """The frame behind a statsmodels fit, whether it has labels, and which rows were used."""
    data = results.model.data
    dropped = list(getattr(data, "missing_row_idx", None) or [])
    keep = np.ones(len(results.model.endog) + len(dropped), dtype=bool)
    keep[dropped] = False
    frame = getattr(data, "frame", None)
    labels = data.row_labels
    if isinstance(frame, pd.DataFrame) and _is_as_fitted(frame, keep, results.model):
        return frame, True, keep
    if labels is None or by_position or labels.equals(pd.Index(np.flatnonzero(keep))):
        return pd.DataFrame(index=pd.RangeIndex(len(keep))), labels is not None, keep
    # The labels of the dropped rows are lost, so the rest stand as a frame shorter than W.
    return pd.DataFrame(index=labels), True, keep[keep]


def _is_as_fitted(frame: pd.DataFrame, keep: Array, model: Model) -> bool:
    """statsmodels keeps the user's own frame, which may have been sorted in place since."""
    if len(frame) != len(keep) or not frame.index[keep].equals(model.data.row_labels):
        return False
    used = frame[keep]
    fitted = pd.DataFrame(np.column_stack([model.endog, model.exog]))
    fitted.columns = [model.endog_names, *model.exog_names]
    shared = [name for name in fitted if name in used]
    return np.array_equal(used[shared].to_numpy(float), fitted[shared].to_numpy())
