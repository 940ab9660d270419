"""The Monte Carlo runner and the papers' designs."""

from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog import simulate
from tests.support.basics import close


def sar(draw):
    res = se.SAR.from_formula(draw.formula, draw.data, draw.weights).fit()
    return {"": res, "moran": res.moran_test()}


def run(draws=24, **options):
    return simulate.monte_carlo(
        partial(simulate.lee_yu, blocks=1), sar, draws, **{"progress": False, **options}
    )


def test_statistics_are_those_of_the_records():
    outcome = run(60)
    table, rows = outcome.summary_frame(), outcome.records.query("name == 'rho'")
    error, covered = rows.estimate - 0.6, (rows.lower <= 0.6) & (rows.upper >= 0.6)
    expected = [error.mean(), error.sem(), error.std(), covered.mean(), covered.astype(float).sem()]
    close(table.loc["rho", ["bias", "bias_mcse", "sd", "coverage", "coverage_mcse"]], expected)
    pvalues = outcome.records.query("name == 'moran'").pvalue
    assert table.loc["moran", "rejection"] == (pvalues < 0.05).mean()


def test_same_numbers_for_any_workers_and_a_progress_bar(capsys):
    expected = run().records
    assert capsys.readouterr().err == ""
    pd.testing.assert_frame_equal(run(n_jobs=2, progress=True).records, expected, check_exact=True)
    assert "24/24" in capsys.readouterr().err
    assert not run(rng=1).records.equals(expected)


@pytest.mark.slow
def test_same_numbers_on_a_dask_cluster():
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask", n_jobs=-1):
            records = run().records
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(records, run().records, check_exact=True)


def test_failures_are_counted():
    def fragile(draw):
        if draw.data.y[0] > 0:
            raise ValueError("positive")
        return 1.0

    with pytest.warns(ex.InferenceWarning, match="fits failed.*positive"):
        outcome = simulate.monte_carlo(
            simulate.lee_yu, {"a": fragile, "b": lambda d: d.data.y[0]}, 30, progress=False
        )
    count = (outcome.values("value", "b") > 0).sum()
    assert (
        0 < count == len(outcome.failures) == outcome.summary_frame().loc[("a", "value"), "failed"]
    )


def test_designs_have_their_stated_errors():
    draw = simulate.liu_lee(0, blocks=400, correlation=0.9)
    d, w = draw.data, draw.weights
    x = d.filter(like="x")
    u = d.z - x @ np.linalg.lstsq(x, d.z, rcond=None)[0]
    close([1 - u.var() / d.z.var(), u.corr(d.y - 0.6 * (w @ d.y) - d.z)], [0.1, 0.9], atol=0.02)

    draw = simulate.jin_lee(0, side=30, zeta=(1, 2), alpha=-1)
    d, w = draw.data, draw.weights
    v = (linalg.expm(-w.toarray()) @ d.y - 1 - d.x - w @ d.x - 2 * d.z) / d.x.abs()
    sigma = (d.x + w @ d.x).std() * 2  # the signal's share of 0.2 makes it twice the signal's
    close([v.std(), v.corr(d.z - d.zbar), d.zbar.std() / sigma], [1, 0.5, 1], atol=0.08)

    draw = simulate.lin_song(0, side=100)
    d, w = draw.data, draw.weights
    v = d.y - 0.8 * (w @ d.y) - 1 - 4 * d.x1 + 2 * d.x2
    close([v.std(), v.corr(d.z), v.corr(d.x2), d.z.corr(d.x2)], [1, 0.5, 0, 0.5], atol=0.04)


def test_random_graph_and_misspecified_links():
    graph = simulate.random_graph(5000, 4, 0)
    assert (graph != graph.T).nnz == 0 and not graph.diagonal().any() and graph.max() == 1
    close(graph.nnz / 5000, 4, 0.04)
    true, wrong = simulate.cherodian_iv(0), simulate.cherodian_iv(0, misspecified=0.7)
    assert true.data.equals(wrong.data) and ((true.weights > 0) != (wrong.weights > 0)).nnz > 1000
