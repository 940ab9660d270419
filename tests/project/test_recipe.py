"""A model written by the architecture page's recipe gets all that the shared layers offer."""

import re

import numpy as np
import pytest
from scipy import optimize, stats

import spatialendog as se
from spatialendog.base.iv import IVResults
from spatialendog.base.likelihood import LikelihoodResults
from spatialendog.base.score_model import ScoreModel
from spatialendog.error.process import ErrorProcess
from spatialendog.estimation.process import Process, forward
from spatialendog.estimation.score.engine import ScoreEngine
from spatialendog.linalg.operator import LagOperator
from spatialendog.mess.process import ExponentialProcess
from spatialendog.sar.process import LagProcess
from tests.support.basics import CRIME, ROOT, close, graph, numerical_jacobian
from tests.support.moving_average import MovingAverage, MovingAverageProcess, ScoredMovingAverage

DATA, W = se.datasets.columbus()


@pytest.fixture(scope="module", params=[MovingAverage, ScoredMovingAverage])
def fit(request):
    return request.param.from_formula(CRIME, DATA, W, transform="r", durbin=["INC"]).fit()


def dense(fit, params):
    """S⁻¹ and W."""
    w = fit.model.weights.matrix.toarray()
    return np.eye(len(w)) + params[-1] * w, w


def test_the_estimates_maximise_the_normal_density(fit):
    def loss(point):
        inverse, _ = dense(fit, point[:-1])
        mean = inverse @ fit.model.exog @ point[:-2]
        return -stats.multivariate_normal.logpdf(DATA.CRIME, mean, point[-1] * inverse @ inverse.T)

    point = np.append(fit.params, fit.scale)
    close(fit.llf, -loss(point))
    assert optimize.minimize(loss, point).fun > loss(point) - 1e-6


def test_impacts_and_their_errors(fit):
    def effects(params):
        inverse, w = dense(fit, params)
        matrix = inverse @ (params[1] * np.eye(len(w)) + params[3] * w)
        return np.array([matrix.trace(), matrix.sum()]) / len(w)

    params = fit.params.to_numpy()
    slopes = numerical_jacobian(effects, params)
    impacts = fit.impacts()
    found = impacts.direct, impacts.total
    close([each.params["INC"] for each in found], effects(params))
    errors = np.sqrt(np.diag(slopes @ fit.cov_params() @ slopes.T))
    close([each.bse["INC"] for each in found], errors, 1e-6)
    lower, upper = fit.impacts("simulation", draws=200, rng=0).total.conf_int().loc["INC"]
    assert lower < impacts.total.params["INC"] < upper


def test_predictions(fit):
    params = fit.params.to_numpy()
    inverse, _ = dense(fit, params)
    mean = inverse @ fit.model.exog @ params[:-1]
    close(fit.predict(), mean)
    change = fit.predict(DATA.assign(INC=DATA.INC + 1)) - mean
    close(change.mean(), fit.impacts().total.params["INC"])
    precision = np.linalg.inv(inverse @ inverse.T)
    close(
        fit.predict(kind="blp"), DATA.CRIME - precision @ (DATA.CRIME - mean) / precision.diagonal()
    )
    intervals = fit.get_prediction().summary_frame()
    assert (intervals.obs_ci_lower < intervals.mean_ci_lower).all()


def test_the_table_of_covariances():
    fit = MovingAverage.from_formula(CRIME, DATA, W, transform="r").fit()
    with pytest.raises(se.exceptions.OptionError, match="needs independent rows"):
        fit.model.fit("clustered", groups="CP")
    close(fit.get_robustcov_results("nonrobust").bse, fit.bse)


def test_tables_and_saving(fit, tmp_path):
    table = se.summary_col([fit, se.SAR.from_formula(CRIME, DATA, W, transform="r").fit()])
    assert f"{fit.params['theta']:.4f}" in str(table) and "rho" in str(table)
    for remove_data in (True, False):
        fit.save(tmp_path / "fit.pickle", remove_data)
        loaded = se.load(tmp_path / "fit.pickle")
        assert str(loaded.summary()) == str(fit.summary())
    close(loaded.impacts().total.bse, fit.impacts().total.bse)
    close(loaded.predict(DATA), fit.predict())


@pytest.mark.filterwarnings("ignore:Rows were dropped")
def test_effects_missing_rows_and_the_models_own_option():
    data, w = se.datasets.munnell()
    data = data.assign(y=np.log(data.gsp), x=np.log(data.emp).mask(data.index % 37 == 5))
    data = data[data.year < 1975]

    def build(formula, **options):
        panel = {"ids": "state", "time": "year", "transform": "r"}
        return MovingAverage.from_formula(formula, data, w, limit=0.8, **panel, **options)

    absorbed = build("y ~ x", absorb="state", absent="gone")
    dummies = build("y ~ x + C(state)", absent="gone")
    assert absorbed.limit == 0.8
    close(absorbed.fit().params, dummies.fit().params[absorbed.exog_names], 1e-4)
    with pytest.raises(se.exceptions.NotApplicableError, match='absent="gone"'):
        build("y ~ x", absorb="state").fit()


@pytest.mark.parametrize(
    "kind, theta", [(LagProcess, [0.3]), (ExponentialProcess, [-0.4]), (ErrorProcess, [0.3, 0.5])]
)
def test_the_default_derivative_agrees_with_each_process(kind, theta):
    operator = LagOperator(graph("knn", 30))
    process = kind([operator] * len(theta), np.array(theta))
    values = np.random.default_rng(0).normal(size=30)
    close(Process.spatial_terms(process, values)[:, :1], process.spatial_terms(values), 1e-6)


@pytest.mark.parametrize(
    "kind, theta",
    [
        (LagProcess, [0.3]),
        (ExponentialProcess, [-0.4]),
        (ErrorProcess, [0.5]),
        (ErrorProcess, [0.3, 0.5]),
        (MovingAverageProcess, [0.4]),
    ],
)
def test_kernels_and_log_determinants_follow_from_the_filters(kind, theta):
    operators = [LagOperator(graph("knn", 30, seed)) for seed in range(len(theta))]
    identity = np.eye(30)
    theta = np.array(theta)
    process = kind(operators, theta)

    def matrix(at):
        return forward(kind(operators, at), identity)

    logdets = [process.logdet(j, 0.0) for j in range(len(theta))]
    close(sum(each.value for each in logdets), np.linalg.slogdet(matrix(theta))[1], atol=1e-12)
    for j, step in enumerate(1e-5 * np.eye(len(theta))):
        slope = (matrix(theta + step) - matrix(theta - step)) / 2e-5
        expected = -slope @ np.linalg.inv(matrix(theta))
        close(process.kernels()[j](identity), expected, atol=1e-8)
        close(process.kernels()[j](identity, True), expected.T, atol=1e-8)
        close(logdets[j].trace, np.trace(expected), atol=1e-8)
        moved = kind(operators, theta + step).logdet(j, 0.0)
        close(logdets[j].trace_square, (moved.trace - logdets[j].trace) / 1e-5, 1e-3)


def test_every_hook_on_the_page_exists():
    page = (ROOT / "docs" / "architecture.md").read_text()
    table = page.partition("### Hooks")[2].partition("\n## ")[0]
    owners = {"model": [se.SARIV, ScoreModel], "results": [IVResults, LikelihoodResults]}
    owners["process"] = [Process]
    owners["engine"] = [ScoreEngine]
    rows = re.findall(r"^\| (model|results|process|engine) \| (.*?) \|", table, re.M)
    assert len(rows) > 10
    for owner, names in rows:
        for name in re.findall(r"`(\w+)`", names):
            assert any(hasattr(each, name) for each in owners[owner]), name
