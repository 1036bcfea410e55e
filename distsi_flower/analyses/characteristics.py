"""The table of characteristics describes each column at each site, and over them all."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import product

import pandas as pd

from distsi_flower.design.columns import ColumnView, views
from distsi_flower.methods.answers import BySite
from distsi_flower.phrases import counted, quoted
from distsi_flower.protocol.cells import Flow
from distsi_flower.protocol.sums import Query
from distsi_flower.record import Cell, Characteristic, Characteristics, ResultsRecord
from distsi_flower.report.procedure import TOTALS_FOR_CHARACTERISTICS
from distsi_flower.report.rare_terms import with_merged_levels
from distsi_flower.report.section import Section, Table
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.site.sums import moments
from distsi_flower.site.sums.moments import MomentsReply, MomentsSum, decimals_of
from distsi_flower.site.sums.powers import PowersSum
from distsi_flower.stats.families import FAMILIES

from .base import Analysis, Described

_OVERALL = "(overall)"
_SITES_ACROSS = 5
_UNKNOWN = "\N{EN DASH}"
_PARTIAL = "\N{DAGGER}"


class TableOfCharacteristics(Analysis[Characteristics]):
    """This table takes its counts from the descriptions, and its means from the selections.

    Where the centre sees only totals, it takes both from those, and has no column for a site.
    """

    key = "characteristics"
    title = "Characteristics"
    numbers = Characteristics

    def with_first_sums(self, described: Described) -> list[PowersSum]:
        if not (verdict := described.verdict):
            return []
        plan, study = described.plan, described.study
        shown = set(moments.characterised_columns(plan))
        # A column that varies only outside the model's sums has passed no count.
        columns = [
            column.name
            for j, column in enumerate(verdict.layout.columns)
            if column.name in shown
            and not column.levels
            and verdict.minority(j, "exceptions").any()
        ]
        if not FAMILIES[study.family].is_binary and verdict.totals.outcome >= verdict.min_total:
            columns.append(study.outcome)
        return [PowersSum(columns=tuple(columns))] if columns else []

    def run(self, findings: Described) -> Characteristics | None:
        if not findings.study.scope.can_carry(MomentsSum):
            return _of_totals(findings, findings.verdict.totals.flow) if findings.verdict else None
        descriptions, selections = findings.descriptions, findings.selections
        contents = {site: {"moments": s.moments} for site, s in selections.items() if s.moments}
        query = Query(findings.plan, sums=(MomentsSum(),))
        sent = BySite.read(query, contents, selections).of(MomentsSum)
        rows = {site: each.rows or 0 for site, each in descriptions.items()}
        guarded = {site for site, each in descriptions.items() if "rare_values" in each.notices}
        candidates = dict.fromkeys(t.column for t in findings.design.terms if not t.factors)
        described = set(moments.characterised_columns(findings.plan))
        columns = [column for column in candidates if column in described]
        lines = list(_outcome(findings, rows, sent))
        for column, at_sites in zip(columns, views(columns, descriptions), strict=True):
            lines += _predictor(findings, column, at_sites, sent, guarded)
            if any(each.missing for each in at_sites.values()):
                missing = {
                    site: _count(each.missing, rows[site], is_guarded=site in guarded)
                    for site, each in at_sites.items()
                }
                lines.append(_counts(column, MISSING, missing))
        omitted = len(candidates) - len(columns)
        return Characteristics(
            rows=rows, lines=lines, has_means=bool(sent), columns_omitted=omitted
        )

    def without_a_model(self, described: Described) -> Characteristics | None:
        return self.run(described)

    def section(self, numbers: Characteristics, record: ResultsRecord) -> Section:
        """Put the sites beside the overall column if they fit, and otherwise in further tables."""
        sites = list(numbers.rows)
        groups = [sites[i : i + _SITES_ACROSS] for i in range(0, len(sites), _SITES_ACROSS)]
        first = _table(record, numbers, [None, *(groups.pop() if len(groups) == 1 else [])])
        tables, notes = [_table(record, numbers, each) for each in groups], _notes(record, numbers)
        more = ("The same table for each site", tables) if tables else None
        return Section(self.key, self.title, [first], list(notes), "patients", more=more)

    def section_of(self, record: ResultsRecord) -> Section | None:
        if record.totals and not record.characteristics:
            return Section(self.key, self.title, [], [TOTALS_FOR_CHARACTERISTICS], "patients")
        return super().section_of(record)


def _of_totals(findings: Described, flow: Flow) -> Characteristics:
    study, design = findings.study, findings.design
    powers = findings.at_zero.total(PowersSum) if findings.at_zero else None
    means = {
        column: _from_powers(*own) for column, own in (powers.columns if powers else {}).items()
    }
    cells: list[tuple[str, str | None, Cell | None]] = []
    if FAMILIES[study.family].is_binary:
        cells.append((study.outcome, "1", Cell(rows=flow.used, count=flow.events)))
    elif means:
        cells.append((study.outcome, None, means.get(study.outcome)))
    candidates = dict.fromkeys(term.column for term in design.terms if not term.factors)
    described = set(moments.characterised_columns(findings.plan))
    for column in filter(described.__contains__, candidates):
        counts = design.rows_at[column]
        if means and not counts.keys() - {MISSING}:
            cells.append((column, None, means.get(column)))
        for level, count in counts.items():
            rows = flow.used - (0 if level == MISSING else counts.get(MISSING, 0))
            cells.append((column, level, Cell(rows=rows, count=count)))
    return Characteristics(
        rows={},
        total_rows=flow.used,
        lines=[Characteristic(column=c, level=lv, overall=cell, sites={}) for c, lv, cell in cells],
        has_means=bool(means),
        columns_omitted=len(candidates) - len(described),
    )


def _from_powers(rows: float, total: float, squares: float) -> Cell:
    variance = max(squares - total**2 / rows, 0) / max(rows - 1, 1)
    return _mean(round(rows), total / rows, math.sqrt(variance))


def _outcome(
    findings: Described, rows: Mapping[str, int], sent: Mapping[str, MomentsReply]
) -> Iterator[Characteristic]:
    study = findings.study
    if not FAMILIES[study.family].is_binary:
        if sent:
            yield _means(study.outcome, _sent_means(study.outcome, rows, sent))
    elif study.time or sent:
        tellers = {site: findings.descriptions[site] for site in rows} if study.time else sent
        events = {
            site: Cell(rows=rows[site], count=each.events)
            for site, each in tellers.items()
            if each.events is not None
        }
        yield _counts(study.outcome, "1", events)


def _predictor(
    findings: Described,
    column: str,
    at_sites: Mapping[str, ColumnView],
    sent: Mapping[str, MomentsReply],
    guarded: Collection[str],
) -> Iterator[Characteristic]:
    unrecorded = {site: Cell(rows=0) for site, each in at_sites.items() if not each.observed}
    key = findings.study.level_key_of(column)
    counted = {site: _by_key(each.levels, key) for site, each in at_sites.items() if each.levels}

    def cells(keys: Collection[str]) -> dict[str, Cell]:
        return unrecorded | {
            site: _count(sum(n[k] for k in keys), n.total(), is_guarded=site in guarded)
            for site, n in counted.items()
        }

    if column in findings.design.levels:
        for level in findings.design.levels[column]:
            yield _counts(column, level.name, cells(level.spellings))
    elif all(each.levels is not None for each in at_sites.values() if each.observed):
        yield _counts(column, "1", cells([key("1")]))
    elif sent:
        # A column of numbers can hold only 0 and 1 at some sites.
        shares = {site: _zero_one(n[key("1")], n.total()) for site, n in counted.items()}
        observed = {site: each.observed for site, each in at_sites.items()}
        yield _means(column, _sent_means(column, observed, sent) | shares | unrecorded)


def _by_key(levels: Mapping[str, int], key: Callable[[str], str]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for label, rows in levels.items():
        counts[key(label)] += rows
    return counts


def _count(count: int, rows: int, *, is_guarded: bool) -> Cell:
    """Return a count's cell. A zero is unknown where a guard may have removed a rare value."""
    return Cell(rows=rows, count=None if is_guarded and not count else count)


def _counts(column: str, level: str, cells: dict[str, Cell]) -> Characteristic:
    rows = sum(cell.rows for cell in cells.values())
    count = sum(cell.count or 0 for cell in cells.values())
    is_guarded = any(cell.rows and cell.count is None for cell in cells.values())
    overall = _count(count, rows, is_guarded=is_guarded) if rows else None
    return Characteristic(column=column, level=level, overall=overall, sites=cells)


def _sent_means(
    column: str, rows: Mapping[str, int], sent: Mapping[str, MomentsReply]
) -> dict[str, Cell]:
    return {
        site: _mean(rows[site], *each.columns[column])
        for site, each in sent.items()
        if column in each.columns
    }


def _zero_one(ones: int, rows: int) -> Cell:
    return _mean(rows, ones / rows, math.sqrt(ones * (1 - ones / rows) / max(rows - 1, 1)))


def _mean(rows: int, mean: float, sd: float, decimals: int | None = None) -> Cell:
    decimals = decimals_of(mean, sd) if decimals is None else decimals
    return Cell(
        rows=rows, mean=round(mean, decimals) + 0.0, sd=round(sd, decimals), decimals=decimals
    )


def _means(column: str, cells: dict[str, Cell]) -> Characteristic:
    """Pool the sites' means and SDs, with no more digits than their rounding leaves."""
    known = [(c.rows, c.mean or 0, c.sd or 0, c.decimals or 0) for c in cells.values() if c.rows]
    overall = None
    if rows := sum(n for n, *_ in known):
        mean = sum(n * own for n, own, *_ in known) / rows
        squares = sum((n - 1) * sd**2 + n * (own - mean) ** 2 for n, own, sd, _ in known)
        sd = math.sqrt(squares / max(rows - 1, 1))
        step = sum(n * 10.0**-decimals for n, *_, decimals in known) / rows
        overall = _mean(rows, mean, sd, min(decimals_of(mean, sd), round(-math.log10(step))))
    return Characteristic(column=column, level=None, overall=overall, sites=cells)


def characteristics_frame(record: ResultsRecord) -> pd.DataFrame:
    found, cells = record.characteristics, []
    for site, line in product((None, *found.rows), found.lines) if found else ():
        cell = _cell(line, site)
        numbers = (cell.rows, cell.count, cell.mean, cell.sd) if cell else (None,) * 4
        cells.append((_OVERALL if site is None else site, line.column, line.level or "", *numbers))
    names = ["site", "column", "level", "rows", "count", "mean", "sd"]
    frame = pd.DataFrame(cells, columns=names).set_index(names[:3]).astype(float)
    frame.insert(2, "percent", 100 * frame["count"] / frame["rows"])
    return frame


def _cell(line: Characteristic, site: str | None) -> Cell | None:
    return line.overall if site is None else line.sites.get(site)


def _table(record: ResultsRecord, found: Characteristics, sites: Sequence[str | None]) -> Table:
    def totals(label: str, counts: dict[str, int], overall: int | None) -> list[str]:
        overall = overall or sum(counts.values())
        return [label, *(f"{overall if s is None else counts[s]:,}" for s in sites)]

    rows = [totals("Rows" if record.study.cluster else "Patients", found.rows, found.total_rows)]
    indented = set()
    if record.study.cluster:
        patients = {s.name: s.patients or 0 for s in record.sites if s.name in found.rows}
        rows.append(totals("Patients", patients, record.totals.patients if record.totals else None))
    levels, heading = Counter(line.column for line in found.lines if line.level != MISSING), None
    for line in found.lines:
        if line.level is None:
            label = f"{line.column}, mean (SD)"
        elif line.column == record.study.outcome:
            label = f"{line.column}, events (%)"
        elif line.level == "1" and levels[line.column] == 1:
            label = f"{line.column} = 1, n (%)"
        else:
            if heading != line.column:
                rows.append([f"{line.column}, n (%)", *("" for _ in sites)])
            label = with_merged_levels(record, line.column, line.level, but=MISSING)
            indented.add(len(rows))
        rows.append([label, *(_text(found, line, site) for site in sites)])
        heading = line.column
    return Table(["", *("Overall" if s is None else s for s in sites)], rows, indented)


def _text(found: Characteristics, line: Characteristic, site: str | None) -> str:
    cell = _cell(line, site)
    if cell is None:
        return "withheld"
    if not cell.rows:
        return "not recorded"
    mark = _PARTIAL if site is None and len(line.sites) < len(found.rows) else ""
    if cell.count is not None:
        return f"{cell.count:,} ({100 * cell.count / cell.rows:.1f}){mark}"
    if cell.decimals is None:
        return _UNKNOWN
    form = f",.{max(cell.decimals, 0)}f"
    return f"{cell.mean:{form}} ({cell.sd:{form}}){mark}"


def _notes(record: ResultsRecord, found: Characteristics) -> Iterator[str]:
    study, sites = record.study, [site for site in record.sites if site.name in found.rows]
    cells = [cell for line in found.lines for cell in line.sites.values()]
    sentences = {
        "The rows that the sites offered for the model, in the columns' own units.": True,
        "A patient counts once for each of their rows.": study.cluster,
        "The percentage missing is of all rows, and any other is of those with a value.": any(
            line.level == MISSING for line in found.lines
        ),
        "Each site rounds its means and SDs, so the last digit of an overall one may be off.": (
            found.has_means and found.rows
        ),
        "The centre saw only totals, so no site has a column of its own.": found.total_rows,
    }
    yield " ".join(filter(sentences.get, sentences))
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
            f"The table omits {counted(found.columns_omitted, 'column')}. With over "
            f"{moments.MAX_COLUMNS} candidates, it describes only those that are always included."
        )
