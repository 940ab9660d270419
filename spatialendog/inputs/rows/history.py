"""Lags in time: each row's values in another period, read before any row is dropped."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import (
    DataError,
    FormulaError,
    InferenceWarning,
    MatchingError,
    Note,
    listing,
)
from spatialendog.inputs.columns.frames import as_pandas
from spatialendog.inputs.rows.effects import find_labels
from spatialendog.inputs.rows.matching import Rows
from spatialendog.inputs.rows.panel import Panel, read_periods

#: By the name of each lagged variable, the variable itself and the number of periods.
TimeLags = Mapping[str, tuple[str, int]]


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The variables that ``lag`` reads, in every row of the data that has a unit and a period.

    Attributes
    ----------
    panel : Panel
        Of those rows.
    values : DataFrame
    places : array of int
        For each row of the data its place among them, or -1.
    order : Index or None
        The categories, if the periods are an ordered categorical.
    """

    panel: Panel
    values: pd.DataFrame
    places: Array
    order: pd.Index | None = None

    @staticmethod
    def of(values: pd.DataFrame, frame: pd.DataFrame, rows: Rows, time: Any) -> "History":
        """The history of ``values``, which have the ``rows`` of the user's ``frame``."""
        if time is None or rows.labels is None:
            raise FormulaError(
                "lag() needs a panel, to know each row's unit and period. Pass ids= and time=, as "
                'in ids="state", time="year". For a spatial lag, write slag().'
            )
        periods, name = read_periods(time, frame, rows.labelled)
        known = ~np.asarray(pd.isna(periods)) & ~np.asarray(rows.labels.isna())
        try:
            panel = Panel.of(rows.labels[known], periods[known], name, rows.source)
        except MatchingError as error:
            raise MatchingError(
                f"{error} lag() also reads rows that are incomplete or outside subset=."
            ) from None
        places = np.where(known, known.cumsum() - 1, -1)
        is_ordered = getattr(periods.dtype, "ordered", False)
        order = periods.dtype.categories if is_ordered else None
        return History(panel, values[known].reset_index(drop=True), places, order)

    def _timeline(self) -> tuple[Array, bool]:
        """Each row's period in steps from the first, and whether the steps are even."""
        periods = self.panel.period_labels
        if self.order is not None:
            ranks = find_labels(periods, self.order)
            if (ranks < 0).any():
                raise DataError(
                    f"lag() cannot place the periods {listing(periods[ranks < 0])} among the fit's "
                    "categories. Fit again with numbers or dates as periods."
                )
            periods = pd.Index(ranks)
        positions, is_even = timeline(periods)
        return positions[self.panel.periods], is_even

    def lags(self, wanted: TimeLags, index: pd.Index) -> pd.DataFrame:
        """The lagged variables in the data's rows, whose ``index`` that is."""
        positions = self._timeline()[0]
        count = len(self.panel.unit_labels)
        keys = pd.Index(positions * count + self.panel.units)
        sources = {
            k: np.append(keys.get_indexer(keys - k * count), -1)[self.places]
            for k in {k for _, k in wanted.values()}
        }
        columns = {label: _taken(self.values[x], sources[k]) for label, (x, k) in wanted.items()}
        return pd.DataFrame(columns).set_axis(index)

    def at_the_ends(self, k: int) -> Array:
        """Which of the data's rows lie in their first k periods, or the last if k is negative."""
        positions = self._timeline()[0][self.places]
        known = self.places >= 0
        earlier = positions - k
        return known & ((earlier < positions[known].min()) | (earlier > positions[known].max()))

    def periods_of(self, rows: Array) -> pd.Index:
        """The distinct periods of the data's rows in this mask."""
        return self.panel.period_labels[np.unique(self.panel.periods[self.places[rows]])]

    @property
    def notes(self) -> list[Note]:
        """A warning if the periods have no common step."""
        periods = self.panel.period_labels
        text = (
            f"The periods are unevenly spaced ({listing(periods)}), and lag() takes the one "
            "before in the data, however long ago. To confirm that, number them 1, 2, ..."
        )
        return [] if self._timeline()[1] else [Note(text, InferenceWarning)]


def timeline(periods: pd.Index) -> tuple[Array, bool]:
    """Each period's number, counted in steps from the first, and whether the steps are even.

    The step is the shortest between two periods, so one that every unit lacks is still a gap.
    Periods that lie on no such grid are numbered in their order.
    """
    times = _as_numbers(periods)
    if len(times) < 2:
        return np.zeros(len(times), dtype=np.int64), True
    steps = (times - times.min()) / np.diff(np.sort(times)).min()
    if np.allclose(steps, np.rint(steps), rtol=0, atol=0.02):
        return np.rint(steps).astype(np.int64), True
    return times.argsort().argsort(), False


def _as_numbers(periods: pd.Index) -> Array:
    """Distinct numbers that rise with time."""
    if isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        return np.asarray(periods.asi8, dtype=float)
    kind = pd.api.types.infer_dtype(periods.tolist())
    if kind in ("date", "datetime"):
        dates = pd.DatetimeIndex(periods.tolist()).tz_localize(None)
        months = pd.Index(12 * dates.year + dates.month)
        monthly = months.is_unique and (dates.day.nunique() == 1 or dates.is_month_end.all())
        return np.asarray(months if monthly else (dates - dates[0]).total_seconds(), dtype=float)
    if kind != "string":
        return np.asarray(periods.tolist(), dtype=float)
    # Text shows its order only if it has one number, as "wave 3", or starts with the year.
    digits = [re.findall(r"\d+", text) for text in periods]
    numbers = [tuple(map(int, each)) for each in digits]
    alike = len({re.sub(r"\d+", "0", text) for text in periods}) == 1
    if alike and len(set(numbers)) == len(numbers):
        if len(numbers[0]) == 1:
            return np.array(numbers, dtype=float)[:, 0]
        if all(each and len(each[0]) == 4 for each in digits):
            return np.argsort(sorted(range(len(numbers)), key=numbers.__getitem__)).astype(float)
    raise DataError(
        f"lag() cannot tell the order of the periods {listing(periods)}, which are text. Convert "
        "them to numbers, dates or an ordered categorical."
    )


def _taken(column: pd.Series, sources: Array) -> Any:
    """The values at the ``sources``, missing at -1. Whole numbers and flags keep their kind."""
    column = as_pandas(column)
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"
    values = pd.array(column.to_numpy()) if plain else column.array
    return pd.Series(values.take(sources, allow_fill=True))
