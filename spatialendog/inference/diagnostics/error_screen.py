"""Rules out a warning about the errors from what a 2SLS fit has already computed.

2SLS is so fast that linearising it again would double its time. So the sandwiches of
``error_checks`` are first formed from the fit's own influence, in a large sample on part of the
units. Whatever that leaves in doubt goes on to the check itself, which uses every row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance
from spatialendog.inference.diagnostics.error_checks import (
    MATERIAL,
    allows_for_serial_correlation,
    clusters_hold,
    lagged_outcome_column,
)
from spatialendog.inference.diagnostics.linearised import spans_units
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.sample import Sample
from spatialendog.linalg.iv import TwoStage

_ROWS = 6000  # the part holds about so many rows, and at least about so many units
_UNITS = 1500
_DOUBT = 4  # standard errors of a variance that comes from part of the units
_FAIR_SHARE = 0.15  # by which the part may miss a sum of squares that is known
_GOLDEN = np.uint32(2654435769)  # 2³² over the golden ratio, whose multiples follow no lattice


@dataclass(frozen=True, eq=False)
class ErrorScreen:
    """The cheap first look at a 2SLS fit.

    Attributes
    ----------
    sample : Sample
    fit : TwoStage
    covariance : Covariance
        What the fit assumed.
    variances : array
        Of the estimates, as the fit reports them.
    """

    sample: Sample
    fit: TwoStage
    covariance: Covariance
    variances: Array

    def is_clear(self) -> bool:
        """Whether no fault could move a standard error enough for a warning."""
        if self._df <= 0 or not 0 < self._scale < np.inf or not self._is_representative():
            return False
        panel = self.sample.panel
        if panel is not None and not self._panel_is_clear(panel):
            return False
        if not self.covariance.equal_variances:
            return True
        return self._is_immaterial(self._scores, len(self.fit.resid) / self._df)

    def _panel_is_clear(self, panel: Panel) -> bool:
        sample = self.sample
        has_unit_effects = spans_units(sample, panel)
        exogenous = ~sample.endogenous
        if has_unit_effects and lagged_outcome_column(sample, panel, exogenous) is not None:
            return False
        if self._shocks_may_matter(panel):
            return False
        if allows_for_serial_correlation(self.covariance, panel):
            return True
        if self.covariance.correlated:
            return False
        units = panel.units[self._rows]
        if self._share < 1:
            units = (np.cumsum(np.bincount(units) > 0) - 1)[units]
        nested = len(panel.unit_labels) * has_unit_effects
        factor = (len(panel.units) - nested) / self._df
        return self._is_immaterial(_column_sums(self._scores, units), factor)

    def _shocks_may_matter(self, panel: Panel) -> bool:
        periods = panel.periods
        if any(np.array_equal(codes, periods) for codes in self.sample.projection.codes):
            return False
        if clusters_hold(self.covariance, periods):
            return False
        sizes = np.bincount(periods)
        between = np.bincount(periods, self.fit.resid) ** 2 @ (1 / sizes)
        shock_variance = (between - (len(sizes) - 1) * self._scale) / len(periods)
        if shock_variance <= 0:
            return False
        sums = _column_sums(self._influence, periods[self._rows]) / self._share
        added = shock_variance * np.einsum("ij,ij->j", sums, sums)
        # The check's own variance differs from that of a sandwich by small-sample factors.
        margin = 1 if self.covariance.equal_variances and self._share == 1 else 2
        return not (margin * added < ((1 + MATERIAL) ** 2 - 1) * self._assumed).all()

    def _is_immaterial(self, sums: Array, factor: float) -> bool:
        """Whether the sandwich of these independent ``sums`` of scores is near what was assumed."""
        terms = sums**2
        variances = np.einsum("ij->j", terms)
        doubt = 0.0
        if self._share < 1:
            doubt = _DOUBT * np.sqrt(np.einsum("ij,ij->j", terms, terms))
        assumed = self._assumed * self._share / factor
        above = variances - doubt > (1 - MATERIAL) ** 2 * assumed
        below = variances + doubt < (1 + MATERIAL) ** 2 * assumed
        return bool((above & below).all())

    def _is_representative(self) -> bool:
        """Whether the part has its share of the residuals and of each estimate's influence.

        It has not if a few rows hold much of either, as with a rare dummy or an outlier.
        """
        if self._share == 1:
            return True
        resid = self.fit.resid[self._rows]
        squares = np.append(np.einsum("ij,ij->j", self._influence, self._influence), resid @ resid)
        known = self._share * np.append(np.diag(self.fit.bread), self._scale * self._df)
        return bool((np.abs(squares - known) <= _FAIR_SHARE * known).all())

    @cached_property
    def _rows(self) -> Array | slice:
        """The rows of a fixed set of whole units, which is the same in every order of the data."""
        panel = self.sample.panel
        n = len(self.fit.resid)
        units = self.sample.weights[0].operator.units if panel is None else panel.units
        share = max(_ROWS / n, _UNITS / (n if panel is None else len(panel.unit_labels)))
        if share > 0.4:  # picking the rows would cost what it saves
            return slice(None)
        places = units.astype(np.uint32)
        places *= _GOLDEN
        return np.flatnonzero(places < np.uint32(share * 2**32))

    @cached_property
    def _share(self) -> float:
        return len(self._influence) / len(self.fit.resid)

    @cached_property
    def _influence(self) -> Array:
        rows = self._rows
        instruments = self.fit.instruments.T
        if not isinstance(rows, slice):
            instruments = instruments.take(rows, axis=1)
        return (self.fit.loading @ instruments).T

    @cached_property
    def _scores(self) -> Array:
        return self._influence * self.fit.resid[self._rows, None]

    @property
    def _df(self) -> int:
        return len(self.fit.resid) - len(self.fit.params) - self.sample.projection.rank

    @cached_property
    def _scale(self) -> float:
        return float(self.fit.resid @ self.fit.resid) / self._df

    @cached_property
    def _assumed(self) -> Array:
        """The variance of each estimate under the fit's own covariance."""
        if self.covariance.equal_variances:
            return self._scale * np.diag(self.fit.bread)
        if self.covariance.correlated or self._share < 1:
            return self.variances
        squares = np.einsum("ij,ij->j", self._scores, self._scores)
        return squares * len(self.fit.resid) / self._df


def _column_sums(values: Array, groups: Array) -> Array:
    """As ``group_sums``, but faster for a few short columns that are each contiguous."""
    return np.array([np.bincount(groups, column) for column in values.T]).T
