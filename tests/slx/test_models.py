"""SLX and SLXIV, against other software given the lags as columns, and against dense formulas."""

import json
from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import TESTS, close, graph
from tests.support.effects import PANEL, panel
from tests.support.slx import CLUSTERS, with_lags

pytestmark = [
    pytest.mark.filterwarnings("ignore:With only 12 clusters|The errors have unequal"),
    pytest.mark.filterwarnings("ignore:The uneven weights leave"),
]

PEERS = json.loads((TESTS / "peers" / "slx.json").read_text())
WEIGHTS = {"unweighted": None, "weighted": "pop"}
FORMULAS = {"SLX": "y ~ x + p", "SLXIV": "y ~ x + [p ~ z1 + z2]"}
LAGGED = "y ~ x + p + W_x + W_p"
DATA, W = with_lags()
weightings = pytest.mark.parametrize("weighting", WEIGHTS)


def build(name, **options):
    return getattr(se, name).from_formula(FORMULAS[name], DATA, W, **options)


@cache
def plain(name, weighting="unweighted"):
    return build(name, var_weights=WEIGHTS[weighting], durbin=["x", "p"])


def errors_of(kind):
    if kind in CLUSTERS:
        return {"cov_type": "cluster", "groups": CLUSTERS[kind]}
    return {"cov_type": kind}


def has_usual_df(res):
    """Uneven weights cut a sandwich's degrees of freedom, which the peers leave as they are."""
    return res.model.var_weights is None or res.cov_type == "nonrobust" or not res.use_t


def assert_as_peer(res, peer):
    for name in ["params", "bse"] + ["pvalues"] * has_usual_df(res):
        values = peer[name]
        assert set(values) == set(res.params.index)
        close(getattr(res, name)[list(values)], list(values.values()), 1e-6, 1e-12)


def words(res):
    return " ".join(str(res.summary()).split())


@weightings
@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("effects", ["plain", "effects"])
def test_pyfixest(weighting, name, effects):
    absorb = ["region", "sector"] if effects == "effects" else None
    model = build(name, var_weights=WEIGHTS[weighting], absorb=absorb)
    options = {"debiased": True, "use_t": True} if name == "SLXIV" else {}
    for kind in ["nonrobust", "HC1", *CLUSTERS]:
        res = model.fit(**errors_of(kind), **options)
        assert_as_peer(res, PEERS[weighting]["pyfixest"][f"{name}, {effects}, {kind}"])


@weightings
def test_linearmodels_with_the_lag_of_an_endogenous_regressor(weighting):
    peer = PEERS[weighting]["linearmodels"]
    model = plain("SLXIV", weighting)
    for kind in ["nonrobust", "HC0", *CLUSTERS]:
        assert_as_peer(model.fit(**errors_of(kind)), peer[kind])
    close(model.fit().overidentification_test().statistic, peer["sargan"])


@weightings
@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1", "one-way"])
def test_statsmodels(weighting, kind):
    peer = smf.wls(LAGGED, DATA, weights=DATA["pop"] if WEIGHTS[weighting] else 1.0)
    options = {"cov_type": kind}
    if kind in CLUSTERS:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.town}}
    expected = peer.fit(use_t=True, **options)
    res = plain("SLX", weighting).fit(**options)
    for name in ["params", "bse", "resid", "llf", "scale"] + ["pvalues"] * has_usual_df(res):
        close(getattr(res, name), getattr(expected, name), 1e-7, 1e-14)
    close(res.aic, expected.aic + 2)  # the variance counts as a parameter, as in the other models
    ours = res.get_prediction().summary_frame()
    if kind in CLUSTERS or not has_usual_df(
        res
    ):  # statsmodels' predictions keep n - k degrees of freedom
        ours = ours[["mean", "mean_se"]]
    close(ours, expected.get_prediction().summary_frame()[ours.columns], 1e-7)


@weightings
def test_conley_errors_are_the_dense_sandwich(weighting):
    places = DATA[["z1", "z2"]].to_numpy()
    kernel = np.maximum(1 - np.linalg.norm(places[:, None] - places, axis=2) / 0.5, 0)
    res = plain("SLX", weighting).fit("HAC", coords=["z1", "z2"], cutoff=0.5, distance="planar")
    scores = np.linalg.pinv(res.model._wexog) * res.wresid.to_numpy()
    close(res.cov_params(), scores @ kernel @ scores.T)


@pytest.mark.parametrize("cov_type", ["nonrobust", "one-way"])
def test_slxiv_without_endogenous_regressors_is_slx(cov_type):
    res = se.SLXIV.from_formula("y ~ x + p", DATA, W).fit(
        **errors_of(cov_type), debiased=True, use_t=True
    )
    expected = plain("SLX").fit(**errors_of(cov_type))
    close(res.summary_frame(), expected.summary_frame())
    close(res.conf_int(method="score"), expected.conf_int(method="score"))
    assert "so this is least squares" in words(res)
    with pytest.raises(ex.NotApplicableError, match="no first stage"):
        _ = res.first_stage


def test_arrays_are_lagged_by_default_too():
    data = DATA.assign(Intercept=1.0)
    res = se.SLX(data.y, data[["Intercept", "x", "p"]], W).fit()
    close(res.params, smf.ols(LAGGED, DATA).fit().params)
    given = {"endogenous": data[["p"]], "instruments": data[["z1", "z2"]]}
    res = se.SLXIV(data.y, data[["Intercept", "x"]], W, **given).fit()
    assert list(res.params.index) == ["Intercept", "x", "p", "W_x"]
    close(res.params, build("SLXIV").fit().params)


def test_what_instruments_the_lags():
    own = ["Intercept", "x", "W_x", "z1", "z2"]
    assert build("SLXIV").instrument_names == own
    assert "No spatial lag of p was added" in words(build("SLXIV").fit())
    assert build("SLXIV", durbin=False).instrument_names == ["Intercept", "x", "z1", "z2"]
    assert plain("SLXIV").instrument_names == [*own, "W_W_x", "W_z1", "W_z2"]
    assert "Endogenous lags: W_p. Their instruments are the spatial" in words(plain("SLXIV").fit())
    narrow = build("SLXIV", durbin=["x", "p"], lag_instruments=["z1"])
    assert narrow.instrument_names == [*own, "W_z1"]
    assert build("SLXIV", durbin=["x", "p"], lags=0).instrument_names == own
    with pytest.raises(ex.IdentificationError, match="raise lags"):
        se.SLXIV.from_formula("y ~ x + [p ~ z1]", DATA, W, durbin=["p"], lags=0)


@weightings
def test_the_anderson_rubin_set_ends_where_the_f_test_rejects(weighting):
    res = build("SLXIV", var_weights=WEIGHTS[weighting]).fit()
    for limit in res.anderson_rubin("p").intervals[0]:
        data = DATA.assign(left=DATA.y - limit * DATA.p)
        weights = DATA["pop"] if WEIGHTS[weighting] else 1.0
        test = smf.wls("left ~ x + W_x + z1 + z2", data, weights=weights).fit().f_test("z1, z2")
        close(test.pvalue, 0.05, 1e-6)


@pytest.mark.parametrize("name", FORMULAS)
def test_impacts_are_the_coefficients_times_the_mean_row_sums(name):
    binary = graph("binary", len(DATA))
    model = getattr(se, name).from_formula(FORMULAS[name], DATA, [W, binary], durbin=["x"])
    res = model.fit("HC1")
    mean = binary.sum() / len(DATA)
    impacts = res.impacts()
    close(impacts.direct.params, res.params[["x", "p"]])
    close(impacts.direct.bse, res.bse[["x", "p"]])
    expected = res.t_test(f"W1_x + {mean} * W2_x")
    close(impacts.indirect.params, [expected.effect[0], 0])
    close(impacts.indirect.bse["x"], expected.sd[0, 0])
    simulated = res.impacts("simulation", draws=4000, rng=0).total
    close(simulated.conf_int(), impacts.total.conf_int(), 0, 0.2 * impacts.total.bse.max())
    assert "Indirect" in str(se.summary_col([res], impacts=True))


def test_impacts_by_variable_average_the_derivatives():
    binary = graph("binary", len(DATA))
    res = se.SLX.from_formula("y ~ x + I(x**2)", DATA, binary).fit()
    b = res.params
    slopes = binary @ (b["W_x"] + 2 * b["W_I(x ** 2)"] * DATA.x)
    for method in ("delta", "simulation"):
        impacts = res.impacts(method, by="variable", draws=50, rng=0)
        close(impacts.direct.params, b["x"] + 2 * b["I(x ** 2)"] * DATA.x.mean())
        close(impacts.indirect.params, slopes.mean())


@pytest.mark.filterwarnings("ignore:Rows were dropped")
@pytest.mark.parametrize("kind", ["reduced", "trend", "signal", "conditional", "blp"])
def test_new_places_are_predicted_from_their_neighbours_regressors(kind):
    res = build("SLX", subset=np.arange(180) < 170, transform="r").fit()
    design = DATA.assign(Intercept=1.0)[res.params.index][170:].to_numpy() * (kind != "signal")
    found = res.get_prediction(DATA[170:].drop(columns="y"), W=W, ids="index", kind=kind)
    close(found.predicted_mean, design @ res.params, atol=1e-12)
    close(found.var_pred_mean, np.diag(design @ res.cov_params().to_numpy() @ design.T), atol=1e-12)
    if kind not in ("trend", "signal"):
        close(found.var_resid, res.scale)


@pytest.mark.parametrize("larger", ["SAR", "SEM", "SARAR"])
@pytest.mark.filterwarnings("ignore:The likelihood has another peak")
def test_the_durbin_models_nest_it(larger):
    slx = plain("SLX", "weighted").fit()
    model = getattr(se, larger)
    res = model.from_formula("y ~ x + p", DATA, W, durbin=True, var_weights="pop").fit()
    test = res.lr_test(slx)
    close(test.statistic, res.lr_test().statistic)
    assert test.df == res.model.k_spatial
    with pytest.raises(ex.NotApplicableError, match="regressors that this one lacks"):
        model.from_formula("y ~ x + p", DATA, W, var_weights="pop").fit().lr_test(slx)
    with pytest.raises(ex.NotApplicableError, match="No likelihood-ratio test"):
        slx.lr_test(res)


def test_its_own_likelihood_ratio_tests_the_lags():
    res = plain("SLX").fit()
    ols = smf.ols("y ~ x + p", DATA).fit()
    statistic = smf.ols(LAGGED, DATA).fit().compare_lr_test(ols)[0]
    for restricted in (None, ols, build("SLX", durbin=False).fit()):
        test = res.lr_test(restricted)
        close([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 2)])
    assert res.lr_test().null == "W_x = W_p = 0"
    data, w, _ = panel()
    within = se.SLX.from_formula("y ~ x", data, w, absorb="unit", **PANEL).fit()
    with pytest.warns(ex.InferenceWarning, match="takes the 40 fixed effects as known"):
        within.lr_test()
