"""Scores that have mean zero whatever the errors' covariances within clusters.

The mean of e'z depends on each of those covariances, so their products are taken out. With K₀ the
kernel's entries within clusters and B = K - K₀, the centre is C = K₀ + cI. The number
c = tr(MB) / m keeps the mean at zero under independent errors, although M mixes the clusters.
With v = M(z - Ce), the score's variance is

    sum_g (e_g'v_g)² + sum_{g != h} q_gh q_hg,    q_gh = e_g'B_gh e_h.

A search builds one of these classes for itself, as they remember how many probes it has needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance, LeverageRule
from spatialendog.covariance.centres import Centre, score_deviation
from spatialendog.covariance.clustered import Clustered
from spatialendog.covariance.lasting_shocks import LastingShocks
from spatialendog.covariance.quadratic_forms import MirroredSum, bounded_below
from spatialendog.covariance.uncorrelated import Heteroskedastic
from spatialendog.linalg import graph
from spatialendog.linalg.basis import Basis
from spatialendog.linalg.iv import group_sums
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.projection import Projection, is_nested
from spatialendog.linalg.regression import Regression
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.clusters import Split, WithinClusters
from spatialendog.linalg.trace.kernels import ResidualKernel
from spatialendog.linalg.trace.probing import leading_rows

_WORTH_REPEATING = 2.0  # times the error that is aimed at; the fit would warn
_MOST_TIGHTENING = 3.0  # which takes nine times the probes
_NO_SLOPE = 1e-4  # of the rows; so few columns add about that share to a score's slope
_FEW_CLUSTERS = 64  # so few take a product each, at no more than the cost of probes


@dataclass(frozen=True, kw_only=True)
class ClusterCentre(Centre):
    """K₀ plus a multiple of I, where K₀ is known only by its product with the residuals."""

    within: Array  #: K₀e
    lasting: Array | float = 0.0  #: what ``LastingShocks`` add to Ce

    def of_residuals(self, fit: Regression) -> Array:
        return self.within + self.lasting + self.shifts * fit.resid

    def value(self, fit: Regression) -> float:
        return float(fit.basis.df * (fit.resid @ self.of_residuals(fit)) / fit.ssr)

    def __call__(self, block: Array) -> Array:
        raise NotImplementedError("This centre is known only at the residuals.")


class Centring:
    """Finds C for each spatial parameter, given its weights, each row's cluster and the effects."""

    def __init__(self, operators: Sequence[LagOperator], codes: Array, effects: Projection) -> None:
        links = operators[0].matrix
        for operator in operators[1:]:
            links = links if operator is operators[0] else abs(links) + abs(operator.matrix)
        # A singleton's residual is zero, or nearly so after the errors' filter. In a cluster of
        # its own it links no others.
        codes = codes.copy()
        codes[effects.singletons] = len(codes) + effects.singletons
        codes = np.unique(codes, return_inverse=True)[1]
        self.codes = codes
        #: Whether B has no entry between two rows that share a level of the largest factor.
        self._but_largest = bool(effects.rank) and (
            is_nested(effects.largest, codes) or graph.separates(links, effects.largest)
        )
        self._effects = effects
        self._effect_columns = effects.rank - self._but_largest * effects.largest_rank
        self._parts = [WithinClusters(operator, codes, links) for operator in operators]
        #: What probes may leave in a score, as a share of its standard deviation.
        self.aim = wanted().cluster_score
        # For each score, as last found: tr B - tr MB with its error, and the share reached.
        self._taken: dict[int, tuple[float, float]] = {}
        self._shares: dict[int, float] = {}

    def tighten(self, excess: float) -> bool:
        """See ``Covariance.tighten``."""
        if not excess > _WORTH_REPEATING:
            return False
        self.aim = min(self.aim, max(self._shares.values()) or np.inf) / min(
            excess, _MOST_TIGHTENING
        )
        return True

    def __call__(
        self, kernel: ResidualKernel, fit: Regression, position: int
    ) -> tuple[Split, float, float]:
        """K₀, c, and two standard errors of what probes leave in m e'Ce / e'e."""
        df = fit.basis.df
        precision = df / fit.ssr
        deviation = score_deviation(fit, position, self.codes)
        part = self._parts[position]
        # A polynomial in W makes a precise diagonal cheap.
        is_cheap = part.separated and kernel.rho is not None
        share = min(wanted().robust_score if is_cheap else np.inf, 0.6 * self.aim)
        split = part.split(kernel, fit.resid, kernel.allowed(share * deviation / precision))
        # B has no diagonal, so tr MB is minus what the regressors and effects take of it.
        is_filtered = fit.basis.effects is not self._effects  # then all the effects take some
        is_flat = not is_filtered and fit.basis.rank + self._effect_columns < _NO_SLOPE * df
        if not (kernel.settled and is_flat):
            self._taken[position] = kernel.taken(
                lambda block, _: split.between(block),
                np.inf if kernel.settled else 0.8 * self.aim * deviation,
                self._but_largest,
            )
        taken, error = self._taken[position]
        error = float(np.hypot(error, precision * split.error))
        self._shares[position] = error / deviation if error else 0.0
        return split, -taken / df, error


@dataclass(frozen=True, eq=False, kw_only=True)
class RowScores(Heteroskedastic):
    """Unequal variances, with a cluster for each row. This centre needs no diagonal of MK."""

    centring: Centring

    def tighten(self, excess: float) -> bool:
        return self.centring.tighten(excess)

    def centre(self, kernel: ResidualKernel, fit: Regression, position: int) -> Centre:
        split, shift, error = self.centring(kernel, fit, position)
        assert split.diagonal is not None
        return Centre(split.diagonal + shift, error)


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterScores(Clustered):
    """One clustering."""

    centring: Centring
    shocks: Sequence[LastingShocks] = ()  #: for each parameter, if the errors' filter spreads any
    #: Whether the lag of y holds the lag of the effects, as it does unless rows are filled in.
    lags_effects: bool = True

    def tighten(self, excess: float) -> bool:
        return self.centring.tighten(excess)

    def centre(self, kernel: ResidualKernel, fit: Regression, position: int) -> Centre:
        split, shift, error = self.centring(kernel, fit, position)
        if not self.shocks:
            return ClusterCentre(shift, error, within=split.image)
        basis = fit.basis
        tolerance = self.centring.aim * score_deviation(fit, position, self.groups)
        shift, weight, more = self.shocks[position].constants(
            fit, split.between, shift * basis.df, np.inf if kernel.settled else tolerance
        )
        lasting = weight * self.shocks[position].image(fit.resid)
        if self.lags_effects and not kernel.of_residuals:
            # The fitted effects hold those shocks too, so their lag must not help to estimate rho.
            effects = fit.response - basis.effects.residual(fit.response)
            lasting += kernel.product(effects, False, 1e-12)
        error = float(np.hypot(error, more))
        return ClusterCentre(shift, error, within=split.image, lasting=lasting)

    def error_sizes(self, resid: Array, basis: Basis, rule: LeverageRule) -> Array:
        """The residuals themselves. The small-sample factor counts the clusters instead."""
        return resid

    def of_quadratic_forms(
        self,
        fit: Regression,
        kernels: Sequence[ResidualKernel],
        centres: Sequence[Centre],
        sizes: Array,
        observed: Array,
    ) -> tuple[Array, bool]:
        total = _ClusterSum(fit, kernels, centres, sizes, self.groups)
        mirrored, precise = total(observed)
        return bounded_below(mirrored, observed), precise


def for_search(
    covariance: Covariance,
    operators: Sequence[LagOperator],
    effects: Projection,
    whitens: bool,
    fills_in: bool,
) -> Covariance:
    """The form of ``covariance`` that centres the scores of one search.

    Parameters
    ----------
    covariance : Covariance
    operators : sequence of LagOperator
        The weights of each spatial parameter.
    effects : Projection
    whitens : bool
        Whether the last parameter filters the errors, and so the effects too.
    fills_in : bool
        Whether the lag of y fills in rows that are unobserved.
    """
    if isinstance(covariance, Clustered) and covariance.crossed is None:
        centring = Centring(operators, covariance.groups, effects)
        found = (LastingShocks.of(operators[-1], effects, covariance.groups) for _ in operators)
        shocks = [each for each in found if each is not None] if whitens else []
        return ClusterScores(
            groups=centring.codes, centring=centring, shocks=shocks, lags_effects=not fills_in
        )
    if whitens and isinstance(covariance, Heteroskedastic):
        return RowScores(centring=Centring(operators, np.arange(operators[0].n), effects))
    return covariance


class _ClusterSum(MirroredSum):
    """The sum of q_gh q*_hg. It is the mirrored sum over clusters, each of variance e_g'e_g."""

    slack = 2.0  # a clustered variance has far more noise of its own

    def __init__(
        self,
        fit: Regression,
        kernels: Sequence[ResidualKernel],
        centres: Sequence[Centre],
        sizes: Array,
        codes: Array,
    ) -> None:
        variances = np.bincount(codes, sizes**2)
        super().__init__(kernels, centres, variances)
        self._codes = codes
        self._rows = leading_rows(self._operator, codes)
        lengths = np.sqrt(np.bincount(codes, fit.resid**2))
        scaling = (1 / np.where(lengths > 0, lengths, np.inf))[codes]
        self._directions = (fit.resid * scaling)[:, None]
        # e_g'K_gg e_g over e_g'e_g, which K's products hold and B's must not
        within = [cast(ClusterCentre, centre).within * scaling for centre in centres]
        self._own = [group_sums(self._directions * each[:, None], codes) for each in within]

    def _is_cheap(self) -> bool:
        return super()._is_cheap() or len(self._variances) <= _FEW_CLUSTERS

    def _images(self, block: Array, tolerance: float) -> tuple[list[Array], list[Array]]:
        rows = self._directions * block[self._codes]

        def images(transpose: bool) -> list[Array]:
            products = (kernel.product(rows, transpose, tolerance) for kernel in self._kernels)
            sums = (group_sums(self._directions * each, self._codes) for each in products)
            return [each - own * block for each, own in zip(sums, self._own, strict=True)]

        return images(False), images(True)
