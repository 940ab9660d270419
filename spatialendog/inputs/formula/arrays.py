"""The array constructors' counterpart of a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialendog.exceptions import DataError, Note
from spatialendog.inputs.columns.blocks import Block, plain_column
from spatialendog.inputs.columns.frames import as_pandas
from spatialendog.inputs.columns.labels import along_rows
from spatialendog.memory import check_array

_PREFIXES = {"response": "y", "exog": "x", "endogenous": "p", "instruments": "z"}
_EXTRA_PREFIXES = {"controlled": "z", "excluded": "iv"}
_ARGUMENTS = {"response": "endog", "controlled": "endogenous", "excluded": "instruments"}


class ArrayDesign:
    """Remembers which columns of a frame play which role, and under what names."""

    formula = None
    instrumented = False
    notes = ()
    spatial_terms = ()

    def __init__(self, names: dict[str, list[str]]) -> None:
        self.names = names

    def missing(self, variables: pd.DataFrame) -> pd.DataFrame:
        """Where each variable is missing."""
        labels = [name for names in self.names.values() for name in names]
        return variables.isna().set_axis(labels, axis=1)

    def check_variables(self, variables: pd.DataFrame) -> list[Note]:
        """Arrays hold no categories, and ``build`` refuses whatever is not a number."""
        return []

    def build(self, variables: pd.DataFrame, lags: Any = None) -> dict[str, Block]:
        """One float block for each role. Arrays hold no ``slag``, and so need no ``lags``."""
        blocks = {}
        start = 0
        for role, names in self.names.items():
            blocks[role] = numeric_block(variables.iloc[:, start : start + len(names)], names)
            start += len(names)
        return blocks

    def regressors(self, new: pd.DataFrame, names: list[str]) -> Block:
        """The regressors ``names`` from ``new``: by name if it has them, else by position."""
        if set(names) <= set(map(str, new.columns)):
            new = new.rename(columns=str)[names]
        elif new.shape[1] != len(names) or not isinstance(new.columns, pd.RangeIndex):
            raise DataError(f"The new data need exactly these columns: {', '.join(names)}.")
        return numeric_block(new, names)


def gather_arrays(arrays: Mapping[str, Any]) -> tuple[ArrayDesign, pd.DataFrame, bool]:
    """Put the arrays side by side; also say whether their rows have labels."""
    pandas = [a for a in arrays.values() if isinstance(a, pd.Series | pd.DataFrame)]
    response = as_pandas(arrays["response"])
    if np.ndim(response) == 0:
        raise DataError("endog must hold one value for each row. For a formula use from_formula.")
    index = pandas[0].index if pandas else pd.RangeIndex(len(response))
    names: dict[str, list[str]] = {role: [] for role in _PREFIXES}
    tables = []
    for role, values in arrays.items():
        if values is None:
            names[role] = []
            continue
        label = _ARGUMENTS.get(role, role)
        if isinstance(values, str):
            raise DataError(f"{label} must hold values here. For names use from_formula.")
        values = along_rows(values, index, bool(pandas), label)
        if values.ndim > 2:
            raise DataError(f"{label} has {values.ndim} dimensions. Give a vector or a matrix.")
        width = values.size // max(len(index), 1)
        check_array(len(index), width, label, "Use fewer.", copies=3)
        table = pd.DataFrame(values).set_axis(index)
        names[role] = _names(table, role)
        tables.append((role, table.reset_index(drop=True)))
    tables.sort(key=lambda item: list(names).index(item[0]))
    variables = pd.concat([table for _, table in tables], axis=1, ignore_index=True)
    return ArrayDesign(names), variables.set_axis(index), bool(pandas)


def _names(table: pd.DataFrame, role: str) -> list[str]:
    """The table's own column names, or statsmodels' defaults: y; const, x1, x2, ..."""
    if not isinstance(table.columns, pd.RangeIndex):
        return [str(name) for name in table.columns]
    if role == "response":
        return ["y"] * table.shape[1]
    names = []
    count = 0
    for _, column in table.items():
        if role == "exog" and "const" not in names and (column.dropna() == 1).all():
            names.append("const")
        else:
            count += 1
            names.append(f"{(_PREFIXES | _EXTRA_PREFIXES)[role]}{count}")
    return names


def numeric_block(table: pd.DataFrame, names: list[str]) -> Block:
    """The columns of ``table`` as floats, or an error that names one that is not numeric."""
    values = np.empty(table.shape, order="F")
    for j, name in enumerate(names):
        column = plain_column(table.iloc[:, j])
        if column.dtype.kind not in "biuf":
            raise DataError(
                f"{name} is not numeric; it holds values such as {column.iloc[0]!r}. Convert it "
                "with pd.to_numeric, or use from_formula to make dummies of a category."
            )
        values[:, j] = column
    return Block.named(values, names)
