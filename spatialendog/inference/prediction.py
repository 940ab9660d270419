"""Predictions from S y = X beta + e."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.checks import check_choice
from spatialendog.exceptions import BoundaryWarning, NotApplicableError, warn
from spatialendog.inference.conditioning import least_squares
from spatialendog.inference.process import Process
from spatialendog.inputs.labels import as_frame
from spatialendog.inputs.new_data import has_every_unit, places
from spatialendog.inputs.new_terms import regressors_on
from spatialendog.inputs.trend_rows import units_of
from spatialendog.inputs.weights import Weights


@dataclass(frozen=True)
class Predictor:
    """A prediction's places, read once, at which any estimates can then be evaluated."""

    kind: str
    regressors: Array  #: with Durbin lags, without controls
    levels: Sequence[Array]  #: of each absorbed factor
    units: Array  #: each place's position in the sample; -1 for a new one
    weights: Sequence[Weights] | None  #: None for rows that need no neighbours
    reported: Array
    index: pd.Index

    def process(self, results: Any) -> Process | None:
        """S at the estimates, on these places."""
        model = results.model
        return model._process(results.params, self.weights) if model.k_spatial else None

    def values(self, results: Any, process: Process | None = None) -> Array:
        """The predictions at the estimates of ``results``, whose ``process`` may be known."""
        trend = self.regressors @ results.params.to_numpy()[: self.regressors.shape[1]]
        trend += self.effects([each.to_numpy() for each in results.fixed_effects.values()])
        fixed = np.append(results._fixed_trend(), 0)[self.units]  # a new place's control is zero
        if results.model.k_spatial:
            process, y = process or self.process(results), results.model.sample.y
            return self.spread(process, (trend + fixed)[:, None], y[:, None])[:, 0]
        parts = {"trend": trend, "signal": fixed}
        return parts.get(self.kind, trend + fixed)[self.reported]

    def effects(self, effects: Sequence[Array]) -> Array | int:
        """The sum of the absorbed effects at each place."""
        return sum(values[codes] for values, codes in zip(effects, self.levels, strict=True))

    def spread(self, process: Process | None, trend: Array, y: Array) -> Array:
        """The predictions for each column of ``trend`` and of the sample's y. They are linear."""
        if process is None or self.kind == "trend":
            return trend[self.reported]
        return _spatial(self.kind, process, trend, y)[self.reported]


def predict(results: Any, exog: Any, kind: str, weights: Any, ids: Any) -> pd.Series:
    """See ``SpatialResults.predict``."""
    predictor = read_predictor(results, exog, kind, weights, ids)
    return pd.Series(predictor.values(results), predictor.index, name=predictor.kind)


def read_predictor(results: Any, exog: Any, kind: str, weights: Any, ids: Any) -> Predictor:
    """Read the arguments of ``predict``."""
    kind = check_choice("kind", kind, ["reduced", "trend", "signal", "conditional", "blp"])
    model = results.model
    if kind == "trend" and exog is not None and weights is None and not model.sample.lags:
        frame, labelled = as_frame(exog)
        if not has_every_unit(model.sample, frame, labelled, ids):
            return _trend_of_any_rows(results, frame, labelled, ids)
    where = places(replace(model.sample, weights=model._all_weights), exog, weights, ids)
    if not model.k_spatial and kind != "trend" and (kind == "blp" or weights is not None):
        raise NotApplicableError(
            "An eigenvector filter is no model of the spatial process, so it gives no best linear "
            'predictor and nothing at new places. Use kind="trend", or fit SAR or MESS.'
        )
    units = np.arange(len(where.regressors))
    units[model.nobs :] = -1
    predictor = Predictor(
        kind, where.regressors, where.levels, units, where.weights, where.reported, where.index
    )
    process = predictor.process(results)
    if process is not None and kind in ("reduced", "blp") and not process.admissible:
        warn(
            "The spatial estimate is outside its admissible range for this W, so the prediction "
            "is not an equilibrium of the model.",
            BoundaryWarning,
        )
    return predictor


def _trend_of_any_rows(results: Any, frame: pd.DataFrame, labelled: bool, ids: Any) -> Predictor:
    sample, units = results.model.sample, np.full(len(frame), -1)
    columns = regressors_on(sample, frame)
    levels = [factor.codes_in(frame) for factor in sample.source.factors]
    if results.model.k_spatial and results._fixed_trend().any():
        units = units_of(sample, frame, labelled, ids, columns)
    return Predictor("trend", columns, levels, units, None, np.arange(len(frame)), frame.index)


def _spatial(kind: str, process: Process, trend: Array, y: Array) -> Array:
    """``y`` is observed on the first rows; any further rows are new places. Both are blocks."""
    if kind == "reduced":
        return process.unfilter(trend)
    completed, new = np.zeros(trend.shape), np.arange(len(y), len(trend))
    completed[: len(y)] = y
    if len(new):
        # The best linear predictor minimises |B(S y - X beta)| over the unobserved part of y.
        gap = process.whiten(trend - process.filter(completed))
        completed[new] = least_squares(process, new, gap)
    filtered = process.filter(completed)
    innovations = process.whiten(filtered - trend)
    signal = (completed - filtered) + (filtered - trend - innovations)
    if kind != "blp":
        return signal + trend * (kind == "conditional")
    # Leaving one unit out at a time, that minimum is one Newton step in its y.
    slope = process.filter(process.whiten(innovations, transpose=True), transpose=True)
    return completed - slope / process.precisions[:, None]
