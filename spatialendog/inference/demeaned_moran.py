"""The moments of Moran's statistic on residuals from which fixed effects were removed."""

from collections.abc import Callable

import numpy as np

from spatialendog._typing import Array
from spatialendog.linalg import traces
from spatialendog.linalg.basis import Basis
from spatialendog.linalg.moran import symmetric_part
from spatialendog.linalg.operator import LagOperator
from spatialendog.linalg.residual_traces import ResidualTraces


def moran_moments(
    operator: LagOperator, basis: Basis, multiplier: Callable[[Array], Array] | None = None
) -> tuple[float, float, float]:
    """The mean and variance of m e'We / e'e, and its covariance with the spatial score.

    With M the projection off ``basis``, m its rank and V = (W + W')/2 - tr(MW)/m, they are tr MW,
    2 tr MVMV and 2 tr MVMG, where ``multiplier`` applies G. Demeaning makes neighbours' residuals
    correlate negatively, so the mean is far from zero.
    """
    tolerance = 0.01 * float(np.linalg.norm(operator.matrix.data))
    mean = -ResidualTraces(operator, basis).of_weights(tolerance).first
    symmetric, variance, cross = symmetric_part(operator.matrix), 0.0, 0.0
    for block in traces.trace_blocks(operator):
        left = basis.residual(block)
        image = basis.residual(symmetric @ left) - mean / basis.df * left
        variance += 2 * float(np.vdot(image, image))
        cross += 2 * float(np.vdot(image, multiplier(left))) if multiplier else 0.0
    return mean, variance, cross
