"""Tests for choosing a spatial model, from an OLS fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Transform
from spatialendog.checks import check_level, known_options
from spatialendog.exceptions import NotApplicableError, WeightsError, issue
from spatialendog.inference.diagnostics.demeaned_moran import moran_moments
from spatialendog.inference.diagnostics.incidental import score_notes
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inputs.rows.matching import Rows, read_panel
from spatialendog.inputs.rows.ols import rows_of_ols
from spatialendog.inputs.sample import match_weights
from spatialendog.linalg import moran
from spatialendog.linalg.basis import in_span, orthonormal_basis


@dataclass(frozen=True, repr=False)
class LMTests:
    """Moran's test, and the LM tests against a spatial lag and against spatial errors."""

    moran: HypothesisTest
    error: HypothesisTest
    lag: HypothesisTest
    robust_error: HypothesisTest
    robust_lag: HypothesisTest
    sarma: HypothesisTest

    def summary_frame(self) -> pd.DataFrame:
        """One row for each test."""
        columns = ["statistic", "pvalue", "distribution", "null"]
        rows = {key: [getattr(test, c) for c in columns] for key, test in vars(self).items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def next_model(self, alpha: float = 0.05) -> str:
        """The name of the class to fit next: "OLS", "SAR", "SEM" or "SARAR".

        Notes
        -----
        If neither plain LM test rejects at level ``alpha``, least squares stands, and if one does
        it names the model. If both do, the robust pair decides: "SARAR" if both reject, and
        otherwise the model of the larger statistic.
        """
        return self._advice(check_level(alpha))[0]

    def _advice(self, alpha: float) -> tuple[str, str]:
        lag = self.lag.pvalue < alpha
        error = self.error.pvalue < alpha
        if not lag and not error:
            return "OLS", "neither LM test rejects"
        if lag != error:
            return "SAR" if lag else "SEM", f"only the {'lag' if lag else 'error'} test rejects"
        weaker, stronger = sorted([self.robust_lag, self.robust_error], key=lambda t: t.statistic)
        if weaker.pvalue < alpha:
            return "SARAR", "both robust tests reject"
        name, kind = ("SAR", "lag") if stronger is self.robust_lag else ("SEM", "error")
        if stronger.pvalue < alpha:
            return name, f"of the robust tests only the {kind} test rejects"
        return name, f"neither robust test rejects, but the {kind} test comes nearer"

    def __repr__(self) -> str:
        name, reason = self._advice(0.05)
        advice = (
            "keep OLS" if name == "OLS" else f"fit {name} next, or {name}IV for unequal variances"
        )
        table = self.summary_frame().to_string(float_format="{:.4f}".format)
        return f"{table}\nAt the 5% level {reason}: {advice}."


def moran_after_least_squares(results: Any) -> HypothesisTest:
    """Moran's test on the residuals of an ``SLX`` fit."""
    model = results.model
    resid = results._wresid
    basis = model._basis()
    mean, variance = moran_moments(model._operator, basis)
    ratio = basis.df * resid @ (model._weights.matrix @ resid) / (resid @ resid)
    z = (ratio - mean) / np.sqrt(variance)
    return HypothesisTest.normal("Moran's test", "the errors are spatially uncorrelated", z)


@known_options
def lm_tests(
    results: Any, W: Any, *, ids: Any = None, transform: Transform | None = None, time: Any = None
) -> LMTests:
    """Test the residuals of a statsmodels OLS fit for spatial dependence.

    Parameters
    ----------
    results : statsmodels OLS results
    W, ids, transform, time
        As in ``from_formula``. Rows that OLS dropped are cut from W.

    Notes
    -----
    With s² = e'e/n, T = tr(W'W + W²), d_e = e'We/s², d_l = e'Wy/s² and D = T + ‖MWXb‖²/s²,
    the error test is d_e²/T and the lag test d_l²/D. The robust forms (Anselin, Bera, Florax
    and Yoon, 1996) are (d_e - T d_l/D)²/(T - T²/D) and (d_l - d_e)²/(D - T). All assume errors
    of constant variance.

    Examples
    --------
    >>> import spatialendog as se
    >>> import statsmodels.formula.api as smf
    >>> data, w = se.datasets.columbus()
    >>> tests = lm_tests(smf.ols("CRIME ~ INC + HOVAL", data).fit(), w, transform="r")
    >>> round(tests.lag.statistic, 3), tests.next_model()
    (8.898, 'SAR')
    """
    if type(getattr(results, "model", None)).__name__ != "OLS" or results.model.endog is None:
        raise NotApplicableError(
            "lm_tests needs a statsmodels OLS fit with its data. For a spatial model use its "
            "moran_test()."
        )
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
    matrix = weights[0].matrix
    y = results.model.endog
    basis = orthonormal_basis(results.model.exog)
    resid = basis.residual(y)
    lagged_fit = matrix @ (y - resid)
    scale = resid @ resid / len(y)
    if in_span(lagged_fit[:, None], results.model.exog):
        raise NotApplicableError(
            "The lag of the fitted values adds nothing to the regressors, so a spatial lag cannot "
            "be told from spatial errors. Add a regressor that varies."
        )
    t = moran.square_trace(matrix)
    issue(score_notes(results.model.exog, matrix, t))
    signal = np.sum(basis.residual(lagged_fit) ** 2) / scale
    d = t + signal
    error = resid @ (matrix @ resid) / scale
    lag = resid @ (matrix @ y) / scale
    robust_lag = (lag - error) ** 2 / signal
    chi2 = HypothesisTest.chi2
    no_errors = "no spatially correlated errors"
    no_lag = "no spatial lag of y"
    z = moran.residual_z(resid, moran.symmetric_part(matrix), basis.q)
    return LMTests(
        moran=HypothesisTest.normal("Moran's test", "no spatial dependence", z),
        error=chi2("LM error test", no_errors, error**2 / t, 1),
        lag=chi2("LM lag test", no_lag, lag**2 / d, 1),
        robust_error=chi2(
            "Robust LM error test",
            f"{no_errors}, allowing a small lag",
            (error - t * lag / d) ** 2 / (t * signal / d),
            1,
        ),
        robust_lag=chi2(
            "Robust LM lag test", f"{no_lag}, allowing small error correlation", robust_lag, 1
        ),
        sarma=chi2(
            "LM SARMA test", "neither lag nor error dependence", robust_lag + error**2 / t, 2
        ),
    )
