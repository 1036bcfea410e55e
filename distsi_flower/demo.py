"""The demo has four simulated hospitals that differ in size, case mix and baseline risk."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from distsi_flower.settings.fields import validate
from distsi_flower.settings.loading import parse_yaml
from distsi_flower.stats.arrays import Floats
from distsi_flower.study import Study

_STUDY_FILE = """\
# Simulated data: no row is a real patient, and no hospital exists.
outcome: readmitted
family: binomial
event: "yes"
sites:
  city: city.csv
  coast: coast.csv
  teaching: teaching.csv
  valley: valley.csv
method: robust
penalty: {multiplier: 0.6}
level: 0.9
"""


@dataclass(frozen=True)
class _Hospital:
    rows: int
    baseline: float
    illness: float
    spread: float


_HOSPITALS = {
    "city": _Hospital(rows=900, baseline=-1.1, illness=0.1, spread=1.0),
    "coast": _Hospital(rows=500, baseline=-1.5, illness=0.4, spread=0.8),
    "teaching": _Hospital(rows=1200, baseline=-0.8, illness=0.3, spread=1.3),
    "valley": _Hospital(rows=400, baseline=-1.3, illness=-0.4, spread=0.9),
}

# Mean, standard deviation, and decimals recorded.
_MEASUREMENTS = {
    "age": (66, 11, 0),
    "bmi": (28, 3.5, 1),
    "systolic_bp": (135, 16, 0),
    "heart_rate": (82, 11, 0),
    "breathing_rate": (18, 2.5, 0),
    "temperature": (37.1, 0.5, 1),
    "sodium": (138, 3.5, 0),
    "potassium": (4.2, 0.4, 1),
    "creatinine": (105, 17, 0),
    "glucose": (7.2, 1.2, 1),
    "haemoglobin": (12.8, 1.6, 1),
    "white_cells": (9.5, 1.7, 1),
    "platelets": (255, 45, 0),
    "albumin": (37, 4.5, 0),
    "cholesterol": (5.1, 0.8, 1),
}
_PREVALENCES = {
    "diabetes": 0.22,
    "heart_failure": 0.15,
    "asthma": 0.12,
    "past_stroke": 0.08,
    "smoker": 0.2,
    "lives_alone": 0.3,
    "on_statin": 0.35,
    "on_insulin": 0.1,
    "night_arrival": 0.3,
}


def study() -> Study:
    """Return the demo's study, with sites by name."""
    keys = parse_yaml(_STUDY_FILE, source="the demo")
    return validate(Study, keys, source="the demo").on_sites(tuple(_HOSPITALS))


def table(site: str) -> pd.DataFrame:
    hospital = _HOSPITALS[site]
    rng = np.random.default_rng(list(_HOSPITALS).index(site))
    frailty = rng.normal(hospital.illness, size=hospital.rows)

    def trait() -> Floats:
        return 0.4 * frailty + 0.9 * rng.normal(size=hospital.rows)

    patients = pd.DataFrame({"sex": rng.choice(["F", "M"], hospital.rows)})
    for name, (mean, sd, decimals) in _MEASUREMENTS.items():
        values = (mean + sd * hospital.spread * trait()).round(decimals)
        patients[name] = values if decimals else values.astype(int)
    for name, prevalence in _PREVALENCES.items():
        patients[name] = np.where(trait() < ndtri(1 - prevalence), "no", "yes")
    is_readmitted = rng.random(hospital.rows) < true_risk(site, patients)
    return patients.assign(readmitted=np.where(is_readmitted, "yes", "no"))


def true_risk(site: str, patients: pd.DataFrame) -> Floats:
    """Return each patient's risk, which depends on five of the twenty-five columns."""
    log_odds = (
        0.03 * (patients["age"] - 66)
        + 0.012 * (patients["creatinine"] - 105)
        - 0.04 * (patients["albumin"] - 37)
        + 0.7 * (patients["heart_failure"] == "yes")
        + 0.3 * (patients["lives_alone"] == "yes")
    )
    return np.asarray(expit(_HOSPITALS[site].baseline + log_odds.to_numpy(dtype=float)))


def files(folder: Path) -> dict[Path, str]:
    """Return the text of the study file, `study.yaml`, and of each hospital's file."""
    tables = {
        folder / f"{site}.csv": table(site).to_csv(index=False, lineterminator="\n")
        for site in _HOSPITALS
    }
    return {folder / "study.yaml": _STUDY_FILE} | tables
