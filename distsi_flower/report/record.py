"""What a run yields: the content of `results.json`, or the survey that `distsi check` shows.

Numbers are in the columns' own units, and None where absent.
"""

from typing import Literal

from pydantic import BaseModel

from distsi_flower.study import Study


class Coefficient(BaseModel):
    term: str
    estimate: float | None
    std_error: float | None
    lower: float | None
    upper: float | None
    p_value: float | None
    selected_by: list[str]
    status: str


class Baselines(BaseModel):
    naive: list[Coefficient] = []
    splitting: list[Coefficient] = []


class SiteRecord(BaseModel):
    """`rows` were used, and `rows_dropped` were incomplete: None if under `min_patients`."""

    name: str
    rows: int
    rows_dropped: int | None
    min_patients: int | None
    bytes_sent: int
    selects: bool
    masked: list[str]
    has_left_rows_out: bool


class ResultsRecord(BaseModel):
    format: Literal[1] = 1
    study: Study
    dispersion: float | None
    rounds: int
    warnings: list[str]
    candidate_terms: int
    references: dict[str, str]
    coefficients: list[Coefficient]
    baselines: Baselines
    one_step_baselines: list[str]
    sites: list[SiteRecord]


class SiteSurvey(BaseModel):
    """`missing` counts rows by column, most first."""

    name: str
    rows: int | None
    rows_dropped: int | None
    min_patients: int | None
    missing: dict[str, int]


class SurveyRecord(BaseModel):
    """`uneven_levels` gives the sites that lack each level. A `problem` would stop the study."""

    sites: list[SiteSurvey]
    candidate_terms: int
    uneven_levels: dict[str, list[str]]
    warnings: list[str]
    advice: list[str]
    problem: str | None


Outcome = ResultsRecord | SurveyRecord
