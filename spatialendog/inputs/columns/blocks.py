"""Named blocks of numeric columns, and the cleaning of pandas columns that feeds them."""

import re
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, listing
from spatialendog.inputs.columns.dates import on_fitted_clock
from spatialendog.inputs.columns.frames import as_pandas, is_arrow_date
from spatialendog.inputs.columns.whole_numbers import EXACT_IN_DOUBLE, plain_labels
from spatialendog.linalg.basis import stack_columns

# A number as spreadsheets write it: signs, currency, separators of any locale, percent.
_NUMBER = re.compile(r"[-+(\u2212]?[$€£]?\s?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%$€£)]?")


@dataclass(frozen=True, eq=False)
class Block:
    """A float matrix with each column's name and the formula term that it came from."""

    values: Array
    names: tuple[str, ...]
    terms: tuple[str, ...]

    @staticmethod
    def named(values: Array, names: list[str]) -> "Block":
        """A block in which every column is a term of its own."""
        return Block(values, tuple(names), tuple(names))

    @staticmethod
    def join(*blocks: "Block") -> "Block":
        """The blocks side by side."""
        filled = [block for block in blocks if len(block)]
        if len(filled) < 2:
            return (filled or blocks)[0]
        return Block(
            stack_columns(*(block.values for block in filled)),
            sum((block.names for block in filled), ()),
            sum((block.terms for block in filled), ()),
        )

    def __len__(self) -> int:
        return len(self.names)

    def take(self, columns: Any) -> "Block":
        """The columns at these positions, or where this mask is true."""
        chosen = np.arange(len(self))[columns].tolist()
        if chosen == list(range(len(self))):
            return self
        names, terms = (tuple(labels[j] for j in chosen) for labels in (self.names, self.terms))
        return Block(self.values[:, chosen], names, terms)

    @property
    def constant(self) -> Array:
        """Which columns do not vary."""
        return np.ptp(self.values, axis=0) == 0

    def check_finite(self, index: pd.Index) -> None:
        """Raise, naming the column and rows, if any value is NaN or infinite."""
        finite = np.isfinite(self.values)
        if not finite.all():
            j = int(np.argmin(finite.all(axis=0)))
            advice = (
                "The log of zero or of a negative number, or a division by zero, does this. Change "
                "the term, or drop those rows with subset=."
            )
            if re.search(r"\.(shift|diff|pct_change)\(", self.names[j]):
                advice = (
                    "A shift follows the order of the rows and leaves the first ones empty. Write "
                    "lag(x), lag(x, 2) or I(x - lag(x)), and pass ids= and time=."
                )
            raise DataError(
                f"{self.names[j]} is non-finite (infinite or NaN) in the rows labelled "
                f"{listing(index[~finite[:, j]])}. {advice}"
            )


def plain_column(column: pd.Series, labels: bool = False) -> pd.Series:
    """A column as float64, int64, bool, categorical, times or objects.

    Whole numbers that int64 cannot hold become floats, or objects if they are ``labels``.
    """
    if is_arrow_date(column.dtype):
        return column
    column = as_pandas(column)  # a saved result may hold Arrow's types
    dtype = column.dtype
    if dtype.kind in "iu" and not _fits_int64(column):
        if labels and column.astype(float).abs().max() >= EXACT_IN_DOUBLE:
            return pd.Series(plain_labels(column), column.index, dtype=object)
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if dtype.kind in "biuf":
        kind = {"b": bool, "f": np.float64}.get(dtype.kind, np.int64)  # small integers overflow
        if column.hasnans:
            return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
        return column if dtype == kind else pd.Series(column.to_numpy(kind), column.index)
    if dtype.kind in "mMc":
        return column
    values = pd.Series(column.to_numpy(object), column.index, dtype=object)
    if all(isinstance(value, bool | np.bool_) for value in values):
        return values.astype(bool)
    if all(isinstance(value, Number) for value in values):
        whole = all(isinstance(value, int | np.integer) for value in values)
        if whole and _fits_int64(values):
            return values.astype(np.int64)
        numbers = values.astype(float)
        long = labels and numbers.nunique() < values.nunique()
        return values if labels and (whole or long) else numbers
    return values


def _fits_int64(column: pd.Series) -> bool:
    if column.dtype == np.int64 or column.empty:
        return True
    return not column.hasnans and int(column.min()) >= -(2**63) and int(column.max()) < 2**63


def like_fitted(name: str, column: pd.Series, fitted: pd.Series) -> pd.Series:
    """The ``column`` of new data, with the type, levels and time zone of the ``fitted`` one.

    ``name`` is the variable's, for messages.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = plain_column(pd.Series(plain_labels(column), column.index), labels=True)
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        if (unseen := ~column.isin(fitted.cat.categories)).any():
            raise DataError(
                f"{name} has levels in the new data that the fit lacks: "
                f"{listing(column[unseen].unique())}. Use {listing(fitted.cat.categories)}."
            )
        return column.astype(fitted.dtype)
    if fitted.dtype.kind == column.dtype.kind == "M":
        fitted = as_pandas(fitted)
        if is_arrow_date(column.dtype) and fitted.dt.tz is None:
            return column
        return on_fitted_clock(as_pandas(column), fitted)
    if fitted.dtype.kind in "biuf" and column.dtype.kind not in "biuf":
        raise DataError(
            f"{name} was numeric in the fit, but the new data hold values such as "
            f"{column.iloc[0]!r}. Convert it with pd.to_numeric."
        )
    return column


def refuse_numbers_as_text(name: str, column: pd.Series) -> None:
    """Raise if a text column mostly holds numbers, which patsy would turn into dummies."""
    distinct = pd.Series(pd.unique(column.to_numpy()), dtype=object).astype(str)
    numeric = distinct.map(lambda text: _NUMBER.fullmatch(text.strip()) is not None)
    if numeric.mean() >= 0.5:
        odd = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
        example = listing(map(repr, odd if len(odd) else distinct), 3)
        raise DataError(
            f"{name} holds numbers stored as text, such as {example}, and would become "
            f"{len(distinct)} dummies. Convert it with pd.to_numeric (or read it with decimal= "
            f"and na_values=). If it really is a category, write C({name})."
        )
