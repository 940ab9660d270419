"""Evidence that the rows of new data are not the fitted rows that they were matched to."""

from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import MatchingError
from spatialendog.inputs.columns.blocks import plain_column
from spatialendog.inputs.columns.labels import as_index
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.factors import variables_of
from spatialendog.inputs.rows.effects import Factor, find_labels, variable
from spatialendog.inputs.rows.ids import row_labels
from spatialendog.inputs.sample import Sample

_ROUNDING = 1e-5  # values that went through a text file or single precision are still the same
_SAME_RESPONSE = 0.05  # of y's standard deviation: more than rounding, and far less than a new y


def has_fitted_response(sample: Sample, frame: pd.DataFrame, positions: Array) -> bool | None:
    """Whether new data have the fit's y in their fitted rows; None if they have no y there.

    Parameters
    ----------
    sample : Sample
    frame : DataFrame
        The new data.
    positions : array of int
        Each row's place in the sample; negative, or n or more, for a row that was not fitted.
    """
    fitted = (positions >= 0) & (positions < len(sample.y))
    verdicts = []
    for name in _read_by(sample, "response") - _read_by(sample, "exog", "endogenous"):
        if (column := variable(frame, name)) is None:
            continue
        now = _numbers(pd.Series(column).iloc[fitted])
        then = _numbers(sample.source.variables[name].iloc[positions[fitted]])
        if (known := np.isfinite(now) & np.isfinite(then)).any():
            slack = _SAME_RESPONSE * np.std(then[known])
            verdicts.append(np.allclose(now[known], then[known], 1e-7, slack))
    return all(verdicts) if verdicts else None


def shares_a_regressor(sample: Sample, columns: Array, positions: Array) -> bool:
    """Whether one of the formula's ``columns`` that varies has the fit's values in fitted rows.

    ``columns`` has the shape (rows, k_formula); ``positions`` is as in ``has_fitted_response``.
    """
    fitted = (positions >= 0) & (positions < len(sample.y))
    then = sample.regressors.values[positions[fitted], : sample.k_formula]
    same = np.isclose(columns[fitted], then, _ROUNDING, 0).all(axis=0)
    return bool((same & ~sample.regressors.constant[: sample.k_formula]).any())


def require_fitted_order(
    sample: Sample, frame: pd.DataFrame, labelled: bool, ids: Any, positions: Array
) -> None:
    """Refuse rows that were matched by position, if their ids or other columns contradict that.

    Parameters
    ----------
    sample : Sample
        The fit's.
    frame : DataFrame
        The new data.
    labelled : bool
        Whether the data came with an index. That of arrays and polars frames only counts the rows.
    ids : str, array or None
        As ``predict`` got it.
    positions : array
        For each row of ``frame`` its place in the sample, or -1 if the fit left it out.
    """
    used = positions >= 0
    moved = _other_keys(sample, frame, labelled, ids, used)
    if moved is None and not has_fitted_response(sample, frame, positions):
        moved = _reordered_column(sample, frame, used)
    if moved is not None:
        options = "ids=" if sample.panel is None else "ids= and time="
        raise MatchingError(
            f"The new data can be matched to the fit only by position, yet {moved}. Fit again "
            f"with column names in {options}, or put the rows in the fit's order and pass "
            "ids=False."
        )


def _other_keys(
    sample: Sample, frame: pd.DataFrame, labelled: bool, ids: Any, used: Array
) -> str | None:
    """Words for a panel's units or periods, if the new data have them and they differ."""
    if (panel := sample.panel) is None:
        return None
    absent = isinstance(ids, str) and ids != "index" and variable(frame, ids) is None
    if ids is not None and not absent:
        labels, source = row_labels(frame, labelled, ids)
        if (find_labels(labels[used], panel.unit_labels) != panel.units).any():
            return f"their units ({source}) differ"
    if panel.time is None or (periods := variable(frame, panel.time)) is None:
        return None
    differ = (find_labels(periods[used], panel.period_labels) != panel.periods).any()
    return f"their periods (column {panel.time}) differ" if differ else None


def _reordered_column(sample: Sample, frame: pd.DataFrame, used: Array) -> str | None:
    """Words for a column that is no input of the prediction, and holds the fit's values, moved."""
    source = sample.source
    fitted = source.variables if source.frame is None else source.frame[source.rows.keep]
    if source.design.formula is None:
        return None
    inputs = _read_by(sample, "exog", "endogenous")
    inputs.update(*(each.columns for each in source.factors if not _is_panel_key(sample, each)))
    inputs.update(*(each.slopes for each in source.factors if not _is_panel_key(sample, each)))
    for name in _single_names(frame).intersection(_single_names(fitted)):
        if name in inputs or frame[name].dtype.name == "geometry":
            continue
        try:
            both = _joined(fitted[name], frame[name][used])
            codes = pd.factorize(both)[0] + 1
        except TypeError:  # lists cannot be hashed
            continue
        then, now = np.split(codes, 2)
        size = codes.max() + 1
        counts = np.bincount(now, minlength=size) - np.bincount(then, minlength=size)
        foreign = counts[counts > 0].sum()  # rows that the fit left out may have moved in
        if foreign <= np.sum(~used) and np.sum(then != now) > 2 * foreign:
            return f"their column {name} is in another order"
    return None


def _single_names(frame: pd.DataFrame) -> pd.Index:
    return frame.columns.drop_duplicates(keep=False)


def _joined(then: pd.Series, now: pd.Series) -> Any:
    """Both columns' values, with no rounding to a common type."""
    first = as_index(then)
    second = as_index(now)
    if first.dtype == second.dtype:
        return first.append(second)
    return np.append(first.to_numpy(object), second.to_numpy(object))


def _is_panel_key(sample: Sample, factor: Factor) -> bool:
    """Whether the factor's levels are the panel's units or its periods."""
    keys = () if sample.panel is None else (sample.panel.units, sample.panel.periods)
    levels = pd.factorize(factor.codes)[0]
    return any(np.array_equal(levels, pd.factorize(key)[0]) for key in keys)


def _read_by(sample: Sample, *roles: str) -> set[str]:
    """The variables of the data that these parts of the formula read."""
    design = sample.source.design
    if not isinstance(design, Design):
        return set()
    names = variables_of(term for role in roles for term in design.roles[role])
    return {name for name in names if name in sample.source.variables}


def _numbers(column: pd.Series) -> Array:
    return pd.to_numeric(plain_column(column), errors="coerce").to_numpy(float, na_value=np.nan)
