"""Confidence sets that invert the N2SLS criterion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize, stats

from spatialendog._typing import Array
from spatialendog.estimation.search import grid as search
from spatialendog.mess.n2sls import Solution
from spatialendog.report import plots


def cutoff(solution: Solution, alpha: float, tested: int | None = None) -> float:
    """The height of the criterion below which a parameter's value is accepted at level ``alpha``.

    ``tested`` is that parameter's position; by default it is the spatial one.
    """
    tested = solution.k if tested is None else tested
    return solution.value + float(stats.chi2.isf(alpha, 1) * solution.inflation[tested])


def alpha_set(
    solution: Solution, alpha: float, tested: int | None = None
) -> list[tuple[float, float]]:
    """The intervals of the spatial parameter on which the criterion is under its cut-off.

    Parameters
    ----------
    solution : Solution
    alpha : float
        The significance level, not the spatial parameter.
    tested : int, optional
        The position of the parameter whose cut-off applies; by default the spatial one.
    """
    profile = solution.criterion.profile(solution.free)
    height = cutoff(solution, alpha, tested)
    grid = np.union1d(search.grid_over(solution.criterion.moments), solution.minima.alphas)
    inside = profile(grid)[0] <= height
    ends = [
        optimize.brentq(lambda x: profile(np.array([x]))[0][0] - height, grid[i], grid[i + 1])
        for i in np.flatnonzero(inside[:-1] != inside[1:])
    ]
    ends = [grid[0]] * int(inside[0]) + ends + [grid[-1]] * int(inside[-1])
    return [(float(low), float(high)) for low, high in zip(ends[::2], ends[1::2], strict=True)]


def limits(solution: Solution, alpha: float, pieces: list[tuple[float, float]]) -> Array:
    """The lowest and highest value of each parameter that the criterion does not reject.

    Given the spatial parameter the criterion is quadratic in each coefficient, so a coefficient's
    set is a union of intervals over ``pieces``.

    Parameters
    ----------
    solution : Solution
    alpha : float
        The significance level.
    pieces : list of pair of float
        The confidence set of the spatial parameter.

    Returns
    -------
    array of shape (k + 1, 2)
        Zero for a fixed coefficient.
    """
    table = _limits(solution, cutoff(solution, alpha), pieces)
    if solution.criterion.meat is not None:  # each parameter then has a cut-off of its own
        for j in np.flatnonzero(solution.free).tolist():
            own = alpha_set(solution, alpha, j)
            table[j] = _limits(solution, cutoff(solution, alpha, j), own)[j]
    return table


def _limits(solution: Solution, height: float, pieces: list[tuple[float, float]]) -> Array:
    """``limits`` for one cut-off, ``height``, that all the parameters share."""
    criterion = solution.criterion
    free = solution.free
    shares = (1 - np.cos(np.linspace(0, np.pi, 2001))) / 2
    grid = np.concatenate([low + (high - low) * shares for low, high in pieces])
    slack = np.maximum(height - criterion.profile(free)(grid)[0], 0)
    basis = criterion.basis(free)
    centres = basis.coefficients(criterion.moments(grid))
    half_widths = np.outer(np.linalg.norm(basis.r_inverse, axis=1), np.sqrt(slack))
    table = np.zeros((len(free) + 1, 2))
    table[: solution.k][free] = np.column_stack(
        [(centres - half_widths).min(1), (centres + half_widths).max(1)]
    )
    table[solution.k] = pieces[0][0], pieces[-1][1]
    return table


def plot(solution: Solution, alpha: float, ax: Any, labels: Mapping[str, str] | None = None) -> Any:
    """The criterion around its confidence set."""
    ax = plots.axes(ax)
    pieces = alpha_set(solution, alpha)
    height = cutoff(solution, alpha)
    low = pieces[0][0]
    high = pieces[-1][1]
    edges = np.clip([low - (high - low) / 2, high + (high - low) / 2], *solution.minima.bounds)
    grid = np.linspace(edges[0], edges[1], 400)
    profile = solution.criterion.profile(solution.free)
    ax.plot(grid, profile(grid)[0])
    ax.axhline(height, color="C3", linestyle="--", label=f"{100 * (1 - alpha):g}% cut-off")
    for piece in pieces:
        ax.axvspan(*piece, color="C0", alpha=0.1, linewidth=0)
    ax.plot(solution.alpha, solution.value, "o", color="C0", label="estimate")
    span = height - solution.value
    ax.set(xlabel="alpha", ylabel="profile criterion")
    ax.set_ylim(solution.value - 0.15 * span, height + 2.5 * span)
    ax.legend(frameon=False)
    return plots.relabelled(ax, labels)
