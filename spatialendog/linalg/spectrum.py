"""Symmetry and extreme eigenvalues of a sparse matrix."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, eigs, eigsh

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import WeightsError
from spatialendog.linalg import graph

DENSE_ROWS = 500  # up to here, all eigenvalues cost less than a few sparse factorisations
_MANY_LINKS = 300_000


def row_numbers(matrix: Sparse) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def with_data(matrix: Sparse, data: Array) -> Sparse:
    """A matrix with the same pattern and other values."""
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def common_row_sum(matrix: Sparse, tolerance: float = 1e-12) -> float | None:
    """The sum that all non-empty rows share, or None if they differ."""
    sums = (matrix @ np.ones(matrix.shape[0]))[np.diff(matrix.indptr) > 0]
    if not len(sums) or np.ptp(sums) > tolerance * np.abs(sums).max():
        return None
    return float(f"{np.median(sums):.14g}")


def symmetrize(matrix: Sparse) -> tuple[Sparse, Array] | None:
    """A symmetric ``diag(s) @ matrix @ diag(1/s)`` and ``s``, or None if there is none.

    Row-standardised symmetric weights always have one. The ratios w_ij / w_ji fix s along a
    spanning forest, and the remaining links then confirm or refute it.
    """
    if matrix.nnz > _MANY_LINKS and (found := _symmetrize_by_guess(matrix)):
        return found
    n, mirror = matrix.shape[0], matrix.T.tocsr()
    if not np.array_equal(matrix.indptr, mirror.indptr):
        return None
    if not np.array_equal(matrix.indices, mirror.indices):
        return None
    if np.array_equal(matrix.data, mirror.data):
        return matrix, np.ones(n)
    ratio = mirror.data / matrix.data
    if (ratio <= 0).any():
        return None
    rows, half_log = row_numbers(matrix), np.log(ratio) / 2
    parent = graph.spanning_forest(matrix)[1]
    steps, tree = np.zeros(n), matrix.indices == parent[rows]
    steps[rows[tree]] = half_log[tree]
    log_scale = graph.path_sums(steps, parent)
    if np.abs(log_scale[rows] - log_scale[matrix.indices] - half_log).max() > 1e-11:
        return None
    if np.ptp(log_scale) > 20:  # so uneven a scaling would cost solves their accuracy
        return None
    values = np.sign(matrix.data) * np.sqrt(matrix.data * mirror.data)
    return with_data(matrix, values), np.exp(log_scale)


def _symmetrize_by_guess(matrix: Sparse) -> tuple[Sparse, Array] | None:
    """Try the usual scalings, each checked by two products instead of a transposition."""
    n, degree = matrix.shape[0], np.diff(matrix.indptr)
    if matrix.data.min() <= 0:
        return None
    vector = np.random.default_rng(0).uniform(0.5, 1.5, n)
    for scale in _usual_scalings(matrix, degree):
        left, right = scale * (matrix @ (vector / scale)), matrix.T @ (vector * scale) / scale
        if (np.abs(left - right) <= 1e-12 * left).all() and np.ptp(np.log(scale)) <= 20:
            if (scale == 1).all():
                return matrix, scale
            return _scaled(matrix, scale, degree), scale
    return None


def _scaled(matrix: Sparse, scale: Array, degree: Array) -> Sparse:
    """diag(scale) @ matrix @ diag(1 / scale), in pieces: fresh memory costs more than the work."""
    values, inverse, n = np.empty(matrix.nnz), 1 / scale, len(scale)
    step = max(n * _MANY_LINKS // matrix.nnz, 1)
    for rows in (slice(start, min(start + step, n)) for start in range(0, n, step)):
        links = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
        np.multiply(inverse.take(matrix.indices[links]), matrix.data[links], out=values[links])
        values[links] *= np.repeat(scale[rows], degree[rows])
    return with_data(matrix, values)


def _usual_scalings(matrix: Sparse, degree: Array) -> Iterator[Array]:
    """Those of symmetric weights, of standardised binary ones, and of a full row and column."""
    n, hub = len(degree), int(degree.argmax())
    yield np.ones(n)
    yield np.sqrt(np.maximum(degree, 1))
    if degree[hub] == n - 1:
        unit = np.eye(1, n, hub)[0]
        row, column = matrix[[hub]].toarray()[0] + unit, matrix @ unit + unit
        if row.all() and column.all():
            yield np.sqrt(row / column)


def radius_bound(matrix: Sparse) -> float:
    """An upper bound on the spectral radius of ``|matrix|``, usually within a few percent.

    It is Collatz and Wielandt's max (|W| v)_i / v_i after some power iterations, and exact
    for row-standardised weights.
    """
    absolute = matrix if matrix.data.min(initial=0) >= 0 else abs(matrix)
    if (total := common_row_sum(absolute)) is not None:
        return total
    vector, bound = np.ones(matrix.shape[0]), np.inf
    for _ in range(40):
        image = absolute @ vector
        ratios = image / vector
        bound = min(bound, ratios.max())
        if ratios.min() > (1 - 1e-4) * bound:  # the smallest ratio is a lower bound
            break
        vector = image / bound + 0.2 * vector  # the shift keeps it positive and damps cycles
    return float(bound)


def extreme_eigenvalue(matrix: Sparse, which: str, symmetric: bool) -> float:
    """The ``"largest"`` or ``"smallest"`` real part of an eigenvalue, or the ``"radius"``."""
    n = matrix.shape[0]
    if n <= DENSE_ROWS:
        values = (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(matrix.toarray())
    elif (parts := csgraph.connected_components(matrix, connection="strong")[0]) == n:
        values = np.zeros(1)  # no cycles, so every eigenvalue is zero
    elif parts == 1 and matrix.nnz == n:  # a ring, on which Arnoldi would take long to fail
        return _crowded_extreme(matrix, which)
    else:
        if which == "radius" and matrix.data.min() > 0:
            which = "largest"
        codes = {"radius": "LM LM", "largest": "LR LA", "smallest": "SR SA"}[which].split()
        start = np.random.default_rng(0).uniform(0.5, 1.5, n)
        try:
            values = (eigsh if symmetric else eigs)(
                matrix, 1, which=codes[symmetric], v0=start, ncv=40, tol=1e-10, maxiter=3000
            )[0]
        except ArpackError:
            return _crowded_extreme(matrix, which)
    if which == "radius":
        return float(np.abs(values).max())
    return float(values.real.max() if which == "largest" else values.real.min())


def _crowded_extreme(matrix: Sparse, which: str) -> float:
    """The same where eigenvalues crowd at the edge, as on a directed ring, and Arnoldi fails.

    A real part is replaced by a bound on the radius, which can only narrow rho's range.
    """
    bound = radius_bound(matrix)
    if matrix.data.min() > 0:
        if common_row_sum(matrix) is not None and np.diff(matrix.indptr).all():
            return -bound if which == "smallest" else bound
        # Of all eigenvalues of a non-negative matrix, the largest is nearest to a point above it.
        start = np.ones(matrix.shape[0])
        with suppress(ArpackError):
            nearest = eigs(matrix.tocsc(), 1, sigma=bound * (1 + 1e-6), v0=start, tol=1e-12)[0]
            return float(nearest.real[0]) * (-1 if which == "smallest" else 1)
    if which == "radius":
        raise WeightsError(
            'The largest eigenvalue of W could not be computed. Scale W with transform="max".'
        )
    return -bound if which == "smallest" else bound


def spectral_radius(matrix: Sparse) -> float:
    """The largest modulus of an eigenvalue."""
    similar = symmetrize(matrix)
    return extreme_eigenvalue(similar[0] if similar else matrix, "radius", similar is not None)
