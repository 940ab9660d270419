"""The adjusted score in a panel with unobserved rows.

An equation's error then holds what the predictions miss of its unobserved neighbours. That part
is correlated between rows that share such a neighbour, and a predicted y holds errors of other
periods. The traces of the observed links therefore centre the score wrongly: with a quarter of
the rows unobserved, rho = 0.7 would come out near 0.78.

The mean of the score is a trace too, under the model on the whole W. So unit shocks are passed
through that model and through the one on the observed links, and the difference between their
scores is added to the centre. That difference is linearised at a first estimate.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spatialendog._typing import Array
from spatialendog.estimation.accuracy import centring_notes
from spatialendog.estimation.score.estimate import ScoreEstimate
from spatialendog.estimation.score.offset import Offset
from spatialendog.exceptions import InferenceWarning, Note
from spatialendog.inputs.rows.unobserved import PartialWeights
from spatialendog.linalg.basis import Basis, orthonormal_basis
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.probing import WIDTH, Draws, Probed, Signs, average

_NEGLIGIBLE = 0.04  # the unobserved share of W times rho, in standard errors of rho
_LINEAR = 0.05  # a step in rho over which the offset is as good as linear
_MOST_PASSES = 4
_STEP = 1e-4  # in rho, for derivatives
_PROBE_ENTRIES = 2e7


def recentred(
    model: Any, estimate: Callable[[Offset], ScoreEstimate], exact: bool = False
) -> tuple[ScoreEstimate, list[Note]]:
    """The ``estimate`` under the offset that the model's unobserved rows call for.

    The offset is exact for small samples, and for moderate ones if ``exact`` is set.
    """
    found = estimate(Offset.zero(model.k_spatial))
    weights = model._all_weights
    if not isinstance(weights[0], PartialWeights):
        return found, []
    cov = found.cov_theta
    reach = model.weights.unobserved_share * np.abs(found.theta).sum()
    if not reach > _NEGLIGIBLE * found.bse_theta.min():
        return found, []
    if not weights[0].whole.ids.equals(weights[-1].whole.ids):
        text = (
            "W and W_error list different absent units, so the estimates are not corrected for "
            "what those leave in their neighbours' errors. List the same units in both."
        )
        return found, [Note(text, InferenceWarning)]
    shocks = _Shocks(model, exact)
    for _ in range(_MOST_PASSES):
        start = shocks.inside_limits(found.theta)
        offset, error = shocks.offset(found.params, start, found.scale, cov)
        found = estimate(offset)
        if np.abs((found.theta - start) * shocks.growths).max() < _LINEAR:
            break
    name = model._spatial_names()[int(np.argmax(error))]
    subject = "The offset for unobserved neighbours"
    return found, centring_notes(name, float(error.max()), "", 2 * wanted().offset, subject)


def uncorrected_notes(weights: Any, value: float, deviation: float) -> list[Note]:
    """A warning for lambda by moments, which has no such offset, if its bias would show.

    On maps the bias is up to 0.6 times the unobserved share of W times lambda squared.
    """
    if not isinstance(weights, PartialWeights):
        return []
    bias = 0.6 * weights.unobserved_share * value**2 * weights.whole.operator.growth / deviation
    if not bias > 0.5:
        return []
    text = (
        f"With so many unobserved neighbours, lambda may be too large by up to {bias:.1f} standard "
        "errors. The slopes are unharmed, and the likelihood estimate corrects for it."
    )
    return [Note(text, InferenceWarning)]


class _Shocks:
    """Passes unit shocks through a model's whole W, and through its observed links."""

    def __init__(self, model: Any, exact: bool) -> None:
        self._model = model
        self._whole = model._weights.whole
        self._n = model.nobs
        self._df = model.nobs - model._wexog.shape[1] - model._working.projection.rank
        self._size = len(self._whole.ids)
        limit = wanted().exact_rows_on_request if exact else wanted().exact_rows
        self._exact = self._n <= limit
        self._blocks = 0  # of probes; fixed by the first pass, so that the passes converge
        own = [model._all_weights[0], model._all_weights[-1]][-model.k_spatial :]
        self._operators = [each.whole.operator for each in own]
        self.growths = np.array([operator.growth for operator in self._operators])

    def inside_limits(self, theta: Array) -> Array:
        """``theta``, or a point just inside the range in which the whole model has a solution."""
        if not self._model._process_class.has_pole:
            return theta
        inside = theta.copy()
        for j, operator in enumerate(self._operators):
            if not operator.admits(theta[j] / 0.97):
                inside[j] = 0.97 * operator.limit(1 if theta[j] > 0 else -1)
        return inside

    def offset(self, params: Array, theta: Array, scale: float, cov: Array) -> tuple[Offset, Array]:
        """The offset around ``theta``, and the probes' error in each estimate, in its S.E."""
        steps = np.diag(100 * _STEP / self.growths)
        points = [self._point(each) for each in (theta, *(theta + steps))]
        loadings = self._loadings(params)

        def statistic(shocks: tuple[Array, Array]) -> Probed:
            """The ``_sums`` at each point, stacked along a first axis."""
            return Probed(np.array([self._sums(point, *shocks) for point in points]))

        def errors(draws: Draws) -> Array:
            gaps = self._gap(draws.values[0], self._own_variance(draws.mean[0], scale))
            moved = cov @ gaps / np.sqrt(np.abs(np.diag(cov)))[:, None]
            return replace(draws, values=moved).error

        if self._exact:
            sums = [statistic(each).values.sum(axis=-1) for each in self._all(loadings)]
            totals = np.sum(sums, axis=0)
            error = np.zeros(len(theta))
        else:
            affordable = np.clip(_PROBE_ENTRIES / (WIDTH * self._size), 2, wanted().blocks)
            draws = average(
                statistic,
                partial(self._random, loadings),
                lambda draws: errors(draws).max() < wanted().offset,
                most=self._blocks or int(affordable),
                least=self._blocks or 2,
                label="Probing the unobserved rows",
            )
            self._blocks = draws.blocks
            totals = draws.mean
            error = errors(draws)
        variance = self._own_variance(totals[0], scale)
        values = np.array([self._gap(each, variance) for each in totals])
        slope = (values[1:] - values[0]).T / np.diag(steps)
        return Offset(values[0] - slope @ theta, slope), error

    def _own_variance(self, sums: Array, scale: float) -> float:
        """The variance of the model's own errors, at which the mean of e'e is the fit's."""
        per_unit, of_missed, _ = sums[:, 0]
        return float(max(scale * self._df - of_missed, 0.02 * scale * self._df) / per_unit)

    def _gap(self, sums: Array, variance: float) -> Array:
        """The score under the whole model, less that under the observed links."""
        of_errors, of_missed, observed = sums
        whole = variance * of_errors + of_missed
        return self._df * (whole[1:] / whole[0] - observed[1:] / observed[0])

    def _loadings(self, params: Array) -> Array:
        """How two unit shocks give what the predictions miss of X beta, and of the lagged X."""
        combined = self._model._working.trend_parts(params)
        values, vectors = np.linalg.eigh(self._model._weights.imputation.missed(combined))
        kept = values > 1e-12 * values[-1]
        return vectors[:, kept] * np.sqrt(values[kept])

    def _all(self, loadings: Array) -> Iterator[tuple[Array, Array]]:
        """Every unit shock, in blocks: the errors, and what unobserved regressors add to the trend.

        Both have a row for each row of the whole W, and one of the two has no columns.
        """
        size = self._size
        for block in traces.identity_blocks(size):
            yield block, np.empty((size, 0))
        for loading in loadings.T:
            for start in range(self._n, size, 500):
                block = np.eye(size, min(500, size - start), -start)
                yield np.empty((size, 0)), self._missed(loading, block)

    def _random(self, loadings: Array, number: int) -> tuple[Array, Array]:
        """The same pair from random signs, which are independent for each source of noise."""
        signs = Signs(self._whole.operator, 70_000 + 3 * number)
        errors = signs(0)
        missed = np.zeros(errors.shape)
        for j, loading in enumerate(loadings.T, 1):
            missed += self._missed(loading, signs(j))
        return errors, missed

    def _missed(self, loading: Array, shocks: Array) -> Array:
        """What ``shocks`` to the unobserved rows add to the trend. It zeroes the other rows."""
        shocks[: self._n] = 0
        return loading[0] * shocks + loading[1] * (self._whole.matrix @ shocks)

    def _point(self, theta: Array) -> tuple[Array, Basis]:
        """``theta``, and a basis of the regressors after the errors' filter there."""
        model = self._model
        exog = model._process(theta).whiten(model._without_effects(theta, model._wexog))
        return theta, orthonormal_basis(exog)

    def _sums(self, point: tuple[Array, Basis], errors: Array, missed: Array) -> Array:
        """For each source of noise and each of its columns: e'e, then each score's numerator."""
        n = self._n
        process = self._model._process(point[0])
        process = process if self._exact else process.rough()
        whole = process.whole
        observed = process.observed
        sums = np.zeros((3, 1 + len(point[0]), max(errors.shape[1], missed.shape[1])))
        if errors.size:
            sums[0] = self._scores(*point, whole.unfilter(whole.unwhiten(errors))[:n], False)
            sums[2] = self._scores(*point, observed.unfilter(observed.unwhiten(errors[:n])), True)
        if missed.any():
            sums[1] = self._scores(*point, whole.unfilter(missed)[:n], False)
        return sums

    def _scores(self, theta: Array, basis: Basis, y: Array, observed: bool) -> Array:
        model = self._model

        def process(at: Array) -> Any:
            return model._process(at).observed if observed else model._process(at)

        here = process(theta)
        filtered = here.filter(y)
        beta = basis.coefficients(here.whiten(filtered))
        disturbances = model._without_effects(theta, filtered - model._wexog[:, basis.kept] @ beta)
        trend = filtered - disturbances  # at its best fit, so its own change does not count
        innovations = here.whiten(disturbances)
        rows = [np.einsum("ij,ij->j", innovations, innovations)]
        for step in np.diag(_STEP / self.growths):
            near = process(theta + step)
            change = near.whiten(near.filter(y) - trend) - innovations
            rows.append(-np.einsum("ij,ij->j", innovations, change) / step.sum())
        return np.array(rows)
