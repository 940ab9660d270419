"""List the public names and arguments of a release: python -m tests.released.make.

Run it in a checkout of that release. Every later release must keep what the lists hold. Public
is what ``__all__`` or the API page names, at that import path, and the attributes without an
underscore of what those return. The list of 0.1.0 also holds that release's internals.
"""

import importlib
import inspect
import json
import re
from pathlib import Path

import statsmodels.formula.api as smf

import spatialendog as se
from tests.support.models import NAMES, clean, problem

API_PAGE = Path(__file__).parents[2] / "docs" / "api.rst"


def arguments(function):
    """The names of the arguments; those that can only be given by keyword start with '='."""
    parameters = inspect.signature(function).parameters.values()
    return ["=" * (p.kind == p.KEYWORD_ONLY) + p.name for p in parameters]


def is_function(value):
    return callable(value) and not inspect.isclass(value)


def is_ours(value):
    return getattr(value, "__module__", "").startswith("spatialendog")


def class_attributes(owner):
    """The names without an underscore that this package, and not statsmodels, gives a class."""
    names = {name for base in owner.__mro__ if is_ours(base) for name in vars(base)}
    return {name for name in names if not name.startswith("_")}


def documented():
    """The module and name of everything that ``__all__`` or the API page lists."""
    page = API_PAGE.read_text()
    found = [("spatialendog", name) for name in se.__all__]
    for path in re.findall(r"\.\. auto(?:class|function|data):: ([\w.]+)", page):
        found.append(tuple(path.rsplit(".", 1)))
    for path in re.findall(r"\.\. automethod:: ([\w.]+)", page):
        module, owner, method = path.rsplit(".", 2)
        found.append((module, f"{owner}.{method}"))
    excluded = re.findall(r"\w+", " ".join(re.findall(r":exclude-members:(.*)", page)))
    for path in re.findall(r"\.\. automodule:: ([\w.]+)", page):
        module = importlib.import_module(path)
        own = [name for name, value in vars(module).items() if inspect.getmodule(value) is module]
        names = getattr(module, "__all__", own)
        found += [(path, name) for name in names if name[0] != "_" and name not in excluded]
    return list(dict.fromkeys(found))


def look_up(module, name):
    value = importlib.import_module(module)
    for part in name.split("."):
        value = getattr(value, part)
    return value


def signatures(module, name):
    """The name with its arguments, followed by a class's members with theirs."""
    value = look_up(module, name)
    yield module, name, arguments(value) if is_function(value) else None
    if not inspect.isclass(value):
        return
    # Users build what is exported at the top. The other classes are only returned to them.
    built = ["__init__"] if module == "spatialendog" else []
    for member in built + sorted(class_attributes(value)):
        own = getattr(value, member, None)
        if own is not None:
            yield module, f"{name}.{member}", arguments(own) if is_function(own) else None


def returned():
    """One of each kind of object that the public calls return."""
    data, w = problem()
    sar = clean("SAR")
    iv = clean("SARIV")
    found = {f"{name}.from_formula": clean(name).model for name in NAMES}
    found |= {f"{name}.fit": clean(name) for name in NAMES}
    return found | {
        "notes": se.exceptions.Note("A remark."),
        "summary": sar.summary(),
        "impacts": sar.impacts(),
        "impacts.total": sar.impacts().total,
        "get_prediction": sar.get_prediction(),
        "delta_method": sar.delta_method("x / (1 - rho)"),
        "moran_test": sar.moran_test(),
        "decomposition": sar.decompose(),
        "first_stage": iv.first_stage,
        "anderson_rubin": iv.anderson_rubin("p"),
        "selection": iv.model.fit(select="mse").selection,
        "distance_difference_test": clean("MESSIV").distance_difference_test(),
        "identification": clean("CopulaSAR").identification,
        "summary_col": se.summary_col([sar, iv]),
        "lm_tests": se.lm_tests(smf.ols("y ~ x", data).fit(), w),
        "Eigenbasis": se.Eigenbasis(w),
    }


def attributes(value):
    own = {name for name in getattr(value, "__dict__", ()) if not name.startswith("_")}
    return own | class_attributes(type(value))


if __name__ == "__main__":
    folder = Path(__file__).parent
    lines = [json.dumps(line) for entry in documented() for line in signatures(*entry)]
    (folder / f"{se.__version__}.jsonl").write_text("\n".join(lines) + "\n")
    held = [f'"{call}": {json.dumps(sorted(attributes(v)))}' for call, v in returned().items()]
    (folder / f"{se.__version__}-returned.json").write_text("{\n" + ",\n".join(held) + "\n}\n")
