"""The package is built as the architecture page says, and the tests are laid out like it."""

import ast
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module

import pytest

from spatialendog.storage.moved import MOVED
from tests.support.basics import ROOT, TESTS

SOURCE = ROOT / "spatialendog"
PAGE = (ROOT / "docs" / "architecture.md").read_text()
MOST_ENTRIES = 20  # in a folder, so that its listing fits on a screen


def name_of(path):
    return ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in SOURCE.rglob("*.py")}


@cache
def imported(path):
    """The dotted path of each name that a file imports, even in a function or for types alone."""
    found = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            found += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
    return found


def dependencies(module):
    ours = (name for name in imported(MODULES[module]) if name.startswith("spatialendog."))
    names = (name.removeprefix("spatialendog.") for name in ours)
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def layers(heading):
    """The rank of each place in the page's table under this heading, from the top."""
    table = PAGE.partition(f"\n{heading}\n")[2].partition("\n#")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.M)
    places = (re.findall(r"`(\w+)(?:/|\.py)`", row) for row in rows)
    return {place: rank for rank, row in enumerate(places) for place in row}


@pytest.mark.parametrize("heading, within", [("## Layers", ""), ("### Inputs", "inputs.")])
def test_imports_point_down_the_table(heading, within):
    ranks = layers(heading)

    def place(module):
        return module.removeprefix(within).partition(".")[0]

    members = [name for name in MODULES if name.startswith(within) and name != "__init__"]
    assert set(map(place, members)) == set(ranks)
    for module in members:
        for other in dependencies(module):
            if other.startswith(within):
                assert ranks[place(other)] >= ranks[place(module)], f"{module} imports {other}"


def test_no_module_imports_itself_through_others():
    TopologicalSorter({module: dependencies(module) for module in MODULES}).prepare()


def test_the_source_uses_no_old_path():
    gone = {f"spatialendog.{old}" for old in MOVED if old not in MODULES}
    for path in MODULES.values():
        assert not gone & {name.rpartition(".")[0] for name in imported(path)}, path


def test_old_paths_give_the_same_objects():
    for old, new in MOVED.items():
        module = import_module(f"spatialendog.{old}")
        home = import_module(f"spatialendog.{new.split()[0]}")
        for name, value in vars(home).items():
            if getattr(value, "__module__", None) == home.__name__:
                assert getattr(module, name) is value
        assert not hasattr(module, "no_such_name")


def test_old_paths_survive_a_reload_and_a_star():
    code = (
        "import importlib, spatialendog; importlib.reload(spatialendog); "
        "from spatialendog.inference.delta import *; print(DeltaResults.__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "DeltaResults\n"


def test_every_folder_fits_on_a_screen():
    for init in SOURCE.rglob("__init__.py"):
        if init.parent != SOURCE:
            entries = [*init.parent.glob("[a-z]*.py"), *init.parent.glob("*/__init__.py")]
            assert len(entries) <= MOST_ENTRIES, init.parent


def test_the_tests_mirror_the_source_and_share_only_their_support():
    for path in TESTS.rglob("*.py"):
        assert not any(".test_" in name and name.startswith("tests.") for name in imported(path))
        folder = path.parent.relative_to(TESTS)
        if path.name.startswith("test_") and folder.name not in ("all_models", "project"):
            assert (SOURCE / folder).is_dir(), path
