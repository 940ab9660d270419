"""The copula models: Lin and Song's 3SPML and 3SIV."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spatialendog._typing import (
    Absent,
    Array,
    Control,
    CopulaCovariance,
    CopulaIVCovariance,
    CopulaIVMethod,
    Islands,
    LikelihoodMethod,
    LogDetChoice,
    Missing,
    Scores,
    Transform,
)
from spatialendog.base.likelihood import INCONSISTENT, VARIANCE_IS_ESTIMATED
from spatialendog.base.model import SpatialModel
from spatialendog.base.results import Fit
from spatialendog.checks import check_choice, check_count, check_flag, known_options
from spatialendog.copula import covariance
from spatialendog.copula.controls import build_controls, dependent_columns
from spatialendog.copula.results import CopulaSARIVResults, CopulaSARResults
from spatialendog.covariance.names import CovarianceTable
from spatialendog.estimation.estimators import (
    ADJUSTED,
    BEST_THREE_STAGE,
    THREE_STAGE_PML,
    Estimator,
)
from spatialendog.exceptions import OptionError
from spatialendog.inputs.instruments import Instruments, spatial_instruments
from spatialendog.inputs.sample import sample_from_arrays
from spatialendog.linalg.basis import stack_columns
from spatialendog.sar.iv_model import LagIVModel
from spatialendog.sar.likelihood_model import LagLikelihoodModel
from spatialendog.sar.qmle import LagLikelihood

_NEEDS_INDEPENDENT_ROWS = (
    "its correction for the earlier stages needs independent rows. Use SARIV with instruments."
)


class CopulaModel(SpatialModel):
    """The controls that both copula models add to their regressors."""

    _takes_brackets = False
    _design_copies = 13
    _iv_counterpart = "CopulaSARIV"
    _term_options = {"endogenous": "controlled", "instruments": "excluded"}
    _why_no_panels = "its ranks and standard errors need independent rows, unlike a unit's periods"
    _why_no_var_weights = (
        "its copula is one joint distribution of the errors and the regressors in every row, which "
        "leaves no room for variances that differ"
    )

    def _add_controls(self, control: str, scores: str, scored: Any) -> None:
        dependent = dependent_columns(self.sample)
        if self.sample.source.durbin is True:  # which means the exogenous regressors only
            self._sample = self.sample.without_lags_of(dependent)
        self._stages = build_controls(self.sample, control, scores, scored, dependent)
        self._controls = self._stages.block
        self.notes += self._stages.notes

    def _bracket_advice(self) -> str:
        return 'Name z with endogenous=, and any instruments with control="linear", instruments=.'

    def _lagged(self, lags: int, terms: Any = None, controls: bool = True) -> Instruments:
        sample = self.sample
        included = self._regressors
        excluded = sample.blocks.get("excluded", self._controls.take([]))
        of_controls = range(len(sample.regressors), len(included))
        if controls and terms is not None:
            terms = [*([terms] if isinstance(terms, str) else terms), *self._controls.names]
        return spatial_instruments(
            included,
            excluded,
            sample.weights,
            lags,
            effects=sample.projection,
            terms=terms,
            unlagged=() if controls else of_controls,
        )

    def _spatial_basis(self) -> Array:
        """An orthonormal basis of instruments for Wy."""
        return self._lagged(2).basis.q

    def _control_coefficients(self, params: Array) -> Array:
        return params[self._layout.controls]


class CopulaSAR(CopulaModel, LagLikelihoodModel):
    """A spatial-lag model whose W, and perhaps a regressor, depends on an endogenous z.

    The error is split into a control, which a Gaussian copula derives from the ranks of z, and
    a remainder that is independent of z. No instrument is needed.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the regressors, with the constant, and with z if it is a regressor.
    endogenous : array or pandas object; formula terms in ``from_formula``
        The variables z. Those that are not regressors only shape W.
    control : {"copula", "park-gupta", "linear"}
        The residual of z's normal score given the regressors' scores; the score itself, which
        is right only if z is independent of the regressors; or Qu and Lee's residual of z.
    instruments : array or pandas object; formula terms in ``from_formula``
        Excluded instruments for the linear control; one is needed for each z that is a regressor.
    scores : {"midrank", "paper"}
        ``"paper"`` takes equation (18), and leaves the constant and raw X out of stage two.
    scored : list of str, optional
        The exogenous regressors to score; by default all that have more than two values.
    W, ids, transform, durbin, missing, absorb, islands
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> draw = se.simulate.lin_song(0)
    >>> res = se.CopulaSAR.from_formula(draw.formula, draw.data, draw.weights, endogenous="z").fit()
    >>> list(res.params.index)
    ['Intercept', 'x1', 'x2', 'control_z', 'rho']
    """

    _covariances = CovarianceTable(
        takes=["nonrobust", "paper"],
        refuses={
            ("HC0", "HC1"): f"{INCONSISTENT} Use CopulaSARIV.",
            ("cluster", "HAC"): _NEEDS_INDEPENDENT_ROWS,
        },
        refuses_debiased={("nonrobust", "paper"): VARIANCE_IS_ESTIMATED},
    )

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        endogenous: Any = None,
        control: Control = "copula",
        instruments: Any = None,
        scores: Scores = "midrank",
        scored: Sequence[str] | None = None,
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
        self._check_time(time)
        arrays = {
            "response": endog,
            "exog": exog,
            "controlled": endogenous,
            "excluded": instruments,
        }
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        own = {"control": control, "scores": scores, "scored": scored}
        self._start(sample_from_arrays(arrays, W, absorb=absorb, **options), own)

    def _prepare(
        self, control: str = "copula", scores: str = "midrank", scored: Any = None
    ) -> None:
        self._add_controls(control, scores, scored)

    @known_options
    def fit(
        self,
        cov_type: CopulaCovariance | LikelihoodMethod = "nonrobust",
        *,
        method: LikelihoodMethod | None = None,
        logdet: LogDetChoice = "auto",
        use_t: bool | None = None,
    ) -> CopulaSARResults:
        """Estimate the model by three-stage pseudo-maximum likelihood.

        Parameters
        ----------
        cov_type : {"nonrobust", "paper"}
            The default counts the noise of the ranks and of stage two. The paper's (A.1) does
            not, and its intervals are too short.
        method : {"qmle", "adjusted"}, optional
            A first argument may name the method or the covariance type.
        logdet, use_t
            As in ``SAR.fit``.

        Notes
        -----
        Stage three is the Gaussian SAR likelihood of y = rho Wy + R b + U g + e, to which
        equation (21) of Lin and Song (2023) reduces. It assumes independent rows of (x, z) and
        errors e of constant variance.
        """
        errors = self._read_covariance(cov_type)
        if method is None and errors.is_paper:
            method = "qmle"
        method, use_t = self._read_method(method, use_t)
        if method == "adjusted" and errors.is_paper:
            raise OptionError('The paper\'s covariance is for method="qmle". Drop one of the two.')
        operator = self._operator
        stages = self._stages
        engine = self._engine(logdet)
        found, notes = self._estimate(engine, method == "adjusted", errors)
        k = len(found.params)
        if errors.is_paper:
            regressors = self.sample.regressors.values
            third = LagLikelihood.of(found)
            cov = covariance.paper_ml(stages, regressors, third, operator, self.sample.projection)
        else:
            signal = found.scores.terms[:, 0]
            if method == "adjusted":  # whose covariance takes Wy as observed within the span
                noise = operator.multiplier(found.theta[0], found.resid, tolerance=1e-9)
                signal = signal - engine.profile.basis.residual(noise)
            design = self._demeaned(stack_columns(self.exog, signal))
            influence = design @ (found.cov[:k] / found.scale)
            g = self._control_coefficients(found.params)
            cov = covariance.three_stage(stages, g, found.cov, influence)
        estimator = ADJUSTED if method == "adjusted" else THREE_STAGE_PML
        fit = Fit(found.params, cov[:k, :k], found.resid, found.scale, estimator, errors, notes)
        results = CopulaSARResults(self, fit, found, cov[: k + 1, : k + 1], use_t)
        results._finish(found.cov, cov)
        return results


class CopulaSARIV(CopulaModel, LagIVModel):
    """The model of :class:`CopulaSAR`, with Wy instrumented and no likelihood.

    Parameters
    ----------
    lags : int
        The instruments are [C, WC, ..., W^lags C], where C holds the regressors, the controls
        and any excluded instruments. Given the controls, the endogenous W is valid in them.
    lag_controls : bool
        False leaves out the lags of the controls, as the paper's simulations appear to.
    lag_instruments : list of str, optional
        The regressors and excluded instruments whose lags serve as instruments; by default all.
    endog, exog, W, endogenous, control, instruments, scores, scored
        As in :class:`CopulaSAR`, like the options that all models share.

    Examples
    --------
    >>> import spatialendog as se
    >>> draw = se.simulate.lin_song(0)
    >>> model = se.CopulaSARIV.from_formula(draw.formula, draw.data, draw.weights, endogenous="z")
    >>> model.fit().endogeneity_test().pvalue < 0.01
    True
    """

    _covariances = CovarianceTable(
        takes=["nonrobust", "HC0", "HC1", "paper"],
        refuses={("cluster", "HAC"): _NEEDS_INDEPENDENT_ROWS},
    )
    _no_inverted_tests = (
        "The test would ignore the noise of the estimated controls, which are instruments too. "
        "With excluded instruments and an exogenous W, fit SARIV."
    )

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        endogenous: Any = None,
        control: Control = "copula",
        instruments: Any = None,
        scores: Scores = "midrank",
        scored: Sequence[str] | None = None,
        lags: int = 2,
        lag_controls: bool = True,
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
        self._check_time(time)
        arrays = {
            "response": endog,
            "exog": exog,
            "controlled": endogenous,
            "excluded": instruments,
        }
        options = {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"absent": absent, "islands": islands, "var_weights": var_weights}
        own = {"control": control, "scores": scores, "scored": scored}
        own_iv = {"lags": lags, "lag_controls": lag_controls, "lag_instruments": lag_instruments}
        self._start(
            sample_from_arrays(arrays, W, absorb=absorb, **options),
            {**own, **own_iv},
        )

    def _prepare(
        self,
        lags: int = 2,
        lag_instruments: Any = None,
        lag_controls: bool = True,
        control: str = "copula",
        scores: str = "midrank",
        scored: Any = None,
    ) -> None:
        self._add_controls(control, scores, scored)
        self.lags = check_count("lags", lags, 0)
        k = len(self.sample.regressors)
        instruments = self._lagged(
            self.lags, lag_instruments, check_flag("lag_controls", lag_controls)
        )
        self._use_instruments(instruments, np.zeros(k + len(self._controls), dtype=bool))

    def _spatial_basis(self) -> Array:
        return self._instruments.basis.q

    @known_options
    def fit(
        self,
        cov_type: CopulaIVCovariance | CopulaIVMethod = "nonrobust",
        *,
        method: CopulaIVMethod = "2sls",
        debiased: bool = False,
        use_t: bool = False,
    ) -> CopulaSARIVResults:
        """Estimate the model by three-stage instrumental variables.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC0", "HC1", "paper"}
            All but the paper's (Lemma 4) count the noise of the ranks and of stage two, which
            assumes independent rows of (x, z); so there is no clustered or HAC form.
        method : {"2sls", "best"}
            A first argument may name the method or the covariance type.
        debiased, use_t
            As in ``SARIV.fit``.

        Notes
        -----
        Stage three is 2SLS of y on [R, U, Wy], where U holds the controls.
        """
        best = check_choice("method", method, ["2sls", "best"]) == "best"
        effects = self.sample.projection
        errors = self._read_covariance(cov_type, debiased).after(effects)
        found = self._two_stage(self._instruments, best)
        z = self._design()
        n, k = z.shape
        naive, influence = covariance.iv_naive(found, z, not errors.equal_variances, effects)
        naive *= errors.inflation(n) * errors.correction(n, k, debiased)
        formula = covariance.paper_iv if errors.is_paper else covariance.three_stage
        cov = formula(self._stages, self._control_coefficients(found.params), naive, influence)
        scale = found.resid @ found.resid / (n - errors.absorbed - k * debiased)
        estimator = BEST_THREE_STAGE if best else Estimator("3SIV")
        fit = Fit(found.params, cov[:k, :k], found.resid, scale, estimator, errors)
        results = CopulaSARIVResults(self, fit, self._instruments, errors, use_t)
        results._finish(naive, cov)
        return results
