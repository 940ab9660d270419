"""Predictions from S y = X beta + e."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import spsolve

from spatialendog._typing import Array
from spatialendog.checks import check_choice
from spatialendog.exceptions import BoundaryWarning, NotApplicableError, warn
from spatialendog.inference.process import Process
from spatialendog.inputs.labels import as_frame
from spatialendog.inputs.new_data import has_every_unit, places
from spatialendog.inputs.new_terms import regressors_on
from spatialendog.inputs.trend_rows import units_of

_COLUMNS_AT_ONCE = 2000


def predict(results: Any, exog: Any, kind: str, weights: Any, ids: Any) -> pd.Series:
    """See ``SpatialResults.predict``."""
    kind = check_choice("kind", kind, ["reduced", "trend", "signal", "conditional", "blp"])
    model, params = results.model, results.params.to_numpy()
    if kind == "trend" and exog is not None and weights is None and not model.sample.lags:
        frame, labelled = as_frame(exog)
        if not has_every_unit(model.sample, frame, labelled, ids):
            return _trend_of_any_rows(results, frame, labelled, ids)
    sample = replace(model.sample, weights=model._all_weights)
    y, where = sample.y, places(sample, exog, weights, ids)
    trend = where.regressors @ params[: where.regressors.shape[1]]
    trend += _effects(results, where.levels)
    fixed = results._fixed_trend()
    if model.k_spatial:
        trend[: len(y)] += fixed  # at a new place the control takes its mean, zero
        values = _spatial(kind, model._process(params, where.weights), trend, y)
    elif kind == "trend":
        values = trend
    elif kind == "blp" or weights is not None:
        raise NotApplicableError(
            "An eigenvector filter is no model of the spatial process, so it gives no best linear "
            'predictor and nothing at new places. Use kind="trend", or fit SAR or MESS.'
        )
    else:
        values = fixed if kind == "signal" else trend + fixed
    return pd.Series(values[where.reported], where.index, name=kind)


def _effects(results: Any, levels: Sequence[Array]) -> Array | int:
    """The sum of the absorbed effects at these ``levels``."""
    pairs = zip(results.fixed_effects.values(), levels, strict=True)
    return sum(effects.to_numpy()[codes] for effects, codes in pairs)


def _trend_of_any_rows(results: Any, frame: pd.DataFrame, labelled: bool, ids: Any) -> pd.Series:
    sample, fixed = results.model.sample, results._fixed_trend()
    columns = regressors_on(sample, frame)
    trend = columns @ results.params.to_numpy()[: columns.shape[1]]
    trend += _effects(results, [factor.codes_in(frame) for factor in sample.source.factors])
    if results.model.k_spatial and fixed.any():
        trend += np.append(fixed, 0)[units_of(sample, frame, labelled, ids, columns)]
    return pd.Series(trend, frame.index, name="trend")


def _spatial(kind: str, process: Process, trend: Array, y: Array) -> Array:
    """``y`` is observed on the first rows; any further rows are new places."""
    if kind == "trend":
        return trend
    if kind in ("reduced", "blp") and not process.admissible:
        warn(
            "The spatial estimate is outside its admissible range for this W, so the prediction "
            "is not an equilibrium of the model.",
            BoundaryWarning,
        )
    if kind == "reduced":
        return process.unfilter(trend)
    completed, new = np.zeros(len(trend)), np.arange(len(y), len(trend))
    completed[: len(y)] = y
    if len(new):
        # The best linear predictor minimises |B(S y - X beta)| over the unobserved part of y.
        block = process.columns(new)
        gap = process.whiten(trend - process.filter(completed))
        completed[new] = spsolve((block.T @ block).tocsc(), block.T @ gap)
    filtered = process.filter(completed)
    innovations = process.whiten(filtered - trend)
    signal = (completed - filtered) + (filtered - trend - innovations)
    if kind != "blp":
        return signal + trend * (kind == "conditional")
    # Leaving one unit out at a time, that minimum is one Newton step in its y.
    slope = process.filter(process.whiten(innovations, transpose=True), transpose=True)
    chunks = np.array_split(np.arange(len(trend)), -(-len(trend) // _COLUMNS_AT_ONCE))
    curvature = [np.ravel(process.columns(chunk).power(2).sum(axis=0)) for chunk in chunks]
    return completed - slope / np.concatenate(curvature)
