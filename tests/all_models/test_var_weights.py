"""Regression weights, in every model and crossed with the other options."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, sparse, stats

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.linalg.tolerances import accuracy
from tests.peers.weighted import HERE
from tests.support.basics import close, graph, grid, lag_data
from tests.support.dense_scores import DenseScores
from tests.support.effects import DESIGNS, dummies, panel, regions

pytestmark = [
    pytest.mark.filterwarnings("ignore:Rows were dropped"),
    pytest.mark.filterwarnings("ignore:The uneven weights leave"),
    pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning"),
]

LIKELIHOOD = ["SAR", "MESS", "SEM", "SARAR", "SLX"]
IV = ["SARIV", "MESSIV", "SEMIV", "SARARIV", "SLXIV"]
MODELS = LIKELIHOOD + IV
PANEL = {"ids": "unit", "time": "year", "absorb": ["unit", "year"]}


def with_weights(data):
    return data.assign(pop=np.exp(0.7 * np.random.default_rng(3).standard_normal(len(data))))


def formula(name):
    return "y ~ x + [p ~ z1 + z2]" if name in IV else "y ~ x + p"


def build(name, data, w, **options):
    options.setdefault("durbin", False)
    return getattr(se, name).from_formula(formula(name), data, w, transform="r", **options)


@cache
def cross_section(name):
    data, w = regions()
    data = with_weights(data)
    return data, w, build(name, data, w, var_weights="pop", durbin=["x"]).fit()


def by_hand(name, model, data, effects=None):
    """The unweighted model on (Dy, DX, DWD⁻¹), with any dummies among the regressors."""
    scale = np.sqrt(data["pop"].to_numpy())[:, None]
    w = scale * model.weights.matrix.toarray() / scale.T
    columns = pd.DataFrame(scale * model.exog, columns=model.exog_names[: model.exog.shape[1]])
    if effects is not None:
        kept = linalg.orth(scale * effects)
        columns = columns.join(pd.DataFrame(kept).add_prefix("effect"))
    y = scale[:, 0] * model.endog
    if name in LIKELIHOOD:
        return getattr(se, name)(y, columns, w, durbin=False)
    instruments = pd.DataFrame(scale * data[["z1", "z2"]].to_numpy(), columns=["z1", "z2"])
    lagged = [label for label in [*columns, "z1", "z2"] if label[:2] not in ("p", "ef", "W_")]
    given = {"endogenous": columns[["p"]], "instruments": instruments, "lag_instruments": lagged}
    given |= {"durbin": False, "lags": model.lags}
    return getattr(se, name)(y, columns.drop(columns="p"), w, **given)


def how_to_fit(kind, n):
    return {"cov_type": kind} | ({"groups": np.arange(n) % 45} if kind == "cluster" else {})


@pytest.mark.parametrize(
    "name, kind", grid(MODELS, ["nonrobust", "HC0", "cluster"], quick=lambda _, k: k == "HC0")
)
def test_weights_equal_scaling_the_data_and_w_by_hand(name, kind):
    data, w = regions()
    data = with_weights(data)
    model = build(name, data, w, var_weights="pop")
    found = model.fit(**how_to_fit(kind, len(data)))
    expected = by_hand(name, model, data).fit(**how_to_fit(kind, len(data)))
    close(found.params, expected.params[found.params.index], 1e-5)
    close(found.bse, expected.bse[found.params.index], 1e-5)
    close(found.wresid, expected.resid, 0, 1e-5)
    close(found.resid * np.sqrt(data["pop"]), found.wresid)
    close(found.resid + found.fittedvalues, data.y)
    if kind == "nonrobust":
        close(found.moran_test().statistic, expected.moran_test().statistic, 1e-4)


@pytest.mark.parametrize(
    "name, design",
    grid([*LIKELIHOOD, "SARIV", "SLXIV"], DESIGNS, quick=lambda _, design: design == "unbalanced"),
)
def test_absorbed_effects_equal_scaled_dummies(name, design):
    data, options, _ = DESIGNS[design]
    data = with_weights(data)
    options = dict(options)
    model = build(name, data, options.pop("W"), var_weights="pop", **options)
    effects = dummies(data, options["absorb"])
    found = model.fit() if name in LIKELIHOOD else model.fit(debiased=True)
    other = by_hand(name, model, data, effects)
    expected = other.fit(debiased=True) if name in [*IV, "SLX"] else other.fit("adjusted")
    close(found.params, expected.params[found.params.index], 1e-5)
    close(found.bse, expected.bse[found.params.index], 1e-5)
    # The effects are in the units of y, and leave the weighted residuals.
    close(found.predict(kind="conditional"), found.fittedvalues, 1e-7)


@pytest.mark.parametrize("name", ["SAR", "SEM", "SARAR", "SLX"])
def test_the_likelihood_is_that_of_unequal_variances(name):
    data, _, fit = cross_section(name)
    if name == "SLX":  # whose scale is by default not the likelihood's
        fit = fit.model.fit(debiased=False)
    mean, cov = moments(fit)
    close(fit.llf, stats.multivariate_normal(mean, cov).logpdf(data.y))
    close(fit.model.loglike(fit.params), fit.llf)
    close(fit.model.score(fit.params), 0, 0, 1e-4)


def moments(fit, scale=None):
    """The mean and covariance of y, from the raw W."""
    model = fit.model
    w = model.weights.matrix.toarray()
    identity = np.eye(len(w))
    inverse = np.linalg.inv(identity - fit.params.get("rho", 0) * w)
    if "alpha" in fit.params:
        inverse = linalg.expm(-fit.params["alpha"] * w)
    spread = inverse @ np.linalg.inv(identity - fit.params.get("lambda", 0) * w)
    mean = inverse @ model.exog @ fit.params.iloc[: model.exog.shape[1]]
    return mean, (scale or fit.scale) * spread / model.var_weights @ spread.T


@pytest.mark.parametrize("name", MODELS)
def test_impacts_and_predictions_use_the_raw_w(name):
    data, _, fit = cross_section(name)
    w = fit.model.weights.matrix.toarray()
    close(w.sum(axis=1), 1)
    inverse = np.linalg.inv(np.eye(len(w)) - fit.params.get("rho", 0) * w)
    if "alpha" in fit.params:
        inverse = linalg.expm(-fit.params["alpha"] * w)
    matrix = inverse * fit.params["x"] + inverse @ w * fit.params["W_x"]
    impacts = fit.impacts()
    close(impacts.direct.params["x"], np.trace(matrix) / len(w))
    close(impacts.total.params["x"], matrix.sum() / len(w))
    mean, cov = moments(fit, fit.wresid @ fit.wresid / fit.df_resid)
    close(fit.predict(), mean)
    close(fit.model.predict(fit.params), mean)
    close(fit.get_prediction().var_resid, np.diag(cov))
    precision = np.linalg.inv(cov)
    close(fit.predict(kind="blp"), data.y - precision @ (data.y - mean) / np.diag(precision), 1e-6)


def test_new_places_bring_their_own_weights():
    data, w = regions()
    data = with_weights(data)
    fit = build("SAR", data, w, var_weights="pop", subset=np.arange(180) < 170).fit()
    new = data[170:].drop(columns="y")
    inverse = np.linalg.inv(np.eye(180) - fit.params["rho"] * w.toarray())
    mean = inverse @ np.column_stack([np.ones(180), data.x, data.p]) @ fit.params.iloc[:3]
    cov = inverse / data["pop"].to_numpy() @ inverse.T
    best = mean[170:] + cov[170:, :170] @ np.linalg.solve(cov[:170, :170], (data.y - mean)[:170])
    close(fit.predict(new, W=w, kind="blp", ids="index"), best)
    bare = new.drop(columns="pop")
    close(fit.predict(bare, W=w, ids="index"), mean[170:])
    assert "obs_ci_lower" not in fit.get_prediction(bare, W=w, ids="index").summary_frame()
    with pytest.raises(ex.DataError, match="Add pop to the new data"):
        fit.predict(bare, W=w, kind="blp", ids="index")


def unobserved():
    """A panel with missing values, and a missing cluster."""
    data, w, _ = panel()
    data = with_weights(data)
    rows = np.arange(len(data))
    return data.assign(x=data.x.mask(rows % 17 == 3), state=data.unit.mask(rows == 8)), w


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")
@pytest.mark.parametrize("name", grid(MODELS, quick=lambda name: name in ("SAR", "SARIV", "SEM")))
def test_the_units_of_the_weights_and_the_order_of_the_rows_change_nothing(name):
    data, w = unobserved()

    def fit(data, var_weights):
        model = build(name, data, w, var_weights=var_weights, durbin=["x"], **PANEL)
        return model.fit("cluster", groups="state")

    expected = fit(data, "pop")
    shuffled = data.sample(frac=1, random_state=0)
    found = fit(shuffled.assign(y=shuffled.y + 100), 1e6 * data["pop"])
    close(found.params, expected.params, 0, 1e-4 * expected.bse.min())
    close(found.bse, expected.bse, 1e-4)
    close(found.scale, 1e6 * expected.scale, 1e-4)
    equal = fit(data, np.full(len(data), 7.0))
    plain = fit(data, None)
    close(equal.params, plain.params, 0, 1e-4 * plain.bse.min())
    close(equal.bse, plain.bse, 1e-4)
    assert equal.df_resid_inference == plain.df_resid_inference > expected.df_resid_inference
    assert np.abs(plain.params - expected.params).max() > 0.01
    loaded = pickle.loads(pickle.dumps(expected))
    close(loaded.get_prediction().se_mean, expected.get_prediction().se_mean)
    loaded.remove_data()
    assert "Weighted by pop" in str(loaded.summary())


@pytest.mark.parametrize(
    "name, changing",
    grid(MODELS, [False, True], quick=lambda *case: case == ("SAR", True)),
)
def test_large_panels_agree_with_their_exact_sums(name, changing):
    w = graph("knn", 400)
    period, unit = np.divmod(np.arange(1200), 400)
    data = lag_data(sparse.csr_array(sparse.block_diag([w] * 3)), 0.4)
    pop = np.exp(0.7 * np.random.default_rng(0).standard_normal(1200))
    data = data.assign(unit=unit, year=period, pop=pop if changing else pop[unit])

    def fit():
        model = getattr(se, name).from_formula("y ~ x", data, w, var_weights="pop", **PANEL)
        return model.fit("HC0" if changing else "nonrobust")

    with accuracy(exact_rows=1200):
        expected = fit()
    with accuracy(exact_entries=0, exact_diagonal_seconds=0):
        found = fit()
    assert (np.abs(found.params - expected.params) < 0.1 * expected.bse).all()
    close(found.bse, expected.bse, 0.01)


def test_two_huge_factors_take_the_weights_too():
    data, w = regions()
    data = with_weights(data)

    def fit():
        return build("SARIV", data, w, var_weights="pop", absorb=["region", "sector"]).fit()

    expected = fit()
    with accuracy(direct_levels=0):
        found = fit()
    close(found.params, expected.params, 1e-8)
    close(found.predict(), expected.predict(), 1e-7)


def test_the_likelihood_ratio_needs_the_same_weights():
    data, w = regions()
    data = with_weights(data)
    fit = build("SAR", data, w, var_weights="pop").fit()
    wls = smf.wls("y ~ x + p", data, weights=data["pop"]).fit()
    close(fit.lr_test().statistic, 2 * (fit.llf - wls.llf))
    close(fit.lr_test(wls).statistic, fit.lr_test().statistic)
    with pytest.raises(ex.NotApplicableError, match="different regression weights"):
        fit.lr_test(smf.ols("y ~ x + p", data).fit())


@pytest.mark.parametrize(
    "value, text",
    [(0, "is zero"), (-1, "is negative"), (np.nan, "is missing"), (np.inf, "is infinite")],
)
def test_bad_weights_are_refused_by_row(value, text):
    data, w = regions()
    data = with_weights(data)
    data.loc[5, "pop"] = value
    with pytest.raises(ex.DataError, match=f"var_weights {text} in the rows labelled 5"):
        build("SAR", data, w, var_weights="pop")
    assert build("SAR", data, w, var_weights="pop", subset="index != 5").nobs == 179


def test_other_mistakes_name_their_remedy():
    data, w = regions()
    data = with_weights(data)
    with pytest.raises(ex.OptionError, match="Regression weights are var_weights="):
        build("SAR", data, w, weights="pop")
    with pytest.raises(ex.OptionError, match="Regression weights are var_weights="):
        se.SEM(data.y, data[["x"]], w, weights=data["pop"])
    with pytest.raises(ex.DataError, match="not a column"):
        build("SAR", data, w, var_weights="population")
    with pytest.raises(ex.DataError, match="must be numbers"):
        build("SAR", data, w, var_weights="sector")
    for name in ("ESF", "ESFIV", "CopulaSAR", "CopulaSARIV"):
        with pytest.raises(ex.OptionError, match=f"{name} takes no var_weights=, because its"):
            getattr(se, name)(data.y, data[["x"]], w, var_weights=data["pop"])


@pytest.mark.parametrize("name", ["SAR", "SARIV", "SARAR", "SEMIV", "SARARIV", "SLX", "SLXIV"])
def test_arrays_take_weights_too(name):
    data, w = regions()
    data = with_weights(data).assign(Intercept=1.0)
    model = getattr(se, name)
    found = model(data.y, data[["Intercept", "x"]], w, var_weights=data["pop"].to_numpy()).fit()
    close(found.params, model.from_formula("y ~ x", data, w, var_weights="pop").fit().params)


@pytest.mark.parametrize("case", ["error", "durbin_error"])
def test_the_error_model_agrees_with_spatialreg(case):
    expected = json.loads((HERE / "weighted.json").read_text())[case]
    options = {"transform": "r", "var_weights": "AREA", "durbin": case != "error"}
    fit = se.SEM.from_formula("CRIME ~ INC + HOVAL", *se.datasets.columbus(), **options).fit()
    close(fit.params, expected["params"], 1e-6)
    close(fit.bse.drop("lambda"), expected["bse"], 1e-6)
    close([fit.llf, fit.scale], [expected["llf"], expected["scale"]], 1e-7)


def test_uneven_weights_cost_a_sandwich_degrees_of_freedom():
    data, w = se.datasets.castle()
    options = {"ids": "state", "time": "year", "absorb": ["state", "year"], "transform": "r"}
    formula = "np.log(homicide) ~ post + unemployrt"
    model = se.SAR.from_formula(formula, data, w, var_weights="popwt", **options)
    fit = model.fit("cluster", groups="state")
    parts = [
        (fit.resid**2 * data.popwt.astype(float) ** k).groupby(data.state).sum() for k in range(3)
    ]
    counts = [each.sum() ** 2 / (each**2).sum() for each in parts]
    df = round(47 * counts[2] / max(counts[:2]))
    assert fit.df_resid_inference == fit.impacts().total.df_resid_inference == df < 30
    close(fit.conf_int()[1], fit.params + stats.t(df).isf(0.025) * fit.bse)
    assert f"about {df} degrees of freedom" in " ".join(note.text for note in fit.notes)
    heavy = data.assign(popwt=data.popwt.astype(float) ** 2)
    with pytest.warns(ex.InferenceWarning, match="Pass use_t=True"):
        model = se.SLXIV.from_formula(formula, heavy, w, var_weights="popwt", **options)
        model.fit(cov_type="cluster", groups="state")


@pytest.mark.parametrize(
    "name", grid(["SAR", "MESS", "SEM", "SARAR"], quick=lambda name: name == "SEM")
)
def test_clusters_with_effects_against_dense_formulas(name):
    data, options, _ = DESIGNS["unbalanced"]
    data = with_weights(data)
    options = dict(options)
    model = build(name, data, options.pop("W"), var_weights="pop", **options)
    fit = model.fit("cluster", groups="unit")
    scale = np.sqrt(data[["pop"]].to_numpy())
    levels = scale * dummies(data, ["unit"]) if "lambda" in fit.params else None
    dense = DenseScores(fit, scale * dummies(data, options["absorb"]), data.unit, levels)
    _, step, cov = dense.check()
    close(step, 0, atol=1e-7)
    count = fit.diagnostics["Clusters"][0]
    factor = max(count / (count - 1), fit._covariance.inflation(fit.nobs))
    close(fit.bse, np.sqrt(factor * np.diag(cov)), 1e-5)


def cigar(name, units=1.0):
    data, w = se.datasets.cigar()
    data = data.drop(data.index[[5, 100, 700]]).eval("size = pop * @units")
    options = {"ids": "state", "time": "year", "absorb": ["state", "year"], "transform": "r"}
    formula = "np.log(sales) ~ np.log(price / cpi)"
    return getattr(se, name).from_formula(formula, data, w, var_weights="size", **options), data


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")
def test_the_units_of_the_weights_change_no_warning():
    fits = [cigar("SEMIV", units)[0].fit("cluster", groups="state") for units in (1.0, 1e-6)]
    first, second = ([note.text[:40] for note in fit.notes] for fit in fits)
    assert first == second


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")
def test_a_second_clustering_adds_no_degrees_of_freedom():
    model = cigar("SLX")[0]
    groups = ["state", "year", ["state", "year"]]
    state, year, both = (model.fit("cluster", groups=each).df_resid_inference for each in groups)
    assert both == state < year


def test_new_weights_set_the_variance_of_an_observation():
    data, _, fit = cross_section("SAR")
    lighter = fit.get_prediction(data.assign(pop=data["pop"] / 100))
    close(lighter.var_resid, 100 * fit.get_prediction().var_resid)
    close(lighter.predicted_mean, fit.predict())
