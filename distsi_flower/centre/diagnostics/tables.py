"""These warnings about the sites' tables come from their descriptions alone."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import get_args

from distsi_flower.design.agreed import Descriptions, Design
from distsi_flower.design.columns import has_long_tail, median_of, views
from distsi_flower.phrases import as_yaml, grouped, placed, quoted
from distsi_flower.protocol.description import Notice, loss_in_words
from distsi_flower.record import TotalsRecord
from distsi_flower.spelling import first_spellings, fold
from distsi_flower.study import Study

_MAX_LOSSES = 8

# With fewer clusters than this, a sandwich variance is too small and too uncertain.
_FEW_CLUSTERS = 40
_MANY_ROWS_EACH = 20

_LEFT_OUT: dict[Notice, str] = {
    "date": (
        "Left out as dates or durations: {columns}. Derive a number, such as age, to use a date. "
        "A duration counts in days if you name it under `predictors`."
    ),
    "identifier": (
        "Left out as identifiers or free text: {columns}. To use a column of numbers anyway, name "
        "it under `predictors`, or under `categorical` if it holds codes."
    ),
    "many_levels": (
        "Left out, with more levels than the policy of {sites} allows: {columns}. Group the levels."
    ),
}
_READING: dict[Notice, str] = {
    "guessed_encoding": (
        "The file at {sites} is not UTF-8, and was read as Windows-1252. If accented letters "
        "look wrong, state its `encoding`."
    ),
    "read_as_missing": (
        "NA, NaN, NULL, a point or a spreadsheet's error value was read as missing in {columns}, "
        "at {sites}."
    ),
    "marker_as_level": (
        "A label that often means missing, such as NA, ? or #VALUE!, is used as a level of "
        "{columns}, at {sites}. If it does mean missing, list it under `missing_values`."
    ),
    "merged_numerals": (
        "Codes of equal value, such as 1 and 01, are one level of {columns}, at {sites}. If they "
        "are different codes, list the column under `exact_levels`."
    ),
    "merged_case": (
        "Labels that differ only in case, such as K21A and K21a, are one level of {columns}, at "
        "{sites}. If they are different codes, list the column under `exact_levels`."
    ),
    "unmatched_code": (
        "At {sites}, `recode` lists a code that no cell holds, for {columns}. Check the code "
        "against the file."
    ),
    "event_respelled": (
        "At {sites}, another spelling of yes or no (as in TRUE, Y or 1) was matched to `event`."
    ),
    "repeated_identifier": (
        "At {sites}, {columns} repeats, so some patients seem to have several rows. Each row is "
        "taken for another patient, which makes the intervals too short. Name the column of "
        "the patients' identifiers under `cluster`, or keep one row for each patient."
    ),
    "repeated_rows": (
        "At {sites}, most rows are copies of another. Each row is taken for another patient, "
        "which makes the intervals too short. Keep one row for each patient, or name the column "
        "of their identifiers under `cluster`."
    ),
    "offset_not_logged": (
        "At {sites}, the offset looks like a time at risk, and not like its log. If so, every "
        "estimate is wrong: name the column under `exposure` in place of `offset`."
    ),
    "zeros_blank": (
        "At {sites}, the outcome is never 0 and is often blank, and those rows are dropped. If a "
        "blank means 0, every estimate is wrong: fill it in with a site's `recode`."
    ),
    "rare_outcome_labels": (
        "At {sites}, the outcome has rare labels that count as no event. Check them for slips."
    ),
}


def warn_of_left_out_columns(descriptions: Descriptions, shared: Sequence[str]) -> Iterator[str]:
    yield from _notices(descriptions, _LEFT_OUT)
    explained = {
        fold(name)
        for each in descriptions.values()
        for notice in _LEFT_OUT
        for name in each.notices.get(notice, ())
    }.union(map(fold, shared))
    offered = {site: set(map(fold, each.columns)) for site, each in descriptions.items()}
    spellings = first_spellings(name for each in descriptions.values() for name in each.columns)
    by_absence = grouped(
        (tuple(site for site in offered if key not in offered[site]), name)
        for key, name in spellings.items()
        if key not in explained
    )
    for lacking, names in by_absence.items():
        cause = f"not offered by {quoted(lacking)}" if lacking else "empty at every site"
        yield f"Left out, because {cause}: {quoted(names)}."
    # Where each of two sites lacks a column that the other has, it may be one column.
    if any(set(one) - set(two) and set(two) - set(one) for one, two in combinations(by_absence, 2)):
        yield (
            "If two of those are one column, put `rename` beside a site's file, as in "
            "`leeds: {file: leeds.csv, rename: {ITS_NAME: THE_STUDYS_NAME}}`."
        )


def warn_of_levels_in_where(descriptions: Descriptions) -> Iterator[str]:
    """Warn of a level in `where` that a site lacks, and so may write in another way."""
    sites: dict[tuple[str, str], list[str]] = {}
    for site, each in descriptions.items():
        for column, levels in each.excluded.unmatched.items() if each.excluded else ():
            for level in levels:
                sites.setdefault((column, level), []).append(site)
    for (column, level), lacking in list(sites.items())[:_MAX_LOSSES]:
        yield (
            f"`where` lists {level!r} for {column!r}, which no patient has at {quoted(lacking)}, "
            "or too few to tell. If it is written otherwise there, the wrong patients are left "
            "out or in. Make the codes alike with a site's `recode`."
        )


def warn_of_absent_columns(columns: Sequence[str], descriptions: Descriptions) -> Iterator[str]:
    """Warn of candidates that a site has no value of, as only `incomplete: indicate` allows."""
    by_absence: dict[tuple[str, ...], list[str]] = {}
    for column, at_sites in zip(columns, views(columns, descriptions), strict=True):
        if lacking := tuple(site for site, each in at_sites.items() if not each.observed):
            by_absence.setdefault(lacking, []).append(column)
    for lacking, names in by_absence.items():
        yield (
            f"Missing for every patient at {quoted(lacking)}: {quoted(names)}. Their effects rest "
            "on the other sites, and the rest are not adjusted for them there. If a column has "
            "another name there, use `rename`."
        )


def warn_of_unknown_fills(design: Design, descriptions: Descriptions) -> Iterator[str]:
    """Warn that a missing number takes 0 where no site has enough values to give a median."""
    columns = design.filled_columns()
    if unknown := [
        column
        for column, at_sites in zip(columns, views(columns, descriptions), strict=True)
        if median_of(at_sites) is None and all(each.levels is None for each in at_sites.values())
    ]:
        yield (
            f"No site has enough values of {quoted(unknown)} to give a typical one, so a missing "
            "cell counts as 0. The term for the missing cells then compares them with patients at "
            "0, and should not be quoted. The other terms' coefficients mean the same."
        )


def warn_of_long_tails(study: Study, design: Design, descriptions: Descriptions) -> Iterator[str]:
    """Warn of a spline whose tail rests on few patients, whose variance a sandwich misses."""
    columns = list(design.splines)
    if skewed := [
        column
        for column, at_sites in zip(columns, views(columns, descriptions), strict=True)
        if has_long_tail(at_sites) and not study.scale_of(column).transform
    ]:
        transform = as_yaml(study.transform | dict.fromkeys(skewed, "log1p"))
        yield (
            f"The curve of {quoted(skewed)} has a long tail that rests on few patients, so its "
            "overall p-value may be far too small. A curve in the log is safer: "
            f"`transform: {transform}`."
        )


def warn_of_reading(descriptions: Descriptions) -> Iterator[str]:
    yield from _notices(descriptions, _READING)
    yield from _warn_of_clusters(descriptions)
    known = set(get_args(Notice))
    unknown = {site: each.notices.keys() - known for site, each in descriptions.items()}
    if newer := {site: notices for site, notices in unknown.items() if notices}:
        yield (
            f"A later release at {quoted(newer)} has notices about the data that this one cannot "
            f"explain: {quoted(sorted(set().union(*newer.values())))}. Upgrade distsi-flower."
        )
    non_events = {fold(label): label for each in descriptions.values() for label in each.non_events}
    if len(non_events) > 1:
        yield (
            f"These labels of the outcome all count as no event: {quoted(non_events.values())}. "
            "If one should not, list it under `event` or `missing_values`."
        )
    if depleted := [
        site
        for site, each in descriptions.items()
        if each.has_enough_rows
        and ((each.rows_dropped or 0) > (each.rows or 0) or "mostly_missing" in each.notices)
    ]:
        yield (
            f"Over half the rows at {quoted(depleted)} are incomplete, and were dropped. "
            "`distsi check` shows which columns cost the most."
        )


def _warn_of_clusters(descriptions: Descriptions) -> Iterator[str]:
    sizes = {
        site: (each.patients, each.rows)
        for site, each in descriptions.items()
        if each.patients and each.rows and each.has_enough_rows
    }
    if not sizes:
        return
    if coarse := [
        site
        for site, (patients, rows) in sizes.items()
        if patients < _FEW_CLUSTERS and rows > _MANY_ROWS_EACH * patients
    ]:
        yield (
            f"At {quoted(coarse)}, `cluster` gives under {_FEW_CLUSTERS} patients, with over "
            f"{_MANY_ROWS_EACH} rows each on average. Check that it names the patient, and not a "
            "ward or a doctor."
        )
    if not any(each.keeps_counts for each in descriptions.values()):
        yield from _warn_of_few_clusters(*map(sum, zip(*sizes.values(), strict=True)))


def warn_of_totals(study: Study, totals: TotalsRecord) -> Iterator[str]:
    """Give the warnings that sites' own counts would have, where they are masked."""
    if study.cluster:
        yield from _warn_of_few_clusters(totals.patients, totals.rows)


def _warn_of_few_clusters(patients: int, rows: int) -> Iterator[str]:
    if patients == rows:
        yield (
            "`cluster` gives each row that is used a patient of its own. If patients do have "
            "several rows, check that it names the patient, and not the visit."
        )
    elif patients < _FEW_CLUSTERS:
        yield (
            f"`cluster` gives only {patients} patients in all. However many rows they have, a "
            "variance from so few is uncertain, and the intervals may be too short. Add patients "
            "or sites."
        )


def warn_of_lost_levels(study: Study, descriptions: Descriptions) -> Iterator[str]:
    losses = [(lost, site) for site, each in descriptions.items() for lost in each.lost_levels]
    reasons = grouped((loss_in_words(study, lost), site) for lost, site in losses)
    for reason, sites in list(reasons.items())[:_MAX_LOSSES]:
        yield f"At {quoted(sites)}{',' if len(sites) == 1 else ':'} {reason}."


def warn_of_markers(study: Study, descriptions: Descriptions) -> Iterator[str]:
    names = {fold(name): name for name in study.optional_columns()["missing_values"]}
    first, *others = (each.unused_markers for each in descriptions.values())
    absent = [set(map(fold, each.notices.get("absent", ()))) for each in descriptions.values()]
    for key, markers in first.items():
        unused = [m for m in markers if all(m in other.get(key, ()) for other in others)]
        if unused and not all(key in each for each in absent):
            where = f" for {names[key]!r}" if key in names else ""
            yield (
                f"`missing_values` lists {quoted(unused)}{where}, which matches no cell at any "
                "site, or too few to tell. Check it against the files."
            )


def warn_of_levels(design: Design) -> Iterator[str]:
    merged = grouped(
        (column, " = ".join(level.spellings.values()))
        for column, levels in design.levels.items()
        for level in levels
        if len(level.spellings) > 1
    )
    if merged:
        readings = sorted(set().union(*merged.values()))
        yield (
            f"Yes and no are spelled in several ways in {quoted(merged)}. "
            f"They are read as {quoted(readings)}."
        )
    used = {term.column for term in design.terms}
    if flat := [column for column in design.levels if column not in used]:
        yield f"Left out, because no site has enough patients at a second level: {quoted(flat)}."


def _notices(descriptions: Descriptions, wording: Mapping[Notice, str]) -> Iterator[str]:
    for notice, sentence in wording.items():
        by_site = {s: d.notices[notice] for s, d in descriptions.items() if notice in d.notices}
        if by_site:
            columns = {fold(name): name for names in by_site.values() for name in names}
            own = {site: [columns[fold(name)] for name in by_site[site]] for site in by_site}
            is_alike = "{sites}" not in sentence or len(set(map(frozenset, own.values()))) == 1
            sites = quoted(by_site) if is_alike else f"one or more of {quoted(by_site)}"
            yield sentence.format(columns=quoted(columns.values()), sites=sites) + (
                "" if is_alike else f" That is {placed(own)}."
            )
