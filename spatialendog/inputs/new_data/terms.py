"""The fit's regressors on new data, with checks that each term really follows those data."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import FormulaError, InferenceWarning, listing, warn
from spatialendog.inputs.columns.frames import as_pandas
from spatialendog.inputs.formula.arrays import ArrayDesign
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.factors import words_of
from spatialendog.inputs.formula.user_objects import survey
from spatialendog.inputs.sample import Sample


def regressors_on(sample: Sample, frame: pd.DataFrame, units: Array | None = None) -> Array:
    """The formula's columns on new data, as an array of shape (rows, k_formula).

    Those that hold ``slag`` need the neighbours, and are zero until ``with_lags`` fills them in.

    Parameters
    ----------
    sample : Sample
    frame : DataFrame
    units : array of int, optional
        Each row's position in the fit. If these are exactly the fitted rows, the terms are
        evaluated in the fit's order.
    """
    design = sample.source.design
    names = list(sample.regressors.names[: sample.k_formula])
    if isinstance(design, ArrayDesign):
        block = design.regressors(frame, names)
        block.check_finite(frame.index)
        return block.values
    whole = units is not None and np.array_equal(np.sort(units), np.arange(len(sample.y)))
    # A term such as W @ x or x.cumsum() takes the rows in the order of the fit.
    order = np.argsort(units) if whole and units is not None else np.arange(len(frame))
    ordered = frame.iloc[order].set_axis(sample.index) if whole else frame
    check_terms(sample, ordered, whole)
    block = design.regressors(sample.source.variables, ordered)
    block.check_finite(frame.index[order])
    plain = np.flatnonzero(~sample.is_spatial_lag[: len(names)])
    values = np.zeros((len(frame), len(names)))
    values[:, plain] = block.values[:, [block.names.index(names[j]) for j in plain]]
    return values[np.argsort(order)]


def check_terms(sample: Sample, new: pd.DataFrame, whole: bool) -> None:
    """Refuse terms that would give stale values; ``whole`` says that ``new`` has the fit's rows."""
    design = sample.source.design
    fitted = sample.source.variables
    assert isinstance(design, Design)
    reads = {code: design.objects_of(code) for code in design.regressor_codes()}
    if any(not isinstance(x, ModuleType) for used in reads.values() for x in used.values()):
        _refuse_changed(sample, design)
    for code, objects in reads.items():
        outside = list(_with_a_value_for_each_row(objects, words_of(code), len(fitted)))
        stale = [label for label, values in outside if not (whole and _agrees(values, new))]
        if (whole and not stale) or design.is_rowwise(code, fitted):
            continue
        if stale:
            raise FormulaError(
                f"The term {design.name_of(code)} takes its rows from {listing(stale)}, not from "
                "the new data, so it would keep the old values. Fit again with each variable as a "
                "column of the data, written by its name alone: x, not data.x."
            )
        warn(
            f"The term {design.name_of(code)} depends on other rows than its own, and is computed "
            "here from the new rows alone. To keep the fit's values, use center(), standardize(), "
            "slag() or lag(), or make the term a column of the data.",
            InferenceWarning,
        )


def _refuse_changed(sample: Sample, design: Design) -> None:
    """A function may read a global that has changed since, or have been replaced on loading."""
    fitted = sample.source.variables
    then = sample.regressors
    now = design.regressors(fitted, fitted, sample.spatial_lags, sample.spatial_lags)
    columns = dict(zip(now.names, now.values.T, strict=True))
    changed = [
        then.terms[j]
        for j, name in enumerate(then.names[: sample.k_formula])
        if name not in columns or not _close(columns[name], then.values[:, j])
    ]
    if changed:
        raise FormulaError(
            f"{listing(dict.fromkeys(changed))} no longer gives the values that it had in the "
            "fit, as a function or an object that it uses has changed. Restore that, or fit the "
            "model again."
        )


def _close(now: Array, then: Array) -> bool:
    return bool(np.allclose(now, then, rtol=1e-12, atol=1e-9 * np.ptp(then)))


def _with_a_value_for_each_row(
    objects: dict[str, Any], words: set[str], n: int
) -> Iterator[tuple[str, Any]]:
    """The arrays among ``objects``, and the columns that functions name in frames that they see.

    Parameters
    ----------
    objects : dict
        The caller's objects that a term reads, by name.
    words : set of str
        The names and strings in the term's code.
    n : int
        The number of fitted rows, which such an array or frame must have.
    """
    frames = []
    for label, value in objects.items():
        value = as_pandas(value)
        if isinstance(value, pd.Series | np.ndarray | list):
            shape = (len(value),) if isinstance(value, list) else value.shape
            if shape[:1] == (n,) and shape != (n, n):  # a square one is a matrix of weights
                yield label, value
        elif isinstance(value, pd.DataFrame) or callable(value):
            try:
                reached, said = survey(value)
            except Exception:  # what cannot be pickled cannot be looked into
                continue
            frames += [(label, as_pandas(frame), frame is value) for frame in reached]
            words |= said
    for label, frame, direct in frames:
        if len(frame) == n and frame.shape != (n, n):
            named = [(name, column) for name, column in frame.items() if name in words]
            for name, column in named or (frame.items() if direct else []):
                yield f"the column {name} that {label} holds", column


def _agrees(values: Any, new: pd.DataFrame) -> bool:
    """Whether the new data hold this very variable, unchanged."""
    name = getattr(values, "name", None)
    return name is not None and name in new and np.array_equal(new[name], values)
