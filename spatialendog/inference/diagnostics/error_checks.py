"""The warning of a fit whose covariance ignores what its residuals show.

A sandwich on the linearised model first says how far each fault would move the standard errors.
That is cheap, and only a fault that would matter is then tested.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance
from spatialendog.exceptions import ErrorStructureWarning, NotApplicableError, Note, listing
from spatialendog.inference.diagnostics import error_tests
from spatialendog.inference.diagnostics.incidental import dummy_columns
from spatialendog.inference.diagnostics.linearised import LinearisedFit, successive_rows
from spatialendog.inference.diagnostics.thin_clusters import effective_clusters
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.sample import Sample
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.iv import group_sums
from spatialendog.linalg.projection import is_nested

_STRONG_EVIDENCE = 0.01  # a p-value
MATERIAL = 0.25  # a change in a standard error, as a share of it
_HARMFUL_BIAS = 0.5  # in standard errors
_FEWEST_CLUSTERS = 5  # in effect, under which a sandwich says nothing of a dummy
_UNITS_COMPARED = 64  # in the search for a lagged outcome


@dataclass(frozen=True, eq=False)
class ErrorChecks:
    """Looks for what ``covariance`` ignores in a fit.

    Attributes
    ----------
    fit : LinearisedFit
    covariance : Covariance
        What the fit assumed.
    params : array
    names : sequence of str
        The estimates and their names.
    takes_clusters : bool
        Whether the model has clustered errors.
    for_variances : str
        The call that allows for unequal variances; empty if the fit does.
    """

    fit: LinearisedFit
    covariance: Covariance
    params: Array
    names: Sequence[str]
    takes_clusters: bool
    for_variances: str

    def notes(self) -> list[Note]:
        """One warning or none. Faults that bias the estimates come first."""
        panel = self.fit.sample.panel
        lagged = shocks = serial = ""
        if panel is not None:
            lagged = self._lagged_outcome(panel)
            shocks = self._common_shocks(panel)
            # The bias from a lagged outcome would itself pass for serial correlation.
            serial = "" if lagged else self._serial_correlation(panel)
        unequal = "" if serial else self._heteroskedasticity()  # clusters allow for it too
        text = " ".join(filter(None, [lagged, shocks, serial, unequal]))
        return [Note(text, ErrorStructureWarning)] if text else []

    # The faults

    def _lagged_outcome(self, panel: Panel) -> str:
        """Nickell's bias, to first order, if an exogenous regressor is last period's y."""
        fit = self.fit
        position = lagged_outcome_column(fit.sample.raw, panel, fit.exogenous)
        if position is None or not fit.has_unit_effects:
            return ""
        # The demeaned lag has this covariance with the errors, summed over a unit of each size.
        counts = np.bincount(np.bincount(panel.units))
        sizes = np.arange(1, len(counts))
        persistence = np.clip(self.params[position], -1, 1)
        sums = np.cumsum(np.cumsum(persistence ** (sizes - 1)))
        shift = counts[2:] @ (sums[:-1] / sizes[1:])
        row = fit.fitted.r_inverse[fit.positions[fit.fitted.kept] == position]
        bias = shift * np.linalg.norm(row) * np.sqrt(len(fit.resid) / fit.df)
        if bias < _HARMFUL_BIAS:
            return ""
        return (
            f"{self.names[position]} is last period's outcome. Beside unit effects the estimates "
            f"are then biased in a short panel, its own downwards by roughly {bias:.1f} times its "
            "standard error under independent errors, and no covariance repairs that. Use more "
            "periods, or take first differences and fit SARIV without unit effects, with clusters "
            "by unit and the outcome of two periods before as the instrument of the lagged one."
        )

    def _common_shocks(self, panel: Panel) -> str:
        fit = self.fit
        if clusters_hold(self.covariance, panel.periods):
            return ""
        # Moulton's sandwich, since a few periods are too few to be clusters.
        scale = fit.sample.projection.scale_rows(np.ones(len(fit.resid)))
        sizes = np.bincount(panel.periods, scale**2)
        between = np.bincount(panel.periods, scale * fit.resid) ** 2 @ (1 / sizes)
        shock_variance = (between - (len(sizes) - 1) * self._scale) / sizes.sum()
        if shock_variance <= 0:
            return ""
        sums = group_sums(fit.sample.projection.scale_rows(fit.influence), panel.periods)
        added = shock_variance * np.sum(sums**2, axis=0)
        found = self._evidence(self._assumed + added, None, error_tests.common_shock_test)
        if not found:
            return ""
        return f"The errors of a period share a shock {found} {self._absorb_advice(panel)}"

    def _serial_correlation(self, panel: Panel) -> str:
        fit = self.fit
        if allows_for_serial_correlation(self.covariance, panel):
            return ""
        sums = group_sums(self._scores, panel.units)
        variances = np.sum(sums**2, axis=0) * self._cluster_factor(panel)
        found = self._evidence(variances, panel.units, error_tests.serial_correlation_test)
        if not found:
            return ""
        source = fit.sample.source
        frame = source.frame
        named = source.ids and frame is not None and source.ids in [*frame, *frame.index.names]
        groups = f'"{source.ids}")' if named else "units), where units holds each row's id"
        model = "" if self.takes_clusters else " SARIV and its"
        return (
            f"A unit's errors are correlated over time {found} "
            f'Use{model} fit(cov_type="cluster", groups={groups}.'
        )

    def _heteroskedasticity(self) -> str:
        if not self.for_variances:
            return ""
        variances = self._scale * np.einsum("ij,ij->j", self._scores, self._scores)
        found = self._evidence(variances, None, error_tests.heteroskedasticity_test)
        return found and f"The errors have unequal variances {found} Use {self.for_variances}."

    # The standard errors, in the units of the linearised fit

    @property
    def _scale(self) -> float:
        """The error variance, as the residuals have a mean square of 1."""
        return len(self.fit.resid) / self.fit.df

    @cached_property
    def _scores(self) -> Array:
        return self.fit.influence * self.fit.resid[:, None]

    @cached_property
    def _assumed(self) -> Array | float:
        """The variance of each estimate under the fit's own covariance."""
        if self.covariance.equal_variances:
            return self._scale
        sums = np.einsum("ij,ij->j", self._scores, self.covariance.spread(self._scores))
        panel = self.fit.sample.panel
        if panel is not None and allows_for_serial_correlation(self.covariance, panel):
            return sums * self._cluster_factor(panel)
        return sums * self._scale

    def _cluster_factor(self, panel: Panel) -> float:
        """Unit effects cost no degrees of freedom in clusters that hold whole units."""
        nested = len(panel.unit_labels) * self.fit.has_unit_effects
        return (len(self.fit.resid) - nested) / self.fit.df

    def _evidence(
        self,
        variances: Array,
        groups: Array | None,
        test: Callable[[LinearisedFit], HypothesisTest],
    ) -> str:
        """The test and the largest change of a standard error, if both are large enough.

        ``variances`` allow for the fault, with ``groups`` as their clusters if they have any.
        """
        fit = self.fit
        ratios = np.sqrt(variances / np.maximum(self._assumed, 1e-12))
        # The largest change comes first, but a standard error that is too small is the worse harm.
        moved = np.flatnonzero(np.abs(ratios - 1) >= MATERIAL).tolist()
        moved.sort(key=lambda j: -ratios[j] if ratios[j] > 1 else ratios[j])
        worst = next((j for j in moved if self._is_judged(j, groups)), None)
        if worst is None:
            return ""
        try:
            pvalue = test(fit).pvalue
        except NotApplicableError:
            return ""
        if not pvalue < _STRONG_EVIDENCE:
            return ""
        name = self.names[fit.positions[fit.fitted.kept[worst]]]
        return (
            f"({test.__name__}: p = {pvalue:.1g}). Allowing for that would multiply the standard "
            f"error of {name} by roughly {ratios[worst]:.2g}."
        )

    def _is_judged(self, column: int, groups: Array | None) -> bool:
        """Whether an estimate counts: an intercept does not, nor a dummy for a few clusters."""
        fit = self.fit
        position = fit.positions[fit.fitted.kept[column]]
        regressors = fit.sample.raw.regressors.values
        if position >= len(fit.exogenous):  # a spatial parameter
            return True
        if position >= regressors.shape[1]:  # a control
            return False
        values = regressors[:, position]
        if abs(values[0]) not in (0, 1) or not dummy_columns(values[:, None])[0]:
            return bool(values.min() < values.max())
        groups = np.arange(len(values)) if groups is None else groups
        return bool(effective_clusters(fit.influence[:, [column]], groups)[0] >= _FEWEST_CLUSTERS)

    # The remedies

    def _absorb_advice(self, panel: Panel) -> str:
        sample = self.fit.sample
        factors = sample.source.factors
        advice = "It can bias the estimates too. Build the model with "
        if panel.time is not None and all(factor.columns for factor in factors):
            terms = [factor.spelling for factor in factors] + [panel.time]
            advice += "absorb=[" + ", ".join(f'"{term}"' for term in terms) + "]"
        else:
            advice += "each row's period added to absorb="
        regressors = sample.regressors.take(np.arange(sample.k_formula))
        lost = ~sample.raw.regressors.constant[: sample.k_formula]
        lost[orthonormal_basis(regressors.values, self.fit.net_of_periods[1].effects).kept] = False
        if lost.any():
            advice += f", and without {listing(regressors.take(lost).names)}, which those span"
        return advice + "."


def leaves_nothing_to_check(sample: Sample, covariance: Covariance) -> bool:
    """Whether a panel's effects and covariance allow for every fault, whatever the residuals."""
    panel = sample.panel
    if panel is None or not allows_for_serial_correlation(covariance, panel):
        return False
    has_period_effects = any(is_nested(own, panel.periods) for own in sample.projection.codes)
    every_column = np.ones(sample.k_formula, dtype=bool)
    return has_period_effects and lagged_outcome_column(sample, panel, every_column) is None


def clusters_hold(covariance: Covariance, codes: Array) -> bool:
    """Whether the rows of each level lie in one of the covariance's clusters."""
    return any(is_nested(codes, clusters) for clusters in covariance.clusterings)


def allows_for_serial_correlation(covariance: Covariance, panel: Panel) -> bool:
    """Whether the covariance lets a unit's errors be correlated over time."""
    if covariance.clusterings or not covariance.correlated:
        return clusters_hold(covariance, panel.units)
    first = panel.periods == 0  # a kernel does, if it weights pairs from different periods
    return bool(covariance.spread(1.0 * first[:, None])[~first].any())


def lagged_outcome_column(sample: Sample, panel: Panel, exogenous: Array) -> int | None:
    """The position of an exogenous regressor that is last period's y, judged from some units."""
    compared = np.zeros(len(panel.unit_labels), dtype=bool)
    compared[:: len(compared) // _UNITS_COMPARED + 1] = True
    rows = np.flatnonzero(compared.take(panel.units))
    earlier, later = successive_rows(panel.units[rows], panel.periods[rows])
    earlier = rows[earlier]
    later = rows[later]
    adjacent = panel.periods[later] - panel.periods[earlier] == 1
    telling = adjacent & (sample.y[earlier] != sample.y[later])
    previous = sample.y[earlier[telling], None]
    values = sample.regressors.values[later[telling], : sample.k_formula]
    # Single precision may have rounded one of the two, and a whole period may be missing.
    change = np.abs(sample.y[later[telling], None] - previous)
    matches = np.sum(np.abs(values - previous) <= 1e-3 * change, axis=0)
    found = np.flatnonzero((matches > 0.6 * len(previous)) & exogenous[: sample.k_formula])
    return int(found[0]) if len(found) else None
