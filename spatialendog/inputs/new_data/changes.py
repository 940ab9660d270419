"""How the formula's columns move when one variable of the data does."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import NotApplicableError, SpatialEndogError, listing
from spatialendog.inputs.columns.blocks import plain_column
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.factors import is_call, read_factor
from spatialendog.inputs.formula.lag_calls import peeled
from spatialendog.inputs.formula.spatial_terms import SpatialColumn, lagged
from spatialendog.inputs.new_data.terms import check_terms
from spatialendog.inputs.sample import Sample

_STEPS = 1e-4 / 16.0 ** np.arange(16)  # in standard deviations of the variable
_AGREEMENT = 1e-4


@dataclass(frozen=True)
class Change:
    """The derivative of some formula ``columns``, or their difference between two levels.

    Attributes
    ----------
    lagged : mapping
        For columns that hold ``slag``, by their position, the change in what is lagged. Their
        ``values`` hold only what the row's own other factors contribute.
    is_whole_term : bool
        Whether ``lagged`` changes the lagged variable times those other factors.
    """

    name: str
    columns: Array
    values: Array  #: a row for each observation, or one row if all are alike
    lagged: Mapping[int, Array] = field(default_factory=dict)
    is_whole_term: bool = False


class Variable:
    """A column of the data, and the formula's columns that read it.

    A column that holds ``slag`` is followed as two that read one row each: the term's other factors
    take its place, and the variable that is lagged comes after all the columns.
    """

    def __init__(self, sample: Sample, name: str, codes: dict[str, list[str]]) -> None:
        """``codes`` holds the factors of each term that reads the variable."""
        self.name = name
        self._sample = sample
        self._values = _as_fitted(sample.source.variables[name])
        terms = np.array(sample.regressors.terms[: sample.k_formula], dtype=object)
        self.columns = np.flatnonzero([term in codes for term in terms])
        self._spatial = {j: own for j, own in sample.spatial_columns.items() if j in self.columns}
        self._terms = terms[[*self.columns, *self._spatial]]
        self._codes = codes
        unlagged = (peeled(code)[0] for each in codes.values() for code in each)
        factors = [ast.parse(code, mode="eval").body for code in unlagged]
        self._declared = any(is_call(f, "C") and _is(f.args[0], name) for f in factors)  # type: ignore[attr-defined]
        self._bare = len(factors) == 1 and _is(factors[0], name)
        self._alone = len(factors) == 1 and (self._bare or self._declared)

    @property
    def names(self) -> list[str]:
        """The variable's name, or that of each level against the base."""
        levels = self._levels()
        if levels is None or not self.is_category:
            return [self.name]
        base, *others = self._values.iloc[levels]
        return [f"{self.name}[{level} vs {base}]" for level in others]

    def changes(self) -> Iterator[Change]:
        """One change for each of ``names``, or a ``NotApplicableError`` that says why not."""
        if others := [column.name for column in self._spatial.values() if not column.weights]:
            raise NotApplicableError(
                f"In {listing(others)}, slag() lies inside a function or beside another slag(), so "
                "the effect on each neighbour is not worked out. Write it as a factor of its own, "
                "as in slag(np.log(x)):z, or compare two predictions."
            )
        levels = self._levels()
        if levels is None:
            is_one = self._bare and not self._spatial
            yield self._change(self.name, np.ones((1, 1)) if is_one else self._slopes())
            return
        if not self._alone:
            self._require_local(self._everywhere(levels[0]))
        base = self._at_level(levels[0])
        for name, row in zip(self.names, levels[1:], strict=True):
            change = self._change(name, self._at_level(row) - base)
            for j in set(change.lagged).intersection(change.columns):
                if len(self._spatial[j].weights) > 1:
                    raise NotApplicableError(
                        f"In {self._spatial[j].name}, a row's {self.name} returns to it through "
                        "its neighbours and is multiplied by itself. Compare two predictions."
                    )
            yield change

    def _change(self, name: str, moves: Array) -> Change:
        """The change of the columns, from that of the parts that are followed."""
        count = len(self.columns)
        own = moves[:, :count]
        inner = {}
        if self._spatial:
            own = np.tile(own, (len(self._values) // len(own), 1))
        for (j, column), values in zip(self._spatial.items(), moves[:, count:].T, strict=True):
            neighbours = lagged(column.inner, column.weights, self._sample.spatial_lags)
            own[:, self.columns == j] *= neighbours[:, None]
            if values.any():
                inner[j] = values
        moved = own.any(axis=0)
        return Change(name, self.columns[moved], own[:, moved], inner)

    def main_effects(self) -> list[tuple[Array, Array]]:
        """Blocks of columns that would carry the variable's effect on its own.

        Each comes with a row for each of ``names``: the combination of its coefficients that the
        effect needs. A category has one block of dummies. A number has a block for itself, and one
        for each column of a factor, such as log(x), that the formula makes of it.
        """
        if (levels := self._levels()) is not None:
            codes = pd.factorize(self._values)[0]
            contrasts = np.eye(len(levels))[1:] - np.eye(len(levels))[0]
            return [((codes[:, None] == codes[levels]).astype(float), contrasts)]
        source = self._sample.source
        assert isinstance(source.design, Design)
        columns = [self._values.to_numpy(float, na_value=0.0)]
        for code in dict.fromkeys(code for each in self._codes.values() for code in each):
            read = [name for name in read_factor(code)[0] if name in source.variables]
            if read == [self.name] and code != self.name and [code] not in self._codes.values():
                columns.extend(source.design.factor(code, source.variables).T)
        return [(column[:, None], np.ones((1, 1))) for column in columns]

    @property
    def is_main_term(self) -> bool:
        """Whether it is a term as it stands, and enters in no other form than that."""
        codes = {code for each in self._codes.values() for code in each}
        own = {code for code in codes if self.name in read_factor(code)[0]}
        return own == {self.name} and [self.name] in self._codes.values()

    @property
    def is_left_out(self) -> bool:
        """Whether it enters a column that was left out, as the absorbed effects span it."""
        return any(term in self._codes for term in self._sample.left_out_terms)

    @property
    def is_category(self) -> bool:
        """Whether its values are levels, not numbers."""
        return self._declared or self._values.dtype.kind not in "iufmM"

    @cached_property
    def _fitted(self) -> Array:
        return self._followed(self._sample.regressors.values[:, self.columns], self._sample.spatial)

    def _followed(self, values: Array, spatial: Sequence[SpatialColumn]) -> Array:
        """The ``values`` of the columns, with each of the ``spatial`` ones in its two parts."""
        by_name = {column.name: column for column in spatial}
        inner = []
        for j, fitted in self._spatial.items():
            column = by_name[fitted.name]
            values[:, np.argmax(self.columns == j)] = 0.0 if column.outer is None else column.outer
            inner.append(np.zeros(len(values)) if column.inner is None else column.inner)
        return np.column_stack([values, *inner])

    def _levels(self) -> list[int] | None:
        """A row of each level, the base first; None for a variable that has a derivative."""
        if not self.is_category and set(self._values.unique()[:3]) != {0, 1}:
            return None
        try:
            codes = pd.factorize(self._values, sort=True)[0]
        except TypeError:  # levels of several types have no order
            codes = pd.factorize(self._values)[0]
        rows = np.unique(codes, return_index=True)[1][int((codes < 0).any()) :].tolist()
        # The base is the level that the coding leaves out, if there is one.
        own = np.array([":" not in term for term in self._terms]) & self.is_category
        return sorted(rows, key=lambda row: self._fitted[row, own].any())

    def _everywhere(self, row: int) -> pd.Series:
        return self._values.iloc[np.full(len(self._values), row)].set_axis(self._values.index)

    def _at_level(self, row: int) -> Array:
        return self._fitted[[row]] if self._alone else self._evaluate(self._everywhere(row))

    def _evaluate(self, values: pd.Series, screen: bool = False) -> Array:
        source = self._sample.source
        assert isinstance(source.design, Design)
        changed = source.variables.copy(deep=False)
        changed[self.name] = values
        try:
            if screen:  # for terms that read the variable behind the formula's back
                check_terms(self._sample, changed, True)
            lags = self._sample.spatial_lags
            block = source.design.regressors(source.variables, changed, lags, lags)
            spatial = []
            if self._spatial:
                spatial = source.design.spatial_columns(source.variables, changed, lags)
        except SpatialEndogError as error:
            raise NotApplicableError(
                f"The formula cannot be evaluated at other values of {self.name}. {error}"
            ) from error
        names = self._sample.regressors.names  # which lack an intercept that was absorbed
        own = block.values[:, [block.names.index(names[j]) for j in self.columns]]
        return self._followed(own, spatial)

    def _require_local(self, other: pd.Series) -> None:
        """Refuse terms in which one row's value moves other rows, as a mean or a lag does."""
        moved = np.random.default_rng(0).random(len(other)) < 0.5
        after = self._evaluate(other.where(moved, self._values), screen=True)
        shifts = np.abs(after - self._fitted)
        if (wide := shifts[~moved].max(axis=0) > 1e-11 * np.abs(self._fitted).max(axis=0)).any():
            raise NotApplicableError(
                f"In {listing(dict.fromkeys(self._terms[wide]))}, one row's {self.name} moves "
                "other rows. Use center(), standardize() or slag(), or make it a column."
            )

    def _slopes(self) -> Array:
        """Central differences. Each entry takes the first step that the next one confirms."""
        if self._values.dtype.kind in "mM":
            raise NotApplicableError(
                f"{self.name} is a date or a duration. Convert it to a number."
            )
        x = self._values.astype(float)
        # Splines and logarithms may be undefined outside the observed range.
        low = x.min()
        high = x.max()
        spread = x.std()
        self._require_local((x + 0.1 * spread).clip(low, high))
        slopes = np.full(self._fitted.shape, np.nan)
        previous = np.nan
        for step in _STEPS * spread:
            above = (x + step).clip(low, high)
            below = (x - step).clip(low, high)
            rise = self._evaluate(above) - self._evaluate(below)
            run = (above - below).to_numpy()
            with np.errstate(all="ignore"):
                current = rise / run[:, None]
                size = np.abs(current) + np.nan_to_num(np.abs(current)).mean(axis=0)
                settled = np.isnan(slopes) & (np.abs(current - previous) <= _AGREEMENT * size)
            slopes[settled] = current[settled]
            previous = current
            if not np.isnan(slopes).any():
                break
        for term in dict.fromkeys(self._terms):
            own = slopes[:, self._terms == term]
            if np.isnan(own).any() or not own.any():
                raise NotApplicableError(
                    f"{term} has steps, or no finite derivative in {self.name} at some rows. Make "
                    "it a column of the data, or read its impacts by column."
                )
        return slopes


def variables(sample: Sample) -> list[Variable]:
    """The variables that the regressors read, in the order of their first columns."""
    design = sample.source.design
    frame = sample.source.variables
    if not isinstance(design, Design):
        return []
    readers: dict[str, dict[str, list[str]]] = {}
    for term in design.roles["exog"] + design.roles["endogenous"]:
        codes = [factor.code for factor in term.factors]
        for name in (name for code in codes for name in read_factor(code)[0] if name in frame):
            readers.setdefault(name, {})[term.name()] = codes
    found = [Variable(sample, name, codes) for name, codes in readers.items()]
    return sorted((each for each in found if len(each.columns)), key=lambda each: each.columns[0])


def _as_fitted(values: pd.Series) -> pd.Series:
    """Numbers that are stored as objects or decimals, as the numbers that the fit made of them."""
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    if not values.hasnans:
        return plain_column(values)
    numeric = plain_column(values.dropna()).dtype.kind in "if"
    return pd.to_numeric(values.astype(object)).astype(float) if numeric else values


def _is(node: ast.expr, name: str) -> bool:
    """Whether ``node`` is the variable itself."""
    if is_call(node, "Q"):
        return getattr(node.args[0], "value", None) == name  # type: ignore[attr-defined]
    return isinstance(node, ast.Name) and node.id == name
