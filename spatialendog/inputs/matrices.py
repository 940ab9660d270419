"""Every accepted form of W, read into one private sparse matrix and its ids."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import WeightsError, listing
from spatialendog.inputs.frames import as_pandas, is_table
from spatialendog.inputs.labels import as_index
from spatialendog.inputs.weight_files import from_file
from spatialendog.inputs.weight_graphs import (
    as_networkx,
    from_networkx,
    from_pysal,
    is_networkx,
    is_pysal,
)
from spatialendog.inputs.weight_tables import (
    as_edge_list,
    from_edge_list,
    from_square,
    to_edge_list,
)
from spatialendog.linalg.spectrum import row_numbers


def is_several(weights: Any) -> bool:
    """Whether this is a list of weights, as opposed to one matrix written as a list of rows."""
    if not isinstance(weights, list | tuple) or not weights:
        return False
    first = weights[0]
    if is_pysal(first) or is_networkx(first) or is_table(first) or _is_path(first):
        return True
    return isinstance(first, Mapping) or as_edge_list(first) is not None or np.ndim(first) == 2


def read_matrix(
    weights: Any, name: str = "W", allow_diagonal: bool = False
) -> tuple[Sparse, pd.Index]:
    """Copy ``weights`` into a canonical float CSR array, with its ids (0..n-1 if it has none)."""
    source, labels = _unpack(weights, name)
    if source.ndim != 2 or source.shape[0] != source.shape[1] or not source.shape[0]:
        raise WeightsError(
            f"{name} must be a square matrix, but its shape is {source.shape}. Give one row and "
            "one column for each unit."
        )
    matrix = (
        sparse.csr_array(source, dtype=float, copy=True)
        if sparse.issparse(source)
        else _from_dense(source)
    )
    if max(matrix.nnz, matrix.shape[0]) < 2**31:  # SuperLU and csgraph take 32-bit indices only
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    ids = pd.RangeIndex(matrix.shape[0]) if labels is None else as_index(labels)
    if not ids.is_unique:
        raise WeightsError(
            f"{name} has duplicate ids: {listing(ids[ids.duplicated()].unique())}. Rebuild it "
            "with one id for each unit."
        )
    if not np.isfinite(matrix.data).all():
        raise _not_finite(matrix, ids, name)
    if not allow_diagonal and (own := matrix.diagonal() != 0).any():
        raise WeightsError(
            f"{name} has a nonzero diagonal at ids {listing(ids[own])}, which makes units their "
            "own neighbours; kernel weights often do. Set it to zero, for example with "
            "libpysal.weights.fill_diagonal(w, 0) or Graph.assign_self_weight(0)."
        )
    return matrix, ids


def _from_dense(array: Array) -> Sparse:
    """scipy goes through 64-bit coordinates, which for a filled W takes longer than a fit."""
    linked, n = array != 0, len(array)
    kind = np.int32 if array.size < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(n, dtype=kind), array.shape)[linked]
    starts = np.append(0, np.cumsum(np.count_nonzero(linked, axis=1))).astype(kind)
    return sparse.csr_array((array[linked], columns, starts), shape=array.shape)


def _not_finite(matrix: Sparse, ids: pd.Index, name: str) -> WeightsError:
    rows, bad = row_numbers(matrix), ~np.isfinite(matrix.data)
    off, blank = bad & (rows != matrix.indices), np.isnan(matrix.data)
    if not off.any():
        cause = "a blank (NaN)" if blank.any() else "an infinite"
        return WeightsError(
            f"{name} has {cause} diagonal, as 1/distance can. Set those non-finite weights to "
            f"zero: in an array with np.fill_diagonal({name}, 0), in a DataFrame with "
            f"{name}.mask(np.eye(len({name}), dtype=bool), 0)."
        )
    if blank[off].all():
        return WeightsError(
            f"{name} has blank cells (NaN), which are non-finite weights, in the rows with ids "
            f"{listing(ids[np.unique(rows[off])])}. If a blank means no link, write 0 there, as "
            f"{name}.fillna(0) does. Standardising an island's row by hand gives NaN too."
        )
    return WeightsError(
        f"{name} has non-finite weights (infinite) off the diagonal, in the rows with ids "
        f"{listing(ids[np.unique(rows[off & ~blank])])}. Inverse distances between coincident "
        "points do this; replace those weights with finite ones."
    )


def _is_path(weights: Any) -> bool:
    return isinstance(weights, str | os.PathLike)


def _unpack(weights: Any, name: str) -> tuple[Any, Any]:
    if is_pysal(weights):
        return from_pysal(weights, name)
    if is_networkx(weights):
        return from_networkx(weights, name)
    if _is_path(weights):
        return from_file(weights, name)
    if sparse.issparse(weights) and weights.dtype.kind != "c":
        return weights, None
    weights = as_pandas(weights)
    if (links := as_edge_list(weights)) is not None:
        return from_edge_list(links, name)
    if isinstance(weights, pd.DataFrame):
        return from_square(weights, name)
    try:
        if np.iscomplexobj(weights) or np.ndim(weights) == 0:
            raise TypeError
        return np.asarray(weights, dtype=float), None
    except (TypeError, ValueError) as error:
        raise WeightsError(
            f"{name} is a {type(weights).__name__} that cannot be read as real weights. Pass a "
            "libpysal W or Graph, a sparse matrix, a square array or DataFrame, an edge list, a "
            "networkx graph or the path of a weights file."
        ) from error


def write_like(original: Any, matrix: Sparse, ids: pd.Index) -> Any:
    """``matrix`` as the same kind of object as ``original``; for a path, as a libpysal ``W``."""
    if is_pysal(original) and hasattr(original, "unique_ids"):
        return type(original).from_sparse(matrix, ids.tolist())
    if is_pysal(original) or _is_path(original):
        return as_pysal(matrix, ids)
    if is_networkx(original):
        return as_networkx(matrix, ids)
    original = as_pandas(original)
    if as_edge_list(original) is not None:
        return to_edge_list(matrix, ids)
    if isinstance(original, pd.DataFrame):
        return pd.DataFrame(matrix.toarray(), ids, ids)
    return matrix if sparse.issparse(original) else matrix.toarray()


def as_pysal(matrix: Sparse, ids: pd.Index) -> Any:
    """A libpysal ``W`` in the order of ``ids``."""
    from libpysal.weights import W

    labels, cuts = ids.tolist(), matrix.indptr[1:-1]
    neighbours = ([labels[j] for j in row] for row in np.split(matrix.indices, cuts))
    weights = (row.tolist() for row in np.split(matrix.data, cuts))
    return W(
        dict(zip(labels, neighbours, strict=True)),
        dict(zip(labels, weights, strict=True)),
        id_order=labels,
        silence_warnings=True,
    )
