"""How a column that holds ``slag`` enters the impacts.

Such a column is diag(a) M v: the term's other factors a, a product M of weights, and the lagged
variable v. A change dv therefore adds S⁻¹ diag(a) M diag(dv) times its coefficient to the effect
matrix. If linked rows share their a, as rows of one period share ``post``, that is
S⁻¹ M diag(a dv), and the column is a Durbin term of a v.
"""

from functools import reduce
from operator import matmul

import numpy as np
from scipy import sparse

from spatialendog._typing import Array, Sparse
from spatialendog.exceptions import NotApplicableError
from spatialendog.inputs.formula.spatial_terms import SpatialColumn
from spatialendog.inputs.sample import Sample
from spatialendog.inputs.weights.arranged import Weights


def is_lag_of_a_column(sample: Sample, column: SpatialColumn) -> bool:
    """Whether it equals the spatial lag of the same term without ``slag``."""
    if not column.weights or column.outer is None:
        return bool(column.weights)
    links = (weights.matrix.tocoo() for weights in _weights_of(sample, column))
    return all(np.array_equal(column.outer[each.row], column.outer[each.col]) for each in links)


def spreading_matrix(sample: Sample, column: SpatialColumn, with_outer: bool, order: int) -> Sparse:
    """What carries a change in the lagged variable to the regressor, on all rows of W.

    Parameters
    ----------
    sample : Sample
    column : SpatialColumn
    with_outer : bool
        Whether to give diag(a) M, or M alone.
    order : int
        0 for the column itself, and m for its Durbin lag by the model's m-th weights.
    """
    rows = sample.weights[0].whole.ids
    chain = [weights.whole for weights in _weights_of(sample, column)]
    if any(len(w.ids) != len(rows) for w in chain):
        raise NotApplicableError(
            f"The weights of {column.name} list other absent units than W does, so its impacts "
            'are not defined. Give both the same units, or pass absent="gone".'
        )
    matrices = [weights.matrix for weights in reversed(chain)]
    if with_outer and column.outer is not None:
        matrices.insert(0, sparse.diags(on_all_rows(column.outer, len(rows))))
    if order:
        matrices.insert(0, sample.weights[order - 1].whole.matrix)
    return sparse.csr_array(reduce(matmul, matrices))


def on_all_rows(values: Array, count: int) -> Array:
    """One value or the sample's, followed by their mean for any unobserved rows of a panel."""
    return np.append(values, np.full(count - len(values), values.mean()))


def _weights_of(sample: Sample, column: SpatialColumn) -> list[Weights]:
    every = (sample.weights[0], *sample.other_weights)
    return [every[position] for position in column.weights]
