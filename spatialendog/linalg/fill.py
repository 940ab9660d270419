"""How far a factorisation of I - rho W would fill in, predicted from W's graph.

The widths of breadth-first levels bound the separators, which tells a network from a map. A map
may still have more than two dimensions, so two small pieces of it are factorised as well.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spatialendog._typing import Array, Sparse
from spatialendog.linalg import graph as graphs

_MOST_HUBS = 100
_MAP_LEVELS = 8  # a graph of fewer levels is a network, whose small pieces look like trees
_PIECE_LINKS = 100_000


@dataclass(frozen=True)
class Fill:
    """The entries of the triangular factor, and the sum of its squared column counts."""

    entries: float
    flops: float
    crowding: float = 0.0  #: the sum of the hubs' squared degrees, which slows some orderings


def predict_fill(matrix: Sparse, units: Array, mutual: bool) -> Fill:
    """The fill under a minimum-degree ordering. Ties go by ``units``, never by row."""
    graph, degrees = _without_hubs(matrix if mutual else graphs.undirected(matrix))
    count, labels = csgraph.connected_components(graph, connection="strong")
    depth = np.zeros(len(units), dtype=np.int64)
    for _ in range(2):  # the second search starts where the first ended, at an edge of the graph
        key, best = depth * len(units) + units, np.zeros(count, dtype=np.int64)
        np.maximum.at(best, labels, key)
        parent = graphs.search(graph, np.flatnonzero(key == best[labels]))[1]
        depth = graphs.path_sums(np.ones(len(units), dtype=np.int64), parent)
    size, links = np.bincount(labels).astype(float), np.bincount(labels, np.diff(graph.indptr))
    level = np.unique(depth * count + labels, return_inverse=True)[1]
    width = np.bincount(labels, np.bincount(level)[level]) / size
    cycles = links / 2 - size + 1
    separator = np.minimum(width, cycles / 3)  # a tree has wide levels and no fill
    flops = np.maximum(0.3 * separator**3, np.minimum(links**1.5, size * separator**2))
    main = np.flatnonzero(flops == flops.max())
    main = main[best[main].argmax()]
    if size[main] > _MAP_LEVELS * width[main] and flops[main] > 2e6:
        members = np.flatnonzero(labels == main)
        measured = _extrapolate(graph, members[np.argsort(key[members])], links[main])
        flops *= max(measured / flops[main], 0.5)
    flops = np.minimum(flops, size**3 / 3)
    entries = np.minimum(1.1 * flops ** (2 / 3) + 3 * links, size**2 / 2)
    hub_entries = min(len(degrees) * len(units), matrix.nnz)
    total = flops.sum() + len(degrees) * hub_entries
    return Fill(float(entries.sum() + hub_entries), float(total), float(degrees @ degrees))


def _without_hubs(graph: Sparse) -> tuple[Sparse, Array]:
    """The graph without a few hubs, and their degrees. Ordered last, they add little fill."""
    degree = np.diff(graph.indptr)
    usual = max(10 * np.median(degree), 30, np.sort(degree)[-_MOST_HUBS - 1 :][0])
    if not len(hubs := degree[degree > usual].astype(float)):
        return graph, hubs
    keep = sparse.diags_array((degree <= usual).astype(float))
    graph = sparse.csr_array(keep @ graph @ keep)
    graph.eliminate_zeros()
    return graph, hubs


def _extrapolate(graph: Sparse, nodes: Array, links: float) -> float:
    """The flops of a component, from the power law of two balls at the start of ``nodes``."""
    share = min(1 / 8, _PIECE_LINKS / links)
    small, large = (_flops(graph, nodes[: int(s * len(nodes)) + 2]) for s in (share / 4, share))
    exponent = np.clip(np.log(large / small) / np.log(4), 1, 3)
    return float(large / share**exponent)


def _flops(graph: Sparse, nodes: Array) -> float:
    import qdldl

    upper = sparse.triu(graph[nodes][:, nodes], 1).astype(float).tocsc()
    upper.data[:] = -1.0
    upper = sparse.csc_matrix(upper + len(nodes) * sparse.identity(len(nodes)))
    upper.sort_indices()
    counts = np.diff(qdldl.Solver(upper, upper=True).factors()[0].indptr) + 1.0
    return float(counts @ counts)
