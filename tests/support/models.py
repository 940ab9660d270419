"""One small problem that every model can fit, for tests of what they share."""

import warnings
from functools import cache

import pandas as pd
import pytest

import spatialendog as se
from spatialendog.inputs.weights.forms import as_pysal
from tests.support.basics import close, graph, grid, lag_data

FIRST_RELEASE = ["SAR", "SARIV", "MESS", "MESSIV", "CopulaSAR", "CopulaSARIV", "ESF", "ESFIV"]
SECOND_RELEASE = [*FIRST_RELEASE, "SEM", "SEMIV", "SARAR", "SARARIV"]
NAMES = [*SECOND_RELEASE, "SLX", "SLXIV"]
WITH_IMPACTS = [name for name in NAMES if not name.startswith("ESF")]
BRACKETS = ["SARIV", "MESSIV", "ESFIV", "SEMIV", "SARARIV", "SLXIV"]
N = 120
IDS = pd.Index(1001 + 7 * pd.RangeIndex(N))

all_models = pytest.mark.parametrize("name", NAMES)
#: For what happens before a model sees its sample: a few models of unlike kinds, and the rest slow.
SAMPLED = ["SAR", "SARIV", "CopulaSAR", "ESF"]
some_models = pytest.mark.parametrize("name", grid(NAMES, quick=SAMPLED.__contains__))
iv_models = pytest.mark.parametrize("name", BRACKETS)


def problem(kind="delaunay"):
    """A frame with an ``id`` column and a plain index, and its weights as a sparse matrix."""
    w = graph(kind, N)
    return lag_data(w, 0.1 if kind == "binary" else 0.6).assign(id=IDS), w


def labelled(matrix, ids=IDS):
    return as_pysal(matrix, pd.Index(ids))


def build(name, data, w, x="x", y="y", p="p", z="z1 + z2", **options):
    """The model ``name`` of y on x and p, with p endogenous where the model allows it.

    So that all models have the same regressors, there are Durbin terms only on request.
    """
    options.setdefault("durbin", False)
    formula = f"{y} ~ {x} + [{p} ~ {z}]" if name in BRACKETS else f"{y} ~ {x} + {p}"
    own = {"endogenous": p} if name.startswith("Copula") else {}
    return getattr(se, name).from_formula(formula, data, w, **own, **options)


def finish(model, **options):
    """Fit a model. Weak copulas, large filters, second peaks and dummies are not at issue here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Identification strength|Selection leaves only")
        warnings.filterwarnings("ignore", "The likelihood (has another peak|takes the)")
        return model.fit(**{"draws": 20} if isinstance(model, se.ESFIV) else {}, **options)


def fit(name, data, w, **options):
    return finish(build(name, data, w, **options))


@cache
def clean(name):
    return fit(name, *problem())


def assert_same(actual, expected, rtol=1e-8):
    close(actual.params, expected.params, rtol)
    close(actual.bse, expected.bse, rtol)
    assert actual.nobs == expected.nobs
