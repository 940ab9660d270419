"""Whether a column can tell units, periods, levels or clusters apart."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from spatialendog.exceptions import (
    DataError,
    IdentificationError,
    InferenceWarning,
    MatchingError,
    Note,
)
from spatialendog.inputs.columns.whole_numbers import plain_labels

_ENOUGH_TO_TELL = 10  # distinct long numbers, which do not all fit single precision by chance


def require_single_values(values: Any, name: str) -> None:
    """Refuse lists, records and the like, which are neither labels nor numbers."""
    dtype = values.dtype
    if dtype.kind != "O" or isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return
    cells = np.asarray(values, dtype=object)
    if pd.api.types.infer_dtype(cells, skipna=True) not in ("mixed", "mixed-integer"):
        return
    for cell in cells:
        if not pd.api.types.is_hashable(cell):
            raise DataError(
                f"{name} holds values such as {repr(cell)[:80]}, but needs one number, text or "
                "date in each row. Convert it, or make a column of the part that you mean."
            )


def check_labels(columns: Iterable[tuple[str, Any]]) -> list[Note]:
    """Refuse named columns that hold no labels, and warn of those that may have been rounded."""
    notes = []
    for name, values in columns:
        require_single_values(values, name)
        if (kind := _rounded_to(values)) is not None:
            text = (
                f"{name} holds whole numbers of {_exact_below(kind):,} or more that were stored as "
                f"{kind.name}, which rounds them, so different labels may have merged. Read it "
                "from its source again as text or as integers (Int64 allows missing values; in "
                "Stata, long or a string). Converting it now cannot restore the digits."
            )
            notes.append(Note(text, InferenceWarning))
    return list(dict.fromkeys(notes))


@contextmanager
def explained_by(causes: Sequence[Note]) -> Iterator[None]:
    """Put warnings, such as those of rounded labels, first in an error that they may explain."""
    try:
        yield
    except (DataError, IdentificationError, MatchingError) as error:
        if not causes:
            raise
        raise type(error)(" ".join([*(note.text for note in causes), str(error)])) from None


def _exact_below(kind: np.dtype) -> int:
    return 2 ** (np.finfo(kind).nmant + 1)


def _rounded_to(values: Any) -> np.dtype | None:
    """The type of float that was too short for these whole numbers, if there is one."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.dtype.categories
    if values.dtype == object and pd.api.types.infer_dtype(values) == "floating":
        values = pd.to_numeric(plain_labels(values))
    if values.dtype.kind != "f":
        return None
    kind = np.dtype(values.dtype.type)
    sizes = np.abs(pd.Series(values).to_numpy(float, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes)]
    if (sizes != np.rint(sizes)).any():
        return None
    if sizes.max(initial=0) >= _exact_below(kind):
        return kind
    # Merges and files turn singles into doubles. Rounded ids then still lie one step apart.
    single = np.dtype(np.float32)
    long = np.unique(sizes[sizes >= _exact_below(single)])
    if len(long) < _ENOUGH_TO_TELL or (long != long.astype(single)).any():
        return None
    return single if (np.diff(long) == np.spacing(long.astype(single))[:-1]).any() else None
