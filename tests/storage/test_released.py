"""Every function, class and argument of a release is still where programs look for it."""

import json

import pytest

from tests.released.make import arguments, look_up, returned
from tests.support.basics import TESTS

FOLDER = TESTS / "released"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.jsonl")), ids=lambda path: path.stem)
def test_released_names_and_arguments_remain(path):
    for module, name, old in map(json.loads, path.read_text().splitlines()):
        value = look_up(module, name)
        if old is not None:
            new = arguments(value)
            positional = [each for each in old if each[0] != "=" and each != "options"]
            assert new[: len(positional)] == positional, name
            assert {each.lstrip("=") for each in old} <= {each.lstrip("=") for each in new}, name


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*-returned.json")), ids=lambda path: path.stem)
def test_returned_objects_keep_their_released_attributes(path):
    objects = returned()
    for call, names in json.loads(path.read_text()).items():
        assert set(names) <= set(dir(objects[call])), call
