"""The spatial-lag model by quasi-maximum likelihood."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from spatialendog._typing import Array, LogDetChoice, SARCovariance, SARMethod
from spatialendog.base.likelihood import (
    LikelihoodResults,
    gaussian_derivatives,
)
from spatialendog.base.results import Fit
from spatialendog.base.score_model import SCORE_COVARIANCES, ScoreModel, as_fit, wants_exact
from spatialendog.checks import check_level, check_positive, known_options
from spatialendog.covariance.base import Covariance
from spatialendog.estimation.accuracy import MISSED_TRACE
from spatialendog.estimation.estimators import ADJUSTED, LINEARIZED, QMLE, Estimator
from spatialendog.estimation.process import Process
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.exceptions import (
    ConvergenceWarning,
    IdentificationError,
    InferenceWarning,
    Note,
    OptionError,
)
from spatialendog.inference.estimates import wald
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inputs.instruments import spatial_instruments
from spatialendog.linalg.basis import stack_columns
from spatialendog.linalg.iv import two_stage
from spatialendog.linalg.moran import symmetric_part
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.logdet import LogDet
from spatialendog.sar.engine import LagEngine
from spatialendog.sar.lag import LagResults
from spatialendog.sar.limits import explosion_notes
from spatialendog.sar.linearized import newton_step
from spatialendog.sar.process import LagProcess
from spatialendog.sar.qmle import LagLikelihood


class LagLikelihoodModel(ScoreModel):
    """The Gaussian likelihood of y = rho Wy + X beta + e."""

    _spatial_parameter = "rho"
    _process_class = LagProcess
    _exact_advice = 'logdet="exact" avoids it.'

    def _log_jacobian(self, params: Array) -> float:
        operator = self._operator
        rho = params[self._layout.position("rho")]
        return operator.precise_logdet(rho) if operator.admits(rho) else -np.inf

    def _derivatives(self, params: Array, resid: Array, scale: float) -> tuple[Array, Array]:
        slopes = self._demeaned(stack_columns(self._wexog, self._weights.lag(self._working.y)))
        score, hessian = gaussian_derivatives(resid, slopes, scale)
        operator = self._operator
        rho = self._layout.position("rho")
        at = operator.logdet(params[rho], operator.score_tolerance)
        score[rho] -= at.trace
        hessian[rho, rho] -= at.trace_square
        return score, hessian

    def _engine(self, logdet: Any) -> LagEngine:
        return LagEngine(self._working_sample(), wants_exact(logdet))


class SAR(LagLikelihoodModel):
    """The spatial autoregressive model y = rho Wy + X beta + e, by quasi-maximum likelihood.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the regressors. Add the constant yourself, or use ``from_formula``.
    W, ids, transform, durbin, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> res = se.SAR.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()
    >>> res.params.round(3).to_dict()
    {'Intercept': 45.603, 'INC': -1.049, 'HOVAL': -0.266, 'rho': 0.423}
    """

    _iv_counterpart = "SARIV"
    _why_no_var_weights = ""
    _covariances = SCORE_COVARIANCES
    _for_few_rows: ClassVar[dict[Estimator, str]] = {QMLE: 'method="adjusted"'}

    @known_options
    def fit(
        self,
        method: SARMethod | SARCovariance | None = None,
        cov_type: SARCovariance = "nonrobust",
        *,
        logdet: LogDetChoice = "auto",
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool | None = None,
    ) -> "SARResults":
        """Estimate the model.

        Parameters
        ----------
        method : {"qmle", "adjusted", "linearized"}, optional
            The maximum; the root of the score, centred for the regressors and fixed effects; or
            one Newton step towards the maximum from 2SLS. The default is ``"adjusted"`` if
            effects are absorbed or the covariance is robust, and else ``"qmle"``.
            A first argument may name the method or the covariance type.
        cov_type : {"nonrobust", "oim", "sandwich", "HC0", "HC1", "cluster"}
            The first three assume independent errors of constant variance: the inverse of the
            expected information, that of the observed one, as in Stata, and a correction for
            skewed and heavy-tailed errors. ``"HC0"`` allows unequal variances, and ``"HC1"``
            multiplies its covariance by n / (n - k). ``"cluster"`` allows any correlation within
            ``groups``. These three centre the score for such errors, and so change the estimates.
        logdet : {"auto", "exact"}
            Where an exact log|I - rho W| would take over about a second, ``"auto"`` allows a
            series whose estimated error in rho is under 1% of a standard error. It
            holds the centring of the adjusted score to the same, and ``"exact"`` makes both exact.
        groups : str or array, optional
            The clusters, given as for ``absorb``. With C of them the covariance has the factor
            C / (C - 1), and t has C - 1 degrees of freedom.
        cov_kwds : dict, optional
            ``groups``, in statsmodels' manner.
        debiased : bool
            Give ``"HC0"`` the factor of ``"HC1"``, and ``"cluster"`` Stata's further factor
            (n - 1) / (n - k). Under equal variances use ``"adjusted"``.
        use_t : bool, optional
            Use Student's t for intervals and tests; by default, with the adjusted score.

        Notes
        -----
        Maximises log|I - rho W| - n/2 log(2 pi s²) - e'e/(2 s²), e = y - rho Wy - X beta, over
        the interval around 0 in which I - rho W is invertible. The covariances are equations
        (22) and (23) of Lee and Yu (2008). With M the projection off the regressors and effects,
        m its rank and G = W (I - rho W)⁻¹, the adjusted score is m (Wy)'Me / e'Me - tr(MG)
        (Martellosio and Hillier, 2020). Under unequal variances it is (Wy)'Me - e'MDMe, where D
        is diagonal with D_ii = (MG)_ii / M_ii, after Liu and Yang (2015). With clusters D is
        G₀ + cI, where G₀ holds G's entries within clusters and c = tr(M(G - G₀)) / m.

        Examples
        --------
        >>> import spatialendog as se
        >>> data, w = se.datasets.munnell()
        >>> model = se.SAR.from_formula("np.log(gsp) ~ np.log(emp)", data, w, transform="r",
        ...                             ids="state", time="year", absorb=["state", "year"])
        >>> model.fit(cov_type="cluster", groups="state").diagnostics
        {'Clusters': (48,)}
        """
        model, chosen, use_t, covariance = self._read_fit(
            method, use_t, cov_type, debiased, "linearized", groups=groups, cov_kwds=cov_kwds
        )
        return model._fit(chosen, covariance, logdet, use_t)

    def _fit(self, method: str, covariance: Covariance, logdet: str, use_t: bool) -> "SARResults":
        if method == "linearized" and covariance.is_observed:
            raise OptionError(
                'The observed information belongs to a maximum. With cov_type="oim", leave '
                "method out."
            )
        engine = self._engine(logdet)
        step = self._newton_step(engine) if method == "linearized" else None
        if step:
            at, scale = step
            found = engine.at_peak([engine.peak_at(at)], covariance, scale)
            notes = []
            if self._operator.near_root(at.rho):
                text = (
                    "Near a unit root the linearized intervals for rho cover too rarely; use QMLE."
                )
                notes.append(Note(text, InferenceWarning))
        else:
            found, notes = self._estimate(engine, method == "adjusted", covariance)
        if method == "linearized" and step is None:
            text = "The linearized step has no valid start or result here, so this is the QMLE."
            notes.append(Note(text, ConvergenceWarning))
        notes += _heavy_tails(found.resid, covariance)
        estimator = LINEARIZED if step else ADJUSTED if method == "adjusted" else QMLE
        fit = as_fit(found, estimator, covariance, notes)
        return SARResults(self, fit, found, found.cov, use_t)

    def _newton_step(self, engine: LagEngine) -> tuple[LogDet, float] | None:
        """The linearized estimate's log-determinant and error variance, if it has a valid one."""
        columns = self._raw_regressors
        if not len(columns):
            return None
        none = columns.take([])
        effects = self._working.projection
        basis = spatial_instruments(columns, none, self.sample.weights, 2, effects=effects).basis
        profile = engine.profile
        z = self._demeaned(stack_columns(self._wexog, profile.lagged))
        try:
            start = two_stage(self._demeaned(profile.y), z, basis.q)
        except IdentificationError:
            return None
        rho = self._layout.position("rho")
        error = np.sqrt(np.mean(start.resid**2) * start.bread[rho, rho])
        return newton_step(profile, engine.operator, start.params[rho], error, engine.exact)


def _heavy_tails(resid: Array, covariance: Covariance) -> list[Note]:
    """A remark if the residuals' excess kurtosis is both sizeable and significant."""
    squares = resid**2
    excess = len(resid) * (squares @ squares) / squares.sum() ** 2 - 3
    if not covariance.equal_variances or excess < max(0.5, 2 * np.sqrt(24 / len(resid))):
        return []
    text = "The residuals have heavy tails, so the variance's S.E. and joint tests of it are "
    if covariance.is_sandwich:
        return [Note(text + "somewhat optimistic, even with the sandwich.")]
    return [Note(text + 'too optimistic; cov_type="sandwich" helps.')]


class SARResults(LagResults, LikelihoodResults):
    """A spatial-lag fit by quasi-maximum likelihood.

    Attributes
    ----------
    scale_bse : float
        The standard error of ``scale``. Unless the errors are normal, use the sandwich.
    logdet_method : str
        How log|I - rho W| was computed.
    """

    _logdet: LogDet | None = None

    def __init__(
        self, model: Any, fit: Fit, found: ScoreEstimate | LagLikelihood, joint: Array, use_t: bool
    ) -> None:
        super().__init__(model, fit, found.llf, use_t)
        k = len(self.params)
        self._joint = joint.copy()
        self._joint[:k, :k] = self.cov_params()  # which unobserved neighbours may have widened
        self.scale_bse = float(np.sqrt(joint[k, k]))
        (at,) = found.logdets
        (rho_bse,) = found.bse_theta
        self._logdet = at
        self.logdet_method = at.method
        if not at.exact:
            share = at.error * rho_bse
            text = (
                f"Approximate log-determinant ({self.logdet_method}); its estimated error in rho "
                f"is {share:.2%} of a standard error. The log-likelihood, AIC and BIC are "
                'approximate too. logdet="exact" avoids both.'
            )
            self._add_notes([Note(text)])
        if not found.precise:
            self._add_notes([MISSED_TRACE])
        self._check_rho()
        self._add_notes(explosion_notes("rho", at.rho, rho_bse, model.weights.operator))
        self._check_dummies(at.trace)
        self._release()

    def joint_test(self, params: Any, scale: float) -> HypothesisTest:
        """Wald test that all the parameters and the error variance have the given values.

        The values that it does not reject form Lee and Yu's joint confidence set.
        """
        truth = np.append(self.model._vector(params), check_positive("scale", scale))
        self._require_clusters(len(truth))
        statistic, df = wald(np.append(self.params, self.scale) - truth, self._joint)
        null = "the parameters and the error variance have the given values"
        return HypothesisTest.chi2("Joint Wald test", null, statistic, df)

    def in_confidence_set(self, params: Any, scale: float, alpha: float = 0.05) -> bool:
        """Whether the joint confidence set of level ``1 - alpha`` holds these values."""
        return self.joint_test(params, scale).pvalue >= check_level(alpha)

    def joint_cov_params(self) -> pd.DataFrame:
        """The covariance of ``params`` and ``scale`` together."""
        names = [*self.params.index, "scale"]
        return pd.DataFrame(self._joint, names, names, copy=True)

    def moran_test(self) -> HypothesisTest:
        """Test the residuals for spatial correlation, as in ``LikelihoodResults.moran_test``.

        It assumes constant variance, so after a robust fit it warns and uses the plain estimate.
        """
        if self._covariance.equal_variances:
            return super().moran_test()
        advice = "SARARIV's lambda tests the same without."
        return self._plain_fit("Moran's test", advice).moran_test()

    def _facts(self) -> list[tuple[str, str]]:
        return [*super()._facts(), ("S.E. of Variance", f"{self.scale_bse:.4g}")]

    def _fitted_process(self) -> Process:
        process = super()._fitted_process()
        cast(LagProcess, process.observed).known = self._logdet
        return process

    def _llf_correction(self) -> float:
        if self._logdet is None or self._logdet.exact:
            return 0.0
        operator = self.model._operator
        exact = operator.precise_logdet(self._logdet.rho)
        operator.release()
        return exact - self._logdet.value

    def _multiply(self, block: Array, transpose: bool = False) -> Array:
        return self.model._operator.multiplier(self.params["rho"], block, transpose, 1e-6)

    def _spatial_information(self) -> tuple[float, float]:
        operator = self.model._operator
        other = 2 * symmetric_part(operator.matrix)
        cross = traces.multiplier_trace(operator, self.params["rho"], other)
        rho = self.model._layout.position("rho")
        return cross, self._joint[rho, rho]
