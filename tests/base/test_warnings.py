"""Each warning fires when its cause is there, and only then."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import CRIME, columbus, graph, lag_data


@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
def test_likelihood_ratio_warns_if_either_fit_is_robust(cov_type):
    model, ols = columbus(se.MESS), smf.ols(CRIME, se.datasets.columbus()[0])
    assert model.fit().lr_test(ols.fit()).df == 1
    with pytest.warns(ex.InferenceWarning, match="constant variance"):
        model.fit(cov_type).lr_test()
    with pytest.warns(ex.InferenceWarning, match="constant variance"):
        model.fit().lr_test(ols.fit(cov_type=cov_type))


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.BoundaryWarning")
def test_an_imprecise_rho_is_not_called_near_a_unit_root():
    points = np.random.default_rng(1).random((200, 2))
    w = 1 / (np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(200, np.inf)))
    w /= w.sum(axis=1, keepdims=True)
    models = (se.SARIV.from_formula("y ~ x", lag_data(w, 0.5, s), w) for s in range(40))
    high = [res for res in (model.fit() for model in models) if 0.9 < res.params["rho"] < 1]
    assert high and not any(n.category is ex.NearUnitRootWarning for r in high for n in r.notes)


def test_no_unit_root_warning_where_the_bias_is_negligible():
    w = graph("delaunay", 3000)
    res = se.SAR.from_formula("y ~ x + p", lag_data(w, 0.992), w).fit()
    assert res.params["rho"] > 0.99 and res.bse["rho"] < 0.25 * (1 - res.params["rho"])
    assert not [note for note in res.notes if note.category]
