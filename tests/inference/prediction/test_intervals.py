"""``get_prediction``: standard errors of predictions, and intervals for observations."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, sparse, stats

import spatialendog as se
from benchmarks.data import Data
from spatialendog import exceptions as ex
from spatialendog.error.process import ErrorProcess
from spatialendog.estimation.process import Process
from spatialendog.inference.prediction import intervals
from tests.support.basics import close, numerical_jacobian
from tests.support.models import build, clean, finish, fit, labelled, problem


def dense(res, w):
    """S⁻¹ and the covariance of y, from the fit's estimates."""
    w, b, identity = w.toarray(), res.params, np.eye(w.shape[0])
    inverse = np.linalg.inv(identity - b.get("rho", 0) * w) @ linalg.expm(-b.get("alpha", 0) * w)
    root = inverse @ np.linalg.inv(identity - b.get("lambda", 0) * w)
    return inverse, root @ root.T * (res.resid @ res.resid / res.df_resid)


def delta_errors(res, *args, **options):
    moved = copy.copy(res)

    def predicted(params):
        moved.params = pd.Series(params, res.params.index)
        return moved.predict(*args, **options).to_numpy()

    slopes = numerical_jacobian(predicted, res.params)
    return np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))


def test_the_mean_of_a_durbin_model_against_its_analytic_derivative():
    data, w = problem("knn")
    res, richer = fit("SAR", data, w, durbin=["x"]), data.assign(x=data.x + 1)[::-1]
    inverse, cov = dense(res, w)
    x = np.column_stack([np.ones(120), data.x + 1, data.p, w @ (data.x + 1)])
    mean = inverse @ x @ res.params[:-1].to_numpy()
    slopes = inverse @ np.column_stack([x, w @ mean])
    variance = np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T)
    frame = res.get_prediction(richer, ids="index").summary_frame(0.1)
    assert frame.index.equals(richer.index)
    inner, outer = stats.norm.isf(0.05) * np.sqrt([variance, variance + np.diag(cov)])
    expected = [mean, np.sqrt(variance), mean - inner, mean + inner, mean - outer, mean + outer]
    close(frame[::-1], np.transpose(expected), 1e-6, 1e-8)


@pytest.mark.parametrize("name", ["SARIV", "MESS", "CopulaSAR", "SEM", "SARARIV"])
def test_every_kind_against_dense_variances(name):
    res = clean(name)
    cov = dense(res, problem()[1])[1]
    variances = {
        "reduced": np.diag(cov),
        "blp": 1 / np.diag(np.linalg.inv(cov)),
        "conditional": res.resid @ res.resid / res.df_resid,
    }
    for kind in (*variances, "trend", "signal"):
        found = res.get_prediction(kind=kind)
        close(found.predicted_mean, res.predict(kind=kind))
        close(found.se_mean, delta_errors(res, kind=kind), 1e-5)
        if kind in variances:
            close(found.var_resid, variances[kind], 1e-6)
        else:
            assert list(found.summary_frame())[-1] == "mean_ci_upper"


@pytest.mark.parametrize("name", ["SAR", "MESSIV", "SARAR", "CopulaSAR"])
def test_new_places_against_the_conditional_normal_law(name):
    data, w = problem()
    with pytest.warns(ex.MissingRowsWarning):
        res = fit(name, data, labelled(w), ids="id", subset=data.index < 110)
    options = {"W": labelled(w), "kind": "blp"}
    found = res.get_prediction(data[110:], **options)
    inverse, cov = dense(res, w)
    gain = np.hstack([-np.linalg.solve(cov[:110, :110], cov[:110, 110:]).T, np.eye(10)])
    if name == "CopulaSAR":  # a new place's control is unknown
        cov += (
            inverse[:, 110:]
            @ inverse[:, 110:].T
            * np.var(res.model.exog[:, -1] * res.params.iloc[-2])
        )
    close(found.var_resid, np.diag(gain @ cov @ gain.T), 1e-6)
    close(found.se_mean, delta_errors(res, data[110:], **options), 1e-5)


def test_absorbed_effects_add_their_own_noise():
    data, w = problem()
    data = data.assign(block=np.arange(120) % 9)
    res = build("SAR", data, w, absorb=["group", "block"]).fit(method="qmle")
    dummies = build("SAR", data, w, x="x + C(group) + C(block)").fit()
    moved = data.assign(x=-data.x, block=data.block[::-1].to_numpy())
    inverse, scale = dense(res, w)[0], res.resid @ res.resid / res.df_resid
    old, new = (
        pd.get_dummies(each[["group", "block"]].astype(str)).to_numpy(float)
        for each in (data, moved)
    )
    noise = new @ np.linalg.pinv(old)
    for kind, rows, spread in [("reduced", moved, inverse), ("trend", moved[:7], np.eye(7, 120))]:
        found = res.get_prediction(rows, kind=kind)
        close(found.predicted_mean, dummies.predict(rows, kind=kind), 1e-6)
        added = found.var_pred_mean - delta_errors(res, rows, kind=kind) ** 2
        close(added, scale * np.sum((spread @ noise) ** 2, axis=1), 1e-5)


@pytest.mark.parametrize("name", ["SEM", "SARAR"])
def test_effects_that_gls_fits_have_the_noise_of_their_dummies(name):
    data, w = problem()
    absorbed = finish(build(name, data, w, absorb="group"), method="qmle")
    added = absorbed.get_prediction(kind="trend").var_pred_mean
    whiten = np.eye(120) - absorbed.params["lambda"] * w.toarray()
    d = pd.get_dummies(data.group).to_numpy(float)
    fitted = d @ np.linalg.pinv(whiten @ d)
    columns = data[["x", "p"]].assign(rho=w @ data.y)[absorbed.params.index[:-1]].to_numpy()
    slopes = columns * (absorbed.params.index[:-1] != "rho") - fitted @ whiten @ columns
    scale = absorbed.resid @ absorbed.resid / absorbed.df_resid
    cov = absorbed.cov_params().to_numpy()[:-1, :-1]
    close(added, np.diag(slopes @ cov @ slopes.T + scale * fitted @ fitted.T), 1e-6)
    if name == "SEM":  # the QMLE's variance has no correction for degrees of freedom
        plain = added - (scale - absorbed.scale) * np.sum(fitted**2, axis=1)
        dummies = fit(name, data, w, x="x + C(group)")
        close(plain, dummies.get_prediction().var_pred_mean, 1e-5)


def robust_case(kind):
    """A fit with region effects, and which pairs of its rows may be correlated."""
    data, w = problem()
    rows = np.arange(120)
    data = data.assign(region=rows // 30, first=rows // 3, second=rows % 31, east=rows, north=0)
    first, second = (np.equal.outer(*[data[c].to_numpy()] * 2) for c in ("first", "second"))
    conley = {"coords": ["east", "north"], "cutoff": 4, "distance": "planar"}
    options, pairs = {
        "HC1": ({}, np.eye(120)),
        "cluster": ({"groups": "first"}, first),
        "cluster, two ways": ({"groups": ["first", "second"]}, first | second),
        "HAC": ({**conley, "kernel": "triangular"}, 1 - np.abs(rows[:, None] - rows) / 4),
    }[kind]
    res = build("SARIV", data, w, absorb="region").fit(cov_type=kind.split(",")[0], **options)
    return res, np.maximum(pairs, 0.0)


@pytest.mark.parametrize("kind", ["HC1", "cluster", "cluster, two ways", "HAC"])
def test_the_noise_of_effects_follows_the_covariance_type(kind, set_accuracy):
    res, pairs = robust_case(kind)
    means = np.kron(np.eye(4), np.full((30, 30), 1 / 30))
    parts = 1 / np.diag(means @ pairs @ means)
    resid = res.resid.to_numpy() / np.sqrt(1 - 1 / parts)
    spread = dense(res, problem()[1])[0] @ means
    added = np.diag(spread @ (np.outer(resid, resid) * pairs) @ spread.T)
    found, own = res.get_prediction(), delta_errors(res) ** 2
    close(found.var_pred_mean, own + added, 1e-5)
    reach = np.sqrt(stats.norm.isf(0.025) ** 2 * own + stats.t.isf(0.025, parts - 1) ** 2 * added)
    close(found.conf_int()[:, 1] - found.predicted_mean, reach, 1e-5)
    assert ("too short" in repr(found)) == ("too short" in repr(res.impacts())) == (kind == "HAC")
    set_accuracy(exact_prediction_rows=0, prediction_blocks=256)
    close(res.get_prediction().var_pred_mean - own, added, 0.1)  # three times the probes' error


def test_an_effect_that_rests_on_one_cluster_warns():
    data, w = problem()
    rows = np.arange(120)
    data = data.assign(cluster=rows // 3, region=np.where(rows < 3, 9, rows // 30))
    clustered = {"cov_type": "cluster", "groups": "cluster"}
    res = build("SARIV", data, w, absorb="region").fit(**clustered)
    with pytest.warns(ex.InferenceWarning, match="In 3 of 120 .* region rests on one or two clu"):
        found = res.get_prediction(kind="trend")
    added = found.var_pred_mean - delta_errors(res, kind="trend") ** 2
    close(added[:3], res.resid @ res.resid / res.df_resid / 3, 1e-5)
    assert not res.get_prediction(data[3:], kind="trend").notes
    dummies = build("SARIV", data, w, x="x + C(region)", lag_instruments=["x", "z1"])
    with pytest.warns(ex.InferenceWarning, match="predictions that involve them"):
        dummies.fit(**clustered).get_prediction()


def test_the_effects_noise_on_another_map_is_that_of_the_fitted_rows():
    data, w = problem()
    res = build("SARIV", data, w, absorb="group").fit(cov_type="HC1")
    twice = pd.concat([data, data], ignore_index=True)
    found = res.get_prediction(twice, W=sparse.block_diag([w, w]), ids=False)
    close(found.summary_frame()[120:], res.get_prediction().summary_frame(), 1e-6)


def test_without_a_filter_the_trend_is_that_of_least_squares():
    data, w = problem()
    res = build("ESF", data.assign(y=data.z1), w).fit(
        "stepwise", "nonrobust", tolerance=1e9, use_t=True
    )
    assert not len(res.selected)
    ols = smf.ols("z1 ~ x + p", data).fit().get_prediction(data[:5])
    found = res.get_prediction(data[:5], kind="trend")
    close(found.summary_frame(), ols.summary_frame().iloc[:, :4])
    assert list(clean("SAR").get_prediction().summary_frame()) == list(ols.summary_frame())


def test_probes_are_close_to_the_exact_variances(set_accuracy):
    exact = clean("SAR").get_prediction().var_resid
    set_accuracy(exact_prediction_rows=0)
    errors = clean("SAR").get_prediction().var_resid / exact - 1
    assert 0 < np.sqrt(np.mean(errors**2)) < 0.063 and abs(errors.mean()) < 0.02


def test_it_outlives_the_data_and_a_pickle():
    res = copy.copy(clean("SAR"))
    found = res.get_prediction()
    res.remove_data()
    close(pickle.loads(pickle.dumps(found)).se_obs, clean("SAR").get_prediction().se_obs)
    with pytest.raises(ex.NotApplicableError, match="remove_data"):
        res.get_prediction()


def test_refusals():
    with pytest.raises(ex.NotApplicableError, match='only kind="trend"'):
        clean("ESF").get_prediction()
    with pytest.raises(ex.NotApplicableError, match="no interval for an observation"):
        clean("SAR").get_prediction(kind="trend").conf_int(obs=True)
    with pytest.raises(ex.OptionError, match="obs=0.1"):
        clean("SAR").get_prediction().conf_int(0.1)
    with pytest.raises(ex.MatchingError):
        clean("SAR").get_prediction(problem()[0][:5])


@pytest.mark.parametrize(
    "name", ["SAR", "MESS", pytest.param("SEM", marks=pytest.mark.slow), "SARAR"]
)
def test_rough_solves_leave_the_probes_of_a_large_w_as_they_were(name, monkeypatch):
    data, w = Data(2100, "directed", lam=0.3).generate()
    res = getattr(se, name).from_formula("y ~ x1 + x2 + x3 + x4", data, w).fit()
    rough = res.get_prediction().var_resid
    monkeypatch.setattr(Process, "rough", lambda self: self)
    monkeypatch.setattr(ErrorProcess, "rough", lambda self: self)
    monkeypatch.setattr(intervals, "_WIDE_ROWS", 0)
    precise = res.get_prediction().var_resid
    close(rough, precise, 1e-3)
    assert np.abs(rough / precise - 1).max() > 1e-9
