"""The shapes or coordinates on which a map draws a value of each row."""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, OptionError, listing
from spatialendog.inputs.columns.labels import along_rows
from spatialendog.inputs.rows.effects import find_labels
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.sample import Sample


def row_shapes(sample: Sample, geometry: Any) -> Any:
    """A GeoSeries or two columns of coordinates, for the rows in use."""
    rows = sample.source.rows
    shapes = getattr(geometry, "geometry", geometry)
    if np.ndim(shapes) and len(shapes) == len(rows.index):
        shapes = along_rows(shapes, rows.index, rows.labelled, "geometry")[rows.keep]
    else:
        shapes = along_rows(shapes, sample.index, rows.labelled, "geometry")
    return _checked(shapes)


def on_map(sample: Sample, values: Array, geometry: Any, period: Any) -> tuple[Array, Any]:
    """One value and one shape for each unit. A panel gives one ``period``, or the mean of all."""
    panel = sample.panel
    if panel is None:
        if period is not None:
            raise OptionError("period= needs a panel. Leave it out, or build the model with time=.")
        return values, row_shapes(sample, geometry)
    rows = np.arange(len(values))
    if period is not None:
        rows = np.flatnonzero(panel.periods == find_labels([period], panel.period_labels)[0])
        if not len(rows):
            raise OptionError(f"period={period!r} is none of {listing(panel.period_labels, 12)}.")
    units, first, codes = np.unique(panel.units[rows], return_index=True, return_inverse=True)
    means = np.bincount(codes, values[rows]) / np.bincount(codes)
    by_row = np.ndim(geometry) and len(geometry) in (len(values), len(sample.source.rows.index))
    if by_row:
        shapes = row_shapes(sample, geometry)
        return means, getattr(shapes, "iloc", shapes)[rows[first]]
    return means, _unit_shapes(panel, units, geometry, sample.source.ids)


def _unit_shapes(panel: Panel, units: Array, geometry: Any, ids: str | None) -> Any:
    """The shapes of some of a panel's ``units``, from a table with a row for each unit."""
    advice = "Give a row for each row of the data, or one for each unit with the ids as its index."
    if not isinstance(geometry, pd.DataFrame | pd.Series):
        raise DataError(f"geometry has no ids to match to the panel's units. {advice}")
    if isinstance(geometry, pd.DataFrame) and ids in geometry.columns:
        geometry = geometry.set_index(ids)
    if not geometry.index.is_unique:
        raise DataError(f"geometry repeats some ids. {advice}")
    labels = panel.unit_labels[units]
    places = find_labels(labels, geometry.index)
    if (places < 0).any():
        raise DataError(f"geometry lacks the units {listing(labels[places < 0])}. {advice}")
    return _checked(getattr(geometry, "geometry", geometry).iloc[places])


def _checked(shapes: Any) -> Any:
    if not hasattr(shapes, "geom_type") and np.shape(shapes)[1:] != (2,):
        raise DataError("geometry must be a GeoSeries or GeoDataFrame, or columns x and y.")
    return shapes
