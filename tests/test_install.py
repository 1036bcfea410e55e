"""The package as users get it, in a new environment outside the checkout."""

import subprocess
import sys
import zipfile

import pytest

import test_tutorial as tutorial
from support import ROOT

pytestmark = pytest.mark.slow


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    run(sys.executable, "-m", "venv", "env", cwd=folder)
    run("git", "clone", ROOT, "clone", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(folder):
    run("env/bin/pip", "wheel", "--no-deps", "./clone", cwd=folder)
    return next(folder.glob("*.whl"))


def test_the_wheel_adds_one_top_level_name(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"distsi_flower"}
    assert [name for name in names if name.endswith(".pyi")] == []


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, folder, wheel):
    """The `distsi` command."""
    # Older pips refuse a git URL that has no host.
    repository = ROOT.as_uri().replace("file://", "git+file://localhost")
    url = wheel.as_uri() if request.param == "wheel" else repository
    requirement = f"distsi-flower[simulation] @ {url}"
    run("env/bin/pip", "uninstall", "--yes", "distsi-flower", cwd=folder)
    run("env/bin/pip", "install", "-c", "clone/constraints.txt", requirement, cwd=folder)
    return folder / "env/bin/distsi"


def test_the_tutorial_gives_what_it_shows(installed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = tutorial.PAGE.read_text("utf-8")
    actual, _ = tutorial.follow(shown, lambda arguments: run(installed, *arguments, cwd=tmp_path))
    assert tutorial.without_bytes(actual) == tutorial.without_bytes(shown)


def test_the_demo_runs_on_both_engines(installed, tmp_path):
    local = run(installed, "demo", cwd=tmp_path)
    assert "heart_failure" in local
    assert run(installed, "demo", "--engine", "simulation", cwd=tmp_path) == local
