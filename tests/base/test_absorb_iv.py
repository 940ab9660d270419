"""The IV, copula and filter models with absorbed effects, against pyfixest and dummies."""

import json
from pathlib import Path

import numpy as np
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.peers import panels
from tests.support.basics import close, projection
from tests.support.effects import DESIGNS, PANEL, dummies, panel, regions, share_counted

pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialendog.exceptions.WeakIdentificationWarning",
    "ignore::spatialendog.exceptions.InferenceWarning",
    "ignore:Rows were dropped",
)
PEERS = json.loads(Path(panels.__file__).with_suffix(".json").read_text())
STATES = {"transform": "r", "ids": "state", "time": "year"}
IV, LAGGED = "y ~ x + [p ~ z1 + z2]", ["x", "z1", "z2"]
designs = pytest.mark.parametrize("design", DESIGNS)


def test_qmle_equals_spreg():
    model = se.SAR.from_formula(panels.LAG, *panels.munnell(), absorb="state", **STATES)
    res = model.fit("qmle")
    close([*res.params, res.scale], [*PEERS["spreg"]["params"], PEERS["spreg"]["scale"]], 1e-6)


@pytest.mark.parametrize("shape", ["balanced", "unbalanced"])
@pytest.mark.parametrize("kind", panels.COVARIANCES)
def test_two_stage_equals_pyfixest(shape, kind):
    data, w = panels.munnell(shape == "balanced")
    model = se.SARIV.from_formula(
        panels.IV, data, w, absorb=["state", "year"], absent="gone", **STATES
    )
    options = {"cov_type": "cluster", "groups": kind} if kind in data else {"cov_type": kind}
    res = model.fit(debiased=True, **options)
    close(res.params, PEERS[shape]["params"], 1e-6)
    close(res.bse, PEERS[shape][kind], 1e-6)


def both(model, design, formula=IV, **more):
    """The absorbed model, the same with dummies that are not lagged, and their rank."""
    data, options, w = DESIGNS[design]
    typed = formula + "".join(f" + C({name})" for name in options["absorb"])
    unlagged = {"lag_instruments": LAGGED} if model in (se.SARIV, se.MESSIV) else {}
    return (
        model.from_formula(formula, data, **options, **more),
        model.from_formula(typed, data, w, **unlagged, **more),
        np.linalg.matrix_rank(dummies(data, options["absorb"])),
    )


@designs
@pytest.mark.parametrize("durbin", [False, ["x"]])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1"])
def test_sariv_and_its_diagnostics(design, durbin, cov_type):
    absorbed, typed, rank = both(se.SARIV, design, durbin=durbin)
    res, full = absorbed.fit(cov_type=cov_type), typed.fit(cov_type=cov_type)
    names, left = res.params.index, 1 - rank / res.nobs
    assert res.instrument_names == [n for n in full.instrument_names if n[:2] not in ("In", "C(")]
    close(res.params, full.params[names])
    counted = 1 if cov_type == "nonrobust" else share_counted(design)
    close(res.bse, full.bse[names] * (counted / (1 if cov_type == "HC1" else left)) ** 0.5)
    close([res.df_resid, res.scale], [full.df_resid, full.scale / left])
    table, expected = (each.first_stage.table for each in (res, full))
    close(table.filter(like="rsquared"), expected.filter(like="rsquared"), 1e-6)
    close(table.filter(like="_f") * counted, expected.filter(like="_f"), 1e-6)
    if counted == 1:
        close(table.pvalue, expected.pvalue, 1e-6, 1e-12)
    close(res.predict(), full.predict(), atol=1e-8)
    if cov_type == "nonrobust":
        for test in ("overidentification_test", "durbin_wu_hausman_test"):
            close(getattr(res, test)().statistic, getattr(full, test)().statistic * left)


@designs
@pytest.mark.parametrize(
    "options",
    [
        {"method": "c2sls"},
        {"method": "c2sls-root", "debiased": True},
        {"method": "c2sls-root", "select": "mse"},
        {"select": "mse", "debiased": True},
        {"select": "donald-newey", "xi": "rho", "debiased": True},
    ],
    ids=str,
)
def test_corrections_and_selection(design, options):
    res, full = (model.fit(**options) for model in both(se.SARIV, design)[:2])
    close(res.params, full.params[res.params.index], 1e-7)
    close(res.bse, full.bse[res.params.index], 1e-7)
    if "select" in options:
        close(np.diff(res.selection.table.criterion), np.diff(full.selection.table.criterion), 1e-6)
    if "method" in options:
        close(res.overidentification_test().statistic, full.overidentification_test().statistic)


@designs
def test_best_instruments_and_moran(design):
    data, options, w = DESIGNS[design]
    model, n = both(se.SARIV, design)[0], len(w)
    m, start = np.eye(n) - projection(dummies(data, options["absorb"])), model.fit()
    z, p = m @ np.column_stack([model.exog, w @ model.endog]), projection(model.instrument)
    g = w @ np.linalg.inv(np.eye(n) - start.params["rho"] * w)
    h = np.column_stack([p @ z[:, :-1], m @ g @ p @ z[:, :-1] @ start.params[:-1]])
    close(model.fit("best").params, np.linalg.solve(h.T @ z, h.T @ model.endog))
    e, v = start.resid.to_numpy(), m @ ((w + w.T) / 2 - np.trace(m @ w) / m.trace() * np.eye(n)) @ m
    slope = 2 * e @ (w + w.T) / 2 @ z
    variance = 2 * np.trace(v @ v) + slope @ np.linalg.solve(z.T @ p @ z, slope) / start.scale
    close(start.moran_test(symmetric=True).statistic, (e @ v @ e / start.scale) ** 2 / variance)


@designs
def test_messiv_and_its_tests(design):
    absorbed, typed, rank = both(se.MESSIV, design, durbin=["x"], lags=1)
    res, full = absorbed.fit("nonrobust"), typed.fit("nonrobust")
    names, left = res.params.index, 1 - rank / res.nobs
    close(res.params, full.params[names], 1e-7)
    close(res.bse, full.bse[names] / left**0.5, 1e-7)
    for name in ("distance_difference_test", "gradient_test", "overidentification_test"):
        test, expected = getattr(res, name)(), getattr(full, name)()
        close([test.statistic, test.df], [expected.statistic * left, expected.df], 1e-6)
    assert res.distance_difference_test().irregular == (design == "balanced")
    null = absorbed.fit_restricted("nonrobust")
    close(null.params, typed.fit_restricted("nonrobust").params[names], 1e-7)
    robust, expected = (model.fit("HC1", weighting="first-step") for model in (absorbed, typed))
    close(robust.bse, expected.bse[names] * share_counted(design) ** 0.5, 1e-7)


def test_state_effects_with_state_clusters():
    data, w = se.datasets.elect80()
    data["state"], formula = data.FIPS.str[:2], "pc_turnout ~ pc_college + pc_homeownership"
    for model in (se.SARIV, se.MESSIV):
        res = model.from_formula(formula, data, w, transform="r", absorb="state").fit(
            cov_type="cluster", groups="state"
        )
        # Two regressors, two lags of each, and the intercept's lag, which marks the islands.
        assert len(res.instrument_names) == 7 and res.overidentification_test().df == 4
    with pytest.warns(ex.InferenceWarning, match="lags of dummies.*absorb="):
        se.SARIV.from_formula(formula + " + C(state)", data, w, transform="r").fit()


def test_lag_instruments_chooses_the_terms():
    data, w = regions()
    model = se.SARIV.from_formula(IV + " + sector", data, w, lag_instruments=["z1"])
    assert model.instrument_names[-4:] == ["z1", "z2", "W_z1", "W2_z1"]
    copula = se.CopulaSARIV.from_formula("y ~ x + z1", data, w, endogenous="p", lag_instruments="x")
    assert copula.instrument_names[4:] == ["W_x", "W_control_p", "W2_x", "W2_control_p"]
    with pytest.raises(ex.OptionError, match="lag_instruments names 'p'"):
        se.SARIV.from_formula(IV, data, w, lag_instruments=["p"])


def test_kernel_of_the_units_serves_each_period():
    data, w, stacked = panel(False)
    kernel = np.maximum(1 - np.abs(np.subtract.outer(range(40), range(40))) / 3, 0)
    rows = kernel[np.ix_(data.unit, data.unit)] * np.equal.outer(*[data.year.to_numpy()] * 2)
    rows[np.equal.outer(*[data.unit.to_numpy()] * 2)] = 1  # each unit's serial correlation
    res = se.SARIV.from_formula(IV, data, w, **PANEL).fit(cov_type="HAC", kernel=kernel)
    close(res.bse, se.SARIV.from_formula(IV, data, stacked).fit(cov_type="HAC", kernel=rows).bse)


@pytest.mark.parametrize("design", ["regions", "two factors, directed"])
@pytest.mark.parametrize(
    "more",
    [{}, {"control": "park-gupta"}, {"control": "linear", "instruments": "z1"}, {"durbin": ["x"]}],
    ids=str,
)
def test_copula_models(design, more):
    absorbed, typed, _ = both(se.CopulaSAR, design, "y ~ x + p", endogenous="p", **more)
    for options in ({"method": "qmle"}, {"cov_type": "paper"}, {"method": "adjusted"}):
        res, full = absorbed.fit(**options), typed.fit(**options)
        close(res.params, full.params[res.params.index], 1e-7)
        close(res.bse, full.bse[res.params.index], 1e-5)
        close(float(res.identification), float(full.identification))
    assert absorbed.fit().method == "Adjusted score"
    lagged = {"lag_instruments": ["x", "p"] + ["z1"] * ("instruments" in more)}
    absorbed, typed, _ = both(se.CopulaSARIV, design, "y ~ x + p", endogenous="p", **more, **lagged)
    res, full = absorbed.fit("HC1"), typed.fit("HC1")
    close(res.params, full.params[res.params.index])
    close(res.bse, full.bse[res.params.index])
    close(res.endogeneity_test().statistic, full.endogeneity_test().statistic)
    close(res.predict(), full.predict(), atol=1e-8)


@pytest.mark.parametrize(
    "model, options",
    [
        (se.ESF, {"exponent": 1}),
        (se.ESF, {"exponent": 1, "post": True, "cov_type": "HC1"}),
        (se.ESF, {"select": "stepwise"}),
        (se.ESF, {"select": "cv", "folds": 3}),
        (se.ESFIV, {"cov_type": "HC1"}),
    ],
)
def test_filters(model, options):
    formula = IV if model is se.ESFIV else "y ~ x + p"
    res, full = (m.fit(**options) for m in both(model, "two factors, directed", formula)[:2])
    assert list(res.params.index) == ["x", "p"] and list(res.selected) == list(full.selected)
    close(res.params, full.params[["x", "p"]], 1e-7)
    close(res.bse, full.bse[["x", "p"]], 1e-6)
    close([res.df_resid, res.rsquared_adj], [full.df_resid, full.rsquared_adj])
    close(res.predict(), full.predict(), atol=1e-7)
    assert "Absorbed: region (12 levels)" in str(res.summary())
    if model is se.ESFIV:
        close(res.first_stage.table, full.first_stage.table, 1e-6, 1e-12)
