"""What a hospital's auditor has to read, and the guide to it."""

import ast
import json
import re
import subprocess
import sys

import pytest

from distsi_flower import Study
from distsi_flower.site.folder import SiteFolder
from distsi_flower.site.sums import SUMS
from support import ROOT, converse, hospitals

GUIDE = ROOT / "distsi_flower" / "site" / "README.md"

# Every module of the package that a deployed site loads, by package.
ANSWERING = {
    "": "errors phrases release spelling storage",
    "clients": "client_app",
    "data": "columns inclusion outcome patients patterns raw sources table",
    "data.reading": "builder header long_codes note_rows numerals recoding stored summary_rows",
    "federation": "certificates settings",
    "flower": "envelope run_config",
    "protocol": "approved_study cells description messages peers plan record released summaries "
    "sums totals versions",
    "settings": "fields files loading model_keys policy term_keys",
    "site": "approvals cells censoring coding cohort deployed derived describe design differences "
    "disclosure exclusions folder isolation ledger log masking model oversight own_terms "
    "patient_sets peer_sets reasons run_keys site small_cells split survival",
    "site.sums": "base guards likelihood",
    "stats": "arrays bases cox design_matrix expansion families fit glm lasso linalg newton "
    "penalty risk_sets sample separation threads",
}
FOR_TEXT_FILES = {"data.reading": "delimited layout"}
FOR_OTHER_FILES = {"data.reading": "frames typed workbook"}
FOR_EACH_WORKBOOK = {"data.reading": "xlsx xls ods"}
FOR_EACH_SUM = {
    "counts": {"site.sums": "own_fit sandwich", "stats": "estimates influence"},
    "moments": {},
    "powers": {"site.sums": "moments"},
    "own_fit": {"site.sums": "sandwich", "stats": "estimates influence"},
    "windows": {"site.sums": "event", "stats": "estimates window_path"},
    "influences": {"site.sums": "event", "stats": "estimates influence window_path"},
    "score_squares": {"stats": "influence"},
    "sandwich": {"stats": "influence"},
    "trend": {},
    "likelihood": {},
}
FOR_THE_SERVICE = {
    "cli": "console demo experiment federation init lottery options run site",
    "engines": "deployment",
    "processes": "children descendants sandbox watchdog",
    "engines.deployment": "bundle_guard lock node route supernode",
    "flower": "app",
}
NEVER = {"sklearn", "statsmodels", "matplotlib", "jinja2"}

_ANSWER = """
import json, sys
from pathlib import Path
from distsi_flower.clients.client_app import SiteFolder, answer_as_deployed
replies = [answer_as_deployed(SiteFolder(Path("site")), "a", 1, each.encode()) for each in given]
assert not [reply for reply in replies if b"refusal" in reply], replies
"""


def loaded(script, given=None):
    """Our modules that a new process has loaded after the script. It must load none of `NEVER`."""
    whole = f"given = {given!r}\n{script}\nimport json, sys\nprint(json.dumps(list(sys.modules)))"
    modules = set(json.loads(subprocess.check_output([sys.executable, "-c", whole])))
    assert modules.isdisjoint(NEVER)
    return {name.removeprefix("distsi_flower.") for name in modules if "distsi_flower." in name}


def named(*lists):
    pairs = [
        (package, name) for each in lists for package in each for name in each[package].split()
    ]
    return {f"{package}.{name}".lstrip(".") for package, name in pairs} | {
        package for package, _ in pairs if package
    }


@pytest.fixture
def requests(distsi, tmp_path, monkeypatch):
    """Joins a site, and gives the requests of a study."""
    monkeypatch.chdir(tmp_path)
    tables = hospitals("binomial")
    tables["a"].to_csv("a.csv", index=False)
    tables["a"].to_excel("a.xlsx", index=False)
    distsi("federation", "init", "a", "--host", "localhost")

    def of(file, **keys):
        distsi("site", "join", "federation/invitations/a.yaml", "--data", file)
        rounds = converse(tables, family="binomial", **keys)
        SiteFolder(tmp_path / "site").approvals().approve(
            Study(outcome="y", family="binomial", sites=list(tables), **keys).scope
        )
        return [request.encode().decode() for request, replies in rounds if "a" in replies]

    return of


def test_a_deployed_site_answers_with_these_modules_alone(requests):
    modules = loaded(_ANSWER, requests("a.csv", penalty={"tuning_site": "b"}))
    assert modules == named(ANSWERING, FOR_TEXT_FILES, {"site.sums": "moments"})


def test_a_workbook_and_a_method_add_these(requests):
    modules = loaded(_ANSWER, requests("a.xlsx", method="window"))
    readers = "import distsi_flower.data.reading.xls, distsi_flower.data.reading.ods"
    expected = named(ANSWERING, FOR_OTHER_FILES, FOR_EACH_WORKBOOK, FOR_EACH_SUM["windows"])
    expected |= named({"site.sums": "moments windows"})
    assert modules | loaded(readers) == expected


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_adds_its_own_arithmetic_alone(name):
    own = named(FOR_EACH_SUM[name], {"site.sums": name})
    modules = loaded(f"import distsi_flower.site.sums.{name}")
    assert modules - named(ANSWERING) == own - named(ANSWERING)


def test_the_sites_service_adds_these():
    entries = ("cli", "engines.deployment.supernode", "processes.watchdog")
    modules = loaded("\n".join(f"import distsi_flower.{each}" for each in entries))
    assert modules - named(ANSWERING) == named(FOR_THE_SERVICE) - named(ANSWERING)


def defined_in(path):
    tree = ast.parse(path.read_text())
    return {
        node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }


def test_each_rule_of_the_guide_names_code_and_a_test_that_exist():
    rules = re.findall(r"(?m)^\| \d+ \|.*\|(.*)\|(.*)\|$", GUIDE.read_text())
    tests = set().union(*map(defined_in, (ROOT / "tests").rglob("test_*.py")))
    assert len(rules) > 20
    for code, checks in rules:
        places = re.findall(r"\[`(\w+)`\]\((.+?)\)", code)
        assert places, code
        assert [name for name, file in places if name not in defined_in(GUIDE.parent / file)] == []
        assert set() < set(re.findall(r"`(\w+)`", checks)) <= tests, checks


def test_the_guide_says_what_each_file_of_the_folder_does():
    listed = re.findall(r"(?m)^\| \[`([\w/]+\.py)`\]", GUIDE.read_text())
    files = {path.relative_to(GUIDE.parent).as_posix() for path in GUIDE.parent.rglob("*.py")}
    assert {*listed, "__init__.py"} == files
