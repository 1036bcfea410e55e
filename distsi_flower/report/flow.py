"""This module counts the rows on their way from the sites' files to the fit, and at each site.

A site withholds a small count, and never counts the patients whom its policy leaves out. A total
over such a count is only a bound, so no subtraction gives a withheld count back.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from distsi_flower.phrases import counted, quoted
from distsi_flower.record import CountedRows, ExcludedRows, ResultsRecord, SiteRecord
from distsi_flower.settings.model_keys import Task

# A longer table of sites is folded away in the report, and left out of the terminal.
MAX_SITES_LISTED = 15


@dataclass(frozen=True)
class Count:
    """A Count is of rows. As sites withhold some, the true one `may_be_more` or `may_be_fewer`."""

    rows: int
    may_be_more: bool = False
    may_be_fewer: bool = False

    @classmethod
    def total(cls, counts: Iterable["Count"]) -> "Count":
        each = list(counts)
        return cls(
            sum(count.rows for count in each),
            any(count.may_be_more for count in each),
            any(count.may_be_fewer for count in each),
        )

    @classmethod
    def sent(cls, count: int | None, min_patients: int | None, among: int | None = None) -> "Count":
        """Read a site's count. It withholds a small one, and sends all of `among` if few remain."""
        if count is None:
            return cls(1, may_be_more=True)
        return cls(count, may_be_fewer=0 < count == among and min_patients != 1)

    @property
    def is_exact(self) -> bool:
        return not (self.may_be_more or self.may_be_fewer)

    def of(self, noun: str) -> str:
        """Write the count with its noun, as in "at least 2 events"."""
        return self._bound + counted(self.rows, noun)

    @property
    def _bound(self) -> str:
        if self.may_be_fewer:
            return "about " if self.may_be_more else "at most "
        return "at least " if self.may_be_more else ""

    def __str__(self) -> str:
        return f"{self._bound}{self.rows:,}" if self.rows or self.is_exact else "not disclosed"


class Step(NamedTuple):
    """A Step counts some `rows`. Each of its `details` is some of those, and they may overlap."""

    label: str
    rows: Count
    details: tuple["Step", ...] = ()


class Flow(NamedTuple):
    """In a Flow, the rows `read` less the `losses` are those `used`, which the `parts` divide."""

    read: Step
    losses: list[Step]
    used: Step
    parts: list[Step]

    @property
    def is_exact(self) -> bool:
        return all(step.rows.is_exact for step, _ in self.steps())

    def steps(self) -> Iterator[tuple[Step, int]]:
        """Yield each step in order, with how far it is indented."""
        yield self.read, 0
        for step in self.losses:
            yield step, 1
            yield from ((detail, 2) for detail in step.details)
        yield self.used, 0
        yield from ((step, 1) for step in self.parts)


def flow_of(record: ResultsRecord) -> Flow:
    """Return the flow. Masked counts are exact, but are only of the sites that took part."""
    sites = used_sites(record)
    used, losses = Count(record.rows_used), list(_losses(record))
    where = counted(len(record.sites), "site")
    if _counted(record) and len(sites) < len(record.sites):
        where = f"the {len(sites):,} of {where} that took part"
    # Results from release 0.1.0 do not say whether every complete row was used.
    is_old = not record.totals and any(site.rows_offered is None for site in sites)
    unknown = Count(0, may_be_more=is_old)
    read = Count.total([used, unknown, *(step.rows for step in losses)])
    patients = _patients_used(record)
    whose = f", from {counted(patients, 'patient')}" if patients else ""
    return Flow(
        Step(f"Rows read at {where}", read),
        losses,
        Step(f"Rows used at {counted(len(sites), 'site')}{whose}", used),
        _parts(sites, used.rows) if any(site.selects for site in sites) else [],
    )


def _counted(record: ResultsRecord) -> CountedRows | None:
    return record.totals.counted if record.totals else None


def used_sites(record: ResultsRecord) -> list[SiteRecord]:
    return [site for site in record.sites if site.takes_part]


def size_in_words(record: ResultsRecord, noun: str) -> str:
    """Say how much was used, as in "90 rows of 40 patients at 2 sites, with 12 events"."""
    patients, events = _patients_used(record), _events_used(record)
    return (
        counted(record.rows_used, noun)
        + (f" of {counted(patients, 'patient')}" if patients else "")
        + f" at {counted(len(used_sites(record)), 'site')}"
        + (f", with {events.of('event')}" if events else "")
    )


def _patients_used(record: ResultsRecord) -> int | None:
    """Count the patients whose rows were used, if the study has `cluster` and all are known."""
    if record.totals:
        return record.totals.patients if record.study.cluster else None
    counts = [_patients(site) for site in used_sites(record)]
    return None if None in counts else sum(filter(None, counts))


def _events_used(record: ResultsRecord) -> Count | None:
    """Count a Cox model's events. A site counts those of the rows that it offers, used or not."""
    if record.totals:
        return None if record.totals.events is None else Count(record.totals.events)
    sites = used_sites(record)
    if not sites or any(site.events is None for site in sites):
        return None
    unused = Count(0, may_be_fewer=any(site.rows != site.rows_offered for site in sites))
    return Count.total(
        [unused, *(Count.sent(s.events, s.min_patients, among=s.rows_offered) for s in sites)]
    )


def incomplete_rows(record: ResultsRecord) -> Count:
    """Count the incomplete rows at the sites that were used."""
    if exact := _counted(record):
        return Count(exact.incomplete)
    return Count.total(Count.sent(s.rows_dropped, s.min_patients) for s in used_sites(record))


def ineligible_rows(record: ResultsRecord) -> Count:
    """Count the rows that `where` left out at the sites that were used."""
    return Count(sum(each.rows for each, _ in _exclusions(record)))


def _exclusions(record: ResultsRecord) -> list[tuple[ExcludedRows, int | None]]:
    """Return the counts of ineligible rows, each with the fewest patients that it would show."""
    if exact := _counted(record):
        return [(exact.excluded, 1)] if exact.excluded else []
    return [(site.excluded, site.min_patients) for site in used_sites(record) if site.excluded]


def reasons_to_leave_out(task: Task, columns: Iterable[str] | None = None) -> str:
    """List whom a policy leaves out, to follow "patients with". A site never says which it was.

    `columns` are those with the rare values or cells, if they are known.
    """
    value, cell = "a rare value", "a rare cell of an interaction" if task.interactions else ""
    if columns is not None:
        names, pairs = list(columns), {":".join(pair) for pair in task.interactions}
        plain, products = ([n for n in names if (n in pairs) == each] for each in (False, True))
        value = f"a rare value of {quoted(plain)}" if plain else ""
        cell = f"a rare cell of {quoted(products)}" if products else ""
    if value and task.keeps_incomplete:
        value += " (to lack a value, or to have one, may itself be rare)"
    mix = "a rare mix of complete and incomplete rows" if task.cluster else ""
    *others, last = filter(None, [value, cell, "a rare combination of levels", mix])
    return f"{', '.join(others)}, or {last}" if others else last


def count_text(
    count: int | None,
    min_patients: int | None = None,
    *,
    among: int | None = None,
    has_clusters: bool = False,
) -> str:
    """Write a count of rows as one site sent it. With clusters, few patients may have many rows."""
    if count is None and not min_patients:
        return "-"
    if count is None:
        return f"of <{min_patients} patients" if has_clusters else f"<{min_patients}"
    return f"{count:,}" if Count.sent(count, min_patients, among).is_exact else "all or nearly all"


def site_table(record: ResultsRecord) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return the headings, and a row for each site."""
    study, sites = record.study, record.sites
    columns = {"Site": [site.name for site in sites]}
    if record.totals:
        columns["In the sums"] = ["yes" if site.takes_part else "no" for site in sites]
        columns["Rows described"] = [count_text(site.rows_offered or None) for site in sites]
        if study.cluster:
            columns["Patients described"] = [count_text(site.patients) for site in sites]
        if study.time:
            columns["Events described"] = list(map(_events_offered, sites))
    else:
        columns["Rows used"] = [count_text(site.rows) for site in sites]
        if study.cluster:
            columns["Patients"] = [count_text(_patients(site)) for site in sites]
        if study.time:
            columns["Events"] = list(map(_events_text, sites))
    if study.where:
        columns["Not eligible"] = [f"{s.excluded.rows:,}" if s.excluded else "-" for s in sites]
    columns["Incomplete rows dropped"] = [
        count_text(s.rows_dropped, s.min_patients, has_clusters=bool(study.cluster)) for s in sites
    ]
    columns["Bytes sent"] = [f"{site.bytes_sent:,}" for site in sites]
    # A site that masks its counts has none here.
    if _counted(record):
        columns = {heading: cells for heading, cells in columns.items() if set(cells) != {"-"}}
    return list(columns), list(zip(*columns.values(), strict=True))


def _events_offered(site: SiteRecord) -> str:
    fewest = None if site.events is None else site.min_patients
    return count_text(site.events, fewest, among=site.rows_offered)


def _events_text(site: SiteRecord) -> str:
    if not site.rows or site.events is None:
        return "-"
    text = _events_offered(site)
    return text if site.rows == site.rows_offered else f"{text} of {site.rows_offered:,} offered"


def _patients(site: SiteRecord) -> int | None:
    """Return a site's patients if all its rows were used, since it counts those that it offers."""
    return site.patients if site.rows == site.rows_offered else None


def _losses(record: ResultsRecord) -> Iterator[Step]:
    """Yield the losses, whole sites first: one with hardly a complete row calls all incomplete."""
    study, used = record.study, used_sites(record)
    tuner, exact = study.penalty.tuning_site, _counted(record)
    if tuning := [site for site in record.sites if site.name == tuner]:
        yield Step("At the site that chose the penalty", _all_rows(tuning))
    absent = [site for site in record.sites if not site.takes_part and site.name != tuner]
    if absent and not exact:
        yield Step(f"At {counted(len(absent), 'site')} that sat out", _all_rows(absent))
    if study.where:
        yield _ineligible(record)
    lacking = f": no {' or no '.join(study.fixed_columns)}" if study.keeps_incomplete else ""
    yield Step(f"Incomplete{lacking}", incomplete_rows(record))
    if guarding := sum(site.has_left_rows_out for site in used):
        label = f"Left out by policy at {counted(guarding, 'site')}, to protect patients"
        yield Step(label, Count(exact.left_out) if exact else Count(0, may_be_more=True))
    if unused := sum(s.rows_offered - s.rows for s in used if s.rows_offered and s.rows):
        yield Step("In a part that its site withheld", Count(unused))


def _ineligible(record: ResultsRecord) -> Step:
    sent = _exclusions(record)
    criteria = {column: each.in_words(column) for column, each in record.study.where.items()}
    unknown = Count.total(Count.sent(each.unknown, fewest, each.rows) for each, fewest in sent)
    details = [Step("of which, for want of a value", unknown)] if unknown.rows else []
    rows = ineligible_rows(record)
    if len(criteria) == 1:
        return Step(f"Not eligible: failed “{next(iter(criteria.values()))}”", rows, tuple(details))
    failed = [
        Step(
            f"of which, failed “{words}”",
            Count.total(Count.sent(e.by_column[column], fewest, e.rows) for e, fewest in sent),
        )
        for column, words in criteria.items()
    ]
    return Step("Not eligible, for one reason or more", rows, (*failed, *details))


def _all_rows(sites: list[SiteRecord]) -> Count:
    """Count absent sites' rows, as a bound: they have not said whether a policy left any out."""
    known = sum((site.rows_offered or 0) + (site.rows_dropped or 0) for site in sites)
    ineligible = sum(site.excluded.rows for site in sites if site.excluded)
    return Count(known + ineligible, may_be_more=True)


def _parts(sites: list[SiteRecord], used: int) -> list[Step]:
    if any(site.selects and site.rows_selecting is None for site in sites):
        return []
    selecting = sum(site.rows_selecting or 0 for site in sites if site.selects)
    return [
        Step("In the selection and the estimates", Count(selecting)),
        Step("Held out: in the estimates only", Count(used - selecting)),
    ]
