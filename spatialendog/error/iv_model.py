"""The error and SARAR models by generalised spatial two-stage least squares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from spatialendog._typing import (
    Absent,
    Array,
    ErrorIVCovariance,
    Islands,
    Missing,
    SecondStepInstruments,
    Transform,
)
from spatialendog.base.iv import IVResults, SpatialIVModel
from spatialendog.base.results import Fit
from spatialendog.checks import check_choice, check_count, known_options
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.lasting_shocks import LastingShocks, dummy_notes
from spatialendog.covariance.names import CovarianceTable
from spatialendog.error.anderson_rubin import FilteredProfile
from spatialendog.error.base import ErrorModel, ErrorResults
from spatialendog.error.gs2sls import MomentEstimate, SplitInstruments, generalised_two_stage
from spatialendog.error.hubs import dominant_hub_notes, hub_notes
from spatialendog.estimation.accuracy import MISSED_TRACE, centring_notes
from spatialendog.estimation.estimators import Estimator
from spatialendog.estimation.recentring import uncorrected_notes
from spatialendog.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    InferenceWarning,
    NotApplicableError,
    Note,
)
from spatialendog.inference.anderson_rubin.sets import AndersonRubinSet
from spatialendog.inference.diagnostics import iv_tests
from spatialendog.inference.diagnostics.thin_clusters import link_notes
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.sample import sample_from_arrays
from spatialendog.linalg.basis import stack_columns
from spatialendog.sar.lag import LagResults

_CENTRING_ERROR = 0.2  # of a standard error; as two standard errors, it adds 1% to the variance
_LASTING_BIAS = 0.25
_UNMODELLED = (
    "To leave the errors' correlation unmodelled, use SARIV, or least squares if there is no lag "
    "of y."
)
_NOT_TWO_WAYS = (
    "takes one clustering, not two. The moments for lambda leave out the links within a cluster, "
    "and with units and periods, or any two clusterings that hold most neighbours, almost none "
    f"would be left. Cluster by unit and absorb the periods. {_UNMODELLED}"
)


class ErrorIVModel(ErrorModel, SpatialIVModel):
    """The linear moment conditions of (I - lambda M)(y - rho Wy - X beta) = e."""

    _no_inverted_tests = ""
    _design_copies = 9
    #: How many of the instruments serve in the first step, if not all.
    _first_step_rank: int | None = None
    _for_few_clusters = ""
    _covariances = CovarianceTable(
        takes=["HC0", "HC1", "nonrobust", "cluster"],
        refuses={
            ("HAC",): (
                "it allows any correlation between the innovations of neighbours, which leaves "
                f"almost no link to estimate lambda from. Cluster by region. {_UNMODELLED}"
            )
        },
    )

    def _choose_instruments(self, lags: int, terms: Any, with_error_lags: bool = True) -> None:
        self.lags = check_count("lags", lags, 0)
        needed = self.lags if self._has_lag or self.sample.endogenous.any() else 0  # GLS needs none
        of_errors = self._own_error_weights if self.lags and with_error_lags else None
        self._use_spatial_instruments(needed, terms, of_errors)

    def _spatial_terms(self, params: Array | None = None) -> Block:
        sample = self._working
        if not self._has_lag:
            return sample.regressors.take([])
        return Block.named(self._weights.lag(sample.y)[:, None], [f"W_{sample.y_name}"])

    @property
    def _instrumented(self) -> bool:
        return self._has_lag or bool(self._endogenous.any())

    def _split_instruments(self) -> SplitInstruments:
        exogenous = np.append(~self._endogenous, np.zeros(self._k_lags, dtype=bool))
        return SplitInstruments(self._instruments.basis.q, exogenous, self._first_step_rank)

    def _fit(
        self, cov_type: str, debiased: bool, use_t: bool | None, **clusters: Any
    ) -> tuple[Self, Fit, MomentEstimate, bool]:
        """What the results are made of. ``clusters`` holds ``groups`` and ``cov_kwds``."""
        covariance = self._read_covariance(cov_type, debiased)
        covariance, model = self._with_one_clustering(covariance, _NOT_TWO_WAYS, **clusters)
        if not covariance.correlated:
            covariance = covariance.after(self._working.projection)
        use_t = covariance.correlated if use_t is None else use_t
        return model, *model._estimate(covariance, debiased), use_t

    def _cluster_notes(self, covariance: Covariance) -> list[Note]:
        """What the summary says of the clusters, or an error if they leave lambda unidentified."""
        if not covariance.clusterings:
            return []
        matrix = self._error_weights.matrix
        notes = link_notes(matrix, covariance.clusterings[0], "lambda", of_errors=True)
        text = "The moments for lambda leave out the products of innovations within a cluster."
        return [Note(text), *notes]

    def _lasting_shock_notes(self, covariance: Covariance, lam: float, error: float) -> list[Note]:
        """A warning if shocks that last within a cluster could bias lambda, of that ``error``."""
        if not covariance.clusterings:
            return []
        effects = self._working.projection
        operator = self._error_weights.operator
        if notes := dummy_notes(operator, self._wexog, effects, covariance.clusterings[0]):
            return notes
        shocks = LastingShocks.of(operator, effects, covariance.clusterings[0])
        # Roughly the bias in standard errors, if such shocks are as large as the others.
        if shocks is None or lam**2 * shocks.size(effects) * error < _LASTING_BIAS:
            return []
        text = (
            "Through these fixed effects, errors that persist within a cluster reach the "
            "residuals of its neighbours, which can bias lambda away from zero by a good part of "
            "its standard error or more. The clustered likelihood fit corrects for it."
        )
        return [Note(text, InferenceWarning)]

    def _estimate(self, covariance: Covariance, debiased: bool) -> tuple[Fit, MomentEstimate]:
        notes = self._cluster_notes(covariance)
        estimate = partial(
            generalised_two_stage,
            self._working.y,
            stack_columns(self._wexog, self._spatial_terms().values),
            self._split_instruments() if self._instrumented else None,
            self._effects(),
            covariance,
        )
        found = estimate()
        if found.error > _CENTRING_ERROR:
            found = estimate(thorough=True)
        n = self.nobs - self._working.projection.rank
        k = len(found.params)
        position = self._layout.position("lambda")
        lam = found.params[position]
        if not found.interior:
            text = (
                "The moments have no minimum inside the admissible range of lambda, which was "
                f"stopped at {lam:.4g}. Its standard error means little; look for "
                "an omitted trend or lag of y."
            )
            notes.append(Note(text, BoundaryWarning))
        else:
            remedy = "Very unequal variances do this. The intervals are hardly affected."
            notes += centring_notes("lambda", found.error, remedy, _CENTRING_ERROR)
        error = found.cov[position, position] ** 0.5
        notes += uncorrected_notes(self.error_weights, lam, error)
        notes += self._lasting_shock_notes(covariance, lam, error)
        operator = self.error_weights.operator
        if dominant := dominant_hub_notes(operator):
            notes += dominant
        elif not covariance.correlated:  # the clustered moments let the slopes follow lambda
            notes += hub_notes(operator, self.exog, self.sample.projection, lam, error)
        if not found.precise:
            notes.append(MISSED_TRACE)
        if found.iterated:
            text = (
                "The errors' weights have few or no cycles and lambda is large, where two steps "
                "are unreliable. The second step was repeated"
            )
            if found.settled:
                notes.append(Note(f"{text} until lambda settled."))
            else:
                text += ", but lambda did not settle. Compare the likelihood estimate."
                notes.append(Note(text, ConvergenceWarning))
        scale = found.resid @ found.resid / (n - k * debiased)
        factor = covariance.correction(self.nobs, k, debiased)
        if covariance.correlated and not debiased:
            clusters = covariance.independent_sums(self.nobs)
            factor = clusters / (clusters - 1)
        cov = found.cov * factor
        estimator = Estimator("GS2SLS" if self._instrumented else "GM and FGLS")
        return Fit(found.params, cov, found.resid, scale, estimator, covariance, notes), found


class SEMIV(ErrorIVModel):
    """The spatial error model by the method of moments, with or without endogenous regressors.

    y = X beta + u and u = lambda Wu + e, where the variance of e may differ between units.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the exogenous regressors, with the constant if there is one.
    endogenous, instruments : array or pandas object, optional
        The endogenous regressors and the excluded instruments.
    lags : int
        The instruments are [C, WC, ..., W^lags C], where C holds the exogenous regressors and
        the excluded instruments. One lag spans the filtered C; spreg uses none. Without
        endogenous regressors the fit is feasible GLS at any ``lags``.
    lag_instruments : list of str, optional
        The terms of C to lag; all by default.
    W, ids, transform, durbin, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> res = se.SEMIV.from_formula("CRIME ~ INC + HOVAL", data, w, transform="r").fit()
    >>> res.params.round(3).to_dict()
    {'Intercept': 62.528, 'INC': -1.121, 'HOVAL': -0.299, 'lambda': 0.548}
    """

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        endogenous: Any = None,
        instruments: Any = None,
        lags: int = 1,
        lag_instruments: Sequence[str] | None = None,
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
        arrays |= {"endogenous": endogenous, "instruments": instruments}
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        sample = sample_from_arrays(arrays, W, absorb=absorb, time=time, **options)
        self._start(sample, {"lags": lags, "lag_instruments": lag_instruments})

    def _prepare(self, lags: int = 1, lag_instruments: Any = None) -> None:
        self._choose_instruments(lags, lag_instruments)

    @known_options
    def fit(
        self,
        cov_type: ErrorIVCovariance = "HC0",
        *,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool | None = None,
    ) -> "SEMIVResults":
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "nonrobust", "cluster"}
            It weights the moments for lambda too, so ``"nonrobust"`` moves that estimate a little.
            ``"cluster"`` lets the innovations e have any correlation within ``groups``. It takes
            their products out of the moments, and so changes all the estimates.
        groups : str or array, optional
            The clusters, given as for ``absorb``. With C of them the covariance has the factor
            C / (C - 1), and t has C - 1 degrees of freedom.
        cov_kwds : dict, optional
            ``groups``, in statsmodels' manner.
        debiased : bool
            Divide variances by n - k, not n. With clusters, multiply them by (n - 1) / (n - k).
        use_t : bool, optional
            Use Student's t for intervals and tests; by default, with clusters.

        Notes
        -----
        The steps are those of Drukker, Egger and Prucha (2013): 2SLS; lambda from the moments
        e'(W'W - diag(W'W))e and e'We of its residuals; 2SLS of the data filtered by
        I - lambda W; and lambda again, with the moments weighted efficiently. The joint
        covariance is that of Kelejian and Prucha (2010).

        With clusters, each moment's matrix A loses its entries within them. The moment's variance
        is then twice the sum of (e_g'A_gh e_h)² over the ordered pairs of clusters g and h. The
        slopes are estimated once more at the last lambda, and their sandwich takes each cluster's
        residuals from a fit without it (CR3).
        """
        return SEMIVResults(*self._fit(cov_type, debiased, use_t, groups=groups, cov_kwds=cov_kwds))


class SARARIV(ErrorIVModel):
    """A spatial lag and spatial errors, by generalised spatial two-stage least squares.

    y = rho Wy + X beta + u and u = lambda Mu + e, where the variance of e may differ between
    units and some regressors may be endogenous.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the exogenous regressors, with the constant if there is one.
    W_error : weights, optional
        M, if it is not W. It is matched to the rows, cut and transformed as W is.
    endogenous, instruments : array or pandas object, optional
        The endogenous regressors and the excluded instruments.
    lags : int
        The instruments are [C, WC, ..., W^lags C], where C holds the exogenous regressors and
        the excluded instruments. With ``W_error``, M times each of these is one too.
    lag_instruments : list of str, optional
        The terms of C to lag; all by default.
    second_step_instruments : {"same", "augmented"}
        Whether both steps of 2SLS take the instruments above. ``"augmented"`` gives the first
        H = [C, WC, ..., W^lags C] and the filtered one [H, MH], also where M is W, as Drukker,
        Egger and Prucha (2013) and Stata's ``gs2sls`` do.
    W, ids, transform, durbin, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> model = se.SARARIV.from_formula("CRIME ~ INC + [HOVAL ~ DISCBD]", data, w, transform="r")
    >>> model.fit().params[["rho", "lambda"]].round(3).to_dict()
    {'rho': 0.554, 'lambda': 0.136}
    """

    _has_lag = True

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        W_error: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        lags: int = 2,
        lag_instruments: Sequence[str] | None = None,
        second_step_instruments: SecondStepInstruments = "same",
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
        arrays |= {"endogenous": endogenous, "instruments": instruments}
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        sample = sample_from_arrays(arrays, W, absorb=absorb, time=time, **options)
        own = {"lags": lags, "lag_instruments": lag_instruments, "W_error": W_error}
        self._start(sample, own | {"second_step_instruments": second_step_instruments})

    def _prepare(
        self,
        lags: int = 2,
        lag_instruments: Any = None,
        W_error: Any = None,
        second_step_instruments: SecondStepInstruments = "same",
    ) -> None:
        self._read_error_weights(W_error)
        choices = ["same", "augmented"]
        if check_choice("second_step_instruments", second_step_instruments, choices) == "same":
            self._choose_instruments(lags, lag_instruments)
            return
        self._choose_instruments(lags, lag_instruments, with_error_lags=False)
        self._first_step_rank = self._instruments.basis.rank
        # MH follows H, so the first columns of this wider basis still span H.
        self._use_spatial_instruments(self.lags, lag_instruments, self.error_weights)
        self.notes = list(dict.fromkeys(self.notes))

    @known_options
    def fit(
        self,
        cov_type: ErrorIVCovariance = "HC0",
        *,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool | None = None,
    ) -> "SARARIVResults":
        """Estimate the model. The options and steps are ``SEMIV.fit``'s, with Wy a regressor."""
        found = self._fit(cov_type, debiased, use_t, groups=groups, cov_kwds=cov_kwds)
        return SARARIVResults(*found)


class SEMIVResults(ErrorResults, IVResults):
    """A fit with spatial errors by moments. Its IV diagnostics use the filtered data."""

    model: ErrorIVModel
    _search_cost = 3

    def __init__(self, model: Any, fit: Fit, found: MomentEstimate, use_t: bool) -> None:
        super().__init__(model, fit, model._instruments, fit.cov_type, use_t)
        self._criterion = found.criterion
        self._check_lambda()

    def _system(self) -> iv_tests.System:
        model = self.model
        params = self.params.to_numpy()
        if not model._instrumented:
            raise NotApplicableError(
                "Every regressor is exogenous, so the fit is feasible GLS and has no IV "
                "diagnostics. Name an endogenous regressor, as in y ~ x + [p ~ z]."
            )
        effects = model._effects()
        lam = self.params["lambda"]
        instruments = model._split_instruments()
        regressors = Block.join(model._regressors, model._spatial_terms())
        projection = effects.at(lam)
        values = projection.residual(effects.whiten(lam, model._demeaned(regressors.values)))
        return iv_tests.System(
            self._wresid + values @ params[model._layout.mean],
            replace(regressors, values=values),
            ~instruments.exogenous,
            instruments.filtered(values, projection),
            self._covariance,
            effects.rank,
        )

    def moran_test(self) -> HypothesisTest:  # type: ignore[override]
        """Test the innovations for spatial correlation, allowing for the estimates.

        Notes
        -----
        One lambda must bring both e'Me and e'(M'M - diag(M'M))e to zero. The statistic is their
        efficiently weighted sum of squares, which allows unequal variances if the fit does.
        After a clustered fit it tests the correlation between clusters only.
        """
        if self._criterion is None:
            raise NotApplicableError(
                "With these weights the two moments coincide and lambda absorbs all error "
                "correlation, so none is left to test. Test lambda itself with t_test."
            )
        null = (
            "the innovations are uncorrelated" + " between clusters" * self._covariance.correlated
        )
        return HypothesisTest.chi2("Test of the quadratic moments", null, self._criterion, 1)

    @property
    def _obstacle(self) -> str:
        if not self.absorbed:
            return ""
        return (
            "Demeaning correlates the residuals, which would bias each hypothesis's lambda. Fit "
            'SARIV with cov_type="HAC" or "cluster".'
        )

    def _anderson_rubin(self, j: int, alpha: float) -> AndersonRubinSet:
        model = self.model
        setting = self._setting()
        order = np.roll(self._instrumented, -j)
        terms = stack_columns(model._wexog, model._spatial_terms().values)[:, order]
        columns = stack_columns(self.model._disturbances(self.params.to_numpy()), terms)
        operator = model._error_weights.operator
        profile = FilteredProfile.of(setting, columns, operator, self.params.iloc[order[0]])
        return setting.set_of(self.params.index[order[0]], alpha, profile, len(order) - 1)

    def _influence(self, system: iv_tests.System) -> Array:
        raise NotApplicableError(
            "Score intervals would ignore the moments that estimate lambda. Use conf_int(), or "
            "anderson_rubin(name) for an endogenous coefficient."
        )

    def _influence_of_rows(self) -> Block:
        model = self.model
        if model._instrumented:
            return super()._influence_of_rows()
        basis = model._effects().filtered_basis(self.params["lambda"], model._wexog)
        return replace(model._regressors.take(basis.kept), values=basis.q @ basis.r_inverse.T)

    def _instrument_lines(self) -> list[str]:
        model = self.model
        if not model._instrumented:
            return []
        lines = super()._instrument_lines()
        if model._first_step_rank is not None:
            lines.insert(2, f"The first step used the first {model._first_step_rank} of them.")
        return lines


class SARARIVResults(LagResults, SEMIVResults):
    """A fit with a spatial lag and spatial errors by generalised spatial 2SLS."""

    def __init__(self, model: Any, fit: Fit, found: MomentEstimate, use_t: bool) -> None:
        super().__init__(model, fit, found, use_t)
        self._check_rho()
