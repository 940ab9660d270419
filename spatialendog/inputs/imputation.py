"""What a panel's observed rows predict for a unit in a period in which it has no row.

The prediction is a least-squares fit on unit effects, period effects and the spatial lags of the
exogenous variables. It is linear, and it reproduces any sum of those effects exactly, so an
estimate that uses it depends neither on the origin of a variable nor on the size of the effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spatialendog._typing import Array, Sparse
from spatialendog.inputs.panel import Panel
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.projection import Projection


@dataclass(frozen=True)
class Predictors:
    """What the observed rows offer for that fit, beyond their units and periods."""

    factors: Sequence[Array]  #: the codes of each absorbed factor
    exogenous: Array  #: a column for each exogenous regressor and excluded instrument


@dataclass(frozen=True, eq=False, repr=False)
class FittedEffects:
    """Least squares on the factors of the observed rows, evaluated at the unobserved ones.

    Attributes
    ----------
    projection : Projection
        The factors on the observed rows.
    levels : tuple of arrays
        For each factor, the level of each unobserved row; -1 where no observed row shares it.
    fallback : FittedEffects or None
        The fit on fewer factors that serves rows with such a level.
    """

    projection: Projection
    levels: tuple[Array, ...]
    fallback: "FittedEffects | None" = None

    @staticmethod
    def of(panel: Panel, keys: Array, factors: Sequence[Array]) -> "FittedEffects":
        """Unit and period effects for the rows with these ``keys``, and any finer ``factors``.

        Period effects are fitted even if the model absorbs none, since most outcomes trend.
        """
        periods, units = np.divmod(keys, len(panel.unit_labels))
        two_way = FittedEffects(Projection([panel.units, panel.periods]), (units, periods))
        codes = list(two_way.projection.codes)
        levels = list(two_way.levels)
        for factor in factors:
            known = _levels_by_group_and_period(factor, panel, units, periods)
            if (known >= 0).any() and not _spans(two_way.projection, factor):
                codes.append(factor)
                levels.append(known)
        if len(codes) == 2:
            return two_way
        return FittedEffects(Projection(codes), tuple(levels), two_way)

    def __call__(self, values: Array) -> Array:
        """The fit of a vector, or of each column of a block, at the unobserved rows."""
        effects = self.projection.coefficients(values)
        fitted = np.sum([own[at] for own, at in zip(effects, self.levels, strict=True)], axis=0)
        unknown = np.min(self.levels, axis=0) < 0
        if self.fallback is not None and unknown.any():
            fitted[unknown] = self.fallback(values)[unknown]
        return fitted


@dataclass(frozen=True, eq=False, repr=False)
class Imputation:
    """The fitted effects, plus what the neighbours' exogenous variables add to them.

    Without that second part, a regressor that is smooth in space would take the credit for its
    unobserved neighbours. The neighbours' y cannot serve, since it holds their errors.

    Attributes
    ----------
    exogenous : array
        The exogenous variables of the observed rows, less their effects.
    observed, unobserved : array
        Their spatial lags at both kinds of row, in coordinates that are orthonormal at the first.
    """

    effects: FittedEffects
    exogenous: Array
    observed: Array
    unobserved: Array

    @staticmethod
    def of(panel: Panel, keys: Array, predictors: Predictors, matrix: Sparse) -> "Imputation":
        """The fit for the rows with these ``keys``, which come last in the weights ``matrix``."""
        n = len(panel.units)
        effects = FittedEffects.of(panel, keys, predictors.factors)
        exogenous = effects.projection.residual(predictors.exogenous)
        exogenous = exogenous[:, exogenous.any(axis=0)]
        lags = matrix[:, :n] @ exogenous
        basis = orthonormal_basis(lags[:n], effects.projection)
        lags = lags[:, basis.kept]
        beyond_effects = lags[n:] - effects(lags[:n]) if basis.rank else lags[n:]
        return Imputation(effects, exogenous, basis.q, beyond_effects @ basis.r_inverse)

    def __call__(self, values: Array) -> Array:
        """The prediction of a vector, or of each column of a block, at the unobserved rows."""
        origin = values[0]  # measured from here, a constant column stays exactly constant
        values = values - origin
        return origin + self.effects(values) + self.unobserved @ (self.observed.T @ values)

    def missed(self, values: Array) -> Array:
        """The covariance of what a prediction misses of these columns, its own noise included."""
        projection = self.effects.projection
        left = projection.residual(values)
        left = left - self.observed @ (self.observed.T @ left)
        n = len(left)
        rank = projection.rank + self.observed.shape[1]
        return left.T @ left / max(n - rank, 1) * (1 + rank / n)


def has_unit_effects(panel: Panel, effects: Projection, columns: Array) -> bool:
    """Whether the absorbed ``effects``, or dummies among the ``columns``, span each unit's own."""
    if effects.rank + columns.shape[1] < len(panel.unit_labels):
        return False
    if _spans(effects, panel.units):
        return True
    generic = _generic_effects(panel.units)
    left = orthonormal_basis(columns, effects).residual(generic)
    return bool(np.linalg.norm(left) < 1e-8 * np.linalg.norm(generic))


def _generic_effects(codes: Array) -> Array:
    """A combination of a factor's dummies that only all of them together can span."""
    return np.random.default_rng(0).standard_normal(codes.max() + 1)[codes]


def _spans(effects: Projection, codes: Array) -> bool:
    return not effects.residual(_generic_effects(codes)).any()


def _levels_by_group_and_period(codes: Array, panel: Panel, units: Array, periods: Array) -> Array:
    """The levels that these units would have had in these periods; -1 where that is not known.

    It is known for a factor such as region by year, from the region's other units.
    """
    count = len(panel.unit_labels)
    size = count + codes.max() + 1
    shared = sparse.coo_matrix((np.ones(len(codes)), (panel.units, count + codes)), (size, size))
    groups = csgraph.connected_components(shared, directed=False)[1]
    table = np.full((groups.max() + 1, len(panel.period_labels)), -1)
    observed = groups[panel.units], panel.periods
    table[observed] = codes
    if not np.array_equal(table[observed], codes):  # a group has several levels in one period
        return np.full(len(units), -1)
    return table[groups[units], periods]
