"""Anderson-Rubin profiles of MESSIV, whose error is linear in everything but alpha."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import OptionError
from spatialendog.inference.anderson_rubin.criterion import Moments
from spatialendog.inference.anderson_rubin.level_sets import Intervals, level_set
from spatialendog.inference.anderson_rubin.sets import (
    AndersonRubinSet,
    Setting,
    around,
    in_parts,
    scales,
    tested_frames,
)
from spatialendog.linalg.exponential import Curve

_STEPS = 40  # of the grid in alpha, to each panel of the series
_REFINEMENTS = 12


@dataclass(frozen=True)
class Path:
    """The moments of [exp(alpha W) y - Z zeta, Z] as alpha moves, with zeta at its estimate."""

    series: Curve  #: the first column, in the coordinates of each panel's moments
    terms: Array  #: Z in the same coordinates, panel by panel
    moments: tuple[Moments, ...]
    estimate: float  #: of alpha

    @staticmethod
    def of(setting: Setting, series: Curve, terms: Array, zeta: Array, estimate: float) -> "Path":
        """Reduce exp(alpha W) y and the endogenous ``terms``, once for every alpha.

        Parameters
        ----------
        setting : Setting
        series : Curve
            exp(alpha W) y: n values at each alpha.
        terms : array of shape (n, r)
            Z, the endogenous regressors.
        zeta : array of shape (r,)
            Their estimated coefficients.
        estimate : float
            Of alpha.
        """
        count = terms.shape[1]
        width = max(panel.shape[1] for panel in series.panels)
        panels = []
        fixed = []
        moments = []
        for panel in series.panels:
            padding = np.zeros((len(panel), width - panel.shape[1]))
            own, r = setting.moments(np.hstack([terms, panel, padding]))
            r[:, count] -= r[:, :count] @ zeta
            panels.append(r[:, count:])
            fixed.append(r[:, :count])
            moments.append(own)
        return Path(Curve(series.bounds, tuple(panels)), np.array(fixed), tuple(moments), estimate)

    def at(self, alphas: Array) -> tuple[Moments, Array]:
        """The moments at each alpha, and the coordinates of the columns."""
        low, high = self.series.bounds
        count = len(self.moments)
        half = (high - low) / count / 2
        panel = np.clip((alphas - low) / half // 2, 0, count - 1).astype(int)
        columns = np.concatenate([self.series(alphas).T[..., None], self.terms[panel]], axis=2)
        frames, coordinates = np.linalg.qr(columns)
        parts = [self.moments[i].within(frames[panel == i]) for i in np.unique(panel)]
        means = np.concatenate([part.means for part in parts])
        covs = [part.cov for part in parts if part.cov is not None]
        joined = Moments(means, np.concatenate(covs) if covs else None, parts[0].df_resid)
        return joined.take(np.argsort(np.argsort(panel, kind="stable"))).repaired(), coordinates

    def parts(self, count: int) -> list[slice]:
        """Slices of a list of alphas that are small enough to be taken at once."""
        return in_parts(count, 3 * (self.terms.shape[2] + 1) * self.moments[0].means.shape[1])

    @cached_property
    def grid(self) -> Array:
        """Alphas over the whole range, and ever closer to the estimate."""
        low, high = self.series.bounds
        near = self.estimate + np.outer([-1, 1], (high - low) / _STEPS / 4.0 ** np.arange(1, 5))
        even = np.linspace(low, high, _STEPS * len(self.moments) + 1)
        return np.union1d(even, np.clip(np.append(near, self.estimate), low, high))


@dataclass(frozen=True)
class AlphaProfile:
    """The criterion in alpha, minimised over the endogenous coefficients."""

    path: Path

    def __call__(self, values: Array) -> Array:
        low, high = self.path.series.bounds
        if values.min() < low or values.max() > high:
            raise OptionError(
                f"alpha can be tested within the fit's bounds, {low:.4g} to {high:.4g}. Fit again "
                "with wider bounds=."
            )
        parts = self.path.parts(len(values))
        return np.concatenate([self.path.at(values[rows])[0].minimum() for rows in parts])

    def under(self, level: float) -> Intervals:
        """The values not rejected. What reaches an edge of the search is taken to go on."""
        low, high = self.path.series.bounds
        return [
            (-np.inf if start == low else start, np.inf if end == high else end)
            for start, end in level_set(self, self.path.grid, level)
        ]


@dataclass(frozen=True)
class SlopeProfile:
    """The criterion in the first term's coefficient, minimised over alpha and the other terms."""

    path: Path
    estimate: float

    @cached_property
    def _on_grid(self) -> tuple[Moments, Array]:
        return self.path.at(self.path.grid)

    def __call__(self, values: Array, low_enough: float = -np.inf) -> Array:
        """A value that is ``low_enough`` at the estimate of alpha is spared the search."""
        shifts = values - self.estimate
        own = np.abs(self.path.grid - self.path.estimate).argmin()
        heights = self._heights(*self._on_grid, np.full(len(values), own), shifts)
        if (high := heights > low_enough).any():
            heights[high] = self._search(shifts[high])
        return heights

    def _search(self, shifts: Array) -> Array:
        grid = self.path.grid
        rows, places = np.indices((len(shifts), len(grid))).reshape(2, -1)
        heights = self._heights(*self._on_grid, places, shifts[rows]).reshape(len(shifts), -1)
        padded = np.pad(heights, ((0, 0), (1, 1)), constant_values=np.inf)
        rows, places = np.nonzero((heights < padded[:, :-2]) & (heights <= padded[:, 2:]))
        brackets = np.clip(places + np.array([[-1], [0], [1]]), 0, len(grid) - 1)
        lowest = heights.min(axis=1)
        np.minimum.at(
            lowest, rows, self._refine(grid[brackets], heights[rows, brackets], shifts[rows])
        )
        return lowest

    def _heights(self, moments: Moments, coordinates: Array, places: Array, shifts: Array) -> Array:
        """The criterion at m hypotheses, minimised over the other endogenous terms.

        Parameters
        ----------
        moments, coordinates
            What ``Path.at`` gives for some values of alpha.
        places : array of int, shape (m,)
            For each hypothesis, which of those values it takes.
        shifts : array of shape (m,)
            For each hypothesis, the tested coefficient less its estimate.
        """
        frames = tested_frames(coordinates[places], shifts)
        parts = self.path.parts(len(places))
        return np.concatenate([moments.take(places[i]).within(frames[i]).minimum() for i in parts])

    def _refine(self, alphas: Array, heights: Array, shifts: Array) -> Array:
        """The minimum in alpha within each of m brackets.

        Parameters
        ----------
        alphas : array of shape (3, m)
            A bracket in each column, with the lowest criterion at its middle point.
        heights : array of shape (3, m)
            The criterion at those points.
        shifts : array of shape (m,)
            The tested coefficient less its estimate.
        """
        lowest = heights[1].copy()
        active = np.arange(len(shifts))
        for _ in range(_REFINEMENTS):
            a, b, c = alphas
            fa, fb, fc = heights
            left = (b - a) * (fc - fb)
            right = (c - b) * (fa - fb)
            vertex = ((c - b) * right - (b - a) * left) / np.maximum(2 * (left + right), 1e-300)
            # A parabola's vertex converges fast, and the halves make sure that the bracket shrinks.
            trials = np.array([(a + b) / 2, b + vertex, (b + c) / 2])
            found = self._heights(
                *self.path.at(trials.ravel()), np.arange(trials.size), np.tile(shifts[active], 3)
            )
            alphas = np.vstack([alphas, trials])
            heights = np.vstack([heights, found.reshape(3, -1)])
            best = heights.argmin(axis=0)
            columns = np.arange(len(active))
            centre = alphas[best, columns]
            below = np.where(alphas < centre, alphas, -np.inf).argmax(axis=0)
            above = np.where(alphas > centre, alphas, np.inf).argmin(axis=0)
            kept = np.array(
                [np.where(centre > a, below, best), best, np.where(centre < c, above, best)]
            )
            alphas = alphas[kept, columns]
            heights = heights[kept, columns]
            lowest[active] = heights[1]
            gain = fb - heights[1]
            rough = (gain > 1e-9 * (1 + fb)) | (heights.max(axis=0) > 1.001 * heights[1] + 0.001)
            if not rough.any():
                break
            active = active[rough]
            alphas = alphas[:, rough]
            heights = heights[:, rough]
        return lowest

    def under(self, level: float) -> Intervals:
        """The values at which the criterion is at most ``level``."""
        moments, coordinates = self.path.at(np.array([self.path.estimate]))
        widths = scales(moments.take(0), coordinates[0])
        return around(partial(self, low_enough=0.9 * level), self.estimate, widths, level)


def set_of(
    model: Any,
    params: pd.Series,
    positions: Array,
    j: int,
    bounds: tuple[float, float],
    setting: Setting,
    alpha: float,
) -> AndersonRubinSet:
    """The Anderson-Rubin set of one endogenous coefficient.

    Parameters
    ----------
    model : MESSIV
    params : Series
        The estimates.
    positions : array of int
        Those of the endogenous coefficients in ``params``, with the spatial parameter last.
    j : int
        Which of them is tested.
    bounds : pair of float
        The range in which the spatial parameter is searched.
    setting : Setting
    alpha : float
        The significance level.
    """
    slopes = positions[positions != model._layout.position("alpha")]
    values = params.to_numpy()
    if j < len(slopes):
        slopes = np.roll(slopes, -j)
    series = Curve.exponential(model._weights.lag_operator, model._working.y, bounds).map(
        model._demeaned
    )
    terms = model._demeaned(model._wexog[:, slopes])
    path = Path.of(setting, series, terms, values[slopes], params["alpha"])
    profile = SlopeProfile(path, values[slopes[0]]) if j < len(slopes) else AlphaProfile(path)
    text = (
        f"alpha was searched from {bounds[0]:.4g} to {bounds[1]:.4g}; a set that reaches an edge "
        "is taken to be unbounded."
    )
    return setting.set_of(params.index[positions[j]], alpha, profile, len(slopes), [text])
