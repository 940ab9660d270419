"""The regressors of a sample: the formula's columns, checked, and those that W adds to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, IdentificationError, Note, OptionError, listing
from spatialendog.inputs.columns.blocks import Block
from spatialendog.inputs.formula.parts import parse_terms
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.linalg.basis import independent_columns, stack_columns, triangular_factor
from spatialendog.linalg.projection import NO_EFFECTS, Projection
from spatialendog.memory import check_array

_LARGE_COUNT = 100
NO_COLUMN = -1  #: the origin of a regressor that is made from none of the formula's columns


@dataclass(frozen=True)
class Lag:
    """A Durbin column: which formula column it lags, and by which of the weights.

    The lag of an intercept that the effects have absorbed has ``NO_COLUMN``. So has that of a
    column that they span, whose name is then ``left_out``.
    """

    column: int
    weights: int
    left_out: str | None = None


@dataclass(frozen=True)
class Candidates:
    """The response and every regressor that was asked for, before any is left out.

    Attributes
    ----------
    columns : Block
        The formula's exogenous columns, ``k_exog`` in number, and then its endogenous ones.
    added : Block
        The Durbin ``lags``, and then the islands' intercepts.
    """

    columns: Block
    added: Block
    response: Block
    k_exog: int
    lags: list[Lag]

    @staticmethod
    def of(blocks: Mapping[str, Block], source: Any, weights: Sequence[Weights]) -> "Candidates":
        """From the design's ``blocks``, under the options of the sample's ``source``."""
        exog = blocks["exog"]
        intercept = None
        if source.factors:  # the effects take the intercept's place
            named = np.array([name == "Intercept" for name in exog.names], dtype=bool)
            absorbed = exog.constant if source.design.formula is None else named
            intercept = (*exog.take(absorbed).names, "Intercept")[0]
            exog = exog.take(~absorbed)
        columns = Block.join(exog, blocks["endogenous"])
        lagged = source.design.spatial_terms
        added, lags = durbin_lags(columns, len(exog), source.durbin, weights, intercept, lagged)
        if source.islands:
            added = Block.join(added, island_dummies(weights))
        return Candidates(columns, added, blocks["response"], len(exog), lags)

    @property
    def blocks(self) -> tuple[Block, Block, Block]:
        """The three blocks, in the order in which their rank is judged."""
        return self.columns, self.added, self.response

    def without(self, left_out: Array) -> "Candidates":
        """Without the formula's columns in this mask. Their lags remain candidates."""
        positions = np.cumsum(~left_out) - 1
        lags = []
        for lag in self.lags:
            if lag.column == NO_COLUMN:
                lags.append(lag)
            elif left_out[lag.column]:
                lags.append(Lag(NO_COLUMN, lag.weights, self.columns.names[lag.column]))
            else:
                lags.append(Lag(int(positions[lag.column]), lag.weights))
        k_exog = int(np.sum(~left_out[: self.k_exog]))
        return replace(self, columns=self.columns.take(~left_out), k_exog=k_exog, lags=lags)

    def independent_additions(self, effects: Projection) -> Array:
        """Check the regressors, and give the positions of the ``added`` ones to keep."""
        # The lags of columns left out yield to all others, and so share their reference level.
        last = [lag.left_out is not None for lag in self.lags]
        last += [False] * (len(self.added) - len(self.lags))
        order = np.argsort(last, kind="stable")
        kept = check_regressors(self.response, self.columns, self.added.take(order), effects)
        return np.sort(order[kept])


def weight_names(count: int) -> list[str]:
    """``W``, or ``W1``, ``W2``, ... in a higher-order model."""
    return ["W"] if count == 1 else [f"W{i + 1}" for i in range(count)]


def durbin_lags(
    columns: Block,
    k_exog: int,
    durbin: Any,
    weights: Sequence[Weights],
    intercept: str | None = None,
    lagged: Sequence[str] = (),
) -> tuple[Block, list[Lag]]:
    """Every lag that ``durbin`` asks for, before any is left out.

    Parameters
    ----------
    columns : Block
        The formula's columns, of which the first ``k_exog`` are exogenous.
    k_exog : int
    durbin : bool or list of str
        The user's option.
    weights : sequence of Weights
    intercept : str, optional
        The name of a constant that the effects have absorbed. Where W's row sums differ, they need
        not absorb its lag, and without that lag the fit would depend on each regressor's origin.
    lagged : sequence of str
        The terms that are spatial lags already, which ``durbin=True`` passes over.

    Returns
    -------
    values : Block
        The lagged columns, for each W in turn.
    lags : list of Lag
        The column and the W behind each.
    """
    n = len(columns.values)
    origins = list(range(len(columns)))
    if intercept is not None and durbin is not None and durbin is not False:
        columns = Block.join(Block.named(np.ones((n, 1)), [intercept]), columns)
        origins = [NO_COLUMN, *origins]
        k_exog += 1
    chosen = _chosen_columns(columns, k_exog, durbin, lagged)
    part = columns.take(chosen)
    if not len(part):
        return part, []
    width = len(columns) + len(part) * len(weights)
    check_array(n, width, "The design with its Durbin terms", "Lag fewer terms.", copies=2)
    blocks = [
        Block(
            w.lag(part.values),
            tuple(f"{prefix}_{name}" for name in part.names),
            tuple(f"{prefix}_{term}" for term in part.terms),
        )
        for prefix, w in zip(weight_names(len(weights)), weights, strict=True)
    ]
    return Block.join(*blocks), [Lag(origins[j], i) for i in range(len(weights)) for j in chosen]


def island_dummies(weights: Sequence[Weights]) -> Block:
    """For each W, a column that is 1 where a unit has no neighbour."""
    suffixes = [""] if len(weights) == 1 else range(1, len(weights) + 1)
    values = np.column_stack([w.is_island for w in weights]).astype(float)
    return Block.named(values, [f"island{suffix}" for suffix in suffixes])


def _chosen_columns(columns: Block, k_exog: int, durbin: Any, lagged: Sequence[str]) -> list[int]:
    if durbin is None or isinstance(durbin, bool | np.bool_):
        return [j for j in range(k_exog) if columns.terms[j] not in lagged] if durbin else []
    return named_columns(columns, durbin, "durbin")


def named_columns(columns: Block, terms: Any, option: str) -> list[int]:
    """The positions of the columns that an option names, by column or by term.

    Parameters
    ----------
    columns : Block
    terms : str or list of str
        The option's value.
    option : str
        Its name, for messages.
    """
    wanted = [terms] if isinstance(terms, str) else terms
    if isinstance(terms, Mapping):
        raise OptionError(
            f"{option} takes a list of formula terms, not a dict, whose values it would ignore. "
            f"Write {option}={list(terms)!r}. Those lags use the model's W; for a lag under "
            "other weights, write slag(x, other) in the formula."
        )
    if not np.iterable(wanted) or not all(isinstance(term, str) for term in wanted):
        raise OptionError(f"{option}={terms!r} is not allowed. Give a list of formula terms.")
    chosen: set[int] = set()
    for text in wanted:
        literal = text in columns.names or text in columns.terms
        for term in [text] if literal else [term.name() for term in parse_terms(text)] or [text]:
            found = {j for j in range(len(columns)) if term in (columns.names[j], columns.terms[j])}
            if not found:
                raise OptionError(
                    f"{option} names {term!r}, which is not one of its possible terms. Choose from "
                    f"{listing(dict.fromkeys(columns.terms), 12)}."
                )
            chosen |= found
    return sorted(chosen)


def check_regressors(
    response: Block, columns: Block, lags: Block, effects: Projection = NO_EFFECTS
) -> Array:
    """Refuse collinear regressors, and a y with nothing left to explain.

    Parameters
    ----------
    response : Block
        y, as one column.
    columns : Block
        The formula's columns. One that depends on others is an error.
    lags : Block
        The columns that the model adds. One that depends on others is left out.
    effects : Projection
        The absorbed effects.

    Returns
    -------
    array
        The positions of the ``lags`` to keep.
    """
    n, k = columns.values.shape
    name = response.names[0]
    if effects.rank and n < k + 3 + effects.rank:
        raise DataError(
            f"The {effects.rank} absorbed effects leave too few of the {n} rows for {k} regressors "
            "and the spatial and variance parameters. Absorb coarser effects; an effect for each "
            "unit needs several periods."
        )
    if n < k + 3:
        raise DataError(
            f"Only {n} rows are in use, too few for {k} regressors and the spatial and variance "
            "parameters. Use more rows or fewer regressors."
        )
    if np.ptp(response.values) == 0:
        raise DataError(f"{name} is constant in the rows in use. Choose a response that varies.")
    if len(set(columns.names)) < k:
        repeated = {label for label in columns.names if columns.names.count(label) > 1}
        raise DataError(f"Several regressors are named {listing(repeated)}. Rename or drop one.")
    values = effects.residual(stack_columns(columns.values, lags.values, response.values))
    if effects.rank:
        _refuse_spanned(values, columns, name)
    small = triangular_factor(values)
    kept = independent_columns(small)
    if dependent := sorted(set(range(k)) - set(kept)):
        raise collinearity_error(small, columns.names, kept, dependent[0], effects.rank > 0)
    if k + len(lags) not in kept:
        raise DataError(
            f"{name} is an exact linear combination of the regressors, so it has no error term. "
            "Remove the regressor that contains it, or use fewer regressors."
        )
    return kept[k:-1] - k


def discrete_outcome(response: Block) -> list[Note]:
    """A remark if y is 0/1 or looks like a count, since none of the models treats it as such."""
    y = response.values[:, 0]
    name = response.names[0]
    if y.min() < 0 or (y != np.rint(y)).any():
        return []
    if y.max() == 1:
        return [Note(f"{name} is 0/1, and the model is linear: no probit or logit is fitted.")]
    if y.min() > 1 and np.median(y) >= _LARGE_COUNT:  # prices and populations are whole too
        return []
    return [Note(f"{name} looks like a count, and the model is linear, not Poisson.")]


def _refuse_spanned(demeaned: Array, columns: Block, response: str) -> None:
    """Refuse a regressor or a response that the absorbed effects span.

    ``demeaned`` starts with the ``columns`` and ends with the response, each without those effects.
    """
    spanned = np.count_nonzero(demeaned, axis=0) == 0
    if spanned[-1]:
        raise DataError(f"The absorbed effects explain {response} exactly. Absorb coarser ones.")
    spanned = spanned[: len(columns)]
    if spanned.any():
        spanned &= columns.values.any(axis=0)  # a column of zeros is no fault of the effects
    if spanned.any():
        raise IdentificationError(
            f"The absorbed effects span {listing(columns.take(spanned).names)}: "
            "nothing of it varies within them, so it has no coefficient. Drop it from the "
            "formula, or absorb coarser effects."
        )


def collinearity_error(
    values: Array, names: Sequence[str], kept: Array, j: int, absorbed: bool = False
) -> IdentificationError:
    """The error that names column j and the earlier columns that it depends on.

    Parameters
    ----------
    values : array of shape (m, k)
        The columns, or any matrix with their cross products, such as their triangular factor.
    names : sequence of str
    kept : array
        The positions of the independent columns.
    j : int
        The position of a dependent one.
    absorbed : bool
        Whether effects were removed from the columns.
    """
    lengths = np.linalg.norm(values, axis=0)
    before = kept[kept < j]
    if lengths[j] == 0:
        cause = "is zero in every row in use"
    else:
        shares = np.linalg.lstsq(values[:, before] / lengths[before], values[:, j], rcond=None)[0]
        partners = before[np.abs(shares) > 1e-7 * lengths[j]]
        cause = f"is a linear combination of {listing(names[i] for i in partners)}"
        cause += " and the absorbed effects" * absorbed
    return IdentificationError(
        f"The regressors are collinear: {names[j]} {cause}. Drop it or one of those terms."
    )
