"""Which coefficients of a fit form an event study, as their names show."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from spatialendog.exceptions import NotApplicableError, OptionError, listing
from spatialendog.report.row_names import select, split_factors

_NUMBER = r"[-+]?\d+(?:\.\d*)?"
_LEVEL = re.compile(rf"(.+)\[(?:T\.)?({_NUMBER})\]")
_TREATMENT = re.compile(rf"Treatment\((?:reference ?= ?)?['\"]?({_NUMBER})['\"]?\)")
_VARIABLE = re.compile(r"C\((\w+)[,)].*|(\w+)")
_DURBIN = re.compile(r"(W\d*)_(.+)")
_SLAG = re.compile(r"slag\((.+?)(?:, ([\w.]+))?\)(\[.*\])?")
_BEFORE = re.compile(r"(?:.*_)?(?:lead|pre|before|minus|m)_?(\d+)", re.IGNORECASE)
_AFTER = re.compile(r"(?:.*_)?(?:lag|post|after|plus|p)_?(\d+)", re.IGNORECASE)
_NUMBERED = re.compile(r".*?(\d+)")
_BY_HAND = 'Give each dummy\'s period, as in terms={"lead2": -2, "lag0": 0}.'


@dataclass(frozen=True)
class EventTerms:
    """The coefficient of each period.

    Attributes
    ----------
    own : dict
        By period, the name of the unit's own coefficient.
    neighbours : dict
        The same for the spatial lags, under the name of each set of weights.
    omitted : float or None
        The period that the model itself holds at zero, if that is known.
    time : str
        What the periods measure.
    """

    own: dict[float, str]
    neighbours: dict[str, dict[float, str]]
    omitted: float | None
    time: str


@dataclass(frozen=True)
class _Dummy:
    """A parameter's name, split into the weights that lag it and the factors that they lag."""

    name: str
    weights: str  #: empty for the unit's own
    factors: tuple[str, ...]

    @staticmethod
    def read(name: str) -> "_Dummy":
        if durbin := _DURBIN.fullmatch(name):
            return _Dummy(name, durbin[1], tuple(split_factors(durbin[2])))
        weights = ""
        factors = []
        for factor in split_factors(name):
            if lag := _SLAG.fullmatch(factor):
                weights = lag[2] or "W"
                factor = lag[1] + (lag[3] or "")
            factors.append(factor)
        return _Dummy(name, weights, tuple(factors))


def find_event_terms(names: Sequence[str], terms: Any, variables: Any) -> EventTerms:
    """The event study among the regressors' ``names``.

    Parameters
    ----------
    names : sequence of str
    terms : None, patterns or dict
        As in ``SpatialResults.event_study``.
    variables : DataFrame or None
        The formula's variables, if the results still have them.
    """
    dummies = [_Dummy.read(name) for name in names]
    own = [dummy for dummy in dummies if not dummy.weights]
    if isinstance(terms, Mapping):
        return _by_hand(_given_periods(terms, names), dummies)
    if terms is not None:
        chosen = select(names, terms, "terms")
        own = [dummy for dummy in own if dummy.name in chosen]
    series = _series(own)
    if terms is None:
        series = _likeliest(series)
    if len(series) > 1:
        examples = [next(iter(periods.values())) for periods in series.values()]
        raise OptionError(
            f"Several terms could be the event study: those of {listing(examples, 6)}. Choose one "
            "with terms=, in which * stands for anything."
        )
    if series:
        (key, periods), *_ = series.items()
        return _by_levels(key, periods, dummies, variables)
    numbered = {dummy.name: _period_in(dummy.name, terms is not None) for dummy in own}
    found = {name: period for name, period in numbered.items() if period is not None}
    if len(found) < (2 if terms is None else max(len(own), 1)):
        raise NotApplicableError(
            "Found no dummies for numbered periods, such as those of treat:C(year, "
            f"Treatment(2004)) or C(event_time, Treatment(-1)). {_BY_HAND}"
        )
    return _by_hand(found, dummies)


#: A series of dummies: the factor that numbers the periods, and the factors that multiply it.
_Key = tuple[str, tuple[str, ...]]


def _series(dummies: Sequence[_Dummy]) -> dict[_Key, dict[float, str]]:
    """Each series that the dummies could form, with the name of each period's."""
    found: dict[_Key, dict[float, str]] = {}
    for dummy in dummies:
        for factor in dummy.factors:
            if level := _LEVEL.fullmatch(factor):
                others = tuple(sorted(_uncoded(each) for each in dummy.factors if each != factor))
                found.setdefault((level[1], others), {})[float(level[2])] = dummy.name
    # In C(treat):C(year), the levels of treat are no series of periods.
    return {key: periods for key, periods in found.items() if len(periods) > 1}


def _likeliest(series: dict[_Key, dict[float, str]]) -> dict[_Key, dict[float, str]]:
    """Without period dummies that only control, and preferring a chosen reference level."""
    interacted = {_variable(time) for time, others in series if others}
    keys = [key for key in series if key[1] or _variable(key[0]) not in interacted]
    chosen = [key for key in keys if _TREATMENT.search(key[0])]
    return {key: series[key] for key in chosen or [key for key in keys if key[1]]}


def _by_levels(
    key: _Key, own: dict[float, str], dummies: Sequence[_Dummy], variables: Any
) -> EventTerms:
    neighbours = {}
    for weights in dict.fromkeys(dummy.weights for dummy in dummies if dummy.weights):
        if lags := _series([dummy for dummy in dummies if dummy.weights == weights]).get(key):
            neighbours[weights] = lags
    time = _variable(key[0])
    omitted = []
    if (named := _TREATMENT.search(key[0])) and float(named[1]) not in own:
        omitted = [float(named[1])]
    elif variables is not None and time in variables:
        levels = variables[time].dropna().unique()
        omitted = [float(each) for each in levels if isinstance(each, Real) and each not in own]
    return EventTerms(own, neighbours, omitted[0] if len(omitted) == 1 else None, time)


def _by_hand(periods: Mapping[str, float], dummies: Sequence[_Dummy]) -> EventTerms:
    own = {period: name for name, period in periods.items()}
    if len(own) < len(periods):
        raise OptionError(f"Some of {listing(periods, 12)} share a period. {_BY_HAND}")
    by_factors = {tuple(sorted(split_factors(name))): period for name, period in periods.items()}
    neighbours: dict[str, dict[float, str]] = {}
    for dummy in dummies:
        period = by_factors.get(tuple(sorted(dummy.factors)))
        if dummy.weights and period is not None:
            neighbours.setdefault(dummy.weights, {})[period] = dummy.name
    # The reference is the one whole number that the periods skip.
    steps = [(a, b) for a, b in zip(sorted(own), sorted(own)[1:], strict=False) if b - a != 1]
    omitted = steps[0][0] + 1 if len(steps) == 1 and steps[0][1] - steps[0][0] == 2 else None
    if not steps and min(own) == 0:
        omitted = -1.0
    return EventTerms(own, neighbours, omitted, "event time")


def _given_periods(terms: Mapping[Any, Any], names: Sequence[str]) -> dict[str, float]:
    if not terms or not all(isinstance(period, Real) for period in terms.values()):
        raise OptionError(f"The periods in terms must be numbers. {_BY_HAND}")
    chosen = ((select(names, name, "terms"), period) for name, period in terms.items())
    return {name: float(period) for matches, period in chosen for name in matches}


def _period_in(name: str, chosen: bool) -> float | None:
    """-2 for lead2, and 2 for lag2; among dummies that the user has ``chosen``, 2005 for d2005."""
    if not name.isidentifier():
        return None
    if before := _BEFORE.fullmatch(name):
        return 0.0 - float(before[1])
    after = _AFTER.fullmatch(name) or (_NUMBERED.fullmatch(name) if chosen else None)
    return float(after[1]) if after else None


def _uncoded(factor: str) -> str:
    return factor.replace("[T.", "[")


def _variable(factor: str) -> str:
    """``year`` for ``C(year, Treatment(2004))``."""
    found = _VARIABLE.fullmatch(factor)
    return (found[1] or found[2]) if found else factor
