"""Every function, class and argument of a release is still where programs look for it."""

import importlib
import json
from functools import reduce
from pathlib import Path

import pytest

from tests.released.make import arguments


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("released/*.jsonl")))
def test_released_names_and_arguments_remain(path):
    for module, name, old in map(json.loads, path.read_text().splitlines()):
        value = reduce(getattr, name.split("."), importlib.import_module(module))
        if old is not None:
            new = arguments(value)
            positional = [each for each in old if each[0] != "=" and each != "options"]
            assert new[: len(positional)] == positional, name
            assert {each.lstrip("=") for each in old} <= {each.lstrip("=") for each in new}, name
