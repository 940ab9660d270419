"""``read_weights``: a weights file as libpysal weights, with what a path cannot say."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from spatialendog.checks import check_choice
from spatialendog.exceptions import OptionError, WeightsError, issue, listing
from spatialendog.inputs.columns.frames import as_pandas
from spatialendog.inputs.columns.labels import as_index
from spatialendog.inputs.weights.distances import VALUES
from spatialendog.inputs.weights.forms import as_pysal, is_path, read_given
from spatialendog.memory import check_memory

# libpysal keeps its weights in Python's dicts and lists.
_BYTES_PER_UNIT = 600
_BYTES_PER_LINK = 50


def read_weights(
    path: Any,
    *,
    values: Literal["weights", "links", "inverse"] | None = None,
    variable: str | None = None,
    ids: Any = None,
) -> Any:
    """Read spatial weights from a file, as a model would read them.

    Every model takes the path itself. Use this function to look at the weights, or to say what
    the file leaves open.

    Parameters
    ----------
    path : str or path
        A file of GeoDa, Stata, Excel, MATLAB, ArcGIS or GeoBUGS, or a CSV, Parquet or Matrix
        Market file. Any other form of W will do too, such as an array that is to be given ids.
    values : {"weights", "links", "inverse"}, optional
        What the file's numbers become: the weights themselves, a 1 for each link, or one over
        each distance. By default they are the weights, unless they look like distances. Those
        are read as links, with a warning.
    variable : str, optional
        The matrix in a MATLAB file, or the sheet in a workbook, if there are several.
    ids : sequence, optional
        The id of each row, in the file's order. They replace any ids in the file.

    Returns
    -------
    libpysal.weights.W
        The weights in the file's order, not normalised. A diagonal is kept, as a kernel needs it.

    Examples
    --------
    >>> import libpysal
    >>> import spatialendog as se
    >>> path = libpysal.examples.get_path("juvenile.gwt")  # GeoDa wrote distances in it
    >>> se.read_weights(path, values="links")[1]
    {2: 1.0}
    >>> round(se.read_weights(path, values="inverse")[1][2], 4)
    0.0707
    >>> se.read_weights([[0, 1], [2, 0]], ids=["Cork", "Kerry"])["Kerry"]
    {'Cork': 2.0}
    """
    meaning = check_choice("values", values, [None, *VALUES])
    if variable is not None and not is_path(path):
        raise OptionError("variable= names a part of a file, but no path was given. Leave it out.")
    given = read_given(path, allow_diagonal=True, values=meaning, variable=variable)
    n = len(given.ids)
    check_memory(
        _BYTES_PER_UNIT * n + _BYTES_PER_LINK * given.matrix.nnz,
        f"libpysal's weights for {n:,} units and {given.matrix.nnz:,} links",
        "Pass the path or a sparse matrix to the model instead.",
    )
    labels = None if ids is None else _one_for_each_row(ids, n)
    issue(given.notes)
    if labels is None:
        return as_pysal(given.matrix, given.ids, given)
    return as_pysal(given.matrix, labels)


def _one_for_each_row(ids: Any, n: int) -> pd.Index:
    ids = as_pandas(ids)
    if np.ndim(ids) != 1:
        raise OptionError("ids must list the id of each row of W, in their order.")
    labels = as_index(ids)
    if len(labels) != n:
        raise WeightsError(f"W has {n} rows, but ids has {len(labels)}. Give one for each row.")
    if labels.hasnans or not labels.is_unique:
        odd = labels[labels.duplicated() | labels.isna()].unique()
        raise WeightsError(f"ids must be distinct and not missing, but has {listing(odd)}.")
    return labels
