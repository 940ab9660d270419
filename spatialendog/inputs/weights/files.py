"""Weights from the path of a file: which reader takes which ending.

libpysal's readers are not used for weights. Some sort the units, some drop negative weights, and
the one for Lotus sheets transposes the matrix.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spatialendog.exceptions import OptionError, SpatialEndogError, TooLargeError, WeightsError
from spatialendog.inputs.weights import binary_formats, sheets, text_formats
from spatialendog.inputs.weights.given import Given

_WITH_VARIABLES: dict[str, Callable[[Path, Any], Given]] = {
    ".mat": binary_formats.read_matlab,
    ".xls": sheets.read_workbook,
    ".xlsm": sheets.read_workbook,
    ".xlsx": sheets.read_workbook,
}
_READERS: dict[str, Callable[[Path], Given]] = {
    ".csv": sheets.read_delimited,
    ".dat": text_formats.read_dat,
    ".dbf": binary_formats.read_dbf,
    ".dta": sheets.read_stata_data,
    ".gal": text_formats.read_gal,
    ".gwt": text_formats.read_gwt,
    ".kwt": text_formats.read_gwt,
    ".mtx": binary_formats.read_matrix_market,
    ".parquet": sheets.read_parquet,
    ".swm": binary_formats.read_swm,
    ".tsv": sheets.read_delimited,
    ".txt": text_formats.read_txt,
    ".wk1": binary_formats.read_lotus,
}
_BUILD = "Build them with libpysal.graph.Graph.build_contiguity(geopandas.read_file(path))."
_EXPORT = "In Stata, write it as text with spmatrix export or spmat export, and pass that file."
_ADVICE = dict.fromkeys([".shp", ".gpkg", ".geojson", ".json", ".kml"], _BUILD)
_ADVICE |= dict.fromkeys([".stswm", ".spmat"], _EXPORT)


def from_file(given: str | os.PathLike, name: str, variable: Any = None) -> Given:
    """The weights in a file. ``variable`` names a MATLAB matrix or a workbook's sheet."""
    path = Path(os.path.expanduser(given))
    if not os.path.isfile(path):
        raise WeightsError(
            f"{name} is a {type(given).__name__}, {str(given)[:200]!r}, but there is no such file. "
            "Give the path of a weights file, or build weights with libpysal and pass those."
        )
    suffix = path.suffix.lower()
    if suffix not in _READERS and suffix not in _WITH_VARIABLES:
        advice = "Read it yourself and pass the result, or save it as GAL, GWT, CSV or Parquet."
        raise WeightsError(
            f"{path.name} is not a known type of weights file. {_ADVICE.get(suffix, advice)}"
        )
    if variable is not None and suffix not in _WITH_VARIABLES:
        raise OptionError(
            f"variable= names a matrix in a MATLAB file or a sheet in a workbook, but {path.name} "
            "holds only one set of weights. Leave it out."
        )
    try:
        if suffix in _WITH_VARIABLES:
            return _WITH_VARIABLES[suffix](path, variable)
        return _READERS[suffix](path)
    except (SpatialEndogError, PermissionError, Warning):
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"The memory ran out in reading {path.name}. If the file is small, its header is "
            "damaged: write it again. Otherwise save the weights as a list of links."
        ) from error
    except Exception as error:  # each library fails in its own way
        raise WeightsError(
            f"{path.name} cannot be read as a {suffix} file ({type(error).__name__}: {error}). "
            "Check that it is whole and has the right ending, or write it again."
        ) from error
