"""The content of `results.json`. Numbers are in the columns' own units, and None where absent."""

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
    name: str
    rows: int
    rows_dropped: int
    bytes_sent: int
    selects: bool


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
