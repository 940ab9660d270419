"""Whether the effect of a variable can be told from the fixed effects.

In y ~ x + x:s with unit effects, an s that is constant within units has a main effect that the
unit effects hold. What is left of its derivative, x times a coefficient, depends on where x has
its zero. So an effect is identified only if the variable's own column is not spanned by the rest.
"""

import numpy as np

from spatialendog._typing import Array
from spatialendog.inputs.new_data.changes import Variable
from spatialendog.inputs.sample import Sample
from spatialendog.linalg.basis import Basis, orthonormal_basis

_SPANNED = 1e-6  # a column of which a smaller share is left holds rounding, if only float32's
_OWN = (
    "The fixed effects or other regressors absorb its own effect, so only its interactions are "
    'identified. Read those with impacts(by="column").'
)
_LAGGED = (
    "The fixed effects absorb its spatial lag, so its effect on the neighbours is not identified. "
    "Absorb coarser effects, or leave it out of durbin=."
)


def unidentified(sample: Sample, variable: Variable) -> dict[str, str]:
    """The reason for each of the variable's effects that the fit cannot identify."""
    if variable.is_left_out:
        return dict.fromkeys(variable.names, _OWN)
    regressors = sample.regressors.values
    own_lags = [lag for lag in sample.lags if lag.column in variable.columns]
    lagged = bool(sample.projection.rank) and (bool(own_lags) or sample.source.durbin is True)
    every_lag = len(own_lags) == len(variable.columns) * len(sample.weights)
    if variable.is_main_term and (every_lag or not lagged):
        return {}  # the fit has a coefficient for it
    others = regressors[:, ~np.isin(sample.origins, variable.columns)]
    others = np.column_stack([np.ones(len(others)), others])
    basis = orthonormal_basis(others, sample.projection)
    names = np.array(variable.names, dtype=object)
    reasons: dict[str, str] = {}
    for columns, contrasts in variable.main_effects():
        for weights in sample.weights if lagged else ():
            # A lag that repeats the column itself, as a trend's does, is no loss to the effects.
            known = np.column_stack([others, columns])
            lags = weights.lag(columns)
            lost = _spanned(orthonormal_basis(known, sample.projection), lags, contrasts)
            lost &= ~_spanned(orthonormal_basis(known), lags, contrasts)
            reasons |= dict.fromkeys(names[lost], _LAGGED)
        reasons |= dict.fromkeys(names[_spanned(basis, columns, contrasts)], _OWN)
    return reasons


def _spanned(basis: Basis, columns: Array, contrasts: Array) -> Array:
    """Which ``contrasts`` of the columns' coefficients are not estimable beside the ``basis``.

    Parameters
    ----------
    basis : Basis
        Of the other regressors and the absorbed effects.
    columns : array of shape (n, m)
    contrasts : array of shape (c, m)
        A linear combination of the columns' coefficients in each row.
    """
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    lengths[lengths == 0] = 1.0
    left = np.linalg.qr(basis.residual(centred / lengths), mode="r")
    _, sizes, directions = np.linalg.svd(left, full_matrices=False)
    scaled = contrasts / lengths
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
    return np.linalg.norm(scaled @ directions[sizes < _SPANNED].T, axis=1) > 1e-4
