"""Dates and times that are written in different ways, or in different time zones."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import MatchingError

Times = list[pd.Timestamp | None]


def holds_dates(labels: pd.Index) -> bool:
    """Whether the labels are dates or times, with a zone or without."""
    return len(labels) > 0 and isinstance(labels[0], datetime.date | np.datetime64)


def find_dates(labels: pd.Index, among: pd.Index) -> Array:
    """The position of each of the distinct ``labels`` ``among`` distinct dates, or -1.

    Times with a zone are equal if they are the same instant. A time without one could be local
    or UTC, and is matched to those only where that is not in doubt.
    """
    given = [_timestamp(label) for label in labels]
    known = [_timestamp(label) for label in among]
    times = [time for time in given + known if time is not None]
    zoned = [time for time in times if time.tz is not None]
    by_instant = _positions(_in_utc(given), _in_utc(known))
    if len(zoned) == len(times) or not any(time.utcoffset() for time in zoned):
        return by_instant
    by_clock = _positions(_on_the_clock(given), _on_the_clock(known))
    if all(time.time() == datetime.time() for time in times):  # calendar dates
        return by_clock
    for positions, other in ((by_clock, by_instant), (by_instant, by_clock)):
        if (positions >= 0).any() and (other < 0).all():
            return positions
        # A shift by some hours cannot turn a whole set of times into itself.
        if np.array_equal(np.sort(positions), np.arange(len(known))):
            return positions
    bare = next(time for time in times if time.tz is None)
    raise MatchingError(
        f"Times with a zone, such as {zoned[0]}, cannot be matched to times without one, such as "
        f"{bare}, which could be local or UTC. Give those their zone with tz_localize; or, if they "
        "are the fit's, remove the others' with tz_localize(None) or, for UTC, tz_convert(None)."
    )


def on_fitted_clock(times: pd.Series, fitted: pd.Series) -> pd.Series:
    """New ``times`` in the zone of the ``fitted`` ones, so that hours and days mean the same."""
    zone = fitted.dt.tz
    if (zone is None) == (times.dt.tz is None):
        return times if zone is None else times.dt.tz_convert(zone)
    codes, distinct = pd.factorize(times)
    known = pd.DatetimeIndex(fitted.dropna().unique())
    positions = np.append(find_dates(distinct, known), -1)[codes]
    if (positions >= 0).all():
        return pd.Series(known[positions], times.index)
    return times.dt.tz_localize(None).dt.tz_localize(zone)


def _timestamp(label: Any) -> pd.Timestamp | None:
    try:
        time = pd.Timestamp(label if isinstance(label, datetime.date) else str(label))
    except (ValueError, OverflowError):
        return None
    return None if time is pd.NaT else time


def _in_utc(times: Times) -> Times:
    return [time if time is None or time.tz is None else time.tz_convert(None) for time in times]


def _on_the_clock(times: Times) -> Times:
    return [None if time is None else time.tz_localize(None) for time in times]


def _positions(given: Times, known: Times) -> Array:
    places = {time: j for j, time in enumerate(known) if time is not None}
    return np.array([-1 if time is None else places.get(time, -1) for time in given], dtype=int)
