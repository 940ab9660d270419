"""Rows that their own fixed effects fit exactly do not count in a robust covariance."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import spatialendog as se
from spatialendog.linalg.projection import Projection
from tests.peers import singletons
from tests.support.basics import close, projection
from tests.support.effects import dummies, regions
from tests.support.models import build, finish

pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialendog.exceptions.WeakIdentificationWarning",
    "ignore::spatialendog.exceptions.InferenceWarning",
    "ignore::spatialendog.exceptions.WeightsWarning",
)
PEER = json.loads(Path(singletons.__file__).with_suffix(".json").read_text())
DATA, W = singletons.sample()
effects = pytest.mark.parametrize("absorb", singletons.EFFECTS)


def lag_model(absorb):
    return se.SARIV.from_formula("y ~ x + p", DATA, W, absorb=absorb, lags=1)


def test_singletons_are_found_however_late_they_appear():
    found = Projection([pd.factorize(DATA[name])[0] for name in "ab"]).singletons
    assert set(range(188, 300)) <= set(found)
    assert len(found) == singletons.N - PEER["a + b"]["HC1"]["rows"]
    close(np.diag(projection(dummies(DATA, "ab")))[found], 1)


@effects
@pytest.mark.parametrize("kind", ["iid", "HC1", *singletons.CLUSTERS])
def test_two_stage_equals_pyfixest(absorb, kind):
    options = {"cov_type": "cluster", "groups": kind.split(" + ")}
    if kind not in singletons.CLUSTERS:
        options = {"cov_type": "nonrobust" if kind == "iid" else kind}
    res = lag_model(absorb).fit(debiased=True, use_t=True, **options)
    for name in ("params", "bse", "pvalues"):
        close(getattr(res, name), PEER[absorb][kind][name], 1e-6, 1e-12)
    assert res.nobs == singletons.N
    assert ("Singletons" in str(res.summary())) == (kind != "iid")
    assert any("evens out" in note.text for note in res.notes) == (kind == "HC1")


@effects
def test_conley_errors_have_pyfixests_factor(absorb):
    """pyfixest has no spatial kernel, so this is its HC1 with the kernel put in densely."""
    model, points = lag_model(absorb), np.random.default_rng(0).random((singletons.N, 2))
    res = model.fit(cov_type="HAC", coords=points, cutoff=0.1, distance="planar", debiased=True)
    design = np.column_stack([DATA.x, DATA.p, W @ DATA.y])
    scores = np.linalg.pinv(projection(model.instrument) @ design) * res.resid.to_numpy()
    kernel = np.maximum(1 - np.linalg.norm(points[:, None] - points, axis=2) / 0.1, 0)
    ratio = np.diag(scores @ kernel @ scores.T) / np.sum(scores**2, axis=1)
    close(res.bse, np.sqrt(ratio) * PEER[absorb]["HC1"]["bse"], 1e-6)


def test_clusters_of_singletons_are_not_counted():
    assert lag_model("a").fit(cov_type="cluster", groups="whole").diagnostics["Clusters"] == (53,)
    lone = np.where(np.arange(singletons.N) < 200, 0, np.arange(singletons.N))
    with pytest.raises(se.exceptions.DataError, match="single cluster"):
        lag_model("a").fit(cov_type="cluster", groups=lone)


def padded():
    """A sample, and the same beside a separate map on which every row has its own level."""
    data, w = regions()
    extra = data.assign(region=100 + np.arange(len(data)))
    both = pd.concat([data, extra], ignore_index=True)
    return (data, w), (both, sparse.block_diag([w, w], "csr"))


@pytest.mark.parametrize(
    "name, options",
    [
        ("SAR", {"cov_type": "HC1"}),
        ("SARIV", {"cov_type": "HC0"}),
        ("SARIV", {"cov_type": "cluster", "groups": "region", "debiased": True}),
        ("MESS", {"cov_type": "HC1"}),
        ("MESSIV", {"cov_type": "HC1"}),
        ("MESSIV", {"cov_type": "cluster", "groups": "region"}),
        ("SEMIV", {"cov_type": "HC1"}),
        ("SARARIV", {"cov_type": "HC1"}),
        ("CopulaSARIV", {"cov_type": "HC1"}),
    ],
    ids=str,
)
def test_a_separate_map_of_singletons_changes_nothing(name, options):
    plain, res = (finish(build(name, *each, absorb="region"), **options) for each in padded())
    close(res.params, plain.params, 1e-5)
    close(res.bse, plain.bse, 1e-4)
    if name.endswith("IV"):
        close(res.first_stage.table, plain.first_stage.table, 1e-4, 1e-12)
    if name in ("SARIV", "MESSIV"):
        close(res.conf_int(method="score"), plain.conf_int(method="score"), 1e-5)
        close(res.anderson_rubin("p").pvalue(-1), plain.anderson_rubin("p").pvalue(-1), 1e-4)
        close(res.overidentification_test().pvalue, plain.overidentification_test().pvalue, 1e-5)
    if name == "CopulaSARIV":
        close(res.copula_params[["estimate", "std_err"]], plain.copula_params.iloc[:, :2], 1e-6)


@pytest.mark.parametrize(
    "name, options",
    [
        ("MESS", {"method": "qmle", "cov_type": "HC1"}),
        ("ESF", {"exponent": 2}),
        ("ESF", {"exponent": 2, "post": True, "cov_type": "HC1"}),
        ("ESFIV", {"cov_type": "HC1"}),
    ],
    ids=str,
)
def test_other_sandwiches_count_200_rows_where_dummies_count_300(name, options):
    res = build(name, DATA, W, absorb="a").fit(**options)
    typed = build(name, DATA, W, x="x + C(a)").fit(**options)
    close(res.bse, typed.bse[res.params.index] * (2 / 3) ** 0.5, 1e-5)
    if name == "ESF":
        frames = (each.eigenvector_frame(cov_type="HC1")["std_err"] for each in (res, typed))
        close(next(frames), next(frames) * (2 / 3) ** 0.5, 1e-5)


def test_a_singletons_prediction_keeps_the_noise_of_its_effect_under_a_kernel():
    data, w = se.datasets.boston()
    model = se.SARIV.from_formula("CMEDV ~ RM + LSTAT", data, w, transform="r", absorb="TOWN")
    no_reach = {"coords": ("LON", "LAT"), "cutoff": 1e-5, "distance": "planar"}
    fits = model.fit(cov_type="HAC", **no_reach), model.fit(cov_type="HC0")
    close(*(each.get_prediction(kind="trend").se_mean for each in fits))
