"""These warnings about a Cox model's times and events come from the sites' descriptions."""

from collections.abc import Iterator
from itertools import chain

from distsi_flower.design.agreed import Descriptions
from distsi_flower.phrases import exclude_key, listed, placed, quoted
from distsi_flower.protocol.description import STEPS_PER_DOUBLING, Notice
from distsi_flower.spelling import fold
from distsi_flower.study import Study

# Weeks are seven days. Sites' follow-up often differs twofold, and is rounded to a power of two.
_OTHER_UNIT = 3 * STEPS_PER_DOUBLING

# Patients, and shares of them who had the event.
_MANY, _NEARLY_ALL, _USUAL_AT_MOST = 20, 0.97, 0.8
_BY_CHANCE = 1e-4

_CENSORING_WORDS = ("cens", "cnsr")

_NOTICES: dict[Notice, str] = {
    "times_like_dates": (
        "At {sites}, the values of {time} look like dates, stored as numbers of days. If so, every "
        "estimate is wrong: use the days from each patient's start of follow-up."
    ),
    "time_like_a_code": (
        "At {sites}, the largest value of {time} is far from the rest, and looks like a code such "
        "as 999. If it stands for missing, list it for that column under `missing_values`."
    ),
    "overlapping_rows": (
        "At {sites}, some patients are at risk in two rows at once. That is right for two eyes or "
        "two grafts. If the rows are one patient's successive periods, name their starts under "
        "`entry`, and check that none overlap."
    ),
    "events_before_the_end": (
        "At {sites}, many patients have an event on a row that is not their last, as when a merge "
        "copies the final status to every row. Each such row counts as an event, and every "
        "estimate is wrong. Unless events recur, mark the event in {outcome} on the row that ends "
        "in it alone, and keep no later row."
    ),
    "events_often_blank": (
        "At {sites}, many patients have no value in {outcome}, and are dropped. If they are the "
        "censored, every estimate is wrong: give each the code for no event, and in {time} the "
        "time to their last contact. A site's `recode` can fill in the code, as in "
        "`recode: {{{outcome}: {{'': 0}}}}`."
    ),
    "censored_times_unlike": (
        "At {sites}, the censored patients' values of {time} are unlike the others': they look "
        "like a code, a date or another unit. If so, every estimate is wrong. Give each the time "
        "to their last contact, in the unit of the events' times."
    ),
}


def warn_of_times(study: Study, descriptions: Descriptions) -> Iterator[str]:
    for notice, sentence in _NOTICES.items():
        if sites := [site for site, each in descriptions.items() if notice in each.notices]:
            yield sentence.format(
                sites=quoted(sites), time=repr(study.time), outcome=repr(study.outcome)
            )
    yield from _warn_of_blanks_by_outcome(study, descriptions)
    yield from _warn_of_no_censoring(descriptions)
    is_named_for_censoring = any(word in fold(study.outcome) for word in _CENSORING_WORDS)
    if study.time and is_named_for_censoring and not study.event:
        yield (
            f"A 1 in {study.outcome!r} is taken for an event, though the name suggests censoring. "
            "If 1 means censored, every estimate is wrong: add `event: 0`. If not, add `event: 1`."
        )


def _warn_of_blanks_by_outcome(study: Study, descriptions: Descriptions) -> Iterator[str]:
    by_site = {}
    for site, each in descriptions.items():
        # Where nearly all of one outcome are lost, another warning has said so.
        told = {
            name for lost in each.lost_levels if lost.column == study.outcome for name in lost.blank
        }
        blank = each.notices.get("blank_by_outcome", ())
        by_site[site] = [name for name in blank if name not in told]
    if any(by_site.values()):
        yield (
            f"Blank far more often with one outcome than with the other: {placed(by_site)}. Those "
            "patients are dropped, which biases every estimate. List such a predictor under "
            "`exclude`. Give each censored patient the time to their last contact."
        )


def _warn_of_no_censoring(descriptions: Descriptions) -> Iterator[str]:
    """Warn of sites where nearly all had the event, and the censored seem to be missing."""
    counts = {
        site: (each.events, patients)
        for site, each in descriptions.items()
        if each.events is not None
        and (patients := each.patients or each.rows or 0) >= _MANY
        # With recurring events, the count of events says nothing of the censored.
        and each.events <= patients
    }
    full = [site for site, (events, patients) in counts.items() if events >= _NEARLY_ALL * patients]
    if filtered := [
        site
        for site in full
        if (excluded := descriptions[site].excluded)
        and (excluded.unknown or 0) >= counts[site][1] / 10
    ]:
        yield (
            f"At {quoted(filtered)}, nearly every patient had the event, and `where` left many "
            "others out for want of a value. If those are the censored, as when a cause of death "
            "is blank for the living, every estimate is wrong. Give the blanks a level with a "
            "site's `recode`, as in `recode: {cause: {'': alive}}`, or remove the condition."
        )
    others = [counts[site] for site in counts if site not in full]
    share = sum(events for events, _ in others) / sum(n for _, n in others) if others else 1
    alone = [s for s in full if s not in filtered and share ** counts[s][1] < _BY_CHANCE]
    if alone and share < _USUAL_AT_MOST:
        yield (
            f"At {quoted(alone)}, nearly every patient had the event, against {share:.0%} at the "
            "other sites. If the export there lacks the censored, every estimate is wrong."
        )


def warn_of_copied_times(study: Study, descriptions: Descriptions) -> Iterator[str]:
    by_site = {site: each.notices.get("made_from_times", ()) for site, each in descriptions.items()}
    if columns := {fold(name): name for names in by_site.values() for name in names}:
        exclude = exclude_key(*study.exclude, *columns.values())
        named = study.forced_columns.union(map(fold, chain(*study.built_from().values())))
        is_named = not named.isdisjoint(columns)
        yield (
            f"These predictors seem to be made from the follow-up in {study.time!r}: "
            f"{placed(by_site)}. What is not known until the end cannot predict it, and spoils "
            f"every estimate. Leave such a column out, as with `{exclude}`"
            + (", and take it out of the study's other keys." if is_named else ".")
        )


def warn_of_time_units(study: Study, descriptions: Descriptions) -> Iterator[str]:
    steps = {site: d.follow_up for site, d in descriptions.items() if d.follow_up is not None}
    if not steps:
        return
    usual = sorted(steps, key=steps.__getitem__)[len(steps) // 2]
    if odd := [site for site in steps if abs(steps[site] - steps[usual]) >= _OTHER_UNIT]:
        typical = [
            f"{2 ** (steps[site] / STEPS_PER_DOUBLING):g} at {site!r}" for site in (usual, *odd)
        ]
        yield (
            f"The sites may count {study.time!r} in different units: a typical value is roughly "
            f"{listed(typical, 5)}. Only the order of times within a site is used, so the "
            "estimates would be the same. But if the follow-up truly differs so much, the hazard "
            "ratios average over unlike periods. A site's `multiply` converts a unit."
        )
