"""Data and helpers that many tests share."""

import json
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import statsmodels.api as sm
import yaml
from scipy.special import expit, ndtri

from distsi_flower import Study, analyze
from distsi_flower.analyses import sections_of
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.data.sources import frame_source
from distsi_flower.protocol.released import as_compute
from distsi_flower.report.methods_text import methods_paragraph
from distsi_flower.results.study import record_of
from distsi_flower.site.site import Site
from distsi_flower.site.sums import SITE_FEATURES, query_of

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
FAMILIES = ["gaussian", "binomial", "poisson"]
DISTSI = [sys.executable, "-m", "distsi_flower"]
MARKER = "QZ7391X"
OLD_FEATURES = [
    f for f in SITE_FEATURES if not f.startswith("sum: ") and f not in ("compute", "key renewal")
]
SECURE = {"selection": "joint", "secure_sums": True}
TRUST = {"trust_secure_sums": True}
NUMBERS = ["estimate", "std_error", "lower", "upper", "p_value"]


def real_data(name):
    """The path of a public data set that is not in the repository. Skips the test without it."""
    folder = os.environ.get("DISTSI_TEST_DATA") or ROOT.parent / "shared" / "data"
    path = Path(folder, name).expanduser().resolve()
    if not path.exists():
        pytest.skip(
            f"There is no {path}. Set DISTSI_TEST_DATA to the folder that holds {name}; "
            "see CONTRIBUTING.md."
        )
    return path


def hospitals(family="gaussian", *, rows=(260, 320, 400), columns=6, seed=0):
    """Sites a, b, c... whose outcome y depends on x0, x1 and ward. For cox, so do its days."""
    rng = np.random.default_rng(seed)
    tables = {}
    for name, n in zip("abcdefgh", rows, strict=False):
        x = rng.normal(rng.normal(), rng.uniform(0.7, 1.3), (n, columns))
        table = pd.DataFrame(x, columns=[f"x{j}" for j in range(columns)])
        table["ward"] = rng.choice(["east", "north", "west"], n, p=[0.25, 0.5, 0.25])
        eta = 0.7 * (x[:, 0] - x[:, 0].mean()) - 0.4 * (x[:, 1] - x[:, 1].mean())
        eta += 0.8 * (table["ward"] == "west").to_numpy() + rng.uniform(-0.7, 0)
        if family == "cox":
            wait, limit = rng.exponential(50 * np.exp(-eta)), rng.uniform(20, 150, n)
            tables[name] = table.assign(y=1 * (wait < limit), days=np.minimum(wait, limit) // 1)
            continue
        table["y"] = {
            "gaussian": rng.normal(eta),
            "binomial": rng.binomial(1, expit(eta)),
            "poisson": rng.poisson(np.exp(eta)),
        }[family]
        tables[name] = table
    return tables


def with_markers(tables, *, unreadable=False):
    """The tables with MARKER in an identifier, a rare level, and perhaps a column of numbers."""
    marked = {}
    for site, table in tables.items():
        marked[site] = table.assign(patient=[f"{MARKER}-{site}{i}" for i in range(len(table))])
        marked[site].loc[5:6, "ward"] = f"{MARKER} ward"
    if unreadable:
        marked["b"] = marked["b"].astype({"x2": object})
        marked["b"].loc[9, "x2"] = f"<{MARKER}"
    return marked


SURVIVAL = {
    "family": "cox",
    "entry": "start",
    "time": "stop",
    "cluster": "person",
    "where": {"x2": {"min": -1.5, "max": 1.5}},
    "transform": {"dose": "log"},
    "splines": {"x0": 4},
    "interactions": [["x1", "ward"]],
    "incomplete": "indicate",
    "always_include": ["x0", "x1:ward", "dose"],
}
"""A study of `with_start_stop`'s tables that filters them, and builds each kind of term."""


def with_start_stop(tables):
    """Two rows for each person, who has MARKER in their identifier. Some lack their dose."""
    rng, longer = np.random.default_rng(0), {}
    for site, table in tables.items():
        rows = np.arange(len(table))
        lengths = rng.integers(1, 60, len(table))
        start = np.where(rows % 2, np.roll(lengths, 1), 0)
        longer[site] = table.assign(
            person=[f"{MARKER}-{row // 2}" for row in rows],
            start=start,
            stop=start + lengths,
            dose=np.where(rng.random(len(table)) < 0.15, np.nan, rng.gamma(4, size=len(table))),
        )
    return longer


def assert_same_survival_results(results, expected):
    assert {"x0''", "log(dose)", "dose=(missing)", "x1:ward=west"} <= set(expected.table.index)
    assert distance(results.table, expected.table, NUMBERS) < 1e-9
    for name in ("tests", "proportional_hazards", "characteristics"):
        assert len(getattr(expected, name))
        pd.testing.assert_frame_equal(getattr(results, name), getattr(expected, name), rtol=1e-9)


def fit(tables, family="gaussian", **keys):
    return analyze(tables, **{"outcome": "y", "family": family} | keys)


def converse(tables, policy=None, *, only_check=False, **keys):
    """Run a study, and return each request with the replies by site."""
    study = Study(**{"outcome": "y", "family": "gaussian", "sites": list(tables)} | keys)
    sites = {name: Site(name, frame_source(table), policy) for name, table in tables.items()}
    coordinator, rounds = Coordinator(study, tuple(tables), only_check=only_check), []
    while request := coordinator.request:
        replies = {name: sites[name].answer(request.encode()) for name in coordinator.sites}
        rounds.append((request, replies))
        coordinator.receive(replies)
    return rounds


def as_release_0_2_0(answer):
    """A site's way to answer, as one that cannot count first."""

    def older(site, request):
        if b"counts_first" in request:
            refusal = {"kind": "refusal", "error": "FederationError", "reason": "It is malformed."}
            return json.dumps(refusal | {"protocol": 2, "features": OLD_FEATURES}).encode()
        reply = json.loads(answer(site, request))
        return json.dumps(
            reply | ({"features": OLD_FEATURES} if "features" in reply else {})
        ).encode()

    return older


def shapes_of(request):
    """The shapes of the sums that a request's masks hold, by query and then by name."""
    return [query_of(request.plan, each).masked_shapes() for each in as_compute(request).queries]


def methods_of(results):
    return methods_paragraph(record_of(results), sections_of(record_of(results)))


def warned(results, words):
    """The warnings that have these words, as one text."""
    return " ".join(each for each in results.warnings if words in each)


def described(tables, site="a", policy=None, **keys):
    """A site's first description, as it is on the wire."""
    return json.loads(converse(tables, policy, only_check=True, **keys)[0][1][site])["table"]


def advised(message):
    """The first key and value that a message spells out, as a user would copy them."""
    return yaml.safe_load(re.search(r"`(\w+: [^`]+)`", message)[1])


def write_study(folder, tables, **keys):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    study = {"outcome": "y", "family": "gaussian", "sites": {n: f"{n}.csv" for n in tables}} | keys
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    return folder / "study.yaml"


def write_recorded_study(folder, family, method):
    """With a category, a 0/1 column, missing cells, and a column that only one site has."""
    rows = pd.read_csv(REFERENCE / f"{family}.csv").loc[:, :"x09"]
    rows["x02"] = rows["x02"].map({0: "east", 1: "north", 2: "west"})
    rows["x04"] = (rows["x04"] > 0).astype(int)
    rows["x03"] = rows["x03"].mask(rows.index % 29 == 0)
    tables = {
        site: table.drop(columns=["site"] if site == "a" else ["site", "x09"])
        for site, table in rows.groupby("site")
    }
    keys = {"penalty": {"multiplier": 0.7}, "always_include": ["x02"], "holdout": 0.4}
    return write_study(folder, tables, family=family, method=method, **keys)


def statsmodels_fit(parts, terms, family, *, offset=None):
    """The pooled GLM with an intercept for each part: estimates and standard errors by term."""
    rows = pd.concat(parts, keys=range(len(parts)))
    design = pd.get_dummies(rows, prefix_sep="=", dtype=float)[list(terms)]
    intercepts = pd.get_dummies(rows.index.get_level_values(0)).to_numpy(dtype=float)
    fit = sm.GLM(
        rows["y"].to_numpy(),
        np.column_stack([design, intercepts]),
        getattr(sm.families, family.capitalize())(),
        offset=None if offset is None else rows[offset].to_numpy(),
    ).fit(scale=None if family == "binomial" else "X2", tol=1e-12)
    numbers = {"estimate": fit.params[: len(terms)], "std_error": fit.bse[: len(terms)]}
    return pd.DataFrame(numbers, index=list(terms))


def distance(table, reference, columns=("estimate", "std_error")):
    """The largest difference between two tables of the same terms, in standard errors.

    P-values are compared by their size: as the normal deviates that would give them.
    """
    assert len(reference) > 0
    assert sorted(table.index) == sorted(reference.index)
    gaps = (table[list(columns)] - reference[list(columns)]).div(reference["std_error"], axis=0)
    if "p_value" in columns:
        ours, theirs = (
            ndtri(each["p_value"].clip(lower=1e-300) / 2) for each in (table, reference)
        )
        gaps["p_value"] = ours - theirs
    return np.abs(gaps.to_numpy()).max()


def still_running(processes, after=0):
    """Those that run `after` so many seconds. It returns as soon as there are none."""

    def runs(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != "zombie"

    deadline = time.monotonic() + after
    while (left := list(filter(runs, processes))) and time.monotonic() < deadline:
        time.sleep(0.05)
    return left


def mutations(data, count, seed):
    """Copies of the bytes, each damaged in a few places."""
    rng = np.random.default_rng(seed)
    pieces = [b'"', b",", b";", b"\n", b"\r", b"\0", b"\xff", b"1e999", b"NA", b"[", b"&a", b"*a"]
    for _ in range(count):
        mutant = bytearray(data)
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(min(len(mutant) + 1, rng.choice([40, 10**6])))
            piece = rng.bytes(2) if rng.random() < 0.3 else pieces[rng.integers(len(pieces))]
            mutant[at : at + rng.choice([0, 1, len(piece), 30])] = piece
        yield bytes(mutant)
