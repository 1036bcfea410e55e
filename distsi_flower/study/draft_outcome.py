"""This module drafts the lines of a study file that are about the outcome and its times."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distsi_flower.data.columns import labels_of
from distsi_flower.data.patterns import MARKERS, MAX_CODES, NO, YES, has_word, is_numeral
from distsi_flower.data.raw import Labels, RawTable
from distsi_flower.errors import InputError
from distsi_flower.phrases import listed, quoted
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import fold, level_key
from distsi_flower.stats.arrays import Mask

from .draft_yaml import comment, yaml_list, yaml_text

_TIME_WORDS = {"time", "days", "weeks", "months", "years", "fu", "followup", "follow", "stop"}
_TIME_NAME = re.compile(r"(fu|surv|os|pfs|event|obs|follow|s)(time|days|months)|tstop|tte")
_ENTRY_WORDS = {"entry", "start", "tstart"}
_MAX_SITES_SHOWN = 12
_YES_IS_THE_EVENT = 'event: "yes"  # counted as 1, with TRUE, Y and 1'


class Model(NamedTuple):
    """A Model has its `lines`, and each site's `events`, or else its rows of an unusual value."""

    lines: list[str]
    events: dict[str, Mask]
    has_events: bool


def on_outcome(
    named: Mapping[str, str],
    tables: Sequence[RawTable],
    by_site: Mapping[str, Labels],
    numbers: Sequence[str],
) -> Model:
    """Choose the family from the outcome `by_site`. `numbers` are columns that could be times."""
    keys, common = _outcome_values(tables, named["outcome"])
    if not (time := named.get("time")):
        # Two values, or three with a competing event.
        has_events = len(keys) <= 3 or _are_yes_and_no(keys)
        lines = _on_family(keys, common) + (_on_possible_times(numbers) if has_events else [])
        return Model(lines, {site: _is_unusual(own) for site, own in by_site.items()}, has_events)
    on_event, event = _cox_event(named["outcome"], keys, common)
    events = {
        site: own.where([level_key(label) in event for label in own.labels])
        for site, own in by_site.items()
    }
    lines = ["family: cox", *on_event, *_on_events(events), f"time: {yaml_text(time)}"]
    entry = named.get("entry")
    lines += [f"entry: {yaml_text(entry)}"] if entry else _on_possible_entries(numbers)
    return Model(lines, events, has_events=True)


def _is_unusual(outcome: Labels) -> Mask:
    return np.asarray(outcome.codes != np.bincount(outcome.codes, minlength=1).argmax())


def _outcome_values(tables: Sequence[RawTable], name: str) -> tuple[set[str], list[str]]:
    """Return the outcome's level keys, and its labels that are not rare, commonest first."""
    counts: Counter[str] = Counter()
    for table in tables:
        for j in (j for j, each in enumerate(table.names) if fold(each) == fold(name)):
            labels, _ = labels_of(table.numbers[:, j], table.texts.get(j))
            counts.update(dict(zip(labels.labels, labels.counts().tolist(), strict=True)))
    known = [(label, n) for label, n in counts.most_common() if fold(label) not in MARKERS]
    common = [label for label, n in known if n >= Policy().min_patients]
    return {level_key(label) for label, _ in known}, common


def _on_family(keys: set[str], common: list[str]) -> list[str]:
    if keys <= {"0", "1"}:
        return ["family: binomial  # the outcome is 0 or 1"]
    if _are_yes_and_no(keys):
        return ["family: binomial", _YES_IS_THE_EVENT]
    is_numeric = sum(map(is_numeral, keys)) > len(keys) / 2
    if common and (len(keys) == 2 or not is_numeric):
        return [
            "family: binomial",
            f"# CHECK: this is only the rarest of {yaml_list(common[:12])}.",
            f"event: {yaml_text(common[-1])}",
        ]
    if not all(key.isdigit() for key in keys) or "0" not in keys:
        return ["family: gaussian  # or binomial, or poisson"]
    lines = ["family: poisson  # CHECK: chosen because the values could be counts"]
    if len(keys) <= MAX_CODES:
        events = yaml_list(sorted(keys - {"0"}))
        lines.append(f"# If they are grades, use `family: binomial` with `event: {events}`.")
    return lines


def _are_yes_and_no(keys: set[str]) -> bool:
    return keys <= {*YES, *NO} and not keys.isdisjoint(YES) and not keys.isdisjoint(NO)


def _cox_event(outcome: str, keys: set[str], common: list[str]) -> tuple[list[str], Sequence[str]]:
    """Return the lines about the event, and the level keys that they count as an event."""
    if keys <= {"0", "1"}:
        return ["# CHECK: 1 is taken for an event. If it means censored, add `event: 0`."], ["1"]
    if _are_yes_and_no(keys):
        return [_YES_IS_THE_EVENT], YES
    if keys == {"1", "2"}:
        remark = "# CHECK: 2 is taken for an event and 1 for censoring, as in R's survival package."
        return [remark, "event: 2"], ["2"]
    are_numbers = all(map(is_numeral, keys))
    if not common or (are_numbers and len(keys) > MAX_CODES):
        raise InputError(
            f"The outcome {outcome!r} has too many values to say who had an event. For a Cox "
            "model, give that column as `--outcome`, and the length of follow-up as `--time`."
        )
    event, why = (max(common), "highest") if are_numbers else (common[-1], "rarest")
    remark = (
        f"# CHECK: this is only the {why} of {yaml_list(common[:12])}. The rest count as censoring."
    )
    return [remark, f"event: {yaml_text(event)}"], [level_key(event)]


def _on_possible_times(columns: Iterable[str]) -> list[str]:
    """Point out columns named like follow-up, but use none: "days" may precede admission."""
    names = [
        name
        for name in columns
        if (has_word(name, _TIME_WORDS) or _TIME_NAME.fullmatch(name.casefold()))
        and not has_word(name, {"age", *_ENTRY_WORDS})
    ]
    if not names:
        return []
    return [
        f"# CHECK: {quoted(names, 4)} may be the length of follow-up. If so, it is no predictor,",
        "# and you need a Cox model: run `distsi init` again, and name it after `--time`.",
    ]


def _on_possible_entries(columns: Iterable[str]) -> list[str]:
    names = [name for name in columns if has_word(name, _ENTRY_WORDS)]
    advice = "If a row is at risk only after it, add it as `entry`."
    return [f"# CHECK: {quoted(names, 4)} may be a time of entry. {advice}"] if names else []


def _on_events(by_site: Mapping[str, Mask]) -> list[str]:
    """List each site's events and rows. A study file is shared, so small counts are hidden."""
    fewest = Policy().min_patients
    counts = {site: (int(rows.sum()), len(rows)) for site, rows in by_site.items()}

    def shown(events: int, rows: int) -> str:
        if 0 < events < fewest:
            return f"under {fewest}"
        return "nearly all" if 0 < rows - events < fewest else f"{events:,}"

    sites = [f"{site} {shown(*each)} of {each[1]:,}" for site, each in counts.items()]
    lines = comment(f"Rows with an event: {listed(sites, _MAX_SITES_SHOWN)}.")
    if few := [site for site, (events, _) in counts.items() if events < fewest]:
        lines.append(
            f"# CHECK: too few events to take part at {quoted(few)}. Is the outcome coded alike?"
        )
    return lines
