"""Which row of W belongs to each row of the data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import MatchingError, Note, RowOrderWarning, listing
from spatialendog.inputs.labels import along_rows, as_index, canonical, locate
from spatialendog.inputs.numbering import VALUE_LABELS, Reader
from spatialendog.inputs.order import first_number
from spatialendog.inputs.order import misplaced_ids as misplaced_ids  # public here in release 0.1

if TYPE_CHECKING:
    from spatialendog.inputs.panel import Panel

_STACKED = ' If the rows are several periods of the same units, pass ids="<unit>", time="<period>".'


@dataclass(frozen=True)
class Match:
    """For each kept row of the data its row of W, and how that was decided."""

    positions: Array
    how: str
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of the user's data: which are in use, and what identifies them."""

    index: pd.Index
    labelled: bool  #: False for plain arrays, whose index means nothing
    keep: Array
    labels: pd.Index | None = None  #: from ``ids=``
    source: str = ""
    by_position: bool = False
    confirmed: bool = False  #: whether ``ids=False`` vouches for the order
    panel: "Panel | None" = None  #: of the rows in use, from ``time=``

    @staticmethod
    def of(frame: pd.DataFrame, labelled: bool, keep: Array, ids: Any) -> "Rows":
        """Read the ``ids`` argument."""
        if ids is None or ids is False:
            by_position = ids is False or not labelled
            return Rows(frame.index, labelled, keep, None, "", by_position, ids is False)
        return Rows(frame.index, labelled, keep, *row_labels(frame, labelled, ids))

    def reader(self, name: str = "W", **options: Any) -> Reader:
        """What reads weights for these rows. ``options`` are further fields of ``Reader``."""
        return Reader(self.labels, self.source, name, keep=self.keep, **options)

    def match(self, w_ids: pd.Index) -> Match:
        """Match the rows in use to ``w_ids``."""
        if self.labels is not None:
            positions = match_labels(self.labels[self.keep], w_ids, self.source)
            return Match(positions, f"by {self.source}")
        if len(self.index) != len(w_ids):
            raise _other_length(len(self.index), w_ids)
        if self.by_position:
            return Match(np.flatnonzero(self.keep), "by position")
        index, in_order = as_index(self.index), np.arange(len(w_ids))
        positions = in_order if index.equals(w_ids) else locate(index, w_ids, strict=False)
        found = positions >= 0
        moved = (positions != in_order)[found].any()
        if not found.all() or np.bincount(positions).max() > 1:
            return Match(in_order[self.keep], "by position", _doubts(index, found, moved))
        if moved and first_number(w_ids) == 0:
            raise _labels_or_positions(w_ids)
        return Match(positions[self.keep], "by index")

    def doubts(
        self, match: Match, frame: pd.DataFrame, w_ids: pd.Index, is_scrambled: bool = False
    ) -> list[Note]:
        """The warnings that ``match`` deserves, given the columns of ``frame`` too."""
        if match.notes or match.how != "by position" or self.confirmed:
            return list(match.notes)
        text = (
            "Rows were matched to W by position, but ArcGIS lists units in an order of its own "
            f'({listing(w_ids, 4)}). Match by label with ids="<column>", or confirm the order '
            "with ids=False."
        )
        return misplaced_ids(frame, w_ids) or [Note(text, RowOrderWarning)] * is_scrambled


def _labels_or_positions(w_ids: pd.Index) -> MatchingError:
    last = len(w_ids) - 1
    if canonical(w_ids).is_monotonic_increasing:
        return MatchingError(
            f"W's ids are 0 to {last}, and the data's index holds those numbers in another "
            "order, so they could be labels or positions. If the rows were reordered after W was "
            'built, pass ids="index". If W was built from the rows as they stand now, pass '
            "ids=False."
        )
    return MatchingError(
        f"W lists its ids 0 to {last} in an order of its own ({listing(w_ids, 4)}), as files and "
        "dicts with text keys do, and the data's index has them in another. If W's id 1 means "
        'the row labelled 1, which is usual, pass ids="index". Only if the rows were sorted into '
        "the order of W's ids and then given a new index, pass ids=False."
    )


def row_labels(frame: pd.DataFrame, labelled: bool, ids: Any) -> tuple[pd.Index, str]:
    """The id of every row of ``frame``, and words for where the ids came from."""
    if not isinstance(ids, str):
        if np.ndim(ids) != 1:
            raise MatchingError(
                'ids must be a column name, "index", one label for each row, or False.'
            )
        return as_index(along_rows(ids, frame.index, labelled, "ids")), "given ids"
    if ids == "index" and ids in frame and not as_index(frame[ids]).equals(frame.index):
        raise MatchingError(
            'ids="index" could mean the index or the column named "index", and they differ. '
            'Pass ids=data.index or ids=data["index"].'
        )
    if ids == "index":
        return as_index(frame.index), "index"
    if ids in frame:
        return as_index(frame[ids]), f"column {ids}"
    if ids in frame.index.names:
        return as_index(frame.index.get_level_values(ids)), f"index {ids}"
    columns = f", or name one of {listing(frame.columns, 12)}" if len(frame.columns) else ""
    raise MatchingError(
        f'ids={ids!r} is not a column of the data. Pass "index" or an array of labels{columns}.'
    )


def match_labels(labels: pd.Index, w_ids: pd.Index, source: str) -> Array:
    """The row of W for each label; every label must have one of its own."""
    if labels.hasnans:
        raise MatchingError(
            f"{labels.isna().sum()} rows have no id ({source}). Fill the ids in or drop those rows."
        )
    positions = locate(labels, w_ids)
    if (lost := positions < 0).any():
        spare = w_ids.delete(positions[~lost])
        if lost.mean() > 0.5:
            advice = (
                f"W's ids look like {listing(map(repr, w_ids[:3].tolist()))}. Check that ids "
                "names the variable W was built with, or drop those rows."
            )
            if (canonical(w_ids).dtype.kind in "iuf") != (canonical(labels).dtype.kind in "iuf"):
                advice += VALUE_LABELS
        elif len(spare):
            advice = (
                f"No row has W's ids {listing(map(repr, spare.tolist()))}. Spell the ids as W "
                "does, or drop those rows."
            )
        else:
            advice = (
                "Drop those rows, or if they are islands add them to W; an edge list needs a row "
                "that links each to itself with weight 0."
            )
        raise MatchingError(
            f"{lost.sum()} ids in the data ({source}) are not in W: "
            f"{listing(map(repr, labels[lost].tolist()))}. {advice}"
        )
    if (repeated := np.bincount(positions)[positions] > 1).any():
        raise MatchingError(
            f"The data have duplicate ids ({source}): "
            f"{listing(map(repr, labels[repeated].unique().tolist()))}. Keep one row for each unit."
            + _STACKED
        )
    return positions


def _other_length(n_rows: int, w_ids: pd.Index) -> MatchingError:
    text = f"The data have {n_rows} rows but W has {len(w_ids)}."
    by_label = 'ids="<column>" or ids="index" matches by label and cuts W to fit.'
    if n_rows < len(w_ids):
        return MatchingError(f"{text} Say which rows of W they are: {by_label}")
    if n_rows >= 1.5 * len(w_ids):
        return MatchingError(f"{text}{_STACKED} Otherwise say which rows of W they are: {by_label}")
    islands = "list each as its own neighbour with weight 0, as in the line"
    numbers = canonical(w_ids)
    if numbers.dtype.kind in "iu" and first_number(numbers) is None:
        first = int(0 not in numbers)
        gaps = pd.RangeIndex(first, first + n_rows).difference(numbers)
        if len(gaps) == n_rows - len(w_ids):
            return MatchingError(
                f"{text} W's ids skip unit {listing(gaps)}, which may be an island: a list of "
                f"links leaves those out. If so, {islands} '{gaps[0]} {gaps[0]} 0'. Otherwise "
                "drop the rows that are not in W."
            )
    return MatchingError(
        f"{text} A list of links leaves out any islands: if W is one, {islands} '<id> <id> 0'. "
        f"Otherwise drop the rows that are not in W; {by_label}{_STACKED}"
    )


def _doubts(index: pd.Index, found: Array, moved: bool) -> tuple[Note, ...]:
    """A warning if the index suggests that position is the wrong way to match."""
    numbered = pd.api.types.is_integer_dtype(index.dtype)
    if numbered:
        suspect = index.is_unique and not index.is_monotonic_increasing
    else:
        suspect = moved and found.mean() > 0.5
    if not suspect:
        return ()
    sign = "is out of order" if numbered else "holds most of W's ids in another order"
    text = (
        f"Rows were matched to W by position, but the data's index {sign}, as if the rows were "
        f'reordered. Match by label with ids="{"<column>" if numbered else "index"}", or confirm '
        "the order with ids=False."
    )
    return (Note(text, RowOrderWarning),)
