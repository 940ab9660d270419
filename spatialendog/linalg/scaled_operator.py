"""DWD⁻¹ for a positive diagonal D: the weights of a sample whose rows have been scaled."""

from functools import cached_property
from typing import Any

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.linalg.blocks import Repeats
from spatialendog.linalg.graph import row_numbers, with_data
from spatialendog.linalg.operator import LagOperator


def _of_unscaled(name: str) -> Any:
    return property(lambda self: getattr(self.unscaled, name), doc="That of W.")


class ScaledOperator(LagOperator):
    """It is similar to W, so W's own operator gives its spectrum, determinants and solves.

    Parameters
    ----------
    operator : LagOperator
        W.
    scale : array of shape (n,)
        The diagonal of D.
    """

    def __init__(self, operator: LagOperator, scale: Array) -> None:
        matrix = operator.matrix
        ratios = scale[row_numbers(matrix)] / scale[matrix.indices]
        super().__init__(with_data(matrix, matrix.data * ratios), operator.units)
        self._unscaled = operator
        self.scale = scale

    def __reduce__(self) -> tuple:
        return ScaledOperator, (self._unscaled, self.scale)

    @property
    def unscaled(self) -> LagOperator:
        return self._unscaled

    dense = _of_unscaled("dense")
    cheap = _of_unscaled("cheap")
    affords = _of_unscaled("affords")
    radius = _of_unscaled("radius")
    growth = _of_unscaled("growth")
    acyclic = _of_unscaled("acyclic")
    nearly_acyclic = _of_unscaled("nearly_acyclic")
    eigenvalues = _of_unscaled("eigenvalues")
    expansion = _of_unscaled("expansion")
    limit = _of_unscaled("limit")
    definite = _of_unscaled("definite")
    logdet = _of_unscaled("logdet")
    exact_logdet = _of_unscaled("exact_logdet")
    precise_logdet = _of_unscaled("precise_logdet")
    trace = _of_unscaled("trace")

    @cached_property
    def similar(self) -> tuple[Sparse, Array] | None:
        found = self.unscaled.similar
        return found and (found[0], found[1] / self.scale)

    @cached_property
    def block(self) -> "ScaledOperator | None":
        """A panel's W still repeats one block if each unit has one scale in every period."""
        repeats = self.unscaled.repeats
        block = self.unscaled.block
        if repeats is None or block is None:
            return None
        scales = self.scale[repeats.rows]
        return ScaledOperator(block, scales[0]) if (scales == scales[0]).all() else None

    @cached_property
    def repeats(self) -> Repeats | None:
        repeats = self.unscaled.repeats
        return Repeats(self.block.matrix, repeats.rows) if self.block and repeats else None

    def solve(
        self, rho: float, block: Array, transpose: bool = False, tolerance: float = 1e-14
    ) -> Array:
        scale = self.scale ** (-1 if transpose else 1)
        scale = scale.reshape(-1, *[1] * (np.ndim(block) - 1))
        return scale * self.unscaled.solve(rho, block / scale, transpose, tolerance)

    def release(self) -> None:
        super().release()
        self.unscaled.release()
