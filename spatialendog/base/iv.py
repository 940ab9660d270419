"""What the instrumental-variable models and their results share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM

from spatialendog._typing import Absent, Array, Islands, Missing, Transform
from spatialendog.base.model import SpatialModel
from spatialendog.base.refusals import refusal
from spatialendog.base.results import Fit, SpatialResults
from spatialendog.base.robust import InvertedTests
from spatialendog.checks import check_count, check_flag, known_options
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.from_options import SCORE_INTERVALS
from spatialendog.exceptions import (
    NotApplicableError,
    Note,
    OptionError,
    WeakIdentificationWarning,
    listing,
)
from spatialendog.inference.diagnostics import incidental, iv_tests, strength
from spatialendog.inference.diagnostics.demeaned_moran import moran_moments
from spatialendog.inference.diagnostics.iv_tests import tabled_diagnostics
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.instruments import (
    Instruments,
    check_instruments,
    spatial_instruments,
)
from spatialendog.inputs.sample import sample_from_arrays
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.iv import score_covariance, two_stage


class SpatialIVModel(SpatialModel, GMM):
    """A model with the moment conditions E[h (S y - X beta)] = 0.

    Attributes
    ----------
    instrument : ndarray
        The instruments h, reduced to full rank.
    instrument_names : list of str
    """

    _for_few_clusters = SCORE_INTERVALS
    _takes_brackets = True
    #: Why Anderson-Rubin sets and score intervals would not hold; empty where they do.
    _no_inverted_tests = (
        "The test would ignore the noise of what the fit estimated or selected beforehand. "
        "Fit SARIV or MESSIV."
    )

    @known_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        W: Any,
        *,
        endogenous: Any = None,
        instruments: Any = None,
        lags: int = 2,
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

    def _prepare(self, lags: int = 2, lag_instruments: Any = None) -> None:
        self.lags = check_count("lags", lags, 0)
        self._use_spatial_instruments(self.lags, lag_instruments)

    def _use_spatial_instruments(
        self, lags: int, terms: Any, of_errors: Weights | None = None
    ) -> None:
        """Adopt the exogenous columns, and the lags of those in ``terms``, as the instruments."""
        sample = self.sample
        included = sample.regressors.take(~sample.endogenous)
        excluded = sample.blocks["instruments"]
        instruments = spatial_instruments(
            included,
            excluded,
            sample.weights,
            lags,
            of_errors,
            effects=self._working.projection,
            terms=terms,
        )
        self._use_instruments(instruments, sample.endogenous)

    def _use_instruments(self, instruments: Instruments, endogenous: Array) -> None:
        """Adopt a set of instruments for the regressors that are ``endogenous``."""
        regressors = self._regressors
        self._instruments = instruments
        self._endogenous = endogenous
        self.k_params = len(regressors) + len(self._spatial_names())
        self.nmoms = instruments.basis.rank
        self.epsilon_iter = 1e-6
        linear = self.k_params - self._spatial_names().count("lambda")  # it has its own moments
        check_instruments(instruments, regressors.take(endogenous), linear)
        needed = int(endogenous[np.flatnonzero(~self.sample.is_spatial_lag)].sum())
        unlagged = np.sum(self._instruments.power[self._instruments.basis.kept] == 0)
        if (own := unlagged - self._instruments.k_included) < needed:
            text = (
                f"There are {needed} endogenous regressors but only {own} independent excluded "
                "instruments, so identification rests on spatial lags alone. Add instruments."
            )
            self.notes.append(Note(text, WeakIdentificationWarning))

    @property
    def instrument(self) -> Array:
        """The instruments, reduced to full rank, less the effects and scaled as ``wresid`` is."""
        self._require_data()
        return self._instruments.basis.q @ self._instruments.basis.r

    @property
    def instrument_names(self) -> list[str]:
        """Their names: ``W_x`` is the lag of x, ``W2_x`` its second lag."""
        self._require_data()
        return self._instruments.names

    def momcond(self, params: Any) -> Array:
        """Each instrument times the error at ``params``, one row for each observation."""
        return self._errors(self._vector(params))[:, None] * self.instrument

    def calc_weightmatrix(
        self, moms: Array, weights_method: str = "cov", wargs: Any = (), params: Any = None
    ) -> Array:
        """The uncentred covariance of the moments. The inherited one centres them wrongly."""
        if weights_method != "cov":
            raise OptionError('Only weights_method="cov" exists here. Pass cov_type to fit().')
        return score_covariance(moms) / len(moms)

    def fitgmm(
        self, start: Any, weights: Any = None, optim_method: str = "bfgs", optim_args: Any = None
    ) -> Array:
        """statsmodels' numerical minimiser of the GMM criterion, silenced. ``fit`` needs none."""
        return super().fitgmm(start, weights, optim_method, {"disp": 0, **(optim_args or {})})

    def _spatial_terms(self, params: Array) -> Block:
        """Minus the derivative of the errors in each spatial parameter."""
        return self._working.regressors.take([])


class IVResults(InvertedTests):
    """A fit by instrumental variables, with its diagnostics.

    Attributes
    ----------
    instrument_names : list of str
        The instruments that the fit used.
    """

    _row_attributes = (*SpatialResults._row_attributes, "_instruments")
    lr_test = refusal("An IV fit has no likelihood. Use wald_test.")

    def __init__(
        self,
        model: Any,
        fit: Fit,
        instruments: Instruments,
        errors: Covariance,
        use_t: bool = False,
    ) -> None:
        super().__init__(model, fit, use_t)
        self._instruments = instruments
        self._covariance = errors
        self._count_clusters()
        self.instrument_names = instruments.names
        self._add_notes([*errors.notes, *self._borrowed_strength()])
        if not fit.method.corrected:  # for many instruments
            excluded = self.instrument_names[instruments.k_included :]
            self._add_notes(incidental.instrument_notes(model.sample.regressors, excluded))

    @property
    def _diagnostic_covariance(self) -> Covariance:
        """What the tests of the instruments assume of the errors."""
        return self._covariance

    def _borrowed_strength(self) -> list[Note]:
        """A warning for each of the formula's endogenous regressors that rests on the lags."""
        model = self.model
        instruments = self._instruments
        own = np.setdiff1d(
            np.flatnonzero(model._endogenous[: model.sample.k_formula]),
            list(model.sample.spatial_columns),
        )
        if not len(own) or (sources := strength.Sources.of(instruments)) is None:
            return []
        terms = model._working.regressors.take(own)
        k = instruments.k_included
        form = strength.reduced_form(
            model._demeaned(terms.values),
            instruments.basis.q,
            k,
            self._diagnostic_covariance,
            model._working.projection.rank,
        )
        return strength.borrowed_strength(form, sources, terms.names)

    def _system(self) -> iv_tests.System:
        """The model, linearised at the estimates."""
        model = self.model
        params = self.params.to_numpy()
        regressors = Block.join(model._regressors, model._spatial_terms(params))
        regressors = replace(regressors, values=model._demeaned(regressors.values))
        endogenous = np.append(model._endogenous, np.ones(model.k_spatial, dtype=bool))
        y = self._wresid + regressors.values @ params
        return iv_tests.System(
            y,
            regressors,
            endogenous,
            self._instruments.basis.q,
            self._diagnostic_covariance,
            model._working.projection.rank,
        )

    @property
    def first_stage(self) -> iv_tests.FirstStage:
        """How strongly the instruments predict each endogenous term, the spatial one too."""
        system = self._system()
        instruments = self._instruments
        whole = np.sum(~system.endogenous) == instruments.k_included  # not so if zeta is fixed
        sources = strength.Sources.of(instruments) if whole else None
        return iv_tests.first_stage(system, sources, self.model.sample.k_formula)

    def overidentification_test(self) -> HypothesisTest:
        """Sargan's test of the instruments; Hansen's J if the covariance is robust."""
        return iv_tests.overidentification_test(self._system())

    def durbin_wu_hausman_test(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test whether the formula's endogenous regressors, or those named, are exogenous.

        The spatial term stays instrumented. The statistic is the rise in Sargan's or Hansen's
        criterion when the tested regressors join the instruments, under one weighting.
        """
        system = self._system()
        tested = system.endogenous.copy()
        columns = system.regressors
        tested[len(tested) - self.model._k_lags :] = False  # the system may omit fixed regressors
        if not tested.any():
            advice = "Name one, as in y ~ x + [p ~ z]."
            if self.model._k_lags:
                advice = (
                    "The spatial term is endogenous whenever its coefficient is not zero; test "
                    "that with t_test."
                )
            raise NotApplicableError(f"The formula has no endogenous regressor to test. {advice}")
        if terms is not None:
            wanted = [terms] if isinstance(terms, str) else list(terms)
            own = columns.take(tested)
            if not wanted or set(wanted) - {*own.names, *own.terms}:
                raise OptionError(f"terms must be endogenous regressors: {listing(own.names)}.")
            tested &= np.isin(columns.names, wanted) | np.isin(columns.terms, wanted)
        return iv_tests.durbin_wu_hausman_test(system, tested)

    @known_options
    def moran_test(self, symmetric: bool = False) -> HypothesisTest:
        """Anselin and Kelejian's form of Moran's test on the residuals of 2SLS.

        It assumes errors of constant variance. A higher-order model is tested on its first W.

        Parameters
        ----------
        symmetric : bool
            Take the noise of the estimates from (W + W')/2, as Kelejian and Prucha (2001) do.
            The original form, which is spreg's, takes it from W. That rejects too often when
            many links run one way, and then warns.
        """
        matrix = self.model._weights.matrix
        symmetric = check_flag("symmetric", symmetric)
        moments = None
        if self.absorbed:
            effects = orthonormal_basis(self.model._wexog[:, :0], self.model._working.projection)
            moments = moran_moments(self.model._operator, effects)
        return iv_tests.anselin_kelejian_test(self._system(), matrix, symmetric, moments)

    def _diagnostics(self) -> dict[str, Any]:
        return super()._diagnostics() | tabled_diagnostics(self)

    def _details(self) -> list[str]:
        return super()._details() + self._instrument_lines()

    def _influence_of_rows(self) -> Block:
        system = self._system()
        fit = two_stage(system.y, system.regressors.values, system.instruments)
        return replace(system.regressors, values=fit.influence)

    def _instrument_lines(self) -> list[str]:
        names = self.instrument_names
        k = self._instruments.k_included
        system = self._system()
        instrumented = system.regressors.take(system.endogenous).names
        lines = [f"Instrumented: {listing(instrumented, 20)}."]
        included = "the exogenous regressors and " if k else ""
        lines.append(f"Instruments ({len(names)}): {included}{listing(names[k:], 30)}.")
        return lines + self._diagnostic_lines(system)

    def _diagnostic_lines(self, system: iv_tests.System) -> list[str]:
        stage = self.first_stage
        lines = [*stage.lines(), *(self._set_lines() if stage.weak else [])]
        try:
            test = self.overidentification_test()
        except NotApplicableError:
            return lines
        return [*lines, test.line()]
