"""List the functions, classes and arguments of a release: python -m tests.released.make.

Run it with that release on the path. Every later release must keep what the list holds.
"""

import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import spatialendog


def arguments(function):
    """The names of the arguments; those that can only be given by keyword start with '='."""
    parameters = inspect.signature(function).parameters.values()
    return ["=" * (p.kind == p.KEYWORD_ONLY) + p.name for p in parameters]


def members(module):
    for name, value in vars(module).items():
        if name.startswith("_") or getattr(value, "__module__", None) != module.__name__:
            continue
        if inspect.isclass(value):
            yield name, None
            for own in vars(value):
                if not own.startswith("_") or own == "__init__":
                    member = getattr(value, own)
                    yield f"{name}.{own}", arguments(member) if inspect.isfunction(member) else None
        elif callable(value):
            yield name, arguments(value)


if __name__ == "__main__":
    found = pkgutil.walk_packages(spatialendog.__path__, "spatialendog.")
    modules = [importlib.import_module(each.name) for each in found]
    lines = [json.dumps([m.__name__, *member]) for m in modules for member in members(m)]
    path = Path(__file__).parent / f"{spatialendog.__version__}.jsonl"
    path.write_text("\n".join(lines) + "\n")
