"""Standard errors and intervals of predictions."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialendog._typing import Array
from spatialendog.checks import check_flag, check_level
from spatialendog.exceptions import NotApplicableError
from spatialendog.inference.prediction import Predictor
from spatialendog.linalg import traces
from spatialendog.progress import steps_of_long_job

_EXACT_ROWS = 2000
_PROBE_BLOCKS = 64  # of eight: a variance is then off by 6% at most, in root mean square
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
    """

    def __init__(self, results: Any, predictor: Predictor) -> None:
        if not results.model.k_spatial and predictor.kind != "trend":
            raise NotApplicableError(
                "The filter's eigenvectors were chosen on these data and have no standard errors, "
                'so only kind="trend" has intervals. For others fit SAR or MESS.'
            )
        self._results, self._predictor = copy.copy(results), predictor
        self._process: Any = predictor.process(results)
        self._law = stats.t(results.df_resid_inference) if results.use_t else stats.norm
        self._scale = results.resid @ results.resid / results.df_resid
        self.row_labels, self.predicted_mean = (
            predictor.index,
            predictor.values(results, self._process),
        )
        self.var_pred_mean = self._parameter_variance()
        if results.absorbed:
            self.var_pred_mean += self._variance(self._through_effects)
        self.se_mean = np.sqrt(self.var_pred_mean)
        self.predicted, self.se = self.predicted_mean, self.se_mean
        results._release()

    @cached_property
    def var_resid(self) -> Array:
        """The variance of y around the prediction, if the parameters were known."""
        if self._predictor.kind in ("trend", "signal"):
            raise NotApplicableError(
                f"The {self._predictor.kind} is a part of y, not a prediction of it, so it has no "
                'interval for an observation. Use kind="reduced" or "blp".'
            )
        variance = self._variance(self._missed)
        self._results._release()
        return variance

    @property
    def se_obs(self) -> Array:
        """The standard error of an observation's distance from its prediction."""
        return np.sqrt(self.var_pred_mean + self.var_resid)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Lower and upper limits in two columns: for the mean, or with ``obs`` for y itself."""
        error = self.se_obs if check_flag("obs", obs) else self.se_mean
        reach = self._law.isf(check_level(alpha) / 2) * error
        return np.column_stack([self.predicted_mean - reach, self.predicted_mean + reach])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, their standard errors and both intervals, with the index of the data."""
        frame = pd.DataFrame(
            {"mean": self.predicted_mean, "mean_se": self.se_mean}, self.row_labels
        )
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(False, alpha)
        if self._predictor.kind not in ("trend", "signal"):
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(True, alpha)
        return frame

    def __repr__(self) -> str:
        return f"<{len(self.row_labels)} {self._predictor.kind} predictions; see summary_frame()>"

    def _parameter_variance(self) -> Array:
        """diag(G V G'), where G is the derivative of the predictions in ``params``."""
        results, errors = self._results, self._results.bse.to_numpy()
        linear = len(errors) - results.model.k_spatial

        def moved(j: int, step: float) -> Array:
            other = copy.copy(results)
            other.params = results.params + step * (np.arange(len(errors)) == j)
            return self._predictor.values(other, self._process if j < linear else None)

        slopes = np.zeros((len(self.predicted_mean), len(errors)), order="F")
        for j in np.flatnonzero(errors > 0).tolist():
            if j < linear:  # so a step of any size is exact
                step = errors[j] + abs(results.params.iloc[j])
                slopes[:, j] = (moved(j, step) - self.predicted_mean) / step
            else:
                step = _STEP * errors[j]
                slopes[:, j] = (moved(j, step) - moved(j, -step)) / (2 * step)
        return np.maximum(np.sum(slopes @ results.cov_params().to_numpy() * slopes, axis=1), 0)

    def _variance(self, error: Callable[[Any, Array], Array]) -> Array:
        """The variance of each row of ``error(process, innovations)``, a linear map.

        It sums over blocks Z whose sum of ZZ' is the identity: exactly for small n, and on
        average beyond.
        """
        process = self._process
        operator = process.operators[0] if process else self._results.model._operator
        if (n := operator.n) <= _EXACT_ROWS:
            blocks = (np.eye(n, min(250, n - start), -start) for start in range(0, n, 250))
        else:
            process, size = process and process.rough(), 8 if n <= _WIDE_ROWS else 2
            starts = steps_of_long_job(range(0, _PROBE_BLOCKS, size), 0.0, "Predicting")
            blocks = (
                np.hstack([traces.probes(operator, start + j) for j in range(size)])
                / np.sqrt(8 * _PROBE_BLOCKS)
                for start in starts
            )
        return self._scale * sum(np.sum(error(process, block) ** 2, axis=1) for block in blocks)

    def _through_effects(self, process: Any, innovations: Array) -> Array:
        """What the errors in the sample do to the prediction by way of the estimated effects."""
        sample = self._results.model.sample
        errors = (process.unwhiten(innovations) if process else innovations)[: len(sample.y)]
        trend = np.column_stack(
            [self._predictor.effects(sample.projection.coefficients(each)) for each in errors.T]
        )
        return self._predictor.spread(process, trend, np.zeros_like(errors))

    def _missed(self, process: Any, innovations: Array) -> Array:
        """y less its prediction, at the true parameters."""
        n = len(self._predictor.observed(self._results))
        new = self._predictor.units < 0
        # A new place's control is unknown, so it joins that place's error.
        innovations[new] *= np.sqrt(1 + np.var(self._results._fixed_trend()) / self._scale)
        y = process.unfilter(process.unwhiten(innovations))
        if self._predictor.kind == "reduced":
            return y[self._predictor.reported]
        return y[self._predictor.reported] - self._predictor.spread(
            process, np.zeros_like(y), y[:n]
        )
