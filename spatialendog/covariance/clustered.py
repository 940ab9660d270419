"""Errors that are correlated in any way within clusters, of one kind or of two."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance, no_rows, pairs_within
from spatialendog.linalg.iv import group_sums, score_covariance
from spatialendog.linalg.projection import Projection


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustered(Covariance):
    """K is 1 for two rows that share a cluster, and else 0.

    With two clusterings it is the sum of each one's K, less that of their intersections (Cameron,
    Gelbach and Miller, 2011). All codes count from 0, and have shape (n,).
    """

    correlated: ClassVar[bool] = True
    parts_name: ClassVar[str] = "clusters"
    sums_name: ClassVar[str] = "clusters"

    label: str = "cluster"
    groups: Array = field(default_factory=no_rows)  #: of two clusterings, that with fewer clusters
    crossed: Array | None = None  #: the second of two clusterings
    cells: Array | None = None  #: their intersections
    nested: bool = False  #: whether some effects are nested in the clusters

    @property
    def clusterings(self) -> list[Array]:
        """The codes of the one clustering, or of both."""
        return [self.groups] if self.crossed is None else [self.groups, self.crossed]

    @property
    def subtracts(self) -> bool:
        """Whether the clusters are two-way."""
        return self.crossed is not None

    def _combined(self, one_way: Callable[[Array], Array]) -> Array:
        """Something linear in K, from its value under the codes of a single clustering."""
        if self.crossed is None or self.cells is None:
            return one_way(self.groups)
        return one_way(self.groups) + one_way(self.crossed) - one_way(self.cells)

    def after(self, effects: Projection) -> Self:
        """Effects that are nested in the clusters cost no degrees of freedom."""
        nested = effects.nested_rank(*self.clusterings)
        return replace(super().after(effects), absorbed=effects.rank - nested, nested=nested > 0)

    def spread(self, scores: Array) -> Array:
        """For each row, the sum of the scores of the rows that share a cluster with it."""
        return self._combined(lambda codes: group_sums(scores, codes)[codes])

    def covariance(self, columns: Array, resid: Array) -> Array:
        """From the clusters' sums directly, since the rows' scores would fill an (n, m) array."""
        n = len(resid)
        resid = resid * self.inflation(n) ** 0.5

        def one_way(codes: Array) -> Array:
            return score_covariance(sparse.csc_array((resid, codes, np.arange(n + 1))) @ columns)

        return self._combined(one_way)

    def _of_sum(self, scores: Array) -> Array:
        return self._combined(lambda codes: score_covariance(scores, groups=codes))

    def _pairs(self, levels: Array) -> Array:
        return self._combined(lambda codes: pairs_within(levels, codes))

    def correction(self, n: int, k: int, debiased: bool) -> float:
        """With the ``inflation``, C / (C - 1) (n - 1) / (n - k) for C clusters, if ``debiased``."""
        if not debiased:
            return 1.0
        count = self.independent_sums(n)
        rows = n - self.singletons
        left = n - self.absorbed
        return count / (count - 1) * (rows - 1) / rows * left / (left - k - self.nested)

    def independent_sums(self, n: int) -> float:
        """The number of clusters; of two clusterings, the smaller number."""
        return float(self.groups.max() + 1)
