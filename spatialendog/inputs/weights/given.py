"""Weights as they were read, before their rows are matched to the data."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from spatialendog.exceptions import Note
from spatialendog.memory import check_memory

_LEAST_BYTES = 250  # that a fit takes for each unit


@dataclass(frozen=True)
class Given:
    """A matrix with what its source says about its rows.

    Attributes
    ----------
    matrix : array or sparse matrix
    ids : Index
        The rows' labels, or their numbers if they have none.
    first_row : int or None
        If the source only numbers its rows, the number of the first. The data's ids may then
        count them from 0 or from 1. It is None if the ids are all that identifies the rows.
    notes : tuple of Note
        What was assumed in reading it.
    is_scrambled : bool
        Whether the program that wrote it lists the units in an order that no table has.
    codes : Index or None
        The numbers that a header such as X1001, X1003, ... stands for.
    """

    matrix: Any
    ids: pd.Index
    first_row: int | None = None
    notes: tuple[Note, ...] = ()
    is_scrambled: bool = False
    codes: pd.Index | None = None

    @staticmethod
    def without_ids(matrix: Any, first_row: int = 0) -> "Given":
        """A matrix whose rows have only their numbers."""
        size = matrix.shape[0] if matrix.ndim else 0
        return Given(matrix, pd.RangeIndex(first_row, first_row + size), first_row)

    @property
    def counted_from(self) -> int | None:
        """The id of the first row, if the ids are only the rows' numbers."""
        return self.first_row if isinstance(self.ids, pd.RangeIndex | pd.MultiIndex) else None

    def numbered(self, origin: int | None) -> "Given":
        """The weights as ids that are numbers know them. Bare rows are counted from ``origin``."""
        if self.codes is not None:
            return replace(self, ids=self.codes)
        if self.first_row is None:
            return self
        return Given.without_ids(self.matrix, self.first_row if origin is None else origin)

    def noting(self, *notes: Note) -> "Given":
        """The same weights with further notes."""
        return replace(self, notes=(*self.notes, *notes))


def check_units(n: int, name: str) -> None:
    """Refuse a number of units that no fit could hold, before anything is built to that size."""
    remedy = "If it should have fewer, its header or shape is wrong: write it again."
    check_memory(_LEAST_BYTES * n, f"A model on the {n:,} units of {name}", remedy)
