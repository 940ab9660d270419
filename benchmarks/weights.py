"""The weights of the benchmarks, before their rows are standardised. Units are in no order."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, distance


def delaunay(n: int, rng: np.random.Generator) -> sparse.csr_array:
    starts, columns = Delaunay(rng.random((n, 2))).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (n, n))


def nearest(n: int, rng: np.random.Generator, k: int) -> sparse.csr_array:
    points = rng.random((n, 2))
    columns = KDTree(points).query(points, k + 1)[1][:, 1:].ravel()
    return sparse.csr_array((np.ones(k * n), columns, k * np.arange(n + 1)), (n, n))


def band(n: int, rng: np.random.Generator, neighbours: int = 100) -> sparse.csr_array:
    """Every point within the distance that holds ``neighbours`` of them on average."""
    reach = np.sqrt(neighbours / np.pi / n)
    return _links(n, *KDTree(rng.random((n, 2))).query_pairs(reach, output_type="ndarray").T)


def network(n: int, rng: np.random.Generator, degree: int = 10) -> sparse.csr_array:
    """Random pairs, and a ring so that nobody is alone."""
    ring = rng.permutation(n)
    pairs = rng.integers(n, size=(2, n * (degree - 2) // 2))
    return _links(n, *np.hstack([pairs, [ring, np.roll(ring, 1)]]))


def directed(n: int, rng: np.random.Generator, degree: int = 10) -> sparse.csr_array:
    """Each unit names ``degree`` others at random."""
    return _links(n, np.repeat(np.arange(n), degree), rng.integers(n, size=n * degree), False)


def hubs(n: int, rng: np.random.Generator, degree: int = 10) -> sparse.csr_array:
    """Each unit befriends others in proportion to a popularity with a Pareto tail."""
    popularity = rng.permutation(np.arange(1, n + 1) ** -0.75)
    chosen = rng.choice(n, n * degree // 2, p=popularity / popularity.sum())
    return _links(n, np.repeat(np.arange(n), degree // 2), chosen)


def inverse_distance(n: int, rng: np.random.Generator) -> sparse.csr_array:
    return sparse.csr_array(distance.squareform(1 / distance.pdist(rng.random((n, 2)))))


def _links(n: int, rows: np.ndarray, columns: np.ndarray, mutual: bool = True) -> sparse.csr_array:
    rows, columns = (each[rows != columns].astype(np.int32) for each in (rows, columns))
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n, n))
    return (matrix + matrix.T if mutual else matrix).sign()


WEIGHTS: dict[str, Callable[[int, np.random.Generator], sparse.csr_array]] = {
    "Delaunay": delaunay,
    "6-nearest": partial(nearest, k=6),
    "20-nearest": partial(nearest, k=20),
    "band": band,
    "network": network,
    "directed": directed,
    "hubs": hubs,
    "dense": inverse_distance,
}
