"""The factors that ``absorb`` names: each row's level, and the effects found for new rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, Note, OptionError, listing
from spatialendog.inputs.columns.blocks import plain_column
from spatialendog.inputs.columns.dates import find_dates, holds_dates
from spatialendog.inputs.columns.frames import as_pandas, as_vector, columns_of, is_table
from spatialendog.inputs.columns.label_checks import check_labels
from spatialendog.inputs.columns.labels import along_rows, as_index, locate


@dataclass(frozen=True, eq=False, repr=False)
class Factor:
    """One set of fixed effects.

    Attributes
    ----------
    columns : tuple of str
        The data's columns whose combinations are the levels; none if values were given.
    levels : Index
        Sorted, and each in use.
    codes : array
        The level of each row in use.
    slopes : tuple of str
        The data's columns in which each level has a slope of its own.
    slope_values : array of shape (n, slopes), or None
    """

    name: str
    columns: tuple[str, ...]
    levels: pd.Index
    codes: Array
    slopes: tuple[str, ...] = ()
    slope_values: Array | None = None

    @property
    def terms(self) -> list[str]:
        """The names of its effects and of each set of its slopes."""
        return [self.name, *(f"{self.name}[{slope}]" for slope in self.slopes)]

    @property
    def spelling(self) -> str:
        """How ``absorb`` names it, if it has ``columns``."""
        return ":".join(self.columns) + f"[{', '.join(self.slopes)}]" * bool(self.slopes)

    def slopes_at(
        self, frame: pd.DataFrame, reported: Array, rows: Array, codes: Array
    ) -> Array | None:
        """The ``slope_values`` at the places of a prediction.

        Parameters
        ----------
        frame : DataFrame
            The new data. Fitted rows keep their values if it does not have them.
        reported : array of int
            The place of each of its rows.
        rows, codes : arrays of int
            Each place's row in the sample, or -1, and its level.
        """
        if self.slope_values is None:
            return None
        values = self.slope_values[rows]
        if (rows < 0).any() or all(_has(frame, name) for name in self.slopes):
            values[reported] = self.slopes_in(frame, codes[reported])
        return values

    def slopes_in(self, frame: pd.DataFrame, codes: Array) -> Array | None:
        """The ``slope_values`` of new data, whose rows have the levels ``codes``."""
        if self.slope_values is None:
            return None
        if absent := [name for name in self.slopes if not _has(frame, name)]:
            raise DataError(
                f"Each level of {self.name} has a slope in {listing(absent)}, which the new data "
                "lack. Add it to them."
            )
        values = _slope_values(self.slopes, frame, np.ones(len(frame), dtype=bool))
        fitted = pd.DataFrame(self.slope_values).groupby(self.codes)
        low = fitted.min().to_numpy()[codes]
        unknown = ((low == fitted.max().to_numpy()[codes]) & (values != low)).any(axis=1)
        if unknown.any():
            raise DataError(
                f"The fit has no slope for {listing(self.levels[np.unique(codes[unknown])])} of "
                f"{self.name}, where {listing(self.slopes)} took one value. Predict for those "
                "levels at that value only."
            )
        return values

    def take(self, rows: Array) -> "Factor":
        """The factor on some of its rows."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        values = None if self.slope_values is None else self.slope_values[rows]
        return replace(self, levels=self.levels[used], codes=codes, slope_values=values)

    def labels(self) -> dict[str, pd.Index]:
        """Each row's label, in each of the factor's ``columns``."""
        rows = self.levels[self.codes]
        return {name: rows.get_level_values(j) for j, name in enumerate(self.columns)}

    def is_in(self, frame: pd.DataFrame) -> bool:
        """Whether ``frame`` has the factor's columns."""
        return bool(self.columns) and all(variable(frame, c) is not None for c in self.columns)

    def codes_in(self, frame: pd.DataFrame) -> Array:
        """The levels of the rows of new data."""
        if not self.is_in(frame):
            remedy = f"Add {listing(self.columns)} to them."
            raise DataError(
                f"The new data do not say which level of {self.name} each row has. "
                + (remedy if self.columns else "Fit again with its column's name in absorb=.")
            )
        parts = [variable(frame, name) for name in self.columns]
        if isinstance(self.levels, pd.MultiIndex):
            pairs = zip(parts, self.levels.levels, strict=True)
            found = pd.MultiIndex.from_arrays([find_labels(*pair) for pair in pairs])
            codes = pd.MultiIndex.from_arrays(self.levels.codes).get_indexer(found)
        else:
            codes = find_labels(parts[0], self.levels)
        if (unseen := codes < 0).any():
            rows = zip(*(as_index(part)[unseen].tolist() for part in parts), strict=True)
            labels = dict.fromkeys(":".join(map(str, row)) for row in rows)
            raise DataError(
                f"{self.name} has levels in the new data that the fit has not seen, and so has no "
                f"effect for: {listing(labels)}. Predict only for fitted levels, or fit without "
                "absorbing it."
            )
        return codes


def variable(frame: pd.DataFrame, name: Any) -> Any:
    """A column of ``frame`` or a level of its index; None if it has neither."""
    if name in frame.columns:
        if isinstance(frame[name], pd.DataFrame):
            raise DataError(f"The data have several columns named {name}. Keep one.")
        return as_pandas(frame[name])
    return as_pandas(frame.index.get_level_values(name)) if name in frame.index.names else None


def sorted_codes(labels: Any) -> tuple[Array, pd.Index]:
    """Codes and levels in an order that the rows' own cannot affect; -1 where one is missing."""
    codes, levels = pd.factorize(as_index(labels) if labels.dtype == np.float16 else labels)
    levels = pd.Index(levels, tupleize_cols=False)
    try:
        order = levels.argsort()
    except TypeError:  # numbers mixed with text
        order = levels.astype(str).argsort()
    return np.append(np.argsort(order), -1)[codes], as_index(levels[order])


def find_labels(labels: Any, among: pd.Index) -> Array:
    """Each label's position ``among`` distinct ones, however numbers and dates are written."""
    codes, distinct = pd.factorize(as_index(labels))
    if holds_dates(among):
        return np.append(find_dates(distinct, among), -1)[codes]
    if isinstance(among, pd.PeriodIndex):
        among = among.astype(str)
        distinct = distinct.astype(str)
    return np.append(locate(as_index(distinct), among, strict=False), -1)[codes]


def read_factors(
    absorb: Any, frame: pd.DataFrame, labelled: bool, keep: Array
) -> tuple[tuple[Factor, ...], list[Note]]:
    """The factors that ``absorb`` names, and warnings about their labels.

    Parameters
    ----------
    absorb : names or values of one factor or several
        As the user gave it.
    frame : DataFrame
        All the data's rows.
    labelled : bool
        Whether its index came from the user, so that a Series can be aligned with it.
    keep : array of bool
        Which rows are in use. The factors cover only those.
    """
    factors: dict[str, Factor] = {}
    notes = []
    for number, item in enumerate(_items(absorb, frame), 1):
        slopes: tuple[str, ...] = ()
        if isinstance(item, str):
            name, slopes = _with_slopes(item, frame)
            columns = _columns(name, frame)
            parts = [variable(frame, column) for column in columns]
        else:
            name = str(getattr(item, "name", None) or f"effect{number}")
            columns = ()
            parts = [along_rows(item, frame.index, labelled, "absorb")]
            if isinstance(item, pd.Series) and item.equals(frame.get(name)):
                columns = (name,)
            name += f".{number}" * (name in factors)
        parts = [part[keep] for part in parts]
        notes += check_labels(zip(columns or [name], parts, strict=True))
        coded = [_coded(part, name, frame.index[keep]) for part in parts]
        codes, levels = coded[0] if len(coded) == 1 else crossed(coded)
        if name in factors:  # as in ["state[year]", "state[size]"]
            slopes = tuple(dict.fromkeys(factors[name].slopes + slopes))
        levels = levels.set_names(columns or [name])
        values = _slope_values(slopes, frame, keep) if slopes else None
        factors[name] = Factor(name, columns, levels, codes, slopes, values)
    return tuple(factors.values()), notes


def split_names(text: str, separator: str, is_column: Callable[[str], bool]) -> list[str]:
    """The parts of "a + b" or of "a:b". A column's own name stays whole, whatever it holds."""
    return [text] if is_column(text) else [part.strip() for part in text.split(separator)]


def _has(frame: pd.DataFrame, name: str) -> bool:
    return variable(frame, name) is not None


def _items(absorb: Any, frame: pd.DataFrame) -> list[Any]:
    """``absorb`` as a list of names and vectors."""
    if absorb is None or absorb is False:
        return []
    if isinstance(absorb, str):
        return split_names(absorb, "+", partial(_has, frame))
    if isinstance(absorb, pd.DataFrame) or is_table(absorb):
        return columns_of(absorb)
    if isinstance(absorb, list | tuple):
        values = len(absorb) == len(frame) and all(map(pd.api.types.is_scalar, absorb))
        return [absorb] if values else [each for item in absorb for each in _items(item, frame)]
    absorb = as_vector(absorb)
    if np.ndim(absorb) not in (1, 2):
        raise OptionError(
            f'absorb={absorb!r} is not allowed. Give a column\'s name, "a:b", one level for each '
            "row, or a list of these."
        )
    return [absorb] if np.ndim(absorb) == 1 else list(np.asarray(absorb).T)


def _with_slopes(term: str, frame: pd.DataFrame) -> tuple[str, tuple[str, ...]]:
    """The factor and the slopes' variables in a term such as "state[year]"."""
    found = None if _has(frame, term) else re.fullmatch(r"(.+?)\s*\[(.*)\]", term.strip())
    if found is None:
        return term, ()
    name, inside = found.groups()
    if inside.startswith("["):
        raise OptionError(
            f"absorb={term!r} asks for slopes without effects, which would depend on the origin of "
            f'the variable. Write "{name}{inside}" for both.'
        )
    slopes = tuple(dict.fromkeys(split_names(inside.strip(), ",", partial(_has, frame))))
    if absent := [slope for slope in slopes if not _has(frame, slope)]:
        raise DataError(
            f"absorb={term!r} asks for slopes in {absent[0]!r}, which is not a column of the data. "
            'Compute it as a column, and name several as in "state[year, year2]".'
        )
    return name, slopes


def _slope_values(names: Sequence[str], frame: pd.DataFrame, keep: Array) -> Array:
    """The variables of absorbed slopes, on the rows in the mask ``keep``."""
    columns = []
    for name in names:
        column = plain_column(pd.Series(variable(frame, name))[keep])
        if column.dtype.kind not in "biuf":
            raise DataError(
                f"absorb asks for slopes in {name}, which is not numeric. Convert it to numbers, "
                f'such as years. For an effect of each of its values write ":{name}".'
            )
        values = column.to_numpy(float)
        if (gaps := ~np.isfinite(values)).any():
            raise DataError(
                f"absorb asks for slopes in {name}, which is missing or infinite in the rows "
                f"labelled {listing(frame.index[keep][gaps])}. Fill those in, or leave them out "
                "with subset=."
            )
        columns.append(values)
    return np.column_stack(columns)


def _columns(term: str, frame: pd.DataFrame) -> tuple[str, ...]:
    names = tuple(split_names(term, ":", partial(_has, frame)))
    if absent := [name for name in names if not _has(frame, name)]:
        known = f"one of {listing(frame.columns, 12)}, " if len(frame.columns) else ""
        raise DataError(
            f"absorb names {absent[0]!r}, which is not a column of the data. Give {known}two "
            'columns as "a:b", or the levels themselves. Write no C() around a name.'
        )
    return names


def _coded(values: Any, name: str, index: pd.Index) -> tuple[Array, pd.Index]:
    codes, levels = sorted_codes(values)
    if (gaps := codes < 0).any():
        raise DataError(
            f"{name} is absorbed, but has a missing level in the rows labelled "
            f"{listing(index[gaps])}. Give them a level, or leave them out with subset=."
        )
    return codes, levels


def crossed(coded: Sequence[tuple[Array, pd.Index]]) -> tuple[Array, pd.Index]:
    """The combinations that occur, from the ``sorted_codes`` of columns without gaps."""
    codes = coded[0][0]
    for own, levels in coded[1:]:
        _, first, codes = np.unique(codes * len(levels) + own, True, True)
    levels = [levels for _, levels in coded]
    parts = [own[first] for own, _ in coded]
    return codes, pd.MultiIndex(levels, parts)
