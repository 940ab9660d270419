"""The values at new places that best fit the rest, by least squares on the columns of F = BS.

F is W's own pattern for a lag model. For exp(alpha W), or a product of two filters, it fills in
on a network, and then only its products with vectors are affordable.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, spsolve

from spatialendog._typing import Array
from spatialendog.estimation.process import Process, backward, forward

_FEW_PLACES = 50


def least_squares(process: Process, new: Array, gap: Array) -> Array:
    """The values at the rows ``new`` that minimise |F values - gap|, for each column of ``gap``."""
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
