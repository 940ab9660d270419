"""The spatial-lag model by instrumental variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, Distance, InstrumentChoice, SARIVCovariance, SARIVMethod
from spatialendog.base.iv import IVResults, SpatialIVModel
from spatialendog.base.results import Fit
from spatialendog.checks import check_choice, check_flag, known_options
from spatialendog.covariance.base import Covariance
from spatialendog.covariance.names import CovarianceTable
from spatialendog.estimation.estimators import (
    BEST_TWO_STAGE,
    CORRECTED,
    CORRECTED_ROOT,
    NO_ROOT,
    TWO_STAGE,
    Estimator,
)
from spatialendog.exceptions import (
    BoundaryWarning,
    InferenceWarning,
    NotApplicableError,
    Note,
    OptionError,
    WeakIdentificationWarning,
)
from spatialendog.inference.diagnostics import iv_tests
from spatialendog.inference.diagnostics.strength import many_instrument_lines
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.instruments import Instruments
from spatialendog.inputs.regressors import weight_names
from spatialendog.linalg.basis import stack_columns
from spatialendog.linalg.iv import TwoStage, two_stage
from spatialendog.sar import corrections
from spatialendog.sar.best import best_two_stage
from spatialendog.sar.lag import LagResults
from spatialendog.sar.process import LagProcess
from spatialendog.sar.selection import Selection, criterion_terms, identified_candidates, read_xi

_METHODS = {
    "2sls": TWO_STAGE,
    "best": BEST_TWO_STAGE,
    "c2sls": CORRECTED,
    "c2sls-root": CORRECTED_ROOT,
}


class LagIVModel(SpatialIVModel):
    """The moment conditions of y = rho Wy + X beta + e."""

    _spatial_parameter = "rho"
    _process_class = LagProcess

    def _spatial_terms(self, params: Array | None = None) -> Block:
        sample = self._working
        lags = stack_columns(*(weights.lag(sample.y) for weights in sample.weights))
        return Block.named(lags, [f"{w}_{sample.y_name}" for w in weight_names(lags.shape[1])])

    def _design(self) -> Array:
        """Z = [X, Wy], demeaned."""
        return self._demeaned(stack_columns(self._wexog, self._spatial_terms().values))

    def _two_stage(self, instruments: Instruments, best: bool) -> TwoStage:
        y = self._demeaned(self._working.y)
        z = self._design()
        found = two_stage(y, z, instruments.basis.q)
        return (
            best_two_stage(y, z, found, self._operator, self._working.projection) if best else found
        )


class SARIV(LagIVModel):
    """The spatial-lag model with endogenous regressors, by two-stage least squares.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the exogenous regressors, with the constant if there is one.
    W : weights, or a list of weights for a higher-order model
    endogenous, instruments : array or pandas object, optional
        The endogenous regressors and the excluded instruments.
    lags : int
        The instruments are [C, WC, ..., W^lags C], where C holds the exogenous regressors and
        the excluded instruments.
    lag_instruments : list of str, optional
        The terms of C whose lags serve as instruments; by default all.
    ids, transform, durbin, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> data, w = se.datasets.columbus()
    >>> model = se.SARIV.from_formula("CRIME ~ INC + [HOVAL ~ DISCBD]", data, w, transform="r")
    >>> model.fit(cov_type="HC1").params.round(3).to_dict()
    {'Intercept': 41.26, 'INC': -0.522, 'HOVAL': -0.478, 'rho': 0.563}
    """

    _takes_several_weights = True
    _why_no_var_weights = ""
    _covariances = CovarianceTable(takes=["nonrobust", "HC0", "HC1", "cluster", "HAC", "paper"])
    _no_inverted_tests = ""

    @known_options
    def fit(
        self,
        method: SARIVMethod | SARIVCovariance = "2sls",
        cov_type: SARIVCovariance = "nonrobust",
        *,
        select: InstrumentChoice | None = None,
        xi: Any = None,
        candidates: Sequence[Any] | None = None,
        partial_out: bool = True,
        groups: Any = None,
        kernel: Any = None,
        coords: Any = None,
        cutoff: float | None = None,
        distance: Distance | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool = False,
    ) -> "SARIVResults":
        """Estimate the model.

        Parameters
        ----------
        method : {"2sls", "best", "c2sls", "c2sls-root"}
            2SLS; Lee and Yu's best 2SLS; Liu and Lee's bias-corrected 2SLS for many instruments;
            or this package's self-consistent form of that correction, which is more precise.
            A first argument may name the method or the covariance type.
        cov_type : {"nonrobust", "HC0", "HC1", "cluster", "HAC", "paper"}
            The corrected estimators assume constant variance, and take only ``"nonrobust"`` or,
            for ``"c2sls"``, ``"paper"``, whose intervals are much too short.
        select : {"mse", "donald-newey"}, optional
            Choose the highest lag, and how many of the excluded instruments to keep in formula
            order, by an estimate of the mean squared error.
        xi : str or array, optional
            The parameter, or the combination in the order of ``params``, whose error ``select``
            minimises. The default weighs all parameters in a way that is free of units.
        candidates : list, optional
            Sets for ``select`` to compare instead of the grid. Each is ``(lags, count)``,
            ``(lags, [excluded instruments])`` or a list from ``instrument_names``. The exogenous
            regressors are in every set.
        partial_out : bool
            Count only the excluded instruments in the correction and in ``select``. False counts
            the exogenous regressors too, as the paper does, and over-corrects if they are many.
        groups : str, array or a list of two, optional
            The clusters; two variables give two-way clusters.
        kernel : weights or {"triangular", "uniform"}, optional
            Kernel weights for Kelejian and Prucha's spatial HAC, matched to the rows as W is.
            With ``coords``, the kernel's shape; triangular by default.
        coords : pair of str, array or geometry, optional
            The places for Conley's HAC errors: longitude and latitude, or x and y. A geometry
            may be in any coordinate system.
        cutoff : float, optional
            The distance beyond which errors are taken to be uncorrelated.
        distance : {"km", "planar"}, optional
            Great circles from degrees, the default, or straight lines in the units of ``coords``.
        cov_kwds : dict, optional
            Those five options in statsmodels' manner.
        debiased : bool
            Divide variances by n - k, not n.
        use_t : bool
            Use Student's t for intervals and tests.

        Notes
        -----
        With Z = [X, Wy] and P the projection on the instruments, 2SLS is (Z'PZ)⁻¹Z'Py. C2SLS
        subtracts an estimate of E[Z'Pe] from Z'Py. The criteria are equations (5) and (6) of
        Liu and Lee (2011).
        """
        method = check_choice("method", method, _METHODS)
        select = check_choice("select", select, [None, "mse", "donald-newey"])
        covariance = self._read_covariance(cov_type, debiased)
        corrected = _METHODS[method].corrected
        tuned = xi is not None or candidates is not None
        self._check_combination(method, covariance, select, tuned)
        errors, model = self._with_options(
            covariance,
            groups=groups,
            kernel=kernel,
            coords=coords,
            cutoff=cutoff,
            distance=distance,
            cov_kwds=cov_kwds,
        )
        instruments = model._instruments
        selection = None
        notes: list[Note] = []
        found: Any
        included = instruments.k_included * check_flag("partial_out", partial_out)
        if select:
            criterion = select if select != "mse" else "c2sls" if corrected else "2sls"
            selection, instruments, notes = model._select(criterion, xi, candidates, included)
            if not errors.equal_variances:
                notes.append(Note("The choice of instruments assumed errors of constant variance."))
        if corrected:
            found, estimator, more = model._correct(method, instruments, errors.is_paper, included)
            cov = found.cov
            notes = notes + more
        else:
            found = model._two_stage(instruments, method == "best")
            estimator = _METHODS[method]
            cov, more = errors.sandwich(found)
            notes += more
        n = model.nobs
        k = len(found.params)
        scale = found.resid @ found.resid / (n - model._working.projection.rank - k * debiased)
        counted = included * corrected  # the corrected covariances already divide by n less these
        cov = cov * errors.correction(n - counted, k - counted, debiased)
        fit = Fit(found.params, cov, found.resid, scale, estimator, errors, notes)
        results = SARIVResults(model, fit, instruments, errors, use_t, selection)
        results._included = included
        if method == "2sls":
            results._loading = found.loading
        return results

    def _check_combination(
        self, method: str, covariance: Covariance, select: Any, tuned: bool
    ) -> None:
        """Refuse options that conflict. ``tuned`` means xi or candidates was given."""
        corrected = _METHODS[method].corrected
        sample = self._working
        if tuned and not select:
            raise OptionError(
                'xi and candidates steer the choice of instruments. Add select="mse".'
            )
        if self.k_spatial > 1 and (select or method != "2sls"):
            raise OptionError('With several weights use method="2sls" and no select.')
        if select and method == "best":
            raise OptionError('Best 2SLS builds its own instruments. Drop select or method="best".')
        if corrected and not covariance.equal_variances:
            raise OptionError(
                f"The bias correction assumes independent errors of constant variance, so "
                f'cov_type={covariance.label!r} is not valid for it. Use method="2sls" with fewer '
                "lags."
            )
        if method == "c2sls-root" and covariance.is_paper:
            raise OptionError('"c2sls-root" is not in the paper. Leave cov_type at its default.')
        if (corrected or select == "mse") and sample.endogenous[sample.is_spatial_lag].any():
            raise OptionError(
                "The bias formulas do not cover a Durbin lag of an endogenous regressor. Lag "
                'exogenous terms only, or use method="2sls" without select="mse".'
            )

    def _preliminary_notes(self, rho: float) -> list[Note]:
        if self._operator.admits(rho):
            return []
        text = (
            f"The preliminary rho, {rho:.4g}, is outside its admissible range and was used as is."
        )
        return [Note(text, BoundaryWarning)]

    def _problem(self, included: int) -> corrections.Problem:
        return corrections.Problem.of(
            self._working.y,
            self._wexog,
            self._operator,
            included,
            self._working.projection,
            self._weights.lag,
        )

    def _select(
        self, kind: str, xi: Any, given: Any, included: int
    ) -> tuple[Selection, Instruments, list[Note]]:
        """Choose the instruments: the record of the choice, the set, and notes for the summary.

        Parameters
        ----------
        kind : {"2sls", "c2sls", "donald-newey"}
            The criterion.
        xi, given
            The user's ``xi`` and ``candidates``.
        included : int
            How many exogenous regressors are partialled out of the criterion.
        """
        problem = self._problem(included)
        sets = identified_candidates(self._instruments, problem.z, given)
        parts = [each.part for each in sets.values()]
        weights = read_xi(xi, self.exog_names)
        terms, rho = criterion_terms(problem, self._instruments.basis.q, parts, kind, weights)
        sizes = [(each.lags, each.n_instruments, each.part.shape[1]) for each in sets.values()]
        table = pd.DataFrame(sizes, list(sets), ["lags", "n_instruments", "K"])
        table = table.assign(bias=terms[:, 0], variance=terms[:, 1], criterion=terms.sum(axis=1))
        # Sets with one span tie up to rounding; the first, which is the smallest, then wins.
        tied = table["criterion"] <= table["criterion"].min() + 1e-11 * np.abs(terms).min(0).sum()
        best = sets[int(tied.idxmax())]
        chosen = self._instruments.take(best.columns)
        name = "Donald and Newey's criterion" if kind == "donald-newey" else "estimated MSE"
        selection = Selection(best.lags, best.n_instruments, chosen.names, table, name)
        notes = [] if kind == "donald-newey" else self._preliminary_notes(rho)
        return selection, chosen, [Note(selection.line()), *notes]

    def _correct(
        self, method: str, instruments: Instruments, paper: bool, included: int
    ) -> tuple[corrections.Corrected, Estimator, list[Note]]:
        """The bias-corrected fit, the estimator that it turned out to be, and its notes.

        Parameters
        ----------
        method : {"c2sls", "c2sls-root"}
        instruments : Instruments
            The model's, or those that were selected.
        paper : bool
            Report the paper's covariance.
        included : int
            How many exogenous regressors are partialled out of the correction.
        """
        problem = self._problem(included)
        if method == "c2sls-root":
            found, exists = corrections.self_consistent(problem, instruments.basis.q)
            if exists:
                return found, _METHODS[method], []
            text = (
                "The corrected equations have no root, a sign of weak instruments. These are the "
                "uncorrected 2SLS estimates, with the corrected covariance."
            )
            return found, NO_ROOT, [Note(text, WeakIdentificationWarning)]
        needed = min(self.sample.endogenous.sum(), self._instruments.origin.max())
        sets = identified_candidates(self._instruments, problem.z).values()
        enough = (each for each in sets if each.n_instruments >= needed)
        smallest = min(enough, key=lambda each: each.part.shape[1])
        start = problem.two_stage(self._instruments.basis.q @ smallest.part)
        notes = self._preliminary_notes(start.params[problem.lag_position])
        if paper:
            text = "The paper's covariance ignores the noise of the correction: far too narrow."
            notes.append(Note(text, InferenceWarning))
        else:
            text = 'These intervals are mostly long, yet can fall short; "c2sls-root" does better.'
            notes.append(Note(text))
        found = corrections.one_step(problem, instruments.basis.q, start, paper)
        return found, _METHODS[method], notes


class SARIVResults(LagResults, IVResults):
    """A spatial-lag fit by instrumental variables.

    Attributes
    ----------
    selection : Selection or None
        The choice of instruments, if ``select`` was given.
    """

    _closed_form = True

    _included = 0  #: how many regressors a correction partialled out

    def __init__(
        self,
        model: Any,
        fit: Fit,
        instruments: Instruments,
        errors: Covariance,
        use_t: bool,
        selection: Selection | None = None,
    ) -> None:
        super().__init__(model, fit, instruments, errors, use_t)
        self.selection = selection
        self._check_rho()

    def overidentification_test(self) -> HypothesisTest:
        """Sargan's test of the instruments; Hansen's J if the covariance is robust.

        After a bias correction it is taken at the ``"c2sls-root"`` estimate, since the bias of
        2SLS, or the noise of the one-step correction, would make it reject too often.
        """
        if not self._estimator.corrected_covariance:
            return super().overidentification_test()
        system = self._system()
        model = self.model
        resid = self._wresid
        problem = model._problem(self._included)
        if not self._estimator.at_root:
            found, exists = corrections.self_consistent(problem, system.instruments)
            if not exists:
                raise NotApplicableError(
                    "The corrected equations have no root, so there is no estimate to test at. "
                    "Use fewer or stronger instruments."
                )
            resid = found.resid
        statistic = np.sum((system.instruments.T @ resid) ** 2) / (resid @ resid / problem.df)
        return iv_tests.overidentification_test(system, statistic)

    def _diagnostic_lines(self, system: iv_tests.System) -> list[str]:
        lines = super()._diagnostic_lines(system)
        if not self._estimator.plain_2sls:
            return lines
        parts = system.y, system.regressors.values, system.instruments, system.absorbed
        return lines + many_instrument_lines(*parts, self.bse)

    def _influence(self, system: iv_tests.System) -> Array:
        if self._estimator.corrected_covariance:
            raise NotApplicableError(
                "Score intervals would ignore the noise of the bias correction. Use conf_int(), "
                "or anderson_rubin(name)."
            )
        return self.model._two_stage(self._instruments, self._estimator.best_instruments).influence

    def plot_selection(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Draw the criterion over the candidate instrument sets; returns the figure.

        ``labels`` maps the texts on the axes and in the legend to new ones.
        """
        if self.selection is None:
            raise NotApplicableError('No instruments were selected. Fit with select="mse".')
        return self.selection.plot(ax, labels=labels)
