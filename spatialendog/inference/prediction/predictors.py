"""Predictions from S y = X beta + e."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, cg, spsolve

from spatialendog._typing import Array
from spatialendog.checks import check_choice
from spatialendog.estimation.process import Process, backward, forward
from spatialendog.exceptions import (
    BoundaryWarning,
    DataError,
    InferenceWarning,
    MatchingError,
    NotApplicableError,
    warn,
)
from spatialendog.inputs.columns.frames import as_vector, collected
from spatialendog.inputs.columns.labels import as_frame
from spatialendog.inputs.new_data.fitted_map import (
    Places,
    check_new_labels,
    has_every_unit,
    other_map_advice,
    places,
)
from spatialendog.inputs.new_data.other_map import other_places, response_on, which_map
from spatialendog.inputs.new_data.same_rows import has_fitted_response, shares_a_regressor
from spatialendog.inputs.new_data.terms import regressors_on
from spatialendog.inputs.new_data.time_lags import with_time_lags
from spatialendog.inputs.new_data.trend_rows import units_of
from spatialendog.inputs.variance_weights import VarianceWeights, scaled_weights
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.linalg.projection import sum_of_effects

_USE_Y = ("signal", "conditional", "blp")
_FEW_PLACES = 50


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
    y: Array | None = None  #: of another map; otherwise the fit's own is used
    #: The root of each place's regression weight. The ``weights`` have been scaled by it.
    scale: Array | None = None
    lacks_scale: str = ""  #: the error for what needs the new places' weights, if they have none
    slopes: Sequence[Array | None] = ()  #: for each factor, the variables of its absorbed slopes

    def observed(self, results: Any) -> Array:
        """The y of the first places. That of any others is unknown."""
        return results.model.sample.y if self.y is None else self.y

    def process(self, results: Any) -> Process | None:
        """S at the estimates, on these places."""
        model = results.model
        return model._process(results.params, self.weights) if model._has_process else None

    def values(self, results: Any, process: Process | None = None, effects: Any = None) -> Array:
        """The predictions at the estimates, whose ``process`` and ``effects`` may be known."""
        effects = effects or results.fixed_effects
        trend = self.regressors @ results.params.to_numpy()[: self.regressors.shape[1]]
        trend += self.effects([each.to_numpy() for each in effects.values()])
        fixed = np.append(results._fixed_trend(), 0)[self.units]  # a new place's control is zero
        if results.model._has_process:
            process = process or self.process(results)
            y = self.observed(results)
            return self.spread(process, (trend + fixed)[:, None], y[:, None])[:, 0]
        parts = {"trend": trend, "signal": fixed}
        return parts.get(self.kind, trend + fixed)[self.reported]

    def effects(self, effects: Sequence[Array]) -> Array | int:
        """The sum of the absorbed effects at each place."""
        return sum_of_effects(effects, self.levels, self.slopes)

    def spread(self, process: Process | None, trend: Array, y: Array) -> Array:
        """The predictions for c pairs of a trend and an observed y. They are linear in both.

        Parameters
        ----------
        process : Process or None
            None for an eigenvector filter.
        trend : array of shape (places, c)
            X beta, with any effects and controls.
        y : array of shape (observed places, c)

        Returns
        -------
        array of shape (reported places, c)
        """
        if process is None or self.kind == "trend":
            return trend[self.reported]
        if self.scale is None:
            return _spatial(self.kind, process, trend, y)[self.reported]
        scale = self.scale[:, None]
        found = _spatial(self.kind, process, scale * trend, scale[: len(y)] * y)
        return (found / scale)[self.reported]


def predict(results: Any, exog: Any, kind: str, weights: Any, ids: Any) -> pd.Series:
    """See ``SpatialResults.predict``."""
    predictor = read_predictor(results, exog, kind, weights, ids)
    return pd.Series(predictor.values(results), predictor.index, name=predictor.kind)


def read_predictor(results: Any, exog: Any, kind: str, weights: Any, ids: Any) -> Predictor:
    """Read the arguments of ``predict``."""
    kind = check_choice("kind", kind, ["reduced", "trend", "signal", "conditional", "blp"])
    model = results.model
    exog = collected(exog)
    ids = as_vector(ids)
    if exog is not None:
        check_new_labels(model.sample, exog, ids)
        exog = with_time_lags(model.sample, exog, ids)
    needs_weights = model.sample.is_spatial_lag.any() or model.sample.islands
    if kind == "trend" and exog is not None and weights is None and not needs_weights:
        frame, labelled = as_frame(exog)
        if not has_every_unit(model.sample, frame, labelled, ids):
            return _trend_of_any_rows(results, frame, labelled, ids)
    if not model._has_process and kind != "trend" and (kind == "blp" or weights is not None):
        raise NotApplicableError(
            "An eigenvector filter is no model of the spatial process, so it gives no best linear "
            'predictor and nothing at new places. Use kind="trend", or fit SAR or MESS.'
        )
    sample = replace(model.sample, weights=model._raw_weights)
    y = None
    is_other_map, weights = which_map(sample, exog, weights, ids)
    if is_other_map:
        where = other_places(sample, exog, weights, ids)
        units = np.full(len(where.regressors), -1)
        as_many = ids is False and len(units) == model.nobs
        if as_many and has_fitted_response(sample, where.frame, where.reported):
            units = where.reported  # the fit's own rows after all, which keep their controls
        y = response_on(sample, where.frame, kind) if kind in _USE_Y else np.empty(0)
    else:
        where = places(sample, exog, weights, ids)
        units = np.arange(len(where.regressors))
        units[model.nobs :] = -1
        _check_fitted_rows(results, where, kind, weights is not None, ids)
    predictor = Predictor(
        kind,
        where.regressors,
        where.levels,
        units,
        where.weights,
        where.reported,
        where.index,
        y,
        slopes=where.slopes,
    )
    if sample.source.var_weights is not None:
        predictor = _with_var_weights(predictor, sample.source.var_weights, where.frame)
    process = predictor.process(results)
    if process is not None and kind in ("reduced", "blp") and not process.admissible:
        warn(
            "The spatial estimate is outside its admissible range for this W, so the prediction "
            "is not an equilibrium of the model.",
            BoundaryWarning,
        )
    return predictor


def _with_var_weights(
    predictor: Predictor, fitted: VarianceWeights, frame: pd.DataFrame | None
) -> Predictor:
    """The predictor on scaled rows. Regression weights in ``frame`` replace the fitted ones."""
    assert predictor.weights is not None
    new = predictor.units < 0
    scale = fitted.scale[predictor.units]
    lacks = ""
    if (given := fitted.in_frame(frame)) is not None:
        scale[predictor.reported] = np.sqrt(given)
    elif new.any():  # any scale gives the same mean of y
        remedy = f"Add {fitted.column} to the new data."
        lacks = (
            "This prediction depends on the new places' variances, and so on their var_weights. "
        )
        lacks += remedy if fitted.column else "Fit again with a column's name in var_weights=."
        unknown_y = predictor.y is None and predictor.kind in _USE_Y
        if unknown_y or predictor.kind == "blp":
            raise DataError(lacks)
    weights = [scaled_weights(each, scale) for each in predictor.weights]
    return replace(predictor, weights=weights, scale=scale, lacks_scale=lacks)


def _check_fitted_rows(results: Any, where: Places, kind: str, new_map: bool, ids: Any) -> None:
    """Keep the fit's y, controls and effects from rows that only share ids with the fitted ones.

    Parameters
    ----------
    results : SpatialResults
    where : Places
        The new data, matched to the fitted rows.
    kind, ids
        As in ``predict``.
    new_map : bool
        Whether the user gave ``W``.
    """
    sample = results.model.sample
    frame = where.frame
    if frame is None:
        return
    borrowed = None  # what the prediction takes from the fitted rows
    if results.model.k_spatial and kind in _USE_Y:
        borrowed = sample.y_name
    elif results._fixed_trend().any() and (results.model._has_process or kind != "trend"):
        borrowed = "controls" if results.model._has_process else "spatial filter"
    elif new_map and len(frame) < len(where.regressors) and sample.panel is None:
        borrowed = "regressors at the places that the new data lack"
    elif new_map and not all(factor.is_in(frame) for factor in sample.source.factors):
        borrowed = "absorbed effects"
    if borrowed is None:
        return
    same_y = has_fitted_response(sample, frame, where.reported)
    if same_y is False:
        text = (
            f"Rows of the new data are matched to fitted ones but have another {sample.y_name}, "
            f"and the prediction takes the fit's {borrowed}. If that is meant, leave the response "
            f"out of the new data. {other_map_advice(sample)}"
        )
        if new_map or borrowed == sample.y_name:
            raise MatchingError(text)
        warn(text, InferenceWarning)
    elif same_y is None and new_map and ids is None and sample.source.ids is None:
        # Any two frames share the index 0, 1, ..., so it is no evidence that the places agree.
        columns = where.regressors[where.reported, : sample.k_formula]
        counted = frame.index.equals(pd.RangeIndex(len(frame)))
        if counted and not shares_a_regressor(sample, columns, where.reported):
            raise MatchingError(
                "The new data share only the index 0, 1, ... with the fit, and the prediction "
                f'takes the fit\'s {borrowed}. If they are the same places, pass ids="index". '
                f"{other_map_advice(sample)}"
            )


def _trend_of_any_rows(results: Any, frame: pd.DataFrame, labelled: bool, ids: Any) -> Predictor:
    """X beta on rows that need no neighbours, and so need not be the fit's."""
    sample = results.model.sample
    units = np.full(len(frame), -1)
    columns = regressors_on(sample, frame)
    levels = [factor.codes_in(frame) for factor in sample.source.factors]
    if results.model._has_process and results._fixed_trend().any():
        units = units_of(sample, frame, labelled, ids, columns)
    rows = np.arange(len(frame))
    factors = zip(sample.source.factors, levels, strict=True)
    slopes = [each.slopes_in(frame, codes) for each, codes in factors]
    return Predictor("trend", columns, levels, units, None, rows, frame.index, slopes=slopes)


def _spatial(kind: str, process: Process, trend: Array, y: Array) -> Array:
    """The predictions at every place, with shape (places, c).

    Parameters
    ----------
    kind : {"reduced", "signal", "conditional", "blp"}
    process : Process
    trend : array of shape (places, c)
    y : array of shape (observed places, c)
        The observed places come first, and any further ones are new.
    """
    if kind == "reduced":
        return process.unfilter(trend)
    completed = np.zeros(trend.shape)
    new = np.arange(len(y), len(trend))
    completed[: len(y)] = y
    if len(new):
        # The best linear predictor minimises |B(S y - X beta)| over the unobserved part of y.
        if process.observed is not process:  # zeros would enter the unobserved rows' effects
            completed[new] = process.unfilter(trend)[new]
        gap = process.whiten(trend - process.filter(completed))
        completed[new] += least_squares(process.observed, new, gap)
    filtered = process.filter(completed)
    innovations = process.whiten(filtered - trend)
    signal = (completed - filtered) + (filtered - trend - innovations)
    if kind != "blp":
        return signal + trend * (kind == "conditional")
    # Leaving one unit out at a time, that minimum is one Newton step in its y.
    slope = process.filter(process.whiten(innovations, transpose=True), transpose=True)
    return completed - slope / process.precisions[:, None]


def least_squares(process: Process, new: Array, gap: Array) -> Array:
    """The values at the rows ``new`` that minimise |F values - gap|, for each column of ``gap``.

    F has W's own pattern in a lag model. For exp(alpha W), or a product of two filters, it fills in
    on a network, and then only its products with vectors are affordable.

    Parameters
    ----------
    process : Process
        Gives F = BS, the filter that turns y into the innovations.
    new : array of shape (m,)
        The positions of the new places among the n rows.
    gap : array of shape (n, c)

    Returns
    -------
    array of shape (m, c)
    """
    if not process.operators[0].small and len(new) > _FEW_PLACES:

        def normal(values: Array) -> Array:
            padded = np.zeros(gap.shape)
            padded[new] = values.reshape(len(new), -1)
            return backward(process, forward(process, padded))[new].ravel()

        target = backward(process, gap)[new]
        sizes = np.maximum(np.linalg.norm(target, axis=0), 1e-300)
        system = LinearOperator((target.size, target.size), normal, dtype=float)
        values, failed = cg(system, np.ravel(target / sizes), rtol=1e-13, maxiter=1000)
        if not failed:
            return values.reshape(target.shape) * sizes
    block = process.columns(new)
    return spsolve((block.T @ block).tocsc(), block.T @ gap).reshape(len(new), -1)
