"""What every kind of error provides: the covariance of linear forms, and a small-sample rule.

Each kind is a matrix K that weights the pairs of rows whose errors may be correlated. With
residuals e, the covariance of A'errors is then (A * e)' K (A * e). K is never formed densely.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from spatialendog._typing import Array
from spatialendog.exceptions import Note
from spatialendog.linalg.iv import TwoStage, without_negatives
from spatialendog.linalg.projection import Projection

REPAIRED = Note(
    "The covariance was not positive definite, and was repaired by raising its negative "
    "eigenvalues. That widens the intervals; joint tests may lose degrees of freedom."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariance:
    """What a fit assumes of its errors. The defaults here are those of uncorrelated rows."""

    equal_variances: ClassVar[bool] = False  #: whether the errors are independent with one variance
    correlated: ClassVar[bool] = False  #: whether the errors of different rows may be correlated
    tends_short: ClassVar[bool] = False  #: whether Wald intervals fall short even in large samples
    parts_name: ClassVar[str] = "rows"  #: what messages call the ``independent_parts``
    sums_name: ClassVar[str] = "rows"  #: and the ``independent_sums``

    label: str  #: the ``cov_type`` that results print; no code branches on it
    debiased: bool = False  #: whether the factor n / (n - k) applies without being asked for
    is_sandwich: bool = False  #: the model's own sandwich, in place of its classical formula
    is_bootstrap: bool = False  #: the model's own bootstrap
    is_paper: bool = False  #: the formula of the method's paper, where ours differs
    notes: tuple[Note, ...] = ()
    absorbed: int = 0  #: degrees of freedom lost to effects, less those nested in the clusters
    #: Rows that their own effects fit exactly, and that a sandwich therefore does not count.
    #: Their degrees of freedom are part of ``absorbed``.
    singletons: int = 0

    @property
    def classical(self) -> bool:
        """Whether this is the model's plain formula for independent errors of equal variance."""
        special = self.is_sandwich or self.is_bootstrap or self.is_paper
        return self.equal_variances and not special

    @property
    def clusterings(self) -> list[Array]:
        """Each clustering's codes from 0, shape (n,). The one with fewer clusters comes first."""
        return []

    @property
    def subtracts(self) -> bool:
        """Whether the covariance is two less their overlap, and so may need repair."""
        return False

    def after(self, effects: Projection) -> Self:
        """The same kind, for errors from which these fixed effects were removed."""
        return replace(self, absorbed=effects.rank, singletons=len(effects.singletons))

    # Linear forms

    def spread(self, scores: Array) -> Array:
        """K @ scores, for ``scores`` of shape (n, m)."""
        return scores

    def _of_sum(self, scores: Array) -> Array:
        """scores' K scores, shape (m, m)."""
        return scores.T @ scores

    def covariance(self, columns: Array, resid: Array) -> Array:
        """The covariance of ``columns.T @ errors``, with a factor for absorbed effects only.

        ``columns`` has shape (n, m), ``resid`` (n,) and the result (m, m).
        """
        resid = resid * self.inflation(len(resid)) ** 0.5
        return self._of_sum(columns * resid[:, None])

    def weighting(self, basis: Array, resid: Array) -> Array:
        """The covariance for an orthonormal ``basis``, fit to be inverted.

        A direction to which two-way clusters give a negative variance gets the average one.
        """
        cov = self.covariance(basis, resid)
        return without_negatives(cov, average=True) if self.subtracts else cov

    def sandwich(self, fit: TwoStage) -> tuple[Array, list[Note]]:
        """The covariance of a 2SLS estimate before ``correction``, and a note if it was repaired.

        Negative eigenvalues of a two-way covariance become zero. They are taken relative to the
        covariance under equal variances, so that the units of the regressors do not matter.
        """
        if not self.subtracts:
            return self.covariance(fit.influence, fit.resid), []
        q, r = np.linalg.qr(fit.influence)
        cov = self.covariance(q, fit.resid)
        repaired = without_negatives(cov)
        return r.T @ repaired @ r, [] if repaired is cov else [REPAIRED]

    # Small samples

    def inflation(self, n: int) -> float:
        """What makes up for the part of the n errors that the absorbed effects took."""
        return (n - self.singletons) / (n - self.absorbed)

    def correction(self, n: int, k: int, debiased: bool) -> float:
        """The small-sample factor for n rows and k parameters, beyond the ``inflation``."""
        left = n - self.absorbed
        return left / (left - k) if debiased or self.debiased else 1.0

    def independent_sums(self, n: int) -> float:
        """How many independent terms a covariance is estimated from, in effect."""
        return float(n - self.singletons)

    def independent_parts(self, levels: Array) -> Array:
        """How many independent terms each level of a factor holds, given each row's level."""
        return np.bincount(levels).astype(float) ** 2 / self._pairs(levels)

    def _pairs(self, levels: Array) -> Array:
        """The sum of K over the pairs of rows within each level."""
        return np.bincount(levels)


def pairs_within(levels: Array, groups: Array) -> Array:
    """For each level, its ordered pairs of rows that share a group. Both hold each row's code."""
    counts = sparse.csr_array((np.ones(len(levels)), (levels, groups)))
    return counts.power(2) @ np.ones(counts.shape[1])


def no_rows() -> Array:
    """The codes of a covariance that has not read its rows yet, or has discarded them."""
    return np.zeros(0, dtype=int)
