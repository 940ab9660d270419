"""Awkward columns, names, units and weights, in every model."""

import pickle
import tracemalloc
from functools import cache

import geopandas
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from scipy import sparse

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph, grid, lag_data
from tests.support.models import (
    BRACKETS,
    NAMES,
    N,
    all_models,
    assert_same,
    build,
    clean,
    finish,
    fit,
    iv_models,
    problem,
    some_models,
)


@some_models
def test_column_types(name):
    data, w = problem()
    data = data.assign(
        x=data.x.astype("float32").astype(float),
        flag=(data.z1 * data.x > 0) * 1.0,
        count=np.arange(N) % 20,
    )
    terms = "x + flag + I(count**2) + group"
    expected = fit(name, data, w, x=terms)
    for types in (
        {"x": "Float64", "y": "Float64", "flag": "boolean", "count": "Int8", "group": "string"},
        {
            "x": "float[pyarrow]",
            "p": "double[pyarrow]",
            "flag": "bool[pyarrow]",
            "group": "string[pyarrow]",
        },
        {"x": "float32", "y": object, "flag": bool, "count": "uint8", "group": "category"},
    ):
        res = fit(name, data.astype(types), w, x=terms)
        close(np.sort(res.params), np.sort(expected.params))
        close(res.predict(data.astype(types)), expected.predict())
    points = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.z1, data.z2))
    assert_same(fit(name, points, w, x=terms), expected)


@all_models
@pytest.mark.parametrize("kind", ["Float64", "double[pyarrow]"])
def test_nullable_missing_values(name, kind):
    data, w = problem()
    data.loc[5, "x"] = np.nan
    with pytest.warns(ex.MissingRowsWarning):
        assert_same(fit(name, data.astype({"x": kind}), w), fit(name, data, w))


@all_models
def test_names_and_symbols_inside_terms(name):
    data, w = problem()
    odd = data.rename(columns={"y": "año [t]", "x": "a ~ b | c", "p": "R&D 50%"})
    res = fit(name, odd, w, y="Q('año [t]')", x='Q("a ~ b | c")', p="Q('R&D 50%')")
    assert_same(res, clean(name))
    close(res.t_test(f"{res.params.index[1]} = 0").tvalue, [[res.tvalues.iloc[1]]])
    scale = {"x": [1.0]}
    term = "I(x * scale['x'][0] * (~(x > 99) | (x < -99)))"
    assert_same(fit(name, data, w, x=term, eval_env=locals()), clean(name))


@pytest.mark.parametrize("model", [se.SAR, se.SARIV, se.MESS, se.MESSIV, se.ESF])
def test_formula_sees_the_callers_scope(model):
    def same(values):
        return values

    data, w = problem()
    outside = data.x.to_numpy()  # noqa: F841
    expected = model.from_formula("y ~ x + p", data, w).fit()
    assert_same(model.from_formula("y ~ outside + same(p)", data, w).fit(), expected)


@all_models
def test_own_functions_survive_saving(name):
    data, w = problem()
    res = fit(name, data, w, x="twice(center(x))", eval_env={"twice": lambda values: 2 * values})
    new = data.assign(x=data.x + 1)
    predicted = pickle.loads(pickle.dumps(res)).predict(new)
    close(predicted, clean(name).predict(new), 1e-7)


@all_models
@pytest.mark.parametrize("clash", ["rho", "alpha", "W_x", "control_p"])
@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.RenamedWarning")
def test_regressor_with_a_name_of_the_models(name, clash):
    data, w = problem()
    data["other"] = np.cos(np.arange(N))
    expected = fit(name, data, w, x="x + other", durbin=["x"])
    res = fit(name, data.rename(columns={"other": clash}), w, x=f"x + {clash}", durbin=["x"])
    assert_same(res, expected)
    assert res.params.index.is_unique
    if clash in expected.params:
        close(res.t_test(f"{clash} = 0").effect, [expected.params[clash]])
        assert res.params.index[2] == f"Q('{clash}')"


@all_models
def test_formula_engine_of_statsmodels_is_irrelevant(name, monkeypatch):
    expected = clean(name)
    if hasattr(statsmodels.formula, "options"):  # 0.14 has patsy alone
        pytest.importorskip("formulaic")
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    assert_same(fit(name, *problem()), expected)
    close(expected.predict(problem()[0]), expected.predict())


def statistics(res):
    """Everything that no change of units or origin may move."""
    values = [*res.tvalues.iloc[1:], res.prsquared, *getattr(res, "selected", [])]
    tests = ["moran_test", "overidentification_test", "durbin_wu_hausman_test", "endogeneity_test"]
    for test in [*tests, "distance_difference_test", "gradient_test"]:
        try:
            values.append(getattr(res, test)().statistic)
        except AttributeError:  # the test does not apply
            continue
    if res.model.k_spatial:
        values += list(res.impacts().summary_frame().iloc[:, 2])
    return [
        *values,
        res.wald_test("x = 0, p = 0").statistic,
        float(getattr(res, "identification", 0)),
    ]


@cache
def in_original_units(name):
    res = fit(name, *problem(), durbin=["x"])
    return res, statistics(res)


@cache
def with_instrument_choice(**options):
    return build("SARIV", *problem()).fit(**options)


@pytest.mark.parametrize(
    "name, column",  # only the models with brackets read z1
    grid(NAMES, ["y", "x", "p", "z1"], quick=lambda name, each: each != "z1" or name in BRACKETS),
)
@pytest.mark.parametrize("factor, shift", [(1e8, 0), (1e-8, 0), (1, 1e6)])
def test_units_and_origin(name, column, factor, shift):
    data, w = problem()
    expected, reference = in_original_units(name)
    res = fit(name, data.assign(**{column: data[column] * factor + shift}), w, durbin=["x"])
    close(statistics(res), reference, 1e-5 if shift else 1e-8)
    close(
        res.params["x"], expected.params["x"] * {"y": factor, "x": 1 / factor}.get(column, 1), 1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        {"select": "mse"},
        {"select": "donald-newey"},
        {"method": "c2sls", "select": "mse"},
        {"method": "c2sls-root"},
        {"method": "best"},
    ],
)
@pytest.mark.parametrize("column", ["y", "x", "p", "z1"])
@pytest.mark.parametrize("factor, shift", [(1e8, 0), (1e-8, 0), (1, 1e6)])
def test_units_and_origin_in_instrument_choice(options, column, factor, shift):
    data, w = problem()
    expected = with_instrument_choice(**options)
    res = build("SARIV", data.assign(**{column: data[column] * factor + shift}), w).fit(**options)
    assert res.instrument_names == expected.instrument_names
    close(res.tvalues.iloc[1:], expected.tvalues.iloc[1:], 1e-5)


#: Every model meets each kind of W and each design. SAR and SARIV meet every pair of them.
PAIRS = [("islands", "x + part"), ("islands", "0 + x"), ("knn", "x"), ("distance", "0 + x")]
PAIRS += [("binary", "x")]


@pytest.mark.parametrize(
    "name, kind, x",
    grid(
        NAMES,
        ["islands", "knn", "distance", "binary"],
        ["x", "0 + x", "x + part"],
        quick=lambda name, *pair: name in ("SAR", "SARIV") or pair in PAIRS,
    ),
)
def test_awkward_weights_and_designs_recover_the_slope(name, kind, x):
    w = graph(kind, 400)
    part = sparse.csgraph.connected_components(graph("islands", 400))[1].clip(4) % 3
    data = lag_data(w, 0.04 if kind == "binary" else 0.3).assign(part=pd.Categorical(part))
    res = fit(name, data, w, x=x, durbin=True)
    assert abs(res.params["x"] - 1) < 0.3 and np.isfinite(res.summary_frame()).all().all()
    assert "nan" not in str(res.summary())
    if kind == "knn" and x == "x":
        assert "Lags left out, as they add nothing: W_Intercept." in str(res.summary())


@all_models
@pytest.mark.filterwarnings("ignore:The likelihood takes")
def test_lags_of_fixed_effects_that_repeat_them_are_left_out(name):
    w = se.simulate.lee_yu(0).weights
    data = lag_data(w, 0.5).assign(block=np.arange(245) // 49)
    res = fit(name, data, w, x="x + C(block)", durbin=True)
    assert_same(
        res,
        fit(
            name,
            data,
            w,
            x="x + C(block)",
            durbin=["x"] + ["p"] * (name in ("SAR", "MESS", "ESF", "SEM", "SARAR", "SLX")),
        ),
    )
    assert "W_C(block)[T.4]" in str(res.summary())


def with_entry(w, value, column=1):
    dense = w.toarray()
    dense[3, column] = value
    return dense


@all_models
@pytest.mark.parametrize(
    "change, message",
    [
        (lambda w: with_entry(w, 1, 3), "nonzero diagonal at ids 3.*Set it to zero"),
        (lambda w: with_entry(w, np.inf), "non-finite weights.*ids 3"),
        (lambda w: with_entry(w, np.nan), "non-finite weights"),
        (lambda w: w[:, :-1], "square"),
        (lambda w: w * 0, "no links"),
        (lambda w: "queen", "W is a str"),
        (lambda w: None, "W is a NoneType"),
    ],
)
def test_bad_weights(name, change, message):
    data, w = problem()
    with pytest.raises(ex.WeightsError, match=message):
        build(name, data, change(w))


@all_models
@pytest.mark.parametrize(
    "options, message",
    [
        ({"x": "np.log(zero)"}, r"np.log\(zero\) is non-finite.*labelled 0"),
        ({"y": "np.log(y)"}, r"np.log\(y\) is non-finite"),
        ({"x": "x + I(2 * x + 1)"}, r"I\(2 \* x \+ 1\) is a linear combination of Intercept, x"),
        ({"y": "one"}, "one is constant"),
        ({"y": "group"}, "response"),
        ({"x": "comma"}, "comma holds numbers stored as text.*to_numeric"),
        ({"x": "gaps"}, "gaps holds numbers stored as text, such as 'n/a'"),
        ({"x": "date"}, "date has type datetime"),
        ({"x": "absent"}, "absent"),
        ({"x": "x^2"}, "not a power"),
        ({"durbin": ["z9"]}, "durbin names 'z9'"),
        ({"transform": "rows"}, "transform='rows'.*'r'"),
        ({"tranform": "r"}, "Did you mean 'transform'"),
    ],
)
def test_bad_data_and_options(name, options, message):
    data, w = problem()
    text = data.x.round(3).astype(str)
    data = data.assign(
        zero=np.arange(N),
        one=1.0,
        comma=text.str.replace(".", ","),
        gaps=text.mask(data.x > 1, "n/a"),
    )
    with pytest.raises(ex.SpatialEndogError, match=message):
        build(name, data.assign(date=pd.date_range("2020", periods=N)), w, **options)


@all_models
def test_bad_fit_options(name):
    model = build(name, *problem())
    with pytest.raises(ex.OptionError, match="no option 'cov'"):
        model.fit(cov="HC1")
    with pytest.raises(ex.OptionError, match="cov_type='white' is not known"):
        model.fit(cov_type="white")
    if name not in ("SARIV", "MESSIV", "SLX", "SLXIV"):
        with pytest.raises(ex.OptionError, match="(SAR|MESS|SEM|SARAR)IV"):
            model.fit(cov_type="HAC")


@iv_models
def test_bad_instruments(name):
    data, w = problem()
    with pytest.raises(ex.FormulaError, match="p is both endogenous and an instrument"):
        build(name, data, w, z="z1 + p")
    with pytest.raises(ex.IdentificationError, match="p is endogenous, yet"):
        build(name, data.assign(copy=2 * data.p), w, z="z1 + copy")
    with pytest.raises(ex.IdentificationError, match="Too few instruments"):
        build(name, data, w, p="p + z2", z="z1", **{} if name == "ESFIV" else {"lags": 0})


@pytest.mark.parametrize("model", [se.SAR, se.MESS, se.ESF])
def test_instruments_in_a_likelihood_model_name_the_iv_model(model):
    with pytest.raises(ex.FormulaError, match=f"Use {model.__name__}IV"):
        model.from_formula("y ~ x + [p ~ z1]", *problem())


@all_models
def test_huge_design_is_refused_before_it_is_built(name):
    n = 40_000
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(n, 5)), columns=["y", "x", "p", "z1", "z2"]
    )
    w = sparse.eye(n, k=1) + sparse.eye(n, k=-1)
    tracemalloc.start()
    with pytest.raises(ex.TooLargeError, match="max_array_bytes"):
        build(name, data, w, x="C(x)")
    if name in BRACKETS[:2]:
        with pytest.raises(ex.TooLargeError, match="Lower lags"):
            build(name, data, w, lags=5000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@all_models
def test_array_constructor_is_the_same_model(name, capsys):
    data, w = problem()
    exog, own = np.column_stack([np.ones(N), data.x, data.p]), {}
    if name in BRACKETS:
        exog, own = (
            exog[:, :2],
            {"endogenous": data.p.to_numpy(), "instruments": data[["z1", "z2"]].to_numpy()},
        )
    elif name.startswith("Copula"):
        own = {"endogenous": data.p.to_numpy()}
    res = finish(getattr(se, name)(data.y.to_numpy(), exog, w, durbin=False, **own))
    assert_same(res, clean(name))
    assert list(res.params.index[:2]) == ["const", "x1"]
    assert capsys.readouterr() == ("", "")


def test_powers_of_integers_do_not_overflow():
    data, w = problem()
    data["people"] = np.rint(3e6 + 1e6 * data.x).astype(np.int64)
    whole, real = (
        fit("SAR", d, w, x="I(people**3)") for d in (data, data.astype({"people": float}))
    )
    assert_same(whole, real)
    close(whole.predict(data), real.predict())


def test_numbers_as_text_are_refused_inside_a_term():
    data, w = problem()
    with pytest.raises(ex.DataError, match="stored as text"):
        build("SAR", data.assign(t=data.x.round(1).astype(str)), w, x="I(t)")
