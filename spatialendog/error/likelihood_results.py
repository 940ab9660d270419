"""The results of the error and SARAR models' likelihood fits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from spatialendog._typing import Array
from spatialendog.base.likelihood import LikelihoodResults
from spatialendog.base.results import Fit
from spatialendog.error.base import ErrorResults
from spatialendog.error.information import Scores, kernels
from spatialendog.error.process import ErrorProcess
from spatialendog.error.qmle import ErrorLikelihood
from spatialendog.error.search import Peak
from spatialendog.exceptions import (
    ConvergenceWarning,
    NotApplicableError,
    Note,
    WeakIdentificationWarning,
)
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.linalg import traces
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.operator import LogDet
from spatialendog.sar.lag import LagResults

# Within this log-likelihood of the maximum, a point is in the 95% confidence set of (rho, lambda).
_CLOSE = stats.chi2.ppf(0.95, 2) / 2


class ErrorLikelihoodResults(ErrorResults, LikelihoodResults):
    """A likelihood fit with spatial errors.

    Attributes
    ----------
    logdet_method : str
        How the log-determinants were computed.
    """

    def __init__(self, model: Any, fit: Fit, found: ErrorLikelihood, use_t: bool) -> None:
        super().__init__(model, fit, found.llf, use_t)
        self._at, self._signal = found.at, found.signal
        self.logdet_method = "; ".join(dict.fromkeys(at.method for at in found.at))
        if not all(at.method.startswith("exact") for at in found.at):
            cov = found.cov[-model.k_spatial :, -model.k_spatial :]
            share = np.max(np.abs(cov) @ [at.error for at in found.at] / np.sqrt(np.diag(cov)))
            text = (
                f"Approximate log-determinant ({self.logdet_method}); its estimated error in the "
                f"estimates is {share:.2%} of a standard error. The log-likelihood, AIC and BIC "
                'are approximate too. logdet="exact" avoids both.'
            )
            self._add_notes([Note(text)])
        if found.error > 5e-3:
            text = "A trace missed its tolerance, so standard errors may be off by over 0.5%."
            self._add_notes([Note(text, ConvergenceWarning)])

    def moran_test(self) -> HypothesisTest:
        """Test the innovations for spatial correlation, allowing for the estimated parameters.

        Notes
        -----
        z = (e'Me/s²) / sqrt(v), where v is what remains of the variance tr(M'M + M²) after a
        regression on the scores of the spatial parameters. z² is the LM test against a second
        autoregression in the errors. It assumes constant variance.
        """
        operators, resid = self.model._operators, self.resid.to_numpy()
        matrix, exact = operators[-1].matrix, traces.is_exact(operators[-1])
        own = kernels(operators, np.array([at.rho for at in self._at]), exact)
        scores = Scores(
            operators[0],
            [*own, lambda block, transpose: (matrix.T if transpose else matrix) @ block],
            [*self._at, LogDet(0.0, 0.0, 0.0, matrix.multiply(matrix.T).sum(), "exact")],
            np.append(self._signal, 0.0),
            exact,
        )
        left, total = np.diag(scores.summarise(_left_and_total)[0])
        self._release()
        if left <= 1e-9 * total:
            raise NotApplicableError(
                "Here the spatial parameters absorb all error correlation, so none is left to "
                "test. Test lambda itself with t_test."
            )
        z = resid @ (matrix @ resid) / self.scale / np.sqrt(left)
        return HypothesisTest.normal("Moran's test", "the innovations are uncorrelated", z)

    def _llf_correction(self) -> float:
        pairs = [
            (operator, at)
            for j, at in enumerate(self._at)
            if not at.method.startswith("exact")
            for operator in [self.model._operators[j]]
        ]
        correction = sum(operator.precise_logdet(at.rho) - at.value for operator, at in pairs)
        self._release()
        return correction


def _left_and_total(information: Array) -> Array:
    """The last score's variance given the others, and its whole variance, on a diagonal."""
    cross, total = information[-1, :-1], information[-1, -1]
    left = total - cross @ np.linalg.lstsq(information[:-1, :-1], cross, rcond=None)[0]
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
        model, lam = self.model, self.params.iloc[-1]
        model._require_data()
        q = orthonormal_basis(model.exog).q
        if not q.size:
            raise NotApplicableError("The model has no coefficients to compare. Add a regressor.")
        filtered = orthonormal_basis(model._process(self.params).whiten(q))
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
        gap = axes[kept] @ (q.T @ self.disturbances.to_numpy()) / sizes[kept]
        null = "least squares and the error model estimate the same coefficients"
        return HypothesisTest.chi2("Spatial Hausman test", null, gap @ gap / self.scale, kept.sum())


class SARARResults(LagResults, ErrorLikelihoodResults):
    """A fit with a spatial lag and spatial errors, by quasi-maximum likelihood.

    Attributes
    ----------
    peaks : DataFrame
        ``rho``, ``lambda`` and ``llf`` at each local maximum that was found, the fit's first.
    """

    def __init__(
        self, model: Any, fit: Fit, found: ErrorLikelihood, use_t: bool, peaks: Sequence[Peak]
    ) -> None:
        super().__init__(model, fit, found, use_t)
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
        self._check_rho()

    def _fitted_process(self) -> ErrorProcess:
        process = cast(ErrorProcess, super()._fitted_process())
        assert process.lag is not None
        process.lag.known = self._at[0]
        return process
