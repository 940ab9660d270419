"""What the LM tests need of a fit by least squares, ours or statsmodels'."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from spatialendog._typing import Array
from spatialendog.estimation.missed_neighbours import root_of_covariance
from spatialendog.exceptions import InferenceWarning, NotApplicableError, WeightsError, issue, warn
from spatialendog.inference.diagnostics import lagrange_scores
from spatialendog.inference.diagnostics.lagrange_scores import LeastSquares, Score
from spatialendog.inputs.rows.matching import Rows, read_panel
from spatialendog.inputs.rows.ols import rows_of_ols
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.rows.unobserved import PartialWeights
from spatialendog.inputs.sample import match_weights
from spatialendog.linalg import graph, moran
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.projection import is_nested

_TOO_SMALL_A_VARIANCE = 1.2  # a variance short by this factor makes a 5% test reject 7.4%
_STRONG_EVIDENCE = 0.01  # a p-value
_ZERO_SUM = 1e-10  # of the sum of squares; single precision leaves less


@dataclass(frozen=True, eq=False)
class TestedFit:
    """A fit, and what it assumed of its errors."""

    fit: LeastSquares
    exog: Array
    panel: Panel | None
    #: Each row's code in each clustering. One of single rows stands for unequal variances.
    clusterings: Sequence[Array]
    #: Gives the p-value of no serial correlation, if the fit has a test of its own.
    serial_pvalue: Callable[[], float] | None = None

    @staticmethod
    def of_slx(results: Any) -> "TestedFit":
        """An ``SLX`` fit, on its first W."""
        model = results.model
        sample = model._working
        params = results.params.to_numpy()
        weights = model._weights
        missed = root_of_covariance(model, params) if isinstance(weights, PartialWeights) else None
        fit = LeastSquares(sample.y, model._basis(), weights, model._wexog @ params, missed)
        covariance = results._covariance
        clusterings = covariance.clusterings
        if not clusterings and not covariance.equal_variances:
            clusterings = [_independent_parts(fit, sample.panel, covariance.correlated)]

        def serial_pvalue() -> float:
            return float(results.serial_correlation_test().pvalue)

        return TestedFit(fit, model.exog, sample.panel, clusterings, serial_pvalue)

    @staticmethod
    def of_ols(results: Any, W: Any, ids: Any, transform: Any, time: Any) -> "TestedFit":
        """A statsmodels fit, whose rows are matched to W as the models' are."""
        plain_ids = isinstance(ids, list | np.ndarray) and len(ids) > results.nobs
        frame, labelled, keep = rows_of_ols(results, by_position=ids is False or plain_ids)
        reasons = [f"{(~keep).sum()} that OLS left out"] if not keep.all() else []
        rows = Rows.of(frame, labelled, keep, ids)
        if time is not None:
            rows = replace(rows, panel=read_panel(time, frame, rows))
        weights, notes = match_weights(W, rows, frame, transform, reasons)
        if len(weights) > 1:
            raise WeightsError("lm_tests takes a single W. Test each in turn.")
        issue(notes)
        y = results.model.endog
        basis = orthonormal_basis(results.model.exog)
        fit = LeastSquares(y, basis, weights[0], basis.project(y))
        label = results.cov_type.lower()  # statsmodels has only that
        clusterings = []
        if label == "cluster":
            groups = np.asarray(results.cov_kwds["groups"]).reshape(len(y), -1)
            clusterings = [pd.factorize(column)[0] for column in groups.T]
        elif label.startswith(("hc", "hac", "nw-")):
            clusterings = [_independent_parts(fit, rows.panel, not label.startswith("hc"))]
        return TestedFit(fit, results.model.exog, rows.panel, clusterings)

    @property
    def is_classical(self) -> bool:
        """Whether the textbook formulas apply: no effects, and errors of equal variance."""
        return not (self.clusterings or self.fit.basis.effects.rank or self.fit.missed is not None)

    def scores(self) -> tuple[Score, Score, str]:
        """The quadratic and the linear score, and in words what they allow for."""
        fit = self.fit
        clusters = self._clusters()
        allowance = ""
        if clusters is not None:
            quadratic, linear = lagrange_scores.robust_scores(fit, clusters)
            allowance = "unequal variances"
            if (count := clusters.max() + 1) < len(clusters):
                allowance = f"any correlation within {count} clusters"
        elif self.is_classical:
            quadratic, linear = lagrange_scores.classical_scores(fit)
        else:
            quadratic, linear = lagrange_scores.centred_scores(fit)
        if self.panel is not None and (
            clusters is None or not is_nested(self.panel.units, clusters)
        ):
            self._check_serial_correlation(self.panel, quadratic.variance)
        return quadratic, linear, allowance

    def _clusters(self) -> Array | None:
        """Of two clusterings, the one that leaves more links to test."""
        if len(self.clusterings) < 2:
            return self.clusterings[0] if self.clusterings else None
        matrix = self.fit.weights.matrix
        chosen = max(self.clusterings, key=lambda codes: graph.links_between(matrix, codes).nnz)
        warn(
            f"The tests allow for one clustering only, here that of {chosen.max() + 1} groups. "
            "Correlation between neighbours that share the other counts as spatial dependence.",
            InferenceWarning,
        )
        return chosen

    def _check_serial_correlation(self, panel: Panel, variance: float) -> None:
        """Warn if a unit's residuals move together, so that the score's ``variance`` is short."""
        resid = self.fit.resid
        sums = np.bincount(panel.units, resid)
        if self.fit.basis.rank >= len(panel.unit_labels):
            return  # dummies for the units have a warning of their own
        if self.serial_pvalue is None and sums @ sums < _ZERO_SUM * (resid @ resid):
            warn(
                "Each unit's residuals sum to zero, as in data that were demeaned, so they are "
                "correlated over time and these tests reject too often. Fit SLX to the original "
                "data, with absorb= and if you wish durbin=False, and pass that fit.",
                InferenceWarning,
            )
            return
        links = moran.symmetric_part(self.fit.weights.matrix).tocoo()
        products = links.data * resid[links.row] * resid[links.col]
        by_pair = sparse.csr_array((products, (panel.units[links.row], panel.units[links.col])))
        if 2 * by_pair.data @ by_pair.data < _TOO_SMALL_A_VARIANCE * variance:
            return
        if self.serial_pvalue is None:
            within = sums**2 - np.bincount(panel.units, resid**2)
            pvalue = 2 * stats.norm.sf(abs(within.sum()) / (np.linalg.norm(within) or np.inf))
        else:
            try:
                pvalue = self.serial_pvalue()
            except NotApplicableError:
                return
        if pvalue < _STRONG_EVIDENCE:
            warn(
                "A unit's residuals are correlated over time, so these tests reject too often. "
                'Fit with cov_type="cluster" and the units as groups, and pass that fit.',
                InferenceWarning,
            )


def _independent_parts(fit: LeastSquares, panel: Panel | None, correlated: bool) -> Array:
    """The clusters of a robust fit that names none: the rows, or else a panel's units.

    A kernel's correlation between neighbours is what is being tested, but that over time is not.
    Unit effects correlate a unit's residuals even if its errors are independent.
    """
    if panel is not None:
        units = np.unique(panel.units, return_inverse=True)[1]
        if correlated or any(is_nested(own, units) for own in fit.basis.effects.codes):
            return units
    return np.arange(len(fit.y))
