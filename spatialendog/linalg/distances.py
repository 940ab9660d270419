"""Sparse kernel weights from coordinates, found by a tree."""

from typing import Any

import numpy as np
from scipy import sparse

from spatialendog import options
from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import TooLargeError
from spatialendog.memory import check_memory, has_memory

EARTH_RADIUS = 6371.0088  #: the mean radius, in km
_BYTES_PER_PAIR = 32  # a weight and an index, in both directions
_PEAK_PER_PAIR = 100  # bytes, while the pairs are listed and mirrored
_COUNTED_ROWS = 50_000  # beyond this an exact count of a vast number of pairs takes seconds


def distance_kernel(
    points: Array, cutoff: float, *, sphere: bool, uniform: bool, periods: Array | None = None
) -> Sparse:
    """Weights 1 - d/cutoff, or 1 if ``uniform``, for the rows of a period within the cutoff.

    On the ``sphere`` the points are longitude and latitude, and d is the great circle in km.

    Examples
    --------
    >>> points = np.array([[0.0, 0], [3, 4], [30, 0]])
    >>> distance_kernel(points, 10, sphere=False, uniform=False).toarray()
    array([[1. , 0.5, 0. ],
           [0.5, 1. , 0. ],
           [0. , 0. , 1. ]])
    """
    from scipy.spatial import KDTree

    n = len(points)
    reach = cutoff
    if sphere:  # chords order pairs as great circles do, across the date line and the poles too
        lon, lat = np.radians(points).T
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        reach = 2 * np.sin(min(cutoff / EARTH_RADIUS, np.pi) / 2)
    reach *= 1 + 1e-12  # rounding must not decide about points exactly at the cutoff
    tree = KDTree(points if periods is None else np.column_stack([points, 2 * reach * periods]))
    _check_pairs(tree, reach, cutoff)
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    weights = np.ones(len(first))
    if not uniform:
        distance = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in points.T))
        if sphere:
            distance = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distance / 2, 1))
        weights = np.maximum(1 - distance / cutoff, 0)
    upper = sparse.csr_array((weights, (first, second)), (n, n))
    return sparse.csr_array(upper + upper.T + sparse.identity(n, format="csr"))


def _check_pairs(tree: Any, reach: float, cutoff: float) -> None:
    """Refuse a cutoff that links too many pairs, before any is listed."""
    n = tree.n
    most = options.max_array_bytes // _BYTES_PER_PAIR
    every = n * (n - 1) // 2
    if every <= most and has_memory(every * _PEAK_PER_PAIR):
        return
    pairs = most
    about = ""
    if n > _COUNTED_ROWS:
        some = tree.data[np.random.default_rng(0).choice(n, 500, replace=False)]
        links = type(tree)(some).count_neighbors(tree, reach) / len(some)
        pairs = int(float(f"{(links - 1) * n / 2:.2g}"))
        about = "about "
    if most / 20 < pairs < 2 * most:
        pairs = (int(tree.count_neighbors(tree, reach)) - n) // 2
        about = ""
    if pairs > most:
        raise TooLargeError(
            f"cutoff={cutoff:g} would link {about}{pairs:,} pairs of rows, or "
            f"{pairs * _BYTES_PER_PAIR / 2**30:.3g} GiB; the limit is {most:,} pairs. Check the "
            'units and lower the cutoff, or cluster on regions with cov_type="cluster". If the '
            "machine has the memory, raise spatialendog.options.max_array_bytes."
        )
    job = f"The kernel of cutoff={cutoff:g}, which links {about}{pairs:,} pairs of rows,"
    remedy = 'Lower the cutoff, or cluster on regions with cov_type="cluster".'
    check_memory(pairs * _PEAK_PER_PAIR, job, remedy)
