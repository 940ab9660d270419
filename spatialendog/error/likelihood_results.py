"""The results of the error and SARAR models' likelihood fits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from spatialendog._typing import Array
from spatialendog.base.likelihood import LikelihoodResults
from spatialendog.base.refit import errors_unchecked
from spatialendog.base.results import Fit
from spatialendog.error.base import ErrorResults
from spatialendog.error.engine import quadratic_forms
from spatialendog.error.process import ErrorProcess
from spatialendog.error.removal import Removal
from spatialendog.estimation.accuracy import MISSED_TRACE
from spatialendog.estimation.process import Process
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.exceptions import (
    NotApplicableError,
    Note,
    WeakIdentificationWarning,
)
from spatialendog.inference.diagnostics import incidental
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.linalg.basis import Basis, orthonormal_basis
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.sar.lag import LagResults
from spatialendog.sar.limits import explosion_notes

# Within this log-likelihood of the maximum, a point is in the 95% confidence set of (rho, lambda).
_CLOSE = stats.chi2.ppf(0.95, 2) / 2
_MANY_CLUSTERS = 100
_MANY_ROWS = 500


@dataclass(frozen=True)
class Point:
    """What the scores need of a fit, beyond its data."""

    at: tuple[LogDet, ...]
    signal: Array  #: the variance of the linear part of each spatial parameter's score
    centres: Array | None  #: tr MK, if the scores were adjusted


class ErrorLikelihoodResults(ErrorResults, LikelihoodResults):
    """A likelihood fit with spatial errors.

    Attributes
    ----------
    logdet_method : str
        How the log-determinants were computed.
    scale_bse : float
        The standard error of ``scale``. Unless the errors are normal, use the sandwich.
    """

    def __init__(self, model: Any, fit: Fit, found: ScoreEstimate, use_t: bool) -> None:
        super().__init__(model, fit, found.llf, use_t)
        logdets = tuple(found.logdets)
        centres = found.scores.means * found.scores.df if self._estimator.adjusted else None
        self.scale_bse = found.scale_bse
        self._point = Point(logdets, found.signal.copy(), centres)
        self.logdet_method = "; ".join(dict.fromkeys(at.method for at in logdets))
        if not all(at.exact for at in logdets):
            cov = found.cov_theta
            share = np.max(np.abs(cov) @ [at.error for at in logdets] / np.sqrt(np.diag(cov)))
            text = (
                f"Approximate log-determinant ({self.logdet_method}); its estimated error in the "
                f"estimates is {share:.2%} of a standard error. The log-likelihood, AIC and BIC "
                'are approximate too. logdet="exact" avoids both.'
            )
            self._add_notes([Note(text)])
        if not found.precise:
            self._add_notes([MISSED_TRACE])
        self._check_lambda()
        self._check_explosion()
        if not self._estimator.adjusted:
            self._check_effects()
        self._release()

    def _check_explosion(self) -> None:
        """Warn if shocks grow along one-way links, judging each parameter given the other."""
        operators = self.model._operators
        if not any(operator.nearly_acyclic for operator in operators):
            return
        spatial = self.model._layout.spatial
        cov = self.cov_params().iloc[spatial, spatial]
        errors = np.abs(np.diag(np.linalg.inv(cov))) ** -0.5
        for name, error, operator in zip(cov.index, errors, operators, strict=True):
            self._add_notes(explosion_notes(name, self.params[name], error, operator))

    def _check_effects(self) -> None:
        """Warn, once, if fixed effects spoil a likelihood estimate."""
        model = self.model
        kernels = ErrorProcess(model._operators, model._layout.theta(self.params)).kernels()
        for j, (name, error) in enumerate(self.bse.iloc[model._layout.spatial].items()):
            kernel = partial(kernels[j], tolerance=1e-6)
            given = (
                model._working.regressors,
                model._working.projection,
                model._operators[j],
                kernel,
            )
            if notes := incidental.likelihood_notes(*given, self._point.at[j].trace, (name, error)):
                self._add_notes(notes)
                return

    def _filtered_basis(self, columns: Array) -> Basis:
        return self.model._effects().filtered_basis(self.params["lambda"], columns)

    def _adjusted(self) -> Any:
        """The adjusted fit of the same model, at which tests hold despite absorbed effects."""
        with errors_unchecked():
            return cast(Any, self.model).fit(method="adjusted")

    def moran_test(self) -> HypothesisTest:
        """Test the innovations for spatial correlation, allowing for the estimated parameters.

        Notes
        -----
        z = (e'Me/s²) / sqrt(v), where v is what remains of the variance tr(M'M + M²) after a
        regression on the scores of the spatial parameters. z² is the LM test against a second
        autoregression in the errors. It assumes constant variance. With absorbed effects it is
        taken at the adjusted estimate, and centred as that is. After a robust fit it warns and uses
        the plain estimate.
        """
        if not self._covariance.equal_variances:
            return self._plain_fit("Moran's test").moran_test()
        if self.absorbed and not self._estimator.adjusted:
            return self._adjusted().moran_test()
        operators = self.model._operators
        resid = self._wresid
        matrix = operators[-1].matrix
        basis = self._filtered_basis(self.model._wexog)
        lag = operators[-1].product
        point = self._point
        exact = traces.is_exact(operators[0])
        own = quadratic_forms(operators, point.at, point.signal, exact, point.centres, basis)
        centre = 0.0
        if point.centres is not None:
            removal = Removal(self.model._effects(), operators[-1])
            tolerance = wanted().score * float(np.linalg.norm(matrix.data))
            centre = -removal(self.params["lambda"], basis, lag, tolerance)
        scores = own.with_form(lag, centre, traces.square_diagonal(matrix).sum())
        left, total = np.diag(scores.summarise(_left_and_total))
        self._release()
        if left <= 1e-9 * total:
            raise NotApplicableError(
                "Here the spatial parameters absorb all error correlation, so none is left to "
                "test. Test lambda itself with t_test."
            )
        z = (resid @ (matrix @ resid) / self.scale - centre) / np.sqrt(left)
        return HypothesisTest.normal("Moran's test", "the innovations are uncorrelated", z)

    def _llf_correction(self) -> float:
        pairs = [
            (operator, at)
            for j, at in enumerate(self._point.at)
            if not at.exact
            for operator in [self.model._operators[j]]
        ]
        correction = sum(operator.precise_logdet(at.rho) - at.value for operator, at in pairs)
        self._release()
        return correction


def _left_and_total(variance: Array, slopes: Array) -> Array:
    """The last score's variance given the others, and its whole variance, on a diagonal."""
    weights = np.append(-np.linalg.lstsq(slopes[:-1, :-1].T, slopes[-1, :-1], rcond=None)[0], 1)
    left = weights @ variance @ weights
    total = variance[-1, -1]
    return np.diag([max(left, 1e-12 * total), total])


class SEMResults(ErrorLikelihoodResults):
    """A fit of the spatial error model by quasi-maximum likelihood."""

    def hausman_test(self) -> HypothesisTest:
        """Pace and LeSage's test that least squares and this fit estimate the same beta.

        Both are consistent under the error model. A rejection points to an omitted lag of y, or
        to omitted variables that go with the regressors: try ``durbin=True`` or ``SAR``.

        Notes
        -----
        With d the difference of the estimates, the statistic is d'(V₀ - V)⁻¹d, where
        V = s²(X'B'BX)⁻¹ and V₀ = s²(X'X)⁻¹X'B⁻¹B⁻ᵀX(X'X)⁻¹ (Pace and LeSage, 2008). A direction
        in which the two estimators coincide is left out of the degrees of freedom.

        Examples
        --------
        >>> import spatialendog as se
        >>> data, w = se.datasets.columbus()
        >>> res = se.SEM.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()
        >>> round(res.hausman_test().statistic, 3)
        5.256
        """
        if not self._covariance.equal_variances:
            return self._plain_fit("The spatial Hausman test").hausman_test()
        if self.absorbed and not self._estimator.adjusted:
            return self._adjusted().hausman_test()
        model = self.model
        lam = self.params["lambda"]
        model._require_data()
        q = orthonormal_basis(model._wexog, model._working.projection).q
        if not q.size:
            raise NotApplicableError("The model has no coefficients to compare. Add a regressor.")
        filtered = self._filtered_basis(q)
        # Each estimator's error is linear in the innovations, and so is their difference.
        ordinary = model._operator.solve(lam, q, transpose=True)
        difference = ordinary - filtered.q @ filtered.r_inverse.T
        self._release()
        _, sizes, axes = np.linalg.svd(difference, full_matrices=False)
        kept = sizes > 1e-9 * np.linalg.norm(ordinary)
        if not kept.any():
            raise NotApplicableError(
                "With these regressors and weights the fit equals least squares, so there is "
                "nothing to compare. Add a regressor that varies."
            )
        gap = axes[kept] @ (q.T @ self.model._disturbances(self.params.to_numpy())) / sizes[kept]
        null = "least squares and the error model estimate the same coefficients"
        return HypothesisTest.chi2("Spatial Hausman test", null, gap @ gap / self.scale, kept.sum())


class SARARResults(LagResults, ErrorLikelihoodResults):
    """A fit with a spatial lag and spatial errors, by quasi-maximum likelihood.

    Attributes
    ----------
    peaks : DataFrame
        ``rho``, ``lambda`` and ``llf`` at each local maximum that was found, the fit's first.
    """

    def __init__(self, model: Any, fit: Fit, found: ScoreEstimate, use_t: bool) -> None:
        super().__init__(model, fit, found, use_t)
        peaks = found.points
        rows = [(*peak.theta, self.llf + peak.height - peaks[0].height) for peak in peaks]
        self.peaks = pd.DataFrame(rows, columns=["rho", "lambda", "llf"])
        if len(rows) > 1:
            rho, lam, llf = rows[1]
            note = Note(
                f"The likelihood has another peak at rho = {rho:.4g}, lambda = {lam:.4g}, lower "
                f"by {self.llf - llf:.3g}."
            )
            if self.llf - llf < _CLOSE:
                text = (
                    f"{note.text} The data cannot tell the two apart, and the intervals and "
                    "impacts describe the higher alone. Fit SAR or SEM, or add regressors that "
                    "explain y."
                )
                note = replace(note, text=text, category=WeakIdentificationWarning)
            self._add_notes([note])
        errors = self._covariance
        enough = _MANY_CLUSTERS if errors.correlated else _MANY_ROWS
        if not errors.equal_variances and errors.independent_sums(self.nobs) < enough:
            text = (
                f"With under {enough} {errors.sums_name}, rho and lambda are hard to tell apart, "
                "and their robust intervals can be too short: most of all with unobserved rows, "
                "and for the indirect effect of a weak regressor. SAR and SEM cover better."
            )
            self._add_notes([Note(text)])
        self._check_rho()

    def _fitted_process(self) -> Process:
        process = super()._fitted_process()
        lag = cast(ErrorProcess, process.observed).lag
        assert lag is not None
        lag.known = self._point.at[0]
        return process
