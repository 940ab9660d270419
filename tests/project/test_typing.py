"""The ``Literal`` of each option lists the values that the code takes."""

import inspect
import re
from typing import Literal, get_args, get_origin, get_type_hints

import pytest

from spatialendog import exceptions as ex
from tests.support.models import all_models, build, clean, problem

SYNONYMS = {"robust", "clustered", "nonrobust"}  # taken, though the messages leave them out
#: Options that are read only beside others.
CONTEXT = {"distance": {"cov_type": "HAC", "coords": ("z1", "z2"), "cutoff": 1}}


def literals(function):
    for option, hint in get_type_hints(inspect.unwrap(function)).items():
        parts = [hint] if get_origin(hint) is Literal else get_args(hint)
        if values := {v for part in parts if get_origin(part) is Literal for v in get_args(part)}:
            yield option, values


def offered(function, option, **others):
    with pytest.raises(ex.OptionError, match="(?i)choose from") as caught:
        function(**{option: "?"}, **others)
    return set(re.findall(r"'([^']+)'", str(caught.value).rpartition("hoose from")[2]))


@all_models
def test_the_options_of_fit(name):
    model = build(name, *problem())
    typed = dict(literals(model.fit))
    assert "cov_type" in typed
    first = next(iter(typed))
    for option, values in typed.items():
        choices = offered(model.fit, option, **CONTEXT.get(option, {}))
        if option == first:  # which may name a method or a covariance type
            other = "method" if first == "cov_type" else "cov_type"
            assert typed.get(other, set()) <= values
            values = values - typed.get(other, set())
        assert choices <= values <= choices | SYNONYMS, option


@pytest.mark.parametrize("name", ["SARIV", "MESSIV"])
def test_the_options_of_results_and_formulas(name):
    res = clean(name)
    for function in (res.predict, res.get_prediction, res.impacts, res.conf_int):
        typed = dict(literals(function))
        assert typed and all(offered(function, key) == values for key, values in typed.items())
    typed = dict(literals(res.model.from_formula))
    for option in ("transform", "missing"):
        assert offered(lambda **given: build(name, *problem(), **given), option) == typed[option]
