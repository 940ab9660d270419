"""Whose impacts are reported: the formula's columns, or the variables of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import InferenceWarning, NotApplicableError, Note, listing
from spatialendog.inference.delta_method import FEW_ROWS
from spatialendog.inference.impacts.identified import unidentified
from spatialendog.inference.impacts.spatial_terms import (
    is_lag_of_a_column,
    on_all_rows,
    spreading_matrix,
)
from spatialendog.inference.impacts.variation import Part
from spatialendog.inputs.new_data.changes import Change, Variable, variables
from spatialendog.inputs.regressors import NO_COLUMN
from spatialendog.report.row_names import select


@dataclass(frozen=True)
class Targets:
    """The effects to report, as functions of the coefficients."""

    names: list[str]
    #: Effects x (1 + weights) x parameters: the mean multiplier of each beta and gamma.
    selector: Array
    parts: list[Part]  #: what differs between units
    notes: list[Note]


def read_targets(results: Any, by: str, terms: Any) -> Targets:
    """The targets of ``impacts(by=by, terms=terms)``."""
    sample = results.model.sample
    columns = np.flatnonzero(~sample.regressors.constant[: sample.k_formula])
    if not len(columns):
        raise NotApplicableError("The model has no regressor that varies, so it has no impacts.")
    found = [each for each in variables(sample) if np.isin(each.columns, columns).any()]
    if by == "variable" and sample.source.design.formula:
        changes, notes = _by_variable(results, found, terms)
        if outside := sorted(set(columns).difference(*(each.columns for each in found))):
            text = (
                f"{listing(sample.regressors.names[j] for j in outside)} reads no column of the "
                "data, so it is left out and held fixed. Write x, not data.x, in the formula."
            )
            notes.append(Note(text, InferenceWarning))
    else:  # a model of arrays knows only columns
        changes, notes = _by_column(results, columns.tolist(), found, terms)
    if not changes:
        raise NotApplicableError(" ".join(n.text for n in notes) or "terms is empty. Name a term.")
    return _combine(results.model, changes, [*notes, *_time_lag_notes(sample, found)])


def _by_column(
    results: Any, columns: list[int], found: list[Variable], terms: Any
) -> tuple[list[Change], list[Note]]:
    """A unit change in each of the ``columns`` that ``terms`` asks for, and notes.

    A column that holds ``slag`` has no row. It joins the one that it lags, like a Durbin term.
    """
    sample = results.model.sample
    spatial = {j: column for j, column in sample.spatial_columns.items() if j in columns}
    owners = {j: results.params.index[j] for j in columns if j not in spatial}
    unlisted: dict[str, Array] = {}  # what is lagged without being a regressor
    unplaced = []
    for j, column in spatial.items():
        if not is_lag_of_a_column(sample, column):
            unplaced.append(j)
            continue
        values = column.unlagged_values
        if (position := sample.column_equal_to(values)) in owners and position not in spatial:
            owners[j] = owners[position]
        elif np.ptp(values) and column.unlagged not in sample.left_out:
            same = (name for name, own in unlisted.items() if np.array_equal(own, values))
            owners[j] = next(same, column.unlagged)
            unlisted[owners[j]] = values
    rows = list(dict.fromkeys(owners[j] for j in sorted(owners, key=lambda j: j in spatial)))
    notes = []
    if unplaced:
        touched = (each for each in found if np.isin(unplaced, each.columns).any())
        lost = {owners[j] for each in touched for j in each.columns.tolist() if j in owners}
        reason = (
            f"{listing(spatial[j].name for j in unplaced)} is not the spatial lag of one column, "
            'so its variables have no impacts by column. Use impacts(by="variable").'
        )
        if terms is None:
            notes.append(Note(reason, InferenceWarning))
            rows = [name for name in rows if name not in lost]
        elif not rows or lost.intersection(select(rows, terms, "terms")):
            raise NotApplicableError(reason)
    names = rows if terms is None else select(rows, terms, "terms")
    changes = []
    for name in names:
        own = np.array(
            [j for j, owner in owners.items() if owner == name and j not in spatial], int
        )
        lagged = {j: np.ones(1) for j in spatial if owners.get(j) == name}
        changes.append(Change(name, own, np.ones((1, len(own))), lagged, is_whole_term=True))
    return changes, notes + _shared_notes(sample, found, owners, names)


def _time_lag_notes(sample: Any, found: list[Variable]) -> list[Note]:
    """A remark if some variables are lags in time, which no other variable's impact includes."""
    lags = getattr(sample.source.design, "time_lags", ())
    names = [each.name for each in found if each.name in lags]
    text = (
        f"{listing(names)} counts as a variable of its own. The effect of a lasting change is the "
        "sum of the impacts of a variable and of its lags in time."
    )
    return [Note(text)] if names else []


def _shared_notes(
    sample: Any, found: list[Variable], owners: dict[int, str], shown: list[str]
) -> list[Note]:
    """A remark on variables whose columns cannot be changed one at a time.

    Parameters
    ----------
    sample : Sample
    found : list of Variable
    owners : dict
        By each column's position, the row of the table that it enters. Lags come last.
    shown : list of str
        The rows that are reported.
    """
    terms = {name: sample.regressors.terms[j] for j, name in reversed(owners.items())}
    shared = []
    for each in found:
        rows = {owners[j] for j in each.columns.tolist() if j in owners}
        one_category = each.is_category and len({terms[name] for name in rows}) == 1
        if rows.intersection(shown) and len(rows) > 1 and not (one_category or each.is_left_out):
            shared.append(each.name)
    text = (
        f"{listing(shared)} {'enters' if len(shared) == 1 else 'each enter'} several columns, and "
        'each row here changes one column alone. impacts(by="variable") gives the whole effect.'
    )
    return [Note(text)] if shared else []


def _by_variable(
    results: Any, found: list[Variable], terms: Any
) -> tuple[list[Change], list[Note]]:
    """The derivatives of the columns in each variable that ``terms`` asks for, and notes."""
    owners = {name: each for each in found for name in each.names}
    names = list(owners) if terms is None else select(list(owners), terms, "terms")
    changes: dict[str, Change] = {}
    notes = [Note("Effects are mean derivatives, or mean changes from a category's base level.")]
    for variable in dict.fromkeys(owners[name] for name in names):
        try:
            own = {change.name: change for change in variable.changes()}
            lost = unidentified(results.model.sample, variable)
        except NotApplicableError as error:
            own = {}
            lost = dict.fromkeys(variable.names, str(error))
        changes |= {name: change for name, change in own.items() if name not in lost}
        if asked := [name for name in lost if name in names]:
            label = variable.name if len(lost) == len(variable.names) else listing(asked)
            if terms is not None:
                raise NotApplicableError(f"{label} has no impacts. {lost[asked[0]]}")
            notes.append(Note(f"{label} is left out. {lost[asked[0]]}", InferenceWarning))
    return [changes[name] for name in names if name in changes], notes if changes else notes[1:]


def _combine(model: Any, changes: list[Change], notes: list[Note]) -> Targets:
    """Split each derivative into its mean, for the selector, and the rest, for a ``Part``."""
    sample = model.sample
    users = [[(j, 0)] for j in range(sample.k_formula)]  # each column's parameters and their lags
    for position, lag in enumerate(sample.lags, model._layout.durbin.start):
        if lag.column != NO_COLUMN:
            users[lag.column].append((position, 1 + lag.weights))
    selector = np.zeros((len(changes), 1 + len(sample.weights), len(model.exog_names)))
    parts: list[Part] = []

    def add(effect: int, position: int, order: int, values: Array) -> None:
        mean = values.mean()
        selector[effect, order, position] += mean
        if np.ptp(values) > 1e-8 * abs(mean):  # more than the differences' rounding
            parts.append(Part(effect, position, order, values - mean))

    spatial = sample.spatial_columns
    for effect, change in enumerate(changes):
        for j, values in zip(change.columns, change.values.T, strict=True):
            for position, order in users[j]:
                add(effect, position, order, values)
        for j, values in change.lagged.items():
            column = spatial[j]
            is_durbin = is_lag_of_a_column(sample, column)
            if is_durbin and column.outer is not None and not change.is_whole_term:
                values = values * column.outer
            for position, order in users[j]:
                if is_durbin and column.weights == (0,) and not order:
                    add(effect, position, 1, values)
                    continue
                matrix = spreading_matrix(sample, column, not is_durbin, order)
                slopes = on_all_rows(values, matrix.shape[0])
                parts.append(Part(effect, position, -1 - len(parts), slopes, matrix))
    if any(np.ptp(part.centred) for part in parts) and model.nobs < FEW_ROWS:
        text = "With so few rows, the indirect and total intervals tend to be too short."
        notes = [*notes, Note(text)]
    return Targets([change.name for change in changes], selector, parts, notes)
