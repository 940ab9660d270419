"""The rows of new data in a panel: which are the fit's, and which are new."""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import MatchingError, listing
from spatialendog.inputs.new_data.same_rows import require_fitted_order
from spatialendog.inputs.rows.effects import find_labels, variable
from spatialendog.inputs.rows.ids import row_labels
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.sample import Sample


def fitted_rows(sample: Sample, frame: pd.DataFrame, labelled: bool, ids: Any) -> Array:
    """Each row's position in the fit, or -1 if the fit left it out. Periods must be whole."""
    rows = sample.source.rows
    panel = _panel(sample)
    if ids is False or ids is None or panel.time is None:
        in_order = None
        if len(frame) == len(sample.y) and (ids is False or frame.index.equals(sample.index)):
            in_order = np.arange(len(frame))
        elif len(frame) == len(rows.index) and (ids is False or frame.index.equals(rows.index)):
            in_order = np.where(rows.keep, rows.keep.cumsum() - 1, -1)
        if in_order is not None:
            if ids is not False:
                require_fitted_order(sample, frame, labelled, ids, in_order)
            return in_order
    given = panel_of(panel, frame, labelled, ids)
    positions = _positions(panel, given)
    assert rows.labels is not None
    left_out = frame.index.isin(rows.index[~rows.keep])
    left_out &= given.unit_labels[given.units].isin(rows.labels[~rows.keep])
    if (unknown := (positions < 0) & ~left_out).any():
        raise MatchingError(
            f"The new data have rows that the fit lacks: {listing(given.pairs(unknown))}. To "
            "predict for new units or periods, pass W= too."
        )
    lacking = np.isin(panel.periods, panel.periods[positions[positions >= 0]])
    lacking[positions[positions >= 0]] = False
    if lacking.any():
        raise MatchingError(
            f"The new data lack the rows {listing(panel.pairs(lacking))}. Each prediction depends "
            "on every unit in its period, so give whole periods."
        )
    return positions


def fitted_and_new_rows(
    sample: Sample, frame: pd.DataFrame, labelled: bool, ids: Any
) -> tuple[Array, Panel]:
    """Each row's position among the fit's rows followed by the new ones, and the panel of all."""
    old = _panel(sample)
    return extended_panel(old, panel_of(old, frame, labelled, ids))


def extended_panel(old: Panel, given: Panel) -> tuple[Array, Panel]:
    """The place of each ``given`` row among the ``old`` ones and then the new, and their panel."""
    positions = _positions(old, given)
    new = positions < 0
    positions[new] = len(old.units) + np.arange(new.sum())
    units, unit_labels = _extended(old.unit_labels, given.unit_labels)
    periods, period_labels = _extended(old.period_labels, given.period_labels)
    units = units[given.units[new]]
    periods = periods[given.periods[new]]
    codes = np.append(old.units, units), np.append(old.periods, periods)
    return positions, Panel(*codes, unit_labels, period_labels, old.time)


def _panel(sample: Sample) -> Panel:
    assert sample.panel is not None
    return sample.panel


def panel_of(fitted: Panel, frame: pd.DataFrame, labelled: bool, ids: Any) -> Panel:
    """The units and periods of new data, read from the columns that the fit read."""
    periods = None if fitted.time is None else variable(frame, fitted.time)
    if periods is None or ids is None or ids is False:
        raise MatchingError(
            "The rows of a panel are known by their unit and period. Give the new data the columns "
            "that ids= and time= named in the fit; if those were values, fit again with column "
            "names. Without W=, the fit's own rows and index will do too."
        )
    units, source = row_labels(frame, labelled, ids)
    return Panel.of(units, periods, fitted.time, source)


def _positions(fitted: Panel, given: Panel) -> Array:
    units = find_labels(given.unit_labels, fitted.unit_labels)[given.units]
    periods = find_labels(given.period_labels, fitted.period_labels)[given.periods]
    keys = np.where((units < 0) | (periods < 0), -1, periods * len(fitted.unit_labels) + units)
    return pd.Index(fitted.keys).get_indexer(keys)


def _extended(old: pd.Index, given: pd.Index) -> tuple[Array, pd.Index]:
    """The codes of the ``given`` labels among the old ones followed by those that are new."""
    codes = find_labels(given, old)
    new = codes < 0
    codes[new] = len(old) + np.arange(new.sum())
    return codes, old.append(given[new]) if new.any() else old
