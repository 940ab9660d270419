"""The lags in time of new data: from their own rows, and otherwise from the fit's."""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, issue, listing
from spatialendog.inputs.columns.blocks import like_fitted
from spatialendog.inputs.columns.frames import as_pandas
from spatialendog.inputs.columns.labels import as_frame
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.factors import variables_of
from spatialendog.inputs.new_data.panel_rows import extended_panel, panel_of
from spatialendog.inputs.rows.history import History
from spatialendog.inputs.sample import Sample


def with_time_lags(sample: Sample, exog: Any, ids: Any) -> Any:
    """The new data with a column for each lag, less any first periods that only serve as lags."""
    source = sample.source
    design = source.design
    fitted = source.history
    if fitted is None:
        return exog
    assert isinstance(design, Design)
    frame, labelled = as_frame(exog)
    ids = source.ids if ids is None else ids
    places = _places_by_position(sample, fitted, frame, ids)
    panel = fitted.panel
    may_drop = places is None and isinstance(ids, str)
    if places is None:
        places, panel = extended_panel(panel, panel_of(panel, frame, labelled, ids))
    needed = variables_of(design.roles["exog"] + design.roles["endogenous"])
    read = needed + variables_of(design.roles["response"])
    wanted = {label: lag for label, lag in design.time_lags.items() if label in read}
    if absent := {x for label, (x, _) in wanted.items() if label in needed and x not in frame}:
        raise DataError(f"The new data lack {listing(sorted(absent))}. Add those columns.")
    wanted = {label: lag for label, lag in wanted.items() if lag[0] in frame}
    rows = np.arange(len(panel.units))
    rows[places[places >= 0]] = len(fitted.values) + np.flatnonzero(places >= 0)
    values = {x: _stacked(x, fitted.values[x], frame[x]).iloc[rows] for x, _ in wanted.values()}
    history = History(panel, pd.DataFrame(values), places, fitted.order)
    if not fitted.notes:
        issue(history.notes)
    lags = history.lags(wanted, frame.index)
    frame = frame.assign(**{label: column.array for label, column in lags.items()})
    if not may_drop:
        return frame
    gaps = design.missing(lags)
    lost = np.zeros(len(frame), dtype=bool)
    for label in gaps.columns.intersection(needed):
        whole_period = gaps[label].groupby(panel.periods[places]).transform("all").to_numpy()
        lost |= whole_period & history.at_the_ends(wanted[label][1])
    return frame if lost.all() else frame[~lost]


def _places_by_position(
    sample: Sample, history: History, frame: pd.DataFrame, ids: Any
) -> Array | None:
    """Each row's place in the history, if the new data can only be the fit's own rows."""
    if ids is not None and ids is not False and history.panel.time is not None:
        return None
    if len(frame) == len(history.places):
        return history.places
    return history.places[sample.source.rows.keep] if len(frame) == len(sample.y) else None


def _stacked(name: str, fitted: pd.Series, new: pd.Series) -> pd.Series:
    """The fit's values of a variable, and then the new ones."""
    fitted = as_pandas(fitted)
    new = as_pandas(new)
    if isinstance(fitted.dtype, pd.CategoricalDtype) and not new.hasnans:
        new = like_fitted(name, new, fitted)
    return pd.concat([fitted, new], ignore_index=True)
