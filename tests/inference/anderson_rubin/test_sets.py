"""Anderson-Rubin sets, against ivmodels and against dense searches."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.inference.anderson_rubin.level_sets import level_set
from tests.support.anderson_rubin import check_limits, lowest
from tests.support.basics import CRIME_IV, TESTS, close, columbus, graph, lag_data, projection
from tests.support.models import clean

pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialendog.exceptions.BoundaryWarning",
    "ignore::spatialendog.exceptions.WeakIdentificationWarning",
)
N = 150
W = graph("delaunay", N)
GROUPS = np.arange(N) % 50
NEAR = np.maximum(1 - np.abs(np.subtract.outer(range(N), range(N))) / 3, 0)
ERRORS = {
    "HC0": ({"cov_type": "HC0"}, np.eye(N)),
    "HC1": ({"cov_type": "HC1"}, np.eye(N) * N / (N - 2)),
    "cluster": ({"cov_type": "cluster", "groups": GROUPS}, np.equal.outer(GROUPS, GROUPS)),
    "HAC": ({"cov_type": "HAC", "kernel": NEAR}, NEAR),
    "nonrobust": ({"cov_type": "nonrobust"}, None),
}


@cache
def data():
    frame = lag_data(W, 0.5)
    return frame.assign(faint=0.3 * frame.z1 + np.random.default_rng(1).standard_normal(N))


def criterion(model, kernel):
    """The statistic as a function of the filtered residual, from dense matrices."""
    k = int(np.sum(~model.sample.endogenous))
    off = np.eye(N) - projection(model.instrument[:, :k])
    h = off @ model.instrument[:, k:]
    on = projection(h)

    def value(e):
        e = off @ e
        if kernel is None:
            return e @ on @ e / (e @ e - e @ on @ e) * (N - model.nmoms)
        scores = h * e[:, None]
        return e @ h @ np.linalg.solve(scores.T @ kernel @ scores, h.T @ e)

    return value


def pvalue(statistic, df, kernel, model):
    if kernel is None:
        return stats.f.sf(statistic / df, df, N - model.nmoms)
    return stats.chi2.sf(statistic, df)


@pytest.mark.parametrize("name", ["HOVAL", "rho"])
def test_closed_form_agrees_with_ivmodels(name):
    peer = json.loads((TESTS / "peers" / "anderson_rubin.json").read_text())[name]
    res = columbus(se.SARIV, CRIME_IV).fit()
    for alpha, expected in peer["sets"].items():
        close(res.anderson_rubin(name, float(alpha)).intervals, expected, 1e-7)
    test = res.anderson_rubin(name).test(0)
    close([test.statistic, test.pvalue], peer["test at zero"])


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("instrument", ["z1", "faint"])
def test_sariv_matches_a_dense_search(errors, instrument):
    options, kernel = ERRORS[errors]
    model = se.SARIV.from_formula(f"y ~ x + [p ~ {instrument}]", data(), W)
    res, value, y = model.fit(**options), criterion(model, kernel), model.endog
    terms, angles = {"p": model.exog[:, 2], "rho": W @ y}, np.linspace(-1.7, 1.7, 41)
    for name, other in (("p", "rho"), ("rho", "p")):

        def dense(at, own=terms[name], other=terms[other]):
            e = (y - at * own) / np.hypot(1, at)
            least = lowest(lambda t: value(np.cos(t) * e - np.sin(t) * other), angles)
            return pvalue(least, 4, kernel, model)

        check_limits(res.anderson_rubin(name, 0.1), dense, [-30, -1, 0.5])


@pytest.mark.parametrize(
    "errors, bounds", [("nonrobust", (-7, 3)), ("cluster", (-7, 3)), ("HAC", None)]
)
def test_messiv_matches_a_dense_search(errors, bounds):
    options, kernel = ERRORS[errors]
    model = se.MESSIV.from_formula("y ~ x + [p ~ z1 + z2]", data(), W, lags=1)
    res, value = model.fit(bounds=bounds, **options), criterion(model, kernel)
    roots, vectors = linalg.eig(W.toarray())
    y, p = np.linalg.solve(vectors, model.endog), model.exog[:, 2]
    alphas, angles = np.linspace(*(bounds or (-4, 4)), 41), np.linspace(-1.7, 1.7, 41)

    def filtered(alpha):
        return (vectors @ (np.exp(alpha * roots) * y)).real

    def of_slope(at):
        return pvalue(lowest(lambda a: value(filtered(a) - at * p), alphas), 4, kernel, model)

    def of_alpha(at):
        least = lowest(lambda t: value(np.cos(t) * filtered(at) - np.sin(t) * p), angles)
        return pvalue(least, 4, kernel, model)

    check_limits(res.anderson_rubin("p", 0.1), of_slope, [-1, 0, 20])
    check_limits(found := res.anderson_rubin("alpha", 0.1), of_alpha, [-3.5, -0.5, 2])
    assert np.isfinite(found.intervals).any()
    with pytest.raises(ex.OptionError, match="wider bounds"):
        found.pvalue(9)
    restricted = model.fit_restricted(bounds=bounds, **options)
    close(
        restricted.anderson_rubin("p", 0.1).intervals, res.anderson_rubin("p", 0.1).intervals, 1e-6
    )


def test_several_other_coefficients_and_several_weights():
    second = graph("knn", N, seed=1)
    model = se.SARIV.from_formula("y ~ x + [p ~ z1]", data(), [W, second], lags=1)
    res, value, y = model.fit(cov_type="HC0"), criterion(model, np.eye(N)), model.endog
    others, starts = np.column_stack([model.exog[:, 2], W @ y]), np.eye(3) + 0.2

    def dense(at):
        columns = np.column_stack([y - at * (second @ y), others])
        fits = [optimize.minimize(lambda b: value(columns @ b), start) for start in starts]
        return stats.chi2.sf(min(fit.fun for fit in fits), 3)

    found = res.anderson_rubin("rho2", 0.3)
    assert found.bounded
    check_limits(found, dense)


def test_rho_alone_needs_no_minimum():
    model = se.SARIV.from_formula("y ~ x + p", data(), W)
    value, y = criterion(model, np.eye(N)), model.endog
    found = model.fit(cov_type="HC0").anderson_rubin("rho", 0.01)
    check_limits(found, lambda at: stats.chi2.sf(value(y - at * (W @ y)), 4), [0.4, 3])


@pytest.mark.parametrize("model", [se.SARIV, se.MESSIV])
def test_units_blocks_and_storage_change_nothing(model, monkeypatch):
    def limits(frame):
        res = model.from_formula("y ~ x + [p ~ z1]", frame, W, lags=1).fit(cov_type="HC0")
        found = pickle.loads(pickle.dumps(res)).anderson_rubin("p")
        return np.array(pickle.loads(pickle.dumps(found)).intervals)

    expected = limits(data())
    monkeypatch.setattr("spatialendog.inference.anderson_rubin.criterion._BLOCK_ENTRIES", 2 * 3 * N)
    scaled = data().assign(y=1e-4 * data().y + 1, p=1e5 * data().p, z1=1e7 + data().z1)
    close(1e9 * limits(scaled), expected, 1e-5)


def test_a_tiny_set_is_found_and_its_limits_are_told_apart():
    frame, rng = data().copy(), np.random.default_rng(2)
    trend = 1 + frame.x - frame.p + 1e-7 * rng.standard_normal(N)
    frame["y"] = np.linalg.solve(np.eye(N) - 0.5 * W.toarray(), trend)
    res = se.SARIV.from_formula("y ~ x + [p ~ z1]", frame, W).fit(cov_type="HC0")
    ((low, high),) = (found := res.anderson_rubin("rho", 0.001)).intervals
    assert low < 0.5 < high < low + 1e-6
    close(np.diff(json.loads(found.describe())), high - low, 0.05)


def test_the_estimator_and_a_selection_do_not_move_the_set():
    model = se.SARIV.from_formula("y ~ x + [p ~ z1 + z2]", data(), W)
    expected = model.fit().anderson_rubin("p").intervals
    for options in ({"method": "best"}, {"method": "c2sls-root"}, {"select": "donald-newey"}):
        close(model.fit(**options).anderson_rubin("p").intervals, expected)


def test_odd_sets_are_put_in_words():
    res = columbus(se.SARIV, CRIME_IV).fit()
    assert "empty" in repr(empty := res.anderson_rubin("HOVAL", 0.95)) and -0.5 not in empty
    assert "whole line" in repr(res.anderson_rubin("HOVAL", 0.001))
    rays = res.anderson_rubin("HOVAL", 0.01)
    assert "unbounded and split into two pieces" in repr(rays) and not rays.bounded
    assert -1e9 in rays and rays.intervals[0][1] + 1e-6 not in rays


def test_the_summary_prints_the_sets_only_when_the_first_stage_is_weak():
    res = columbus(se.SARIV, CRIME_IV).fit()
    res.remove_data()
    assert "HOVAL: [-3.302, 0.1953].\nrho: [-0.5171, 1.157]." in str(res.summary())
    with pytest.raises(ex.NotApplicableError, match="remove_data"):
        res.anderson_rubin("rho")
    assert "alpha: " in str(columbus(se.MESSIV, CRIME_IV).fit().summary())
    assert "Anderson" not in str(columbus(se.SARIV, "CRIME ~ INC").fit().summary())


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize("groups", [np.arange(N) % 4, [np.arange(N) % 4, np.arange(N) % 5]])
def test_too_few_clusters_give_no_verdict_and_say_so(groups):
    model = se.SARIV.from_formula("y ~ x + [p ~ z1 + z2]", data(), W)
    found = model.fit(cov_type="cluster", groups=groups).anderson_rubin("p")
    assert "little power" in repr(found) and -1 in found


def test_a_piece_between_two_grid_points_is_found():
    pieces = level_set(lambda t: 1e4 * (t - 0.537) ** 2, np.linspace(-3, 3, 7), 1)
    close(pieces, [(0.527, 0.547)])


def test_refusals():
    res = columbus(se.SARIV, CRIME_IV).fit()
    for name, alpha in (("INC", 0.05), ("lambda", 0.05), (["rho"], 0.05), ("rho", 95)):
        with pytest.raises(ex.OptionError, match=r"HOVAL, rho|significance"):
            res.anderson_rubin(name, alpha)
    with pytest.raises(ex.OptionError, match="one number"):
        res.anderson_rubin("rho").pvalue(np.nan)
    for name in ("SAR", "ESFIV", "CopulaSARIV"):
        with pytest.raises(ex.NotApplicableError, match="SARIV"):
            clean(name).anderson_rubin("rho")


@pytest.mark.parametrize("errors", ["nonrobust", "HC0"])
@pytest.mark.parametrize("name", ["SEMIV", "SARARIV"])
def test_spatial_errors_are_filtered_by_the_lambda_of_each_hypothesis(name, errors):
    own = {"W_error": graph("knn", N, seed=1)} if name == "SARARIV" else {}
    frame = lag_data(W, 0.4 if own else 0)
    frame["y"] += np.linalg.solve(np.eye(N) - 0.7 * W.toarray(), data().faint - 0.3 * data().z1)
    model = getattr(se, name).from_formula("y ~ x + [p ~ z1 + z2]", frame, W, lags=1, **own)
    (x, p), y, m = np.split(model.exog, [2], 1), model.endog, model.error_weights.matrix.toarray()
    off, instruments, kernel = np.eye(N) - projection(x), model.instrument, ERRORS[errors][1]
    on = projection(instruments)

    def value(u):
        u = off @ u
        moran = [(u - at * m @ u) @ m @ (u - at * m @ u) for at in (-1, 0, 1)]
        curve = np.polynomial.Polynomial.fit([-1, 0, 1], moran, 2)
        root = min(curve.roots().real, key=lambda at: curve.deriv()(at))
        filter_ = np.eye(N) - np.clip(root, -0.99, 0.99) * m
        h = instruments @ linalg.null_space((filter_ @ x).T @ instruments)
        e = filter_ @ u
        squares = np.full(N, (e @ e - e @ on @ e) / (N - model.nmoms)) if kernel is None else e**2
        return e @ h @ np.linalg.solve(h.T * squares @ h, h.T @ e)

    def dense(at):
        e, angles = y - at * p[:, 0], np.linspace(-1.7, 1.7, 21)
        least = (
            lowest(lambda t: value(np.cos(t) * e - np.sin(t) * W @ y), angles) if own else value(e)
        )
        return pvalue(least, model.nmoms - 2 - len(own), kernel, model)

    res = model.fit(errors)
    check_limits(found := res.anderson_rubin("p", 0.01), dense, [-1])
    assert found.intervals and found.bounded
    with pytest.raises(ex.OptionError, match="not an endogenous coefficient"):
        res.anderson_rubin("lambda")
    with pytest.raises(ex.NotApplicableError, match="lambda"):
        res.conf_int(method="score")
    with pytest.raises(ex.NotApplicableError, match="no endogenous term"):
        se.SEMIV.from_formula("y ~ x", frame, W).fit().anderson_rubin("x")
