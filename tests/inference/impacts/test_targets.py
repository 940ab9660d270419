"""Impacts of the data's variables, through every term that reads them."""

import copy
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.inference.impacts.identified import unidentified
from spatialendog.inputs.new_data.changes import variables
from spatialendog.linalg.tolerances import wanted
from spatialendog.linalg.trace import traces
from tests.support.basics import close, graph, lag_data, numerical_jacobian
from tests.support.effects import PANEL, panel
from tests.support.models import build, clean, finish, fit, problem

CURVED = "x + I(x**2) + np.log(size) + x:np.log(size) + C(group) + x:C(group) + flag:z1"


def extended(kind="delaunay"):
    data, w = problem(kind)
    size = np.exp(np.sin(np.arange(120.0)))
    curved = data.y + 0.3 * data.x**2 + np.log(size) * data.x
    return data.assign(y=curved, size=size, flag=(data.z2 > 0).astype(int)), w


def dense_impacts(res, data, low, high, run=1.0):
    """Direct, indirect and total effects from predictions at ``high`` and ``low``.

    The trends' difference, for each unit alone, is a column of diag(b) + W diag(g).
    """
    total = (res.predict(data.assign(**high)) - res.predict(data.assign(**low))).mean() / run
    params, model = res.params.to_numpy(), res.model
    inverse = model._process(params).unfilter(np.eye(len(data)))
    design, k = model.sample.source.design, model.sample.k_formula
    above, below = (design.regressors(data, data.assign(**at)).values for at in (high, low))
    moves = (above - below) / run
    shifts = np.diag(moves @ params[:k])
    for position, lag in enumerate(model.sample.lags, k):
        matrix = model.sample.weights[lag.weights].matrix.toarray()
        shifts += params[position] * matrix * moves[:, lag.column]
    direct = np.trace(inverse @ shifts) / len(data)
    return np.array([direct, total - direct, total])


def row(impacts, name, column="estimate"):
    return impacts.summary_frame().xs(name, level=1)[column].to_numpy()


def nudged(data, name, step=1e-5):
    return {name: data[name] - step}, {name: data[name] + step}, 2 * step


@pytest.mark.parametrize("name", ["SAR", "MESS"])
def test_against_predictions_that_move_one_unit_at_a_time(name):
    w = graph("knn", 25)
    data = lag_data(w, 0.4)
    res = getattr(se, name).from_formula("y ~ x * p + I(x**2)", data, w, durbin=True).fit()
    units = np.eye(25) * 1e-4
    effects = [
        res.predict(data.assign(x=data.x + h)) - res.predict(data.assign(x=data.x - h))
        for h in units
    ]
    direct, total = np.trace(effects) / 2e-4 / 25, np.sum(effects) / 2e-4 / 25
    close(row(res.impacts(by="variable"), "x"), [direct, total - direct, total], 1e-6)


@pytest.mark.parametrize(
    "name, kind, durbin",
    [
        ("SAR", "binary", True),
        pytest.param("SARIV", "islands", ["I(x**2)"], marks=pytest.mark.slow),
        ("MESS", "knn", ["x", "C(group)"]),
        pytest.param("MESSIV", "delaunay", False, marks=pytest.mark.slow),
        pytest.param("CopulaSAR", "knn", False, marks=pytest.mark.slow),
        pytest.param("CopulaSARIV", "delaunay", ["x"], marks=pytest.mark.slow),
    ],
)
def test_every_kind_of_variable_in_every_model(name, kind, durbin):
    data, w = extended(kind)
    res = fit(name, data, w, x=CURVED, z="z2 + I(z1**2) + I(z2**2)", durbin=durbin)
    impacts = res.impacts(by="variable")
    moves = {variable: nudged(data, variable) for variable in ("x", "size", "p")}
    moves["group[c vs a]"] = {"group": "a"}, {"group": "c"}
    moves["flag"] = {"flag": 0}, {"flag": 1}
    for variable, move in moves.items():
        close(row(impacts, variable), dense_impacts(res, data, *move), 1e-5, 1e-8)
    assert len(impacts.total.params) == 8


@pytest.mark.parametrize(
    "name", ["SAR", "MESS", pytest.param("two weights", marks=pytest.mark.slow)]
)
def test_standard_errors_against_a_numerical_delta_method(name):
    data, w = extended("knn")
    if name == "two weights":
        name, w = "SARIV", [w, graph("delaunay", 120)]
    res = fit(name, data, w, x="x + I(x**2) + x:size", durbin=["I(x**2)"])
    moved = copy.copy(res)

    def effects(params):
        moved.params = pd.Series(params, res.params.index)
        return dense_impacts(moved, data, *nudged(data, "x", 1e-2))

    slopes = numerical_jacobian(effects, res.params)
    expected = np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))
    close(row(res.impacts(by="variable"), "x", "std_err"), expected, 1e-5)


def test_linear_terms_and_plain_dummies_equal_their_columns():
    res = fit("SAR", *problem(), x="x + C(group, Treatment('c'))", durbin=True)
    by_variable = res.impacts(by="variable")
    close(by_variable.summary_frame(), res.impacts().summary_frame())
    assert list(by_variable.total.params.index[:2]) == ["group[a vs c]", "group[b vs c]"]
    assert not any("several columns" in note.text for note in res.impacts().notes)


@pytest.mark.parametrize(
    "one, other",
    [
        ("x + I(x**2)", "center(x) + I(standardize(x)**2)"),
        ("x + I(x**2) + I(x**3)", "bs(x, df=3)"),
        ("C(group)", "C(group, Sum)"),
        ("x * C(group)", "0 + C(group) + x:C(group)"),
        ("x * flag", "x * I(flag == 1)"),
    ],
)
def test_the_coding_does_not_matter(one, other):
    first, second = (fit("SAR", *extended(), x=x).impacts(by="variable") for x in (one, other))
    close(second.summary_frame().sort_index(), first.summary_frame().sort_index(), 1e-5, 1e-6)


def test_logarithms_of_a_very_skewed_variable_and_integers():
    data, w = problem()
    data = data.assign(size=np.exp(6 * data.x), year=2000 + np.arange(120) % 10)
    res = fit("SAR", data, w, x="np.log(size) + year + I(year**2)")
    b, total = res.params, res.impacts(by="variable").total.params
    inverse = np.linalg.inv(np.eye(120) - b["rho"] * w.toarray())
    close(total["size"], np.mean(inverse @ (b["np.log(size)"] / data["size"])), 1e-4)
    close(total["year"], np.mean(inverse @ (b["year"] + 2 * b["I(year ** 2)"] * data.year)), 1e-4)


@pytest.mark.slow
def test_probes_are_close_to_the_exact_diagonals(set_accuracy):
    w = graph("knn", wanted().exact_rows + 1)
    data = lag_data(w, 0.8)
    res = se.SARIV.from_formula("y ~ x + p + I(p**2)", data, w, durbin=["I(p**2)"]).fit()
    probed = res.impacts(by="variable")
    assert not traces.is_exact(res.model._operator)
    set_accuracy(exact_rows=len(data))
    exact = res.impacts(by="variable")
    assert 0 < abs(row(probed, "p") - row(exact, "p"))[0] < 0.01 * row(exact, "p", "std_err")[0]
    close(row(probed, "p", "std_err"), row(exact, "p", "std_err"), 5e-3)


def test_simulated_effects_are_the_effects_at_the_drawn_parameters(monkeypatch):
    data, w = extended("binary")
    res = fit("SAR", data, w, x="x + I(x**2)", durbin=True)
    seen, at = [], se.inference.variation.Variation.at
    monkeypatch.setattr(
        se.inference.variation.Variation, "at", lambda self, d: seen.append(d) or at(self, d)
    )
    impacts, moved = res.impacts("simulation", by="variable", draws=200), copy.copy(res)
    for i in (0, 199):
        moved.params = pd.Series(seen[0][i], res.params.index)
        drawn = [each._draws[i, 0] for each in (impacts.direct, impacts.indirect, impacts.total)]
        close(drawn, dense_impacts(moved, data, *nudged(data, "x")), 1e-4)


@pytest.mark.parametrize("name", ["SAR", "MESS"])
def test_absorbed_effects_give_the_impacts_of_their_dummies(name):
    data, w = extended()
    x = "x * size + x:C(flag)"
    absorbed = build(name, data, w, x=x, absorb="group").fit(method="qmle")
    dummies = fit(name, data, w, x=f"{x} + C(group)").impacts(by="variable", terms=["x", "flag"])
    found = absorbed.impacts(by="variable", terms=["x", "flag"])
    close(found.summary_frame().estimate, dummies.summary_frame().estimate, 1e-5)
    with pytest.warns(ex.InferenceWarning, match="group is left out. The fixed effects"):
        fit(name, data, w, x="x + x:C(group)", absorb="group").impacts(by="variable")


@pytest.mark.parametrize("name", ["SEM", "SARARIV"])
def test_the_errors_parameter_changes_no_effect(name):
    data, w = extended()
    res = fit(name, data, w, x="x + I(x**2) + np.log(size)", durbin=["I(x**2)"])
    impacts = res.impacts("simulation", by="variable", draws=50)
    close(row(impacts, "x"), dense_impacts(res, data, *nudged(data, "x")), 1e-6, 1e-9)
    assert (impacts.indirect.pvalues["size"] == 1) == (name == "SEM")


def test_dropped_rows_saved_fits_and_arrays():
    data, w = extended()
    data.loc[5, "size"] = np.nan
    with pytest.warns(ex.MissingRowsWarning):
        res = fit("SAR", data, w, x="x * size")
    impacts, kept = pickle.loads(pickle.dumps(res)).impacts(by="variable"), data.dropna()
    close(row(impacts, "x"), dense_impacts(res, kept, *nudged(kept, "x")), 1e-6)
    arrays = se.SAR(data.y, data[["x", "p"]], w).fit()
    close(arrays.impacts(by="variable").summary_frame(), arrays.impacts().summary_frame())


@pytest.mark.parametrize(
    "term, reason",
    [
        ("size + I(size > 1)", "has steps"),
        ("np.floor(size)", "has steps"),
        ("np.sqrt(size - size.min())", "moves other rows|no finite derivative"),
        ("I((size - size.mean())**2)", "moves other rows|cannot be evaluated"),
        ("np.roll(size, 1)", "moves other rows|cannot be evaluated"),
    ],
)
def test_a_variable_without_a_derivative_is_left_out_aloud(term, reason):
    res = fit("SAR", *extended(), x=f"x + {term}")
    with pytest.warns(ex.InferenceWarning, match=f"size is left out.*({reason})"):
        assert list(res.impacts(by="variable").total.params.index) == ["x", "p"]
    with pytest.raises(ex.NotApplicableError, match=reason):
        res.impacts(by="variable", terms="size")
    assert len(res.impacts(by="variable", terms=["x"]).total.params) == 1


def test_terms_that_reach_past_the_data_are_not_passed_over():
    data, w = extended()
    outside = se.SAR.from_formula("y ~ x + I(data.x**2)", data, w).fit()
    with pytest.warns(ex.InferenceWarning, match="reads no column of the data"):
        outside.impacts(by="variable")
    mixed = se.SAR.from_formula("y ~ p + I(x * data.x)", data, w).fit()
    with pytest.warns(ex.InferenceWarning, match="x is left out.*not from the new data"):
        mixed.impacts(by="variable")


def test_the_table_by_column_names_variables_in_several_columns():
    res = finish(build("SAR", *extended(), x="x + I(x**2) + C(group) + np.log(size)"))
    assert "x enters several columns" in str(res.impacts())
    assert "several" not in str(res.impacts(terms="group")) + str(clean("SAR").impacts())


@pytest.mark.filterwarnings("ignore:The likelihood takes")
def test_terms_cut_the_impacts_and_their_plot():
    data, w = problem()
    res = fit("SAR", data.assign(state=np.arange(120) % 49), w, x="x + C(state)")
    everything, some = res.impacts(), res.impacts(terms=["p", "x"])
    close(some.total.summary_frame(), everything.total.summary_frame().loc[["p", "x"]])
    assert len(res.impacts(terms="C(state)").total.params) == 48
    assert len(res.impacts(by="variable", terms="state").total.params) == 48
    short = everything.plot(terms=["p", "x"])
    assert [tick.get_text() for tick in short.axes[0].get_yticklabels()] == ["p", "x"]
    assert short.get_figheight() < 3 and everything.plot().get_figheight() < 12
    with pytest.raises(ex.OptionError, match="Choose from"):
        res.impacts(terms="income")
    with pytest.raises(ex.OptionError, match="by='term'"):
        res.impacts(by="term")


def moderated():
    data, w, _ = panel()
    trait = np.exp(np.sin(data.unit))
    switching = np.where(data.z1 > 0, "a", "b")
    return data.assign(
        trait=trait,
        size=trait * (data.year - 1999),  # its logarithm is a unit's effect plus a year's
        age=data.year - 1950 - data.unit,
        coast=data.unit % 2,
        kind=np.where(data.unit < 10, "c", switching),
    ), w


@pytest.mark.parametrize(
    "terms, lost, kept",
    [
        ("x:trait", "trait", []),
        ("x:np.log(size)", "size", []),
        ("I(age**2)", "age", []),
        ("x:coast", "coast", []),
        ("x:C(coast)", "coast", []),
        ("x:kind", r"kind\[c vs a\]", ["kind[b vs a]"]),
    ],
)
@pytest.mark.parametrize("model, durbin", [(se.SAR, False), (se.MESSIV, True)])
def test_an_effect_that_the_fixed_effects_hold_is_left_out(terms, lost, kept, model, durbin):
    data, w = moderated()
    options = {**PANEL, "absorb": ["unit", "year"], "durbin": durbin}
    res = finish(model.from_formula(f"y ~ x + p + {terms}", data, w, **options))
    with pytest.warns(ex.InferenceWarning, match=f"^{lost} is left out. The fixed effects"):
        assert set(res.impacts(by="variable").total.params.index) == {"x", "p", *kept}
    with pytest.raises(ex.NotApplicableError, match="has no impacts. The fixed effects"):
        res.impacts(by="variable", terms=lost.partition("\\")[0])


def test_dummies_in_the_formula_hold_a_moderators_effect_too():
    data, w = problem()
    data = data.assign(trait=data.group.map({"a": 1, "b": 4, "c": 2, "d": 7}))
    with pytest.warns(ex.InferenceWarning, match="^trait is left out"):
        fit("SAR", data, w, x="x + x:trait + group").impacts(by="variable")


def test_effects_that_only_share_a_variables_name_leave_it_in():
    data, w = problem()
    bins = pd.qcut(data.x, 3, labels=False)
    named = fit("SAR", data, w, x="x + I(x**2)", absorb=bins)
    other = fit("SAR", data, w, x="x + I(x**2)", absorb=bins.rename("bin"))
    close(row(named.impacts(by="variable"), "x"), row(other.impacts(by="variable"), "x"))


def test_a_durbin_term_that_the_effects_absorb_leaves_no_indirect_effect():
    data = problem()[0].assign(room=np.arange(120) // 6)
    classmates = np.kron(np.eye(20), (1 - np.eye(6)) / 5)
    for durbin, expected in ((True, ["x"]), (False, [])):
        sample = se.SEM.from_formula("y ~ x", data, classmates, absorb="room", durbin=durbin).sample
        reasons = unidentified(sample, *variables(sample))
        assert [name for name in reasons if "spatial lag" in reasons[name]] == expected


@pytest.mark.parametrize("convert", [float, lambda value: Decimal(repr(value))])
def test_numbers_stored_as_objects_are_numbers(convert):
    data, w = extended()
    stored = data.assign(x=data.x.map(convert).astype(object), flag=data.flag.astype(object))
    found, expected = (
        fit("SAR", each, w, x="x * flag + I(x**2)").impacts(by="variable").summary_frame()
        for each in (stored, data)
    )
    pd.testing.assert_frame_equal(found, expected)
