"""What ``lag`` and ``slag`` in a formula need of the rows and the weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import FormulaError, Note, WeightsError, listing
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.spatial_terms import Lags
from spatialendog.inputs.rows.cutting import match_weights
from spatialendog.inputs.rows.history import History
from spatialendog.inputs.rows.imputation import Predictors
from spatialendog.inputs.rows.matching import Rows
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.inputs.weights.forms import is_several


def add_time_lags(
    design: Design, variables: pd.DataFrame, frame: pd.DataFrame, rows: Rows, time: Any
) -> tuple[pd.DataFrame, History, Array]:
    """Add the lags in time to the variables, while the data still have all their rows.

    Parameters
    ----------
    design : Design
    variables : DataFrame
        What the formula reads.
    frame : DataFrame
        The user's data.
    rows : Rows
        Their ids, and those that ``subset`` selects.
    time
        The user's option.

    Returns
    -------
    variables : DataFrame
    history : History
    at_the_ends : array of bool
        The rows whose lag would lie outside the panel's periods. Their loss is no surprise.
    """
    lagged = list(dict.fromkeys(name for name, _ in design.time_lags.values()))
    history = History.of(variables[lagged], frame, rows, time)
    variables = pd.concat([variables, history.lags(design.time_lags, variables.index)], axis=1)
    needed = design.missing(variables).columns
    ends = np.zeros(len(variables), dtype=bool)
    for k in {k for label, (_, k) in design.time_lags.items() if label in needed}:
        ends |= history.at_the_ends(k)
    return variables[[name for name in design.names() if name in variables]], history, ends


def time_lag_notes(design: Design, history: History, lost: Array, rows: Rows) -> list[Note]:
    """What the summary says of the lags in time; ``lost`` marks the rows at the panel's ends."""
    notes = history.notes
    if lost.any():
        periods = listing(history.periods_of(lost))
        notes.append(Note(f"The {lost.sum()} rows of {periods} serve only as lags or leads."))
    if design.lags_the_weights and rows.panel is not None and not rows.panel.balanced:
        text = (
            "lag(slag(x)) is taken as slag(lag(x)): a row's neighbours are those of its own "
            "period, which in this unbalanced panel may differ from the earlier ones."
        )
        notes.append(Note(text))
    return notes


def require_constant_weights(design: Design, weights: Sequence[Any]) -> None:
    """Refuse ``lag(slag(x))`` under weights by period, where it is not ``slag(lag(x))``."""
    if design.lags_the_weights and any(isinstance(each, Mapping) for each in weights):
        raise FormulaError(
            "lag(slag(x)) needs the same weights in every period. Write slag(lag(x)) for this "
            "period's neighbours, or slag(lag(x), earlier) with a dict that gives each period "
            "the weights of the one before."
        )


def match_other_weights(
    design: Design,
    weights: Sequence[Weights],
    rows: Rows,
    frame: pd.DataFrame,
    predictors: Predictors | None,
    said: Sequence[Note],
) -> tuple[tuple[Weights, ...], list[Note]]:
    """The weights of each ``slag(x, other)``, matched, cut and normalised as W was.

    Parameters
    ----------
    design : Design
    weights : sequence of Weights
        The model's.
    rows, frame, predictors
        As in ``match_weights``.
    said : sequence of Note
        The notes on W, whose warnings are not repeated.
    """
    if len(weights) > 1 and design.uses_model_weights:
        raise FormulaError(
            f"The model has {len(weights)} weights, so slag() must say which, as in slag(x, w1). "
            'durbin=["x"] lags x by each of them.'
        )
    first = weights[0]
    categories = {note.category for note in said}
    others = []
    notes = []
    for name, given in design.release_weights().items():
        if is_several(given):
            raise WeightsError(f"slag() takes one weights matrix, but {name} is a list.")
        require_constant_weights(design, [given])
        try:
            own, remarks = match_weights(given, rows, frame, first.transform, (), predictors, first)
        except ValueError as error:
            raise type(error)(f"In slag(), {name} is read and matched as W is. {error}") from error
        others += own
        new = [note for note in remarks if note.category not in categories]
        notes += [Note(f"{name}: {note.text}", note.category) for note in new]
        notes.append(Note(f"The weights {name}, of slag(), are {own[0].normalisation}."))
    return tuple(others), notes


def spatial_lags(weights: Sequence[Weights], others: Sequence[Weights]) -> Lags:
    """The products with the weights that ``slag`` can name."""
    return [each.lag for each in (weights[0], *others)]
