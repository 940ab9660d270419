"""Signs that dummies, or effects fitted as dummies would be, spoil an estimate."""

from collections.abc import Sequence

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import InferenceWarning, Note
from spatialendog.inputs.columns.blocks import Block
from spatialendog.linalg.basis import orthonormal_basis, stack_columns
from spatialendog.linalg.graph import row_numbers
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.projection import Projection
from spatialendog.linalg.trace.residual_traces import Product, ResidualTraces

_FEWEST = 3  # one or two dummies are regressors like any other
_HARMFUL_BIAS = 0.5  # in standard errors
_HARMFUL_SHARE = 0.15  # of the rows; a variance short by this makes an interval cover 0.93
_MOST_LAGGED_DUMMIES = 20


def dummy_columns(values: Array) -> Array:
    """Which columns hold only the values of a contrast, -1, 0 and 1, and vary."""
    first_rows = np.isin(values[:16], (-1, 0, 1))  # which rules out nearly all the others
    found = np.asarray(first_rows.all(axis=0))
    for j in np.flatnonzero(found):
        column = values[:, j]
        found[j] = np.ptp(column) > 0 and np.isin(column, (-1, 0, 1)).all()
    return found


def likelihood_notes(
    regressors: Block,
    effects: Projection,
    operator: LagOperator,
    product: Product,
    trace: float,
    estimate: tuple[str, float],
) -> list[Note]:
    """A warning if the dummies bias the likelihood estimate, or shorten its intervals.

    With P the projector on them and r its rank, the score has the mean r tr(G)/n - tr(PG).

    Parameters
    ----------
    regressors : Block
        Its dummies count beside the absorbed ``effects``.
    effects : Projection
    operator : LagOperator
    product : callable
        ``product(block, transpose)`` is G @ block or G' @ block, where Ge is the noise in the
        spatial regressor.
    trace : float
        tr G.
    estimate : tuple of str and float
        The spatial parameter's name and standard error.
    """
    name, error = estimate
    n = operator.n
    dummies = dummy_columns(effects.unscale_rows(regressors.values))
    if dummies.sum() + effects.rank < _FEWEST or not np.isfinite(error):
        return []
    constant = effects.scale_rows(np.ones((n, 1)))
    basis = orthonormal_basis(stack_columns(constant, regressors.values[:, dummies]), effects)
    rank = n - basis.df
    gain = np.abs(product(constant, False) / constant).max() + operator.growth
    bias = 0.0
    if rank * gain * error > _HARMFUL_BIAS:  # a bound, which spares large samples the traces
        removed = ResidualTraces(operator, basis)(product, 0.1 / error)
        left = max(1 - (removed.second + removed.product) * error**2, 0.25)  # of the information
        bias = abs(removed.first - rank / n * trace) * error / left
    harms = [f"bias {name} by about {bias:.1f} standard errors"] * bool(bias > _HARMFUL_BIAS)
    if rank > _HARMFUL_SHARE * n:
        harms.append(f"make the error variance {rank / n:.0%} too small")
    if not harms:
        return []
    remedy = 'Use method="adjusted"'
    if not effects.rank:
        remedy = "Take the categories out of the formula and name them in absorb="
    text = (
        f"The likelihood takes the {rank} fixed effects as known. They {' and '.join(harms)}, so "
        f"the intervals cover too rarely. {remedy}, which allows for them."
    )
    return [Note(text, InferenceWarning)]


def links_whole_groups(matrix: Sparse, effects: Projection) -> bool:
    """Whether the neighbours of each row are just the others in its level of some factor."""
    rows = row_numbers(matrix)
    return any(
        np.sum(np.bincount(codes) ** 2) - len(codes) == matrix.nnz
        and (codes[rows] == codes[matrix.indices]).all()
        for codes in effects.codes
    )


def score_notes(exog: Array, matrix: Sparse, variance: float) -> list[Note]:
    """A warning if dummies move e'We/s² off zero, or inflate it.

    Parameters
    ----------
    exog : array of shape (n, k)
        The regressors of the OLS fit.
    matrix : sparse array of shape (n, n)
        W.
    variance : float
        tr(W'W + W²), the variance that the LM tests assume.
    """
    n = len(exog)
    dummies = dummy_columns(exog)
    if dummies.sum() < _FEWEST:
        return []
    q = orthonormal_basis(stack_columns(np.ones(n), exog[:, dummies])).q
    shift = abs(np.vdot(q, matrix @ q)) / variance**0.5
    if shift <= _HARMFUL_BIAS and q.shape[1] <= _HARMFUL_SHARE * n:
        return []
    text = (
        f"The {dummies.sum()} dummies distort the LM tests; only Moran's test allows for them. Fit "
        "SLX with absorb=, and if you wish durbin=False, and pass that fit."
    )
    return [Note(text, InferenceWarning)]


def instrument_notes(regressors: Block, excluded: Sequence[str]) -> list[Note]:
    """A warning if lags of dummies make up most of the ``excluded`` instruments, and are many."""
    if len(excluded) <= _MOST_LAGGED_DUMMIES:
        return []
    dummies = set(regressors.take(dummy_columns(regressors.values)).names)
    count = sum(name.partition("_")[2] in dummies for name in excluded)
    if count <= max(_MOST_LAGGED_DUMMIES, len(excluded) / 2):
        return []
    text = (
        f"{count} of the {len(excluded)} excluded instruments are lags of dummies. So many weak "
        "instruments bias the estimates towards least squares. Name the categories in absorb=, "
        "or choose the terms to lag with lag_instruments=."
    )
    return [Note(text, InferenceWarning)]
