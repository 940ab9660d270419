"""Weights in a DataFrame: a labelled matrix or an edge list."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import WeightsError, WeightsWarning, listing, warn
from spatialendog.inputs.labels import as_index, canonical, locate

_ENDS = [
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("source", "target"),  # networkx
    ("from", "to"),  # spdep
    ("origin", "destination"),
]


def edge_columns(names: Iterable[Any]) -> list[Any] | None:
    """The columns of an edge list's two ends, and of its weights if it has any."""
    found = {name.strip().lower(): name for name in names if isinstance(name, str)}
    for ends in _ENDS:
        if all(end in found for end in ends):
            return [found[name] for name in (*ends, "weight", "weights") if name in found][:3]
    return None


def as_edge_list(table: Any) -> pd.DataFrame | None:
    """``table`` with the links' ends as columns, if it is an edge list like ``Graph.adjacency``."""
    if isinstance(table, pd.Series) and edge_columns(table.index.names):
        return table.rename("weight").reset_index()
    if isinstance(table, pd.DataFrame) and edge_columns(table.columns):
        return table
    if isinstance(table, pd.DataFrame) and edge_columns([*table.columns, *table.index.names]):
        return table.reset_index()
    return None


def from_edge_list(table: pd.DataFrame, name: str) -> tuple[Sparse, pd.Index]:
    """One row for each directed link; without a column of weights, each weighs 1."""
    focal, neighbour, *weight = used = edge_columns(table.columns) or []
    if table.columns.isin(used).sum() > len(used):
        raise WeightsError(f"{name} repeats one of the columns {listing(used)}. Keep one of each.")
    others = [c for c in table if c not in (*used, "index", "") and "Unnamed: " not in str(c)]
    if not weight and others:
        raise WeightsError(
            f"The edge list {name} has no column 'weight', but has {listing(others)}. Rename the "
            "weights to 'weight', or for binary weights pass the two id columns alone."
        )
    if (gaps := table[used].isna().any(axis=1).to_numpy()).any():
        raise WeightsError(
            f"The edge list {name} has blank cells in the rows labelled "
            f"{listing(table.index[gaps])}. Fill them in or drop those rows. List an island as "
            "its own neighbour, with weight 0."
        )
    values = numbers(table[weight], name)[:, 0] if weight else np.ones(len(table))
    matrix, ids = from_links(as_index(table[focal]), as_index(table[neighbour]), values, name)
    if matrix.nnz > 1 and not matrix.multiply(matrix.T).count_nonzero():
        warn(
            f"No link of the edge list {name} is listed in both directions, and it is used as "
            "given. If each row stands for a pair of neighbours, append the rows with "
            f"{focal} and {neighbour} swapped.",
            WeightsWarning,
        )
    return matrix, ids


def from_links(
    focal: pd.Index, neighbour: pd.Index, values: Array, name: str, ids: pd.Index | None = None
) -> tuple[Sparse, pd.Index]:
    """The matrix of these links, and its ids.

    Those keep the list's order if each unit's links stand together, and are sorted otherwise.
    """
    (rows, listed), (columns, targets) = focal.factorize(), neighbour.factorize()
    if ids is None:
        extra = targets[locate(targets, listed, strict=False) < 0]
        ids = as_index([*listed.tolist(), *extra.tolist()])
        plain = canonical(ids)
        in_order = plain[: len(listed)].is_monotonic_increasing
        if (np.diff(rows) < 0).any() or (len(extra) and in_order):
            ids = ids[(plain if plain.dtype.kind in "iuf" else plain.astype(str)).argsort()]
    places = [locate(labels, ids, strict=False) for labels in (listed, targets)]
    for labels, found in zip((listed, targets), places, strict=True):
        if (found < 0).any():
            raise WeightsError(
                f"{name} has links of units that it does not list: {listing(labels[found < 0])}. "
                "Add those units, or remove the links."
            )
    rows, columns = places[0][rows], places[1][columns]
    if (again := pd.Index(rows * len(ids) + columns).duplicated()).any():
        pairs = zip(focal[again].tolist(), neighbour[again].tolist(), strict=True)
        raise WeightsError(
            f"{name} lists some links twice, such as {listing(pairs, 3)}. Keep one row for each, "
            "or add up their weights."
        )
    return sparse.csr_array((values, (rows, columns)), (len(ids),) * 2), ids


def to_edge_list(matrix: Sparse, ids: pd.Index) -> pd.DataFrame:
    """libpysal's edge list, in which an island is its own neighbour with weight 0."""
    links, islands = matrix.tocoo(), np.flatnonzero(np.diff(matrix.indptr) == 0)
    rows, columns = np.append(links.row, islands), np.append(links.col, islands)
    values, order = np.append(links.data, 0.0 * islands), np.argsort(rows, kind="stable")
    return pd.DataFrame(
        {"focal": ids[rows[order]], "neighbor": ids[columns[order]], "weight": values[order]}
    )


def from_square(table: pd.DataFrame, name: str) -> tuple[Array, pd.Index | None]:
    """A matrix with a row and a column for each unit, and perhaps the ids in a first column."""
    n, width = table.shape
    text = [j for j, dtype in enumerate(table.dtypes) if dtype.kind == "O"]
    if width == n + 1 and len(text) == 1:  # the ids, wherever they stand
        table = table.iloc[:, [*text, *(j for j in range(width) if j != text[0])]]
    from_file = width == n + 1 and _holds_ids(table.iloc[:, 0])
    if width in (n + 1, n + 2) and _look_like_weights(table.columns):
        raise WeightsError(
            f"{name} must be square, but has {n} rows and {width} columns, and its column names "
            "look like a row of weights. Read the file with header=None, or pass its path."
        )
    if from_file:  # a CSV read without index_col
        table = table.iloc[:, 1:].set_axis(as_index(table.iloc[:, 0]))
    elif width != n:
        raise WeightsError(
            f"{name} must be a square matrix or an edge list, but it has {n} rows and the {width} "
            f"columns {listing(table.columns, 4)}. Give one row and one column for each unit, or "
            "name an edge list's columns focal, neighbor and weight."
        )
    rows, columns = as_index(table.index), as_index(table.columns)
    if not rows.is_unique:
        return numbers(table, name), rows  # the check of the ids will say what is wrong
    for labels in (columns, as_index([str(label).removeprefix("X") for label in columns])):
        positions = locate(rows, labels) if labels.is_unique else np.array([-1])  # R writes X1001
        if (positions >= 0).all() and len(set(positions)) == n:
            return numbers(table.iloc[:, positions], name), rows
    if from_file and _only_count(columns):
        return numbers(table, name), rows
    if isinstance(rows, pd.RangeIndex) and rows.equals(pd.RangeIndex(n)):  # no row names
        unnamed = _only_count(columns) and str(columns[0]) != "1"
        return numbers(table, name), None if unnamed else columns
    plain = canonical(rows), canonical(columns)
    odd = [listing(one[~one.isin(other)], 3) or "repeats" for one, other in (plain, plain[::-1])]
    raise WeightsError(
        f"The rows and columns of {name} have different labels ({odd[0]} against {odd[1]}). "
        "Label both with the units' ids, or pass its .to_numpy()."
    )


def numbers(table: pd.DataFrame, name: str) -> Array:
    """The cells as floats, with NaN for blanks, or an error that names one that is text."""
    if all(dtype.kind in "biuf" for dtype in set(table.dtypes)):
        return table.to_numpy(float, na_value=np.nan)
    cells = pd.Series(table.to_numpy(object).ravel(), dtype=object)
    values = pd.to_numeric(cells, errors="coerce")
    if values.dtype.kind == "c":
        raise WeightsError(f"{name} has complex weights. Pass real ones.")
    unread = cells[values.isna() & cells.notna()]
    if len(text := unread[unread.astype(str).str.strip() != ""]):
        i, j = divmod(text.index[0], table.shape[1])
        raise WeightsError(
            f"{name} holds {text.iloc[0]!r}, which is not a number, in row {table.index[i]} and "
            f"column {table.columns[j]}. Write plain numbers, with 0 for no link."
        )
    return values.to_numpy(float, na_value=np.nan).reshape(table.shape)


def _holds_ids(column: pd.Series) -> bool:
    if column.hasnans or not column.is_unique:
        return False
    return column.dtype.kind != "f" or bool((column % 1 == 0).all())


def _only_count(columns: pd.Index) -> bool:
    """Whether the names are defaults, such as 0, 1, ... or V1, V2, ...."""
    names = list(map(str, columns))
    counters = [("", 0), ("", 1), ("V", 1), ("v", 1), ("X", 1), ("column_", 0), ("column_", 1)]
    return any(names == [f"{s}{i + k}" for i in range(len(names))] for s, k in counters)


def _look_like_weights(columns: pd.Index) -> bool:
    """pandas tells repeated names apart by a suffix: 0, 0.1, 0.2 or 0.0, 0.0.1, 0.0.2."""
    return any(str(name) in ("0.1", "0.0.1") or str(name).endswith("e+00.1") for name in columns)
