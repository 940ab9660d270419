"""Regression weights: a row's error has the variance sigma² / w.

With D = diag(sqrt(w)), the data (Dy, DX, DWD⁻¹) follow the same model with errors of equal
variance. Every estimator works on those, and needs no weights of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.exceptions import DataError, listing
from spatialendog.inputs.columns.frames import as_vector
from spatialendog.inputs.columns.labels import along_rows
from spatialendog.inputs.rows.effects import variable
from spatialendog.inputs.rows.imputation import Imputation
from spatialendog.inputs.rows.unobserved import PartialWeights
from spatialendog.inputs.weights.arranged import Weights
from spatialendog.linalg.scaled_operator import ScaledOperator

_WIDEST_RATIO = 1e12  # of two weights; beyond it the lighter rows drown in rounding


@dataclass(frozen=True, eq=False, repr=False)
class VarianceWeights:
    """The weights of the rows in use, and the data's column that holds them, if one does."""

    values: Array
    column: str | None

    @staticmethod
    def read(given: Any, frame: pd.DataFrame, labelled: bool, keep: Array) -> "VarianceWeights":
        """From ``var_weights``, for the rows of ``frame`` in the mask ``keep``."""
        given = as_vector(given)
        column = given if isinstance(given, str) else None
        if column is not None:
            given = variable(frame, column)
            if given is None:
                raise DataError(
                    f"var_weights={column!r} is not a column of the data. Name a column, or pass "
                    "the weights themselves."
                )
        elif np.ndim(given) != 1:
            raise DataError("var_weights must be a column's name, or one number for each row.")
        else:
            name = getattr(given, "name", None)
            if isinstance(name, str) and isinstance(given, pd.Series):
                column = name if given.equals(frame.get(name)) else None
            given = along_rows(given, frame.index, labelled, "var_weights")
        return VarianceWeights(_checked(pd.Series(given)[keep], frame.index[keep]), column)

    @property
    def name(self) -> str:
        """What summaries and tables call them."""
        return self.column or "var_weights"

    @cached_property
    def scale(self) -> Array:
        """The diagonal of D."""
        return np.sqrt(self.values)

    def take(self, rows: Array) -> "VarianceWeights":
        """The weights of some rows."""
        return replace(self, values=self.values[rows])

    def in_frame(self, frame: pd.DataFrame | None) -> Array | None:
        """The weights of new data, if they have the column."""
        found = None if frame is None or self.column is None else variable(frame, self.column)
        return None if frame is None or found is None else _checked(pd.Series(found), frame.index)

    def of_weights(self, weights: Weights) -> Weights:
        """DWD⁻¹, for a W on these rows."""
        if weights not in self._scaled:
            self._scaled[weights] = scaled_weights(weights, self.scale)
        return self._scaled[weights]

    @cached_property
    def _scaled(self) -> dict[Weights, Weights]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {"values": self.values, "column": self.column}


def _checked(column: pd.Series, index: pd.Index) -> Array:
    """The weights as floats, which must all be positive. ``index`` names the rows in messages."""
    try:
        if column.dtype.kind in "mMc":
            raise TypeError
        values = column.to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError(
            f"var_weights must be numbers, and these have the type {column.dtype}. Convert them "
            "with pd.to_numeric."
        ) from None
    faults = [
        (np.isnan(values), "missing", "Fill them in, or leave those rows out with subset=."),
        (values == 0, "zero", "That is an infinite variance. Leave those rows out with subset=."),
        (values < 0, "negative", "A row's variance is sigma² over its weight. Correct them."),
        (np.isinf(values), "infinite", "Correct them, or leave those rows out with subset=."),
    ]
    for rows, fault, remedy in faults:
        if rows.any():
            raise DataError(
                f"var_weights is {fault} in the rows labelled {listing(index[rows])}. {remedy}"
            )
    if values.max() > _WIDEST_RATIO * values.min():
        raise DataError(
            f"var_weights runs from {values.min():.3g} to {values.max():.3g}, too wide a range for "
            "the arithmetic. Leave the rows of almost no weight out with subset=."
        )
    values.flags.writeable = False
    return values


def scaled_weights(weights: Weights, scale: Array) -> Weights:
    """DWD⁻¹, where D has the diagonal ``scale``."""
    operator = ScaledOperator(weights.operator, scale)
    if not isinstance(weights, PartialWeights):
        return replace(weights, operator=operator)
    # An unobserved row has the weight that its unit and its period suggest.
    beyond = np.exp(weights.imputation.effects(np.log(scale)))
    whole = scaled_weights(weights.whole, np.append(scale, beyond))
    imputation = cast(Imputation, _ScaledImputation(weights.imputation, scale, beyond))
    return replace(weights, operator=operator, with_unobserved=whole, imputation=imputation)


@dataclass(frozen=True, eq=False)
class _ScaledImputation:
    """The raw sample's predictions for its unobserved rows, from scaled values to scaled ones."""

    raw: Imputation
    observed: Array  #: the scale of the observed rows
    unobserved: Array

    def __call__(self, values: Array) -> Array:
        return (self.raw((values.T / self.observed).T).T * self.unobserved).T

    def missed(self, values: Array) -> Array:
        return self.raw.missed(values / self.observed[:, None], self.observed)
