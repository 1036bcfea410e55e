"""The table of characteristics, as the report prints it and as a DataFrame."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from distsi_flower.phrases import counted, printable, quoted
from distsi_flower.protocol.characteristics import MAX_COLUMNS
from distsi_flower.record import Cell, Characteristic, Characteristics, ResultsRecord
from distsi_flower.settings.term_keys import MISSING

OVERALL = "(overall)"

_SITES_ACROSS = 5
_UNKNOWN = "\N{EN DASH}"
_PARTIAL = "\N{DAGGER}"


class Row(NamedTuple):
    """A printed row. A level's is indented under its column's."""

    label: str
    cells: list[str]
    is_indented: bool = False


class Table(NamedTuple):
    headings: list[str]
    rows: list[Row]


class Section(NamedTuple):
    """`first` has the overall column. The sites are beside it if they fit, or else `by_site`."""

    first: Table
    by_site: list[Table]
    notes: list[str]


def characteristics_frame(record: ResultsRecord) -> pd.DataFrame:
    found = record.characteristics
    cells = [
        (OVERALL if site is None else site, line.column, line.level or "", *_numbers(line, site))
        for site in ((None, *found.rows) if found else ())
        for line in (found.lines if found else ())
    ]
    names = ["site", "column", "level", "rows", "count", "mean", "sd"]
    frame = pd.DataFrame(cells, columns=names).set_index(names[:3]).astype(float)
    frame.insert(2, "percent", 100 * frame["count"] / frame["rows"])
    return frame


def _cell(line: Characteristic, site: str | None) -> Cell | None:
    return line.overall if site is None else line.sites.get(site)


def _numbers(line: Characteristic, site: str | None) -> tuple[float | None, ...]:
    cell = _cell(line, site)
    return (cell.rows, cell.count, cell.mean, cell.sd) if cell else (None,) * 4


def characteristics_section(record: ResultsRecord) -> Section | None:
    if not (found := record.characteristics):
        return None
    sites = list(found.rows)
    groups = [sites[i : i + _SITES_ACROSS] for i in range(0, len(sites), _SITES_ACROSS)]
    beside = groups.pop() if len(groups) == 1 else []
    return Section(
        _table(record, found, [None, *beside]),
        [_table(record, found, group) for group in groups],
        list(_notes(record, found)),
    )


def _table(record: ResultsRecord, found: Characteristics, sites: Sequence[str | None]) -> Table:
    def totals(label: str, counts: dict[str, int]) -> Row:
        return Row(label, [f"{sum(counts.values()) if s is None else counts[s]:,}" for s in sites])

    rows = [totals("Rows" if record.study.cluster else "Patients", found.rows)]
    if record.study.cluster:
        patients = {s.name: s.patients or 0 for s in record.sites if s.name in found.rows}
        rows.append(totals("Patients", patients))
    levels = Counter(line.column for line in found.lines if line.level != MISSING)
    heading = None
    for line in found.lines:
        name, cells = printable(line.column), [_text(found, line, site) for site in sites]
        if line.level is None:
            rows.append(Row(f"{name}, mean (SD)", cells))
        elif line.column == record.study.outcome:
            rows.append(Row(f"{name}, events (%)", cells))
        elif line.level == "1" and levels[line.column] == 1:
            rows.append(Row(f"{name} = 1, n (%)", cells))
        else:
            if heading != line.column:
                rows.append(Row(f"{name}, n (%)", [""] * len(sites)))
            rows.append(Row(printable(line.level), cells, is_indented=True))
        heading = line.column
    return Table(["", *("Overall" if s is None else printable(s) for s in sites)], rows)


def _text(found: Characteristics, line: Characteristic, site: str | None) -> str:
    cell = _cell(line, site)
    if cell is None:
        return "withheld"
    if not cell.rows:
        return "not recorded"
    mark = _PARTIAL * (site is None and len(line.sites) < len(found.rows))
    if cell.count is not None:
        return f"{cell.count:,} ({100 * cell.count / cell.rows:.1f}){mark}"
    if cell.decimals is None:
        return _UNKNOWN
    form = f",.{max(cell.decimals, 0)}f"
    return f"{cell.mean:{form}} ({cell.sd:{form}}){mark}"


def _notes(record: ResultsRecord, found: Characteristics) -> Iterator[str]:
    study, sites = record.study, [site for site in record.sites if site.name in found.rows]
    cells = [cell for line in found.lines for cell in line.sites.values()]
    yield (
        "The rows that the sites offered for the model, in the columns' own units."
        + " A patient counts once for each of their rows." * bool(study.cluster)
        + " The percentage missing is of all rows, and any other is of those with a value."
        * any(line.level == MISSING for line in found.lines)
        + " Each site rounds its means and SDs, so the last digit of an overall one may be off."
        * found.has_means
    )
    if unused := [site.name for site in sites if (site.rows or 0) < found.rows[site.name]]:
        yield f"The table includes rows that the model could not use, at {quoted(unused)}."
    if partial := [line for line in found.lines if len(line.sites) < len(found.rows)]:
        silent = [site for site in found.rows if any(site not in line.sites for line in partial)]
        yield (
            f"{_PARTIAL} Without the sites that withheld it, which may be unlike the rest. A site "
            "withholds a number that would rest on few patients, as an SD does if one or two "
            f"values are extreme. Some are withheld at {quoted(silent)}."
        )
    if any(cell.rows and cell.count is None and cell.mean is None for cell in cells):
        yield (
            f"{_UNKNOWN} None among these rows, but the site may have some: its policy leaves out "
            "or masks the patients who have a rare value."
        )
    if masked := [site.name for site in sites if site.masked]:
        yield f"At {quoted(masked)}, some patients at a rare level count under the commonest one."
    if study.time and (full := [s.name for s in sites if s.events == found.rows[s.name]]):
        yield f"At {quoted(full)}, a very few censored rows may be counted among the events."
    if not found.has_means:
        yield "The sites sent no means, so the table has only what their descriptions count."
    if found.columns_omitted:
        yield (
            f"The table omits {counted(found.columns_omitted, 'column')}. With over {MAX_COLUMNS} "
            "candidates, it describes only those that are always included."
        )
