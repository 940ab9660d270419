"""The rule by which the replication page judges a paper's figures."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import replication
import spatialendog as se
from replication.cells import Cell, paper_error, published
from replication.verdicts import counts, judge, saved_cells
from spatialendog.exceptions import OptionError
from tests.support.basics import close

# Two standard errors of the gap are 2 * 0.01 * sqrt(1 + 300/100) = 0.04.
CELL = Cell("Table 1", "row", "x bias", 0.5, 0.5, 0.02, 100, 300, 0.005, 0.01)


def test_the_papers_error_is_the_spread_of_its_figure_over_repeated_studies():
    errors = np.random.default_rng(0).normal(0.3, 0.5, (2000, 200))
    studies = {
        "bias": errors.mean(axis=1),
        "sd": errors.std(axis=1),
        "mse": np.mean(errors**2, axis=1),
        "median_bias": np.median(errors, axis=1),
        "coverage": np.mean(np.abs(errors) < 0.98, axis=1),
    }
    table = pd.DataFrame(
        {"statistic": list(studies), "value": [v.mean() for v in studies.values()]}
    )
    table["name"], table["median_deviation"] = "x", np.median(np.abs(errors))
    table["decile_range"] = np.ptp(np.quantile(errors, [0.1, 0.9]))
    for printed in (table.query("statistic != 'mse'"), table.query("statistic != 'sd'")):
        for figure in printed.itertuples():
            close(paper_error(figure, printed, 200), studies[figure.statistic].std(), 0.05)


@pytest.mark.parametrize(
    "changes, kind",
    [
        ({"ours": 0.544}, "reproduce"),
        ({"ours": 0.546}, "unexplained miss"),
        ({"ours": 0.546, "error": 9.0}, "unexplained miss"),
        ({"ours": 0.546, "draws": 50}, "reproduce"),
        ({"paper": 0.044, "ours": 0.044}, "cannot tell"),
        ({"paper": 0.044, "ours": 0.1}, "unexplained miss"),
    ],
)
def test_verdict(changes, kind):
    assert judge([replace(CELL, **changes)])[0].kind == kind


@pytest.mark.parametrize(
    "changes, explained",
    [({}, 1), ({"ours": 0.56}, 0), ({"draws": 10}, 0), ({"row": "another"}, 0)],
    ids=["closes the gap", "misses too", "too short to see it", "of another cell"],
)
def test_only_a_run_explains_a_miss(changes, explained):
    cells = [replace(CELL, ours=0.6), replace(CELL, change="another W", **changes)]
    assert counts(judge(cells)) == [1, 0, 0, explained, 1 - explained, 1 - explained]


@pytest.mark.parametrize("paper", ["lee_yu", "liu_lee", "jin_lee", "lin_song", "cherodian"])
def test_every_published_figure_is_judged_once(paper):
    cells = saved_cells(Path(replication.__file__).parent / "results" / f"{paper}-tables.csv")
    judged = sorted(verdict.cell.paper for verdict in judge(cells))
    close(judged, np.sort(published(paper)["value"].astype(float)))


def test_thesis_designs_keep_a_given_graph():
    graph = se.simulate.lattice(6, "rook")
    low, high = (se.simulate.cherodian(0, graph=graph, rho=[0.5], psi=psi) for psi in (0.8, 0.9))
    w = graph.toarray() / 4
    close((np.eye(36) - 0.5 * w) @ (high.data.y - low.data.y), 0.1 * w @ low.data.x)
    close(se.simulate.cherodian_iv(0, graph=graph).weights.toarray(), w)
    with pytest.raises(OptionError, match="only ones"):
        se.simulate.cherodian(0, graph=graph / 4)
