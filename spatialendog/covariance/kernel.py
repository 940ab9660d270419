"""Errors whose correlation fades with distance: Conley's and Kelejian and Prucha's spatial HAC."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.covariance.base import Covariance, pairs_within
from spatialendog.linalg.iv import group_sums, score_covariance
from spatialendog.linalg.projection import Projection


@dataclass(frozen=True, eq=False, kw_only=True)
class Kernel(Covariance):
    """K holds a kernel's weights. In a panel it is also 1 between any two rows of one unit."""

    correlated: ClassVar[bool] = True
    tends_short: ClassVar[bool] = True
    parts_name: ClassVar[str] = "independent areas"
    sums_name: ClassVar[str] = "effective clusters"

    label: str = "HAC"
    kernel: Sparse = None  #: shape (n, n), with a unit diagonal; it links no two periods
    units: Array | None = None  #: in a panel, each row's unit, shape (n,)

    @property
    def subtracts(self) -> bool:
        """Whether each unit's rows are correlated too, so that the diagonal is counted twice."""
        return self.units is not None

    def after(self, effects: Projection) -> Self:
        """Effects nested in the units cost no degrees of freedom; singletons leave the kernel."""
        nested = 0 if self.units is None else effects.nested_rank(self.units)
        kernel = self.kernel
        if len(effects.singletons):
            counted = np.ones(kernel.shape[0])
            counted[effects.singletons] = 0
            kernel = sparse.csr_array(kernel.multiply(counted).multiply(counted[:, None]))
        return replace(super().after(effects), absorbed=effects.rank - nested, kernel=kernel)

    def spread(self, scores: Array) -> Array:
        """For each row, the weighted sum of the scores near it, and of its unit's other rows."""
        near = self.kernel @ scores
        if self.units is not None:
            near += group_sums(scores, self.units)[self.units] - scores
        return near

    def _of_sum(self, scores: Array) -> Array:
        cov = score_covariance(scores, kernel=self.kernel)
        if self.units is not None:
            cov += score_covariance(scores, groups=self.units) - score_covariance(scores)
        return cov

    def _pairs(self, levels: Array) -> Array:
        links = self.kernel.tocoo()
        within = levels[links.row] == levels[links.col]
        pairs = np.bincount(levels[links.row], links.data * within, levels.max() + 1)
        if self.units is not None:
            pairs = pairs + pairs_within(levels, self.units) - np.bincount(levels)
        return np.maximum(pairs, 1)  # a singleton has left the kernel, and is still one part

    def independent_sums(self, n: int) -> float:
        """The squared number of rows over the sum of squares of K."""
        rows = n - self.singletons
        serial = 0 if self.units is None else np.sum(np.bincount(self.units) ** 2) - n
        return float(rows**2 / (self.kernel.data @ self.kernel.data + serial))
