"""A prediction on a map that has no fitted place, and so takes only the estimates from the fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, MatchingError, issue
from spatialendog.inputs.columns.labels import as_frame, canonical
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.new_data.fitted_map import (
    Places,
    on_fitted_scale,
    one_for_each,
    paired_with_fitted,
    with_lags,
)
from spatialendog.inputs.new_data.panel_rows import panel_of
from spatialendog.inputs.new_data.terms import regressors_on
from spatialendog.inputs.rows.effects import find_labels
from spatialendog.inputs.rows.ids import match_labels, row_labels
from spatialendog.inputs.rows.numbering import Reader
from spatialendog.inputs.sample import Sample
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.inputs.weights.forms import read_given


def which_map(sample: Sample, exog: Any, weights: Any, ids: Any) -> tuple[bool, Any]:
    """Whether a prediction is for another map than the fitted one.

    Returns
    -------
    is_other : bool
        True if ``ids=False`` says so, or neither the new data nor W holds a fitted unit.
    weights
        To use in the place of the argument, so that a W that was read here is not read again.
    """
    if exog is None or weights is None:
        return False, weights
    if ids is False:
        return sample.panel is None, weights
    frame, labelled = as_frame(exog)
    if (ids := _id_source(sample, ids)) is None:
        return False, weights
    fitted = sample.weights[0].ids if sample.panel is None else sample.panel.unit_labels
    labels = row_labels(frame, labelled, ids)[0]
    if (find_labels(labels, fitted) >= 0).any():
        return False, weights
    first, *others = one_for_each(sample, weights)
    if isinstance(first, Mapping):
        first = {period: read_given(block) for period, block in first.items()}
        blocks = list(first.values())
    else:
        first = read_given(first)
        blocks = [first]
    if canonical(labels).dtype.kind in "iu":
        blocks = [each.numbered(sample.weights[0].counted_from) for each in blocks]
    is_other = all((find_labels(each.ids, fitted) < 0).all() for each in blocks)
    return is_other, [first, *others]


def other_places(sample: Sample, exog: Any, weights: Any, ids: Any) -> Places:
    """The rows of ``exog``, in their own order, under their own W."""
    frame, labelled = as_frame(exog)
    ids = _id_source(sample, ids)
    pairs = paired_with_fitted(sample, weights, has_new_places=True)
    matched = tuple(_matched(sample, frame, labelled, ids, *pair) for pair in pairs)
    reported = np.arange(len(frame))
    regressors = with_lags(sample, regressors_on(sample, frame), matched, frame, reported)
    matched = matched[: len(sample.weights)]
    levels = tuple(factor.codes_in(frame) for factor in sample.source.factors)
    factors = zip(sample.source.factors, levels, strict=True)
    slopes = tuple(factor.slopes_in(frame, codes) for factor, codes in factors)
    return Places(regressors, matched, reported, frame.index, levels, frame, slopes)


def response_on(sample: Sample, frame: pd.DataFrame, kind: str) -> Array:
    """The other map's own y, as the formula writes it."""
    design = sample.source.design
    need = f'kind="{kind}" needs the observed {sample.y_name} of every place on the other map.'
    remedy = 'Or use kind="reduced", which needs none.'
    if not isinstance(design, Design):
        raise DataError(f"{need} Fit with from_formula, so that the new data can name it. {remedy}")
    try:
        response = design.response(sample.source.variables, frame)
        response.check_finite(frame.index)
    except DataError as error:
        raise DataError(f"{need} {error} {remedy}") from error
    return response.values[:, 0]


def _id_source(sample: Sample, ids: Any) -> Any:
    if ids is not None:
        return ids
    return sample.source.ids or ("index" if sample.source.rows.labels is None else None)


def _matched(
    sample: Sample, frame: pd.DataFrame, labelled: bool, ids: Any, given: Any, fitted: Weights
) -> Weights:
    """The other map's weights, ``given``, in the order of ``frame`` and on the fit's scale."""
    if sample.panel is not None:
        panel = panel_of(sample.panel, frame, labelled, ids)
        reader = Reader(panel.unit_labels, "the new data")
        read, positions = panel.stack(given, reader)
    elif ids is False:
        reader = Reader(None, "")
        read = reader.one(given)
        positions = np.arange(len(frame))
        if len(frame) != len(read.ids):
            raise MatchingError(
                f"With ids=False, W is another map, whose rows are those of the new data. But it "
                f"has {len(read.ids)} and they have {len(frame)}. Give a row for each, or for new "
                'places beside the fitted ones pass ids="<column>".'
            )
    else:
        labels, source = row_labels(frame, labelled, ids)
        reader = Reader(labels, source)
        try:
            read = reader.one(given)
            positions = match_labels(labels, read.ids, source)
        except MatchingError as error:
            raise MatchingError(f"{error} If the rows are in W's order, pass ids=False.") from error
    issue(reader.notes)
    return on_fitted_scale(read.matrix, read.ids, positions, fitted)
