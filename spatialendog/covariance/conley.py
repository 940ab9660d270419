"""Conley's kernel, from the user's coordinates and cutoff."""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, Sparse
from spatialendog.checks import check_choice, check_positive
from spatialendog.covariance.axis_names import latitude_first
from spatialendog.covariance.geometry import centres, distortion_of_columns
from spatialendog.exceptions import DataError, InferenceWarning, Note, OptionError
from spatialendog.inputs.columns.label_checks import require_single_values
from spatialendog.inputs.fit_variables import complete_rows, read_variables
from spatialendog.inputs.sample import Sample
from spatialendog.linalg.distances import distance_kernel

SHAPES = ["triangular", "bartlett", "uniform"]  #: the first two are one kernel
_FORMS = 'Give two columns, as in coords=("lon", "lat"), an array of two columns, or a geometry.'
_WIDE_SHARE = 0.2  # of all pairs, by weight: the residuals' sum of zero then shrinks the variance


def conley_kernel(
    sample: Sample, coords: Any, cutoff: Any, distance: Any, shape: Any
) -> tuple[Sparse, list[Note], Sample]:
    """The kernel, what the summary says of it, and the sample of the rows that have a place."""
    if cutoff is None:
        raise OptionError("coords= needs cutoff=, the distance beyond which errors are unrelated.")
    if shape is not None and not isinstance(shape, str):
        raise OptionError("Pass either kernel weights or coords=, not both.")
    cutoff = check_positive("cutoff", cutoff)
    sphere = distance is None or check_choice("distance", distance, ["km", "planar"]) == "km"
    uniform = shape is not None and check_choice("kernel", shape, SHAPES) == "uniform"
    columns, notes = _read_places(sample, coords, sphere)
    columns, sample = complete_rows(sample, columns)
    points = _numbers(columns)
    if sphere:
        _check_degrees(points, [str(column.name) for column in columns])
    elif not notes and sample.source.frame is not None:
        notes += distortion_of_columns(sample.source.frame, sample.source.rows.keep, points)
    n = len(points)
    periods = None if sample.panel is None else sample.panel.periods
    matrix = distance_kernel(points, cutoff, sphere=sphere, uniform=uniform, periods=periods)
    pairs = n**2 if periods is None else np.sum(np.bincount(periods) ** 2)
    reach = f"{cutoff:g} km" if sphere else f"a planar distance of {cutoff:g}"
    text = (
        f"Conley's errors: {'uniform' if uniform else 'triangular'} kernel up to {reach}, with "
        f"{matrix.nnz / n - 1:.1f} other rows in reach on average."
    )
    notes.append(Note(text))
    if matrix.nnz == n:
        text = f"No two places lie within {reach}, so no spatial correlation is allowed for."
        notes.append(Note(f"{text} Check the units of cutoff.", InferenceWarning))
    elif matrix.sum() > _WIDE_SHARE * pairs:
        text = (
            f"A cutoff of {reach} spans much of the map, which makes the standard errors far too "
            "small. Lower it."
        )
        notes.append(Note(text, InferenceWarning))
    return matrix, notes, sample


def _read_places(sample: Sample, coords: Any, sphere: bool) -> tuple[list[pd.Series], list[Note]]:
    """Two columns on the rows in use; of a geometry, those of its centroids."""
    if isinstance(coords, pd.DataFrame) and hasattr(coords, "set_crs"):
        coords = coords.geometry
    columns = read_variables(sample, coords, "coords")
    if len(columns) == 2:
        return columns, []
    shapes = columns[0]
    if len(columns) != 1 or not all(hasattr(each, "centroid") for each in shapes.dropna()[:1]):
        raise DataError(f"coords must locate each row in two dimensions. {_FORMS}")
    points, notes = centres(shapes, sphere)
    return [pd.Series(values, name="coords") for values in points.T], notes


def _numbers(columns: list[pd.Series]) -> Array:
    for column in columns:
        require_single_values(column, str(column.name))
        kind = getattr(column.dtype, "categories", column).dtype
        if kind.kind in "bmMc":  # these would turn into floats without complaint
            raise DataError(f"coords must be numbers, but {column.name} has type {kind}. {_FORMS}")
    try:
        points = np.column_stack([column.to_numpy(float) for column in columns])
    except (TypeError, ValueError) as error:
        raise DataError(f"coords must be numbers ({error}). {_FORMS}") from error
    if not np.isfinite(points).all():
        raise DataError("coords has infinite values. Correct them, or set them to NaN.")
    return points


def _check_degrees(points: Array, names: list[str]) -> None:
    if latitude_first(*names):
        raise DataError(
            f"coords has {names[0]} before {names[1]}. Give the longitude first, as x precedes y. "
            "If it is first and the names mislead, pass the values as a plain array."
        )
    west, south = points.min(axis=0)
    east, north = points.max(axis=0)
    if west < -180.001 or east > 360.001 or max(-south, north) > 90.001:
        raise DataError(
            f'distance="km" needs longitude and then latitude in degrees, but coords run from '
            f"{west:g} to {east:g} and from {south:g} to {north:g}. Swap them if the latitude is "
            "first. If they are projected, say how, as in coords=geopandas.points_from_xy(x, y, "
            'crs=3857). distance="planar" suits a grid that is true to scale, such as UTM, but not '
            "Web Mercator."
        )
