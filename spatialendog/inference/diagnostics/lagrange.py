"""Tests for choosing a spatial model, from a fit by least squares."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatialendog._typing import Transform
from spatialendog.checks import check_level, known_options
from spatialendog.exceptions import NotApplicableError, OptionError, WeightsError, issue
from spatialendog.inference.diagnostics.incidental import score_notes
from spatialendog.inference.diagnostics.lagrange_fits import TestedFit
from spatialendog.inference.diagnostics.lagrange_scores import Score
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.linalg import moran
from spatialendog.linalg.basis import in_span


@dataclass(frozen=True, repr=False)
class LMTests:
    """Moran's test, and the LM tests against a spatial lag and against spatial errors."""

    moran: HypothesisTest
    error: HypothesisTest
    lag: HypothesisTest
    robust_error: HypothesisTest
    robust_lag: HypothesisTest
    sarma: HypothesisTest
    #: In words, the unequal variances or the clusters that the tests allow for; else empty.
    allows_for: str = ""

    def summary_frame(self) -> pd.DataFrame:
        """One row for each test."""
        columns = ["statistic", "pvalue", "distribution", "null"]
        tests = {key: each for key, each in vars(self).items() if isinstance(each, HypothesisTest)}
        rows = {key: [getattr(test, c) for c in columns] for key, test in tests.items()}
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
        if self.allows_for:
            table += f"\nThe tests allow for {self.allows_for}."
            advice = advice if name == "OLS" else f"fit {name} next, with the same covariance"
        return f"{table}\nAt the 5% level {reason}: {advice}."


def moran_after_least_squares(results: Any) -> HypothesisTest:
    """Moran's test on the residuals of an ``SLX`` fit."""
    tested = TestedFit.of_slx(results)
    z = _moran_z(tested, tested.scores()[0])
    return HypothesisTest.normal("Moran's test", "the errors are spatially uncorrelated", z)


@known_options
def lm_tests(
    results: Any,
    W: Any = None,
    *,
    ids: Any = None,
    transform: Transform | None = None,
    time: Any = None,
) -> LMTests:
    """Test the residuals of least squares for spatial dependence.

    Parameters
    ----------
    results : SLX results, or statsmodels OLS results
        An ``SLX`` fit brings its own W, effects and regression weights. After either kind, the
        tests allow for unequal variances or for clusters if the fit's covariance does.
    W, ids, transform, time
        For statsmodels' results only, as in ``from_formula``. Rows that OLS dropped are cut from W.

    Notes
    -----
    With s² = e'e/n, T = tr(W'W + W²), d_e = e'We/s², d_l = e'Wy/s² and D = T + ‖MWXb‖²/s²,
    the error test is d_e²/T and the lag test d_l²/D. The robust forms (Anselin, Bera, Florax
    and Yoon, 1996) are (d_e - T d_l/D)²/(T - T²/D) and (d_l - d_e)²/(D - T).

    With absorbed effects, or after a robust fit, e'We is centred and takes its variance from the
    residuals that the effects and regressors leave. After a clustered fit it holds only the
    products between clusters.

    Examples
    --------
    >>> import spatialendog as se
    >>> import statsmodels.formula.api as smf
    >>> data, w = se.datasets.columbus()
    >>> tests = lm_tests(smf.ols("CRIME ~ INC + HOVAL", data).fit(), w, transform="r")
    >>> round(tests.lag.statistic, 3), tests.next_model()
    (8.898, 'SAR')
    >>> slx = se.SLX.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()
    >>> round(lm_tests(slx).lag.statistic, 3)
    4.827
    """
    tested = _read_fit(results, W, ids, transform, time)
    fit = tested.fit
    lagged_trend = fit.basis.effects.residual(fit.weights.lag(fit.trend))
    if in_span(lagged_trend[:, None], fit.basis.q @ fit.basis.r):
        raise NotApplicableError(
            "The lag of the fitted values adds nothing to the regressors, so a spatial lag cannot "
            "be told from spatial errors. Add a regressor that varies."
        )
    if tested.is_classical:
        matrix = fit.weights.matrix
        issue(score_notes(tested.exog, matrix, moran.square_trace(matrix)))
    quadratic, linear, allowance = tested.scores()
    lag = (quadratic.value + linear.value) ** 2 / (quadratic.variance + linear.variance)
    # A small lag moves both scores in proportion to their slopes, and so leaves this contrast be.
    contrast = linear.slope * quadratic.value - quadratic.slope * linear.value
    variance = linear.slope**2 * quadratic.variance + quadratic.slope**2 * linear.variance
    chi2 = HypothesisTest.chi2
    no_errors = "no spatially correlated errors"
    no_lag = "no spatial lag of y"
    z = _moran_z(tested, quadratic)
    return LMTests(
        moran=HypothesisTest.normal("Moran's test", "no spatial dependence", z),
        error=chi2("LM error test", no_errors, quadratic.z**2, 1),
        lag=chi2("LM lag test", no_lag, lag, 1),
        robust_error=chi2(
            "Robust LM error test", f"{no_errors}, allowing a small lag", contrast**2 / variance, 1
        ),
        robust_lag=chi2(
            "Robust LM lag test", f"{no_lag}, allowing small error correlation", linear.z**2, 1
        ),
        sarma=chi2(
            "LM SARMA test", "neither lag nor error dependence", quadratic.z**2 + linear.z**2, 2
        ),
        allows_for=allowance,
    )


def _read_fit(results: Any, W: Any, ids: Any, transform: Any, time: Any) -> TestedFit:
    model = getattr(results, "model", None)
    if getattr(results, "_is_least_squares", False):
        if any(option is not None for option in (W, ids, transform, time)):
            raise OptionError(
                "An SLX fit has its own W, matched to its rows. Call lm_tests(results) alone, and "
                "for other weights fit again with those."
            )
        if len(results.model.sample.weights) > 1:
            raise WeightsError("lm_tests takes a single W. Fit SLX with each in turn.")
        return TestedFit.of_slx(results)
    if type(model).__name__ != "OLS" or results.model.endog is None:
        raise NotApplicableError(
            "lm_tests needs an SLX fit, or a statsmodels OLS fit with its data. For weighted least "
            "squares fit SLX with var_weights=, and for another spatial model use its moran_test()."
        )
    if W is None:
        raise OptionError("A statsmodels fit has no spatial weights. Call lm_tests(results, W).")
    return TestedFit.of_ols(results, W, ids, transform, time)


def _moran_z(tested: TestedFit, quadratic: Score) -> float:
    if not tested.is_classical:  # the score has then been centred, as Moran's statistic is
        return quadratic.z
    fit = tested.fit
    return moran.residual_z(fit.resid, moran.symmetric_part(fit.weights.matrix), fit.basis.q)
