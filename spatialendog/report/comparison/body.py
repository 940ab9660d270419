"""The body of a comparison: its rows of estimates, and of Yes and No for fixed effects.

A ``Column`` is one fit. A row is a list of texts: its label, and then a cell for each fit.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatialendog.checks import check_flag
from spatialendog.exceptions import OptionError
from spatialendog.report.comparison.fits import Column
from spatialendog.report.markup import Label
from spatialendog.report.row_names import Labels, factors_of, label_clash, select
from spatialendog.report.tables import decimals, format_number

_SLOPE = re.compile(r"([^\[\]]+)\[(.+)\]")  # as in absorb="state[year]"
Rows = list[list[str]]
#: What can stand under an estimate, and the words that say so.
BELOW = {
    "se": "Standard errors in parentheses.",
    "t": "t or z statistics in parentheses.",
    "p": "p-values in parentheses.",
    "ci": "{level:g}% confidence intervals in brackets.",
    None: "",
}


@dataclass(frozen=True)
class Style:
    """How an estimate and the figure under it are written."""

    below: str | None
    levels: tuple[float, ...]  #: a star for each that the p-value is under
    alpha: float
    digits: int
    float_format: str | None

    def note(self) -> str:
        """The legend under the table."""
        stars = (
            f"{'*' * k} p<{level:g}".replace("<0.", "<.") for k, level in enumerate(self.levels, 1)
        )
        return (
            f"{BELOW[self.below].format(level=100 * (1 - self.alpha))} {', '.join(stars)}".strip()
        )

    def aligned(self, errors: Sequence[float]) -> "Style":
        """The style for a row, whose cells share their decimals unless their scales differ."""
        needs = [decimals(error, self.digits) for error in errors if error > 0] or [self.digits]
        return replace(self, digits=max(needs)) if max(needs) - min(needs) <= 1 else self

    def cells(self, row: pd.Series) -> tuple[str, str]:
        """An estimate with its stars, and the figure under it."""
        value, error, pvalue, low, high = row
        if value == 0 and error == 0:
            return "0", "(fixed)"
        estimate = self._number(value, error, value) + "*" * sum(pvalue < p for p in self.levels)
        if not np.isfinite(error):
            return estimate, "(undefined)"
        if self.below == "ci":
            return estimate, f"[{', '.join(self._number(x, error, value) for x in (low, high))}]"
        if self.below == "t":
            return estimate, f"({value / error if error else np.inf:.2f})"
        if self.below == "p":
            return estimate, f"({pvalue:.3f})"
        return estimate, f"({self._number(error, error, value)})"

    def _number(self, value: float, error: float, estimate: float) -> str:
        """``value`` in the notation of its ``estimate``."""
        if not (style := self.float_format):
            if error > 1e-10 and "e" not in format_number(estimate, error):
                return f"{value:.{decimals(error, self.digits)}f}"
            return format_number(value, error, self.digits)
        try:
            return style.format(value) if "{" in style else style % value
        except (TypeError, ValueError, LookupError) as failure:
            raise OptionError(
                f'float_format={style!r} is not a format such as "%.3f".'
            ) from failure


def star_levels(stars: Any) -> tuple[float, ...]:
    """The levels for one star, two stars and so on."""
    if not np.iterable(stars) and not isinstance(stars, float):
        return (0.1, 0.05, 0.01) if check_flag("stars", stars) else ()
    levels = list(stars) if np.iterable(stars) else [stars]
    valid = all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels)
    if not valid or len(set(levels)) < len(levels) or len(levels) > 3:
        raise OptionError(
            f"stars={stars!r} is not allowed. Give True, False, or up to three levels such as "
            "[0.05, 0.01, 0.001]."
        )
    return tuple(sorted(map(float, levels), reverse=True))


def all_names(columns: Sequence[Column]) -> list[str]:
    """Every parameter once: the regressors, then the spatial parameters."""
    names: list[str] = []
    spatial: list[str] = []
    for each in columns:
        own = each.names
        k = len(own) - each.k_spatial
        names = names + own[:k]
        spatial = spatial + own[k:]
    return list(dict.fromkeys(names + spatial))


def with_row_mates(chosen: Sequence[str], columns: Sequence[Column], labels: Labels) -> list[str]:
    """The ``chosen`` names, and those under which other fits fill the same rows."""
    rivals = set()  # names that one fit has beside a chosen one of the same label
    for own in (set(each.names) for each in columns):
        filled = set(map(labels, own.intersection(chosen)))
        rivals |= {name for name in own if labels(name) in filled}
    rows = set(map(labels, chosen))
    mates = [name for name in all_names(columns) if labels(name) in rows and name not in rivals]
    return [*chosen, *mates]


def labelled_coefficients(
    each: Column, names: Collection[str], labels: Labels, alpha: float
) -> pd.DataFrame:
    """The fit's coefficients among ``names``, indexed by their labels."""
    frame = each.coefficients(alpha)
    frame = frame[frame.index.isin(names)]
    return frame.set_axis(list(map(str, labels.distinct(frame.index))))


def estimate_rows(
    columns: Sequence[Column | None], names: Sequence[str], labels: Labels, style: Style
) -> Rows:
    """The rows of estimates, each followed by one of standard errors if the style has those.

    Parameters
    ----------
    columns : sequence of Column or None
        None leaves a fit's cells blank.
    names : sequence of str
        The parameters, in order. Those with one label share a row, unless a fit has both.
    labels : Labels
    style : Style
    """
    frames = [pd.DataFrame() if c is None else c.coefficients(style.alpha) for c in columns]
    merged: list[tuple[str, dict[int, pd.Series]]] = []
    for name in names:
        label = labels(name)
        cells = {j: f.loc[name] for j, f in enumerate(frames) if name in f.index}
        free = (row for text, row in merged if text == label and not row.keys() & cells.keys())
        if (row := next(free, None)) is not None:
            row.update(cells)
        elif cells:
            merged.append((label, cells))
    rows = []
    for label, cells in merged:
        own = style.aligned([cell["std_err"] for cell in cells.values()])
        texts = (own.cells(cells[j]) if j in cells else ("", "") for j in range(len(frames)))
        estimates, below = zip(*texts, strict=True)
        rows += [[label, *estimates], ["", *below]][: 1 + bool(style.below)]
    return rows


def effect_rows(
    columns: Sequence[Column], option: Any, labels: Labels, one_row: bool = False
) -> tuple[Rows, list[str]]:
    """A Yes/No row for each set of fixed effects.

    Parameters
    ----------
    columns : sequence of Column
    option : bool, None, patterns or a dict of them
        The option ``fixed_effects``. Absorbed effects get a row unless it is False; patterns name
        dummies that get one too.
    labels : Labels
    one_row : bool
        Whether to refuse a label that would need several rows.

    Returns
    -------
    rows : list of lists of str
    dummies : list of str
        The parameters for which those rows stand.
    """
    if option is None or isinstance(option, bool | np.bool_):
        if option is not None and not option:
            return [], []
        option = []
    names = all_names(columns)
    absorbed = {_factors(name): name for each in columns[::-1] for name in each.absorbed}
    rows: dict[Any, tuple[str, set[str]]] = {}  # by their factors, where those are known
    texts = effect_labels(columns, labels)
    for key in dict.fromkeys(_factors(name) for each in columns for name in each.absorbed):
        labelled = set(map(labels, key))
        dummies = {name for name in names if set(map(labels, factors_of(name))) == labelled}
        rows[key] = Label.of(texts[absorbed[key]], " fixed effects"), dummies
        if slope := _SLOPE.fullmatch(absorbed[key]):
            rows[key] = Label.of(labels(slope[1]), " slopes in ", labels(slope[2])), set()
    asked: list[tuple[str | None, Any]]
    if isinstance(option, Mapping):
        asked = [(Label(text), patterns) for text, patterns in option.items()]
    else:
        asked = [(None, p) for p in (option if isinstance(option, list | tuple) else [option])]
    for text, patterns in asked:
        if isinstance(patterns, str) and _factors(patterns) in absorbed:
            key = _factors(patterns)
            rows[key] = text or rows[key][0], rows[key][1]
            continue
        dummies = set(select(names, patterns, "fixed_effects"))
        key, *others = {frozenset(factors_of(name)) for name in dummies}
        if key and not others:
            default = Label.of(labels(":".join(sorted(key))), " fixed effects")
            earlier_text, earlier_dummies = rows.get(key, (default, set()))
            rows[key] = text or earlier_text, dummies | earlier_dummies
        else:
            rows[len(rows)] = text or labels(str(patterns)), dummies
    shared: dict[str, dict[Any, set[str]]] = {}
    for key, (label, dummies) in rows.items():
        shared.setdefault(label, {})[key] = dummies
    table = []
    for label, members in shared.items():
        table += _rows_of_one_label(columns, label, members, one_row)
    return table, [name for _, dummies in rows.values() for name in dummies]


def effect_labels(columns: Sequence[Column], labels: Labels) -> dict[str, str]:
    """The label of each absorbed factor. An interaction has one, in whichever order it comes."""
    first: dict[frozenset[str], str] = {}
    return {
        name: first.setdefault(frozenset(map(labels, _factors(name))), labels(name))
        for each in columns
        for name in each.absorbed
    }


def _rows_of_one_label(
    columns: Sequence[Column], label: str, members: Mapping[Any, set[str]], one_row: bool
) -> Rows:
    """Yes for each fit that absorbs one of some sets of effects, or has its dummies.

    Parameters
    ----------
    columns : sequence of Column
    label : str
        The text that those sets share.
    members : mapping
        The names of each set's dummies. The key is the frozenset of its factors, or a number if the
        dummies come from no single set of factors.
    one_row : bool
        As in ``effect_rows``.
    """
    found = [_effects_in(each, members) for each in columns]
    counts = [len(set().union(*own.values())) for own in found]
    # One Yes cannot stand for two sets of effects in one fit and for a single set in another.
    if len(members) == 1 or len(set(counts) - {0}) <= 1:
        return [[label, *("Yes" if own else "No" for own in found)]]
    names = {key: ":".join(sorted(key)) if isinstance(key, frozenset) else "" for key in members}
    if one_row:
        first, second, *_ = sorted(names.values())
        raise label_clash(first, second, label)
    return [
        [
            Label.of(label, f" ({name})") if name else label,
            *("Yes" if key in own else "No" for own in found),
        ]
        for key, name in names.items()
    ]


def _effects_in(column: Column, members: Mapping[Any, set[str]]) -> dict[Any, set[frozenset[str]]]:
    """The ``members`` that one fit has, each with the factors that it absorbs or has as dummies."""
    absorbed = set(map(_factors, column.absorbed))
    found = {}
    for key, dummies in members.items():
        as_dummies = {frozenset(factors_of(name)) for name in dummies.intersection(column.names)}
        if effects := as_dummies | (absorbed & {key}):
            found[key] = effects
    return found


def _factors(name: str) -> frozenset[str]:
    return frozenset(name.split(":"))
