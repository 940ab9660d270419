"""The part of an average effect that comes from a slope that differs between units.

With slopes b (one for each unit) the effect matrix is S⁻¹ diag(b). Split b into its mean and the
rest, c. The mean needs only ``Process.averages``. The rest adds c'diag(S⁻¹)/n to the direct effect
and 1'S⁻¹c/n to the total one, and a Durbin term does the same with S⁻¹W.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from spatialendog._typing import Array, Sparse
from spatialendog.estimation.process import Process
from spatialendog.inference.delta_method import jacobian
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.effect_diagonal import function_diagonal

WIDE_STEP = 0.05  # in standard errors: far above the noise of a probed diagonal


@dataclass(frozen=True)
class Part:
    """A centred derivative, the coefficient that multiplies it, and the effect that it joins.

    A term such as ``slag(x, other)`` spreads by a ``matrix`` of its own. Its ``lag`` is then a
    negative number that stands for that matrix, and ``centred`` is the whole derivative, on the
    unobserved rows too.
    """

    effect: int
    parameter: int
    lag: int  #: 0 for the column itself, and m for its lag by the m-th weights
    centred: Array
    matrix: Sparse | None = None


class Variation:
    """What slopes that differ between units add to the average effects.

    Parameters
    ----------
    model : SpatialModel
    parts : sequence of Part
    count : int
        The number of effects that are reported.
    """

    def __init__(self, model: Any, parts: Sequence[Part], count: int) -> None:
        self._model = model
        self._parts = parts
        self._spatial = model._layout.lags
        self._positions = [part.parameter for part in parts]
        self._membership = np.eye(count)[[part.effect for part in parts]]

    def expand(self, params: Array, errors: Array) -> tuple[Array, Array]:
        """The direct and total additions, of shape (2, effects), and their gradient in ``params``.

        ``errors`` are the standard errors, which set the steps of the numerical derivatives.
        """
        averages = self._averages(params)
        coefficients = params[self._positions]
        unit = np.eye(len(params))[self._positions]
        gradient = np.einsum("at,tj,tp->ajp", averages, self._membership, unit, optimize=True)
        values = gradient @ params

        def added(moved: Array) -> Array:
            return np.ravel(self._averages(moved) * coefficients @ self._membership)

        steps = np.zeros(len(params))
        steps[self._spatial] = errors[self._spatial]
        is_probed = not self._model.weights.operator.small and any(p.lag < 0 for p in self._parts)
        differences = partial(jacobian, relative_step=WIDE_STEP) if is_probed else jacobian
        slopes = differences(added, params, steps)
        return values, gradient + slopes.reshape(gradient.shape)

    def at(self, drawn: Array) -> Array:
        """The additions at each row of parameters: 2 x draws x effects."""
        if not self._model._k_lags:  # S is the identity at every draw
            averages = np.tile(self._averages(drawn[0]), (len(drawn), 1, 1))
        elif self._model._k_lags == 1 and np.ptp(first := drawn[:, self._spatial.start]) > 0:
            nodes = interpolation_nodes(first)
            rows = np.tile(drawn[0], (len(nodes), 1))
            rows[:, self._spatial.start] = nodes
            damping = np.array([self._damping(row) for row in rows])
            heights = np.array([self._averages(row) for row in rows]) * damping
            averages = CubicSpline(nodes, heights)(first) / CubicSpline(nodes, damping)(first)
        else:
            averages = np.array([self._averages(row) for row in drawn])
        return averages.transpose(1, 0, 2) * drawn[:, self._positions] @ self._membership

    def _damping(self, params: Array) -> Array:
        """A factor for each part that removes the multiplier's pole, which a spline cannot follow.

        A centred part has next to none, and keeps the factor 1.
        """
        is_whole = np.array([[part.lag < 0 for part in self._parts]])
        if not is_whole.any():
            return np.ones(is_whole.shape)
        process = self._model._raw_process(params).whole
        multipliers = process.unfilter(np.ones(process.n))
        return np.where(is_whole, np.mean(multipliers**2) ** -0.5, 1.0)

    def _averages(self, params: Array) -> Array:
        """The direct and the total addition of each part, for a coefficient of 1."""
        process = self._model._raw_process(params).whole
        # A panel's unobserved rows have no slopes, so the observed ones stand in for them.
        n = self._model.nobs
        slopes = [
            part.centred
            if part.lag < 0
            else np.pad(part.centred, (0, process.n - n)) * process.n / n
            for part in self._parts
        ]
        matrices = {part.lag: _matrix(process, part) for part in self._parts}
        pairs = list(zip(self._parts, slopes, strict=True))
        diagonals = _diagonals(process, {lag: own for lag, own in matrices.items() if lag >= 0})
        for lag, matrix in matrices.items():
            if lag < 0:
                diagonals[lag] = own_diagonal(process, matrix, self._model._k_lags)[0]
        direct = [diagonals[part.lag] @ centred / process.n for part, centred in pairs]
        starts = [_lagged(matrices[part.lag], centred) for part, centred in pairs]
        total = process.unfilter(np.column_stack(starts)).mean(axis=0)
        # Without a spatial lag of y or of the term, rounding must not pose as an indirect effect.
        inert = [not (self._model._k_lags or part.lag) for part in self._parts]
        return np.where(inert, 0.0, [direct, total])


def interpolation_nodes(draws: Array) -> Array:
    """A few values that span the draws of one parameter, closest together in the tails."""
    return np.unique(np.quantile(draws, (1 - np.cos(np.linspace(0, np.pi, 25))) / 2))


def own_diagonal(process: Process, matrix: Any, k_lags: int) -> tuple[Array, float]:
    """diag(S⁻¹M) for the ``matrix`` M of a part, and its error relative to M's row sums."""
    if not k_lags:
        return matrix.diagonal(), 0.0
    size = float(abs(matrix).sum(axis=1).max()) or 1.0
    tolerance = wanted().unit_effect * size
    diagonal, error = function_diagonal(process.unfilter, process.operators[0], matrix, tolerance)
    return diagonal, error / size


def _matrix(process: Process, part: Part) -> Sparse | None:
    return process.operators[part.lag - 1].matrix if part.lag > 0 else part.matrix


def _lagged(matrix: Sparse | None, values: Array) -> Array:
    return values if matrix is None else matrix @ values


def _diagonals(process: Process, lags: Mapping[int, Sparse | None]) -> dict[int, Array]:
    """diag(S⁻¹) and diag(S⁻¹W_m), up to a constant: exact for small n, and from probes beyond.

    ``lags`` holds the matrix of each lag, or None for the identity.
    """
    if not lags:
        return {}
    operator = process.operators[0]
    matrix = operator.matrix
    exact = traces.is_exact(operator)
    squares = 0 if exact else matrix.multiply(matrix.T) @ np.ones(process.n)
    diagonals = {lag: np.zeros(process.n) for lag in lags}
    for block in traces.trace_blocks(operator):
        if not exact:
            once = matrix @ block
            powers = np.column_stack([each.ravel() for each in (block, once, matrix @ once)])
        for lag, right in lags.items():
            image = process.unfilter(_lagged(right, block))
            if not exact:  # I, W and W² have known diagonals, so probe only what they leave
                shares = np.linalg.lstsq(powers.T @ powers, powers.T @ image.ravel(), rcond=None)[0]
                image = image - (powers @ shares).reshape(image.shape)
                diagonals[lag] += shares[2] * squares * np.sum(block[0] ** 2)
            diagonals[lag] += np.sum(block * image, axis=1)
    return diagonals
