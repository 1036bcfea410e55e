"""`constraints.txt` pins every dependency within its range, on each Python that we promise."""

import re
import tomllib
from importlib.metadata import distributions
from itertools import chain

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PYTHONS = re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"]))
LINES = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if line[:1] != "#"]


def pins(environment=None):
    """Return the pinned versions by name, in this environment or else in the running one."""
    return {
        canonicalize_name(pin.name): str(pin.specifier).removeprefix("==")
        for pin in map(Requirement, LINES)
        if not pin.marker or pin.marker.evaluate(environment)
    }


def test_each_line_is_an_exact_pin_and_names_no_place():
    assert [line for line in LINES if not re.fullmatch(r"[\w.-]+==[\w.]+( ; [^/]+)?", line)] == []


@pytest.mark.parametrize("python", PYTHONS)
def test_each_dependency_is_pinned_within_its_range(python):
    pinned = pins({"python_version": python, "python_full_version": f"{python}.0"})
    for line in chain(PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        wanted = Requirement(line)
        if (name := canonicalize_name(wanted.name)) != PROJECT["name"]:
            assert name in pinned, f"{name} has no pin. Run `make constraints`."
            assert pinned[name] in wanted.specifier, f"{line} is not met. Run `make constraints`."


def test_the_tests_run_on_the_pinned_versions():
    pinned = pins()
    installed = {canonicalize_name(each.name): each.version for each in distributions()}
    unlike = {name: own for name, own in installed.items() if pinned.get(name, own) != own}
    assert not unlike, "Run `make install`."
