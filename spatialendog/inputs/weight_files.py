"""Weights from the path of a file.

GAL and GWT are read here, since libpysal's readers of them stop at a byte-order mark, warn of
what is no fault, and name no line when they fail. It reads every other format.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Sparse
from spatialendog.exceptions import WeightsError
from spatialendog.inputs.labels import as_index, canonical
from spatialendog.inputs.text_files import read_cells, read_lines, with_decimal_points
from spatialendog.inputs.weight_graphs import from_pysal
from spatialendog.inputs.weight_tables import (
    edge_columns,
    from_edge_list,
    from_links,
    from_square,
    numbers,
)

_OF_LIBPYSAL = {".dbf": "arcgis_dbf"} | {f".{x}": x for x in ("dat", "mat", "mtx", "swm", "wk1")}
_GEOMETRY = (".shp", ".gpkg", ".geojson", ".json", ".kml")


def from_file(given: str | os.PathLike, name: str) -> tuple[Any, Any]:
    """The matrix in a file, and its ids if it has any."""
    if not os.path.isfile(path := Path(os.path.expanduser(given))):
        raise WeightsError(
            f"{name} is a {type(given).__name__}, {str(given)[:200]!r}, but there is no such file. "
            "Give the path of a weights file, or build weights with libpysal and pass those."
        )
    suffix = path.suffix.lower()
    if suffix in (".gal", ".gwt", ".kwt"):
        lines = [(i + 1, line.split()) for i, line in enumerate(read_lines(path))]
        lines = [(i, words) for i, words in lines if words and words[0] != "#"]
        return (_gal if suffix == ".gal" else _gwt)(lines, path)
    if suffix in (".csv", ".tsv"):
        return _delimited(path)
    if suffix == ".txt":
        kind = _text_format(path)
        return _by_libpysal(path, kind) if kind else _delimited(path)
    if suffix in (*_OF_LIBPYSAL, ".parquet"):
        return _by_libpysal(path, _OF_LIBPYSAL.get(suffix))
    advice = "Read it yourself and pass the result, or save it as GAL, GWT, CSV or Parquet."
    if suffix in _GEOMETRY:
        advice = "Build them with libpysal.graph.Graph.build_contiguity(geopandas.read_file(path))."
    raise WeightsError(f"{path.name} is not a known type of weights file. {advice}")


def _header(lines: list[tuple[int, list[str]]], path: Path) -> tuple[int, list[str]]:
    """The number of units, and the names of the shapefile and its id variable if given."""
    number, words = lines[0] if lines else (1, [""])
    count = words[0] if len(words) == 1 else words[1]
    if not count.isdecimal() or (len(words) == 3 and words[0] != "0"):
        raise _bad_line(path, number, words, "the number of units, or '0 <units> <layer> <id>'")
    return int(count), words[2:]


def _bad_line(path: Path, number: int, words: list[str], expected: str) -> WeightsError:
    return WeightsError(
        f"Line {number} of {path.name} reads {' '.join(words)[:60]!r}, but should hold {expected}. "
        "Correct it, or write the file again."
    )


def _wrong_count(path: Path, declared: int, found: int, advice: str) -> WeightsError:
    return WeightsError(f"{path.name} declares {declared} units but lists {found}. {advice}")


def _gal(lines: list[tuple[int, list[str]]], path: Path) -> tuple[Sparse, pd.Index]:
    n, rest = _header(lines, path)[0], iter(lines[1:])
    ids, focal, neighbours = [], [], []
    for number, words in rest:
        if len(words) != 2 or not words[1].isdecimal():
            raise _bad_line(path, number, words, "an id and its number of neighbours")
        ids.append(words[0])
        if count := int(words[1]):
            number, listed = next(rest, (number + 1, []))
            if len(listed) != count:
                raise _bad_line(path, number, listed, f"the {count} neighbours of {words[0]}")
            focal += [words[0]] * count
            neighbours += listed
    if len(ids) != n or len(set(ids)) != n:
        raise _wrong_count(path, n, len(set(ids)), "List each unit once, or write the file again.")
    ends = as_index(focal), as_index(neighbours)
    return from_links(*ends, np.ones(len(focal)), path.name, as_index(ids))


def _gwt(lines: list[tuple[int, list[str]]], path: Path) -> tuple[Sparse, pd.Index]:
    n, source = _header(lines, path)
    for number, words in lines[1:]:
        if len(words) != 3:
            raise _bad_line(path, number, words, "two ids and a weight")
    focal, neighbours, weights = ([words[j] for _, words in lines[1:]] for j in range(3))
    cells = pd.DataFrame({3: with_decimal_points(weights, path)}, [i for i, _ in lines[1:]])
    links = as_index(focal), as_index(neighbours), numbers(cells, path.name)[:, 0], path.name
    matrix, ids = from_links(*links, _ids_of_layer(path, source, n))
    if len(ids) != n:
        advice = (
            "It may be cut short. If the rest are islands, add a line '<id> <id> 0' for each, or "
            "put the layer's .dbf file beside it."
        )
        raise _wrong_count(path, n, len(ids), advice)
    return matrix, ids


def _ids_of_layer(path: Path, source: list[str], n: int) -> pd.Index | None:
    """A GWT file lists no islands, but the table of the shapefile that it names does."""
    if len(source) < 2:
        return None
    layer = " ".join(source[:-1]).strip('"').replace("\\", "/").rpartition("/")[2]
    table = path.parent / f"{layer.removesuffix('.shp')}.dbf"
    if not os.path.isfile(table):
        return None
    import libpysal

    file = libpysal.io.open(str(table))
    try:
        ids = as_index(list(file.by_col(source[-1]))) if source[-1] in file.header else None
    finally:
        file.close()
    return ids if ids is not None and len(ids) == n and ids.is_unique else None


def _delimited(path: Path) -> tuple[Any, Any]:
    """An edge list with a header, or a matrix with or without ids above and beside it."""
    rows = read_cells(path)
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1:  # R leaves out the corner
        rows[0] = ["", *rows[0]]
    for row in rows:
        if len(row) != len(rows[0]):
            raise WeightsError(
                f"The row of {path.name} that starts {', '.join(row[:3])!r} has {len(row)} cells, "
                f"but the first has {len(rows[0])}. Make all rows alike, and remove any notes."
            )
    if used := edge_columns(rows[0]):
        table = pd.DataFrame(rows[1:], range(1, len(rows)), rows[0], dtype=object)
        for weight in used[2:] if rows[0].count(used[-1]) == 1 else []:
            table[weight] = with_decimal_points(table[weight].tolist(), path)
        return from_edge_list(table.mask(table == ""), path.name)
    return _matrix(rows, path)


def _matrix(rows: list[list[str]], path: Path) -> tuple[Any, Any]:
    n, width = len(rows), len(rows[0])
    words = [j for j in range(width) if all(row[j] and not _is_number(row[j]) for row in rows[1:])]
    if n > 2 and words:  # the ids, wherever they stand
        rows = [[row[words[0]], *row[: words[0]], *row[words[0] + 1 :]] for row in rows]
        if n != width and not any(map(_is_number, rows[0][1:])):
            raise WeightsError(
                f"{path.name} has {n - 1} rows and {width - 1} columns beside its ids. Remove any "
                "totals, units or other columns; an edge list needs the header "
                "focal,neighbor,weight."
            )
    ids_around = n == width > 3 and _are_ids(rows[0][1:], [row[0] for row in rows[1:]])
    labelled = n == width and not _is_number(rows[0][0])
    if labelled and not rows[0][0] and not rows[1][0].strip("0.") and not ids_around:
        labelled = len({row[0] for row in rows}) == n  # else it is a blank diagonal
    if ids_around and not labelled:
        raise WeightsError(
            f"The first row and column of {path.name} could hold ids or weights. If they are ids, "
            "empty the corner cell; if weights, read the file with header=None and pass the table."
        )
    above, beside = labelled or n == width + 1, labelled or n == width - 1
    if not (above or beside or n == width):
        raise WeightsError(
            f"{path.name} has {n} rows and {width} columns, so it is no square matrix. For an edge "
            "list, start it with the header focal,neighbor,weight."
        )
    cells = with_decimal_points([cell for row in rows[above:] for cell in row[beside:]], path)
    values = np.array(cells, dtype=object).reshape(n - above, width - beside)
    table = pd.DataFrame(values, columns=rows[0][beside:] if above else None, dtype=object)
    if beside:
        table.insert(0, "", [row[0] for row in rows[above:]], allow_duplicates=True)
    return from_square(table, path.name)


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _are_ids(above: list[str], beside: list[str]) -> bool:
    plain = canonical(as_index(above))
    return plain.dtype.kind == "i" and plain.is_unique and set(above) == set(beside)


def _text_format(path: Path) -> str | None:
    """Which of libpysal's three formats with the ending .txt this is, by its first line."""
    words = next((line.split() for line in read_lines(path) if line.strip()), [""])
    if words[0].startswith("list("):
        return "geobugs_text"
    if len(words) == 1 and words[0].isdecimal():
        return "stata_text"
    return "arcgis_text" if len(words) == 1 and words[0].isidentifier() else None


def _by_libpysal(path: Path, kind: str | None) -> tuple[Any, Any]:
    import libpysal

    try:
        if kind is None:
            from libpysal.graph import read_parquet

            return from_pysal(read_parquet(str(path)), path.name)
        file = libpysal.io.open(str(path), "r", kind)
        try:
            return from_pysal(file.read(), path.name)
        finally:
            file.close()
    except Exception as error:  # each reader fails in its own way
        raise WeightsError(
            f"libpysal cannot read {path.name} as weights ({type(error).__name__}: {error}). "
            "Check that it is whole, or read it yourself and pass the result."
        ) from error
