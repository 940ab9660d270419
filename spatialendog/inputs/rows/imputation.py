"""What a panel's observed rows predict for a unit in a period in which it has no row.

The prediction is a least-squares fit on unit effects, period effects and the spatial lags of the
exogenous variables. It is linear, and it reproduces any sum of those effects exactly, so an
estimate that uses it depends neither on the origin of a variable nor on the size of the effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from spatialendog._typing import Array, Sparse
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.rows.panel import Panel
from spatialendog.linalg.basis import orthonormal_basis
from spatialendog.linalg.projection import Projection, sum_of_effects


@dataclass(frozen=True)
class Predictors:
    """What the observed rows offer for that fit, beyond their units and periods."""

    factors: Sequence[Array]  #: the codes of each absorbed factor
    exogenous: Array  #: a column for each exogenous regressor and excluded instrument
    formula: Block  #: the formula's columns, among which units may have trends of their own
    slopes: Sequence[Array | None] = ()  #: for each factor, the variables of its absorbed slopes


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
    slopes : tuple
        For each factor, None or the variables of its slopes at the unobserved rows.
    """

    projection: Projection
    levels: tuple[Array, ...]
    fallback: "FittedEffects | None" = None
    slopes: tuple[Array | None, ...] = ()

    @staticmethod
    def of(panel: Panel, keys: Array, predictors: Predictors) -> "FittedEffects":
        """Unit and period effects for the unobserved rows, and those of any finer factors.

        Period effects are fitted even if the model absorbs none, since most outcomes trend.

        Parameters
        ----------
        panel : Panel
            Of the observed rows.
        keys : array of int
            The unit and period of each unobserved row, as in ``Panel.keys``.
        predictors : Predictors
            They hold the absorbed factors of the observed rows.
        """
        periods, units = np.divmod(keys, len(panel.unit_labels))
        two_way = FittedEffects(Projection([panel.units, panel.periods]), (units, periods))
        codes = list(two_way.projection.codes)
        levels = list(two_way.levels)
        slopes: list[Array | None] = [None, None]
        for factor, variables in zip_longest(predictors.factors, predictors.slopes):
            known = _unobserved_levels(factor, panel, units, periods)
            if (known < 0).all() or (variables is None and _spans(two_way.projection, factor)):
                continue
            if np.array_equal(factor, panel.units):  # the units' own trends
                slopes[0] = variables
                continue
            codes.append(factor)
            levels.append(known)
            slopes.append(variables)
        if len(codes) == 2 and slopes[0] is None:
            return two_way
        # A variable of the period, or of the unit, is its own two-way fit.
        beyond = tuple(None if each is None else two_way(each) for each in slopes)
        return FittedEffects(Projection(codes, slopes), tuple(levels), two_way, beyond)

    def __call__(self, values: Array) -> Array:
        """The fit of a vector, or of each column of a block, at the unobserved rows."""
        fitted = sum_of_effects(self.projection.coefficients(values), self.levels, self.slopes)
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
        Their spatial lags, and any trends of the units' own,
        at both kinds of row, in coordinates that are orthonormal at the first.
    """

    effects: FittedEffects
    exogenous: Array
    observed: Array
    unobserved: Array

    @staticmethod
    def of(panel: Panel, keys: Array, predictors: Predictors, matrix: Sparse) -> "Imputation":
        """Fit the unobserved rows from the effects and from the lags of the regressors.

        Parameters
        ----------
        panel : Panel
            Of the n observed rows.
        keys : array of shape (m,)
            The unobserved rows, as ``Panel.keys`` numbers them.
        predictors : Predictors
        matrix : sparse array of shape (n + m, n + m)
            W, with the unobserved rows last.
        """
        n = len(panel.units)
        effects = FittedEffects.of(panel, keys, predictors)
        periods, units = np.divmod(keys, len(panel.unit_labels))
        trends = _trends(predictors.formula, panel, units, periods)
        exogenous = orthonormal_basis(trends[:n], effects.projection).residual(predictors.exogenous)
        lengths = np.linalg.norm(predictors.exogenous, axis=0)
        exogenous = exogenous[:, np.linalg.norm(exogenous, axis=0) > 1e-11 * lengths]
        first = matrix[:, :n] @ exogenous
        second = matrix @ first
        # An unobserved row has no values of its own, so they must not return along two links.
        second[:n] -= (matrix.multiply(matrix.T) @ np.ones(len(first)))[:n, None] * exogenous
        lags = np.hstack([trends, first, second])
        basis = orthonormal_basis(lags[:n], effects.projection)
        lags = lags[:, basis.kept]
        beyond_effects = lags[n:] - effects(lags[:n]) if basis.rank else lags[n:]
        return Imputation(effects, exogenous, basis.q, beyond_effects @ basis.r_inverse)

    def __call__(self, values: Array) -> Array:
        """The prediction of a vector, or of each column of a block, at the unobserved rows."""
        origin = values[0]  # measured from here, a constant column stays exactly constant
        values = values - origin
        return origin + self.effects(values) + self.unobserved @ (self.observed.T @ values)

    def missed(self, values: Array, scale: Array | None = None) -> Array:
        """The covariance of what a prediction misses of these columns, its own noise included.

        With a ``scale`` for each row, it is that of the misses times their scale.
        """
        projection = self.effects.projection
        left = projection.residual(values)
        left = left - self.observed @ (self.observed.T @ left)
        if scale is not None:
            left = left * scale[:, None]
        n = len(left)
        rank = projection.rank + self.observed.shape[1]
        return left.T @ left / max(n - rank, 1) * (1 + rank / n)


def has_unit_effects(panel: Panel, effects: Projection, columns: Array) -> bool:
    """Whether the absorbed ``effects``, or dummies among the ``columns``, span each unit's own."""
    if effects.rank + columns.shape[1] < len(panel.unit_labels):
        return False
    if _spans(effects, panel.units):
        return True
    generic = effects.scale_rows(_generic_effects(panel.units))
    left = orthonormal_basis(columns, effects).residual(generic)
    return bool(np.linalg.norm(left) < 1e-8 * np.linalg.norm(generic))


def _generic_effects(codes: Array) -> Array:
    """A combination of a factor's dummies that only all of them together can span."""
    return np.random.default_rng(0).standard_normal(codes.max() + 1)[codes]


def _spans(effects: Projection, codes: Array) -> bool:
    return not effects.residual(effects.scale_rows(_generic_effects(codes))).any()


def _unobserved_levels(codes: Array, panel: Panel, units: Array, periods: Array) -> Array:
    """The levels that these units would have had in these periods; -1 where that is not known.

    A factor such as region by year, or unit by era, crosses groups of units with groups of
    periods, and other rows show the level. If each level is a spell of one unit, it is that of
    the unit's nearest row.

    Parameters
    ----------
    codes : array
        A factor's level in each observed row.
    panel : Panel
        Of the observed rows.
    units, periods : arrays
        The codes of the unit and the period of each unobserved row.
    """
    unit_groups = _linked_by(codes, panel.units)
    period_groups = _linked_by(codes, panel.periods)
    table = np.full((unit_groups.max() + 1, period_groups.max() + 1), -1)
    observed = unit_groups[panel.units], period_groups[panel.periods]
    table[observed] = codes
    if np.array_equal(table[observed], codes):
        return table[unit_groups[units], period_groups[periods]]
    if len(table) < len(panel.unit_labels):
        return np.full(len(units), -1)
    rows = pd.DataFrame({"unit": panel.units, "period": panel.periods, "level": codes})
    wanted = pd.DataFrame({"unit": units, "period": periods})  # the keys are sorted by period
    rows = rows.astype(np.int64).sort_values("period")
    nearest = pd.merge_asof(wanted.astype(np.int64), rows, "period", by="unit", direction="nearest")
    return nearest["level"].to_numpy()


def _linked_by(codes: Array, members: Array) -> Array:
    """The groups into which a factor's shared levels join the units, or the periods."""
    count = members.max() + 1
    size = count + codes.max() + 1
    shared = sparse.coo_matrix((np.ones(len(codes)), (members, count + codes)), (size, size))
    return csgraph.connected_components(shared, directed=False)[1][:count]


def _trends(columns: Block, panel: Panel, units: Array, periods: Array) -> Array:
    """Terms such as ``C(state):year``, on the observed rows and then on the unobserved ones.

    Each unit has at most one of such a term's columns, and its value depends on the period alone.

    Parameters
    ----------
    columns : Block
        The regressors, on the observed rows.
    panel : Panel
        Of the observed rows.
    units, periods : arrays of int
        The codes of the unobserved rows.
    """
    all_units = np.append(panel.units, units)
    all_periods = np.append(panel.periods, periods)
    found = [np.empty((len(all_units), 0))]
    terms = np.array(columns.terms, dtype=object)
    for term in dict.fromkeys(term for term in columns.terms if ":" in term):
        values = columns.values[:, terms == term]
        rows, own = np.nonzero(values)
        column_of = np.full(len(panel.unit_labels), -1)
        column_of[panel.units[rows]] = own
        profile = np.zeros(len(panel.period_labels))
        profile[panel.periods[rows]] = values[rows, own]
        completed = (column_of[all_units, None] == np.arange(values.shape[1])) * profile[
            all_periods, None
        ]
        if values.shape[1] > 1 and np.array_equal(completed[: len(values)], values):
            found.append(completed)
    return np.hstack(found)
