"""Each analysis is worked out beside the fit, and has a section of the report.

Its file has its rounds, its numbers and that section. `base` says how to read one.
"""

from typing import Any

from distsi_flower.record import ResultsRecord
from distsi_flower.report.section import Section

from .base import Analysis, analysis_named

ANALYSES: tuple[Analysis[Any], ...] = (
    analysis_named("curves"),
    analysis_named("proportional_hazards"),
    analysis_named("characteristics"),
    analysis_named("site_estimates"),
)
"""Each has the name of its file. Reports keep this order."""


def sections_of(record: ResultsRecord) -> list[Section]:
    """Return the section of each analysis that these results have."""
    return list(filter(None, (each.section_of(record) for each in ANALYSES)))
