"""Panels of dense weights, which are multiplied block by block."""

import numpy as np
import pytest
from scipy import linalg, sparse

from spatialendog.linalg import blocks
from spatialendog.linalg.operator import LagOperator
from tests.support.basics import close
from tests.support.costly import weights


@pytest.mark.parametrize("balanced", [True, False])
def test_a_panel_of_dense_weights_is_multiplied_block_by_block(balanced):
    sizes, rng = [260] * 5 if balanced else [260, 250, 255, 240, 260], np.random.default_rng(0)
    whole = linalg.block_diag(*(weights("dense", 260).toarray()[:k, :k] for k in sizes))
    order = rng.permutation(len(whole))
    w, block = whole[order][:, order], rng.normal(size=(len(whole), 6))
    operator = LagOperator(sparse.csr_array(w), order)
    assert isinstance(operator.fastest, blocks.DenseBlocks)
    assert bool(operator.block) == balanced
    close(operator.product(block), w @ block, 0, 1e-13)
    close(operator.product(block, True), w.T @ block, 0, 1e-13)
    solved = operator.solve(0.7, block, True)
    close(solved - 0.7 * w.T @ solved, block, 0, 1e-11)


def test_a_link_between_dense_blocks_is_not_lost():
    w = linalg.block_diag(*[weights("dense", 260).toarray()] * 5)
    w[0, 300] = 0.1
    close(blocks.fastest_form(sparse.csr_array(w)) @ np.ones(1300), w.sum(axis=1))
