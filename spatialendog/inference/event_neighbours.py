"""The spatial lags of an event study's dummies, found by their values, however they are spelt."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import NotApplicableError, listing
from spatialendog.inference.event_terms import (
    EventTerms,
    FormulaColumns,
    Series,
    is_dummy,
    series_among,
)
from spatialendog.inputs.formula.factors import read_factor
from spatialendog.inputs.regressors import NO_COLUMN, weight_names
from spatialendog.report.row_names import split_factors, term_of


@dataclass(frozen=True)
class _Lagged:
    """A spatial lag, with the column of the formula that it lags, if there is one."""

    weights: str
    origin: str | None
    values: Array | None = None  #: before the lag, for a ``slag`` that has such values


def find_neighbours(
    columns: FormulaColumns, event: EventTerms, reference: float
) -> tuple[dict[str, Series], list[str]]:
    """The series under each set of weights, and the lags of the treatment that fit none."""
    lags = dict(_lags(columns))
    own = event.own.columns
    found: dict[str, Series] = {}
    placed: set[str] = set()
    # A whole term has a reference of its own, which need not be that of the unit's own term.
    for key, names in series_among(column.name for column in columns.sample.spatial).items():
        shared = [period for period in names if period in own]
        weights = lags[next(iter(names.values()))].weights
        same = all(lags[names[period]].origin == own[period] for period in shared)
        if event.key and shared and same and weights not in found:
            found[weights] = columns.series(key, names)
            placed.update(names.values())
            placed.update(name for name in lags if _factors(name) == set(key[1]))  # main effect
    whole = set(found)
    periods = {name: period for period, name in own.items()}
    if event.key:
        periods |= {name: period for period, name in columns.left_out(event.key).items()}
    single: dict[str, dict[float, str]] = {}
    for name, lag in lags.items():
        if lag.origin in periods and name not in placed and lag.weights not in whole:
            single.setdefault(lag.weights, {}).setdefault(periods[lag.origin], name)
    zeros = event.own.zeros or (() if reference in own else (reference,))
    for weights, names in single.items():
        found[weights] = Series(names, tuple(zero for zero in zeros if zero not in names))
        placed.update(names.values())
    controls = set(columns.own).difference(periods)
    rest = [name for name, lag in lags.items() if name not in placed and lag.origin not in controls]
    terms = {term_of(name) for names in single.values() for name in names.values()}
    if split := [name for name in rest if term_of(name) in terms]:
        raise NotApplicableError(
            f"{listing(split)} belongs to the neighbours' term but to none of the periods, so that "
            "term has another reference. Write it as the unit's own, with slag() around the "
            "treatment, and name the own term in terms=."
        )
    return found, [name for name in rest if _lags_the_treatment(name, lags[name], columns, event)]


def _lags(columns: FormulaColumns) -> Iterator[tuple[str, _Lagged]]:
    sample = columns.sample
    names = sample.regressors.names
    weights = weight_names(len(sample.weights))
    for name, lag in zip(names[sample.k_formula :], sample.lags, strict=False):
        origin = lag.left_out if lag.column == NO_COLUMN else names[lag.column]
        if origin is not None:
            yield name, _Lagged(weights[lag.weights], origin)
    for name, (written, unlagged) in columns.named_lags.items():
        yield name, _Lagged(weights[0] if written == "W" else written, unlagged)
    labels = [weights[0], *getattr(sample.source.design, "other_weights", ())]
    for column in sample.spatial:
        if not column.weights:
            yield column.name, _Lagged("", None)
            continue
        values = column.unlagged_values
        same = (name for name in columns.own if np.allclose(columns.values[name], values, 1e-12, 0))
        label = " ".join(labels[position] for position in reversed(column.weights))
        yield column.name, _Lagged(label, next(same, None), values)


def _lags_the_treatment(
    name: str, lag: _Lagged, columns: FormulaColumns, event: EventTerms
) -> bool:
    """Whether a lag may move with the event's dummies, and so cannot be taken for a control."""
    sample = columns.sample
    own = event.own.columns.values()
    if name not in columns.values or name in columns.named_lags:
        return lag.origin in own
    shared = _variables([name]) & _variables(own) & set(sample.source.variables)
    calendar = {event.time} if event.key and event.key[1] else set()
    if shared - calendar:
        return True
    if lag.values is None:
        return False
    if shared and is_dummy(lag.values):
        return True
    dummies = np.column_stack([np.ones(len(lag.values)), *(columns.values[each] for each in own)])
    fitted = dummies @ np.linalg.lstsq(dummies, lag.values, rcond=None)[0]
    return bool(np.ptp(lag.values) and np.ptp(lag.values - fitted) < 1e-8 * np.ptp(lag.values))


def _factors(name: str) -> set[str]:
    return set(split_factors(name.replace("[T.", "[")))


def _variables(names: Iterable[str]) -> set[str]:
    codes = (code for name in names for code in split_factors(term_of(name)))
    return {variable for code in codes for variable in read_factor(code)[0]}
