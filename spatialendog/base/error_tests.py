"""The tests of the errors that all results have, and the check that every fit makes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import blas

from spatialendog._typing import Array
from spatialendog.covariance.base import Covariance
from spatialendog.estimation.process import Process
from spatialendog.exceptions import NotApplicableError, Note
from spatialendog.inference.diagnostics import error_tests
from spatialendog.inference.diagnostics.error_checks import ErrorChecks, leaves_nothing_to_check
from spatialendog.inference.diagnostics.error_screen import ErrorScreen
from spatialendog.inference.diagnostics.linearised import LinearisedFit
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.linalg.basis import stack_columns
from spatialendog.linalg.iv import TwoStage

_PERFECT_FIT = 1e-12  # residuals under this share of y are rounding


class ErrorTests:
    """Tests of what a covariance may assume. None depends on the fit's ``cov_type``."""

    model: Any
    params: pd.Series
    resid: pd.Series
    cov_params_default: pd.DataFrame
    _covariance: Covariance
    _loading: Array | None = None  #: that of ``TwoStage``, just after a fit by plain 2SLS

    @property
    def _wresid(self) -> Array:
        return self.model._working.projection.scale_rows(self.resid.to_numpy())

    def serial_correlation_test(self) -> HypothesisTest:
        """Test whether a unit's errors are correlated from one period to the next.

        Notes
        -----
        The statistic sums the products of each unit's successive residuals, less the mean that
        the effects and regressors give them, and is positive for positive correlation. It allows
        for unequal variances, heavy tails, common shocks and gaps. With unit effects it needs
        three periods, and with just three it assumes that they have the same variance on average.
        A lagged outcome among the regressors distorts it.

        Examples
        --------
        >>> import spatialendog as se
        >>> data, w = se.datasets.munnell()
        >>> model = se.SARIV.from_formula("np.log(gsp) ~ np.log(emp)", data, w, transform="r",
        ...                               ids="state", time="year", absorb=["state", "year"])
        >>> res = model.fit(cov_type="cluster", groups="state")
        >>> res.serial_correlation_test().pvalue < 0.001
        True
        """
        return error_tests.serial_correlation_test(self._linearised_fit())

    def common_shock_test(self) -> HypothesisTest:
        """Test whether a panel without period effects needs them.

        Notes
        -----
        It is an F test of the period means of the residuals, which allows for serial correlation
        and unequal variances. It takes the units as independent, so spatial correlation that the
        model leaves in the errors also makes it reject.
        """
        return error_tests.common_shock_test(self._linearised_fit())

    def heteroskedasticity_test(self) -> HypothesisTest:
        """Test whether the errors' variance depends on the exogenous variables.

        Notes
        -----
        It is Glejser's test of the absolute residuals, in a form that allows for skewness, heavy
        tails, absorbed effects and serial correlation. Its variables are the exogenous regressors
        and the formula's instruments, and their absolute deviations from their means or effects.

        Examples
        --------
        >>> import spatialendog as se
        >>> res = se.SAR.from_formula("CRIME ~ INC", *se.datasets.columbus(), transform="r").fit()
        >>> res.heteroskedasticity_test().df
        2
        """
        return error_tests.heteroskedasticity_test(self._linearised_fit())

    def _error_notes(self) -> list[Note]:
        """A warning, if the residuals show something that the covariance ignores."""
        model = self.model
        for_variances = self._call_for_unequal_variances()
        if model.sample.panel is None and not for_variances:
            return []
        if leaves_nothing_to_check(model.sample, self._covariance) or self._passes_screen():
            return []
        try:
            fit = self._linearised_fit()
        except NotApplicableError:
            return []
        takes_clusters = model._covariances.reason("cluster") is None
        estimates = self.params.to_numpy(), model.exog_names
        return ErrorChecks(fit, self._covariance, *estimates, takes_clusters, for_variances).notes()

    def _passes_screen(self) -> bool:
        """Whether what the fit has already computed rules a warning out."""
        if self._loading is None or self.model.var_weights is not None:
            return False
        instruments = self._instruments.basis.q  # type: ignore[attr-defined]
        fit = TwoStage(self.params.to_numpy(), self._wresid, instruments, self._loading)
        variances = np.diag(self.cov_params_default.to_numpy())
        return ErrorScreen(self.model._working, fit, self._covariance, variances).is_clear()

    def _call_for_unequal_variances(self) -> str:
        """The fit that allows for unequal variances; empty if this one does."""
        model = self.model
        call = 'fit(cov_type="HC1")'
        if not self._covariance.equal_variances:
            return ""
        if model._covariances.reason("HC1"):
            return f"{model._iv_counterpart or 'SARIV'} and its {call}"
        return call

    def _spatial_slopes(self, process: Process) -> Array:
        """Minus the derivative of S y in each parameter of S."""
        return process.spatial_terms(self.model._working.y)

    def _linearised_fit(self) -> LinearisedFit:
        """The regression of the errors on their derivatives, at the estimates."""
        model = self.model
        sample = model._working
        params = self.params.to_numpy()
        resid = self._wresid
        size = blas.dnrm2(resid)
        saturated = len(resid) <= len(params) + sample.projection.rank
        if saturated or not _PERFECT_FIT * blas.dnrm2(sample.y) < size < np.inf:
            raise NotApplicableError("The fit is exact, so it says nothing of the errors.")
        slopes = model._wexog
        if model.k_spatial and model._process_class is not None:
            process = model._process(params)
            slopes = process.whiten(stack_columns(slopes, self._spatial_slopes(process)))
        k = model._wexog.shape[1]
        exogenous = np.ones(k, dtype=bool)
        instruments = getattr(self, "_instruments", None)
        basis = None
        k_mean = slopes.shape[1]
        if instruments is not None:
            exogenous = ~model._endogenous
            basis = instruments.basis.q
        if model.k_spatial > model._k_lags:  # the errors' own parameter, to first order
            slopes = stack_columns(slopes, model._all_weights[-1].matrix @ resid)
        return LinearisedFit.of(sample, resid, slopes, exogenous, basis, k_mean)
