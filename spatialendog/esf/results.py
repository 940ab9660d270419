"""The results of the eigenvector filters."""

from collections.abc import Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialendog._typing import Array
from spatialendog.base.iv import IVResults
from spatialendog.base.likelihood import WithoutInstruments
from spatialendog.base.refusals import refusal
from spatialendog.base.results import Fit, SpatialResults
from spatialendog.checks import check_choice
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.names import COVARIANCES, standard_name
from spatialendog.covariance.uncorrelated import Independent
from spatialendog.esf.base import Filter
from spatialendog.esf.refit import given_selection
from spatialendog.exceptions import NotApplicableError, OptionError
from spatialendog.inference.diagnostics import iv_tests
from spatialendog.inference.estimates import Estimates, wald
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inference.prediction.intervals import PredictionResults
from spatialendog.inputs.geometry import row_shapes
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.report import plots


class FilterResults(SpatialResults):
    """A fit with an eigenvector filter. ``params`` holds the regressors only.

    Attributes
    ----------
    selected : array of int
        The eigenvectors in the filter, numbered from 0 by descending eigenvalue. After stepwise
        selection they are in the order of entry.
    eigenvector_params, eigenvalues : Series
        Their coefficients and eigenvalues.
    spatial_filter : Series
        E g.
    moran_z, moran_z_after : float
        Moran's z of the residuals without and with the filter. The second describes the fit and
        is no test, since the vectors were chosen on those residuals.
    rsquared, rsquared_adj : float
        With the filter, whose vectors count as regressors.
    """

    model: Any
    impacts = refusal(
        "A filter removes spatial dependence without modelling it, so there are no spillovers to "
        "report; read the coefficients as direct effects. For impacts fit SAR or MESS."
    )
    unit_impacts = impacts
    moran_test = refusal(
        "The eigenvectors were chosen on these residuals, so Moran's test has no known "
        "distribution here. Read moran_z, which is from before the filter, and moran_z_after as a "
        "description."
    )
    lr_test = refusal("A selected filter has no valid likelihood-ratio test. Use wald_test.")

    def _take_filter(self, record: Filter) -> None:
        sample = self.model.sample
        numbers = pd.Index(record.selected, name="eigenvector")
        self.selected = record.selected
        self._projected = record.projected
        self.eigenvector_params = pd.Series(record.coefficients, numbers, name="coefficient")
        self.eigenvalues = pd.Series(record.eigenvalues, numbers, name="eigenvalue")
        self.spatial_filter = pd.Series(record.values, sample.index, name="filter")
        self.moran_z = record.z_before
        self.moran_z_after = record.z_after
        constant = self.model.k_constant
        total = np.sum((sample.y - constant * sample.y.mean()) ** 2)
        self.rsquared = float(1 - self.resid @ self.resid / total)
        self.rsquared_adj = float(1 - self.scale * (self.nobs - constant) / total)

    def eigenvectors(self) -> pd.DataFrame:
        """The selected vectors. Times ``eigenvector_params`` they give ``spatial_filter``."""
        index = self.model.sample.index
        units = np.zeros((self.nobs, len(self.selected)))
        units[self.selected, range(len(self.selected))] = 1
        vectors = self.model._rotation(self._projected).backward(units) if units.size else units
        return pd.DataFrame(vectors, index, self.eigenvector_params.index)

    def eigenvector_frame(self, cov_type: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The selected vectors' coefficients, with standard errors that ignore selection.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1"}, optional
            The covariance of the regression on X and the selected vectors, whatever the fit's. It
            is ``"nonrobust"`` by default, but after a clustered fit it must be named.
        alpha : float
            The limits have the nominal level ``1 - alpha``.

        Notes
        -----
        As in Table 4.5 of Cherodian (2023), the estimates are least squares or 2SLS, so after a
        Lasso they are not the shrunken ``eigenvector_params``. A vector is selected because its
        coefficient is large, so one that does not matter will look significant too. The error
        variance is understated as well, so the limits fall short even for those that matter.

        Examples
        --------
        >>> import spatialendog as se
        >>> res = se.ESF.from_formula("CRIME ~ INC + HOVAL", *se.datasets.columbus()).fit()
        >>> res.eigenvector_frame().shape
        (20, 6)
        """
        table = self._given_selection(cov_type).summary_frame(alpha)
        return table.set_axis(self.eigenvector_params.index).rename_axis(
            columns="ignoring selection"
        )

    def eigenvector_test(self, cov_type: str | None = None) -> HypothesisTest:
        """The partial F of the selected vectors, as in Table 4.2 of Cherodian (2023).

        It is g' cov(g)⁻¹ g over their number, with the estimates of ``eigenvector_frame``. It
        ignores selection and nearly always rejects, so it describes the filter. The test for
        spatial dependence is ``moran_z``.
        """
        found = self._given_selection(cov_type)
        value, count = wald(found.params.to_numpy(), found.cov_params_default.to_numpy())
        f = value / count
        df = (count, int(found.df_resid))
        name = "Partial F of the eigenvectors (it ignores selection, and rejects far too often)"
        null = "the coefficients of the selected eigenvectors are zero"
        return HypothesisTest(name, null, f, float(stats.f.sf(f, *df)), df, f"F{df}")

    def _given_selection(self, cov_type: str | None) -> Estimates:
        if cov_type is None:
            cov_type = "cluster" if self._covariance.correlated else "nonrobust"
        spelled = standard_name(cov_type) or cov_type
        if spelled == "cluster":
            raise OptionError(
                "The eigenvectors' coefficients have no clustered standard errors: the vectors "
                "take up the clusters' shocks, so the data cannot tell the two apart. Read "
                'eigenvector_params, or pass cov_type="nonrobust" or "HC1" for a description '
                "that ignores both the clusters and the selection."
            )
        name = check_choice("cov_type", spelled, ["nonrobust", "paper", "HC0", "HC1"])
        robust = not COVARIANCES[name].equal_variances
        model = self.model
        k = len(model.sample.regressors) + model.sample.projection.rank
        if not len(self.selected):
            raise NotApplicableError(
                "No eigenvector was selected, so there is no coefficient to estimate or test. "
                "moran_z tests for spatial dependence."
            )
        rotation = model._rotation(self._projected)
        params, cov, df = given_selection(rotation, k, self.selected, robust, model._singletons)
        labels = Estimates.labels("Filter", list(map(str, self.selected)))
        estimates = Estimates(labels, params, model._rescaled(cov, df, COVARIANCES[name]), df)
        estimates.use_t = self.use_t
        return estimates

    def plot_filter(
        self, geometry: Any, ax: Any = None, *, labels: Mapping[str, str] | None = None
    ) -> Any:
        """Map the filter; returns the figure.

        Parameters
        ----------
        geometry : GeoDataFrame, GeoSeries, or two columns of coordinates
            For the rows of the data, or for those in use. pandas objects are matched by index.
        ax : matplotlib axes, optional
        labels : dict, optional
            A new text for ``"spatial filter"``.
        """
        shapes = row_shapes(self.model.sample, geometry)
        values = self.spatial_filter.to_numpy()
        return plots.signed_map(values, shapes, plots.labeller(labels)("spatial filter"), ax)

    def _call_for_unequal_variances(self) -> str:
        """The sandwich and the bootstrap allow for them, and cover better than HC1 does."""
        return "fit(), with its default covariance" if self._covariance.is_paper else ""

    @wraps(SpatialResults.get_prediction)
    def get_prediction(self, *args: Any, **options: Any) -> PredictionResults:
        if self._covariance.correlated and self.absorbed:
            raise NotApplicableError(
                "A clustered filter has no intervals for predictions with absorbed effects: the "
                "eigenvectors make those effects noisier than the residuals show. Write them in "
                "the formula with C(), so that the covariance includes them, or use predict()."
            )
        return super().get_prediction(*args, **options)

    def _fixed_trend(self) -> Array:
        return self.spatial_filter.to_numpy()

    def _sum_of_effects(self) -> Array:
        return super()._sum_of_effects() - self.spatial_filter.to_numpy()

    def _facts(self) -> list[tuple[str, str]]:
        return [
            *super()._facts(),
            ("Eigenvectors", str(len(self.selected))),
            ("Adj. R-squared", f"{self.rsquared_adj:.4f}"),
            ("Moran's z Before", f"{self.moran_z:.3f}"),
            ("Moran's z After", f"{self.moran_z_after:.3f}"),
        ]


class ESFResults(WithoutInstruments, FilterResults):
    """A filtered regression.

    Attributes
    ----------
    penalty : float or None
        The Lasso's lambda, on glmnet's scale.
    cv_errors : Series or None
        The mean squared prediction error at each penalty that cross-validation tried.
    """

    _row_attributes = (*SpatialResults._row_attributes, "spatial_filter")

    def __init__(
        self,
        model: Any,
        fit: Fit,
        record: Filter,
        penalty: float | None,
        cv_errors: pd.Series | None,
        use_t: bool,
    ) -> None:
        super().__init__(model, fit, use_t)
        self._take_filter(record)
        self.penalty = penalty
        self.cv_errors = cv_errors


class ESFIVResults(FilterResults, IVResults):
    """A filtered regression by instrumental variables.

    The IV diagnostics take the selected vectors as given, and the Durbin-Wu-Hausman test then
    rejects too often. They follow the fit's clusters, and otherwise take the variance as constant.

    Attributes
    ----------
    stages : DataFrame
        A row for each endogenous regressor's first stage, and last one for the second stage:
        ``moran_z``, ``penalty``, ``n_selected`` and the list ``selected``.
    """

    _row_attributes = (*IVResults._row_attributes, "spatial_filter", "_rows", "_first_errors")
    #: After a clustered fit, the errors of the endogenous regressors, with their filters.
    _first_errors: Array | None = None

    def __init__(
        self,
        model: Any,
        fit: Fit,
        record: Filter,
        stages: pd.DataFrame,
        rows: Array,
        use_t: bool,
        first_errors: Array | None = None,
    ) -> None:
        super().__init__(model, fit, model._instruments, fit.cov_type, use_t)
        self._take_filter(record)
        self.stages = stages
        self._rows = rows
        self._first_errors = first_errors

    @property
    def _diagnostic_covariance(self) -> Covariance:
        """The fit's clusters, if any. Otherwise the rows are rotated, and have no robust form."""
        return self._covariance if self._covariance.correlated else Independent()

    def _system(self) -> iv_tests.System:
        """The regression with the selected vectors partialled out.

        It is in the rotated rows that are left, or with clusters in the original rows, from which
        the absorbed effects are partialled out too. There y keeps the filter, which leaves the
        moments as they are, and lets their covariance see the whole of the clusters' shocks.
        """
        model = self.model
        errors = self._diagnostic_covariance
        columns = model._regressors if errors.correlated else model._unpenalised
        absorbed = model.sample.projection.rank if errors.correlated else 0
        k = len(columns)
        regressors = replace(columns, values=self._rows[:, 1 : k + 1])
        basis = orthonormal_basis(self._rows[:, k + 1 :]).q
        endogenous = model._instrumented[:k]
        return iv_tests.System(self._rows[:, 0], regressors, endogenous, basis, errors, absorbed)

    @property
    def first_stage(self) -> iv_tests.FirstStage:
        """The first stage given the selected vectors.

        ``full_f`` tests them and all instruments. A clustered fit has none, since the vectors'
        coefficients have no clustered covariance, and its errors include the filter.
        """
        system = self._system()
        basis = system.instruments
        if self._first_errors is not None:
            values = basis @ (basis.T @ system.regressors.values)
            values[:, system.endogenous] += self._first_errors
            unfiltered = replace(system.regressors, values=values)
            return iv_tests.first_stage(replace(system, regressors=unfiltered))
        constant = self.model.k_constant
        stage = iv_tests.first_stage(system)
        own, whole = (
            x[:, system.endogenous]
            for x in (system.regressors.values, self.model._unpenalised.values)
        )
        left = np.sum((own - basis @ (basis.T @ own)) ** 2, axis=0)
        total = np.sum((whole - constant * whole.mean(axis=0)) ** 2, axis=0)
        df = stage.df[1]
        full = (total - left) / (self.nobs - constant - df) / (left / df)
        return replace(stage, table=stage.table.assign(full_f=full))

    def durbin_wu_hausman_test(self, terms: Any = None) -> HypothesisTest:
        """Test whether the endogenous regressors are exogenous, given the selected vectors."""
        test = super().durbin_wu_hausman_test(terms)
        return replace(test, name=f"{test.name} (after selection it rejects too often)")

    def _diagnostic_lines(self, system: iv_tests.System) -> list[str]:
        table = self.first_stage.table
        lines: list[str] = []
        for name, z, count in self.stages[["moran_z", "n_selected"]].itertuples():
            first = len(lines) < len(table)
            line = f"{'First' if first else 'Second'} stage, {name}: z = {z:.3f}, {count} vectors"
            if first:
                row = table.iloc[len(lines)]
                line += f", full F = {row['full_f']:.2f}" if "full_f" in row else ""
                line += f", partial F = {row['partial_f']:.2f}"
            lines.append(line + ".")
        if system.errors.correlated:
            lines.append("The clustered F tends to overstate the instruments' strength a little.")
        return lines + super()._diagnostic_lines(system)
