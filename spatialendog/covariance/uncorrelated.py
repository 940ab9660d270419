"""Errors that are uncorrelated between rows, with one variance or with many."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance
from spatialendog.exceptions import Note
from spatialendog.linalg.iv import TwoStage
from spatialendog.linalg.projection import Projection


@dataclass(frozen=True, eq=False, kw_only=True)
class Independent(Covariance):
    """Independent errors of equal variance, which is estimated from all the rows together."""

    equal_variances: ClassVar[bool] = True

    label: str = "nonrobust"

    def after(self, effects: Projection) -> Self:
        """Pooling makes up for the singletons' zero residuals, so they are not set apart."""
        return replace(self, absorbed=effects.rank)

    def covariance(self, columns: Array, resid: Array) -> Array:
        """s² columns'columns."""
        resid = resid * self.inflation(len(resid)) ** 0.5
        return resid @ resid / len(resid) * (columns.T @ columns)

    def sandwich(self, fit: TwoStage) -> tuple[Array, list[Note]]:
        """s² (Z'PZ)⁻¹, which needs no repair."""
        return fit.resid @ fit.resid / (len(fit.resid) - self.absorbed) * fit.bread, []


@dataclass(frozen=True, eq=False, kw_only=True)
class Heteroskedastic(Covariance):
    """Independent errors, each with a variance of its own (White, 1980). K is the identity."""

    label: str = "HC0"
