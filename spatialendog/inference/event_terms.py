"""Which of a unit's own coefficients form an event study, and which periods are held at zero."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import NotApplicableError, OptionError, listing
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.sample import Sample
from spatialendog.report.row_names import select, split_factors, term_of

_NUMBER = r"[-+]?\d+(?:\.\d*)?"
_LEVEL = re.compile(rf"(.+)\[(?:T\.)?({_NUMBER})\]")
_VARIABLE = re.compile(r"C\((\w+)[,)].*|(\w+)")
_DURBIN = re.compile(r"(W\d*)_(.+)")
_BEFORE = ("lead", "pre", "before", "minus", "m")
_TIMED = re.compile(rf"(.*_)?({'|'.join(_BEFORE)}|lag|post|after|plus|p)_?(\d+)", re.IGNORECASE)
_NUMBERED = re.compile(r".*?(\d+)")
_BY_HAND = 'Give each dummy\'s period, as in terms={"lead2": -2, "lag0": 0}.'

#: A series of dummies: the factor that numbers the periods, and the factors that multiply it.
Key: TypeAlias = tuple[str, tuple[str, ...]]


@dataclass(frozen=True)
class Series:
    """The name of each period's column, and the periods that the model holds at zero.

    The first of the ``zeros`` is the reference. They are None where the fit does not show them.
    """

    columns: dict[float, str]
    zeros: tuple[float, ...] | None


@dataclass(frozen=True)
class EventTerms:
    """The unit's own dummies.

    Attributes
    ----------
    own : Series
    time : str
        What the periods measure.
    term : str
        A short name for the dummies.
    key : tuple or None
        Their factors, unless they were made by hand.
    """

    own: Series
    time: str
    term: str
    key: Key | None = None


class FormulaColumns:
    """The formula's columns in a sample, with the levels that its coding or the effects omit."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        names = sample.regressors.names[: sample.k_formula]
        self.values: dict[str, Array] = dict(zip(names, sample.regressors.values.T, strict=False))
        lags = (_DURBIN.fullmatch(name) for name in names)
        #: The weights and the origin of each column that the user has lagged and named as W_x.
        self.named_lags = {m[0]: (m[1], m[2]) for m in lags if m and m[2] in names}
        spatial = {column.name for column in sample.spatial}.union(self.named_lags)
        self.own = [name for name in names if name not in spatial]

    @cached_property
    def _bases(self) -> dict[str, float]:
        """The numbered level that each category omits. Treatment(k) may give it by position."""
        source = self.sample.source
        if not isinstance(source.design, Design):
            return {}
        references = source.design.references(source.variables, self.sample.spatial_lags)
        return {m[1]: float(m[2]) for m in map(_LEVEL.fullmatch, references) if m}

    def left_out(self, key: Key) -> dict[float, str]:
        """The columns of a series that the absorbed effects span."""
        return _by_level(self.sample.left_out).get(key, {})

    def series(self, key: Key, columns: dict[float, str]) -> Series:
        """All the ``columns`` of a series, with its other levels at zero."""
        base = self._bases.get(key[0])
        zeros = sorted(self.left_out(key))
        if base is None:
            return Series(columns, tuple(zeros) or None)
        if base not in columns:
            zeros.insert(0, base)
        return Series(columns, tuple(dict.fromkeys(zeros)))

    def are_dummies(self, names: Iterable[str]) -> bool:
        """Whether these columns hold only 0 and 1."""
        return all(is_dummy(self.values[name]) for name in names)


def is_dummy(values: Array) -> bool:
    """Whether a column holds only 0 and 1."""
    return bool(np.isin(values, (0, 1)).all())


def find_event_terms(columns: FormulaColumns, terms: Any) -> EventTerms:
    """The event study that ``terms`` asks for, as in ``SpatialResults.event_study``."""
    if isinstance(terms, Mapping):
        return _by_hand(_given_periods(terms, columns.own), columns)
    chosen = _only_candidate(columns) if terms is None else select(columns.own, terms, "terms")
    series = series_among(chosen)
    if len(series) > 1:
        raise _several([list(each.values()) for each in series.values()])
    if series:
        (key, periods), *_ = series.items()
        zeros = columns.series(key, series_among(columns.own)[key]).zeros
        time = _variable(key[0])
        term = ":".join([*(_variable(term_of(factor)) for factor in key[1]), time])
        return EventTerms(Series(periods, zeros), time, term, key)
    found = {name: period for name in chosen if (period := _period_in(name)) is not None}
    if not found or len(found) < len(chosen):
        raise NotApplicableError(
            "Found no dummies for numbered periods, such as those of treat:C(year, "
            f"Treatment(2004)) or C(event_time, Treatment(-1)). {_BY_HAND}"
        )
    return _by_hand(found, columns)


def series_among(names: Iterable[str]) -> dict[Key, dict[float, str]]:
    """Each series that the columns could form, with the name of each period's."""
    # In C(treat):C(year), the levels of treat are no series of periods.
    return {key: periods for key, periods in _by_level(names).items() if len(periods) > 1}


def _by_level(names: Iterable[str]) -> dict[Key, dict[float, str]]:
    found: dict[Key, dict[float, str]] = {}
    for name in names:
        factors = split_factors(name)
        for factor in factors:
            if level := _LEVEL.fullmatch(factor):
                others = sorted(each.replace("[T.", "[") for each in factors if each != factor)
                found.setdefault((level[1], tuple(others)), {})[float(level[2])] = name
    return found


def _only_candidate(columns: FormulaColumns) -> list[str]:
    """The columns of the one term that could be the event study, if there is no doubt of it."""
    series = series_among(columns.own)
    candidates = []
    period_effects: list[tuple[list[str], bool]] = []
    for key, periods in series.items():
        names = list(periods.values())
        is_clear = "Treatment(" in key[0] or (bool(key[1]) and columns.are_dummies(names))
        if not _are_period_effects(key, series, columns):
            candidates.append((names, is_clear))
        elif is_clear:
            period_effects.append((names, is_clear))
    candidates += _named_dummies(columns)
    candidates = candidates or period_effects
    if len(candidates) > 1:
        raise _several([names for names, _ in candidates])
    if not candidates:
        return []
    names, is_clear = candidates[0]
    if not is_clear:
        raise OptionError(
            f"{listing(names, 12)} may be or include controls. Name the event study's columns "
            "with terms=, in which * stands for anything."
        )
    return names


def _are_period_effects(
    key: Key, series: Mapping[Key, dict[float, str]], columns: FormulaColumns
) -> bool:
    """Whether a series is the same for all units, like C(year) beside treat:C(year)."""
    if key[1]:
        return False
    panel = columns.sample.panel
    if panel is None:
        return any(
            others and _variable(time) == _variable(key[0]) and columns.are_dummies(names.values())
            for (time, others), names in series.items()
        )
    _, first, periods = np.unique(panel.periods, return_index=True, return_inverse=True)
    dummies = (columns.values[name] for name in series[key].values())
    return all(np.array_equal(values, values[first][periods]) for values in dummies)


def _named_dummies(columns: FormulaColumns) -> list[tuple[list[str], bool]]:
    """Each family of names like lead2 and lag0, and whether it is clearly an event study."""
    families: dict[str, dict[str, str]] = {}
    for name in columns.own:
        if _plain(name).isidentifier() and (timed := _TIMED.fullmatch(_plain(name))):
            families.setdefault(timed[1] or "", {})[name] = timed[2].lower()
    found = []
    for family in families.values():
        words = set(family.values())
        one_spelling = len(words) == len({word in _BEFORE for word in words})
        are_dummies = columns.are_dummies(family)
        if len(family) > 1 or are_dummies:  # income_lag4 alone is a control
            found.append((list(family), len(family) > 1 and are_dummies and one_spelling))
    return found


def _several(candidates: Sequence[Sequence[str]]) -> OptionError:
    return OptionError(
        "Several terms could be the event study: those of "
        f"{listing([names[0] for names in candidates], 6)}. Choose one with terms=, in which * "
        "stands for anything."
    )


def _by_hand(periods: Mapping[str, float], columns: FormulaColumns) -> EventTerms:
    own = {period: name for name, period in periods.items()}
    if len(own) < len(periods):
        raise OptionError(f"Some of {listing(periods, 12)} share a period. {_BY_HAND}")
    for key, levels in series_among(columns.own).items():
        if set(periods) & set(levels.values()) and len(columns.series(key, levels).zeros or ()) > 1:
            raise OptionError(
                "The model holds several periods of these dummies at zero, which a dict cannot "
                f"show. Pass terms={term_of(next(iter(levels.values())))!r}."
            )
    # The reference is the one whole number that the periods skip.
    steps = [(a, b) for a, b in zip(sorted(own), sorted(own)[1:], strict=False) if b - a != 1]
    zeros = (steps[0][0] + 1,) if len(steps) == 1 and steps[0][1] - steps[0][0] == 2 else None
    if not steps and min(own) == 0:
        zeros = (-1.0,)
    term = " to ".join(dict.fromkeys(_plain(own[period]) for period in (min(own), max(own))))
    return EventTerms(Series(own, zeros), "event time", term)


def _given_periods(terms: Mapping[Any, Any], names: Sequence[str]) -> dict[str, float]:
    if not terms or not all(isinstance(period, Real) for period in terms.values()):
        raise OptionError(f"The periods in terms must be numbers. {_BY_HAND}")
    chosen = ((select(names, name, "terms"), period) for name, period in terms.items())
    return {name: float(period) for matches, period in chosen for name in matches}


def _period_in(name: str) -> float | None:
    """-2 for lead2, 2 for lag2, and 2005 for d2005."""
    name = _plain(name)
    if not name.isidentifier():
        return None
    if timed := _TIMED.fullmatch(name):
        return 0.0 - float(timed[3]) if timed[2].lower() in _BEFORE else float(timed[3])
    numbered = _NUMBERED.fullmatch(name)
    return float(numbered[1]) if numbered else None


def _plain(name: str) -> str:
    """The variable's name, for the column of one that is True or False."""
    return name.removesuffix("[T.True]").removesuffix("[True]")


def _variable(factor: str) -> str:
    """``year`` for ``C(year, Treatment(2004))``."""
    found = _VARIABLE.fullmatch(factor)
    return (found[1] or found[2]) if found else factor
