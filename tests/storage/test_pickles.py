"""Saving, loading and removing data."""

import copy
import inspect
import json
import pickle
from contextlib import suppress

import numpy as np
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.base import results
from tests.saved import effects, options
from tests.saved.make import describe
from tests.support.basics import TESTS, close, graph, grid, lag_data
from tests.support.models import (
    FIRST_RELEASE,
    SECOND_RELEASE,
    all_models,
    assert_same,
    build,
    clean,
    finish,
    problem,
)

SAVED = TESTS / "saved"


def small_files(kind):
    """Of the latest format, whose fields the tests of ``plain`` check, these are slow."""
    paths = sorted(SAVED.glob(f"{kind}-*/*-small.pickle"))
    cases = grid(paths, quick=lambda path: path.parent.name != f"{kind}-{results.FORMAT_VERSION}")
    return pytest.mark.parametrize("path", cases, ids=lambda path: path.parent.name + path.stem)


@pytest.mark.parametrize(
    "name, folder",
    grid(FIRST_RELEASE, ["format-1", "release-0.1.0"], quick=lambda _, at: "release" in at)
    + grid(SECOND_RELEASE, ["format-2", "release-0.2.0"], quick=lambda _, at: "release" in at)
    + grid(SECOND_RELEASE, ["format-3", "format-3-oldest"], quick=lambda _, at: "oldest" not in at),
)
@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
def test_results_of_every_released_format_load_whole(name, folder):
    path = SAVED / folder / name
    res = se.load(path.with_suffix(".pickle"))
    if folder != "format-1" or np.__version__ >= "2":  # pickle alone needs numpy 2 for its arrays
        assert_same(pickle.loads(path.with_suffix(".pickle").read_bytes()), res)
    close(describe(res), json.loads(path.with_suffix(".json").read_text()), 1e-7)
    assert f"{res.model_name} Regression Results" in str(res.summary())
    assert finish(res.model).nobs == 120


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
@small_files("options")
def test_released_results_load_whole_under_every_option(path):
    name = path.stem.removesuffix("-small")
    res, small = se.load(path.with_stem(name)), se.load(path)
    expected = json.loads(path.with_name("expected.json").read_text())[name]
    close(options.describe(res), expected, 1e-7, 1e-10)
    close(small.bse, res.bse)
    assert all("Regression Results" in str(each.summary()) for each in (res, small))


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
@small_files("effects")
def test_released_panels_effects_and_conley_errors_load_whole(path):
    name = path.stem.removesuffix("-small")
    whole = path.with_stem(name)
    expected = json.loads(path.with_name("expected.json").read_text())[name]
    small = se.load(path)
    for res in (se.load(whole), pickle.loads(whole.read_bytes())):
        close(effects.describe(res, effects.inputs(name)), expected, 1e-7, 1e-9)
        close(small.bse, res.bse)
    for text in (str(res.summary()), str(small.summary())):
        assert ("Panel: 40 units, 4 periods" in text) == ("balanced" in name)
        assert ("Absorbed:" in text) == bool(res.absorbed)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
@pytest.mark.parametrize("name", ["unbalanced-sar", "unbalanced-sarar", "balanced-dates"])
def test_a_released_panel_model_fits_again_to_its_saved_estimates(name):
    res = se.load(SAVED / "effects-2" / f"{name}.pickle")
    close(res.model.fit().params, res.params, 1e-6)


@all_models
def test_round_trip(name, tmp_path):
    clean(name).save(tmp_path / "fit")
    res = type(clean(name)).load(tmp_path / "fit")
    assert str(res.summary()) == str(clean(name).summary())
    assert res.predict().equals(clean(name).predict())


@all_models
def test_remove_data_shrinks_one_result_only(name, tmp_path):
    w = graph("delaunay", 1200)
    model = build(name, lag_data(w, 0.3), w)
    res, other = finish(model), finish(model)
    text = str(res.summary())
    res.save(tmp_path / "fit", remove_data=True)
    assert len(res.resid) == 1200
    res.remove_data()
    for small in (res, se.load(tmp_path / "fit")):
        assert str(small.summary()) == text and small.t_test("x = 0").pvalue < 0.01
        assert len(pickle.dumps(small)) < 25_000 + 40 * len(getattr(res, "selected", ()))
        with pytest.raises(ex.NotApplicableError, match="remove_data"):
            small.predict()
    assert len(other.predict()) == 1200


def test_unused_columns_are_not_saved():
    data, w = problem()
    assert b"confidential" not in pickle.dumps(
        build("SAR", data.assign(note="confidential"), w).fit()
    )


def test_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(results, "FORMAT_VERSION", 99)
        saved = pickle.dumps(clean("SAR"))
    with pytest.raises(ex.FormatError, match="Upgrade"):
        pickle.loads(saved)


@all_models
@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
def test_after_remove_data_nothing_fails_for_another_reason(name):
    res = copy.copy(clean(name))
    res.remove_data()
    for owner in (res, res.model):
        for attribute in set(dir(owner)) - {"save", "load", "initialize", "from_formula"}:
            if attribute.startswith(("_", "plot_")):
                continue
            with suppress(ex.SpatialEndogError):
                if inspect.ismethod(method := getattr(owner, attribute)):
                    wanted = inspect.signature(method).parameters.values()
                    needed = [p.name for p in wanted if p.default is p.empty and p.kind < 2]
                    if set(needed) <= {"params"}:
                        method(*[res.params] * len(needed))
    with pytest.raises(ex.NotApplicableError, match="remove_data"):
        res.model.fit()
