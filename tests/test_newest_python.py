"""The wheel runs a study on the newest Python that we promise, with the pinned dependencies."""

import re
import shutil
import subprocess
from contextlib import suppress

import pytest
from uv import find_uv_bin

import test_tutorial as tutorial
from support import ROOT

pytestmark = pytest.mark.slow

NEWEST = re.findall(r"Python :: (3\.\d+)", (ROOT / "pyproject.toml").read_text())[-1]


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def newest_python(folder):
    # A version manager may have a command of this name that does not run.
    with suppress(FileNotFoundError, AssertionError):
        return run(f"python{NEWEST}", "-c", "import sys; print(sys.executable)").strip()
    if not shutil.which("micromamba"):
        pytest.fail(f"Put python{NEWEST} on PATH, or micromamba to fetch it.", pytrace=False)
    channel = ("--override-channels", "--channel", "conda-forge")
    run("micromamba", "create", "--yes", "--prefix", folder, *channel, f"python={NEWEST}")
    return folder / "bin" / "python"


def test_the_wheel_gives_what_the_tutorial_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    uv = find_uv_bin()
    # It builds through a source distribution, so nothing stale in build/ gets into the wheel.
    run(uv, "build", ROOT, "--out-dir", "dist")
    run(uv, "venv", "--python", newest_python(tmp_path / "python"), "env")
    (wheel,) = tmp_path.glob("dist/*.whl")
    options = ("--python", "env", "--only-binary", ":all:", "--compile-bytecode")
    run(uv, "pip", "install", *options, "-c", ROOT / "constraints.txt", f"{wheel}[formats]")
    assert run("env/bin/python", "--version").startswith(f"Python {NEWEST}.")
    shown = tutorial.PAGE.read_text("utf-8")
    actual, _ = tutorial.follow(shown, lambda arguments: run("env/bin/distsi", *arguments))
    assert tutorial.without_bytes(actual) == tutorial.without_bytes(shown)
