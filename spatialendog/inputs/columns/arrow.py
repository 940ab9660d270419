"""One Arrow column as a numpy or pandas array. Only those who have such a column need pyarrow."""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog.inputs.columns.whole_numbers import (
    from_decimals,
    objects,
    plain_labels,
    with_gaps,
)


def from_arrow(column: Any) -> Any:
    """The values of an Arrow array, chunked or not. Integers stay exact beside a null."""
    import pyarrow as pa

    kind = column.type
    chunks = getattr(column, "chunks", [column]) or [pa.array([], kind)]
    column = pa.chunked_array(chunks)
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):  # periods and intervals
            return column.to_pandas().array
        stored = pa.chunked_array([chunk.storage for chunk in chunks])
        return from_arrow(stored.cast("bool") if kind.extension_name == "arrow.bool8" else stored)
    if pa.types.is_dictionary(kind):
        parts = [_categories(chunk) for chunk in chunks]
        joined = pd.api.types.union_categoricals(parts, ignore_order=True)
        return joined.as_ordered() if kind.ordered else joined
    if pa.types.is_run_end_encoded(kind):
        return from_arrow(pa.array(column.to_pylist(), kind.value_type))
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        filled = column.fill_null(False if pa.types.is_boolean(kind) else 0)
        return with_gaps(filled.to_numpy(), column.is_null().to_numpy())
    if pa.types.is_decimal(kind):
        return from_decimals(column.to_pylist())
    if pa.types.is_nested(kind):
        return _nested(column)
    if str(kind) in ("string_view", "binary_view"):
        column = column.cast(f"large_{str(kind).removesuffix('_view')}")
    return column.to_pandas().array


def from_arrow_backed(values: Any) -> Any:
    """The same for the array of a pandas column with an ``ArrowDtype``."""
    kind = str(values.dtype.pyarrow_dtype)
    if kind in ("string", "large_string"):
        return values  # these work as they are, and a copy would be slow
    if kind.startswith("date"):  # which keep their accessor .dt
        return values.__arrow_array__().to_pandas(date_as_object=False).array
    plain = from_arrow(values.__arrow_array__())
    # pandas treats a dictionary without an order as a way to store values, not as categories.
    return plain_labels(plain) if isinstance(plain, pd.Categorical) and not plain.ordered else plain


def _categories(chunk: Any) -> pd.Categorical:
    """Arrow allows a dictionary to hold nulls and repeated values, and pandas does not."""
    codes, levels = pd.factorize(plain_labels(from_arrow(chunk.dictionary)))
    entries = chunk.indices.cast("int64").fill_null(-1).to_numpy()
    return pd.Categorical.from_codes(np.append(codes, -1)[entries], levels)


def _nested(column: Any) -> Any:
    """Lists and records stay in Arrow, which costs nothing, if pandas can select their rows."""
    try:
        values = pd.arrays.ArrowExtensionArray(column)
        np.asarray(values[:1].take([0]), dtype=values.dtype.numpy_dtype)
        values.dtype.type  # noqa: B018  (it raises for the types that pandas does not know)
    except (NotImplementedError, IndexError):
        return objects(column.to_pylist())
    return values
