"""A program that was written against a release keeps working."""

import json
import tomllib
from pathlib import Path

import pytest
from public_api import public_api

FOLDER = Path(__file__).parent
RELEASES = {
    path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("release-*.json"))
}
RELEASED_NAMES = [(release, name) for release, names in RELEASES.items() for name in names]
CURRENT = public_api()


def positional(arguments):
    return [name for name, kind, _ in arguments if kind == "POSITIONAL_OR_KEYWORD"]


def test_both_releases_are_listed():
    assert {"release-1", "release-2"} <= RELEASES.keys()


@pytest.mark.parametrize(("release", "name"), RELEASED_NAMES)
def test_a_released_name_takes_its_released_calls(release, name):
    """Its arguments keep their places, names and defaults, and any new one is optional."""
    assert name in CURRENT
    released = RELEASES[release][name]
    if released is None:  # it is not called
        return

    current = CURRENT[name]
    assert positional(current)[: len(positional(released))] == positional(released)

    released_defaults = {argument: default for argument, _, default in released}
    current_defaults = {argument: default for argument, _, default in current}
    for argument, default in released_defaults.items():
        assert argument in current_defaults
        assert default is None or current_defaults[argument] == default, argument
    for argument, kind, default in current:
        if argument not in released_defaults and not kind.startswith("VAR_"):
            assert default is not None, argument


def test_released_extras_exist():
    project = tomllib.loads((FOLDER.parent / "pyproject.toml").read_text())["project"]
    assert {"plot", "formula"} <= project["optional-dependencies"].keys()
