"""The matrix exponential model by quasi-maximum likelihood."""

from collections.abc import Mapping
from typing import Any, ClassVar

from spatialendog._typing import Array, LikelihoodMethod, MESSCovariance
from spatialendog.base.likelihood import (
    LikelihoodResults,
    gaussian_derivatives,
    gaussian_loglike,
)
from spatialendog.base.results import Fit
from spatialendog.base.score_model import SCORE_COVARIANCES, ScoreModel, as_fit
from spatialendog.checks import known_options
from spatialendog.covariance.base import Covariance
from spatialendog.estimation.accuracy import MISSED_TRACE
from spatialendog.estimation.estimators import ADJUSTED, QMLE, Estimator
from spatialendog.estimation.process import Process
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.estimation.search import grid
from spatialendog.exceptions import Note
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.linalg.basis import orthonormal_basis, stack_columns
from spatialendog.linalg.moran import square_trace
from spatialendog.mess.engine import ExponentialEngine
from spatialendog.mess.process import ExponentialProcess


class MESS(ScoreModel):
    """The matrix exponential model exp(alpha W) y = X beta + e, by quasi-maximum likelihood.

    A negative alpha means positive dependence; for row-standardised weights it plays the part
    of rho = 1 - exp(alpha).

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
    >>> res = se.MESS.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()
    >>> round(float(res.params["alpha"]), 3)
    -0.515
    """

    _spatial_parameter = "alpha"
    _why_no_var_weights = ""
    _process_class = ExponentialProcess
    _iv_counterpart = "MESSIV"
    _covariances = SCORE_COVARIANCES
    _robust_likelihood = True
    _for_few_rows: ClassVar[dict[Estimator, str]] = {QMLE: 'method="adjusted"'}

    def _derivatives(self, params: Array, resid: Array, scale: float) -> tuple[Array, Array]:
        first = self._weights.lag(self._process(params).filter(self._working.y))
        second = self._weights.lag(first)
        slopes = self._demeaned(stack_columns(self._wexog, -first))
        return gaussian_derivatives(resid, slopes, scale, float(resid @ second))

    @known_options
    def fit(
        self,
        cov_type: MESSCovariance | LikelihoodMethod = "nonrobust",
        *,
        method: LikelihoodMethod | None = None,
        bounds: tuple[float, float] | None = None,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool | None = None,
    ) -> "MESSResults":
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"nonrobust", "oim", "sandwich", "HC0", "HC1", "cluster"}
            As in ``SAR.fit``, but MESS's QMLE stays consistent under heteroskedasticity.
            A first argument may name the method or the covariance type.
        method : {"qmle", "adjusted"}, optional
            The maximum, or the root of the score, centred for the regressors and fixed effects.
            The default is ``"adjusted"`` if effects are absorbed or errors are clustered. Under
            ``"HC0"`` it centres each row by itself, so the estimates differ a little too.
        bounds : pair of float, optional
            The range of alpha to search; by default ±4 over the rate at which the powers of W
            grow, which for most weights is the spectral radius.
        groups, cov_kwds, debiased, use_t
            As in ``SAR.fit``.

        Notes
        -----
        W has a zero diagonal, so the Jacobian is 1 and the QMLE minimises
        ‖exp(alpha W) y - X beta‖². With B = [X, -WX beta] and S = diag(e²) the covariance is
        H⁻¹ O H⁻¹, where H is B'B and O is B'SB, plus tr((W'W + W²)S) and tr(SWS(W + W')) in
        the cell of alpha. With M the projection off the regressors and effects, m its rank and
        u = exp(alpha W) y, the adjusted score is m (Wu)'Mu / u'Mu - tr(MW).
        """
        model, chosen, use_t, covariance = self._read_fit(
            method, use_t, cov_type, debiased, groups=groups, cov_kwds=cov_kwds
        )
        bounds = grid.read_bounds(bounds, model._weights.lag_operator.growth)
        engine = ExponentialEngine(model._working_sample(), bounds)
        adjusted = chosen == "adjusted"
        found, notes = model._estimate(engine, adjusted, covariance)
        notes = engine.minima.edge_notes() + notes
        fit = as_fit(found, ADJUSTED if adjusted else QMLE, covariance, notes)
        results = MESSResults(model, fit, engine.minima, use_t)
        results.scale_bse = found.scale_bse
        results._add_notes([] if found.precise else [MISSED_TRACE])
        return results

    def _edge_notes(self, found: ScoreEstimate) -> list[Note]:
        """None here, as ``minima`` reports an edge for every kind of fit."""
        return []

    def _small_sample_factor(self, covariance: Covariance, adjusted: bool) -> float:
        """The adjusted score's sandwich has allowed for the regressors, by their leverage."""
        if covariance.correlated or not (adjusted and covariance.debiased):
            return super()._small_sample_factor(covariance, adjusted)
        df = self._working_sample().df
        return df / (df - 1)


class MESSResults(LikelihoodResults):
    """A matrix exponential fit by quasi-maximum likelihood.

    Attributes
    ----------
    minima : DataFrame
        Every local minimum of the sum of squares in alpha, the estimate first. A clustered fit
        lists its estimate alone.
    scale_bse : float
        The standard error of ``scale``. Unless the errors are normal, use the sandwich.
    """

    def __init__(self, model: Any, fit: Fit, minima: grid.Minima, use_t: bool) -> None:
        super().__init__(model, fit, gaussian_loglike(fit.resid), use_t)
        self.minima = minima.frame()
        self._check_dummies(0.0)

    def moran_test(self) -> HypothesisTest:
        """Test the residuals for spatial correlation, as in ``LikelihoodResults.moran_test``.

        After a clustered fit it warns and uses the plain estimate.
        """
        if self._covariance.correlated:
            return self._plain_fit("Moran's test").moran_test()
        return super().moran_test()

    def _spatial_slopes(self, process: Process) -> Array:
        model = self.model
        if self.absorbed or not isinstance(process, ExponentialProcess):
            return super()._spatial_slopes(process)
        # Without effects the residuals give exp(alpha W) y, which is dear to form again.
        beta = self.params.to_numpy()[: model._wexog.shape[1]]
        filtered = self._wresid + model._wexog @ beta
        return -self._multiply(filtered)[:, None]

    def _multiply(self, block: Array, transpose: bool = False) -> Array:
        matrix = self.model._weights.matrix
        return (matrix.T if transpose else matrix) @ block

    def _spatial_information(self) -> tuple[float, float]:
        model = self.model
        matrix = model._weights.matrix
        trend = model._wexog @ self.params.to_numpy()[model._layout.regressors]
        signal = orthonormal_basis(model._wexog).residual(model._weights.lag(trend))
        quadratic = square_trace(matrix)
        return quadratic, 1 / (signal @ signal / self.scale + quadratic)
