"""The columns of terms that hold ``slag``.

patsy codes a factor ``slag(v)`` as it would v, so a category gets its dummies and their names. The
weights are then applied to that factor's columns, before they are multiplied by the other factors.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import categorical_to_int

from spatialendog._typing import Array
from spatialendog.exceptions import FormulaError
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.formula.evaluation import KEEP_EVERY_ROW
from spatialendog.inputs.formula.lag_calls import SLAG, as_written, peeled

#: The product with the model's W, and then with each of the other weights that ``slag`` names.
Lags = Sequence[Callable[[Array], Array]]
SHARES = "_shares_"


@dataclass(frozen=True, eq=False)
class SpatialColumn:
    """A column that holds ``slag``, as ``outer`` times the spatial lag of ``inner``.

    Attributes
    ----------
    name : str
    unlagged : str
        Its name without ``slag``.
    weights : tuple of int
        The weights that act on ``inner`` in turn: 0 is the model's W. It is empty, and the arrays
        are None, if the column has no such form, like ``np.log(slag(x))``.
    inner, outer : array or None
        ``outer`` is the product of the term's other factors, if it has any.
    """

    name: str
    unlagged: str
    weights: tuple[int, ...] = ()
    inner: Any = None
    outer: Any = None

    @property
    def is_durbin(self) -> bool:
        """Whether it is the lag of ``inner`` under the model's W, and no more."""
        return self.weights == (0,) and self.outer is None

    @property
    def unlagged_values(self) -> Array:
        """The values of the same term without ``slag``."""
        return self.inner if self.outer is None else self.inner * self.outer


def as_shares(values: Any) -> Any:
    """True and False as numbers, since their lag is the share of neighbours that are true."""
    return values.astype(float) if getattr(values, "dtype", None) == np.dtype(bool) else values


def with_spatial_lag(data: dict, lags: Lags | None) -> dict:
    """The variables, with the function that serves a ``slag`` inside another function."""

    def spatial_lag(values: Any, position: int) -> Any:
        try:
            numbers = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise FormulaError(
                "The slag of a category has several columns, so it must be a factor of its own, "
                "as in slag(C(g)):x. Inside a function, lag one level: slag(g == 'a')."
            ) from None
        assert lags is not None
        lagged = lags[position](numbers)
        return pd.Series(lagged, values.index) if isinstance(values, pd.Series) else lagged

    return data if lags is None else {**data, SLAG: spatial_lag}


def lagged(values: Array, weights: Sequence[int], lags: Lags) -> Array:
    """``values`` after each of the ``weights`` in turn."""
    for position in weights:
        values = lags[position](values)
    return values


def with_weights_applied(block: Block, info: Any, data: dict, lags: Lags) -> Block:
    """patsy's ``block``, with the columns of factors such as ``slag(x)`` lagged."""

    def is_lagged(term: patsy.Term) -> bool:
        return term.name() in block.terms and any(peeled(f.code)[1] for f in term.factors)

    terms = list(filter(is_lagged, info.terms))
    if not terms:
        return block
    values = block.values.copy(order="F")
    for term in terms:
        start = block.terms.index(term.name())
        for j, parts in enumerate(_factor_columns(info, term, data, lags), start):
            values[:, j] = np.prod([column for _, column in parts], axis=0)
    return replace(block, values=values)


def spatial_columns(info: Any, data: dict) -> Iterator[SpatialColumn]:
    """The form of each column of a design that holds ``slag``."""
    for term in info.terms:
        if not any(SLAG in factor.code for factor in term.factors):
            continue
        names = info.column_names[info.term_slices[term]]
        for name, parts in zip(names, _factor_columns(info, term, data, None), strict=True):
            own = [(factor, column) for factor, column in parts if SLAG in factor.code]
            if not own:  # patsy has filled in a main effect
                continue
            factor, inner = own[0]
            code, weights = peeled(factor.code)
            if len(own) > 1 or SLAG in code:
                yield SpatialColumn(name, name)
                continue
            others = [column for each, column in parts if each is not factor]
            outer = np.prod(others, axis=0) if others else None
            unlagged = name.replace(factor.name(), as_written(code), 1)
            yield SpatialColumn(name, unlagged, weights, inner, outer)


def _factor_columns(
    info: Any, term: patsy.Term, data: dict, lags: Lags | None
) -> Iterator[list[tuple[Any, Array]]]:
    """For each column of a term, its factors and the column that each contributes.

    Parameters
    ----------
    info : patsy.DesignInfo
    term : patsy.Term
    data : dict of Series
    lags : sequence of callables, or None
        Without them, a factor ``slag(v)`` contributes v.
    """
    for subterm in info.term_codings[term]:
        factors = []
        for factor in subterm.factors:
            known = info.factor_infos[factor]
            values = known.factor.eval(known.state, data)
            if known.type == "categorical":
                codes = categorical_to_int(values, known.categories, KEEP_EVERY_ROW)
                values = subterm.contrast_matrices[factor].matrix[np.asarray(codes)]
            values = np.array(values, dtype=float).reshape(len(values), -1)
            if lags is not None:
                values = lagged(values, peeled(factor.code)[1], lags)
            factors.append([(factor, column) for column in values.T])
        # In patsy's order, the first factor's columns change fastest.
        yield from (list(parts[::-1]) for parts in product(*factors[::-1]))
