"""Regressors and weights for a prediction, matched to the fitted sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import (
    DataError,
    MatchingError,
    MissingRowsWarning,
    RowOrderWarning,
    WeightsError,
    WeightsWarning,
    issue,
    listing,
    warn,
)
from spatialendog.inputs.columns.label_checks import check_labels
from spatialendog.inputs.columns.labels import as_frame, as_index, canonical, locate
from spatialendog.inputs.formula.design import Design
from spatialendog.inputs.formula.lag_calls import lags_by_other_weights
from spatialendog.inputs.formula_lags import require_constant_weights, spatial_lags
from spatialendog.inputs.new_data.all_places import columns_on_all_places
from spatialendog.inputs.new_data.panel_rows import fitted_and_new_rows, fitted_rows
from spatialendog.inputs.new_data.same_rows import require_fitted_order
from spatialendog.inputs.new_data.terms import regressors_on
from spatialendog.inputs.regressors import NO_COLUMN
from spatialendog.inputs.rows.effects import Factor, variable
from spatialendog.inputs.rows.ids import check_keys, match_labels, row_labels
from spatialendog.inputs.rows.imputation import Predictors
from spatialendog.inputs.rows.matching import Rows
from spatialendog.inputs.rows.numbering import Reader
from spatialendog.inputs.rows.panel import Panel
from spatialendog.inputs.rows.unobserved import PartialWeights, unobserved_rows
from spatialendog.inputs.sample import Sample
from spatialendog.inputs.weights.arranged import Weights, arrange
from spatialendog.inputs.weights.forms import is_several
from spatialendog.linalg.graph import with_data
from spatialendog.linalg.operator import LagOperator


@dataclass(frozen=True)
class Places:
    """The sample's units followed by any new ones, and which of them to report."""

    regressors: Array  #: with Durbin lags, without controls
    weights: tuple[Weights, ...]
    reported: Array
    index: pd.Index
    levels: tuple[Array, ...] = ()  #: of each absorbed factor
    frame: pd.DataFrame | None = None  #: the new data, with a row for each of ``reported``
    slopes: tuple[Array | None, ...] = ()  #: the variables of each factor's absorbed slopes


def check_new_labels(sample: Sample, exog: Any, ids: Any) -> None:
    """Check the ids, periods and levels of new data, as the fit checked its own."""
    source = sample.source
    frame = as_frame(exog)[0]
    time = sample.panel and sample.panel.time
    notes = check_keys(frame, source.ids if ids is None else ids, time)
    factors = [factor for factor in source.factors if factor.is_in(frame)]
    notes += check_labels((name, variable(frame, name)) for f in factors for name in f.columns)
    notes += source.design.check_variables(frame)
    issue(dict.fromkeys(notes))


def places(sample: Sample, exog: Any, weights: Any, ids: Any) -> Places:
    """The regressors and weights of a prediction on the fitted map, or on an extension of it.

    Parameters
    ----------
    sample : Sample
        The fit's.
    exog : frame or None
        New values for fitted places, and with ``weights`` for new places too.
    weights : weights or None
        Over the fitted places and the new ones.
    ids : str, array, False or None
        What identifies the rows of ``exog``; by default the fit's column.
    """
    n = len(sample.y)
    factors = sample.source.factors
    panel = sample.panel
    levels = tuple(factor.codes for factor in factors)
    slopes = tuple(factor.slope_values for factor in factors)
    if exog is None and weights is None:
        given = sample.regressors.values, sample.weights, np.arange(n), sample.index, levels
        return Places(*given, slopes=slopes)
    columns = sample.regressors.values[:, : sample.k_formula]
    reported = np.arange(n)
    index = sample.index
    new_ids = sample.weights[0].ids[:0]
    frame = None
    if exog is not None:
        frame, labelled = as_frame(exog)
        ids = sample.source.ids if ids is None else ids
        _require_row_numbers(sample, ids)
        if weights is None:
            reported = _same_units(sample, frame, labelled, ids)
            frame = frame[reported >= 0]
            reported = reported[reported >= 0]
        elif panel is not None:
            reported, panel = fitted_and_new_rows(sample, frame, labelled, ids)
            new_ids = panel.pairs(slice(n, None))
        else:
            reported, new_ids = _old_and_new_units(sample, frame, labelled, ids)
        columns = np.vstack([columns, np.empty((len(new_ids), columns.shape[1]))])
        columns[reported] = regressors_on(sample, frame, reported)
        index = frame.index
        levels = tuple(_levels(factor, frame, reported, len(new_ids)) for factor in factors)
        rows = np.append(np.arange(n), np.full(len(new_ids), -1))
        pairs = zip(factors, levels, strict=True)
        slopes = tuple(each.slopes_at(frame, reported, rows, codes) for each, codes in pairs)
    matched = (*sample.weights, *sample.other_weights)
    if weights is not None:
        pairs_of_weights = paired_with_fitted(sample, weights, has_new_places=len(new_ids) > 0)
        new = _new_weights(sample, pairs_of_weights, new_ids, panel, levels, slopes, columns)
        matched = (*new, *matched[len(new) :])
    regressors = with_lags(sample, columns, matched, frame, reported)
    matched = matched[: len(sample.weights)]
    return Places(regressors, matched, reported, index, levels, frame, slopes)


def _require_row_numbers(sample: Sample, ids: Any) -> None:
    """A fit without ids, on a W without ids, knows its units by the numbers of their rows alone."""
    fitted = sample.weights[0]
    source = sample.source
    if source.rows.labels is not None or fitted.counted_from is None:
        return
    if not isinstance(ids, str) or ids == "index":
        return
    known = (
        "Neither the fit nor its W had ids, so its units are known by their row numbers, from "
        f"{fitted.counted_from}"
    )
    remedy = f'Fit again with ids="{ids}".'
    column = None if source.frame is None else variable(source.frame, ids)
    if column is None:
        warn(f"{known}. {ids} is taken to hold those. If it does not: {remedy}", RowOrderWarning)
    elif not np.array_equal(canonical(as_index(column)[source.rows.keep]), fitted.ids):
        raise MatchingError(f"{known}, and {ids} holds other values. {remedy}")


def with_lags(
    sample: Sample,
    columns: Array,
    weights: tuple[Weights, ...],
    frame: pd.DataFrame | None,
    reported: Array,
) -> Array:
    """The regressors on new places: the formula's columns, Durbin lags and islands' dummies.

    Parameters
    ----------
    sample : Sample
        The fit's, which says what is lagged.
    columns : array of shape (places, k_formula)
    weights : tuple of Weights
        Over those places, one for each of the fit's and then for its ``other_weights``.
    frame : DataFrame or None
        The new data.
    reported : array of int
        The place of each of its rows.
    """
    unlisted: dict[str | None, Array] = {None: np.ones(len(columns))}
    if sample.spatial or any(lag.left_out for lag in sample.lags):
        products = spatial_lags(weights, weights[len(sample.weights) :])
        every = columns_on_all_places(sample, frame, reported, len(columns), products)
        unlisted.update(zip(every.names, every.values.T, strict=True))
        columns = columns.copy()
        for position, column in sample.spatial_columns.items():
            columns[:, position] = unlisted[column.name]
    lags = []
    for lag in sample.lags:
        values = unlisted[lag.left_out] if lag.column == NO_COLUMN else columns[:, lag.column]
        lags.append(weights[lag.weights].lag(values))
    return np.column_stack([columns, *lags, *(weights[j].is_island for j in sample.islands)])


def other_map_advice(sample: Sample) -> str:
    """How to say that the new data are another map."""
    advice = "For another map, give its units ids that the fit lacks, in the data and in W"
    if sample.panel is not None:
        return f"{advice}."
    return f"{advice}; or put its rows in W's order, and pass W= with ids=False."


def _levels(factor: Factor, frame: pd.DataFrame, reported: Array, added: int) -> Array:
    """The level of every place. Fitted rows keep theirs if the new data do not say.

    Parameters
    ----------
    factor : Factor
        An absorbed factor of the fit.
    frame : DataFrame
        The new data.
    reported : array of int
        The place of each of its rows.
    added : int
        The number of new places, which follow the fitted ones.
    """
    if not added and not factor.is_in(frame):
        return factor.codes
    codes = np.append(factor.codes, np.zeros(added, dtype=int))
    codes[reported] = factor.codes_in(frame)
    return codes


def has_every_unit(sample: Sample, frame: pd.DataFrame, labelled: bool, ids: Any) -> bool:
    """Whether the rows of ``frame`` are the fit's units, each once."""
    try:
        _same_units(sample, frame, labelled, sample.source.ids if ids is None else ids)
    except (DataError, MatchingError):
        return False
    return True


def _same_units(sample: Sample, frame: pd.DataFrame, labelled: bool, ids: Any) -> Array:
    """Each row's position in the sample; -1 for a row that the fit left out.

    Without new weights, the new data must hold every fitted unit once.

    Parameters
    ----------
    sample : Sample
        The fit's.
    frame : DataFrame
        The new data.
    labelled : bool
        Whether its index came from the user.
    ids : str, array, False or None
        What identifies its rows. False matches them by position, and None by the index if both the
        fit's data and these have one.
    """
    rows = sample.source.rows
    n = len(sample.y)
    if sample.panel is not None:
        return fitted_rows(sample, frame, labelled, ids)
    if ids is not None and ids is not False:
        labels = row_labels(frame, labelled, ids)[0]
        positions = locate(labels, sample.weights[0].ids)
        left_out = rows.labels[~rows.keep].dropna().unique() if rows.labels is not None else None
        known = positions >= 0
        if left_out is not None and len(left_out):
            known |= locate(labels, left_out, strict=False) >= 0
    elif ids is False or not labelled or not rows.labelled or frame.index.equals(rows.index):
        if len(frame) not in (n, len(rows.index)):
            raise DataError(
                f"The new data have {len(frame)} rows but the fit has {n}. Give every unit's "
                f"values, or pass W= and ids= for new places.{_trend_advice(sample)}"
            )
        positions = np.where(rows.keep, rows.keep.cumsum() - 1, -1)
        positions = np.arange(n) if len(frame) == n else positions
        if ids is not False:
            require_fitted_order(sample, frame, labelled, ids, positions)
        return positions
    elif rows.labels is not None or not rows.index.is_unique:
        raise MatchingError("The fit's index does not identify these rows. Pass ids= to predict.")
    elif frame.index.equals(pd.RangeIndex(len(rows.index))) and frame.index.isin(rows.index).all():
        raise MatchingError(
            "The new data are numbered 0, 1, ..., and the fit's index holds those numbers in "
            "another order, so they could be labels or positions. Put the rows in the fit's "
            "order, with its index or with ids=False."
        )
    else:
        labels = frame.index
        positions = sample.index.get_indexer(labels)
        known = labels.isin(rows.index)
    counts = np.bincount(positions[positions >= 0], minlength=n)
    if not known.all() or (counts != 1).any():
        problem = (
            f"have units that the fit lacks ({listing(labels[~known])})"
            if not known.all()
            else f"lack or repeat the rows labelled {listing(sample.index[counts != 1])}"
        )
        by_position = " To match by position, pass ids=False." * (
            len(frame) in (n, len(rows.index))
        )
        raise MatchingError(
            f"The new data {problem}. Give one row for each unit of the fit, or pass a W over old "
            f"and new places.{by_position}{_trend_advice(sample)}"
        )
    return positions


def _trend_advice(sample: Sample) -> str:
    if sample.is_spatial_lag.any():
        return " Even the trend needs the neighbours, for its Durbin terms."
    if sample.islands:
        return " Even the trend needs the neighbours, to tell which rows are islands."
    return ' kind="trend" takes any rows.'


def _old_and_new_units(
    sample: Sample, frame: pd.DataFrame, labelled: bool, ids: Any
) -> tuple[Array, pd.Index]:
    """Each row's position among the old units followed by the new, and the new units' ids."""
    old = sample.weights[0].ids
    by_index = sample.weights[0].matched == "by index"
    if ids is None and not (by_index and labelled):
        raise MatchingError(
            'New places are matched to W by id. Pass ids="<column>" or ids="index" to predict, '
            f"with ids of the kind that the fitted W has. {other_map_advice(sample)}"
        )
    labels, source = row_labels(frame, labelled, "index" if ids is None else ids)
    positions = locate(labels, old)
    if ids is None and (positions >= 0).all() and len(frame) < len(old):
        # A frame of new places with a fresh 0, 1, ... index would pass for old ones.
        raise MatchingError(
            "The index of the new data holds only ids of fitted units. If that is meant, pass "
            f'ids="index"; otherwise give the new places their ids in W. {other_map_advice(sample)}'
        )
    match_labels(labels, labels.dropna().unique(), source)  # refuses missing and repeated ids
    new = positions < 0
    positions[new] = len(old) + np.arange(new.sum())
    return positions, labels[new]


def _new_weights(
    sample: Sample,
    pairs: Sequence[tuple[Any, Weights]],
    new_ids: pd.Index,
    panel: Panel | None,
    levels: Sequence[Array],
    slopes: Sequence[Array | None],
    columns: Array,
) -> tuple[Weights, ...]:
    """The new weights on the old units followed by the new, on the scale of the fit.

    Parameters
    ----------
    sample : Sample
        The fit's.
    pairs : sequence of tuples
        Each of the new weights, with the fitted ones that it replaces.
    new_ids : Index
        The places that the fit lacks.
    panel : Panel or None
        Of the fitted rows followed by the new ones.
    levels, slopes : sequence of arrays
        For each absorbed factor, the level of those rows, and the variables of any slopes.
    columns : array of shape (rows, k_formula)
        The formula's columns on those rows. They and ``levels`` help to predict unobserved rows.
    """
    read = [_read(sample, *pair, new_ids, panel) for pair in pairs]
    keys = np.empty(0, dtype=int)
    unobserved = [keys] * len(read)
    if panel is not None and sample.source.absent == "unobserved":
        keys, unobserved = unobserved_rows(panel, [w_ids for _, w_ids, _ in read])
    arranged = []
    for (matrix, w_ids, positions), further, (_, fitted) in zip(
        read, unobserved, pairs, strict=True
    ):
        weights = on_fitted_scale(matrix, w_ids, np.append(positions, further), fitted)
        if panel is not None and len(keys):
            formula = replace(sample.regressors.take(slice(sample.k_formula)), values=columns)
            predictors = Predictors(
                levels, _fitted_exogenous(fitted, len(positions)), formula, slopes
            )
            weights = PartialWeights.of(weights, panel, keys, predictors)
        if fitted.normalisation != "row-standardised":
            _check_scale(weights, fitted)
        arranged.append(weights)
    return tuple(arranged)


def _read(
    sample: Sample, given: Any, fitted: Weights, new_ids: pd.Index, panel: Panel | None
) -> tuple[Sparse, pd.Index, Array]:
    """One new matrix, its ids, and the position in it of each fitted and each new place.

    ``given`` takes the place of the ``fitted`` weights. The rest is as in ``_new_weights``.
    """
    if panel is None:
        labels = as_index([*sample.weights[0].ids.tolist(), *new_ids.tolist()])
    else:
        labels = panel.unit_labels
    left_out = _left_out(sample.source.rows, fitted)
    listed = as_index([*labels.tolist(), *left_out])
    used = np.arange(len(listed)) < len(labels)
    reader = Reader(
        listed, "fitted and new places", keep=used, fitted=fitted, is_for_new_places=True
    )
    try:
        if panel is None:
            read = reader.one(given)
            positions = match_labels(labels, read.ids, reader.source)
        else:
            read, positions = panel.stack(given, reader)
    except MatchingError as error:
        raise MatchingError(
            f"W must hold every fitted place, and every new one. {error} {other_map_advice(sample)}"
        ) from error
    issue(reader.notes)
    return read.matrix, read.ids, positions


def _left_out(rows: Rows, fitted: Weights) -> list[Any]:
    """The ids of the rows that the fit left out, which show where its ids start."""
    if rows.labels is not None:
        return rows.labels[~rows.keep].tolist()
    by_number = fitted.ids.equals(pd.Index(np.flatnonzero(rows.keep)))
    return np.flatnonzero(~rows.keep).tolist() if by_number else []


def _fitted_exogenous(fitted: Weights, count: int) -> Array:
    """What predicted the fit's unobserved rows, on ``count`` places. New ones add nothing to it."""
    if not isinstance(fitted, PartialWeights):
        return np.empty((count, 0))
    exogenous = fitted.imputation.exogenous
    return np.pad(exogenous, [(0, count - len(exogenous)), (0, 0)])


def one_for_each(sample: Sample, given: Any) -> list[Any]:
    """The argument ``W`` as a list, with an entry for each of the fit's weights."""
    given = list(given) if is_several(given) else [given]
    count = len(sample.weights)
    if len(given) not in (count, count + len(sample.other_weights)):
        others = " Those of slag(x, other) may follow, all or none." * bool(sample.other_weights)
        raise WeightsError(f"The fit has {count} weights matrices. Pass as many.{others}")
    return given


def paired_with_fitted(
    sample: Sample, given: Any, has_new_places: bool
) -> list[tuple[Any, Weights]]:
    """Each entry of ``W``, with the fitted weights that it replaces.

    Those of ``slag(x, other)`` follow the model's own. On the fitted places they may be left out.
    """
    given = one_for_each(sample, given)
    design = sample.source.design
    fitted = sample.weights
    if isinstance(design, Design) and sample.spatial:
        require_constant_weights(design, given)
        if len(given) > len(fitted):
            fitted = (*fitted, *sample.other_weights)
        elif has_new_places and any(map(lags_by_other_weights, design.regressor_codes())):
            example = ", ".join([*["w"] * len(fitted), *design.other_weights])
            raise WeightsError(
                f"The formula lags by {listing(design.other_weights)}, which the fit knows on its "
                f"own places only. Pass those weights over the new ones too, as in W=[{example}]."
            )
    return list(zip(given, fitted, strict=False))


def on_fitted_scale(matrix: Sparse, w_ids: pd.Index, positions: Array, fitted: Weights) -> Weights:
    """New weights, cut and normalised as the fitted ones were.

    Parameters
    ----------
    matrix : csr_array of shape (m, m)
        The new W, as it was read.
    w_ids : Index
        The ids of its m rows.
    positions : array of int
        The row of ``matrix`` for each place of the prediction.
    fitted : Weights
    """
    if cut := len(w_ids) - len(positions):
        warn(f"{cut} units of W are neither fitted nor new and were cut.", MissingRowsWarning)
    weights = arrange(matrix, w_ids, positions, "by id", "r" if fitted.transform == "r" else None)
    if fitted.divisor != 1:  # the spatial parameter belongs to the fitted scale
        scaled = LagOperator(weights.matrix / fitted.divisor, weights.operator.units)
        return replace(weights, operator=scaled)
    if weights.normalisation != fitted.normalisation in ("row-standardised", "binary"):
        raise WeightsError(
            f"The fitted W is {fitted.normalisation} but the new one is "
            f"{weights.normalisation}. Scale the new W in the same way."
        )
    return weights


def _check_scale(new: Weights, fitted: Weights) -> None:
    """Warn if the links that both matrices have are typically heavier or lighter in the new one."""
    n = len(fitted.ids)
    old = fitted.matrix
    ratios = new.matrix[:n, :n].multiply(with_data(old, 1 / old.data)).data
    if len(ratios) and abs((ratio := np.median(ratios)) - 1) > 0.01:
        warn(
            f"On the links that they share, the new W's weights are typically {ratio:.3g} times "
            "the fitted ones. The spatial parameter holds for the fitted scale only: unless that "
            "change is meant, pass the new W scaled like the one given to the model.",
            WeightsWarning,
        )
