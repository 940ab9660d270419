"""The spatial filter of a panel in which some units are unobserved in some periods."""

import copy
from collections.abc import Sequence
from typing import Self

from spatialendog._typing import Array, Sparse
from spatialendog.estimation.process import Process
from spatialendog.inputs.weights.arranged import Weights


class CompletedProcess(Process):
    """S at the observed rows, with predictions in the place of the others.

    The reduced form and the impacts pass through the whole W. The errors have mean zero, so their
    own filter needs only the links among the observed rows.
    """

    def __init__(self, kind: type[Process], weights: Sequence[Weights], theta: Array) -> None:
        super().__init__([w.operator for w in weights], theta)
        self._observed = kind(self.operators, theta)
        self._whole = kind([w.whole.operator for w in weights], theta)
        self._completing = kind([w.lag_operator for w in weights], theta)
        self._weights = weights[0]
        self.sign = kind.sign
        self.has_pole = kind.has_pole

    @property
    def observed(self) -> Process:
        return self._observed

    @property
    def whole(self) -> Process:
        return self._whole

    def rough(self) -> Self:
        other = copy.copy(self)
        other._observed = self._observed.rough()
        other._whole = self._whole.rough()
        return other

    @property
    def admissible(self) -> bool:
        return self._whole.admissible

    @property
    def linear(self) -> bool:
        return self._observed.linear

    def filter(self, values: Array, transpose: bool = False) -> Array:
        if transpose:  # a row has too small a share in the predictions to count here
            return self._observed.filter(values, transpose)
        return self._completing.filter(values)

    def unfilter(self, values: Array) -> Array:
        return self._whole.unfilter(self._weights.completed(values))[: self.n]

    def spatial_terms(self, values: Array) -> Array:
        return self._completing.spatial_terms(values)

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        return self._observed.whiten(values, transpose)

    def unwhiten(self, values: Array) -> Array:
        return self._observed.unwhiten(values)

    @property
    def precisions(self) -> Array:
        return self._observed.precisions

    def columns(self, positions: Array) -> Sparse:
        return self._observed.columns(positions)

    def averages(self, repeats: int = 1) -> tuple[Array, Array]:
        return self._whole.averages(repeats)
