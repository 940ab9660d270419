"""absorb="unit[year]": an effect and a slope for each level, in every model."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.linalg.projection import Projection
from spatialendog.linalg.tolerances import accuracy
from tests.peers.weighted import HERE, castle_with_lags
from tests.support.basics import close, graph, grid, lag_data, projection
from tests.support.effects import dummies, regions

pytestmark = [
    pytest.mark.filterwarnings("ignore:Rows were dropped"),
    pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning"),
    pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning"),
    pytest.mark.filterwarnings("ignore:rho = .* the instruments may be weak"),
]

LIKELIHOOD = ["SAR", "MESS", "SEM", "SARAR"]
MODELS = [*LIKELIHOOD, "SARIV", "MESSIV", "SEMIV", "SARARIV"]
PANEL = {"ids": "unit", "time": "year", "transform": "r"}


def trending(units=40, periods=6, kind="delaunay"):
    w = graph(kind, units)
    period, unit = np.divmod(np.arange(units * periods), units)
    data = lag_data(sparse.csr_array(sparse.block_diag([w] * periods)), 0.4)
    pop = np.exp(0.5 * np.random.default_rng(0).standard_normal(len(data)))
    return data.assign(unit=unit, year=2000 + period, pop=pop), w


def test_the_projection_equals_dense_least_squares():
    rng = np.random.default_rng(0)
    first = np.append(np.arange(12).repeat(5), [12, 13, 13])  # two levels have too few rows
    second = rng.integers(3, size=63)
    variables = np.column_stack([2000 + rng.integers(6, size=63), rng.standard_normal(63)])
    variables[first == 3, 0] = 2001
    other = rng.standard_normal((63, 1))
    scale = rng.uniform(0.2, 3, 63)
    effects = Projection([second, first], [other, variables], scale)
    small, large = np.eye(3)[second], np.eye(14)[first]
    centred = variables - [2000, 0]
    columns = np.hstack([small, small * other, large, *(large * x[:, None] for x in centred.T)])
    expected = projection(linalg.orth(scale[:, None] * columns))
    close(np.eye(63) - effects.residual(np.eye(63)), expected, 0, 1e-9)
    close(effects.leverage, np.diag(expected), 0, 1e-9)
    assert effects.rank == round(np.trace(expected))
    assert list(effects.singletons) == [60, 61, 62]
    y = rng.standard_normal(63)
    a, b, c, d, e = effects.coefficients(y)
    total = a[second] + b[second] * other[:, 0] + c[first]
    total += d[first] * variables[:, 0] + e[first] * variables[:, 1]
    close(scale * total, expected @ y, 0, 1e-8)


@pytest.mark.parametrize("case", ["trends", "weighted_trends"])
def test_two_stage_least_squares_agrees_with_fixest(case):
    expected = json.loads((HERE / "weighted.json").read_text())[case]
    data, w = castle_with_lags()
    options = {"ids": "state", "time": "year", "transform": "r", "durbin": True, "lags": 1}
    options["var_weights"] = "weight" if case == "weighted_trends" else None
    model = se.SARIV.from_formula("y ~ post", data, w, absorb=["state[year]", "year"], **options)
    fit = model.fit("cluster", groups="state")
    close(fit.params, expected["params"], 1e-6)
    close(fit.bse, np.array(expected["clustered"]) * np.sqrt(fit._covariance.inflation(528)), 1e-6)
    slopes = fit.fixed_effects["state[year]"]
    close(slopes - slopes.mean(), expected["slopes"], 0, 1e-6)
    assert fit.absorbed == {"state": 48, "state[year]": 48, "year": 11}


@pytest.mark.parametrize(
    "name, weights",
    grid([*LIKELIHOOD, "SARIV"], [None, "pop"], quick=lambda _, weights: weights == "pop"),
)
def test_slopes_equal_their_dense_columns(name, weights):
    data, w = trending()
    data = data.sample(215, random_state=0)
    options = PANEL | {"absent": "gone", "var_weights": weights}
    units = dummies(data, ["unit"]) * (data.year.to_numpy()[:, None] - 2002)
    trends = pd.DataFrame(units[:, 1:], data.index).add_prefix("trend")
    kind = getattr(se, name)
    found = kind.from_formula("y ~ x", data, w, absorb=["unit[year]", "year"], **options).fit()
    options |= {"lag_instruments": ["Intercept", "x"]} if name == "SARIV" else {}
    formula = " + ".join(["y ~ x", *trends])
    dense = kind.from_formula(formula, data.join(trends), w, absorb=["unit", "year"], **options)
    expected = dense.fit(debiased=True) if name == "SARIV" else dense.fit()
    found = found.model.fit(debiased=True) if name == "SARIV" else found
    close(found.params, expected.params[found.params.index], 1e-5)
    close(found.bse, expected.bse[found.params.index], 1e-5)
    assert found.df_resid == expected.df_resid
    close(found.predict(), expected.predict(), 0, 1e-5)
    if name in ("SAR", "SEM"):
        close(found.get_prediction().se_mean, expected.get_prediction().se_mean, 0.03)


@pytest.mark.parametrize("name", grid(MODELS, quick=lambda name: name in ("SAR", "SARIV")))
def test_units_own_trends_change_nothing_even_with_unobserved_rows(name):
    data, w = trending()
    data = data.assign(x=data.x.mask(np.arange(240) % 19 == 4))
    slopes = 3 * np.random.default_rng(1).standard_normal((2, 40))[:, data.unit]
    moved = data.assign(y=data.y + slopes[0] * data.year, x=data.x + slopes[1] * data.year)

    def fit(data):
        options = PANEL | {"absorb": "unit[year] + year", "var_weights": "pop", "durbin": True}
        model = getattr(se, name).from_formula("y ~ x", data, w, **options)
        return model.fit("cluster", groups="unit")

    expected = fit(data)
    found = fit(moved.sample(frac=1, random_state=0))
    assert (np.abs(found.params - expected.params) < 1e-3 * expected.bse).all()
    close(found.bse, expected.bse, 1e-3)
    loaded = pickle.loads(pickle.dumps(found))
    close(loaded.predict(kind="conditional"), found.fittedvalues, 1e-7)
    assert "unit[year] (40 levels)" in str(loaded.summary())


@pytest.mark.parametrize(
    "name, kind",
    grid(MODELS, ["panel", "map"], quick=lambda *case: case == ("SAR", "map")),
)
def test_probes_agree_with_the_exact_sums(name, kind):
    if kind == "panel":
        data, w = trending(220, 5, "knn")
        options = PANEL | {"absorb": ["unit[year]", "year"]}
    else:
        data, w = trending(1100, 1)
        cells = (np.random.default_rng(0).random((1100, 2)) * 8).astype(int) @ [8, 1]
        data = data.assign(cell=cells)
        options = {"absorb": "cell[pop]"}

    def fit():
        return getattr(se, name).from_formula("y ~ x", data, w, **options).fit("HC0")

    with accuracy(exact_rows=1200):
        expected = fit()
    with accuracy(exact_entries=0, exact_entries_on_request=0, exact_diagonal_seconds=0):
        found = fit()
    assert (np.abs(found.params - expected.params) < 0.1 * expected.bse).all()
    close(found.bse, expected.bse, 0.02)


def test_trends_carry_a_prediction_into_a_new_period():
    data, w = trending()
    past = data[data.year < 2005]
    future = data[data.year == 2005].drop(columns="y")
    fit = se.SAR.from_formula("y ~ x", past, w, absorb="unit[year]", **PANEL).fit()
    effects = fit.fixed_effects
    trend = fit.params["x"] * future.x + (effects["unit"] + 2005 * effects["unit[year]"]).to_numpy()
    close(fit.predict(future, kind="trend"), trend)
    expected = np.linalg.solve(np.eye(40) - fit.params["rho"] * w.toarray(), trend)
    close(fit.predict(future, W=w), expected)


def test_a_level_without_a_slope_is_not_extrapolated():
    data, w = regions()
    data = data.assign(size=data.z1.where(data.region != 4, 1.0))
    fit = se.SAR.from_formula("y ~ x", data, w, absorb="region[size]").fit()
    close(fit.predict(data), fit.predict())
    with pytest.raises(ex.DataError, match="no slope for 4 of region"):
        fit.predict(data.assign(size=2.0))


@pytest.mark.parametrize("name", ["ESF", "CopulaSAR"])
def test_the_models_for_one_period_take_slopes_too(name):
    data, w = regions()
    options = {"absorb": "sector[z2]"} | ({} if name == "ESF" else {"endogenous": "p"})
    found = getattr(se, name).from_formula("y ~ x + p", data, w, **options).fit()
    assert found.absorbed == {"sector": 5, "sector[z2]": 5}
    products = dummies(data, ["sector"]).T * data.z2.to_numpy()
    close(products @ found.resid, 0, 0, 1e-7)


@pytest.mark.parametrize(
    "absorb, error, text",
    [
        ("region[size]", ex.DataError, "'size', which is not a column"),
        ("region[sector]", ex.DataError, "sector, which is not numeric"),
        ("region[gaps]", ex.DataError, "missing or infinite in the rows labelled 7"),
        ("region[[z1]]", ex.OptionError, r'Write "region\[z1\]" for both'),
        ("region[x]", ex.IdentificationError, "effects span x"),
    ],
)
def test_bad_slopes_are_refused(absorb, error, text):
    data, w = regions()
    with pytest.raises(error, match=text):
        se.SAR.from_formula("y ~ x", data.assign(gaps=data.z1.drop(7)), w, absorb=absorb)
