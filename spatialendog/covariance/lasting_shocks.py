"""Shocks to the innovations that last throughout a level of a factor, under the errors' filter.

Let H hold the dummies of a factor that is nested in the clusters, and N project off the filtered
effects (I - lambda M)H. In a balanced panel N removes H too. Otherwise NH = lambda NMH, so a shock
that all of a level's innovations share reaches the residuals of its neighbours. Those lie in other
clusters, and the shock passes for spatial correlation, however large the sample. Strong serial
correlation does the same.

With Y = NMH, the centre therefore gains d YY', beside cI. The two numbers keep the score's mean at
zero both for independent innovations and for such shocks:

    tr NB = c m + d tr Y'Y,    tr Y'BY = c tr Y'Y + d |Y'Y|².
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import InferenceWarning, Note
from spatialendog.linalg.basis import Basis, orthonormal_basis
from spatialendog.linalg.iv import group_sums
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.projection import Projection, is_nested
from spatialendog.linalg.regression import Regression
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from spatialendog.linalg.trace.probing import WIDTH, Draws, Probed, Signs, average, leading_rows

_FIRST_PROBE = 110_000


class LastingShocks:
    """Y for the errors' weights M, the ``operator``, and each row's level of the factor."""

    def __init__(self, operator: LagOperator, levels: Array, effects: Projection) -> None:
        # A shock is shared before the rows are scaled. The weights' units must not set its size.
        scale = effects.scale
        self._scale = None if scale is None else scale / np.sqrt(np.mean(scale**2))
        self._operator = operator
        self._levels = levels
        self._signs = Signs(operator, _FIRST_PROBE, rows=leading_rows(operator, levels))
        self._blocks = 1  # of probes; it never falls, so that the centre is smooth in lambda
        self._is_exact = False

    @staticmethod
    def of(operator: LagOperator, effects: Projection, clusters: Array) -> "LastingShocks | None":
        """Those of the finest factor within the ``clusters``; None if there is none, or Y is 0."""
        nested = [codes for codes in effects.codes if is_nested(codes, clusters)]
        if not nested:
            return None
        shocks = LastingShocks(operator, max(nested, key=np.max), effects)
        return shocks if shocks.size(effects) > 1e-16 * operator.n * operator.growth**2 else None

    def size(self, effects: Projection | Basis) -> float:
        """Roughly tr Y'Y, for the ``effects`` as they are before the filter."""
        return (
            float(np.sum(effects.residual(self._lagged(self._signs(0))) ** 2)) / self._signs.width
        )

    def _scale_rows(self, values: Array) -> Array:
        return values if self._scale is None else (values.T * self._scale).T

    def _lagged(self, values: Array) -> Array:
        """MH @ values."""
        return self._operator.product(self._scale_rows(values[self._levels]))

    def _sums(self, values: Array) -> Array:
        """H'M' @ values."""
        return group_sums(self._scale_rows(self._operator.product(values, True)), self._levels)

    def image(self, resid: Array) -> Array:
        """YY'e, but for the projection on its left."""
        return self._lagged(self._sums(resid))

    def constants(
        self, fit: Regression, between: Callable[[Array], Array], trace: float, tolerance: float
    ) -> tuple[float, float, float]:
        """c and d, and two standard errors of what probes leave in the score.

        Parameters
        ----------
        fit : Regression
            Its basis is what N projects off.
        between : callable
            B @ block.
        trace : float
            tr NB.
        tolerance : float
            For that error.
        """
        basis = fit.basis
        # The centre's value is c times the first of these, plus d times the second.
        loadings = basis.df * np.array([1.0, np.sum(self._sums(fit.resid) ** 2) / fit.ssr])

        def statistic(block: Array) -> Probed:
            """Each column's share of tr Y'Y, |Y'Y|² and tr Y'BY."""
            leaked = basis.residual(self._lagged(block))
            squares = [np.sum(each**2, axis=0) for each in (leaked, self._sums(leaked))]
            return Probed(np.array([*squares, np.sum(leaked * between(leaked), axis=0)]))

        def solved(sums: Array) -> Array:
            matrix = np.array([[basis.df, sums[0]], [sums[0], sums[1]]])
            if not np.linalg.det(matrix) > 1e-8 * basis.df * sums[1]:  # YY' is a multiple of N
                return np.array([trace / basis.df, 0.0])
            return np.linalg.solve(matrix, [trace, sums[2]])

        def error(draws: Draws) -> float:
            """That of the centre's value, linearised in the three sums."""
            mean = draws.mean
            moved = [solved(mean + 1e-3 * (each - mean)) for each in draws.values.T]
            return float(replace(draws, values=1e3 * np.array(moved) @ loadings).error)

        count = int(self._levels.max()) + 1
        # A product for each level may take less than the probes did at the last lambda.
        self._is_exact |= bool(np.isfinite(tolerance)) and count <= 2 * WIDTH * self._blocks
        if self._is_exact or count * self._operator.n <= wanted().exact_entries:
            sums = sum(statistic(each).values.sum(axis=1) for each in traces.identity_blocks(count))
            c, d = solved(np.asarray(sums))
            return c, d, 0.0
        draws = average(
            statistic,
            self._signs,
            lambda draws: error(draws) <= tolerance,
            most=wanted().blocks,
            least=self._blocks,
            label="Probing the effects",
        )
        self._blocks = draws.blocks
        c, d = solved(draws.mean)
        return c, d, error(draws)


def dummy_notes(
    operator: LagOperator, exog: Array, effects: Projection, clusters: Array
) -> list[Note]:
    """A warning if dummies in ``exog`` spread such shocks, as only absorbed ones are allowed for.

    ``operator`` holds the errors' weights, and ``clusters`` each row's code.
    """
    levels = np.zeros(len(clusters), dtype=int)
    for j, column in enumerate(effects.unscale_rows(exog).T, 1):
        ones = column == 1
        if ones.any() and not column[~ones].any() and np.ptp(clusters[ones]) == 0:
            levels[ones] = j
    if len(np.unique(clusters[levels > 0])) <= clusters.max() / 2:
        return []
    levels = np.unique(clusters * (exog.shape[1] + 1) + levels, return_inverse=True)[1]
    size = LastingShocks(operator, levels, effects).size(orthonormal_basis(exog, effects))
    if size <= 1e-16 * operator.n * operator.growth**2:
        return []
    text = (
        "Through the formula's dummies for the clusters, or for units within them, errors that "
        "persist within a cluster reach the residuals of its neighbours, and can bias lambda. "
        "Move that factor to absorb=, where SEM and SARAR correct for it."
    )
    return [Note(text, InferenceWarning)]
