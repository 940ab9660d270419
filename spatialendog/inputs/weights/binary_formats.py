"""Weights in the files of MATLAB, Matrix Market, ArcGIS and Lotus 1-2-3."""

import os
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialendog.exceptions import Note, WeightsError, listing
from spatialendog.inputs.columns.labels import as_index, canonical
from spatialendog.inputs.weights.edge_lists import from_links
from spatialendog.inputs.weights.given import Given, check_units
from spatialendog.memory import check_memory

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque")
_DENSE_BYTES = 32  # for each cell: the array, its copy in floats, and the sparse matrix
_LOTUS_NUMBERS = {13: "<h", 14: "<d", 16: "<d"}  # an integer, a float, a formula's result
_LOTUS_END = 1
_LOTUS_LABEL = 15


def read_matlab(path: Path, variable: Any) -> Given:
    """The named matrix of a ``.mat`` file, or its only square one; dense or sparse."""
    from scipy import io

    try:
        found = {name: (shape, kind) for name, shape, kind in io.whosmat(path)}
    except NotImplementedError as error:
        raise WeightsError(
            f"{path.name} is in MATLAB's format 7.3. Save it again with save(file, name, '-v7')."
        ) from error
    square = [
        name
        for name, (shape, kind) in found.items()
        if kind not in _NOT_NUMBERS and len(shape) == 2 and shape[0] == shape[1] > 1
    ]
    if variable is None and len(square) > 1:
        raise WeightsError(
            f"{path.name} has the square matrices {listing(square, 12)}. Say which is W, as in "
            f"se.read_weights(path, variable={square[-1]!r})."
        )
    chosen = square[0] if variable is None and square else variable
    if chosen not in square:
        sizes = (f"{name} ({' x '.join(map(str, shape))})" for name, (shape, _) in found.items())
        wanted = "" if variable is None else f" named {variable!r}"
        remedy = f"Name one of {listing(square, 12)}." if square else "Save W as a variable."
        raise WeightsError(
            f"{path.name} has no square matrix{wanted}; it holds "
            f"{listing(sizes, 12) or 'nothing'}. {remedy}"
        )
    (n, _), kind = found[chosen]
    check_units(n, path.name)
    if kind not in ("sparse", "logical"):  # a logical matrix may be sparse
        _check_dense(n, path)
    given = Given.without_ids(io.loadmat(path, variable_names=[chosen])[chosen])
    if variable is None and len(found) > 1:
        return given.noting(Note(f"Of the variables in {path.name}, {chosen} was read."))
    return given


def read_matrix_market(path: Path) -> Given:
    """A ``.mtx`` file, whose header is checked before anything is built to its size."""
    from scipy import io

    n, width, entries, layout, _, _ = io.mminfo(path)
    if n != width:
        raise WeightsError(
            f"{path.name} declares {n:,} rows and {width:,} columns. Give one row and one column "
            "for each unit."
        )
    check_units(n, path.name)
    # A symmetric array lists half its entries, and each takes two bytes at the least.
    if entries > os.path.getsize(path):
        raise WeightsError(
            f"{path.name} declares {entries:,} entries, more than a file of its size can hold. "
            "Its header is damaged or it is cut short. Write it again."
        )
    if layout == "array":
        _check_dense(n, path)
    return Given.without_ids(io.mmread(path), first_row=1)


def _check_dense(n: int, path: Path) -> None:
    what = f"The {n:,} x {n:,} matrix in {path.name}"
    check_memory(_DENSE_BYTES * n**2, what, "Save it as a sparse matrix.")


def read_swm(path: Path) -> Given:
    """ArcGIS's weights: a line of text, the number of units, and a record for each."""
    header, _, content = path.read_bytes().partition(b"\n")
    one_weight = b"FIXEDWEIGHTS@TRUE" in header.upper()  # it then serves all of a unit's links
    n = struct.unpack_from("<l", content)[0]
    offset = 8
    ids = []
    neighbours = []
    weights = []
    try:
        for _ in range(n):
            unit, count = struct.unpack_from("<lL", content, offset)
            stored = min(count, 1) if one_weight else count
            ids.append(unit)
            neighbours.append(np.frombuffer(content, "<i4", count, offset + 8))
            values = np.frombuffer(content, "<f8", stored, offset + 8 + 4 * count)
            weights.append(np.broadcast_to(values, count))
            # The weights' sum follows them. libpysal writes one for an island too.
            offset += 8 + 4 * count + 8 * stored
            offset += 8 * (count > 0 or _has_empty_sum(content, offset, n - len(ids)))
    except (struct.error, ValueError):
        offset = -1
    if n < 1 or offset != len(content):
        raise WeightsError(
            f"{path.name} does not hold the {n:,} units that it declares, so it is cut short or "
            "of an unknown version. Write it again, or convert it to a table in ArcGIS and pass "
            "that .dbf file."
        )
    units = pd.Index(ids)
    focal = units.repeat([len(each) for each in neighbours])
    others = pd.Index(np.concatenate(neighbours).astype(int))
    given = from_links(focal, others, np.concatenate(weights), path.name, units)
    return given if header == b"Unknown;Unknown" else _of_arcgis(given)  # libpysal's header


def _of_arcgis(given: Given) -> Given:
    """ArcGIS lists the units as it meets them on the map, and not as its table does."""
    return replace(given, is_scrambled=not given.ids.is_monotonic_increasing)


def _has_empty_sum(content: bytes, offset: int, units_left: int) -> bool:
    """Whether a sum of 0 follows an island. In ArcGIS's own files the next unit does."""
    written_by_libpysal = content[offset : offset + 8] == bytes(8)
    return written_by_libpysal and len(content) - offset >= 8 * (units_left + 1)


def dbase_table(path: Path, only: str | None = None) -> dict[str, list]:
    """The columns of a ``.dbf`` file, or ``only`` the one of that name."""
    import libpysal

    with open(path, "rb") as raw:
        count, start, length = struct.unpack("<4xLHH", raw.read(12))
    if start + count * length > os.path.getsize(path):
        raise WeightsError(f"{path.name} is cut short. Copy or write it again.")
    file = libpysal.io.open(str(path), "r", "dbf")
    try:
        return {name: file.by_col(name) for name in file.header if only in (None, name)}
    finally:
        file.close()


def read_dbf(path: Path) -> Given:
    """ArcGIS's table of links: perhaps an unused column, then the id, NID and WEIGHT."""
    table = dbase_table(path)
    if len(table) not in (3, 4):
        raise WeightsError(
            f"{path.name} has the columns {listing(table)}, and is no table of weights. Those have "
            "an id, the neighbour's id and a weight. For a layer's table, build the weights with "
            "libpysal.graph.Graph.build_contiguity(geopandas.read_file(path))."
        )
    focal, neighbours, weights = list(table.values())[-3:]
    ends = canonical(as_index(focal)), canonical(as_index(neighbours))
    given = from_links(*ends, np.array(weights, dtype=float), path.name)
    return _of_arcgis(given) if len(table) == 4 else given  # libpysal writes three columns


def read_lotus(path: Path) -> Given:
    """A ``.wk1`` sheet that holds a bare matrix, in which an empty cell is a zero."""
    content = path.read_bytes()
    if not content.startswith(b"\0\0\2\0"):
        raise WeightsError(f"{path.name} is no Lotus sheet. Check its ending, or write it again.")
    cells = []
    offset = 0
    while offset + 4 <= len(content):
        kind, length = struct.unpack_from("<2H", content, offset)
        if kind == _LOTUS_END:
            break
        if kind == _LOTUS_LABEL:
            raise WeightsError(f"{path.name} holds text. Keep the bare matrix, or save it as CSV.")
        if kind in _LOTUS_NUMBERS and offset + 4 + length <= len(content):
            place = struct.unpack_from("<2H", content, offset + 5)
            cells.append((*place, *struct.unpack_from(_LOTUS_NUMBERS[kind], content, offset + 9)))
        offset += 4 + length
    else:
        raise WeightsError(f"{path.name} is cut short. Copy or write it again.")
    columns, rows, values = np.array(cells, dtype=float).reshape(-1, 3).T
    n = int(max(rows.max(initial=-1), columns.max(initial=-1))) + 1
    # A cell's column precedes its row. libpysal swaps the two, and writes every cell row by row.
    if len(values) == n**2 and (np.diff(columns) >= 0).all() and content[18:20] == b"\x96\0":
        rows, columns = columns, rows
    places = rows.astype(int), columns.astype(int)
    return Given.without_ids(sparse.csr_array((values, places), (n, n)))
