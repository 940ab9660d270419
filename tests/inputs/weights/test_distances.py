"""Distances in a weights file are not taken for weights, and weights never for distances."""

import numpy as np
import pandas as pd
import pytest
from libpysal.examples import get_path
from scipy import sparse
from scipy.spatial.distance import cdist

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.inputs.weights.distances import look_like_distances
from tests.support.basics import close
from tests.support.models import N, all_models, assert_same, fit, problem


def distances(layout, n, seed=0):
    rng = np.random.default_rng(seed)
    if layout == "grid":
        points = np.argwhere(np.ones((int(n**0.5),) * 2))
    elif layout == "towns":
        points = 25 * rng.random((8, 2))[rng.integers(0, 8, n)] + rng.normal(size=(n, 2))
    else:
        points = rng.random((n, 2))
    return cdist(points, points)


def neighbours(d, rule):
    """The ``rule`` nearest, or all within that quantile of the distances."""
    reach = np.sort(d, axis=1)[:, [rule]] if rule >= 1 else np.quantile(d, rule)
    return (d <= reach) & ~np.eye(len(d), dtype=bool)


def decaying_and_other_weights(d, linked, rng):
    d = d + np.eye(len(d))
    ratio = d / d[linked].max()
    noise = np.triu(rng.random(d.shape))
    noise += noise.T
    size = np.exp(rng.normal(size=len(d)))
    counts = np.maximum(linked.sum(axis=1), 1)
    yield from (1 / d, d**-2, d**-0.5, np.exp(-ratio), np.exp(-(ratio**2) / 2), 1.001 - ratio)
    yield from (noise, noise + 0.5, noise + 1, rng.random(d.shape))
    yield np.outer(size, size) / d  # gravity
    yield np.where(ratio < 0.5, 1, 0.5)  # first and second neighbours
    yield np.outer(counts, counts) ** -0.5
    yield 1 / counts[:, None]


@pytest.mark.parametrize("layout", ["uniform", "towns", "grid"])
@pytest.mark.parametrize("rule", [1, 4, 8, 0.1, 0.3, 0.9999])
def test_distances_are_told_from_weights(layout, rule):
    d = distances(layout, 64)
    linked = neighbours(d, rule)
    assert look_like_distances(sparse.csr_array(d * linked)) == (np.ptp(d[linked]) > 0)
    for weights in decaying_and_other_weights(d, linked, np.random.default_rng(1)):
        assert not look_like_distances(sparse.csr_array(weights * linked))


@pytest.mark.slow
def test_rates_of_detection_that_the_manual_states():
    """docs/weights.md gives these counts."""
    found = {20: [], 50: [], 200: []}
    mistaken = []
    for seed in range(20):
        for n, hits in found.items():
            for layout in ("uniform", "towns"):
                d = distances(layout, n, seed)
                for rule in (1, 2, 4, 8, 0.1, 0.3, 0.9999):
                    linked = neighbours(d, rule)
                    hits.append(look_like_distances(sparse.csr_array(d * linked)))
                    others = decaying_and_other_weights(d, linked, np.random.default_rng(seed))
                    mistaken += [look_like_distances(sparse.csr_array(w * linked)) for w in others]
    print({n: (sum(hits), len(hits)) for n, hits in found.items()}, sum(mistaken), len(mistaken))
    assert np.mean(found[50] + found[200]) > 0.98
    assert np.mean(mistaken) < 0.001


def gwt(path, values, linked):
    lines = [f"{i} {j} {values[i, j]:.9g}\n" for i, j in np.argwhere(linked)]
    path.write_text("".join([f"0 {len(values)} layer ID\n", *lines]))
    return path


@all_models
def test_every_model_reads_geodas_distances_as_links(name, tmp_path):
    data = problem()[0]
    d = distances("uniform", N)
    linked = neighbours(d, 5)
    with pytest.warns(ex.WeightsWarning, match='"links".*"inverse".*"weights"') as caught:
        res = fit(name, data, gwt(tmp_path / "w.gwt", d, linked), transform="r")
    assert len(caught) == 1
    assert_same(res, fit(name, data, linked / 5))
    assert any("look like distances" in note.text for note in res.notes)


def test_each_reading_can_be_asked_for(tmp_path):
    d = distances("uniform", 40)
    linked = neighbours(d, 4)
    path = gwt(tmp_path / "w.gwt", d, linked)
    inverse = linked / (d + np.eye(40))
    for values, expected in {"links": linked, "weights": d * linked, "inverse": inverse}.items():
        close(se.read_weights(path, values=values).full()[0], expected, 1e-8)
    close(se.read_weights(gwt(path, inverse, linked)).full()[0], inverse, 1e-8)
    with pytest.raises(ex.OptionError, match="values"):
        se.read_weights(path, values="distances")


def test_two_units_in_one_place(tmp_path):
    twice = np.r_[0, :39]
    d = distances("uniform", 39)[np.ix_(twice, twice)]
    linked = neighbours(d, 0.2)
    path = gwt(tmp_path / "w.gwt", d, linked)
    close(se.read_weights(path, values="links").full()[0], linked)
    with pytest.raises(ex.WeightsError, match=r"not positive.*\('0', '1'\)"):
        se.read_weights(path, values="inverse")


def test_a_full_table_of_distances_is_kept_with_a_warning(tmp_path):
    d = distances("uniform", 30)
    pd.DataFrame(d).to_csv(tmp_path / "w.csv")
    with pytest.warns(ex.WeightsWarning, match="used as weights all the same"):
        close(se.read_weights(tmp_path / "w.csv").full()[0], d)
    inverse = se.read_weights(tmp_path / "w.csv", values="inverse").full()[0]
    close(inverse * d, 1 - np.eye(30))


def test_files_that_geoda_and_arcgis_wrote():
    with pytest.warns(ex.WeightsWarning, match="look like distances"):
        assert set(se.read_weights(get_path("juvenile.gwt")).sparse.data) == {1}
    for file in ("us48_INVERSE_DISTANCE.swm", "baltim.tri.k12.kwt", "wmat.dat"):
        assert len(set(se.read_weights(get_path(file)).sparse.data)) > 5
