"""The matrix exponential model by nonlinear two-stage least squares."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from spatialendog._typing import Array, Distance, IVCovariance, Norm, Weighting
from spatialendog.base.iv import SpatialIVModel
from spatialendog.base.results import Fit
from spatialendog.checks import check_choice, check_flag, check_positive, known_options
from spatialendog.covariance.base import REPAIRED, Covariance
from spatialendog.covariance.from_options import OPTIONS
from spatialendog.covariance.names import CovarianceTable
from spatialendog.estimation.estimators import NONLINEAR_TWO_STAGE, Estimator
from spatialendog.estimation.search import grid
from spatialendog.exceptions import (
    InferenceWarning,
    NotApplicableError,
    Note,
    OptionError,
    WeakIdentificationWarning,
)
from spatialendog.inputs.columns.blocks import Block
from spatialendog.linalg.basis import independent_columns, stack_columns, triangular_factor
from spatialendog.linalg.exponential import Curve
from spatialendog.mess.iv_results import MESSIVResults
from spatialendog.mess.n2sls import Problem, Solution, group_lasso
from spatialendog.mess.process import ExponentialProcess
from spatialendog.mess.restriction import Restriction

# The share of surplus moments among the independent sums up to which two-step intervals cover about
# 0.92. Clusters and kernels lose some coverage by themselves, and so allow fewer.
_MOST_SURPLUS = 0.1
_MOST_SURPLUS_IF_CORRELATED = 0.05


class MESSIV(SpatialIVModel):
    """exp(alpha W) y = X delta + [WX, Z] zeta + e, with endogenous Z, by nonlinear 2SLS.

    Parameters
    ----------
    endog, exog : array or pandas object
        The response and the exogenous regressors, with the constant if there is one.
    endogenous, instruments : array or pandas object, optional
        The endogenous regressors and the excluded instruments.
    lags : int
        The instruments are [C, WC, ..., W^lags C], where C holds the exogenous regressors, their
        Durbin lags and the excluded instruments.
    lag_instruments : list of str, optional
        The terms of C whose lags serve as instruments; by default all.
    W, ids, transform, durbin, missing, absorb, time, absent, islands, var_weights
        As in ``from_formula``.

    Examples
    --------
    >>> import spatialendog as se
    >>> draw = se.simulate.jin_lee(0, side=20, zeta=(1, 1))
    >>> res = se.MESSIV.from_formula(draw.formula, draw.data, draw.weights, durbin=True).fit()
    >>> res.distance_difference_test().pvalue < 0.01
    True
    """

    _spatial_parameter = "alpha"
    _why_no_var_weights = ""
    _process_class = ExponentialProcess
    _no_inverted_tests = ""
    _covariances = CovarianceTable(takes=["HC0", "HC1", "nonrobust", "cluster", "HAC"])
    _for_few_rows: ClassVar[dict[Estimator, str]] = {
        NONLINEAR_TWO_STAGE: 'conf_int(method="score")'
    }

    def _spatial_terms(self, params: Array) -> Block:
        slope = self._weights.lag(self._process(params).filter(self._working.y))
        return Block.named(-slope[:, None], [f"W exp(alpha W) {self._working.y_name}"])

    @property
    def _zeta(self) -> Array:
        """Which regressors are Durbin lags or endogenous."""
        zeta = self.sample.endogenous.copy()
        zeta[self._layout.durbin] = True
        return zeta

    @known_options
    def fit(
        self,
        cov_type: IVCovariance = "HC0",
        *,
        weighting: Weighting = "auto",
        bounds: tuple[float, float] | None = None,
        groups: Any = None,
        kernel: Any = None,
        coords: Any = None,
        cutoff: float | None = None,
        distance: Distance | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool = False,
    ) -> MESSIVResults:
        """Estimate the model by feasible two-step N2SLS.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "nonrobust", "cluster", "HAC"}
            What is assumed of the errors.
        weighting : {"auto", "efficient", "first-step"}
            Weight the moments by their estimated covariance, or as if the errors were independent,
            with a sandwich. The first gives short intervals unless the moments are few beside the
            clusters, so ``"auto"`` takes it only then.
        bounds : pair of float, optional
            The range of alpha to search; by default ±4 over the rate at which the powers of W
            grow, which for most weights is the spectral radius.
        groups, kernel, coords, cutoff, distance, cov_kwds, debiased, use_t
            As in ``SARIV.fit``.

        Notes
        -----
        Minimises e'F Pi⁻¹ F'e, equation (13) of Jin and Lee (2018), globally in alpha. F holds
        the instruments, and Pi estimates the covariance of F'e from a first step with Pi = F'F.
        """
        run = _Run(self, locals())
        return run.results(run.unrestricted(), NONLINEAR_TWO_STAGE)

    @known_options
    def fit_restricted(
        self,
        cov_type: IVCovariance = "HC0",
        *,
        weighting: Weighting = "auto",
        bounds: tuple[float, float] | None = None,
        groups: Any = None,
        kernel: Any = None,
        coords: Any = None,
        cutoff: float | None = None,
        distance: Distance | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool = False,
    ) -> MESSIVResults:
        """Estimate with zeta = 0 imposed, and with the same instruments and options as ``fit``.

        The Durbin and endogenous coefficients stay in ``params``, fixed at zero.
        """
        run = _Run(self, locals())
        return run.results(run.restricted(), Estimator("Restricted N2SLS"))

    @known_options
    def fit_regularized(
        self,
        penalty: float | None = None,
        *,
        gamma: float = 0.14,
        rate: float = 0.25,
        guard: bool = True,
        power: float = 1.0,
        norm: Norm = "standardized",
        cov_type: IVCovariance = "HC0",
        weighting: Weighting = "auto",
        bounds: tuple[float, float] | None = None,
        groups: Any = None,
        kernel: Any = None,
        coords: Any = None,
        cutoff: float | None = None,
        distance: Distance | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        debiased: bool = False,
        use_t: bool = False,
    ) -> MESSIVResults:
        """Estimate by the adaptive group LASSO, which sets all of zeta to zero or none of it.

        Parameters
        ----------
        penalty : float, optional
            A fixed lambda. By default the information criterion chooses it.
        gamma, rate : float
            The criterion charges Gamma = gamma n^(-rate) for keeping zeta. Assumption 16 needs a
            rate under 1/2; up to 1, Akaike's rate, is allowed. The default gamma suits 1/4.
        guard : bool
            Raise that charge, if need be, so that a null zeta is kept in at most 5% of samples.
            The paper's constant was tuned for two coefficients and is too small for many.
        power : float
            The exponent mu of the adaptive weight, for a fixed penalty.
        norm : {"standardized", "raw"}
            For a fixed penalty, measure zeta by its effect on the criterion, which is free of
            units, or by its Euclidean length as the paper does.
        cov_type, weighting, bounds, groups, kernel, coords, cutoff, distance, cov_kwds
            As in ``fit``.
        debiased, use_t
            As in ``fit``.

        Notes
        -----
        Minimises Q/n + lambda ‖zeta‖ / ‖first estimate of zeta‖^mu, equation (18). The criterion
        (19) never prefers partial shrinkage, so the tuned estimator is ``fit_restricted()`` if
        the distance difference is under n Gamma, and ``fit()`` otherwise.
        """
        standardise = check_choice("norm", norm, ["standardized", "raw"]) == "standardized"
        gamma = check_positive("gamma", gamma)
        power = check_positive("power", power)
        if (rate := check_positive("rate", rate)) > 1:
            raise OptionError(f"rate={rate:g} is not allowed. Give one above 0 and at most 1.")
        run = _Run(self, locals())
        null = run.required()
        n = run.model.nobs
        if penalty is None:
            threshold = gamma * n ** (1 - rate)
            if check_flag("guard", guard):
                threshold = max(threshold, null.distance_difference_test().critical_value())
            solution = run.restricted() if null.difference < threshold else run.unrestricted()
            how = f"distance difference {null.difference:.3f}, threshold {threshold:.3f}"
        else:
            penalty = check_positive("penalty", penalty, zero=True)
            solution = group_lasso(run.unrestricted(), self._zeta, n, penalty, power, standardise)
            how = f"penalty {penalty:g}"
        verdict = "kept zeta" if solution.free.all() else "set zeta to zero"
        text = f"The group LASSO {verdict} ({how}). The standard errors ignore that choice."
        if penalty is None and rate >= 0.5:
            text += " The proof that it chooses rightly needs a rate under 1/2."
        results = run.results(solution, Estimator("Adaptive group LASSO"), Note(text))
        results.penalty = penalty
        return results


class _Run:
    """What the three kinds of fit share: the covariance, the criterion and the fit at zeta = 0.

    Parameters
    ----------
    model : MESSIV
    arguments : mapping
        The fitting method's arguments by name. Those of ``MESSIV.fit`` are read.
    """

    def __init__(self, model: MESSIV, arguments: Mapping[str, Any]) -> None:
        self.debiased = arguments["debiased"]
        self.use_t = arguments["use_t"]
        covariance = model._read_covariance(arguments["cov_type"], self.debiased)
        options = {name: arguments[name] for name in [*OPTIONS, "cov_kwds"]}
        self.errors: Covariance
        self.errors, self.model = model._with_options(covariance, **options)
        model = self.model  # without any rows that lack a cluster or a place
        weightings = ["auto", "efficient", "first-step"]
        self.weighting = check_choice("weighting", arguments["weighting"], weightings)
        operator = model._weights.lag_operator
        bounds = grid.read_bounds(arguments["bounds"], operator.growth)
        self._series = Curve.exponential(operator, model._working.y, bounds)
        series = self._series.map(model._demeaned)
        regressors = model._demeaned(model._wexog)
        self.problem = Problem(series, regressors, model._instruments.basis.q, self.errors)
        self.restriction: Restriction | str
        try:
            self.restriction = self._restrict()
        except NotApplicableError as error:
            self.restriction = str(error)

    def _is_irregular(self) -> bool:
        """Whether the regressors and effects span their own lags. Raises if zeta = 0 is void."""
        model = self.model
        zeta = self.model._zeta
        if not zeta.any():
            raise NotApplicableError(
                "The model has no Durbin or endogenous regressor, so there is no zeta to test or "
                "restrict. Add durbin=True or an endogenous term."
            )
        k = len(zeta)
        own = np.flatnonzero(~zeta)
        lagged = model._weights.lag(model._wexog[:, own])
        small = triangular_factor(model._demeaned(stack_columns(model._wexog, lagged)))
        if len(independent_columns(stack_columns(small[:, own], small[:, k:]))) == len(own):
            raise NotApplicableError(
                "The lags of the exogenous regressors add nothing to them, so alpha is not "
                "identified when zeta = 0. Add an exogenous regressor that varies."
            )
        mixtures = model._working.projection.mixtures()
        closed = not any(model._demeaned(model._weights.lag(each)).any() for each in mixtures)
        return closed and len(independent_columns(small)) == k

    def _restrict(self) -> Restriction:
        """The two-step fit under zeta = 0, on which the tests of that hypothesis rest."""
        model = self.model
        irregular = self._is_irregular()
        solution = self.problem.two_step(~model._zeta)
        trend = self._series(solution.alpha) - self.problem.resid(solution.params)
        moments = model._instruments.basis.q.T @ model._weights.lag(trend)
        return Restriction.of(solution, irregular, moments)

    def required(self) -> Restriction:
        """The fit under zeta = 0; raises if the model has none."""
        if isinstance(self.restriction, str):
            raise NotApplicableError(self.restriction)
        return self.restriction

    def unrestricted(self) -> Solution:
        return self._solve(np.ones(len(self.model._zeta), dtype=bool))

    def restricted(self) -> Solution:
        self._is_irregular()
        return self._solve(~self.model._zeta)

    def _solve(self, free: Array) -> Solution:
        """The fit of alpha and the coefficients in the mask ``free``, under the weighting."""
        efficient = self.weighting == "efficient" or self.errors.equal_variances
        if self.weighting == "auto" and not efficient:
            efficient = not self._too_many_moments(free)
        return self.problem.two_step(free) if efficient else self.problem.first_step(free)

    def _too_many_moments(self, free: Array) -> bool:
        """Whether the weighting would be estimated too poorly for its covariance to hold."""
        sums = self.errors.independent_sums(self.model.nobs)
        moments = self.model.nmoms
        surplus = moments - free.sum() - 1
        share = _MOST_SURPLUS_IF_CORRELATED if self.errors.correlated else _MOST_SURPLUS
        return bool(surplus > share * sums or moments >= sums)

    def _weighting_notes(self, solution: Solution) -> list[Note]:
        moments = self.model.nmoms
        sums = self.errors.independent_sums(self.model.nobs)
        sizes = f"{moments} moments, {sums:.0f} {self.errors.sums_name}"
        if solution.criterion.meat is not None:
            kind = "cluster-jackknife" if self.errors.clusterings else "sandwich"
            return [Note(f"First-step weights, with a {kind} covariance ({sizes}).")]
        if self.errors.equal_variances:
            return []
        if not self._too_many_moments(solution.free):
            return [Note(f"Efficient two-step weights ({sizes}).")]
        text = (
            f"Efficient weights from so many moments ({sizes}) make the intervals too short. "
            'Use weighting="first-step", or lower lags.'
        )
        return [Note(text, InferenceWarning)]

    def results(self, solution: Solution, method: Estimator, *remarks: Note) -> MESSIVResults:
        model = self.model
        resid = self.problem.resid(solution.params)
        notes = [*remarks, *solution.minima.edge_notes()]
        k = int(solution.free.sum()) + 1
        if model.nmoms == k:
            text = (
                "The model is just identified, so its criterion often has two exact zeros and "
                "alpha is then arbitrary. Raise lags or add instruments."
            )
            notes.append(Note(text, WeakIdentificationWarning))
        notes += self._weighting_notes(solution) + [REPAIRED] * solution.criterion.repaired
        cov = solution.cov * self.errors.correction(model.nobs, k, self.debiased)
        hidden = k - len(solution.params)
        scale = resid @ resid / (model.nobs - model._working.projection.rank - k * self.debiased)
        fit = Fit(solution.params, cov, resid, scale, method, self.errors, notes, hidden)
        return MESSIVResults(model, fit, self.errors, self.use_t, solution, self.restriction)
