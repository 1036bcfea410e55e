"""Warnings about a Cox model's times and events, from the sites' descriptions."""

import json
from collections.abc import Iterator

from distsi_flower.phrases import listed, placed, quoted
from distsi_flower.protocol.description import STEPS_PER_DOUBLING, Notice
from distsi_flower.spelling import fold
from distsi_flower.study import Study

from ..design import Descriptions

# Weeks are seven days. Sites' follow-up often differs twofold, and is rounded to a power of two.
_OTHER_UNIT = 3 * STEPS_PER_DOUBLING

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
    "event_on_every_row": (
        "At {sites}, nearly every patient with an event and several rows has an event on every "
        "row, as when a merge copies the final status. Each row then counts as another event, and "
        "every estimate is wrong. Unless events recur, set {outcome} to no event on all but each "
        "patient's last row."
    ),
    "events_often_blank": (
        "At {sites}, many patients have a value in {time} but none in {outcome}, and are dropped. "
        "If a blank means no event, every estimate is wrong: fill in the blanks, or give them the "
        "code for no event with a site's `recode`, as in `recode: {{{outcome}: {{'': 0}}}}`."
    ),
    "times_often_blank": (
        "At {sites}, a time is blank far more often with one outcome than with the other. Those "
        "patients are dropped, which biases every estimate. Give each censored patient the time "
        "to their last contact, and each event its time."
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
    is_named_for_censoring = any(word in fold(study.outcome) for word in _CENSORING_WORDS)
    if study.time and is_named_for_censoring and not study.event:
        yield (
            f"A 1 in {study.outcome!r} is taken for an event, though the name suggests censoring. "
            "If 1 means censored, every estimate is wrong: add `event: 0`. If not, add `event: 1`."
        )


def warn_of_copied_times(study: Study, descriptions: Descriptions) -> Iterator[str]:
    by_site = {site: each.notices.get("made_from_times", ()) for site, each in descriptions.items()}
    if columns := {fold(name): name for names in by_site.values() for name in names}:
        exclude = json.dumps([*study.exclude, *columns.values()], ensure_ascii=False)
        yield (
            f"These predictors seem to be made from the follow-up in {study.time!r}: "
            f"{placed(by_site)}. What is not known until the end cannot predict it, and spoils "
            f"every estimate. Leave such a column out, as with `exclude: {exclude}`."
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
