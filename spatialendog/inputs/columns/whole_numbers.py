"""Whole numbers kept whole. pandas turns them into floats beside a gap, which merges long ids."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

#: A double holds every whole number below this.
EXACT_IN_DOUBLE = 2**53


def integers(values: Sequence[Any]) -> Any:
    """Whole numbers and None as an array: of 64 bits if they fit, and otherwise of objects."""
    gaps = np.array([value is None for value in values], dtype=bool)
    filled = [0 if value is None else int(value) for value in values]
    for kind in (np.int64, np.uint64):
        limits = np.iinfo(kind)
        if limits.min <= min(filled, default=0) and max(filled, default=0) <= limits.max:
            return with_gaps(np.array(filled, kind), gaps)
    return np.where(gaps, np.array(None), objects(filled))


def with_gaps(values: np.ndarray, gaps: np.ndarray) -> Any:
    """Integers or booleans, as a nullable array if some are missing."""
    if values.dtype == bool:
        return pd.arrays.BooleanArray(values, gaps) if gaps.any() else values
    if values.max(initial=0) < 2**63:  # narrow and unsigned integers wrap around in a query
        values = values.astype(np.int64, copy=False)
    return pd.arrays.IntegerArray(values, gaps) if gaps.any() else values


def objects(values: Sequence[Any]) -> np.ndarray:
    """One cell for each value, even if the values are lists."""
    return np.fromiter(values, object, len(values))


def from_decimals(values: Sequence[Decimal | None]) -> Any:
    """Decimals as integers if all are whole. Others stay, as no float equals Decimal("2.1")."""
    distinct = {value for value in values if value is not None}
    if all(value == value.to_integral_value() for value in distinct):
        return integers(values)
    return objects(values)


def from_list(values: Any) -> Any:
    """A list of whole numbers with gaps as an array that holds them; anything else as it is."""
    if not isinstance(values, list | tuple):
        return values
    if pd.api.types.infer_dtype(values, skipna=False) == "integer":
        return values
    if pd.api.types.infer_dtype(values, skipna=True) not in ("integer", "integer-na"):
        return values
    return integers([value if isinstance(value, int | np.integer) else None for value in values])


def exact_index(labels: Any) -> pd.Index:
    """A flat index of a list's or a column's labels, none of them rounded."""
    labels = from_list(labels)
    values = labels if isinstance(labels, list) else plain_labels(labels)
    return pd.Index(values, tupleize_cols=False)


def plain_labels(labels: Any) -> Any:
    """A copy of a column's values, with categories spelt out and nullable integers exact."""
    dtype = getattr(labels, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = pd.Categorical(labels).codes
        levels = plain_labels(dtype.categories)
        if levels.dtype.kind in "biu" and (codes < 0).any():
            return np.append(levels.astype(object), np.array(None))[codes]
        return pd.api.extensions.take(levels, codes.astype(np.intp), allow_fill=True)
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return pd.array(labels, copy=True)
    if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype.kind in "iu":
        gaps = np.asarray(pd.isna(labels))
        if gaps.any():
            return np.where(gaps, np.array(None), np.asarray(labels.astype(object)))
        return np.array(labels, f"{dtype.kind}8")
    values = np.array(labels)
    return values.astype(np.float32) if values.dtype == np.float16 else values  # no index is half
