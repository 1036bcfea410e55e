"""A Cox model's tests of proportional hazards, as every view shows them."""

from typing import NamedTuple

from distsi_flower.record import ResultsRecord

from .wording import is_prespecified, p_value_text

_NOTE = (
    "A small p-value suggests that the column's effect changes over the follow-up. Its hazard "
    "ratio is then an average over this follow-up, and its interval holds for that average."
)


class HazardsTable(NamedTuple):
    headings: tuple[str, ...]
    rows: list[tuple[str, ...]]
    note: str


def hazards_table(record: ResultsRecord) -> HazardsTable | None:
    if not (tests := record.proportional_hazards):
        return None
    ignore = "" if is_prespecified(record) else "ignore the selection, and "
    note = f"{_NOTE} These tests {ignore}are not adjusted for their number."
    if record.study.cluster:
        note += " If a patient can have several events, the p-values may be too small."
    if any(test.p_value is None for test in tests):
        note += " A column has no test if it has no estimate, or if the events are too few."
    rows: list[tuple[str, ...]] = [
        (test.column, str(test.df or ""), p_value_text(test.p_value) or "no test") for test in tests
    ]
    return HazardsTable(("Test of proportional hazards", "df", "p-value"), rows, note)
