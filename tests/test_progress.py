"""Long loops show a bar, short ones stay silent, and neither changes a number."""

import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import spatialendog as se
from spatialendog import progress
from spatialendog.inference.draws import run_draws
from spatialendog.linalg import cost
from tests.support.basics import graph, lag_data

pytestmark = pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
WITH_INSTRUMENTS = "y ~ x + [p ~ z1 + z2]"


@pytest.mark.parametrize(
    "model, formula, fit, label",
    [
        (se.ESF, "y ~ x", {"post": True, "draws": 20}, "Bootstrapping"),
        (se.ESFIV, WITH_INSTRUMENTS, {"draws": 20}, "Bootstrapping"),
        (se.ESF, "y ~ x", {"select": "cv"}, "Cross-validating"),
    ],
)
def test_only_a_long_fit_shows_a_bar(monkeypatch, capsys, model, formula, fit, label):
    w = graph("delaunay", 150)
    built = model.from_formula(formula, lag_data(w, 0.5), w)
    quiet = built.fit(**fit)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "LONG_SECONDS", -1.0)
    shown = built.fit(**fit)
    assert label in capsys.readouterr().err
    np.testing.assert_array_equal([shown.params, shown.bse], [quiet.params, quiet.bse])


@pytest.mark.parametrize("n_jobs, shown", [(None, False), (2, True)])
def test_waiting_counts_as_work_only_while_workers_do_it(monkeypatch, capsys, n_jobs, shown):
    clocks = SimpleNamespace(thread_time=lambda: 0.0, monotonic=iter([0, 1, 2, 9]).__next__)
    monkeypatch.setattr(progress, "time", clocks)
    assert len(run_draws(np.random.Generator.random, 4, n_jobs=n_jobs, label="Drawing")) == 4
    assert ("2/4" in capsys.readouterr().err) == shown


class Full(io.StringIO):
    def write(self, text=""):
        raise OSError(28, "No space left on device")

    flush = write


def closed():
    stream = io.TextIOWrapper(io.BytesIO())
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [lambda: None, closed, Full, io.BytesIO, object])
def test_bars_need_no_standard_error(monkeypatch, stream):
    def numbers():
        model = se.ESF.from_formula("CRIME ~ INC", *se.datasets.columbus())
        res = model.fit(post=True, draws=5)
        return [*res.params, *res.bse, *run_draws(np.random.Generator.random, 3, progress=True)]

    expected = numbers()
    monkeypatch.setattr(progress, "LONG_SECONDS", -1.0)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream())
        patch.setattr(sys, "stdout", stream())
        assert numbers() == expected


def test_standard_error_may_close_under_an_open_bar(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", io.StringIO())
        steps = progress.steps_of_long_job(range(3), 1e3, "Waiting")
        assert next(steps) == 0
        assert "Waiting" in sys.stderr.getvalue()
        sys.stderr.close()
        assert list(steps) == [1, 2]


@pytest.mark.parametrize(
    "select, remedy", [("moran", "option n_vectors=200"), ("stepwise", 'use select="moran"')]
)
def test_a_long_eigendecomposition_is_announced_before_it_starts(
    monkeypatch, capsys, select, remedy
):
    def interrupted(matrix):
        raise KeyboardInterrupt

    model = se.ESF.from_formula("CRIME ~ INC", *se.datasets.columbus())
    monkeypatch.setattr(cost, "eigh_seconds", lambda n: 840.0)
    monkeypatch.setattr(np.linalg, "eigh", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(select)
    shown = capsys.readouterr().err
    assert "for 49 units will take about 14 minutes" in shown
    assert "Ctrl-C" in shown and remedy in shown
