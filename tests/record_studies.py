"""Writes the files that `tests/stored` keeps from a release, so that later ones are held to them.

Commit eef40c7 wrote `studies-1` and `federation-1`, as `python tests/record_studies.py FOLDER`.
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit

from distsi_flower.cli import main

WAITING = 4

_GAUSSIAN = {"outcome": "sbp", "family": "gaussian", "predictors": ["age", "bmi", "arm", "stage"]}
_LOGISTIC = _GAUSSIAN | {"outcome": "died", "family": "binomial"}
_COX = _LOGISTIC | {"family": "cox", "time": "days"}
_ALL_FORCED = {"predictors": ["age", "arm"], "always_include": ["age", "arm"]}
_ROBUST_LOGISTIC = _LOGISTIC | {"method": "robust", "always_include": ["arm"]}
_SECURE = {"selection": "joint", "secure_sums": True}

SOUND_STUDIES = {
    "robust-gaussian": _GAUSSIAN | {"method": "robust"},
    "robust-logistic": _ROBUST_LOGISTIC,
    "cox-spline": _COX | {"splines": {"age": 4}},
    "cox-interaction": _COX | {"interactions": [["arm", "age"]], "always_include": ["arm:age"]},
    "cox-indicate": _COX | {"predictors": ["age", "bmi", "chol"], "incomplete": "indicate"},
    "cox-entry-cluster": _COX
    | {"sites": {"file": "../visits.csv", "split_by": "site"}, "entry": "start", "cluster": "id"},
    "joint-logistic": _LOGISTIC | {"selection": "joint"},
    "joint-cox": _COX | {"selection": "joint"},
    "secure-logistic": _LOGISTIC | _SECURE,
    "secure-cox": _COX | _SECURE,
}
"""These met no fault, so a fresh run must give their numbers."""

SUPERSEDED_STUDIES = {
    **{
        f"all-forced-{method}": _LOGISTIC | _ALL_FORCED | {"method": method}
        for method in ("robust", "mle", "window", "paper")
    },
    "all-forced-cox": _COX | _ALL_FORCED,
    "spline-skewed": _COX
    | {"predictors": ["age", "bmi", "crp"], "splines": {"crp": 4}, "always_include": ["crp"]},
    "spline-heaped": _LOGISTIC
    | {"predictors": ["age", "bmi", "packs"], "splines": {"packs": 3}, "always_include": ["packs"]},
    "indicate-few-values": _COX
    | {"predictors": ["age", "arm", "weight"], "always_include": ["weight"]}
    | {"selection": "joint", "incomplete": "indicate"},
    "interaction-empty-cell": _GAUSSIAN
    | {"predictors": ["age", "arm", "grade"], "interactions": [["arm", "grade"]]}
    | {"always_include": ["arm:grade"]},
}
"""A later release may plan or report these otherwise, but must replay them as they were run."""

HALF_DONE_STUDIES = {
    "robust": _ROBUST_LOGISTIC | {"sites": list("abcd")},
    "secure": _LOGISTIC | _SECURE | {"sites": list("abcd")},
}


def patients(rows=440):
    """Four sites. `weight` is known for 14 patients at each, and nobody of grade I had the drug."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "site": np.repeat(list("abcd"), rows // 4),
            "age": rng.normal(62, 10, rows).round().astype(int),
            "bmi": rng.normal(27, 4, rows).round(1),
            "arm": rng.choice(["control", "drug"], rows, p=[0.55, 0.45]),
            "stage": rng.choice(["I", "II", "III"], rows, p=[0.4, 0.3, 0.3]),
            "chol": np.where(rng.random(rows) < 0.2, np.nan, rng.normal(5.5, 1, rows).round(1)),
            "crp": rng.lognormal(1.5, 1, rows).round(2),
            "packs": np.where(rng.random(rows) < 0.4, 0, rng.gamma(3, 8, rows)).round().astype(int),
            "weight": np.where(np.arange(rows) % 110 < 14, rng.normal(78, 9, rows).round(), np.nan),
        }
    )
    is_treated = table["arm"] == "drug"
    table["grade"] = table["stage"].mask(is_treated & (table["stage"] == "I"), "II")
    table.loc[table.index[~is_treated][::2], "grade"] = "I"
    risk = (table["age"] - 62) / 14 - 0.7 * is_treated + 0.8 * (table["stage"] == "III")
    risk += 0.6 * (table["chol"].fillna(5.5) - 5.5)
    wait, limit = rng.exponential(700 * np.exp(-risk)), rng.uniform(200, 900, rows)
    return table.assign(
        sbp=rng.normal(130 + 8 * expit(risk) + 5 * risk, 10).round().astype(int),
        died=1 * (wait < limit),
        days=np.minimum(wait, limit).astype(int) + 2,
    )


def visits(table):
    """Each follow-up is cut in two, and the second part ends as the whole did."""
    whole = table[["site", *_COX["predictors"], "died", "days"]].assign(id=table.index + 1)
    middle = whole["days"] // 2
    halves = [whole.assign(start=0, days=middle, died=0), whole.assign(start=middle)]
    return pd.concat(halves).sort_index(kind="stable")


def distsi(*arguments, expecting=0):
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        if stop.code != expecting:
            raise


def record_studies(destination):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        patients().to_csv("patients.csv", index=False)
        visits(patients()).to_csv("visits.csv", index=False)
        for name, keys in (SOUND_STUDIES | SUPERSEDED_STUDIES).items():
            Path(name).mkdir()
            study = {"sites": {"file": "../patients.csv", "split_by": "site"}} | keys
            Path(name, "study.yaml").write_text(yaml.safe_dump(study, default_flow_style=None))
            distsi("run", f"{name}/study.yaml", "--out", name)
            for path in map(Path(name).joinpath, ("transcript.jsonl", "results.json")):
                path.write_text(path.read_text().replace(f"{folder}/{name}/", ""))
        unwanted = shutil.ignore_patterns("*.html", "coefficients.csv", "site_estimates.csv")
        shutil.copytree(folder, destination, ignore=unwanted)


def record_federation(destination):
    """Each run stops in its second round of statistics, which only a and b have answered.

    The centre has taken in a's reply, and b's waits in the exchange folder.
    """
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        distsi("federation", "init", *"abcd")
        for site, table in patients().groupby("site"):
            table[[*_LOGISTIC["predictors"], "died"]].to_csv(f"{site}.csv", index=False)
            # A run is tied to the table's absolute path, and this one is the same in every copy.
            data = f"/proc/self/cwd/{site}.csv"
            invitation = f"federation/invitations/{site}.yaml"
            distsi("site", "join", invitation, "--data", data, "--dir", site)
            distsi("federation", "admit", site, f"{site}/{site}.pub")
        for name, keys in HALF_DONE_STUDIES.items():
            Path(f"{name}.yaml").write_text(yaml.safe_dump(keys, default_flow_style=None))
            for site in "abcd":
                distsi("site", "approve", f"{name}.yaml", "--yes", "--dir", site)
            for sites in ("abcd", "abcd", "abcd", "a", "b"):
                distsi(*centre_command(name), expecting=WAITING)
                for site in sites:
                    distsi("site", "answer", f"{name}-exchange", "--dir", site)
        unwanted = shutil.ignore_patterns("cache", "logs", "done", "invitations", "*-results")
        shutil.copytree(folder, destination, ignore=unwanted)


def centre_command(name):
    by_files = "--engine", "files", "--exchange", f"{name}-exchange"
    return "run", f"{name}.yaml", *by_files, "--out", f"{name}-results"


if __name__ == "__main__":
    stored = Path(sys.argv[1]).absolute()
    record_studies(stored / "studies-1")
    record_federation(stored / "federation-1")
