"""Seeded property tests: row order, units and the formula splitter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spatialendog.exceptions import FormulaError
from spatialendog.inputs.formula.parts import split_formula
from tests.support.basics import close
from tests.support.models import N, assert_same, clean, fit, labelled, problem, some_models


# test_invariances.py puts every model through one example of these two.
@some_models
@settings(max_examples=8)
@given(st.permutations(range(N)), st.permutations(range(N)))
def test_order_of_the_data_and_of_w(name, rows, units):
    data, w = problem()
    res = fit(name, data.iloc[rows], labelled(w[units][:, units], data.id[units]), ids="id")
    assert_same(res, clean(name), 1e-7)
    close(res.resid.sort_index(), clean(name).resid, atol=1e-8)


@some_models
@settings(max_examples=8)
@given(st.lists(st.floats(-8, 8), min_size=5, max_size=5))
def test_units(name, exponents):
    data, w = problem()
    factors = 10 ** np.array(exponents)
    data[["y", "x", "p", "z1", "z2"]] *= factors
    res = fit(name, data, w)
    close(res.params[:3], clean(name).params[:3] * factors[0] / [1, *factors[1:3]], 1e-7)
    close(res.tvalues, clean(name).tvalues, 1e-7)


quoted = st.text("ab ~|[]+()é", min_size=1, max_size=6).map(lambda text: f"Q({text!r})")
terms = quoted | st.sampled_from(
    ["x", "np.log(v)", "I(a | b)", "I(a & ~c)", "m[0]", "f(k[1], 2)", "g:h"]
)


@settings(max_examples=200)
@given(st.lists(terms, min_size=5, max_size=8, unique=True), st.integers(1, 2), st.booleans())
def test_splitter_recovers_each_part_in_both_styles(names, count, brackets_first):
    y, endogenous, instruments, exog = (
        names[0],
        names[1 : 1 + count],
        names[1 + count : 4],
        names[4:],
    )
    x, p, z = (" + ".join(part) for part in (exog, endogenous, instruments))
    bracketed = f"{y} ~ [{p} ~ {z}] + {x}" if brackets_first else f"{y}~{x}+[{p}~{z}]"
    for formula in (bracketed, f"{y} ~ {p} + {x} | {z} + {x}"):
        found = [[term.name() for term in part] for part in vars(split_formula(formula)).values()]
        assert found == [[y], ["Intercept", *exog], endogenous, instruments]


@settings(max_examples=300)
@given(st.text("yxz ~|[]+-()'01:", max_size=14))
def test_splitter_parses_or_explains(text):
    try:
        parts = split_formula("y ~ " + text)
    except FormulaError as error:
        assert str(error).endswith(".")
    else:
        assert not set(parts.endogenous) & set(parts.exog + parts.instruments)


@pytest.mark.parametrize(
    "formula", ["y ~ x + [p]", "y ~ x * [p ~ z]", "y ~ [p ~ z] | z", "~ x", "y ~ x + [p ~ z"]
)
def test_malformed_formulas(formula):
    with pytest.raises(FormulaError):
        split_formula(formula)
