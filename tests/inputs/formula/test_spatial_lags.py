"""``slag`` in formulas, against Durbin terms, dense matrices and differences of predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close, graph, grid, lag_data
from tests.support.effects import UNITS, panel
from tests.support.models import NAMES, WITH_IMPACTS, build, finish, labelled, problem

pytestmark = [
    pytest.mark.filterwarnings("ignore:Rows were dropped"),
    pytest.mark.filterwarnings("ignore::spatialendog.exceptions.WeakIdentificationWarning"),
]

N = 40
TWO_WAY = {"ids": "unit", "time": "year", "absorb": ["unit", "year"]}
other = graph("knn", N, seed=5)


def small():
    w = graph("delaunay", N)
    data = lag_data(w, 0.4)
    return data.assign(d=1 * (data.z2 > 0), positive=np.exp(data.z1)), w


def reloaded(res):
    return pickle.loads(pickle.dumps(res))


def assert_equals_durbin(res, expected, new, has_impacts=True):
    names = [name.replace("W_x", "slag(x)") for name in expected.params.index]
    close(res.params[names], expected.params, 1e-6, 1e-8)
    close(res.bse[names], expected.bse, 1e-5)
    close(res.predict(new), expected.predict(new), 1e-6, 1e-7)
    for by in ("column", "variable") if has_impacts else ():
        frames = [each.impacts(by=by).summary_frame() for each in (res, expected)]
        pd.testing.assert_frame_equal(*frames, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", grid(NAMES, quick=["SAR", "SARIV"].__contains__))
def test_it_is_the_durbin_term_in_every_model(name):
    data, w = problem()
    data.loc[[3, 50], "y"] = np.nan
    res = reloaded(finish(build(name, data, w, x="x + slag(x)", durbin=False)))
    expected = finish(build(name, data, w, durbin=["x"]))
    if name == "ESFIV":  # its standard errors come from a bootstrap
        close(res.params["slag(x)"], expected.params["W_x"], 1e-6)
    else:
        assert_equals_durbin(res, expected, data.assign(x=data.z1), name in WITH_IMPACTS)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")
@pytest.mark.parametrize(
    ("name", "var_weights"),
    grid(
        ["SAR", "SLX", "SARIV", "MESS", "SEM", "SARAR", "SARARIV"],
        ["pop", None],
        quick=lambda name, var_weights: name == "SAR" and var_weights,
    ),
)
def test_it_is_the_durbin_term_with_unobserved_rows_weights_and_clusters(name, var_weights):
    data, w, _ = panel(False)
    data = data.assign(pop=1.0 + data.unit % 5, state=data.unit.where(data.index > 1))
    options = {**TWO_WAY, "var_weights": var_weights}
    if name.startswith("SARAR"):
        options["W_error"] = other
    res = build(name, data, w, x="x + slag(x)", durbin=False, **options)
    expected = build(name, data, w, durbin=["x"], **options)
    for how in ({}, {"cov_type": "cluster", "groups": "state"}):
        assert_equals_durbin(finish(res, **how), finish(expected, **how), data.assign(x=data.z1))


def test_columns_equal_dense_products():
    data, w = small()
    dense = w.toarray()
    dummies = pd.get_dummies(data.group).to_numpy(float)
    expected = {
        "slag(slag(x))": dense @ dense @ data.x,
        "slag(np.log(positive), other)": other @ data.z1,
        "slag(x * d)": dense @ (data.x * data.d),
        "slag(p > 1)": dense @ (data.p > 1),
        "np.log(slag(positive))": np.log(dense @ data.positive),
        "slag(group)[T.c]": dense @ dummies[:, 2],
        "slag(p):C(group)[d]": (dense @ data.p) * dummies[:, 3],
    }
    terms = " + ".join(name.partition("[")[0] for name in expected)
    model = se.SAR.from_formula(f"y ~ {terms}", data, w)
    for name, values in expected.items():
        close(model.exog[:, model.exog_names.index(name)], values, atol=1e-12)
    res = reloaded(model.fit())
    close(res.predict(data), res.predict())


def effect_matrix(res, data, name):
    """Each row's response to a change in each row, from predictions alone."""
    low, high = (0, 1) if name == "d" else (data[name] - 1e-5, data[name] + 1e-5)
    columns = []
    for own in np.eye(len(data), dtype=bool):
        ends = [data.assign(**{name: data[name].mask(own, end)}) for end in (low, high)]
        columns.append((res.predict(ends[1]) - res.predict(ends[0])) / np.mean(high - low))
    return np.column_stack(columns)


@pytest.mark.parametrize(
    ("terms", "name", "by", "model"),
    [
        ("x + slag(x, other) + slag(slag(x))", "x", "column", se.SAR),
        ("p + slag(x)", "x", "column", se.SAR),
        ("x + slag(slag(x), other)", "x", "column", se.SLX),
        ("x + slag(slag(x))", "x", "variable", se.SEM),
        ("x + slag(x, other)", "x", "column", se.MESS),
        ("positive + slag(np.log(positive)):x", "positive", "variable", se.SAR),
        ("x + x:slag(x, other)", "x", "variable", se.SARAR),
        ("d * slag(d)", "d", "variable", se.SAR),
        ("x + slag(C(d))", "d", "variable", se.SAR),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")
def test_impacts_equal_the_changes_in_predictions(terms, name, by, model):
    data, w = small()
    res = reloaded(finish(model.from_formula(f"y ~ {terms}", data, w, durbin=False)))
    matrix = effect_matrix(res, data, name)
    impacts = res.impacts(by=by)
    assert not impacts.direct.params.index.str.contains("slag").any()
    (row,) = [label for label in impacts.direct.params.index if label.startswith(name)]
    close(impacts.direct.params[row], np.trace(matrix) / N, 1e-4, 1e-9)
    close(impacts.total.params[row], matrix.sum() / N, 1e-4)
    rows = res.unit_impacts(row, by=by)
    close(rows.direct, np.diag(matrix), 1e-4, 1e-6)
    close(rows.direct + rows.received, matrix.sum(axis=1), 1e-4, 1e-6)
    close(rows.direct + rows.sent, matrix.sum(axis=0), 1e-4, 1e-6)


def test_impacts_under_other_weights_equal_the_dense_formula():
    data, w = small()
    res = se.SAR.from_formula("y ~ x + slag(x, other) + slag(slag(x)):d", data, w).fit()
    _, own, first, second, rho = res.params
    dense = w.toarray()
    moves = own * np.eye(N) + first * other.toarray() + second * np.diag(data.d) @ dense @ dense
    matrix = np.linalg.solve(np.eye(N) - rho * dense, moves)
    impacts = res.impacts(by="variable", terms="x")
    close(impacts.direct.params, np.trace(matrix) / N, 1e-7)
    close(impacts.total.params, matrix.sum() / N, 1e-7)


@pytest.mark.parametrize("method", ["delta", "simulation"])
def test_the_model_s_weights_under_another_name_give_the_same_intervals(method):
    data, w = small()
    named = se.SAR.from_formula("y ~ x + slag(x, w)", data, w).fit().impacts(method, rng=0)
    plain = se.SAR.from_formula("y ~ x + slag(x)", data, w).fit().impacts(method, rng=0)
    close(named.summary_frame(), plain.summary_frame(), 1e-3, 1e-6)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.InferenceWarning")
def test_an_event_study_with_neighbours_equals_its_durbin_form():
    data, w, _ = panel()
    data = data.assign(treat=data.unit % 2)
    year = "C(year, Treatment(2001))"
    res = se.SAR.from_formula(f"y ~ treat:{year} + slag(treat):{year}", data, w, **TWO_WAY).fit()
    expected = se.SAR.from_formula(f"y ~ treat:{year}", data, w, durbin=True, **TWO_WAY).fit()
    assert res.model.sample.left_out == (f"treat:{year}[2001]", f"slag(treat):{year}[2001]")
    close(res.params, expected.params, 1e-6)
    pd.testing.assert_frame_equal(res.impacts().summary_frame(), expected.impacts().summary_frame())
    one_year = data[data.year == 2003].assign(treat=lambda rows: rows.unit * 2 // UNITS)
    close(res.predict(one_year), expected.predict(one_year), 1e-6)


def test_new_places_and_another_map():
    data, w = problem()
    whole = labelled(w)
    second = labelled(graph("knn", len(data), seed=2))
    old = data.iloc[:100]
    res = se.SAR.from_formula("y ~ x + slag(x)", old, whole, ids="id").fit()
    expected = se.SAR.from_formula("y ~ x", old, whole, ids="id", durbin=True).fit()
    close(res.predict(data[100:], W=whole), expected.predict(data[100:], W=whole), 1e-6)
    elsewhere, near = small()
    close(*(each.predict(elsewhere, W=near, ids=False) for each in (res, expected)), 1e-6)
    with pytest.raises(ex.MatchingError, match="needs the neighbours"):
        res.predict(data[100:], kind="trend")

    res = reloaded(se.SAR.from_formula("y ~ slag(x, second)", old, whole, ids="id").fit())
    intercept, slope, _ = res.params
    trend = res.predict(data[100:], W=[whole, second], kind="trend")
    close(trend, intercept + slope * (second.sparse @ data.x)[100:])
    trend = res.predict(elsewhere, W=[near, other], ids=False, kind="trend")
    close(trend, intercept + slope * (other @ elsewhere.x))
    with pytest.raises(ex.WeightsError, match=r"W=\[w, second\]"):
        res.predict(data[100:], W=whole)


def test_instruments_treat_it_as_a_durbin_term():
    data, w = problem()
    options = {"lags": 1, "lag_instruments": ["x", "z1"]}
    formula = "y ~ x + slag(x) + [p + slag(p) ~ z1]"
    res = se.SARIV.from_formula(formula, data, w, **options).fit()
    expected = se.SARIV.from_formula("y ~ x + [p ~ z1]", data, w, durbin=["x", "p"], **options)
    close(np.sort(res.params), np.sort(expected.fit().params))
    assert not any("rests on spatial lags alone" in note.text for note in res.model.notes)
    model = se.SLXIV.from_formula("y ~ x + [p ~ slag(z1)]", data, w, durbin=False, lags=0)
    close(model.instrument[:, -1], w @ data.z1, atol=1e-12)


def test_durbin_true_does_not_lag_it_again():
    model = se.SLX.from_formula("y ~ x + p + slag(x) + slag(z1, other)", *small())
    assert model.exog_names == ["Intercept", "x", "p", "slag(x)", "slag(z1, other)", "W_p"]


@pytest.mark.parametrize(("model", "name"), [(se.SAR, "SDM"), (se.SLX, "SLX")])
def test_the_model_is_named_as_with_durbin_terms(model, name):
    res = model.from_formula("y ~ x + slag(x)", *small(), durbin=False).fit()
    assert f"{name} Regression Results" in str(res.summary())


def test_impacts_that_are_out_of_reach_are_refused():
    data, w = small()
    res = se.SAR.from_formula("y ~ x + positive + np.log(slag(positive))", data, w).fit()
    for by, reason in (("column", "not the spatial lag of one"), ("variable", "inside a function")):
        with pytest.warns(ex.InferenceWarning, match=reason):
            assert list(res.impacts(by=by).total.params.index) == ["x"]
        with pytest.raises(ex.NotApplicableError, match=reason):
            res.impacts(by=by, terms=["positive"])


@pytest.mark.parametrize("terms", ["slag(p) + [p ~ z1 + z2]", "[p ~ z1 + slag(p)]"])
def test_the_lag_of_an_endogenous_regressor_is_not_exogenous_in_silence(terms):
    with pytest.warns(ex.InferenceWarning, match=r"slag\(p\) is treated as exogenous"):
        se.SARIV.from_formula(f"y ~ x + {terms}", *problem())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + slag(y)", "fit SAR or SARIV"),
        ("np.exp(y) ~ x:slag(slag(y), other)", "fit SAR or SARIV"),
        ("I(y / N) ~ slag(y)", "fit SAR or SARIV"),
        ("slag(y) ~ x", "fit SAR or SARIV"),
        ("y ~ slag(x, nothing)", "nothing cannot be evaluated"),
        ("y ~ slag(x, other, 2)", r"Write slag\(x\), or"),
        ("y ~ np.log(slag(group))", "a factor of its own"),
        ("y ~ slag(x:d)", r"Write it as: y ~ slag\(x \* d\)"),
        ("y ~ slag(x:C(group))", r"Write it as: y ~ slag\(x\):C\(group\)"),
    ],
)
def test_errors_name_the_remedy(formula, message):
    with pytest.raises(ex.FormulaError, match=message):
        se.SAR.from_formula(formula, *small())


def test_several_weights_and_a_dict_of_durbin_terms_point_to_slag():
    data, w = small()
    with pytest.raises(ex.FormulaError, match="must say which"):
        se.SARIV.from_formula("y ~ x + slag(x)", data, [w, other])
    with pytest.raises(ex.OptionError, match=r"slag\(x, other\)"):
        se.SAR.from_formula("y ~ x", data, w, durbin={"x": other})


def test_the_user_s_own_functions_win():
    def slag(values):
        return values**2

    def lag(values):
        return values**3

    data, w = small()
    res = reloaded(se.SAR.from_formula("y ~ slag(x) + lag(x)", data, w).fit())
    close(res.model.exog[:, 1:], np.column_stack([slag(data.x), lag(data.x)]))
    close(res.predict(data), res.predict())


@pytest.mark.filterwarnings("ignore:Rows were dropped")
def test_rows_outside_the_subset_are_predicted_with_a_warning():
    data, w = se.datasets.castle()
    options = {"ids": "state", "time": "year", "absorb": ["state", "year"], "transform": "r"}

    def build(formula, subset, **more):
        return se.SLX.from_formula(formula, data, w, subset=subset, **options, **more)

    count = ((data.post == 1) & (data.year == 2007)).sum()
    with pytest.warns(se.exceptions.InferenceWarning, match=f"{count} rows outside subset="):
        build("homicide ~ post", "post == 0 or year != 2007")
    with pytest.raises(se.exceptions.IdentificationError, match="make it a column"):
        build("homicide ~ slag(post)", "post == 0", durbin=False)
    build("homicide ~ post", "year > 2002")  # whole periods are nobody's neighbours
