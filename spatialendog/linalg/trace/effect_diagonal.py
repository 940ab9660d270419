"""The diagonal of f(W)B entry by entry, for each row's own direct effect.

A sum of n entries averages the noise of probes away, and a single entry does not. So the
polynomial in W that is nearest to f has an exact diagonal, and its degree rises until the probes
see almost nothing.
"""

from collections.abc import Callable

import numpy as np

from spatialendog._typing import Array, Sparse
from spatialendog.linalg import graph
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace.diagonal import _Rows, fitted_rows, shared_columns
from spatialendog.linalg.trace.probing import WIDTH, Draws, Probed, Signs, average

_HIGHEST_HALF = 6  # of the polynomial's degree
_FEW_PROBES = 64  # which take less time than a higher degree does
_ENTRIES_AT_ONCE = 2e6
_FIRST_PROBE = 110_000


class MultiplierDiagonal:
    """diag W (I - rho W)⁻¹ for one W. It keeps the factor's pattern from one rho to the next."""

    def __init__(self, operator: LagOperator) -> None:
        self.operator = operator
        self._rows = _Rows(operator)

    def __call__(self, rho: float, tolerance: float) -> tuple[Array, float]:
        """The diagonal, and the root mean square of its errors, which aims at ``tolerance``."""
        # Two standard errors of the sum, for each unit of error in an entry.
        scale = 2 * np.sqrt(2 * self.operator.n)
        diagonal, error = self._rows.diagonal(rho, np.ones(self.operator.n), tolerance * scale)
        return diagonal, error / scale


def function_diagonal(
    apply: Callable[[Array], Array], operator: LagOperator, right: Sparse | None, tolerance: float
) -> tuple[Array, float]:
    """diag f(W)B, and the root mean square of its errors; that is 0 if the values are exact.

    Parameters
    ----------
    apply : callable
        Multiplies an (n, m) block by f(W).
    operator : LagOperator
        W.
    right : sparse matrix of shape (n, n), or None
        B, if it is not the identity.
    tolerance : float
        The error that is aimed at.
    """

    def started(block: Array) -> Array:
        return block if right is None else right @ block

    links = operator.matrix if right is None else abs(operator.matrix) + abs(right)
    places = graph.places_in_components(links)
    columns = int(places.max()) + 1
    quick = columns <= wanted().exact_rows and columns * operator.n <= 10 * _ENTRIES_AT_ONCE
    if operator.small or quick:
        return _exact(lambda block: apply(started(block)), places), 0.0

    # The polynomial is fitted on probes of its own, so that it does not hide the others' noise.
    start = started(Signs(operator, _FIRST_PROBE - 1)(0))
    polynomial, needed = _nearest_polynomial(operator, start, apply(start), tolerance)
    most = wanted().unit_effect_blocks
    if columns <= wanted().exact_rows_on_request and needed > min(columns, most * WIDTH):
        return _exact(lambda block: apply(started(block)), places), 0.0

    def statistic(signs: Array) -> Probed:
        block = started(signs)
        fitted = polynomial[-1] * block
        for coefficient in polynomial[-2::-1]:
            fitted = operator.product(fitted) / operator.growth + coefficient * block
        left = signs * (apply(block) - fitted)
        return Probed(np.empty((0, WIDTH)), (left.mean(axis=1), left.var(axis=1, ddof=1).mean()))

    def error(draws: Draws) -> float:
        return float(np.sqrt(draws.totals[1] / draws.blocks / draws.count))

    signs = Signs(operator, _FIRST_PROBE)
    draws = average(statistic, signs, lambda draws: error(draws) <= tolerance, most=most)
    moments = _moments(operator, right, len(polynomial) // 2)
    return moments @ polynomial + draws.totals[0] / draws.blocks, error(draws)


def _exact(apply: Callable[[Array], Array], places: Array) -> Array:
    """A matrix's diagonal from its columns. Rows that no links join share a column."""
    diagonal = np.zeros(len(places))
    for block in shared_columns(places):
        diagonal += np.einsum("ij,ij->i", block, apply(block))
    return diagonal


def _nearest_polynomial(
    operator: LagOperator, start: Array, image: Array, tolerance: float
) -> tuple[Array, float]:
    """The polynomial in W / growth that best turns ``start`` into ``image``.

    Its degree is the lowest that leaves few probes to do, or else the highest that is affordable.
    The second result is the number of probes that would meet the ``tolerance``.
    """
    rows = fitted_rows(operator)
    target = image[rows].ravel()
    powers = [start[rows].ravel()]
    for half in range(1, _HIGHEST_HALF + 1):
        for _ in range(2):
            start = operator.product(start) / operator.growth
            powers.append(start[rows].ravel())
        design = np.column_stack(powers)
        polynomial = np.linalg.lstsq(design, target, rcond=1e-10)[0]
        needed = float(np.mean((target - design @ polynomial) ** 2)) / tolerance**2
        if needed <= _FEW_PROBES:
            break
        if operator.expansion.sampler.moments.seconds(half + 1) > wanted().diagonal_seconds / 2:
            break
    return polynomial, needed


def _moments(operator: LagOperator, right: Sparse | None, half: int) -> Array:
    """diag((W / growth)^j B), with a column for each j up to twice ``half``."""
    if right is None:
        return operator.expansion.power_diagonals(half)
    n = operator.n
    matrix = operator.matrix / operator.growth
    transposed = matrix.T.tocsr()
    columns = right.T.tocsr()
    ones = np.ones(n)
    moments = np.empty((n, 2 * half + 1))
    moments[:, 0] = right.diagonal()
    terms = operator.expansion.sampler.moments.terms(half + 1)
    step = max(int(_ENTRIES_AT_ONCE * n / max(terms, 1)), 1)
    for start in range(0, n, step):
        rows = slice(start, start + step)
        before = matrix[rows]  # rows of W^a
        after = columns[rows]  # columns of W^b B
        for power in range(1, half + 1):
            if power > 1:
                before = before @ matrix
            moments[rows, 2 * power - 1] = before.multiply(after) @ ones
            after = after @ transposed
            moments[rows, 2 * power] = before.multiply(after) @ ones
    return moments
