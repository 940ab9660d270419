"""The LM tests after SLX and after robust fits, against their formulas written densely."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg

import spatialendog as se
from replication import slx as simulations
from replication.cells import Effort
from spatialendog import exceptions as ex
from spatialendog.estimation.missed_neighbours import root_of_covariance
from spatialendog.linalg.tolerances import accuracy
from tests.support.basics import close, graph
from tests.support.effects import DESIGNS, PANEL, dummies, panel
from tests.support.slx import with_lags

pytestmark = [
    pytest.mark.filterwarnings("ignore:With only .* clusters|Rows were dropped"),
    pytest.mark.filterwarnings("ignore::spatialendog.exceptions.ErrorStructureWarning"),
]
DATA, W = with_lags()


def statistics(*args, **options):
    return se.lm_tests(*args, **options).summary_frame().statistic


def residual_maker(columns):
    basis = linalg.orth(columns)
    return np.eye(len(basis)) - basis @ basis.T


def dense_statistics(res, effects, clusters=None, nested=None):
    """The six statistics, given the dummies of all the ``effects`` and of the ``nested`` ones."""
    model = res.model
    root = np.sqrt(model.var_weights)[:, None]
    w = root * model.weights.matrix.toarray() / root.T
    m = residual_maker(root * np.hstack([model.exog, effects]))
    y = root[:, 0] * model.endog
    e = m @ y
    signal = m @ w @ (root * model.exog) @ res.params
    if clusters is None:
        df = np.trace(m)
        scale = e @ e / df
        a = m @ (w + w.T) @ m / 2 - np.trace(m @ w) / df * m
        variance = 2 * np.sum(a**2) * scale**2 * df / (df + 2)
        slope = variance / scale
        signal_variance = scale * signal @ signal
    else:
        members = pd.get_dummies(clusters).to_numpy(float)
        between = m @ ((w + w.T) / 2 * (1 - members @ members.T)) @ m
        kept = 1.0 if nested is None else np.diag(residual_maker(root * nested))
        parts = members * (e * np.sqrt(kept / np.diag(m)))[:, None]
        a = between - np.trace(parts.T @ between @ parts) / np.trace(parts.T @ m @ parts) * m
        variance = 2 * np.sum((parts.T @ a @ parts) ** 2)
        slope = 2 * np.trace(parts.T @ a @ w @ parts)
        signal_variance = np.sum((parts.T @ signal) ** 2)
    scores = np.array([y @ a @ y, e @ signal])
    variances = np.array([variance, signal_variance])
    contrasts = np.array([[1, 0], [1, 1], [1, -slope / (signal @ w @ (y - e))], [0, 1]])
    squares = (contrasts @ scores) ** 2 / (contrasts**2 @ variances)
    return [scores[0] / np.sqrt(variance), *squares, np.sum(scores**2 / variances)]


def weighted_model(design):
    data, options, _ = DESIGNS[design]
    data = data.assign(pop=np.exp(0.7 * np.random.default_rng(3).standard_normal(len(data))))
    if "unit" in data:
        data = data[data.duplicated("unit", keep=False)]
    model = se.SLX.from_formula("y ~ x + p", data, transform="r", var_weights="pop", **options)
    return model, data, dummies(data, options["absorb"])


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_with_effects_and_weights(design, cov_type):
    model, data, effects = weighted_model(design)
    factor = "unit" if "unit" in data else "region"
    res = model.fit(cov_type, groups=factor if cov_type == "cluster" else None)
    if cov_type == "nonrobust":
        expected = dense_statistics(res, effects)
    elif cov_type == "HC1" and factor == "region":
        expected = dense_statistics(res, effects, np.arange(len(data)))
    else:
        expected = dense_statistics(res, effects, data[factor], dummies(data, [factor]))
    close(statistics(res), expected, 1e-7)
    close(res.moran_test().statistic, expected[0], 1e-7)


@pytest.mark.parametrize("groups", [None, "region"])
def test_probes_agree_with_the_exact_sums(groups):
    res = weighted_model("regions")[0].fit("cluster" if groups else "HC1", groups=groups)
    expected = statistics(res)
    close(statistics(pickle.loads(pickle.dumps(res))), expected)
    with accuracy(exact_entries=0):
        found = statistics(res)
    assert not found.equals(expected)
    close(np.sqrt(np.abs(found)), np.sqrt(np.abs(expected)), 0.05, 0.1)


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.town}}]
)
def test_statsmodels_and_slx_give_the_same_tests(options):
    ols = smf.ols("y ~ x + W_x", DATA).fit(**options)
    res = se.SLX.from_formula("y ~ x", DATA, W).fit(**options)
    close(statistics(ols, W), statistics(res))
    close(res.moran_test().statistic, statistics(res)["moran"])
    words = {None: "", "HC1": "unequal variances", "cluster": "any correlation within 36 clusters"}
    tests = se.lm_tests(ols, W)
    assert tests.allows_for == words[options.get("cov_type")] and tests.allows_for in repr(tests)


def test_the_score_is_centred_for_unobserved_neighbours():
    data, w, _ = panel(balanced=False)
    res = se.SLX.from_formula("y ~ x + p", data, w, absorb=["unit", "year"], **PANEL).fit()
    matrix = res.model.weights.matrix.toarray()
    m = residual_maker(np.hstack([res.model.exog, dummies(data, ["unit", "year"])]))
    df = res.df_resid
    a = m @ (matrix + matrix.T) @ m / 2 - np.trace(m @ matrix) / df * m
    missed = root_of_covariance(res.model, res.params.to_numpy()).toarray()
    score = res.resid @ a @ res.resid - np.trace(missed.T @ a @ missed)
    close(statistics(res)["moran"], score / res.scale / np.sqrt(2 * np.sum(a**2) * df / (df + 2)))


def test_serial_correlation_that_the_fit_ignores_draws_a_warning():
    sample = simulations.draw(simulations.POOLED, np.random.default_rng(0))
    data = sample.data
    rows = {"ids": "unit", "time": "period"}
    model = se.SLX.from_formula("y ~ x", data, sample.weights, **rows)
    for cov_type in ("nonrobust", "HC1"):
        with pytest.warns(ex.InferenceWarning, match="correlated over time.*cluster"):
            se.lm_tests(smf.ols("y ~ x", data).fit(cov_type=cov_type), sample.weights, **rows)
        with pytest.warns(ex.InferenceWarning, match="correlated over time.*cluster"):
            se.lm_tests(model.fit(cov_type))
    by_unit = statistics(model.fit("cluster", groups="unit"))
    with pytest.warns(ex.InferenceWarning, match="one clustering only, here that of 49 groups"):
        close(statistics(model.fit("cluster", groups=["unit", "period"])), by_unit)
    with pytest.raises(ex.NotApplicableError, match="W links no two clusters"):
        se.lm_tests(model.fit("cluster", groups="period"))
    data[["x", "y"]] -= data.groupby("unit")[["x", "y"]].transform("mean")
    with pytest.warns(ex.InferenceWarning, match="demeaned.*Fit SLX"):
        se.lm_tests(smf.ols("y ~ x", data).fit(), sample.weights, **rows)


def test_mistakes_name_their_remedy():
    res = se.SLX.from_formula("y ~ x", DATA, W).fit()
    with pytest.raises(ex.OptionError, match="has its own W"):
        se.lm_tests(res, W)
    with pytest.raises(ex.OptionError, match="has no spatial weights"):
        se.lm_tests(smf.ols("y ~ x", DATA).fit())
    with pytest.raises(ex.WeightsError, match="single W"):
        se.lm_tests(se.SLX.from_formula("y ~ x", DATA, [W, graph("knn", 180)]).fit())
    whole_groups = np.kron(np.eye(36), 1 - np.eye(5))
    within = se.SLX.from_formula("y ~ x", DATA, whole_groups, absorb="town").fit()
    with pytest.raises(ex.NotApplicableError, match="take up all that W links"):
        within.moran_test()
    res.remove_data()
    with pytest.raises(ex.NotApplicableError, match="remove_data"):
        se.lm_tests(res)


@pytest.mark.slow
@pytest.mark.parametrize(
    "label",
    ["49 units, 2 periods, unit effects", "by unit: 49 units, 8 periods, lasting shocks"],
)
def test_size_and_coverage(label):
    for rate in simulations.design_rates(Effort(n_jobs=1), label, 600, with_iv=False):
        nominal = 0.05 if rate.kind == "size" else 0.95
        assert abs(rate.rate - nominal) < 0.03 and not rate.failed, rate
