"""The spatial filter S in S y = X beta + e, as predictions and impacts see it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

from spatialendog._typing import Array, Sparse
from spatialendog.inference.conditioning import squared_norms
from spatialendog.linalg.operator import LagOperator


class Process(ABC):
    """S for given weights and spatial parameters ``theta``."""

    accuracy = 1e-14  #: of ``unfilter`` and ``unwhiten``, where they are series

    def __init__(self, operators: Sequence[LagOperator], theta: Array) -> None:
        self.operators, self.theta, self.n = operators, theta, operators[0].n

    def rough(self) -> Self:
        """The same process with four digits in its solves, which is plenty for probes."""
        other = copy.copy(self)
        other.accuracy = 1e-4
        return other

    @property
    def observed(self) -> "Process":
        """The process on the links among the sample's rows alone."""
        return self

    @property
    def whole(self) -> "Process":
        """The process on the sample's rows, followed by any unobserved rows of a panel."""
        return self

    @property
    def admissible(self) -> bool:
        """Whether ``theta`` is in the range where the reduced form is meaningful."""
        return True

    @property
    def linear(self) -> bool:
        """Whether BS is linear in the weights, so that it is as sparse as they are."""
        return False

    @abstractmethod
    def filter(self, values: Array, transpose: bool = False) -> Array:
        """S @ values, or S' @ values."""

    @abstractmethod
    def unfilter(self, values: Array) -> Array:
        """S⁻¹ @ values."""

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        """B @ values or B' @ values, where B turns the errors into uncorrelated innovations."""
        return values

    def unwhiten(self, values: Array) -> Array:
        """B⁻¹ @ values."""
        return values

    @cached_property
    def precisions(self) -> Array:
        """diag(S'B'BS): the innovations' variance over that of each y given all the others."""
        return squared_norms(self)

    @abstractmethod
    def columns(self, positions: Array) -> Sparse:
        """Those columns of BS."""

    @abstractmethod
    def averages(self, repeats: int = 1) -> tuple[Array, Array]:
        """Mean diagonals (row 0) and mean row sums (row 1) of S⁻¹, S⁻¹W_1, ..., S⁻¹W_m.

        The second array holds their derivatives in ``theta``, along a third axis. ``repeats``
        is how many nearby processes will be asked, which bears on what is affordable.
        """
