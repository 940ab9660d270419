"""Units of a panel that lack a row in some periods, but still existed then.

Cutting such a unit from one period's W would change its neighbours' Wy by a share of its level.
Unit effects do not absorb that, and it swamps the variation within units. So every link keeps
its weight, and a value that was not observed enters a spatial lag as its prediction:

    Wy = W_oo y + W_om (predicted y),

where o marks the observed rows and m the others. Only the observed rows have equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, cast

import numpy as np
from scipy.sparse import csgraph

from spatialendog._typing import Array
from spatialendog.exceptions import InferenceWarning, NotApplicableError, Note
from spatialendog.inputs.rows.effects import Factor, find_labels
from spatialendog.inputs.rows.imputation import Imputation, Predictors
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.weights.arranged import Weights, arrange
from spatialendog.linalg.operator import LagOperator

_LARGE_SHARE = 0.15  # of W's weight
_ROWS_IN_A_PERIOD = 10  # smaller blocks are more likely households or classes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartialWeights(Weights):
    """The links among the observed rows, with the weights that they have in the whole W."""

    with_unobserved: Weights
    imputation: Imputation

    @staticmethod
    def of(whole: Weights, panel: Panel, keys: Array, predictors: Predictors) -> "PartialWeights":
        """The weights of a panel's observed rows, which keep the unobserved ones as neighbours.

        Parameters
        ----------
        whole : Weights
            Of the observed rows, followed by the unobserved.
        panel : Panel
            Of the observed rows.
        keys : array of int
            The unit and period of each unobserved row, as in ``Panel.keys``.
        predictors : Predictors
            What predicts the values there.
        """
        imputation = Imputation.of(panel, keys, predictors, whole.matrix)
        observed = np.arange(len(panel.units))
        ranks = whole.operator.units
        part = arrange(whole.matrix, whole.ids, observed, whole.matched, None, ranks, rescale=False)
        own = replace(whole, operator=part.operator, ids=part.ids)
        return PartialWeights(**vars(own), with_unobserved=whole, imputation=imputation)

    @property
    def whole(self) -> Weights:
        return self.with_unobserved

    @property
    def is_island(self) -> Array:
        return self.whole.is_island[: len(self.ids)]

    @cached_property
    def normalisation(self) -> str:
        return self.whole.normalisation

    @property
    def unobserved_share(self) -> float:
        """How much of the observed rows' weight falls on unobserved neighbours."""
        total = abs(self.whole.matrix[: len(self.ids)]).sum()
        return float(1 - abs(self.matrix).sum() / total)

    def completed(self, values: Array) -> Array:
        return np.concatenate([values, self.imputation(values)])

    def lag(self, values: Array) -> Array:
        return self.whole.lag(self.completed(values))[: len(values)]

    @property
    def lag_operator(self) -> LagOperator:
        return cast(LagOperator, _CompletingOperator(self))


def unobserved_rows(panel: Panel, listed: Sequence[Any]) -> tuple[Array, list[Array]]:
    """The keys of the rows that the ``panel`` lacks and every W has, and their places in each W.

    ``listed`` holds the (unit, period) labels of each W's rows.
    """
    keys = [panel.keys_of(pairs) for pairs in listed]
    shared = np.setdiff1d(reduce(np.intersect1d, keys), np.append(panel.keys, -1))
    return shared, [np.intersect1d(own, shared, return_indices=True)[1] for own in keys]


def reading_notes(absent: str | None, panel: Panel | None, weights: Weights) -> list[Note]:
    """What the summary says of how a unit's absence from a period was read."""
    if absent is None or panel is None or panel.balanced:
        return []
    if absent == "gone":
        text = (
            "Absent units are taken as gone, and cut from W in those periods. If they existed "
            'but were not observed, that biases the estimates; use absent="unobserved".'
        )
        return [Note(text)]
    if not isinstance(weights, PartialWeights):
        return [
            Note("Absent units are taken as gone, since W does not list them in those periods.")
        ]
    text = (
        "Absent units are taken as unobserved. They stay in W, with "
        f"{100 * weights.unobserved_share:.2g}% of its weight, and enter the spatial lags as "
        'predictions. If they did not exist then, use absent="gone".'
    )
    if weights.unobserved_share > _LARGE_SHARE:
        text += " With so many, the spatial parameters' intervals can be somewhat short."
    if gone := len(panel.unit_labels) * len(panel.period_labels) - len(weights.whole.ids):
        text += f" In {gone} cases W does not list the unit in that period, so it is gone."
    return [Note(text)]


def subset_notes(panel: Panel, units: Any, periods: Any) -> list[Note]:
    """A warning for lags of regressors, if ``subset`` left out rows that count as unobserved.

    ``units`` and ``periods`` are the labels of the rows outside the subset.
    """
    is_unit = find_labels(units, panel.unit_labels) >= 0
    count = np.sum(is_unit & (find_labels(periods, panel.period_labels) >= 0))
    text = (
        f"{count} rows outside subset= enter their neighbours' lags of the regressors as "
        "predictions, not with their values in the data. If the subset depends on those "
        "regressors, as on treatment, that biases the estimates. Compute the lag on all the rows "
        "and make it a column of the data."
    )
    return [Note(text, InferenceWarning)] if count else []


def stacked_panel_notes(factors: Sequence[Factor], weights: Weights) -> list[Note]:
    """A warning if rows were cut from what looks like a panel whose W was stacked by hand.

    The sign is a factor whose levels recur across W's separate blocks, and never within one.
    """
    n = len(weights.ids)
    count, blocks = csgraph.connected_components(weights.matrix, directed=False)
    for factor in factors:
        recurs = n >= 1.5 * len(factor.levels) and n >= _ROWS_IN_A_PERIOD * count
        if recurs and len(np.unique(factor.codes * count + blocks)) == n:
            text = (
                f"W looks like a stacked panel of {factor.name}, from which rows were cut. That "
                "biases the estimates if those units existed then. Pass one period's W with ids= "
                'and time=, or absent="gone" if they did not exist.'
            )
            return [Note(text, InferenceWarning)]
    return []


class _CompletingOperator:
    """What a power series in W needs of a ``LagOperator``, with unobserved rows filled in.

    Its product takes and gives the n observed rows.
    """

    def __init__(self, weights: PartialWeights) -> None:
        self._weights = weights
        self.n = len(weights.ids)

    @property
    def growth(self) -> float:
        return self._weights.whole.operator.growth

    def product(self, values: Array, transpose: bool = False) -> Array:
        assert not transpose
        return self._weights.lag(values)

    def solve(self, *args: Any, **kwargs: Any) -> Array:
        raise NotApplicableError(
            "This model's filter solves with W, which cannot fill in the units that a period "
            'lacks. Pass absent="gone", or use a balanced panel.'
        )
