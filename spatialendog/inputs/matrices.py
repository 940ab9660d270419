"""Every accepted form of W, read into one private sparse matrix and its ids."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import WeightsError, listing
from spatialendog.inputs.labels import as_index, locate
from spatialendog.linalg.spectrum import row_numbers


def is_several(weights: Any) -> bool:
    """Whether this is a list of weights, as opposed to one matrix written as a list of rows."""
    if not isinstance(weights, list | tuple) or not weights:
        return False
    return isinstance(weights[0], Mapping) or _is_pysal(weights[0]) or np.ndim(weights[0]) == 2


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
    if not (finite := np.isfinite(matrix.data)).all():
        rows = np.unique(row_numbers(matrix)[~finite])
        raise WeightsError(
            f"{name} has non-finite weights (NaN or infinite) in the rows with ids "
            f"{listing(ids[rows])}. Inverse distances between coincident points do this; replace "
            "those weights with finite ones."
        )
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


def _is_pysal(weights: Any) -> bool:
    # Importing libpysal takes seconds, and whoever holds one of its objects has done so already.
    from_pysal = any(kind.__module__.startswith("libpysal") for kind in type(weights).__mro__)
    return from_pysal and hasattr(weights, "sparse")


def _unpack(weights: Any, name: str) -> tuple[Any, Any]:
    if _is_pysal(weights):
        labels = weights.unique_ids if hasattr(weights, "unique_ids") else weights.id_order
        return weights.sparse, labels
    if sparse.issparse(weights) and weights.dtype.kind != "c":
        return weights, None
    labels = None
    if isinstance(weights, pd.DataFrame):
        weights, labels = _columns_like_rows(weights, name), weights.index
    try:
        if np.iscomplexobj(weights) or np.ndim(weights) == 0:
            raise TypeError
        return np.asarray(weights, dtype=float), labels
    except (TypeError, ValueError) as error:
        raise WeightsError(
            f"{name} is a {type(weights).__name__} that cannot be read as real weights. Pass a "
            "libpysal W or Graph, a scipy sparse matrix, or a square numeric array or DataFrame."
        ) from error


def _columns_like_rows(table: pd.DataFrame, name: str) -> pd.DataFrame:
    rows, columns = as_index(table.index), as_index(table.columns)
    if len(rows) != len(columns) or not rows.is_unique:
        return table  # the checks of shape and of ids will say what is wrong
    positions = locate(rows, columns) if columns.is_unique else np.array([-1])
    if (positions < 0).any() or len(set(positions)) < len(rows):
        raise WeightsError(
            f"The rows and columns of {name} have different labels ({listing(rows, 3)} against "
            f"{listing(columns, 3)}). Label both with the units' ids, or pass its .to_numpy()."
        )
    return table.iloc[:, positions]


def write_like(original: Any, matrix: Sparse, ids: pd.Index) -> Any:
    """``matrix`` as the same kind of object as ``original``."""
    if _is_pysal(original):
        if hasattr(original, "unique_ids"):
            return type(original).from_sparse(matrix, ids.tolist())
        return as_pysal(matrix, ids)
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
