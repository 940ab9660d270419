"""The part of an average effect that comes from a slope that differs between units.

With slopes b (one for each unit) the effect matrix is S⁻¹ diag(b). Split b into its mean and the
rest, c. The mean needs only ``Process.averages``. The rest adds c'diag(S⁻¹)/n to the direct effect
and 1'S⁻¹c/n to the total one, and a Durbin term does the same with S⁻¹W.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from spatialendog._typing import Array
from spatialendog.estimation.process import Process
from spatialendog.inference.delta_method import jacobian
from spatialendog.linalg.trace import traces


@dataclass(frozen=True)
class Part:
    """A centred derivative, the coefficient that multiplies it, and the effect that it joins."""

    effect: int
    parameter: int
    lag: int  #: 0 for the column itself, and m for its lag by the m-th weights
    centred: Array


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
        return values, gradient + jacobian(added, params, steps).reshape(gradient.shape)

    def at(self, drawn: Array) -> Array:
        """The additions at each row of parameters: 2 x draws x effects."""
        if not self._model._k_lags:  # S is the identity at every draw
            averages = np.tile(self._averages(drawn[0]), (len(drawn), 1, 1))
        elif self._model._k_lags == 1 and np.ptp(first := drawn[:, self._spatial.start]) > 0:
            nodes = interpolation_nodes(first)
            rows = np.tile(drawn[0], (len(nodes), 1))
            rows[:, self._spatial.start] = nodes
            averages = CubicSpline(nodes, [self._averages(row) for row in rows])(first)
        else:
            averages = np.array([self._averages(row) for row in drawn])
        return averages.transpose(1, 0, 2) * drawn[:, self._positions] @ self._membership

    def _averages(self, params: Array) -> Array:
        """The direct and the total addition of each part, for a coefficient of 1."""
        process = self._model._raw_process(params).whole
        # A panel's unobserved rows have no slopes, so the observed ones stand in for them.
        n = self._model.nobs
        slopes = [np.pad(part.centred, (0, process.n - n)) * process.n / n for part in self._parts]
        pairs = list(zip(self._parts, slopes, strict=True))
        diagonals = _diagonals(process, sorted({part.lag for part in self._parts}))
        direct = [diagonals[part.lag] @ centred / process.n for part, centred in pairs]
        starts = [_lagged(process, part.lag, centred) for part, centred in pairs]
        total = process.unfilter(np.column_stack(starts)).mean(axis=0)
        # Without a spatial lag of y or of the term, rounding must not pose as an indirect effect.
        inert = [not (self._model._k_lags or part.lag) for part in self._parts]
        return np.where(inert, 0.0, [direct, total])


def interpolation_nodes(draws: Array) -> Array:
    """A few values that span the draws of one parameter, closest together in the tails."""
    return np.unique(np.quantile(draws, (1 - np.cos(np.linspace(0, np.pi, 25))) / 2))


def _lagged(process: Process, lag: int, values: Array) -> Array:
    return process.operators[lag - 1].matrix @ values if lag else values


def _diagonals(process: Process, lags: Sequence[int]) -> dict[int, Array]:
    """diag(S⁻¹) and diag(S⁻¹W_m), up to a constant: exact for small n, and from probes beyond."""
    operator = process.operators[0]
    matrix = operator.matrix
    exact = traces.is_exact(operator)
    squares = 0 if exact else matrix.multiply(matrix.T) @ np.ones(process.n)
    diagonals = {lag: np.zeros(process.n) for lag in lags}
    for block in traces.trace_blocks(operator):
        if not exact:
            once = matrix @ block
            powers = np.column_stack([each.ravel() for each in (block, once, matrix @ once)])
        for lag in lags:
            image = process.unfilter(_lagged(process, lag, block))
            if not exact:  # I, W and W² have known diagonals, so probe only what they leave
                shares = np.linalg.lstsq(powers.T @ powers, powers.T @ image.ravel(), rcond=None)[0]
                image = image - (powers @ shares).reshape(image.shape)
                diagonals[lag] += shares[2] * squares * np.sum(block[0] ** 2)
            diagonals[lag] += np.sum(block * image, axis=1)
    return diagonals
