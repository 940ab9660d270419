"""A fit by moments warns of a unit that neighbours nearly every row."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spatialendog as se
from spatialendog.exceptions import InferenceWarning

N = 2000
LAMBDA = 0.4


def ring_with_hub(share):
    """Data in which unit 0 has that share of each row's weight, and an error of two deviations."""
    rows = np.arange(N)
    columns = np.concatenate([(rows + 1) % N, (rows - 1) % N, np.where(rows, 0, N // 2)])
    values = np.repeat([(1 - share) / 2, (1 - share) / 2, share], N)
    w = sparse.csr_array((values, (np.tile(rows, 3), columns)))
    x, errors = np.random.default_rng(0).standard_normal((2, N))
    errors[0] = 2.0
    y = 1 + 3 * x + spsolve(sparse.csc_matrix(sparse.identity(N) - LAMBDA * w), errors)
    return y, np.column_stack([np.ones(N), x]), w


def miss(results):
    return abs(results.params["lambda"] - LAMBDA) / results.bse["lambda"]


@pytest.mark.parametrize("name", ["SEMIV", "SARARIV"])
def test_a_hub_warns_and_the_named_fit_is_right(name):
    model = getattr(se, name)(*ring_with_hub(0.4))
    with pytest.warns(InferenceWarning, match='sums to 800 times a row.*cov_type="cluster"'):
        plain = model.fit()
    assert miss(plain) > 3
    assert miss(model.fit(cov_type="cluster", groups=np.arange(N))) < 2


@pytest.mark.filterwarnings("ignore:A trace missed its tolerance")
def test_a_light_hub_and_absorbed_effects_do_no_harm_and_draw_no_such_warning():
    assert miss(se.SEMIV(*ring_with_hub(0.05)).fit()) < 2
    y, exog, w = ring_with_hub(0.4)
    assert miss(se.SEMIV(y, exog[:, 1:], w, absorb=np.arange(N) // 500).fit()) < 2


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
@pytest.mark.parametrize("how", [{}, {"cov_type": "cluster", "groups": np.arange(500)}])
def test_a_hub_that_sets_the_largest_eigenvalue_warns_under_any_covariance(how):
    links = np.roll(np.eye(500), 1, axis=1)
    links[0, 1:] = 1
    x, errors = np.random.default_rng(0).standard_normal((2, 500))
    model = se.SEMIV(x + errors, np.column_stack([np.ones(500), x]), np.maximum(links, links.T))
    assert any("largest eigenvalue" in note.text for note in model.fit(**how).notes)
