"""Standard errors and intervals of predictions."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialendog._typing import Array
from spatialendog.checks import check_flag, check_level
from spatialendog.exceptions import DataError, NotApplicableError, Note, issue
from spatialendog.inference.effect_noise import EffectNoise, short_hac_notes, thin_coefficient_notes
from spatialendog.inference.prediction.predictors import Predictor
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.probing import WIDTH, Signs
from spatialendog.progress import steps_of_long_job

_WIDE_ROWS = 20_000  # up to here, wide blocks stay in the cache and multiply faster
_STEP = 1e-4  # in standard errors


class PredictionResults:
    """Predictions with their uncertainty, under the names that statsmodels gives them.

    Attributes
    ----------
    predicted_mean : ndarray
        What ``predict`` returns.
    se_mean : ndarray
        Its standard error, from the noise in ``params`` and in any absorbed effects.
    row_labels : Index
    notes : list of Note
        Where the intervals cannot be trusted, and why.
    """

    notes: Sequence[Note] = ()
    #: The robust part of the absorbed effects' variance, and its degrees of freedom.
    _var_robust: Array | float = 0.0
    _df_robust: Array | float = np.inf

    def __init__(self, results: Any, predictor: Predictor) -> None:
        if not results.model._has_process and predictor.kind != "trend":
            raise NotApplicableError(
                "The filter's eigenvectors were chosen on these data and have no standard errors, "
                'so only kind="trend" has intervals. For others fit SAR or MESS.'
            )
        self._results = copy.copy(results)
        self._predictor = predictor
        self._process: Any = predictor.process(results)
        self._law = stats.t(results.df_resid_inference) if results.use_t else stats.norm
        self._scale = results._wresid @ results._wresid / results.df_resid
        self.row_labels = predictor.index
        self.predicted_mean = predictor.values(results, self._process)
        self.var_pred_mean = self._parameter_variance()
        self.notes = [*thin_coefficient_notes(results), *short_hac_notes(results)]
        if results.absorbed:
            self._add_effects(EffectNoise(results, self._scale))
        issue(self.notes)
        self.se_mean = np.sqrt(self.var_pred_mean)
        self.predicted = self.predicted_mean
        self.se = self.se_mean
        results._release()

    @cached_property
    def var_resid(self) -> Array:
        """The variance of y around the prediction, if the parameters were known."""
        if self._predictor.kind in ("trend", "signal"):
            raise NotApplicableError(
                f"The {self._predictor.kind} is a part of y, not a prediction of it, so it has no "
                'interval for an observation. Use kind="reduced" or "blp".'
            )
        if self._predictor.lacks_scale:
            raise DataError(self._predictor.lacks_scale)
        operator = self._process.operators[0]
        exact = operator.n <= wanted().exact_prediction_rows
        process = self._process if exact else self._process.rough()
        squares = (
            np.sum(self._prediction_errors(process, z) ** 2, axis=1) for z in _blocks(operator)
        )
        variance = self._scale * sum(squares)
        self._results._release()
        return variance

    @property
    def se_obs(self) -> Array:
        """The standard error of an observation's distance from its prediction."""
        return np.sqrt(self.var_pred_mean + self.var_resid)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Lower and upper limits in two columns: for the mean, or with ``obs`` for y itself."""
        error = self.se_obs if check_flag("obs", obs) else self.se_mean
        quantile = self._law.isf(check_level(alpha) / 2)
        # Each part of the variance gets its own quantile (Banerjee, 1961).
        wider = np.maximum(stats.t.isf(alpha / 2, self._df_robust) ** 2 - quantile**2, 0)
        half_width = np.sqrt((quantile * error) ** 2 + wider * self._var_robust)
        return np.column_stack([self.predicted_mean - half_width, self.predicted_mean + half_width])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, their standard errors and both intervals, with the index of the data."""
        frame = pd.DataFrame(
            {"mean": self.predicted_mean, "mean_se": self.se_mean}, self.row_labels
        )
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(False, alpha)
        if self._predictor.kind not in ("trend", "signal") and not self._predictor.lacks_scale:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(True, alpha)
        return frame

    def __repr__(self) -> str:
        head = f"<{len(self.row_labels)} {self._predictor.kind} predictions; see summary_frame()>"
        return "\n".join([head, *(note.text for note in self.notes)])

    def _parameter_variance(self) -> Array:
        """diag(G V G'), where G is the derivative of the predictions in ``params``."""
        results = self._results
        errors = self._results.bse.to_numpy()
        layout = results.model._layout
        linear = layout.regressors.stop

        def moved(j: int, step: float) -> Array:
            other = copy.copy(results)
            other.params = results.params + step * (np.arange(len(errors)) == j)
            # To first order, lambda does not move the effects that GLS fits, as with dummies.
            of_errors = j >= layout.errors.start
            effects = results.fixed_effects if of_errors else None
            return self._predictor.values(other, self._process if j < linear else None, effects)

        slopes = np.zeros((len(self.predicted_mean), len(errors)), order="F")
        for j in np.flatnonzero(errors > 0).tolist():
            if j < linear:  # so a step of any size is exact
                step = errors[j] + abs(results.params.iloc[j])
                slopes[:, j] = (moved(j, step) - self.predicted_mean) / step
            else:
                step = _STEP * errors[j]
                slopes[:, j] = (moved(j, step) - moved(j, -step)) / (2 * step)
        return np.maximum(np.sum(slopes @ results.cov_params().to_numpy() * slopes, axis=1), 0)

    def _add_effects(self, noise: EffectNoise) -> None:
        """Add what the sample's errors do to the prediction by way of the estimated effects."""
        results = self._results
        predictor = self._predictor
        projection = results.model._working.projection
        operator = results.model._operator
        process = self._process
        if process is not None and operator.n > wanted().exact_prediction_rows:
            process = process.rough()
        in_effects = results._errors_in_effects()

        def moved(innovations: Array) -> Array:
            columns = in_effects(innovations).T
            trend = np.column_stack(
                [predictor.effects(projection.coefficients(x)) for x in columns]
            )
            y = np.zeros((len(predictor.observed(results)), trend.shape[1]))
            return predictor.spread(process, trend, y)

        pooled, robust = noise.variances(moved, _blocks(operator))
        self.var_pred_mean += pooled + robust
        levels = [codes[predictor.reported] for codes in predictor.levels]
        self._var_robust = robust
        self._df_robust = noise.degrees_of_freedom(levels)
        self.notes = [*self.notes, *noise.notes(levels)]

    def _prediction_errors(self, process: Any, innovations: Array) -> Array:
        """y less its prediction, at the true parameters."""
        n = len(self._predictor.observed(self._results))
        new = self._predictor.units < 0
        # A new place's control is unknown, so it joins that place's error.
        innovations[new] *= np.sqrt(1 + np.var(self._results._fixed_trend()) / self._scale)
        y = process.unfilter(process.unwhiten(innovations))
        if self._predictor.scale is not None:
            y = y / self._predictor.scale[:, None]
        if self._predictor.kind == "reduced":
            return y[self._predictor.reported]
        return y[self._predictor.reported] - self._predictor.spread(
            process, np.zeros_like(y), y[:n]
        )


def _blocks(operator: LagOperator) -> Iterator[Array]:
    """Blocks Z whose sum of ZZ' is the identity: exactly for small n, and on average beyond."""
    if (n := operator.n) <= wanted().exact_prediction_rows:
        for start in range(0, n, 250):
            yield np.eye(n, min(250, n - start), -start)
        return
    size = 8 if n <= _WIDE_ROWS else 2
    count = wanted().prediction_blocks
    signs = Signs(operator)
    for start in steps_of_long_job(range(0, count, size), 0.0, "Predicting"):
        probes = [signs(number) for number in range(start, min(start + size, count))]
        yield np.hstack(probes) / np.sqrt(WIDTH * count)
