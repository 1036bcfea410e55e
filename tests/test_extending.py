"""The manual's sum and analysis, added to a copy of the package just as the page says.

Run as a script, this file uses whichever package it finds, and prints what that gave.
"""

import io
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from distsi_flower import load_results
from distsi_flower.cli import main
from distsi_flower.results.study import record_of
from support import ROOT, SECURE, fit, hospitals, write_study

FIXED = {"predictors": ["x0", "x1", "ward"], "always_include": ["x0", "x1", "ward"]}
LINE = "- The sum of your squared residuals, with the number of rows."


def distsi(*arguments):
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed), pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code, printed.getvalue()


def by_files(tables):
    """The screen on which a site approves a secure study, and that study's results."""
    study = write_study(Path(), tables, **FIXED, **SECURE)
    distsi("federation", "init", *tables)
    for site in tables:
        invitation = f"federation/invitations/{site}.yaml"
        distsi("site", "join", invitation, "--data", f"{site}.csv", "--dir", site)
        distsi("federation", "admit", site, f"{site}/{site}.pub")
        _, screen = distsi("site", "approve", study, "--dir", site)
    run = "run", study, "--engine", "files", "--exchange", "exchange", "--out", "out"
    while (outcome := distsi(*run))[0] == 4:
        for site in tables:
            code, printed = distsi("site", "answer", "exchange", "--dir", site)
            assert code == 0, printed
    assert outcome[0] == 0, outcome[1]
    assert distsi("replay", "out", "--out", "again")[0] == 0
    return screen, load_results("out"), load_results("again")


def report():
    tables = hospitals()
    screen, filed, replayed = by_files(tables)
    ways = {
        "plain": fit(tables, **FIXED),
        "masked": fit(tables, **FIXED, **SECURE),
        "by files": filed,
        "replayed": replayed,
    }
    errors = {way: record_of(each).mean_squared_error for way, each in ways.items()}
    views = [filed.summary(), filed._repr_html_(), Path("out/report.html").read_text()]
    return {"errors": errors, "screen": screen, "views": views}


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extended")
    shutil.copytree(ROOT / "distsi_flower", folder / "distsi_flower")
    page, added = (ROOT / "docs" / "extending.md").read_text(), []
    for name, code in re.findall(r'(?s)```\w+ title="(.*?)"\n(.*?)```', page):
        if (path := folder / name).exists():
            added.append(code.count("\n"))
            head, end, rest = re.split(r'(?m)^(\)\n""")', path.read_text(), maxsplit=1)
            code = head + code + end + rest
        else:
            added.append("file")
        path.write_text(code)
    assert added == ["file", 1, "file", 1]
    path = os.pathsep.join([str(folder), str(ROOT / "tests")])
    command = [sys.executable, __file__]
    return json.loads(
        subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": path})
    )


@pytest.mark.parametrize("way", ["plain", "masked", "by files", "replayed"])
def test_it_gives_the_error_of_the_pooled_fit(extended, way):
    rows = pd.concat(hospitals(), names=["site"]).reset_index(level=0).reset_index(drop=True)
    expected = np.mean(smf.ols("y ~ site + x0 + x1 + ward", rows).fit().resid ** 2)
    assert extended["errors"][way] == pytest.approx(expected, rel=1e-9)


def test_its_line_is_on_the_approval_screen(extended):
    assert LINE in " ".join(extended["screen"].split())


def test_every_view_shows_its_section(extended):
    value = f"{extended['errors']['by files']:.3g}"
    for view in extended["views"]:
        assert re.search(rf"(?s)Apparent error.*Mean squared error.*{value}.*will be larger", view)


if __name__ == "__main__":
    print(json.dumps(report()))
