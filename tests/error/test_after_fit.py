"""Impacts, predictions and the errors' own weights, in the four models with spatial errors."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.simulate.graphs import standardised
from tests.support.basics import close, columbus, graph, numerical_jacobian
from tests.support.errors import PEERS, error_data
from tests.support.models import IDS, N, assert_same, labelled

KINDS = ["direct", "indirect", "total"]
W, M = graph("islands", N), graph("knn", N, seed=1)
DATA = error_data(W, 0.4, 0.4, M).assign(id=IDS, z=lambda d: d.p + np.cos(np.arange(N)))
four = pytest.mark.parametrize("name", ["SEM", "SEMIV", "SARAR", "SARARIV"])
with_lag = pytest.mark.parametrize("name", ["SARAR", "SARARIV"])


def build(name, data=DATA, w=W, **options):
    formula = "y ~ x + [p ~ z]" if name.endswith("IV") else "y ~ x + p"
    return getattr(se, name).from_formula(formula, data, w, **options)


def test_impacts_agree_with_spatialreg():
    impacts = columbus(se.SARAR).fit().impacts()
    for kind in KINDS:
        close(getattr(impacts, kind).params * [1, 0.1], PEERS["columbus"]["impacts"][kind], 1e-5)


@four
def test_impacts_and_their_errors(name):
    res = build(name, durbin=["x"], **{"W_error": M} if "SARAR" in name else {}).fit()

    def effects(params):
        named = dict(zip(res.params.index, params, strict=True))
        inverse = np.linalg.inv(np.eye(N) - named.get("rho", 0) * W.toarray())
        each = [inverse @ (named[x] * np.eye(N) + named.get(f"W_{x}", 0) * W) for x in "xp"]
        return np.array([[e.trace(), e.sum() - e.trace(), e.sum()] for e in each]).T.ravel() / N

    frame, slopes = res.impacts().summary_frame(), numerical_jacobian(effects, res.params)
    close(frame.iloc[:, 0], effects(res.params), atol=1e-12)
    close(frame.iloc[:, 1], np.sqrt(np.diag(slopes @ res.cov_params() @ slopes.T)), 1e-6, 1e-9)
    simulated = res.impacts("simulation", draws=400).direct
    close(
        (simulated.conf_int() - frame.loc["direct"].iloc[:, -2:].to_numpy()).T / simulated.bse,
        0,
        atol=0.5,
    )


@four
def test_best_linear_predictor_is_the_conditional_mean(name):
    own = "SARAR" in name
    with pytest.warns(ex.MissingRowsWarning) as caught:
        options = {"W_error": labelled(M)} if own else {}
        res = build(name, DATA[:100], labelled(W), ids="id", **options).fit()
    assert [each.category for each in caught].count(ex.MissingRowsWarning) == 1
    inverse = np.linalg.inv(np.eye(N) - res.params.get("rho", 0) * W.toarray())
    root = inverse @ np.linalg.inv(np.eye(N) - res.params["lambda"] * (M if own else W).toarray())
    mean = inverse @ np.column_stack([np.ones(N), DATA.x, DATA.p]) @ res.params[:3]
    cov, new = root @ root.T, [labelled(W), labelled(M)] if own else labelled(W)
    best = mean[100:] + cov[100:, :100] @ np.linalg.solve(cov[:100, :100], (DATA.y - mean)[:100])
    close(res.predict(DATA[100:], kind="blp", W=new), best)
    close(res.predict(DATA[100:], W=new), mean[100:])
    close(res.predict(kind="conditional"), res.fittedvalues)


@with_lag
def test_error_weights_are_matched_cut_and_transformed_as_w_is(name):
    expected = build(name, W_error=M).fit()
    order = np.random.default_rng(0).permutation(N)
    binary = labelled((M[order][:, order] > 0) * 1.0, IDS[order])
    model = build(name, DATA[::-1], labelled(W), ids="id", W_error=binary, transform="r")
    assert_same(model.fit(), expected, 1e-7)
    assert b"libpysal" not in pickle.dumps(model.fit())
    assert_same(build(name, W_error=W.toarray()).fit(), build(name).fit())
    keep = np.arange(N) % 11 != 3
    w, m = (standardised(each[keep][:, keep]) for each in (W, M))
    with pytest.warns(ex.MissingRowsWarning):
        cut = build(name, DATA.assign(x=DATA.x.where(keep)), W_error=M).fit()
    assert_same(cut, build(name, DATA[keep], w, ids=False, W_error=m).fit(), 1e-7)


@with_lag
def test_bad_error_weights(name):
    with pytest.raises(ex.MatchingError, match="W_error.*120 rows"):
        build(name, W_error=graph("knn", 50))
    with pytest.raises(ex.WeightsError, match="without a list"):
        build(name, W_error=[M, M])
    with pytest.raises(ex.WeightsError, match="W_error"):
        build(name, w=[W, M])


@pytest.mark.parametrize(
    "rho, lam, name", [(0, 0, "OLS"), (0.5, 0, "SAR"), (0, 0.5, "SEM"), (0.4, 0.5, "SARAR")]
)
def test_lm_tests_name_the_model_that_made_the_data(rho, lam, name):
    w = graph("delaunay", 900)
    tests = se.lm_tests(smf.ols("y ~ x + p", error_data(w, rho, lam)).fit(), w)
    assert tests.next_model(alpha=0.001) == name
    assert tests.next_model() in repr(tests).splitlines()[-1]
