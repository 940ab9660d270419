"""Whose impacts are reported: the formula's columns, or the variables of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialendog._typing import Array
from spatialendog.exceptions import InferenceWarning, NotApplicableError, Note, listing
from spatialendog.inference.delta_method import FEW_ROWS
from spatialendog.inference.impacts.identified import unidentified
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
        position = dict(zip(results.params.index[columns], columns.tolist(), strict=True))
        names = list(position) if terms is None else select(list(position), terms, "terms")
        changes = [Change(name, np.array([position[name]]), np.ones((1, 1))) for name in names]
        notes = _shared_notes(sample, found, [position[name] for name in names])
    if not changes:
        raise NotApplicableError(" ".join(n.text for n in notes) or "terms is empty. Name a term.")
    return _combine(results.model, changes, notes)


def _shared_notes(sample: Any, found: list[Variable], shown: list[int]) -> list[Note]:
    """A remark on variables whose columns cannot be changed one at a time."""
    terms = sample.regressors.terms
    shared = [
        each.name
        for each in found
        if np.isin(each.columns, shown).any()
        and len(each.columns) > 1
        and not each.is_left_out
        and not (each.is_category and len({terms[j] for j in each.columns}) == 1)
    ]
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
    parts = []
    for effect, change in enumerate(changes):
        for column, values in zip(change.columns, change.values.T, strict=True):
            mean = values.mean()
            for position, order in users[column]:
                selector[effect, order, position] = mean
                if np.ptp(values) > 1e-8 * abs(mean):  # more than the differences' rounding
                    parts.append(Part(effect, position, order, values - mean))
    if parts and model.nobs < FEW_ROWS:
        text = "With so few rows, the indirect and total intervals tend to be too short."
        notes = [*notes, Note(text)]
    return Targets([change.name for change in changes], selector, parts, notes)
