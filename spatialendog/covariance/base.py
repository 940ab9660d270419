"""What every kind of error provides: how to centre a score, its variance, and a small-sample rule.

Each kind is a matrix K that weights the pairs of rows whose errors may be correlated. With
residuals e, the covariance of A'errors is then (A * e)' K (A * e). K is never formed densely.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
from scipy import sparse

from spatialendog._typing import Array
from spatialendog.covariance.centres import FITTED_EXACTLY, Centre, score_deviation
from spatialendog.covariance.quadratic_forms import MirroredSum, bounded_below
from spatialendog.exceptions import Note
from spatialendog.linalg.basis import Basis, stack_columns
from spatialendog.linalg.iv import TwoStage, without_negatives
from spatialendog.linalg.projection import Projection
from spatialendog.linalg.regression import Regression
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.kernels import ResidualKernel

#: How a row's squared residual is raised for its leverage (MacKinnon and White, 1985).
LeverageRule = Literal["HC0", "HC2", "HC3"]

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
    is_observed: bool = False  #: the inverse of the observed information, not of the expected
    is_paper: bool = False  #: the formula of the method's paper, where ours differs
    notes: tuple[Note, ...] = ()
    absorbed: int = 0  #: degrees of freedom lost to effects, less those nested in the clusters
    #: Rows that their own effects fit exactly, and that a sandwich therefore does not count.
    #: Their degrees of freedom are part of ``absorbed``.
    singletons: int = 0

    @property
    def classical(self) -> bool:
        """Whether this is the model's plain formula for independent errors of equal variance."""
        special = self.is_sandwich or self.is_bootstrap or self.is_paper or self.is_observed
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

    # Scores of a likelihood

    def centre(self, kernel: ResidualKernel, fit: Regression, position: int) -> Centre:
        """The centre of the score at that ``position`` in theta.

        For uncorrelated errors the score's mean is the sum of (MK)_ii times each row's variance.
        So C is diagonal, with C_ii = (MK)_ii / M_ii (Liu and Yang, 2015). They apply it to the
        errors before M, which makes the estimate depend on the origin of y and on the effects.
        """
        if self.correlated:
            raise NotImplementedError(f"No score is centred for cov_type={self.label!r}.")
        free = 1 - fit.basis.leverage
        free = np.where(free > FITTED_EXACTLY, free, np.inf)
        tolerance = kernel.allowed(wanted().robust_score * score_deviation(fit, position))
        squares = fit.basis.df * fit.resid**2 / fit.ssr
        diagonal, error = kernel.diagonal(squares / free, tolerance)
        return Centre(diagonal / free, error)

    def tighten(self, excess: float) -> bool:
        """Ask more of the centres' probes, if they left ``excess`` times what they may.

        The result says whether to search again.
        """
        return False

    def error_sizes(self, resid: Array, basis: Basis, rule: LeverageRule) -> Array:
        """What stands for each row's error in a sandwich: its residual, raised for leverage.

        Under HC3 the absorbed effects count as under HC2, since their leverage does not vanish in
        large samples.
        """
        if rule == "HC0":
            return resid
        free = 1 - basis.leverage
        free = np.where(free > FITTED_EXACTLY, free, np.inf)
        if rule == "HC2":
            return resid / np.sqrt(free)
        return resid / free * np.sqrt(np.maximum(1 - basis.effects.leverage, 0))

    def of_linear_forms(self, basis: Basis, linear: Array, sizes: Array) -> Array:
        """The covariance of [Q, linear]'u, where Q is ``basis.q``: shape (k + p, k + p).

        The errors u are in units of sigma, and ``sizes`` are their ``error_sizes``.
        """
        return self._of_sum(stack_columns(basis.q, linear) * sizes[:, None])

    def of_quadratic_forms(
        self,
        fit: Regression,
        kernels: Sequence[ResidualKernel],
        centres: Sequence[Centre],
        sizes: Array,
        observed: Array,
    ) -> tuple[Array, bool]:
        """What the scores' quadratic forms add to that, and whether probes found it precisely.

        Parameters
        ----------
        fit : Regression
        kernels, centres : sequence
            MK and C for each of the p scores.
        sizes : array of shape (n,)
            The ``error_sizes``, in units of sigma.
        observed : array of shape (p,)
            Each score's variance by ``of_linear_forms``.
        """
        mirrored, precise = MirroredSum(kernels, centres, sizes**2)(observed)
        return bounded_below(mirrored, observed), precise

    def of_scale(self, errors: Array, basis: Basis, df: int) -> float:
        """The variance of e'e / df, for residuals ``errors`` in units of sigma."""
        free = np.maximum(1 - basis.leverage, FITTED_EXACTLY)
        deviations = (errors**2 - free) / np.sqrt(free)
        return float(self._of_sum(deviations[:, None])[0, 0]) / df**2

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
