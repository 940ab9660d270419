"""Example data. Each function returns a frame and binary libpysal weights, with no network.

The frame's index is the weights' ids, in their order, so the two match as they are.
"""

from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd

__all__ = ["boston", "columbus", "elect80"]


def columbus(geometry: bool = False) -> tuple[pd.DataFrame, Any]:
    """Crime in 49 neighbourhoods of Columbus, Ohio, in 1980, with queen contiguity.

    From Anselin (1988), as shipped with libpysal. ``CRIME`` is burglaries and vehicle thefts per
    thousand households, ``INC`` and ``HOVAL`` are income and house value in thousands of
    dollars, and ``DISCBD`` is the distance to the centre.

    Parameters
    ----------
    geometry : bool
        Return a GeoDataFrame with the polygons.

    Examples
    --------
    >>> data, w = columbus()
    >>> len(data), int(w.s0)
    (49, 236)
    """
    import geopandas
    import libpysal

    folder = Path(libpysal.__file__).parent / "examples" / "columbus"
    frame = geopandas.read_file(folder / "columbus.shp", ignore_geometry=not geometry)
    return _matched(frame, "POLYID", (folder / "columbus.gal").read_text())


def boston() -> tuple[pd.DataFrame, Any]:
    """House values in 506 census tracts of Boston in 1970, with sphere-of-influence neighbours.

    From Harrison and Rubinfeld (1978), corrected by Gilley and Pace (1996), by way of the R
    package spData (CC0). The column ``B`` is a transform of racial make-up that rests on a
    contested assumption; it is here only so that published tables can be replicated.

    Examples
    --------
    >>> data, w = boston()
    >>> len(data), int(w.s0)
    (506, 2152)
    """
    return _packaged("boston", "id", int)


def elect80() -> tuple[pd.DataFrame, Any]:
    """Turnout in 3,107 US counties in 1980, with queen contiguity and four islands.

    From Pace and Barry (1997), by way of the R package spData (CC0). The ids are FIPS codes with
    leading zeros.

    Examples
    --------
    >>> data, w = elect80()
    >>> data.index[0], len(w.islands)
    ('01001', 4)
    """
    return _packaged("elect80", "FIPS", str)


def _packaged(name: str, key: str, kind: type) -> tuple[pd.DataFrame, Any]:
    folder = resources.files(__name__) / "data"
    with (folder / f"{name}.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(file, dtype={key: kind})
    return _matched(frame, key, (folder / f"{name}.gal").read_text(encoding="utf-8"))


def _matched(frame: pd.DataFrame, key: str, gal: str) -> tuple[pd.DataFrame, Any]:
    # libpysal's own readers print about islands, and return ids as text or without their zeros.
    from libpysal.weights import W

    ids, lines = frame[key].tolist(), gal.splitlines()[1:]
    kind = type(ids[0])
    pairs = zip(lines[::2], [*lines[1::2], ""], strict=False)
    neighbours = {kind(head.split()[0]): list(map(kind, row.split())) for head, row in pairs}
    return frame.set_axis(ids), W(neighbours, id_order=ids, silence_warnings=True)
