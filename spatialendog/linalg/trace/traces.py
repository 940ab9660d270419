"""Traces of G = W (I - rho W)⁻¹ that the log-determinant does not give.

They are exact up to ``wanted().exact_rows`` rows and estimated from fixed probes beyond.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.linalg.blocks import fastest_form
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.skew import skew_norm

_HEAVY_ROWS = 32
_NEAR_FACTOR = 4e-3


def is_exact(operator: LagOperator) -> bool:
    """Whether this module's results carry no sampling error for this W."""
    return operator.dense or operator.n <= wanted().exact_rows


def probes(operator: LagOperator, number: int, width: int = 8) -> Array:
    """A block of probes that follows the units when rows are reordered."""
    return operator.probes(number, width)


def trace_blocks(operator: LagOperator) -> Iterator[Array]:
    """Blocks Z of n rows for which the sum of tr Z'AZ is tr A, or estimates it without bias.

    For a small W they are the columns of the identity. Beyond, they are two independent blocks of
    scaled random signs.
    """
    if is_exact(operator):
        yield from identity_blocks(operator.n)
        return
    count = int(np.clip(1e5 // operator.n, 2, 32))  # a probe's relative noise falls like n^-1/2
    for first in range(2):
        blocks = [probes(operator, number) for number in range(first, count, 2)]
        yield np.hstack(blocks) / np.sqrt(8 * count)


def gram_trace(
    operator: LagOperator, rho: float, trace_square: float, tolerance: Callable[[float], float]
) -> tuple[float, bool]:
    """tr(G'G), and whether the estimate met the tolerance.

    It equals tr(G²) + ‖G - G'‖²/2. Only the second term, which is small for nearly symmetric
    weights, is estimated.

    Parameters
    ----------
    operator : LagOperator
    rho : float
    trace_square : float
        tr(G²), from the log-determinant.
    tolerance : callable
        Gives, for an estimate of tr(G'G), the standard error that is allowed.
    """
    if is_exact(operator):
        return _exact_gram_trace(operator, rho), True
    whole = operator.unscaled.block or operator.unscaled
    if operator is operator.unscaled and whole.similar and whole.similar[0] is whole.matrix:
        return trace_square, True

    accuracy = wanted().probe_solve if operator.cheap else wanted().skew_solve

    def skew_at(value: float) -> tuple[float, bool] | None:
        return skew_norm(operator, value, accuracy, lambda skew: tolerance(trace_square + skew))

    # At the rho of the factor in hand, solves need no refinement. The norm grows like distance⁻².
    held = np.nan if operator.cheap else whole.factors.held_at(operator.definite(rho))
    change = 2 * abs(held - rho) / operator.pole_distance(rho) if np.isfinite(held) else np.inf
    found = skew_at(held) if change < _NEAR_FACTOR else None
    if found is None or change * found[0] > tolerance(trace_square + found[0]) / 8:
        found = skew_at(rho)
    if found is None:
        return _exact_gram_trace(operator, rho), True
    return trace_square + found[0], found[1]


def split_heavy_rows(variances: Array, share: float) -> tuple[Array, Array, Sparse]:
    """Set apart the 32 rows of the largest error variance, so that they can be summed exactly.

    Parameters
    ----------
    variances : array of shape (n,)
    share : float
        No row is set apart unless those hold this share of the variances' sum of squares.

    Returns
    -------
    light : array of shape (n,)
        The variances, with zeros in those rows.
    heavy : array of int
        The rows.
    columns : csc_array of shape (n, len(heavy))
        Their columns of the identity.
    """
    n = len(variances)
    heavy = np.argsort(-variances)[:_HEAVY_ROWS]
    if variances[heavy] @ variances[heavy] < share * (variances @ variances):
        heavy = heavy[:0]
    light = variances.copy()
    light[heavy] = 0
    entries = np.ones(len(heavy)), (heavy, np.arange(len(heavy)))
    return light, heavy, sparse.csc_array(entries, (n, len(heavy)))


def square_diagonal(matrix: Sparse) -> Array:
    """diag(W²)."""
    if isinstance(dense := fastest_form(matrix), np.ndarray):
        return np.einsum("ij,ji->i", dense, dense)
    return np.asarray(matrix.multiply(matrix.T) @ np.ones(matrix.shape[0]))


def multiplier_trace(operator: LagOperator, rho: float, other: Sparse) -> float:
    """tr(other @ G) for a sparse (n, n) matrix, without forming other @ W if that fills in."""
    matrix = operator.matrix
    terms = np.diff(matrix.indptr)[other.indices].sum(dtype=float)
    if terms <= max(wanted().exact_product_terms, 20 * other.nnz):
        return resolvent_trace(operator, rho, other @ matrix)
    total = other.multiply(matrix.T).sum()
    applied = fastest_form(other)
    for block in trace_blocks(operator):
        rest = operator.product(operator.multiplier(rho, block, False, wanted().probe_solve))
        total += rho * np.sum(block * (applied @ rest))
    return float(total)


def resolvent_trace(operator: LagOperator, rho: float, other: Sparse) -> float:
    """tr(other @ (I - rho W)⁻¹) for a sparse (n, n) matrix."""
    matrix = operator.matrix
    # The first two terms of the series are exact.
    total = other.diagonal().sum() + rho * other.multiply(matrix.T).sum()
    for block in trace_blocks(operator):
        rest = operator.product(operator.multiplier(rho, block))
        total += rho**2 * np.sum(block * (other @ rest))
    return float(total)


def _exact_gram_trace(operator: LagOperator, rho: float) -> float:
    blocks = identity_blocks(operator.n)
    return float(sum(np.sum(operator.multiplier(rho, block) ** 2) for block in blocks))


def identity_blocks(n: int, width: int = 500) -> Iterator[Array]:
    """The identity, a few columns at a time."""
    for start in range(0, n, width):
        yield np.eye(n, min(width, n - start), -start)
