"""A forked process gives the parent's numbers, whatever threads the parent has started."""

import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest

import spatialendog as se
from spatialendog.exceptions import SpatialEndogError, SpatialEndogWarning
from spatialendog.linalg import forks
from spatialendog.linalg.projection import Projection
from tests.support.basics import close

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="the system cannot fork"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]


def in_a_fork(call):
    """What ``call`` returns in a child, which inherits it and all that it refers to."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(call()))
    child.start()
    theirs.close()
    try:
        assert ours.poll(30), "the child hangs"
        return ours.recv()
    finally:
        child.kill()
        child.join()


def large_factors():
    rng = np.random.default_rng(0)
    codes = [rng.permutation(12_000) % levels for levels in (2300, 2100)]
    return codes, rng.normal(size=(12_000, 2))


def test_large_factors_in_a_child_and_in_a_grandchild():
    codes, values = large_factors()
    effects = Projection(codes)
    assert not effects.direct
    expected = effects.residual(values)

    def child():
        own = [effects.residual(values), Projection(codes).residual(values)]
        return [*own, in_a_fork(lambda: effects.residual(values))]

    for found in in_a_fork(child):
        close(found, expected, 1e-9)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux records a bare fork")
def test_a_child_that_imports_the_package_after_the_fork():
    code = """
import os, signal, numpy as np, within
codes = np.random.default_rng(0).integers(0, 50, (2, 2000), dtype=np.uint32).T
values = np.asfortranarray(np.random.default_rng(1).normal(size=(2000, 2)))
expected = within.Solver(codes).solve_batch(values).x
if os.fork() == 0:
    signal.alarm(60)
    from spatialendog.linalg.forks import usable_within
    print(np.allclose(usable_within().Solver(codes).solve_batch(values).x, expected))
else:
    os.wait()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "True", done.stderr


def test_a_copy_that_cannot_be_made_names_the_start_method(monkeypatch, tmp_path):
    monkeypatch.setattr(forks, "_inherited", {"within"})
    monkeypatch.setattr(forks.tempfile, "tempdir", str(tmp_path / "absent"))
    codes, values = large_factors()
    with pytest.raises(SpatialEndogError, match=r'start method "fork".*get_context\("spawn"\)'):
        Projection(codes).residual(values)


def test_a_polars_frame_works_in_a_child_and_a_query_warns_first():
    pl = pytest.importorskip("polars")
    data, w = se.datasets.columbus()
    frame = pl.DataFrame({name: data[name].to_numpy() for name in ("CRIME", "INC")})
    frame = frame.with_columns(rich=pl.col("INC") > 14, band=pl.col("INC").cast(pl.Int64))

    def rho(table, **options):
        try:
            model = se.SAR.from_formula("CRIME ~ band + rich", table, w.sparse, **options)
        except SpatialEndogWarning as warning:  # an error in these tests, so nothing hangs
            return str(warning)
        return model.fit().params["rho"]

    def child():
        return rho(frame), rho(frame.lazy()), rho(frame, subset=pl.col("INC") > 0)

    expected = rho(frame.lazy())
    found, *warned = in_a_fork(child)
    close(found, expected)
    assert all('start method "fork"' in text for text in warned)
