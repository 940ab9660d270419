"""Impacts against spatialreg and against dense effect matrices."""

import numpy as np
import pytest
from scipy import linalg, sparse

import spatialendog as se
from replication import derived
from spatialendog import exceptions as ex
from tests.support.basics import (
    close,
    columbus,
    columbus_knn,
    graph,
    grid,
    lag_data,
    numerical_jacobian,
    peer,
)
from tests.support.models import NAMES, clean, fit, problem

KINDS = ["direct", "indirect", "total"]


@pytest.mark.parametrize(
    "name, model, options",
    [
        ("sar", se.SAR, {}),
        ("durbin", se.SAR, {"durbin": True}),
        ("partial_durbin", se.SAR, {"durbin": ["INC"]}),
        ("sar_knn", se.SAR, {"w": columbus_knn()}),
        ("stsls", se.SARIV, {}),
    ],
)
def test_agree_with_spatialreg(name, model, options):
    impacts = columbus(model, **options).fit().impacts()
    for kind in KINDS:
        close(getattr(impacts, kind).params, peer("r")[name]["impacts"][kind], 1e-6)


def check_against_dense(res, matrices, rtol=1e-6):
    names, n = list(res.params.index), res.nobs
    prefixes = ["W"] if len(matrices) == 1 else ["W1", "W2"]

    def effects(params):
        named, combined = (
            dict(zip(names, params, strict=True)),
            np.tensordot(params[-len(matrices) :], matrices, 1),
        )
        inverse = (
            linalg.expm(-combined) if "alpha" in names else np.linalg.inv(np.eye(n) - combined)
        )
        rows = []
        for x in ("x", "p"):
            lags = np.tensordot([named.get(f"{w}_{x}", 0) for w in prefixes], matrices, 1)
            effect = inverse @ (named[x] * np.eye(n) + lags)
            rows.append([effect.trace(), effect.sum() - effect.trace(), effect.sum()])
        return np.array(rows).T.ravel() / n

    frame, jacobian = res.impacts().summary_frame(), numerical_jacobian(effects, res.params, 1e-6)
    close(frame["estimate"], effects(res.params.to_numpy()), rtol)
    close(frame["std_err"], np.sqrt(np.diag(jacobian @ res.cov_params() @ jacobian.T)), 10 * rtol)


@pytest.mark.parametrize("name", NAMES[:6])
@pytest.mark.parametrize("kind", ["delaunay", "binary", "islands", "knn"])
def test_match_dense_effect_matrices(name, kind):
    data, w = problem(kind)
    check_against_dense(fit(name, data, w, durbin=["x"]), [w.toarray()])


@pytest.mark.parametrize(
    "name, kind", [("SAR", "islands"), ("SAR", "knn"), ("MESS", "binary"), ("MESS", "knn")]
)
def test_sparse_paths_match_too(name, kind):
    w = graph(kind, 600)
    check_against_dense(
        fit(name, lag_data(w, 0.1 if kind == "binary" else 0.6), w, durbin=["p"]), [w.toarray()]
    )


@pytest.mark.parametrize(
    "name",  # impacts know a model only by its process
    grid(["SAR", "SARIV", "MESS", "MESSIV"], quick=lambda name: name in ("SAR", "MESSIV")),
)
def test_series_at_scale_match_the_known_spectrum_of_a_torus(name):
    side = 230
    ring = sum(sparse.eye(side, k=k) for k in (1, -1, side - 1, 1 - side))
    w = sparse.csr_array(sparse.kronsum(ring, ring) / 4)
    cosines = np.cos(2 * np.pi * np.arange(side) / side)
    roots = np.add.outer(cosines, cosines) / 2
    res = fit(name, lag_data(w, 0.6), w, durbin=["x"])

    def direct(params):
        named, theta = dict(zip(res.params.index, params, strict=True)), params[-1]
        inverse = np.exp(-theta * roots) if "alpha" in named else 1 / (1 - theta * roots)
        return np.mean(inverse * (named["x"] + named["W_x"] * roots))

    slope, found = numerical_jacobian(direct, res.params), res.impacts().direct
    error = np.sqrt(slope @ res.cov_params() @ slope)
    close(found.params["x"], direct(res.params.to_numpy()), 0, 0.01 * error)
    close(found.bse["x"], error, 5e-3)


@pytest.mark.filterwarnings("ignore:The spatial multiplier")
def test_higher_order():
    weights = [graph("islands", 150), graph("knn", 150, seed=1)]
    res = fit("SARIV", lag_data(0.4 * weights[0] + 0.3 * weights[1], 1), weights, durbin=["x"])
    check_against_dense(res, [w.toarray() for w in weights])
    with pytest.warns(ex.InferenceWarning, match="outside the admissible range"):
        limits = res.impacts("simulation", draws=50).total.conf_int()
    assert limits.loc["x", 0] < res.impacts().total.params["x"] < limits.loc["x", 1]


def test_simulated_intervals_are_percentiles_of_the_effect():
    res = clean("SAR")
    drawn = np.random.default_rng(1).multivariate_normal(res.params, res.cov_params(), 200_000)
    limits = res.impacts("simulation", draws=20_000).total.conf_int()
    close(limits.loc["x"], np.quantile(drawn[:, 1] / (1 - drawn[:, -1]), [0.025, 0.975]), 0.01)
    assert limits.equals(res.impacts("simulation", draws=20_000).total.conf_int())


@pytest.mark.parametrize("name", ["ESF", "ESFIV"])
def test_filters_say_why_they_have_none(name):
    with pytest.raises(ex.NotApplicableError, match="no spillovers"):
        clean(name).impacts()


def strong_fit(model, rho, *method):
    draw = derived.strong_design("rho", rho, np.random.default_rng(0))
    return model.from_formula(draw.formula, draw.data, draw.weights).fit(*method)


def advice(impacts):
    return [note.text for note in impacts.notes if "covers better" in note.text]


def test_a_large_and_noisy_multiplier_names_the_call_that_covers():
    with pytest.warns(
        ex.InferenceWarning, match=r'method="adjusted"\).impacts\("simulation"\) cov'
    ):
        strong_fit(se.SAR, 0.9).impacts()
    adjusted = strong_fit(se.SAR, 0.9, "adjusted")
    with pytest.warns(ex.InferenceWarning, match=r'too low. impacts\("simulation"\) covers'):
        adjusted.impacts()
    assert not advice(adjusted.impacts("simulation"))
    assert advice(strong_fit(se.SAR, 0.72).impacts())  # a note, and no warning yet
    assert not advice(strong_fit(se.SAR, 0.4).impacts())
    assert not advice(strong_fit(se.SEM, 0.9).impacts())


def test_a_low_but_noisy_multiplier_gets_the_note_too():
    res = se.SAR.from_formula("CRIME ~ INC + HOVAL", *se.datasets.columbus(), transform="r").fit()
    multiplier = res.delta_method("1 / (1 - rho)")
    assert multiplier.params.iloc[0] < 2 and multiplier.conf_int().iloc[0, 1] > 2.4
    assert advice(res.impacts())
