"""The intervals of an IV fit that invert a test: Anderson-Rubin sets and score intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, IntervalMethod
from spatialendog.base.results import SpatialResults
from spatialendog.checks import check_choice, check_level, known_options
from spatialendog.exceptions import InferenceWarning, NotApplicableError, OptionError, listing, warn
from spatialendog.inference.anderson_rubin.score_intervals import score_reach
from spatialendog.inference.anderson_rubin.sets import AndersonRubinSet, LinearProfile, Setting
from spatialendog.inference.diagnostics.iv_tests import System
from spatialendog.linalg.basis import stack_columns
from spatialendog.linalg.iv import two_stage

# Beyond this the searches take seconds, too long for a summary that was not asked for them.
_MOST_WORK_IN_SUMMARY = 10_000


class InvertedTests(SpatialResults):
    """Confidence sets made of the values that a test does not reject."""

    model: Any
    _closed_form = False  #: whether a set under equal variances needs no search
    _search_cost = 1  #: relative to that of a linear model

    def _system(self) -> System:
        raise NotImplementedError

    @property
    def _obstacle(self) -> str:
        """Why these sets would not hold for this fit; empty if they do."""
        return self.model._no_inverted_tests

    def _require(self, what: str) -> None:
        if self._obstacle:
            name = type(self.model).__name__
            raise NotApplicableError(f"This {name} fit has no {what}. {self._obstacle}")

    @property
    def _instrumented(self) -> Array:
        """The positions of the endogenous coefficients, the spatial ones last."""
        sample = self.model._working
        return np.flatnonzero(np.append(sample.endogenous, [True] * self.model._k_lags))

    @known_options
    def anderson_rubin(self, name: str, alpha: float = 0.05) -> AndersonRubinSet:
        """A confidence set for an endogenous coefficient that weak instruments do not spoil.

        Parameters
        ----------
        name : str
            An endogenous regressor, or the spatial parameter.
        alpha : float
            The set has level ``1 - alpha``, under the fit's covariance type.

        Notes
        -----
        Let e be the residual at a hypothesis, H the K excluded instruments given the exogenous
        regressors, and Omega the covariance of H'e, estimated from that same e. The statistic
        e'H Omega⁻¹ H'e is minimised over the r other endogenous coefficients. Under equal
        variances it is divided by K - r and compared with an F distribution, and otherwise with
        chi2(K - r). The set depends on the model and on all its instruments, not on the estimator.

        Examples
        --------
        >>> import spatialendog as se
        >>> formula = "CRIME ~ INC + [HOVAL ~ DISCBD]"
        >>> res = se.SARIV.from_formula(formula, *se.datasets.columbus(), transform="r").fit()
        >>> res.anderson_rubin("HOVAL")
        95% Anderson-Rubin set for HOVAL: [-3.302, 0.1953].
        """
        self._require("Anderson-Rubin sets")
        names = list(self.params.index[self._instrumented])
        if not names:
            raise NotApplicableError("The model has no endogenous term. Use conf_int().")
        name = self._named(name)
        if not isinstance(name, str) or name not in names:
            raise OptionError(
                f"{name!r} is not an endogenous coefficient. Anderson-Rubin sets exist for "
                f"{listing(names, 20)}; for the others use conf_int()."
            )
        return self._anderson_rubin(names.index(name), check_level(alpha))

    def _setting(self) -> Setting:
        instruments = self.model._instruments  # all of them: a selected set depends on the errors
        absorbed = self.model._working.projection.rank
        return Setting(instruments.basis.q, instruments.k_included, self._covariance, absorbed)

    def _anderson_rubin(self, j: int, alpha: float) -> AndersonRubinSet:
        """The set of the j-th endogenous coefficient."""
        positions = self._instrumented
        setting = self._setting()
        order = np.append(positions[j], np.delete(positions, j))
        columns = stack_columns(self._wresid, self._system().regressors.values[:, order])
        profile = LinearProfile.of(setting, columns, self.params.iloc[order[0]])
        return setting.set_of(self.params.index[order[0]], alpha, profile, len(order) - 1)

    def _set_lines(self) -> Iterator[str]:
        """What the summary offers in place of the Wald intervals."""
        if self._obstacle:
            return
        setting = self._setting()
        count = len(self._instrumented)
        linear = self._covariance.equal_variances and self._closed_form
        circles = max(count * (count - 1) // 2, 1)
        moments = setting.basis.shape[1] - setting.k
        work = self._search_cost * count * circles * (moments**2 + 50)
        if not linear and work > _MOST_WORK_IN_SUMMARY:
            yield "anderson_rubin(name) gives sets that hold with weak instruments."
            return
        sets = [self._anderson_rubin(j, 0.05) for j in range(count)]
        yield "95% Anderson-Rubin sets, which hold with weak instruments:"
        yield from (f"{each.name}: {each.describe()}." for each in sets)
        yield from dict.fromkeys(note for each in sets for note in each.notes)

    @known_options
    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, *, method: IntervalMethod = "wald"
    ) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``, in columns 0 and 1.

        Parameters
        ----------
        method : {"wald", "score"}
            ``"score"`` estimates the variance from the residuals under each hypothesis. Its
            intervals cover better with HAC errors or few clusters, but need strong instruments
            as Wald's do. Where its set is unbounded it warns, and the limits are infinite.

        Notes
        -----
        A value b is kept if (estimate - b)² is at most c² v(b), where c is the critical value and
        v(b) the sandwich from residuals fitted with the coefficient held at b, scaled to be
        unbiased under independent errors of equal variance.
        """
        if check_choice("method", method, ["wald", "score"]) == "wald":
            return super().conf_int(alpha, cols)
        self._require("score intervals")
        critical = self._distribution(self.use_t).isf(check_level(alpha) / 2)
        system = self._system()
        wanted = np.arange(len(self.params)) if cols is None else self._positions(cols)
        free = self._estimated()
        shifts = np.zeros((len(self.params), 2))
        chosen = np.flatnonzero(np.isin(free, wanted))
        parts = self._influence(system), system.regressors.values, self._wresid
        shifts[free[chosen]] = score_reach(*parts, self._covariance, critical, chosen)
        if (unbounded := ~np.isfinite(shifts).all(axis=1)).any():
            warn(
                f"The score intervals of {listing(self.params.index[unbounded])} are unbounded or "
                "undefined: the instruments are weak, or the independent clusters too few.",
                InferenceWarning,
            )
        limits = pd.DataFrame(self.params.to_numpy()[:, None] + shifts, self.params.index)
        return limits.iloc[wanted]

    def _estimated(self) -> Array:
        """The positions of the parameters that are not fixed."""
        return np.arange(len(self.params))

    def _influence(self, system: System) -> Array:
        """The matrix whose product with the errors is the error of the estimates."""
        return two_stage(system.y, system.regressors.values, system.instruments).influence
