"""The centres of shapes, and what their coordinate system does to distances.

shapely and pyproj are imported on use: whoever has a geometry with a system has them both.
"""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, InferenceWarning, Note
from spatialendog.linalg.distances import EARTH_RADIUS

_DEGREES = 4326  # the EPSG code of longitude and latitude
_SCALE_TOLERANCE = 0.05  # UTM, state planes and national grids stay well within it
_DISTORTED_SHARE = 0.1  # of the places, so that a few remote islands raise no alarm
_PROBES = 500
_STEP = 100.0  # metres
_USE_KM = 'Pass the geometry as coords=, with distance="km" and a cutoff in km.'


def centres(shapes: pd.Series, sphere: bool) -> tuple[Array, list[Note]]:
    """Each shape's centroid, in degrees if on the ``sphere``; NaN where it is missing or empty."""
    import shapely

    geometry = shapes.array
    crs = getattr(geometry, "crs", None)
    notes = []
    if crs is not None and sphere and not _in_degrees(crs):
        geometry = _to_degrees(geometry)
        notes.append(Note(f"The geometry was converted to degrees from {crs.name}."))
    cells = geometry.to_numpy(object, na_value=None)
    if sphere:
        cells = _joined_at_date_line(cells)
    points = shapely.bounds(shapely.centroid(cells))[:, :2]
    if crs is not None and not sphere and crs.is_geographic:
        text = 'The geometry is in degrees, so the planar cutoff is too. Prefer distance="km".'
        notes.append(Note(text, InferenceWarning))
    elif crs is not None and not sphere:
        notes += _distortion(crs, points, cells)
    return points, notes


def distortion_of_columns(frame: pd.DataFrame, keep: Array, points: Array) -> list[Note]:
    """The warnings of ``centres``, if plain ``points`` lie on the frame's projected geometry."""
    for j, dtype in enumerate(frame.dtypes):
        crs = frame.iloc[:, j].array.crs if dtype.name == "geometry" else None
        if crs is None or not crs.is_projected:
            continue
        geometry = frame.iloc[:, j].array[keep]
        bounds = geometry.bounds
        slack = 1.0  # of the map's units, for coordinates that were rounded
        for ordered in (points, points[:, ::-1]):
            inside = (ordered >= bounds[:, :2] - slack) & (ordered <= bounds[:, 2:] + slack)
            if inside.all(axis=1).mean() > 0.5:
                return _distortion(crs, ordered, geometry.to_numpy(object, na_value=None))
    return []


def _in_degrees(crs: Any) -> bool:
    return crs.is_geographic and np.isclose(crs.axis_info[0].unit_conversion_factor, np.pi / 180)


def _to_degrees(geometry: Any) -> Any:
    import pyproj
    import shapely

    name = geometry.crs.name
    try:
        converted = geometry.to_crs(_DEGREES)
    except pyproj.exceptions.ProjError as error:
        raise DataError(
            f"The geometry's coordinate system, {name}, has no place on the Earth, which "
            'distance="km" needs. Pass distance="planar" with a cutoff in its own unit.'
        ) from error
    if not np.isfinite(shapely.get_coordinates(np.asarray(converted))).all():
        raise DataError(
            f"Some shapes lie outside their coordinate system, {name}. Give the geometry the "
            "system that its numbers are in, with set_crs(..., allow_override=True)."
        )
    return converted


def _joined_at_date_line(shapes: Array) -> Array:
    """Shapes in degrees, with its true centre in place of any that lies at both edges."""
    import shapely

    def moved(vertices: Array) -> Array:
        longitude = vertices[:, 0]
        western = longitude < (longitude.min() + longitude.max()) / 2
        return vertices + np.outer(western, [360, 0])

    west, _, east, _ = shapely.bounds(shapes).T
    wide = (east - west > 180) & (west >= -180.001) & (east <= 360.001)
    joined = shapes.copy()
    for row in np.flatnonzero(wide):
        whole = shapely.transform(shapes[row], moved)
        if whole.bounds[2] - whole.bounds[0] <= 180:  # else it really spans half the globe
            centre = shapely.centroid(whole)
            joined[row] = shapely.Point(centre.x % 360, centre.y)
    return joined


def _distortion(crs: Any, points: Array, shapes: Array) -> list[Note]:
    """A warning if straight lines on this map are not the distances on the ground."""
    import shapely

    points = points[np.isfinite(points).all(axis=1)]
    if not crs.is_projected or not len(points):
        return []
    metres = crs.axis_info[0].unit_conversion_factor
    scales = _scales(crs, points, metres)
    distorted = (np.abs(scales - 1) > _SCALE_TOLERANCE).any(axis=1)
    west, _, east, _ = shapely.total_bounds(shapes)
    if len(scales) and distorted.mean() > _DISTORTED_SHARE:
        cause = (
            f"Where the data lie, distances in {crs.name} are {scales.min():.2f} to "
            f"{scales.max():.2f} times those on the ground, so the planar cutoff reaches less far "
            "or farther than it says."
        )
    elif (east - west) * metres > 0.98 * 2000 * np.pi * EARTH_RADIUS:
        cause = f"The places lie at both edges of {crs.name}, which planar distances do not join."
    else:
        return []
    return [Note(f"{cause} {_USE_KM}", InferenceWarning)]


def _scales(crs: Any, points: Array, metres: float) -> Array:
    """Map distance over ground distance, in four directions from some of the points."""
    import pyproj

    points = points[np.lexsort(points.T)][:: -(-len(points) // _PROBES)]
    try:
        to_degrees = pyproj.Transformer.from_crs(crs, _DEGREES, always_xy=True).transform
    except pyproj.exceptions.ProjError:  # a map of another planet
        return np.empty((0, 4))
    start = to_degrees(*points.T)
    lengths = []
    for angle in np.radians([0, 45, 90, 135]):
        step = _STEP / metres * np.array([np.cos(angle), np.sin(angle)])
        end = to_degrees(*(points + step).T)
        lengths.append(pyproj.Geod(ellps="WGS84").inv(*start, *end)[2])
    ground = np.column_stack(lengths)
    return _STEP / ground[(ground > 0).all(axis=1)]
