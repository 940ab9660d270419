"""The error and SARAR models by quasi-maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spatialendog._typing import (
    Absent,
    Array,
    ErrorCovariance,
    Islands,
    LikelihoodMethod,
    LogDetChoice,
    Missing,
    Sparse,
    Transform,
)
from spatialendog.base.likelihood import (
    SpatialLikelihoodModel,
    gaussian_derivatives,
)
from spatialendog.base.results import Fit
from spatialendog.base.score_model import SCORE_COVARIANCES, ScoreModel, as_fit, wants_exact
from spatialendog.checks import known_options
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.lasting_shocks import dummy_notes
from spatialendog.error.base import ErrorModel
from spatialendog.error.engine import ErrorEngine
from spatialendog.error.likelihood_results import SARARResults, SEMResults
from spatialendog.estimation.estimators import ADJUSTED, QMLE
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.inputs.sample import sample_from_arrays
from spatialendog.linalg.basis import stack_columns


class ErrorLikelihoodModel(ErrorModel, ScoreModel):
    """The Gaussian likelihood of (I - lambda M)(y - rho Wy - X beta) = e."""

    _covariances = SCORE_COVARIANCES
    _exact_advice = 'Up to 25 million rows times levels, logdet="exact" avoids it.'

    def _log_jacobian(self, params: Array) -> float:
        pairs = zip(self._operators, params[self._layout.spatial], strict=True)
        return sum(w.precise_logdet(value) if w.admits(value) else -np.inf for w, value in pairs)

    def _derivatives(self, params: Array, resid: Array, scale: float) -> tuple[Array, Array]:
        layout = self._layout
        effects = self._effects()
        own = layout.position("lambda")
        lam = params[own]
        matrix = self._error_weights.matrix
        lags = [self._weights.lag(self._working.y)] if self._has_lag else []
        columns = effects.remove(lam, stack_columns(self._wexog, *lags))
        lagged = matrix @ columns
        lagged_errors = matrix @ self._disturbances(params)
        slopes = stack_columns(columns - lam * lagged, lagged_errors)
        curvature = effects.curvature(lam, lagged_errors, resid) if effects.rank else 0.0
        score, hessian = gaussian_derivatives(resid, slopes, scale, -curvature)
        hessian[own, layout.mean] -= resid @ lagged / scale
        hessian[layout.mean, own] = hessian[own, layout.mean]
        for j, operator in enumerate(self._operators, layout.spatial.start):
            at = operator.logdet(params[j], operator.score_tolerance)
            score[j] -= at.trace
            hessian[j, j] -= at.trace_square
        return score, hessian

    def _filters(self) -> dict[str, Sparse]:
        return dict(zip(self._spatial_names(), (w.matrix for w in self._operators), strict=True))

    def _fit(self, method: str, covariance: Covariance, logdet: str) -> tuple[Fit, ScoreEstimate]:
        exact = wants_exact(logdet)
        adjusted = method == "adjusted"
        engine = ErrorEngine(self._working_sample(), exact, exact and adjusted)
        engine.no_peak = (
            "The likelihood keeps rising to the edge of the admissible range, so it has no "
            "maximum. A y that is the same throughout a period or region does this. Check y, "
            f"W and the rows' order, or fit {self._iv_counterpart}."
        )
        found, notes = self._estimate(engine, adjusted, covariance)
        for clusters in covariance.clusterings:
            notes += dummy_notes(
                engine.operators[-1], self._wexog, self._working.projection, clusters
            )
        fit = as_fit(found, ADJUSTED if adjusted else QMLE, covariance, notes)
        return fit, found


class SEM(ErrorLikelihoodModel):
    """The spatial error model y = X beta + u, u = lambda Wu + e, by quasi-maximum likelihood.

    With ``durbin`` it is the spatial Durbin error model.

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
    >>> res = se.SEM.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()
    >>> res.params.round(3).to_dict()
    {'Intercept': 60.279, 'INC': -0.957, 'HOVAL': -0.305, 'lambda': 0.547}
    """

    _iv_counterpart = "SEMIV"
    _design_copies = 3.5

    def _obstacle_to(self, larger: SpatialLikelihoodModel) -> str | None:
        problem = super()._obstacle_to(larger)
        if problem is None or "rho" not in larger._filters():
            return problem
        # The model is also y = lambda Wy + X beta - lambda WX beta + e.
        columns = self._spanning_columns()
        exog = stack_columns(columns, self._weights.lag(columns))
        as_lag = larger._lacks({"rho": self._weights.matrix}, exog)
        if as_lag is None or "lambda" in larger._filters():
            return as_lag and problem
        return f"{as_lag} (a lag model nests SEM only with durbin=True)"

    @known_options
    def fit(
        self,
        method: LikelihoodMethod | ErrorCovariance | None = None,
        cov_type: ErrorCovariance = "nonrobust",
        *,
        logdet: LogDetChoice = "auto",
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool | None = None,
    ) -> SEMResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"qmle", "adjusted"}, optional
            The maximum, or the root of the score centred for the regressors and fixed effects,
            which here is restricted maximum likelihood. The default is ``"adjusted"`` if effects
            are absorbed or the covariance is robust; ``"qmle"`` equals the fit with dummies.
            A first argument may name the method or the covariance type.
        cov_type : {"nonrobust", "oim", "sandwich", "HC0", "HC1", "cluster"}
            As in ``SAR.fit``, but of the innovations e. With clusters, lambda rests on the
            correlation between neighbours in different clusters.
        logdet : {"auto", "exact"}
            As in ``SAR.fit``. Up to 5,000 rows ``"exact"`` also makes the traces in the standard
            errors exact; beyond 1,000 they are otherwise estimated, to about 0.1%.
        groups, cov_kwds, debiased, use_t
            As in ``SAR.fit``.

        Notes
        -----
        Maximises log|B| - n/2 log(2 pi s²) - e'e/(2 s²), with B = I - lambda W and
        e = B(y - X beta), over the interval around 0 in which B is invertible (Ord, 1975).
        """
        model, chosen, use_t, covariance = self._read_fit(
            method, use_t, cov_type, debiased, groups=groups, cov_kwds=cov_kwds
        )
        fit, found = model._fit(chosen, covariance, logdet)
        return SEMResults(model, fit, found, use_t)


class SARAR(ErrorLikelihoodModel):
    """The model y = rho Wy + X beta + u, u = lambda Mu + e, by quasi-maximum likelihood.

    It is also called SAC. With ``durbin`` it is the general nesting model.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the regressors. Add the constant yourself, or use ``from_formula``.
    W_error : weights, optional
        M, if it is not W. It is matched to the rows, cut and transformed as W is.
    W, ids, transform, durbin, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> res = se.SARAR.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()
    >>> res.params[["rho", "lambda"]].round(3).to_dict()
    {'rho': 0.369, 'lambda': 0.146}
    """

    _iv_counterpart = "SARARIV"
    _design_copies = 3.5
    _has_lag = True

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        W_error: Any = None,
        ids: Any = None,
        transform: Transform | None = None,
        durbin: bool | Sequence[str] = False,
        missing: Missing = "drop",
        absorb: Any = None,
        time: Any = None,
        absent: Absent = "unobserved",
        islands: Islands | None = None,
        var_weights: Any = None,
    ) -> None:
        arrays = {"response": endog, "exog": exog}
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        sample = sample_from_arrays(arrays, W, absorb=absorb, time=time, **options)
        self._start(sample, {"W_error": W_error})

    def _prepare(self, W_error: Any = None) -> None:
        self._read_error_weights(W_error)

    @known_options
    def fit(
        self,
        method: LikelihoodMethod | ErrorCovariance | None = None,
        cov_type: ErrorCovariance = "nonrobust",
        *,
        logdet: LogDetChoice = "auto",
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool | None = None,
    ) -> SARARResults:
        """Estimate the model.

        Parameters
        ----------
        method, cov_type, logdet, groups, cov_kwds, debiased, use_t
            As in ``SEM.fit``.

        Notes
        -----
        Maximises log|A| + log|B| - n/2 log(2 pi s²) - e'e/(2 s²), with A = I - rho W,
        B = I - lambda M and e = B(Ay - X beta). When M is W, only the regressors tell rho from
        lambda, and the likelihood often has a second peak with the two nearly swapped. The fit
        scans the whole range, takes the highest peak, lists all in ``peaks``, and warns if
        another is close.
        """
        model, chosen, use_t, covariance = self._read_fit(
            method, use_t, cov_type, debiased, groups=groups, cov_kwds=cov_kwds
        )
        fit, found = model._fit(chosen, covariance, logdet)
        return SARARResults(model, fit, found, use_t)
