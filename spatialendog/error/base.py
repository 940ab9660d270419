"""What the four models with spatial errors, and their results, share."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.base.model import SpatialModel
from spatialendog.base.results import SpatialResults
from spatialendog.error.effects import FilteredEffects
from spatialendog.error.process import ErrorProcess
from spatialendog.exceptions import Note, WeightsError
from spatialendog.inputs.rows.cutting import cut_again, match_weights
from spatialendog.inputs.rows.imputation import Predictors
from spatialendog.inputs.sample import Sample
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.inputs.weights.forms import is_several
from spatialendog.linalg.operator import LagOperator
from spatialendog.sar.limits import limit_notes


class ErrorModel(SpatialModel):
    """y = rho Wy + X beta + u with u = lambda Mu + e, where rho may be absent."""

    _spatial_parameter = "lambda"
    _process_class = ErrorProcess
    _why_no_var_weights = ""
    _has_lag: ClassVar[bool] = False
    _own_error_weights: Weights | None = None

    def _spatial_names(self) -> list[str]:
        return ["rho", "lambda"] if self._has_lag else ["lambda"]

    def _weights_advice(self) -> str:
        return "Use SARAR or SARARIV, and give the errors' weights as W_error."

    @property
    def error_weights(self) -> Weights:
        """The model's own copy of the errors' weights, M: ``W_error``, or else W."""
        return self._raw_weights[-1]

    @property
    def _error_weights(self) -> Weights:
        return self._all_weights[-1]

    @property
    def _raw_weights(self) -> tuple[Weights, ...]:
        own = self._own_error_weights
        return self.sample.weights if own is None else (self.weights, own)

    @property
    def _k_lags(self) -> int:
        return int(self._has_lag)

    @property
    def _operators(self) -> list[LagOperator]:
        """One for each spatial parameter."""
        return [self._operator] * self._has_lag + [self._error_weights.operator]

    def _read_error_weights(self, given: Any) -> None:
        """Match, cut and normalise ``W_error`` as W was."""
        self._options.pop("W_error", None)  # the user's own object is not ours to keep
        if given is None:
            return
        if is_several(given):
            raise WeightsError("W_error must be one weights matrix. Pass it without a list.")
        sample = self.sample
        source = sample.source
        transform = self.weights.transform
        predictors = _predictors(sample)
        try:
            (weights,), notes = match_weights(
                given, source.rows, source.frame, transform, (), predictors, self.weights
            )
        except ValueError as error:
            raise type(error)(f"W_error is read and matched as W is. {error}") from error
        if (weights.matrix != self.weights.matrix).nnz:
            self._own_error_weights = weights
            said = {note.category for note in self.notes}
            self.notes += [
                Note(f"W_error: {note.text}", None if note.category in said else note.category)
                for note in notes
            ]

    def _on_fewer_rows(self, sample: Sample) -> Self:
        model = type(self).__new__(type(self))
        if (own := self._own_error_weights) is not None:
            kept = np.flatnonzero(sample.source.rows.keep[self.sample.source.rows.keep])
            cut = cut_again((own,), kept, "", sample.panel, _predictors(sample))[0]
            model._own_error_weights = cut[0]
        return model._start(sample, self._options)

    def _effects(self) -> FilteredEffects:
        return FilteredEffects(self._working.projection, self._error_weights.operator)

    def _lambda(self, params: Array) -> float:
        """lambda, from a whole ``params`` or from the spatial parameters alone."""
        return self._layout.theta(params)[self._spatial_names().index("lambda")]

    def _disturbances(self, params: Array) -> Array:
        """u = y - rho Wy - X beta, less the absorbed effects that fit it best."""
        return self._without_effects(params, self._errors_with_effects(params))

    def _without_effects(self, params: Array, values: Array) -> Array:
        return self._effects().remove(self._lambda(params), values)

    def _errors(self, params: Array) -> Array:
        effects = self._effects()
        lam = self._lambda(params)
        return effects.at(lam).residual(effects.whiten(lam, self._errors_with_effects(params)))


def _predictors(sample: Sample) -> Predictors | None:
    """What predicts the sample's absent units, if they stay in the weights."""
    source = sample.source
    if source.absent == "unobserved" and source.design.spatial_terms:
        unlagged = source.design.build(source.variables)
        return source.predictors(unlagged["exog"], unlagged["instruments"])
    exogenous = sample.regressors.take(np.flatnonzero(~sample.endogenous[: sample.k_formula]))
    return source.predictors(exogenous, sample.blocks["instruments"])


class ErrorResults(SpatialResults):
    """A fit with spatially autoregressive errors. ``resid`` holds the innovations e."""

    model: ErrorModel

    @property
    def disturbances(self) -> pd.Series:
        """The spatially correlated errors: y - rho Wy - X beta, less any absorbed effects."""
        values = self.model._disturbances(self.params.to_numpy())
        values = self.model._working.projection.unscale_rows(values)
        return pd.Series(values, self.model.sample.index, name="disturbances")

    @property
    def lambda_bounds(self) -> tuple[float, float]:
        """The admissible range of lambda: the reciprocals of M's extreme real eigenvalues."""
        return self.model._error_weights.operator.bounds

    def _check_lambda(self) -> None:
        """Warn of an estimate at a limit of its range."""
        operator = self.model._error_weights.operator
        estimate = self.params["lambda"]
        error = self.bse["lambda"]
        self._add_notes(limit_notes("lambda", estimate, error, operator, self.notes))

    def _sum_of_effects(self) -> Array:
        return super()._sum_of_effects() - self.model._disturbances(self.params.to_numpy())

    def _errors_in_effects(self) -> Callable[[Array], Array]:
        effects = self.model._effects()
        lam = self.params["lambda"]

        def fitted(innovations: Array) -> Array:  # by generalised least squares
            if effects.invariant:
                inside = innovations - effects.projection.residual(innovations)
                return effects.operator.solve(lam, inside)
            return effects.dummies @ effects.coefficients(lam, innovations)

        return fitted

    def _impact_notes(self) -> list[Note]:
        if self.model._has_lag or self.model.sample.is_spatial_lag.any():
            return []
        return [Note("Without a lag of y or Durbin terms, the indirect effects are zero.")]
