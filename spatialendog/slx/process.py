"""The filter of a model in which y does not depend on its neighbours' y: S = I."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.estimation.process import Process


class IdentityProcess(Process):
    """S for the SLX models. ``theta`` is empty."""

    has_pole = False

    @property
    def linear(self) -> bool:
        return True

    def filter(self, values: Array, transpose: bool = False) -> Array:
        return values

    def unfilter(self, values: Array) -> Array:
        return values

    def spatial_terms(self, values: Array) -> Array:
        return np.empty((len(values), 0))

    @cached_property
    def precisions(self) -> Array:
        return np.ones(self.n)

    def columns(self, positions: Array) -> Sparse:
        return sparse.csc_array(sparse.identity(self.n))[:, positions]

    def averages(self, repeats: int = 1) -> tuple[Array, Array]:
        row_sums = [operator.matrix.sum() / self.n for operator in self.operators]
        diagonals = [0.0] * len(row_sums)  # no unit is its own neighbour
        averages = np.array([[1.0, *diagonals], [1.0, *row_sums]])
        return averages, np.empty((*averages.shape, 0))
