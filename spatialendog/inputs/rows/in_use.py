"""Which of the data's rows are in use, and why the others are not."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, listing
from spatialendog.inputs.columns.frames import query
from spatialendog.inputs.columns.labels import along_rows


def subset_mask(data: Any, frame: pd.DataFrame, subset: Any, namespace: Mapping[str, Any]) -> Array:
    """Which rows a boolean mask, a list of index labels or a query selects."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str):
        try:
            subset = query(data, frame, subset, namespace)
        except Exception as error:  # the query is the user's own code
            raise DataError(f"subset={subset!r} cannot be evaluated: {error}. Fix it.") from error
    if np.ndim(subset) != 1:
        raise DataError("subset must be a boolean mask, a list of index labels or a query string.")
    if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        mask = pd.Series(along_rows(subset, frame.index, True, "subset"))
        return mask.astype("boolean").to_numpy(bool, na_value=False)
    labels = pd.Index(subset)
    if not labels.is_unique or not labels.isin(frame.index).all():
        odd = labels[labels.duplicated() | ~labels.isin(frame.index)].unique()
        raise DataError(
            f"subset holds labels that repeat or are not in the data's index: {listing(odd)}. "
            "Give distinct index labels, or a mask of True and False."
        )
    return frame.index.isin(labels)


def missing_reason(gaps: pd.DataFrame, missing: str) -> str:
    incomplete = gaps.any(axis=1).to_numpy()
    names = listing(gaps.columns[gaps.any().to_numpy()])
    if missing == "raise":
        raise DataError(
            f"{incomplete.sum()} rows have missing values in {names}: the rows labelled "
            f'{listing(gaps.index[incomplete])}. Fill them in, or pass missing="drop".'
        )
    return f"{incomplete.sum()} with missing values in {names}"


def require_rows(keep: Array, reasons: Sequence[str]) -> None:
    if not keep.any():
        why = "; ".join(reasons) or "the data are empty"
        raise DataError(f"No rows are left ({why}). Check the data, the formula and subset.")
