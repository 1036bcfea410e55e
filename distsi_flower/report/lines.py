"""Every view, and the forest plot too, shows the table of estimates as these lines of text."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from distsi_flower.phrases import listed, printable
from distsi_flower.record import Coefficient, ResultsRecord
from distsi_flower.settings.term_keys import MISSING, OTHER

from . import wording
from .built_terms import held_at, is_part_of_a_curve, number_text, pair_of
from .rare_terms import with_merged_levels


@dataclass(frozen=True)
class Line:
    """A Line is a term alone, or else a column's heading, its reference or another of its levels.

    `position` is its coefficient's, if it has one. `comparisons` are the baselines' intervals, the
    first after its estimate. A line that `is_of_a_curve` has a coefficient that means little alone.
    """

    kind: Literal["term", "column", "reference", "level"]
    label: str
    position: int | None = None
    estimate: str = ""
    interval: str = ""
    p_value: str = ""
    comparisons: tuple[str, ...] = ()
    i_squared: str = ""
    sites: str = ""
    is_of_a_curve: bool = False
    is_forced: bool = False
    mark: str = ""

    @property
    def is_indented(self) -> bool:
        return self.kind in ("reference", "level")


def estimates_table(record: ResultsRecord) -> tuple[list[str], list[tuple[Line, list[str]]]]:
    """Return the headings, and each line with its cells. The first cell is its label."""
    baselines = list(wording.comparisons(record))
    lines = [line for group in line_groups(record) for line in group]
    is_selected = not wording.is_prespecified(record)
    is_shown = {
        "I²": wording.has_i_squared(record),
        "Sites": wording.has_sites_choices(record),
        "Note": any(line.mark or (is_selected and line.is_forced) for line in lines),
    }
    further = list(filter(is_shown.get, is_shown))

    def cells(line: Line) -> list[str]:
        note = (wording.FORCED_MARK if line.is_forced else "") + line.mark
        own = {"I²": line.i_squared, "Sites": line.sites, "Note": note}
        compared = line.comparisons or ["" for _ in baselines]
        main = [line.label, line.estimate, line.interval, line.p_value]
        return [*main, *compared, *(own[each] for each in further)]

    headings = ["Term", wording.effect_name(record), wording.interval_name(record), "p-value"]
    return [*headings, *baselines, *further], [(line, cells(line)) for line in lines]


def line_groups(record: ResultsRecord) -> list[list[Line]]:
    """Return the lines of each column, or of each term if terms enter one by one.

    A level that entered alone is not compared with the reference alone, so it gets no such line.
    """
    baselines, forced = list(wording.comparisons(record).values()), wording.are_forced(record)
    lines = [_term_line(record, i, baselines, is_forced) for i, is_forced in enumerate(forced)]
    is_whole = record.study.method == "robust"
    groups = _by_column(record, lines) if is_whole else [[line] for line in lines]
    return [[_with_copies(record, line) for line in group] for group in groups]


def _with_copies(record: ResultsRecord, line: Line) -> Line:
    if line.position is None or not (others := record.coefficients[line.position].also_carries):
        return line
    return replace(line, label=f"{line.label} (with {printable(listed(others, 3))})")


def _by_column(record: ResultsRecord, lines: list[Line]) -> list[list[Line]]:
    by_column: dict[str, list[Line]] = {}
    for line, row in zip(lines, record.coefficients, strict=True):
        by_column.setdefault(wording.column_of(record, row), []).append(line)
    return [
        list(_under_heading(record, column, own))
        if column in record.references or len(own) > 1
        else [replace(own[0], label=_qualified(record, column, own[0].label))]
        for column, own in by_column.items()
    ]


def _term_line(
    record: ResultsRecord, position: int, baselines: list[list[Coefficient]], is_forced: bool
) -> Line:
    row, selecting = record.coefficients[position], sum(site.selects for site in record.sites)
    at_sites = (record.site_estimates or {}).get(row.term)
    comparisons = [wording.interval(record, each[position], like=row) or "-" for each in baselines]
    if baselines and (plain := wording.effect(record, baselines[0][position].estimate, like=row)):
        comparisons[0] = f"{plain} ({comparisons[0]})"
    return Line(
        "term",
        printable(row.term),
        position,
        estimate=wording.effect(record, row.estimate, like=row),
        interval=wording.interval(record, row, like=row) or row.status,
        p_value=wording.p_value_text(row.p_value),
        comparisons=tuple(comparisons),
        i_squared=wording.i_squared_text(at_sites.i_squared if at_sites else None),
        sites="always" if is_forced else f"{len(row.selected_by)}/{selecting}",
        is_of_a_curve=is_part_of_a_curve(record, row),
        is_forced=is_forced,
        mark=wording.mark_of(record, position),
    )


def _qualified(record: ResultsRecord, column: str, name: str) -> str:
    """Add to a name what a reader must know so as not to take it for a plain effect."""
    remarks = ["spline"] if column in record.knots else []
    if patients := held_at(record, column):
        remarks.append(f"at {patients}")
    return printable(f"{name} ({', '.join(remarks)})" if remarks else name)


def _under_heading(record: ResultsRecord, column: str, terms: list[Line]) -> Iterator[Line]:
    label = _qualified(record, column, column)
    heading = Line("column", label, sites=terms[0].sites, is_forced=terms[0].is_forced)
    if test := next((each for each in record.tests or () if each.column == column), None):
        interval = "no overall test" if test.p_value is None else f"overall, {test.df} df"
        heading = replace(heading, interval=interval, p_value=wording.p_value_text(test.p_value))
    yield heading
    if column in record.references:
        no_effect = "1" if record.ratio else "0"
        label = printable(with_merged_levels(record, column, record.references[column]))
        yield Line("reference", label, estimate=no_effect, interval="reference")
    prefix = "" if pair_of(record.study, column) else f"{printable(column)}="
    for line in terms:
        level = line.label.removeprefix(prefix)
        if level == MISSING and column in record.fills:
            level += f", against {number_text(record.fills[column])}"
        if level == OTHER:
            level = printable(with_merged_levels(record, column, level))
        yield replace(line, kind="level", label=level, sites="", is_forced=False)
