"""The error and SARAR models by quasi-maximum likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.base.likelihood import SpatialLikelihoodModel, gaussian_derivatives
from spatialendog.base.results import Fit
from spatialendog.checks import check_choice, known_options
from spatialendog.error import qmle
from spatialendog.error.base import ErrorModel
from spatialendog.error.information import EXACT_ON_REQUEST_ROWS
from spatialendog.error.likelihood_results import SARARResults, SEMResults
from spatialendog.error.search import Peak, find_peaks
from spatialendog.error.squares import Squares
from spatialendog.inputs.sample import sample_from_arrays
from spatialendog.linalg import traces
from spatialendog.linalg.basis import stack_columns
from spatialendog.sar.profile import Profile


class ErrorLikelihoodModel(ErrorModel, SpatialLikelihoodModel):
    """The Gaussian likelihood of (I - lambda M)(y - rho Wy - X beta) = e."""

    def _log_jacobian(self, params: Array) -> float:
        pairs = zip(self._operators, params[-self.k_spatial :], strict=True)
        return sum(w.precise_logdet(value) if w.admits(value) else -np.inf for w, value in pairs)

    def _derivatives(self, params: Array, resid: Array, scale: float) -> tuple[Array, Array]:
        matrix, columns = (
            self.error_weights.matrix,
            stack_columns(self.exog, self._outcomes()[:, :-1]),
        )
        lagged = matrix @ columns
        slopes = stack_columns(columns - params[-1] * lagged, matrix @ self._disturbances(params))
        score, hessian = gaussian_derivatives(resid, slopes, scale)
        hessian[:-2, -2] = hessian[-2, :-2] = hessian[-2, :-2] - resid @ lagged / scale
        for j, operator in enumerate(self._operators, len(params) - self.k_spatial):
            at = operator.logdet(params[j], operator.score_tolerance)
            score[j] -= at.trace
            hessian[j, j] -= at.trace_square
        return score, hessian

    def _filters(self) -> dict[str, Sparse]:
        return dict(zip(self._spatial_names(), (w.matrix for w in self._operators), strict=True))

    def _outcomes(self) -> Array:
        """[Wy, y], or y alone."""
        y = self.sample.y
        return stack_columns(self.weights.lag(y), y) if self._has_lag else y[:, None]

    def _estimate(
        self, method: str, cov_type: str, logdet: str
    ) -> tuple[Fit, qmle.ErrorLikelihood, list[Peak]]:
        method = check_choice("method", method, ["qmle"])
        cov_type = self._check_cov_type(cov_type, ["nonrobust"])
        asked = check_choice("logdet", logdet, ["auto", "exact"]) == "exact"
        y, operators = self.sample.y, self._operators
        if self._has_lag:
            Profile.of(y, self.exog, self._operator)  # refuses data that leave rho unidentified
        squares = Squares(self.exog, self._outcomes(), self.error_weights.matrix)
        peaks = find_peaks(squares, operators, asked)
        exact = traces.is_exact(operators[0]) or (asked and self.nobs <= EXACT_ON_REQUEST_ROWS)
        found = qmle.estimate(y, self.exog, operators, peaks[0].at, exact)
        return (
            Fit(found.params, found.cov, found.resid, found.scale, "QMLE", cov_type),
            found,
            peaks,
        )


class SEM(ErrorLikelihoodModel):
    """The spatial error model y = X beta + u, u = lambda Wu + e, by quasi-maximum likelihood.

    With ``durbin`` it is the spatial Durbin error model.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the regressors. Add the constant yourself, or use ``from_formula``.
    W, ids, transform, durbin, missing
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

    def _obstacle_to(self, larger: SpatialLikelihoodModel) -> str | None:
        problem = super()._obstacle_to(larger)
        if problem is None or "rho" not in larger._filters():
            return problem
        # The model is also y = lambda Wy + X beta - lambda WX beta + e.
        exog = stack_columns(self.exog, self.weights.lag(self.exog))
        as_lag = larger._lacks({"rho": self.weights.matrix}, exog)
        if as_lag is None or "lambda" in larger._filters():
            return as_lag and problem
        return f"{as_lag} (a lag model nests SEM only with durbin=True)"

    @known_options
    def fit(
        self,
        method: str = "qmle",
        cov_type: str = "nonrobust",
        *,
        logdet: str = "auto",
        use_t: bool = False,
    ) -> SEMResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"qmle"}
        cov_type : {"nonrobust"}
            The inverse of the expected information. For unequal variances use ``SEMIV``.
        logdet : {"auto", "exact"}
            As in ``SAR.fit``. Up to 5,000 rows ``"exact"`` also makes the traces in the standard
            errors exact; beyond 1,000 they are otherwise estimated, to about 0.1%.
        use_t : bool
            Use Student's t for intervals and tests.

        Notes
        -----
        Maximises log|B| - n/2 log(2 pi s²) - e'e/(2 s²), with B = I - lambda W and
        e = B(y - X beta), over the interval around 0 in which B is invertible (Ord, 1975).
        """
        fit, found, _ = self._estimate(method, cov_type, logdet)
        return SEMResults(self, fit, found, use_t)


class SARAR(ErrorLikelihoodModel):
    """The model y = rho Wy + X beta + u, u = lambda Mu + e, by quasi-maximum likelihood.

    It is also called SAC. With ``durbin`` it is the general nesting model.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the regressors. Add the constant yourself, or use ``from_formula``.
    W_error : weights, optional
        M, if it is not W. It is matched to the rows, cut and transformed as W is.
    W, ids, transform, durbin, missing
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
        transform: str | None = None,
        durbin: bool | Sequence[str] = False,
        missing: str = "drop",
    ) -> None:
        arrays = {"response": endog, "exog": exog}
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        self._start(sample_from_arrays(arrays, W, **options), {"W_error": W_error})

    def _prepare(self, W_error: Any = None) -> None:
        self._read_error_weights(W_error)

    @known_options
    def fit(
        self,
        method: str = "qmle",
        cov_type: str = "nonrobust",
        *,
        logdet: str = "auto",
        use_t: bool = False,
    ) -> SARARResults:
        """Estimate the model.

        Parameters
        ----------
        method, cov_type, logdet, use_t
            As in ``SEM.fit``. For unequal variances use ``SARARIV``.

        Notes
        -----
        Maximises log|A| + log|B| - n/2 log(2 pi s²) - e'e/(2 s²), with A = I - rho W,
        B = I - lambda M and e = B(Ay - X beta). When M is W, only the regressors tell rho from
        lambda, and the likelihood often has a second peak with the two nearly swapped. The fit
        scans the whole range, takes the highest peak, lists all in ``peaks``, and warns if
        another is close.
        """
        fit, found, peaks = self._estimate(method, cov_type, logdet)
        return SARARResults(self, fit, found, use_t, peaks)
