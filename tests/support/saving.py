"""Every model under every option that changes what is saved, and all that a result can report."""

import inspect
import pickletools
import warnings
from dataclasses import fields, is_dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

import spatialendog as se
from spatialendog.exceptions import SpatialEndogError
from spatialendog.inference.estimates import Estimates
from spatialendog.storage.fields import LAYOUTS
from spatialendog.storage.plain import to_plain
from tests.support.basics import graph
from tests.support.effects import PANEL, UNITS, panel, regions
from tests.support.models import BRACKETS, NAMES, build, finish

_IN_PANELS = [name for name in NAMES if not name.startswith(("Copula", "ESF"))]
_CORRELATED = ["SARIV", "MESSIV", "SLX", "SLXIV"]
#: The models that take each option.
OPTIONS = {
    "plain": NAMES,
    "arrays": NAMES,
    "real data": NAMES,
    "durbin": NAMES,
    "absorb": NAMES,
    "panel": _IN_PANELS,
    "unobserved": _IN_PANELS,
    "gone": _IN_PANELS,
    "HC1": [name for name in NAMES if name != "CopulaSAR"],
    "clusters": _CORRELATED,
    "one clustering": ["SAR", "MESS", "SEM", "SARAR", "SEMIV", "SARARIV", "ESF", "ESFIV"],
    "HAC": _CORRELATED,
    "W_error": ["SARAR", "SARARIV"],
    "several W": ["SARIV", "SLX", "SLXIV"],
    "selection": ["SARIV", "ESF"],
    "restricted": ["MESSIV"],
    "penalised": ["MESSIV"],
}
CASES = [(name, option) for option, names in OPTIONS.items() for name in names]


@cache
def case(name, option):
    """A fit, and other values of its regressors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", se.exceptions.SpatialEndogWarning)
        model, data = _model(name, option)
        if option == "restricted":
            res = model.fit_restricted()
        elif option == "penalised":
            res = model.fit_regularized(0.01)
        else:
            res = finish(model, **_fit_options(name, option))
    return res, data.assign(x=data.x + np.arange(len(data)) % 3)


def _model(name, option):
    if option == "real data":
        data, w = se.datasets.columbus()
        data = data.assign(y=data.CRIME, x=data.INC.mask(data.index % 16 == 5), p=data.HOVAL)
        data = data.assign(z1=data.DISCBD, z2=data.PLUMB)
        model = build(name, data, w, x="np.log(x) + C(CP)", transform="r")
        return model, data.dropna(subset="x")
    if option in ("panel", "unobserved", "gone"):
        data = panel(balanced=option == "panel")[0]
        absent = "gone" if option == "gone" else "unobserved"
        options = {"absorb": ["unit", "year"], "durbin": ["x"], "absent": absent, **PANEL}
        return build(name, data, graph("delaunay", UNITS), **options), data
    data, w = regions()
    points = np.random.default_rng(0).random((len(data), 2))
    data = data.assign(east=points[:, 0], north=points[:, 1], const=1.0)
    if option == "arrays":
        return _from_arrays(name, data, w), data
    other = graph("knn", len(data))
    options = {
        "durbin": {"durbin": True},
        "absorb": {"absorb": ["region", "sector"]},
        "W_error": {"W_error": other},
    }
    w = [w, other] if option == "several W" else w
    return build(name, data, w, x="standardize(x)", **options.get(option, {})), data


def _from_arrays(name, data, w):
    model = getattr(se, name)
    if name in BRACKETS:
        own = {"endogenous": data[["p"]], "instruments": data[["z1", "z2"]]}
        return model(data.y, data[["const", "x"]], w, **own)
    if name.startswith("Copula"):
        return model(data.y, data[["const", "x"]], w, endogenous=data[["p"]])
    return model(data.y, data[["const", "x", "p"]], w)


def _fit_options(name, option):
    return {
        "HC1": {"cov_type": "HC1"},
        "clusters": {"cov_type": "cluster", "groups": ["region", "sector"]},
        "one clustering": {"cov_type": "cluster", "groups": "region"},
        "HAC": {
            "cov_type": "HAC",
            "coords": ["east", "north"],
            "cutoff": 0.2,
            "distance": "planar",
        },
        "selection": {"select": "mse"} if name == "SARIV" else {"select": "cv", "rng": 0},
    }.get(option, {})


def named_in(content):
    """The classes and functions that a pickle of protocol 2 names, as "module name"."""
    return {name for code, name, _ in pickletools.genops(content) if code.name == "GLOBAL"}


def unknown_to_the_format(res):
    """What format 3 would leave to pickle, in words that say where to enter it."""
    found = set()

    def visit(value, where):
        if type(value) is tuple and value[0] in LAYOUTS:
            tag, stored, others, subclass = value
            found.update(f"the attribute {name} of {tag!r}" for name in others)
            found.update([f"the class {subclass.__name__}"] if subclass else [])
            for name, item in stored.items():
                visit(item, f"{name} of {tag!r}")
        elif type(value) in (tuple, list, dict):
            for item in value.values() if type(value) is dict else value:
                visit(item, where)
        elif type(value) not in (type(None), bool, int, float, complex, str, bytes):
            found.add(f"the class {type(value).__name__}, in {where}")

    visit(to_plain(res), "")
    return sorted(found)


def reported(res, new):
    """Each number and text that the public attributes and methods of a fit and its model give."""
    calls = {
        "predict(new)": lambda: res.predict(new),
        "predict(blp)": lambda: res.predict(kind="blp"),
        "get_prediction(new)": lambda: res.get_prediction(new).summary_frame(),
        "impacts(by variable)": lambda: res.impacts(by="variable"),
        "impacts(simulation)": lambda: res.impacts("simulation", draws=50, rng=0),
        "conf_int(score)": lambda: res.conf_int(method="score"),
        "anderson_rubin(p)": lambda: res.anderson_rubin("p"),
        "t_test": lambda: res.t_test("p = 0").pvalue,
        "wald_test": lambda: res.wald_test("p = 0", scalar=True).statistic,
        "delta_method": lambda: res.delta_method("p * p"),
        "robust clusters": lambda: res.get_robustcov_results(
            "cluster", groups=np.arange(res.nobs) % 20
        ),
        "summary_col": lambda: str(se.summary_col([res])),
        "model.fit": lambda: finish(res.model, **({"rng": 0} if _draws(res) else {})).params,
    }
    for prefix, owner in (("", res), ("model.", res.model)):
        for name in dir(owner):
            if not name.startswith(("_", "plot_", "fit")) and name not in _NO_REPORTS:
                calls[prefix + name] = lambda owner=owner, name=name: _used(owner, name, res)
    calls["fittedvalues"] = lambda: res.fittedvalues
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, call in calls.items():
            try:
                found[name] = _flat(call())
            except (SpatialEndogError, AttributeError, NotImplementedError) as error:
                found[name] = [f"{type(error).__name__}: {error}"]
    return found


_NO_REPORTS = {"save", "load", "remove_data", "initialize", "from_formula", "format_version"}
_NO_REPORTS |= {"model", "default_model_infos", "sample"}


def _draws(res):
    return "rng" in inspect.signature(res.model.fit).parameters


def _used(owner, name, res):
    """An attribute, or what a method returns if it needs at most the parameters."""
    value = getattr(owner, name)
    if not inspect.isroutine(value):
        return value
    wanted = inspect.signature(value).parameters
    needed = [p.name for p in wanted.values() if p.default is p.empty and p.kind < 2]
    if not set(needed) <= {"params"}:
        return None
    seeded = "rng" in wanted or (name == "get_robustcov_results" and _draws(res))
    return value(*[res.params] * len(needed), **({"rng": 0} if seeded else {}))


def _flat(value):
    """Any value as a list of numbers and texts."""
    if isinstance(value, Estimates):
        value = [value.params, value.cov_params(), value.df_resid]
    elif hasattr(value, "summary_frame"):
        value = [value.summary_frame()]
    elif isinstance(value, pd.DataFrame | pd.Series):
        value = [value.to_numpy(), *map(list, value.axes)]
    elif sparse.issparse(value):
        value = value.toarray()
    elif hasattr(value, "matrix"):
        value = [value.matrix, repr(value)]
    elif hasattr(value, "xnames"):
        value = [value.ynames, value.xnames, value.endog, value.exog, value.k_constant]
    elif is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, each.name) for each in fields(value)]
    elif isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return [part for item in value for part in _flat(item)]
    if isinstance(value, int | float | np.number):
        return [float(value)]
    return [type(value).__name__ if callable(value) else str(value)]


def assert_same_reports(actual, expected, rtol=1e-9):
    assert actual.keys() == expected.keys()
    for name, values in expected.items():
        texts = [[x for x in each if isinstance(x, str)] for each in (actual[name], values)]
        numbers = [[x for x in each if isinstance(x, float)] for each in (actual[name], values)]
        assert texts[0] == texts[1], name
        np.testing.assert_allclose(*numbers, rtol, rtol, err_msg=name)
