"""polars and Arrow tables as pandas objects, with neither library imported nor required."""

from typing import Any

import pandas as pd


def library_of(value: Any) -> set[str]:
    """The packages that define the class of ``value`` and its bases."""
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def is_table(value: Any) -> bool:
    """Whether this is a polars frame or an Arrow table."""
    kinds = {"DataFrame", "LazyFrame", "Table", "RecordBatch"}
    named = kinds & {kind.__name__ for kind in type(value).__mro__}
    return bool(named and library_of(value) & {"polars", "pyarrow"})


def as_pandas(value: Any) -> Any:
    """A polars or Arrow table or column in pandas; anything else as it is.

    The result's index only counts the rows: it is no label of the user's.
    """
    libraries, kind = library_of(value), type(value).__name__
    if "pyarrow" in libraries and hasattr(value, "to_pandas"):
        converted = value.to_pandas()
        return converted.reset_index(drop=isinstance(converted.index, pd.RangeIndex))
    if "polars" in libraries and kind == "Series":
        return _from_polars(value)
    if not is_table(value):
        return value
    table = value.lazy().collect()
    return pd.DataFrame({column.name: _from_polars(column) for column in table.get_columns()})


def _from_polars(column: Any) -> pd.Series:
    """polars' own ``to_pandas`` needs pyarrow."""
    kind, name = type(column.dtype).__name__, column.name or None
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True), name=name)
    if kind == "Categorical":
        return pd.Series(pd.Categorical(column.to_list()), name=name)
    if column.dtype.is_integer() and column.null_count():  # floats would round long ids
        return pd.Series(
            column.to_list(), dtype="UInt64" if kind == "UInt64" else "Int64", name=name
        )
    if column.dtype.is_nested() or kind == "Int128":
        return pd.Series(column.to_list(), dtype=object, name=name)
    return pd.Series(column.to_numpy(), name=name)


def selected_rows(data: Any, subset: Any) -> Any:
    """``subset``, with a polars expression or column turned into its values on ``data``."""
    if "polars" in library_of(subset) & library_of(data) and type(subset).__name__ == "Expr":
        subset = data.lazy().select(subset).collect().to_series()
    converted = as_pandas(subset)
    return subset if converted is subset else converted.array
