"""What the pages for contributors say about the code is true."""

import re
import tomllib
from typing import get_args

import pytest

from distsi_flower import Study
from distsi_flower.methods import METHODS
from distsi_flower.methods.answers import BySite
from distsi_flower.methods.base import Correction, Method
from distsi_flower.methods.fit import Fit
from distsi_flower.stats.estimates import split
from support import ROOT, distance, fit, hospitals

FOLDERS = ("distsi_flower", "strategies", "clients", "simulations")


def test_a_study_can_name_each_method():
    assert get_args(Study.model_fields["method"].annotation) == tuple(METHODS)


def test_the_page_lists_every_folder_in_the_order_that_imports_keep():
    page = (ROOT / "docs" / "architecture.md").read_text().partition("## Folders")[2]
    listed = [re.findall(r"`(\w+)`", cell) for cell in re.findall(r"(?m)^\| (`.*?) \|", page)]
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    folders = {path.parent.name for path in (ROOT / "distsi_flower").glob("*/__init__.py")}
    folders.update(FOLDERS[1:])
    layers = [
        [name for name in layer.split(" | ") if name in folders]
        for layer in contracts["contracts"][0]["layers"]
    ]
    assert listed == [layer for layer in layers if layer]
    assert {name for layer in listed for name in layer} == folders


def test_the_method_on_the_page_about_extending_works(monkeypatch):
    code = re.search(r"(?s)```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text())[1]
    names = {
        "Method": Method,
        "BySite": BySite,
        "Correction": Correction,
        "Fit": Fit,
        "split": split,
    }
    exec(code, names)
    monkeypatch.setitem(METHODS, "mle", names["Splitting"]())
    results = fit(hospitals())
    assert distance(results.table, results.baselines["splitting"]) == 0


def test_the_wheel_lists_every_package():
    """An editable install finds a package that is left out, and a wheel does not."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")}
    names = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert {name.removeprefix("distsi_flower.") for name in listed} == {
        name.removeprefix("distsi_flower.") for name in names
    }


@pytest.mark.parametrize("name", ["(?<!dis)joint", "(?<!in)secure"])
def test_a_way_of_running_a_study_is_named_in_few_files(name):
    sources = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    naming = [path.name for path in sources if re.search(name, path.read_text(), re.IGNORECASE)]
    assert 0 < len(naming) <= 15, naming
