"""This module shows what `distsi check` finds."""

from collections.abc import Iterator, Mapping

from rich.console import Group, RenderableType
from rich.table import Table

from distsi_flower.phrases import by_reason, counted, listed
from distsi_flower.protocol.approved_study import TO_AVOID_SMALL_CELLS
from distsi_flower.record import CheckReport, SiteCheck

from .built_terms import knots_text
from .flow import MAX_SITES_LISTED, count_text
from .procedure import WHAT_SMALL_CELLS_SHOW, gain_in_words
from .terminal import plain, text_table, warning_lines

_MAX_COLUMNS = 6
_MAX_ROWS = 20
_MAX_SMALL_CELLS = 60

_Pair = tuple[str, str]


def render_check(report: CheckReport) -> Group:
    blocks: list[RenderableType] = []
    if not all(site.keeps_counts and not site.sits_out for site in report.sites):
        blocks += [_rows_table(report)]
    else:
        names = [site.name for site in report.sites]
        blocks += [plain(f"Every site takes part: {listed(names, _MAX_ROWS)}.")]
    if any(site.keeps_counts for site in report.sites):
        blocks += ["", *_masked_counts(report)]
    if any(site.excluded for site in report.sites):
        blocks += ["", _criteria_table(report)]
    by_outlook = by_reason({s.name: " ".join(s.outlook) for s in report.sites if s.outlook})
    outlooks = [(listed(sites, _MAX_COLUMNS), outlook) for outlook, sites in by_outlook.items()]
    blocks += _pairs(("Site", "What its policy may cost a run"), outlooks, _MAX_ROWS)
    filled = [(site.name, _by_column(site.filled)) for site in report.sites if site.filled]
    blocks += _pairs(("Site", "Missing cells kept and indicated, by column"), filled)
    blocks += _pairs(("Spline", "Knots"), [(c, knots_text(k)) for c, k in report.knots.items()])
    levels = [(level, listed(sites, 12)) for level, sites in report.uneven_levels.items()]
    blocks += _pairs(("Level", "Absent or rare at"), levels, _MAX_ROWS)
    cells = [(site.name, cell) for site in report.sites for cell in site.small_cells]
    if cells:
        blocks += _pairs(("Site", "Small group of patients"), cells, _MAX_SMALL_CELLS)
        blocks.append(plain(f"{WHAT_SMALL_CELLS_SHOW} {TO_AVOID_SMALL_CELLS}"))
    if gained := report.patients_gained_by_trust:
        blocks += ["", plain(gain_in_words(gained, counts_first=report.counts_first))]
    if report.warnings:
        blocks += ["", *warning_lines(report.warnings)]
    if report.advice:
        blocks += ["", *map(plain, report.advice)]
    if not report.problem:
        terms = counted(report.candidate_terms, "candidate term")
        verdict = (
            f"The sites agree on {terms}."
            if report.sites_agree
            else f"There are {terms}, but the sites seem to write some differently: see above."
        )
        blocks += ["", plain(f"{verdict} Nothing has been fitted.", "bold")]
    return Group(*blocks)


def _pairs(headings: _Pair, rows: list[_Pair], most: int | None = None) -> Iterator[RenderableType]:
    """Show any rows as a table of two columns, and count those beyond the `most`."""
    if rows:
        yield from ("", text_table(headings, rows[:most], left={0, 1}))
    if most and len(rows) > most:
        yield plain(f"and {len(rows) - most} more")


def _rows_table(report: CheckReport) -> Table:
    sites = report.sites
    if len(sites) > MAX_SITES_LISTED:
        # Those that described nothing would be so many lines of dashes, and a warning counts them.
        sites = [site for site in sites if site.min_patients or site.keeps_counts] or sites
    columns = {"Site": [site.name for site in sites]}
    columns["Rows kept"] = [_count(report, site, site.rows) for site in sites]
    if any(site.sits_out for site in sites):
        columns["Takes part"] = ["no" if site.sits_out else "yes" for site in sites]
    if report.has_events:
        columns["Events"] = [_events(report, site) for site in sites]
    if report.criteria:
        columns["Not eligible"] = [f"{s.excluded.rows:,}" if s.excluded else "-" for s in sites]
    columns["Dropped"] = [_count(report, site, site.rows_dropped) for site in sites]
    columns["Rows missing, by column"] = [_by_column(site.missing) for site in sites]
    rows = zip(*columns.values(), strict=True)
    return text_table(list(columns), rows, left={0, len(columns) - 1})


def _masked_counts(report: CheckReport) -> Iterator[RenderableType]:
    if not (report.totals and (totals := report.totals.counted)):
        yield plain(
            "A site that trusts the masks gives its counts only in a run. Their totals then decide "
            "which rare terms are merged or left out."
        )
        return
    counts = {
        "Read": totals.read,
        "Not eligible": totals.excluded and totals.excluded.rows,
        "Dropped": totals.incomplete,
        "Left out by policy": totals.left_out or None,
        "Kept": report.totals.rows,
        "Events": report.totals.events,
    }
    rows = [(label, f"{count:,}") for label, count in counts.items() if count is not None]
    yield text_table(("All the sites that take part", "Rows"), rows)
    if totals.missing:
        yield plain(f"Rows missing, by column: {_by_column(totals.missing)}")


def _events(report: CheckReport, site: SiteCheck) -> str:
    """Write a site's count of events, which it also withholds if it has too few patients."""
    if site.events is None:
        return "withheld" if site.min_patients else "-"
    return _count(report, site, site.events, among=site.rows)


def _criteria_table(report: CheckReport) -> Table:
    """Count the rows that fail each condition. A row may fail several, and fails on a blank."""
    rows = []
    for site in report.sites:
        if excluded := site.excluded:
            # A lone condition accounts for every row, so its count is exact.
            among = excluded.rows if len(report.criteria) > 1 else None
            failed = [_count(report, site, excluded.by_column[c], among) for c in report.criteria]
            rows.append((site.name, *failed, _count(report, site, excluded.unknown, excluded.rows)))
    criteria = [f"Failed “{words}”" for words in report.criteria.values()]
    return text_table(("Site", *criteria, "For want of a value"), rows)


def _count(report: CheckReport, site: SiteCheck, rows: int | None, among: int | None = None) -> str:
    return count_text(rows, site.min_patients, among=among, has_clusters=report.has_clusters)


def _by_column(counts: Mapping[str, int]) -> str:
    most_first = sorted(counts, key=lambda name: -counts[name])
    return listed([f"{name} {counts[name]:,}" for name in most_first], _MAX_COLUMNS)
