"""A warning for fits in which the islands decide the spatial parameter.

An island's Wy is zero, so under a shared intercept the gap between islands and other units counts
as spatial dependence. That gap changes with the origin of y, such as the units of a logged y.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from spatialendog.exceptions import IslandWarning, Note, SpatialEndogError, silenced
from spatialendog.inputs.regressors import island_dummies
from spatialendog.linalg.basis import orthonormal_basis, stack_columns

_SERIOUS = 0.5  # a shift, in standard errors
_WORTH_A_FIT = 0.2  # the same by the linear approximation, which may be off by a factor of two
_SMALL_SAMPLE = 2000


def island_notes(model: Any, results: Any, fit: Callable[[Any], Any]) -> list[Note]:
    """A warning if an intercept for the islands would move rho by half a standard error.

    Parameters
    ----------
    model : SpatialModel
        The model whose fitting method was called.
    results : SpatialResults
        What that call returned.
    fit : callable
        Repeats the call on another model.
    """
    sample = results.model._working
    if not model.k_spatial or not model._k_lags or sample.source.islands is not None:
        return []
    count = np.any([w.is_island for w in sample.weights], axis=0).sum()
    # In a small sample, a GMM estimate also moves with its weights and its further instruments.
    erratic = hasattr(results, "_instruments") and model.nobs <= _SMALL_SAMPLE
    shift = _approximate_shift(results) if count else 0.0
    if not shift > (0 if erratic else _WORTH_A_FIT):
        return []
    try:
        with silenced():
            other = copy.copy(model)._start(model.sample.with_island_intercept(), model._options)
            moved = fit(other).params
    except SpatialEndogError:  # as when an option has an entry for each parameter
        moved = None
    names = list(model._layout.names[model._layout.lags])
    if moved is None:
        if shift < _SERIOUS:
            return []
        effect = f"would move {' or '.join(names)} by about {shift:.1f} standard errors"
    else:
        shifts = ((moved[names] - results.params[names]) / results.bse[names]).abs().fillna(0)
        if not shifts.max() >= _SERIOUS:
            return []
        name = shifts.idxmax()
        effect = (
            f"moves {name} from {results.params[name]:.3g} to {moved[name]:.3g}, by "
            f"{shifts[name]:.1f} standard errors"
        )
    text = (
        f"W has {count} island{'s' * int(count > 1)}, and an intercept of their own {effect}. "
        "Without one, the estimate depends on the origin of y, such as the units of a logged y. "
        'Pass islands="intercept".'
    )
    return [Note(text, IslandWarning)]


def _approximate_shift(results: Any) -> float:
    """The largest shift in standard errors, if the model were linear in its parameters."""
    model = results.model
    sample = model._working
    params = results.params.to_numpy()
    lags = model._layout.lags
    process = model._process(params)
    regressors = orthonormal_basis(process.whiten(model._wexog), sample.projection)
    dummies = process.whiten(sample.projection.scale_rows(island_dummies(sample.weights).values))
    wider = orthonormal_basis(stack_columns(regressors.q, dummies), sample.projection)
    added = wider.q[:, regressors.rank :]
    errors = results.bse.to_numpy()[lags]
    if not added.size or not (errors > 0).all():
        return 0.0
    # How the residuals change over one standard error of each spatial parameter.
    resid = results._wresid
    steps = 1e-3 * errors[:, None] * np.eye(len(params))[lags]
    slopes = np.column_stack([model._errors(params - step) - resid for step in steps]) / 1e-3
    slopes = regressors.residual(slopes)
    left = wider.residual(slopes)
    if hasattr(results, "_instruments"):
        instruments = orthonormal_basis(stack_columns(wider.q, results._instruments.basis.q))
        left = instruments.project(left)
    lost_score = (added.T @ slopes).T @ (added.T @ resid)
    return float(np.abs(np.linalg.lstsq(left.T @ left, lost_score, rcond=None)[0]).max())
