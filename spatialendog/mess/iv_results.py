"""The results of MESSIV: tests of zeta = 0, and intervals that hold there."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, MESSIntervalMethod, Seed
from spatialendog.base.iv import IVResults
from spatialendog.base.results import Fit
from spatialendog.checks import (
    check_choice,
    check_count,
    check_level,
    check_positive,
    known_options,
)
from spatialendog.covariance.base import Covariance
from spatialendog.exceptions import (
    BoundaryWarning,
    InferenceWarning,
    NotApplicableError,
    Note,
    OptionError,
    warn,
)
from spatialendog.inference.anderson_rubin.sets import AndersonRubinSet
from spatialendog.inference.diagnostics import iv_tests
from spatialendog.inference.draws import generator
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.mess import anderson_rubin, profile
from spatialendog.mess.n2sls import Solution
from spatialendog.mess.restriction import Restriction, RestrictionTest


class MESSIVResults(IVResults):
    """A matrix exponential fit by nonlinear 2SLS.

    Attributes
    ----------
    criterion : float
        The criterion Q at the estimates, without any penalty.
    minima : DataFrame
        Every local minimum in alpha, the estimate first.
    penalty : float or None
        The lambda that was given to ``fit_regularized``.
    """

    _search_cost = 6

    def __init__(
        self,
        model: Any,
        fit: Fit,
        errors: Covariance,
        use_t: bool,
        solution: Solution,
        restriction: Restriction | str,
    ) -> None:
        super().__init__(model, fit, model._instruments, errors, use_t)
        self._solution = solution
        self._restriction = restriction
        self.criterion = solution.value
        self.minima = solution.minima.frame()
        self.penalty: float | None = None
        minima = solution.minima
        cutoff = minima.values[0] + 3.84 * solution.inflation[solution.k]  # of a 95% set for alpha
        close = minima.alphas[1:][minima.values[1:] <= cutoff]
        if len(close):
            places = ", ".join(f"{alpha:.4g}" for alpha in close)
            self._add_notes([Note(f"A rival minimum fits almost as well, at alpha = {places}.")])

    @property
    def weighting(self) -> str:
        """How the moments were weighted: ``"efficient"`` or ``"first-step"``."""
        return "efficient" if self._solution.criterion.meat is None else "first-step"

    @property
    def _null(self) -> Restriction:
        if isinstance(self._restriction, str):
            raise NotApplicableError(self._restriction)
        return self._restriction

    def distance_difference_test(self) -> RestrictionTest:
        """Test zeta = 0 by the rise in the criterion, with both fits weighted under the null.

        If every exogenous regressor is lagged the problem is irregular, and the distribution is an
        equal mixture of chi2(q) and chi2(q - 1) (Proposition 3.1). Otherwise it is chi2(q).
        """
        return self._null.distance_difference_test()

    def gradient_test(self) -> RestrictionTest:
        """Test zeta = 0 by the criterion's gradient at the restricted fit (Proposition 3.2).

        The distribution is chi2(q - 1) if every exogenous regressor is lagged, and else chi2(q).
        """
        return self._null.gradient_test()

    def noncentrality(self, zeta: Any) -> float:
        """The noncentrality of both tests if the truth were ``zeta``, for ``local_power``."""
        null = self._null
        names = self.params.index[~null.solution.estimated]
        if isinstance(zeta, pd.Series) and set(zeta.index) == set(names):
            zeta = zeta[names]
        if np.shape(zeta) != (null.size,):
            raise OptionError(f"zeta must hold {null.size} values: {', '.join(names)}.")
        return null.noncentrality(np.asarray(zeta, dtype=float))

    def drift_noncentrality(self, size: float | None = None) -> float:
        """The gradient test's noncentrality where ``noncentrality`` is zero (Proposition 3.6).

        If each Durbin coefficient is ``size`` times its regressor's own and the endogenous ones
        are zero, a shift of alpha imitates them but for the term size² W²X delta / 2. This is
        what the test sees of that term, c_2; pass it to ``local_power`` with ``test="gradient"``.

        Parameters
        ----------
        size : float, optional
            By default the paper's drift, n^(-1/4). The sign does not matter in the limit.

        Examples
        --------
        >>> import spatialendog as se
        >>> draw = se.simulate.jin_lee(0)
        >>> res = se.MESSIV.from_formula(draw.formula, draw.data, draw.weights, durbin=True).fit()
        >>> se.local_power(res.drift_noncentrality(), 2, test="gradient") < 0.06
        True
        """
        null = self._null
        model = self.model
        size = self.nobs**-0.25 if size is None else check_positive("size", size, zero=True)
        lag = model._weights.lag
        twice = lag(lag(model._wexog @ null.solution.beta))
        return size**4 * null.drift_noncentrality(self._instruments.basis.q.T @ twice)

    @known_options
    def conf_int(
        self,
        alpha: float = 0.05,
        cols: Any = None,
        *,
        method: MESSIntervalMethod = "wald",
        draws: int = 10_000,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``, in columns 0 and 1.

        Parameters
        ----------
        method : {"wald", "irregular", "profile", "score"}
            Wald intervals presume zeta is not 0, and the ``"irregular"`` ones, simulated from
            the limit distribution of Corollary 2.1, presume that it is. ``"profile"`` inverts the
            criterion and needs neither. If its set is in pieces, it warns and spans them all.
            ``"score"`` presumes what Wald does, and takes the variance from the residuals under
            each hypothesis, which covers better with HAC errors.
        draws, rng
            The number of draws from the limit distribution, and their seed.
        """
        method = check_choice("method", method, ["wald", "irregular", "profile", "score"])
        if method in ("wald", "score"):
            return super().conf_int(alpha, cols, method=method)
        if method == "profile":
            table = profile.limits(self._solution, alpha, self._explained_set(alpha))
        else:
            errors = self._limit_draws(check_count("draws", draws, 2), rng)
            shares = [1 - check_level(alpha) / 2, alpha / 2]
            table = self.params.to_numpy()[:, None] - np.quantile(errors, shares, axis=1).T
        limits = pd.DataFrame(table, self.params.index)
        return limits if cols is None else limits.iloc[self._positions(cols)]

    def profile_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """The confidence set of the spatial parameter, as one interval or several."""
        return profile.alpha_set(self._unpenalised(), check_level(alpha))

    def plot_criterion(
        self, alpha: float = 0.05, ax: Any = None, *, labels: Mapping[str, str] | None = None
    ) -> Any:
        """Draw the criterion in the spatial parameter, with the cut-off; returns the figure.

        ``labels`` maps the texts on the axes and in the legend to new ones.
        """
        return profile.plot(self._unpenalised(), check_level(alpha), ax, labels)

    def overidentification_test(self) -> HypothesisTest:
        """Hansen's J, efficiently weighted; Sargan's test under ``cov_type="nonrobust"``."""
        value = self._unpenalised().value  # which is J only under the efficient weighting
        known = value if self.weighting == "efficient" else None
        return iv_tests.overidentification_test(self._system(), known)

    def _unpenalised(self) -> Solution:
        if self.penalty and self._solution.free.all():
            raise NotApplicableError("A shrunken fit does not minimise the criterion. Use fit().")
        return self._solution

    def _explained_set(self, alpha: float) -> list[tuple[float, float]]:
        pieces = self.profile_set(alpha)
        if len(pieces) > 1:
            parts = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in pieces)
            count = "two" if len(pieces) == 2 else len(pieces)
            text = f"The set for alpha is in {count} pieces, {parts}. These limits span them all."
            warn(text, InferenceWarning)
        if {pieces[0][0], pieces[-1][1]} & set(self._solution.minima.bounds):
            text = "The set for alpha reaches the edge of the search and is cut off. Widen bounds=."
            warn(text, BoundaryWarning)
        return pieces

    def _limit_draws(self, draws: int, rng: Seed) -> Any:
        null = self._null
        model = self.model
        if not null.irregular or not self._unpenalised().free.all():
            raise NotApplicableError(
                "The irregular distribution is that of an unrestricted fit in which every "
                'exogenous regressor is lagged. Here use method="wald" or "profile".'
            )
        if null.distance_difference_test().pvalue < 0.05:
            text = 'These intervals presume zeta = 0, which the data reject. Use method="profile".'
            warn(text, InferenceWarning)
        params = null.solution.params
        matrix = model._weights.matrix
        trend = model._wexog @ null.solution.beta
        resid = model._errors(params)
        basis = self._instruments.basis.q
        if self.weighting == "first-step":
            null = null.weighted_as(self._solution.criterion)
        return null.limit_draws(
            trend, resid, matrix, basis, self._covariance, draws, generator(rng)
        )

    def _system(self) -> iv_tests.System:
        system = super()._system()
        free = self._solution.estimated
        return replace(
            system, regressors=system.regressors.take(free), endogenous=system.endogenous[free]
        )

    def _anderson_rubin(self, j: int, alpha: float) -> AndersonRubinSet:
        positions = self._instrumented
        bounds = self._solution.minima.bounds
        params = self.params
        setting = self._setting()
        return anderson_rubin.set_of(self.model, params, positions, j, bounds, setting, alpha)

    def _estimated(self) -> Array:
        return np.flatnonzero(self._solution.estimated)

    def _influence(self, system: iv_tests.System) -> Array:
        solution = self._unpenalised()
        loading = solution._loading()[self._estimated()] @ solution.criterion.white
        return system.instruments @ loading.T

    def _doubtful(self) -> bool:
        """Whether the fit may be at the irregular point."""
        if isinstance(self._restriction, str) or not self._solution.free.all():
            return False
        return self.distance_difference_test().pvalue >= 0.05

    def _diagnostic_lines(self, system: iv_tests.System) -> list[str]:
        lines = super()._diagnostic_lines(system)
        if isinstance(self._restriction, str):
            return lines
        lines += ["Tests of zeta = 0, the Durbin and endogenous coefficients:"]
        lines.append(self.distance_difference_test().line())
        exists = self._null.size > self._null.irregular
        lines.append(self.gradient_test().line() if exists else "Gradient test: none exists here.")
        if self._doubtful():
            unless = "" if self._null.irregular else " unless an unlagged regressor matters"
            lines.append(
                f"zeta = 0 is not rejected, so the Wald intervals above cannot be trusted{unless}. "
                'Use conf_int(method="profile"), or fit_restricted().'
            )
        return lines
