"""Every peak of the concentrated likelihood of the error and SARAR models."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from spatialendog._typing import Array
from spatialendog.error.squares import Squares
from spatialendog.estimation.search.newton import find_peak
from spatialendog.estimation.search.surface import Peak, Surface, distinct
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.progress import steps_of_long_job

_CONTENDER = 10.0  # a peak this near the highest, in log-likelihood, is located precisely too


def find_peaks(surface: Surface, squares: Squares, exact: bool | None) -> list[Peak]:
    """The local maxima, highest first. The ``surface``'s operators are (W, M), or M alone.

    The surface is scanned and climbed with the cheapest log-determinants. Only the peaks that
    could be the highest are then climbed again with exact ones, or with those that the
    operator chooses; with ``exact=None`` they are left as they are.
    """
    operators = surface.operators
    rough = np.full(len(operators), np.inf)
    peaks = distinct([find_peak(surface, each, rough) for each in _starts(squares, operators)])
    if len(operators) == 2 and len(peaks) == 1:
        swapped = peaks[0].theta[::-1] * [operators[1].growth, operators[0].growth]
        swapped = np.clip(swapped, -0.9, 1) / [each.growth for each in operators]
        if all(each.admits(value) for each, value in zip(operators, swapped, strict=True)):
            peaks = distinct([*peaks, find_peak(surface, swapped, rough)])
    if exact is None or not peaks:
        return peaks
    lowest = peaks[0].height - _CONTENDER - 1e-3 * operators[0].n
    return distinct([_refine(surface, p, exact) if p.height > lowest else p for p in peaks])


def _refine(surface: Surface, peak: Peak, exact: bool) -> Peak | None:
    if all(at.exact for at in peak.at):
        return peak
    # An error in a trace of this size moves no estimate by over 1% of its standard error.
    variances = np.abs(np.diag(np.linalg.pinv(peak.information)))
    tolerances = wanted().score / len(variances) / np.sqrt(variances) * (not exact)
    return find_peak(surface, peak.theta, tolerances)


def _starts(squares: Squares, operators: Sequence[LagOperator]) -> list[Array]:
    """The local maxima over a grid of lambda, each at its best rho."""
    half = operators[0].n / 2
    lag = operators[0] if len(operators) == 2 else None
    grid, values = sketch = _sketch(operators[-1])
    rho, lag_values = (np.zeros(1), np.zeros(1)) if lag is None else sketch
    if lag is not None and lag is not operators[-1]:
        rho, lag_values = _sketch(lag)
    grid = grid[:: squares.stride]
    values = values[:: squares.stride]
    scan = steps_of_long_job(list(grid), 0.0, "Scanning lambda")
    table = np.array([lag_values - half * np.log(squares.over_rho(rho, lam)) for lam in scan])
    heights = np.concatenate([[-np.inf], table.max(axis=1) + values, [-np.inf]])
    tops = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:]))
    tops = tops[np.argsort(-heights[tops + 1])[:4]]
    return [np.array([rho[table[i].argmax()], grid[i]])[-len(operators) :] for i in tops]


def _sketch(operator: LagOperator) -> tuple[Array, Array]:
    """A grid, finer towards the poles, and roughly log|I - rho W| on it."""
    shares = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 243)[1:-1])
    operator = operator.unscaled
    whole = operator.block or operator
    if operator.dense or whole.acyclic or (whole.core and whole.core.dense):
        ends = np.where(shares < 0, -operator.scan_limit(-1), operator.scan_limit(1))
        grid = shares * ends
        if operator.nearly_acyclic:
            # The limits may be very far, and the grid must stay fine on the scale of W's powers.
            grid = np.sinh(shares * np.arcsinh(ends * operator.growth)) / operator.growth
        nodes = [operator.logdet(rho) for rho in grid[::10]]
    else:
        grid = shares / operator.growth
        nodes = [operator.logdet(rho, np.inf) for rho in grid[[65, 100, 140, 175]]]
    points, heights, slopes = np.array([(at.rho, at.value, -at.trace) for at in nodes]).T
    values = CubicHermiteSpline(points, heights, slopes)(grid)
    for side, at in ((-1, nodes[0]), (1, nodes[-1])):
        if (outer := side * (grid - at.rho) > 0).any():  # there, tr G is taken to have one pole
            step = grid[outer] - at.rho
            reach = side / operator.growth - at.rho
            curvature_term = at.trace_square * reach * (step + reach * np.log1p(-step / reach))
            values[outer] = at.value - at.trace * step + curvature_term
    return grid, values
