"""Each row's own impacts: the diagonal, the row sums and the column sums of the effect matrix.

That matrix is a sum of pieces S⁻¹ W_m diag(v), each times a coefficient. W_0 is the identity, and
v holds ones, or the part of a slope that differs between rows.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialendog._typing import Array
from spatialendog.checks import check_choice, check_flag
from spatialendog.estimation.process import Process
from spatialendog.exceptions import InferenceWarning, Note, OptionError, issue, listing
from spatialendog.inference.impacts.averages import admissible_process
from spatialendog.inference.impacts.targets import Targets, read_targets
from spatialendog.inference.impacts.variation import own_diagonal
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.effect_diagonal import MultiplierDiagonal, function_diagonal

_NOTICEABLE = 10  # times the tolerance


class RowEffects:
    """The pieces of some effect matrices, as functions of the spatial parameters.

    Each method returns a column for each piece. The rows are the sample's, followed by any
    unobserved rows of a panel, which take the mean slope.

    Attributes
    ----------
    loadings : array of shape (pieces, effects, parameters)
        ``loadings @ params`` is the coefficient of each piece in each effect.
    error : float
        The largest root mean square error of a diagonal so far, for a coefficient of 1.
    """

    def __init__(self, results: Any, targets: Targets) -> None:
        self._model = results.model
        self._fitted = admissible_process(results).whole
        self.n = self._fitted.n
        self.error = 0.0
        self._multiplier: MultiplierDiagonal | None = None
        common = np.flatnonzero(targets.selector.any(axis=(0, 2))).tolist() or [0]
        self._lags = common + [part.lag for part in targets.parts]
        self._own = {part.lag: part.matrix for part in targets.parts if part.lag < 0}
        self._slopes = np.zeros((self.n, len(self._lags)))
        self._slopes[:, : len(common)] = 1.0
        self.loadings = np.zeros((len(self._lags), len(targets.names), len(results.params)))
        self.loadings[: len(common)] = targets.selector[:, common].transpose(1, 0, 2)
        for piece, part in enumerate(targets.parts, len(common)):
            self._slopes[: len(part.centred), piece] = part.centred
            self.loadings[piece, part.effect, part.parameter] = 1.0

    @property
    def is_small(self) -> bool:
        """Whether the diagonals are exact, and quick enough to find at many parameters."""
        return self._fitted.operators[0].small

    def direct(self, params: Array) -> Array:
        """The effect of each row on itself."""
        diagonals = self._diagonals(self._process(params))
        return np.column_stack([diagonals[lag] for lag in self._lags]) * self._slopes

    def totals(self, params: Array, way: str) -> Array:
        """The effect of all rows on each, if ``way`` is ``"received"``; else of each on all."""
        process = self._process(params)
        if way == "received":
            pieces = zip(self._lags, self._slopes.T, strict=True)
            starts = [self._matrix(lag) @ slopes if lag else slopes for lag, slopes in pieces]
            return process.unfilter(np.column_stack(starts))
        reach = np.ones(self.n)
        if self._model._k_lags:
            reach = type(process)(self._transposed, process.theta).unfilter(reach)
        sums = [reach @ self._matrix(lag) if lag else reach for lag in self._lags]
        return np.column_stack(sums) * self._slopes

    def is_linked(self, way: str) -> Array:
        """Which rows can receive a spillover, or send one. Elsewhere it is zero, not rounding."""
        links = sum(abs(each.whole.matrix) for each in self._model.sample.weights)
        links = sum((abs(self._matrix(lag)) for lag in set(self._lags) - {0}), links)
        return np.ravel(sparse.csr_array(links).sum(axis=1 if way == "received" else 0)) > 0

    def accuracy_notes(self) -> list[Note]:
        """What must be said of diagonals that came from probes."""
        text = (
            f"A row's direct effect comes in part from random probes, and is off by about "
            f"{self.error:.0e} times the coefficient."
        )
        serious = self.error > _NOTICEABLE * wanted().unit_effect
        return [Note(text, InferenceWarning if serious else None)] if self.error else []

    def _process(self, params: Array) -> Process:
        return self._model._raw_process(params).whole

    def _matrix(self, lag: int) -> Any:
        return self._own[lag] if lag < 0 else self._fitted.operators[lag - 1].matrix

    @cached_property
    def _transposed(self) -> list[LagOperator]:
        """The weights on which a process is S'."""
        return [
            LagOperator(sparse.csr_array(each.matrix.T.tocsr()), each.units)
            for each in self._fitted.operators
        ]

    def _diagonals(self, process: Process) -> dict[int, Array]:
        """diag(S⁻¹W_m) for each lag m that is in use."""
        diagonals = {}
        for lag, matrix in self._own.items():
            diagonals[lag], error = own_diagonal(process, matrix, self._model._k_lags)
            self.error = max(self.error, error)
        lags = sorted(set(self._lags) - set(self._own))
        if not self._model._k_lags:
            return diagonals | {lag: np.full(self.n, 0.0 if lag else 1.0) for lag in lags}
        operator, rho = process.single_lag or (process.operators[0], None)
        tolerance = wanted().unit_effect
        multiplier = None
        for lag in lags:
            weights = process.operators[lag - 1] if lag else operator
            if rho is not None and weights is operator:  # S⁻¹ = I + rho G, and S⁻¹W = G
                if multiplier is None:
                    multiplier = self._multiplier_diagonal(operator, rho)
                diagonals[lag] = multiplier if lag else 1 + rho * multiplier
                continue
            size = weights.growth if lag else 1.0
            right = weights.matrix if lag else None
            diagonals[lag], error = function_diagonal(
                process.unfilter, operator, right, tolerance * size
            )
            self.error = max(self.error, error / size)
        return diagonals

    def _multiplier_diagonal(self, operator: LagOperator, rho: float) -> Array:
        if self._multiplier is None or self._multiplier.operator is not operator:
            self._multiplier = MultiplierDiagonal(operator)
        diagonal, error = self._multiplier(rho, wanted().unit_effect * operator.growth)
        self.error = max(self.error, error / operator.growth)
        return diagonal


def compute_unit_impacts(results: Any, term: Any, by: str, unobserved: bool) -> pd.DataFrame:
    """The frame of ``SpatialResults.unit_impacts``, which describes the arguments."""
    by = check_choice("by", by, ["column", "variable"])
    if not isinstance(term, str):
        raise OptionError('Name one regressor, as in unit_impacts("x").')
    try:
        targets = read_targets(results, by, term)
    except OptionError as error:
        other = "variable" if by == "column" else "column"
        raise OptionError(f'{error} For a {other}, pass by="{other}".') from None
    if len(targets.names) > 1:
        raise OptionError(f"{term} has several effects. Name one of {listing(targets.names, 12)}.")
    sample = results.model.sample
    params = results.params.to_numpy()
    rows = RowEffects(results, targets)
    coefficients = rows.loadings[:, 0] @ params
    columns = {"direct": rows.direct(params) @ coefficients}
    for way in ("received", "sent"):
        spillovers = rows.totals(params, way) @ coefficients - columns["direct"]
        columns[way] = np.where(rows.is_linked(way), spillovers, 0.0)
    frame = pd.DataFrame(columns)
    if not check_flag("unobserved", unobserved):
        frame = frame.iloc[: len(sample.y)].set_axis(sample.index)
    elif sample.panel is None:
        raise OptionError("Only a panel has unobserved rows. Leave unobserved= out.")
    else:
        frame.index = sample.weights[0].whole.ids.set_names([sample.source.ids, sample.panel.time])
    frame.attrs["error"] = float(rows.error)
    # A frame has no footnotes, so the remark that a column is not the whole variable must warn.
    remarks = targets.notes if by == "column" else []
    issue([*(Note(note.text, InferenceWarning) for note in remarks), *rows.accuracy_notes()])
    results._release()
    return frame
