"""Solves with I - rho W by Krylov methods, for weights whose factorisation fills in."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, gmres

from spatialendog._typing import Array, Sparse

_RESTART = 30
_LONGEST_ROUND = 5000


def krylov_solve(
    matrix: Sparse, rho: float, block: Array, definite: bool, tolerance: float, most: int
) -> tuple[Array | None, int]:
    """(I - rho matrix)⁻¹ @ block and the products used; None if ``most`` did not suffice.

    The columns, scaled alike, are solved as one long vector, so each step is one block product.
    """
    sizes = np.linalg.norm(block, axis=0)
    sizes[sizes == 0] = 1.0
    target = (block / sizes).ravel()
    used = 0

    def shifted(vector: Array) -> Array:
        nonlocal used
        used += 1
        image = (matrix @ vector.reshape(block.shape)).ravel()
        image *= -rho
        image += vector
        return image

    system = LinearOperator((block.size, block.size), shifted, dtype=float)
    method, products = (cg, 1) if definite else (bicgstab, 2)
    solution = np.zeros(block.size)
    residual = target
    allowed = most if definite else 400
    # A method's own residual drifts from the true one, so each round corrects the last.
    while not is_solved(residual, target, solution, tolerance):
        if (steps := min(allowed, most - used) // products) < 1:
            return None, used
        left = np.linalg.norm(residual)
        before = used
        goal = np.clip(0.5 * tolerance * np.linalg.norm(target) / left, 1e-11, 0.1)
        with np.errstate(all="ignore"):
            trial = solution + left * method(system, residual / left, rtol=goal, maxiter=steps)[0]
            remaining = target - shifted(trial)
            improved = np.linalg.norm(remaining) < 0.5 * left
        if improved:
            solution = trial
            residual = remaining
        elif is_solved(residual, target, solution, tolerance, rounding=1e-12):
            break
        elif products == _RESTART:
            return None, used
        if used - before >= allowed - products and allowed < _LONGEST_ROUND:
            allowed *= 4
        elif not improved:  # BiCGSTAB can break down; GMRES cannot, but is slower
            method = partial(gmres, restart=_RESTART)
            products = _RESTART
    return solution.reshape(block.shape) * sizes, used


def is_solved(
    residual: Array, target: Array, solution: Array, tolerance: float, rounding: float = 4e-15
) -> bool:
    """Whether each column's residual is within the tolerance, or down to rounding."""
    left, size, found = (np.linalg.norm(each, axis=0) for each in (residual, target, solution))
    # A huge solution proves only that the system is singular.
    return bool(np.all((left <= tolerance * size + rounding * found) & (found <= 1e10 * size)))
