"""Formulas spelt as in R, fixest or Stata: each message's advice gives the fit that was meant."""

import re

import numpy as np
import pytest

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import close
from tests.support.models import N, all_models, assert_same, build, finish, fit, iv_models, problem


def people():
    data, w = problem()
    age = np.random.default_rng(0).integers(20, 60, N)
    named = {"net pay": data.z1 * data.x, "pop.density": np.exp(data.x), "two": 2}
    return data.assign(
        age=age, state=np.arange(N) % 8 + 1, year=np.arange(N) // 60 + 2000, **named
    ), w


def advice(error):
    return str(error.value).partition("Write it as: ")[2]


@all_models
def test_advice_in_every_model(name):
    data, w = people()
    with pytest.raises(ex.FormulaError, match="exclusive or") as error:
        build(name, data, w, x="x + I(age^2) + log(age) + factor(state)")
    own = {"endogenous": "p"} if name.startswith("Copula") else {}
    res = finish(getattr(se, name).from_formula(advice(error), data, w, durbin=False, **own))
    data = data.assign(square=data.age**2, logged=np.log(data.age))
    assert_same(res, fit(name, data, w, x="x + square + logged + C(state)"), 1e-6)


@pytest.mark.parametrize(
    "typed, meant",
    [
        ("age + age**2", "age + I(age**2)"),
        ("age + age^2", "age + I(age**2)"),
        ("x + (age)**2", "x + I(age**2)"),
        ("x + age*age", "x + I(age**2)"),
        ("x + age:age", "x + I(age**2)"),
        ("x:age**2", "x:I(age**2)"),
        ("np.log(age)**2", "I(np.log(age)**2)"),
        ("I(age^two)", "I(age**two)"),
        ("I(age^(1/2)) + I(x^2/100)", "I(age**(1/2)) + I(x**2/100)"),
        ("(x + age)^2", "(x + age)**2"),
        ("sqrt(age) + exp(x)", "np.sqrt(age) + np.exp(x)"),
        ("as.factor(state) + i.year", "C(state) + C(year)"),
        ("poly(log(age), 2, raw = TRUE)", "np.log(age) + I(np.log(age)**2)"),
        ("x:poly(age, 2)", "x:(age + I(age**2))"),
        ("`net pay` + `x`", "Q('net pay') + x"),
        ("log(pop.density)", "np.log(Q('pop.density'))"),
        ("ifelse(group == 'log(', x, age)", "np.where(group == 'log(', x, age)"),
        ("x + [p**2 ~ z1 + z2^2]", "x + [I(p**2) ~ z1 + I(z2**2)]"),
        ("X + relevel(factor(group), ref='b')", "x + C(group, Treatment('b'))"),
        ("x + p | x + z1**2", "x + p | x + I(z1**2)"),
    ],
)
def test_spellings(typed, meant):
    data, w = people()
    with pytest.raises(ex.FormulaError) as error:
        se.SARIV.from_formula(f"y ~ {typed}", data, w)
    assert advice(error) == f"y ~ {meant}"
    assert np.isfinite(se.SARIV.from_formula(advice(error), data, w).exog).all()


def test_dot_and_terms_in_options():
    data, w = people()
    with pytest.raises(ex.FormulaError) as error:
        se.SAR.from_formula("y ~ . - p", data[["x", "y", "p", "net pay"]], w)
    assert advice(error) == "y ~ x + p + Q('net pay') - p"
    with pytest.raises(ex.FormulaError, match=r"Write it as: np.log\(age\)"):
        se.CopulaSAR.from_formula("y ~ x", data, w, endogenous=["log(age)"])


@pytest.mark.parametrize(
    "terms",
    [
        "(x + age)**2",
        "I((x > 0) ^ (age > 30))",
        "I((x > 0) | (age > 30))",
        "log(age) + age.mul(x) + C(state, Sum)",
        "I(x * .5) + I(group > 'a^2')",
        "x + p | . - p + z1 + z2",
    ],
)
def test_what_patsy_reads_as_meant_is_left_alone(terms):
    model = se.SARIV.from_formula(f"y ~ {terms}", *people(), eval_env={"log": np.log})
    assert not model.notes


@iv_models
@pytest.mark.parametrize("effects", ["group", "state", "C(state)", "state + year"])
def test_fixed_effects_after_a_bar_warn(name, effects):
    with pytest.warns(ex.InferenceWarning, match="absorb=") as caught:
        getattr(se, name).from_formula(f"y ~ x | {effects}", *people())
    brackets = re.search(r"write (\[.*\])", str(caught[0].message))[1]
    model = getattr(se, name).from_formula(f"y ~ {brackets}", *people())
    assert not any(note.category for note in model.notes)


@pytest.mark.parametrize("terms", ["p | z1", "p | dummy", "x + p | x + group"])
def test_instruments_after_a_bar_do_not(terms):
    data, w = people()
    assert not se.SARIV.from_formula(f"y ~ {terms}", data.assign(dummy=(data.z1 > 0) * 1), w).notes


@pytest.mark.parametrize(
    "model, terms, argument",
    [
        (se.SAR, "x | state", '"state"'),
        (se.MESS, "x | state + year", '["state", "year"]'),
        (se.ESF, "x | state^year", '"state:year"'),
        (se.SAR, "x + (1 | state)", '"state"'),
        (se.SARIV, "x | state | p ~ z1", ""),
        (se.SARIV, "x + [p ~ z1] | state", ""),
    ],
)
def test_errors_name_absorb(model, terms, argument):
    with pytest.raises(ex.FormulaError, match=re.escape(f"absorb={argument}")):
        model.from_formula(f"y ~ {terms}", *people())


@all_models
def test_tests_take_terms_as_they_were_typed(name):
    res = fit(name, *people(), x='x + I(age**2) + I(x*age/10) + Q("net pay")')
    expected = res.tvalues[["I(age ** 2)", "I(x * age / 10)", 'Q("net pay")']]
    typed = ["I(age**2)", "I( x*age/10 )", "Q('net pay')"]
    for restriction in (" = 0, ".join(typed) + " = 0", typed, dict.fromkeys(typed, 0)):
        close(res.t_test(restriction).tvalue, expected)
    close(res.wald_test("I(age**2) = 0").statistic, expected.iloc[0] ** 2)
    assert res.conf_int(cols=typed).index.equals(expected.index)


def test_anderson_rubin_takes_a_term_as_it_was_typed():
    res = fit("SARIV", *problem(), p="I(p*2)")
    assert res.anderson_rubin("I(p*2)").intervals == res.anderson_rubin("I(p * 2)").intervals
