"""What the likelihood models and their results share."""

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from spatialendog._typing import Array, Sparse
from spatialendog.base.model import SpatialModel
from spatialendog.base.refit import errors_unchecked
from spatialendog.base.refusals import refusal
from spatialendog.base.results import Fit, SpatialResults
from spatialendog.checks import check_choice, check_flag
from spatialendog.estimation.score.estimate import gaussian_loglike
from spatialendog.exceptions import (
    IdentificationError,
    InferenceWarning,
    NotApplicableError,
    Note,
    WeakIdentificationWarning,
    warn,
)
from spatialendog.inference.diagnostics import incidental
from spatialendog.inference.diagnostics.demeaned_moran import moran_moments_at_root
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.linalg.basis import Basis, in_span, orthonormal_basis, stack_columns
from spatialendog.linalg.moran import square_trace

#: Why a likelihood model refuses a covariance.
INCONSISTENT = (
    "with errors of that kind its likelihood estimates are inconsistent, so no covariance can "
    "repair them."
)
#: Why its covariance under equal variances takes no ``debiased=True``.
VARIANCE_IS_ESTIMATED = (
    "the error variance is a parameter of the likelihood, and a factor would leave the bias of the "
    'spatial parameter. Leave debiased out: method="adjusted", with the default covariance, '
    "corrects both for the degrees of freedom."
)
_BARELY_IDENTIFIED = 0.25  # a standard error whose interval is as wide as rho's positive range
_CANCELLED = 0.05  # the share of Moran's variance under which it is not taken as a difference
_OTHER_FAMILY = (
    "the restricted fit is neither OLS nor a likelihood fit of this family or a part of it"
)


def gaussian_derivatives(
    resid: Array, slopes: Array, scale: float, curvature: float = 0.0
) -> tuple[Array, Array]:
    """Score and Hessian of that log-likelihood in (params, scale), without log|S|.

    Parameters
    ----------
    resid : array of shape (n,)
        The errors e at params.
    slopes : array of shape (n, p)
        Minus their derivatives in params.
    scale : float
        The error variance.
    curvature : float
        e'e'', where e'' is the errors' second derivative in the last parameter.

    Returns
    -------
    score : array of shape (p + 1,)
    hessian : array of shape (p + 1, p + 1)
    """
    n = len(resid)
    ssr = resid @ resid
    moment = slopes.T @ resid
    score = np.append(moment / scale, (ssr / scale - n) / (2 * scale))
    hessian = np.empty((len(score), len(score)))
    variance = slopes.shape[1]  # its position, after params
    spatial = variance - 1
    hessian[:variance, :variance] = -(slopes.T @ slopes) / scale
    hessian[spatial, spatial] -= curvature / scale
    hessian[variance, :variance] = -moment / scale**2
    hessian[:variance, variance] = hessian[variance, :variance]
    hessian[variance, variance] = (n / 2 - ssr / scale) / scale**2
    return score, hessian


class SpatialLikelihoodModel(SpatialModel, LikelihoodModel):
    """A Gaussian likelihood for S y = X beta + e.

    ``loglike``, ``score`` and ``hessian`` take the parameters in the order of ``params``, with
    the error variance concentrated out, or with it appended as one more parameter. Absorbed
    effects are always concentrated out.
    """

    def _log_jacobian(self, params: Array) -> float:
        """log|S|."""
        return 0.0

    def _log_scales(self) -> float:
        """What scaling the rows by their regression weights adds to the log-likelihood."""
        return 0.0 if self.var_weights is None else float(np.log(self.var_weights).sum() / 2)

    def _derivatives(self, params: Array, resid: Array, scale: float) -> tuple[Array, Array]:
        """Score and Hessian in (params, scale)."""
        return gaussian_derivatives(resid, self._demeaned(self._wexog), scale)

    def _basis(self) -> Basis:
        """An orthonormal basis of the regressors, whose span includes the absorbed effects."""
        return orthonormal_basis(self._wexog, self._working.projection)

    def _read_method(self, method: Any, use_t: Any, *others: str) -> tuple[Any, bool]:
        """``method`` and ``use_t``. Effects bring the adjusted score, and that brings t."""
        usual = "adjusted" if self._working.projection.rank else "qmle"
        method = check_choice(
            "method", usual if method is None else method, ["qmle", "adjusted", *others]
        )
        return method, method == "adjusted" if use_t is None else check_flag("use_t", use_t)

    def _identification_notes(self, error: float) -> list[Note]:
        """A warning if the effects leave the spatial parameter with a huge standard ``error``."""
        if not self._working.projection.rank or error * self._operator.growth <= _BARELY_IDENTIFIED:
            return []
        text = (
            f"Given the fixed effects, {self._spatial_parameter} is barely identified, so its "
            "estimate and interval say little. Few rows do this, or a W that links whole groups."
        )
        return [Note(text, WeakIdentificationWarning)]

    def _filters(self) -> dict[str, Sparse]:
        """The weights that each spatial parameter multiplies."""
        return dict.fromkeys(self._spatial_names(), self._weights.matrix)

    def _lacks(self, filters: dict[str, Sparse], exog: Array) -> str | None:
        """Why this model does not nest one with these filters and regressors, if it does not."""
        own = self._filters()
        if set(filters) - set(own):
            return _OTHER_FAMILY
        if any(abs(matrix - own[name]).max() > 1e-12 for name, matrix in filters.items()):
            return "the fits have different weights"
        if not in_span(self._demeaned(exog), self._demeaned(self._wexog)):
            return "the restricted fit has regressors that this one lacks"
        return None

    def _obstacle_to(self, larger: "SpatialLikelihoodModel") -> str | None:
        """Why ``larger`` does not nest this model, if it does not."""
        return larger._lacks(self._filters(), self._spanning_columns())

    def _spanning_columns(self) -> Array:
        """The regressors, and for each factor a column that only a span of all its levels holds."""
        return stack_columns(self._wexog, *self._working.projection.mixtures())

    def _split(self, params: Any) -> tuple[Array, Array, float, int]:
        """The parameters, their errors, the error variance, and how many values were given."""
        vector = self._vector(params, extra=1)
        k = len(self.exog_names)
        resid = self._errors(vector[:k])
        scale = vector[k] if len(vector) > k else resid @ resid / self.nobs
        return vector[:k], resid, scale, len(vector)

    def loglike(self, params: Any) -> float:
        """The log-likelihood; minus infinity outside the parameter space."""
        vector, resid, scale, _ = self._split(params)
        if scale <= 0:
            return -np.inf
        return gaussian_loglike(resid, scale) + self._log_jacobian(vector) + self._log_scales()

    def score(self, params: Any) -> Array:
        """The gradient of ``loglike``."""
        vector, resid, scale, size = self._split(params)
        return self._derivatives(vector, resid, scale)[0][:size]

    def hessian(self, params: Any) -> Array:
        """The second derivatives of ``loglike``."""
        vector, resid, scale, size = self._split(params)
        full = self._derivatives(vector, resid, scale)[1]
        if size == len(full):
            return full
        # Concentrate out the error variance, which follows the parameters.
        cross = full[:size, size]
        return full[:size, :size] - np.outer(cross, cross) / full[size, size]

    def information(self, params: Any) -> Array:
        """The observed information: minus the Hessian."""
        return -self.hessian(params)


class WithoutInstruments:
    """The IV diagnostics, on a model that has no instruments."""

    _reason = "This model has no instruments. Fit {model._iv_counterpart} for IV diagnostics."
    first_stage = property(refusal(_reason))
    overidentification_test = durbin_wu_hausman_test = anderson_rubin = refusal(_reason)


class LikelihoodResults(WithoutInstruments, SpatialResults):
    """A fit by quasi-maximum likelihood, with ``llf``, ``aic`` and ``bic``.

    The information criteria count the error variance as a parameter, as R does, and every absorbed
    effect. After the adjusted score ``llf`` is the likelihood at the estimates, which is not its
    maximum, so there are no criteria and no likelihood-ratio test. Comparison tables leave such a
    value out, and that of a linearized fit.
    """

    scale_bse = np.nan  # which results that were saved by earlier releases may lack

    def __init__(self, model: Any, fit: Fit, llf: float, use_t: bool = False) -> None:
        super().__init__(model, fit, use_t)
        self._llf = float(llf) + model._log_scales()

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates."""
        return self._llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self._size()

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(-2 * self.llf + np.log(self.nobs) * self._size())

    @property
    def _maximised(self) -> bool:
        """Whether ``llf`` is a maximum. Any other value can fall under a nested model's."""
        return not (self._estimator.adjusted or self._estimator.linearized)

    def _size(self) -> float:
        """The number of parameters over which the likelihood was maximised."""
        if self._estimator.adjusted:
            raise NotApplicableError(
                "The adjusted score does not maximise the likelihood, so information criteria do "
                'not apply. Compare models by wald_test, or fit them with method="qmle".'
            )
        return float(self.nobs - self.df_resid + 1)

    def _facts(self) -> list[tuple[str, str]]:
        figures = {"Log-Lik. (no max)": self.llf}
        if self._maximised:
            figures = {"Log-Likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        return super()._facts() + [(label, f"{value:.3f}") for label, value in figures.items()]

    def _spatial_information(self) -> tuple[float, float]:
        """tr((W + W') G), where G e is the noise in the spatial regressor, and var(theta)."""
        raise NotImplementedError

    def _multiply(self, block: Array, transpose: bool = False) -> Array:
        """G @ block or G' @ block, for that G."""
        raise NotImplementedError

    def _check_dummies(self, trace: float) -> None:
        """Warn if fixed effects spoil a likelihood estimate; ``trace`` is tr G."""
        model = self.model
        name: Any = model._spatial_parameter
        error = float(self.bse[name])
        weak = not error * model._operator.growth <= _BARELY_IDENTIFIED
        robust_and_weak = weak and not self._covariance.equal_variances
        if robust_and_weak and incidental.links_whole_groups(
            model._weights.matrix, model._working.projection
        ):
            raise IdentificationError(
                f"W links whole groups, so with their effects {name} is barely identified, "
                "and with unequal variances no interval holds. Absorb coarser effects, or use "
                "weights that vary within the groups."
            )
        if not self._estimator.adjusted:
            given = model._working.regressors, model._working.projection, model._operator
            notes = incidental.likelihood_notes(*given, self._multiply, trace, (name, error))
            self._add_notes(notes)

    def _plain_fit(self, test: str, advice: str = "") -> Any:
        """The adjusted fit under equal variances, for a ``test`` that assumes them; it warns."""
        assumed = "independent errors of " * self._covariance.correlated + "constant variance"
        warn(f"{test} assumes {assumed}. {advice}".strip(), InferenceWarning)
        model: Any = self.model
        with errors_unchecked():
            return model.fit(method="adjusted")

    def moran_test(self) -> HypothesisTest:
        """Test the residuals for spatial correlation, allowing for the estimated spatial term.

        Notes
        -----
        z = (e'We/s²) / sqrt(tr(W'W + W²) - tr((W + W')G)² var(theta)), whose square is the LM
        test of residual autocorrelation that spatialreg prints. It assumes constant variance.
        With absorbed effects it is taken at the adjusted estimate, and allows for the correlation
        that demeaning brings.
        """
        model: Any = self.model
        if self.absorbed and not self._estimator.adjusted:
            with errors_unchecked():
                return model.fit(method="adjusted").moran_test()
        matrix = model._weights.matrix
        resid = self._wresid
        if self._estimator.adjusted:
            mean, total, left = self._moran_moments(model._basis())
        else:
            cross, variance = self._spatial_information()
            mean = 0.0
            total = square_trace(matrix)
            left = total - cross**2 * variance
            if left < _CANCELLED * total:  # the error of either term could rival the difference
                left = self._moran_moments(orthonormal_basis(model._wexog[:, :0]))[2]
        if left <= 1e-9 * total:
            raise NotApplicableError(
                "Here the spatial parameter absorbs all error correlation, so none is left to "
                "test. Add a regressor that explains y."
            )
        z = (resid @ (matrix @ resid) / self.scale - mean) / np.sqrt(left)
        return HypothesisTest.normal("Moran's test", "the errors are spatially uncorrelated", z)

    def _moran_moments(self, centred_for: Basis) -> tuple[float, float, float]:
        """The mean and variance of e'We/s², and the variance that the estimate leaves."""
        model: Any = self.model
        params = self.params.to_numpy()
        effects = model._errors_with_effects(params) - self._wresid
        trend = model._wexog @ params[model._layout.regressors] + effects
        signal = model._basis().residual(self._multiply(trend[:, None])) / np.sqrt(self.scale)
        return moran_moments_at_root(model._operator, centred_for, self._multiply, signal)

    def lr_test(self, restricted: Any = None) -> HypothesisTest:
        """The likelihood-ratio test against a nested fit, which may be statsmodels' OLS or WLS.

        Without an argument, the restricted model is least squares on the same regressors.
        ``SARAR`` nests ``SAR`` and ``SEM``. A ``SAR`` with every Durbin term nests ``SEM`` too,
        which gives the test of a common factor.

        Examples
        --------
        >>> import spatialendog as se
        >>> data, w = se.datasets.columbus()
        >>> res = se.SAR.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()
        >>> round(res.lr_test().statistic, 3)
        9.407
        """
        model = self.model
        null = "the restricted model holds"
        estimators = [fit._estimator for fit in (self, restricted) if hasattr(fit, "_estimator")]
        if any(each.linearized for each in estimators):
            raise NotApplicableError(
                "The linearized estimate does not maximise the likelihood. Use wald_test, or QMLE."
            )
        if any(each.adjusted for each in estimators):
            raise NotApplicableError(
                "The adjusted score does not maximise the likelihood, so its likelihood ratio has "
                "no known distribution. Use wald_test or t_test."
            )
        if restricted is None:
            tested = self._spatial_coefficients()
            others = np.delete(model._wexog, tested, axis=1)
            resid = orthonormal_basis(others, model._working.projection).residual(model._working.y)
            llf = gaussian_loglike(resid) + model._log_scales()
            df = len(model.exog_names[tested])
            null = " = ".join([*model.exog_names[tested], "0"])
        else:
            df = int(self.nobs - self.df_resid) - self._nested_size(restricted)
            llf = restricted.llf
        if df < 1:
            raise NotApplicableError("Call lr_test on the larger fit and pass the smaller one.")
        if any(_is_robust(fit) for fit in (self, restricted) if fit is not None):
            warn(
                "The likelihood-ratio test assumes independent errors of constant variance.",
                InferenceWarning,
            )
        gain = self.llf - llf
        if isinstance(restricted, LikelihoodResults):  # here a series' error could rival the gain
            gain += self._llf_correction() - restricted._llf_correction()
        statistic = max(2 * gain, 0.0)
        return HypothesisTest.chi2("Likelihood-ratio test", null, statistic, df)

    def _spatial_coefficients(self) -> slice:
        """The parameters that ``lr_test()`` sets to zero."""
        return self.model._layout.spatial

    def _llf_correction(self) -> float:
        """The exact log-likelihood at the estimates, less ``llf``."""
        return 0.0

    def _nested_size(self, other: Any) -> int:
        """The number of parameters of a fit that this one nests."""
        model = self.model
        inner = getattr(other, "model", None)
        y = model.sample.y
        is_ols = type(inner).__name__ in ("OLS", "WLS")
        spatial = isinstance(other, LikelihoodResults)
        problem: str | None
        if inner is None or not (is_ols or spatial):
            problem = _OTHER_FAMILY
        elif np.shape(inner.endog) != y.shape or not np.array_equal(inner.endog, y):
            problem = "the fits differ in their response, their rows or the order of the rows"
        elif not _same_var_weights(
            model.var_weights, inner.var_weights if spatial else inner.weights
        ):
            problem = "the fits have different regression weights"
        elif spatial and len(inner._controls):
            problem = "both fits have estimated controls, whose noise the likelihood ignores"
        else:
            problem = inner._obstacle_to(model) if spatial else model._lacks({}, inner.wexog)
        if problem is None and inner is not None:
            return int(other.nobs - other.df_resid) if spatial else int(inner.rank)
        raise NotApplicableError(
            f"No likelihood-ratio test: {problem}. Use wald_test, or nested fits on the same rows."
        )


def _same_var_weights(first: Array | None, second: Array | None) -> bool:
    return np.allclose(1 if first is None else first, 1 if second is None else second, 1e-12, 0)


def _is_robust(fit: Any) -> bool:
    """Whether a fit, ours or statsmodels' OLS, allows for unequal variances or correlation."""
    if isinstance(fit, SpatialResults):
        return not fit._covariance.equal_variances
    return bool(fit.cov_type.lower().startswith(("hc", "cluster", "hac")))  # it has only a label
