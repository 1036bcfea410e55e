"""This module drafts the lines of a study file that are about times to an event."""

import re
from collections.abc import Iterable, Mapping

from distsi_flower.data.patterns import has_word
from distsi_flower.phrases import listed, quoted
from distsi_flower.settings.policy import Policy

from .draft_yaml import comment

_TIME_WORDS = {"time", "days", "weeks", "months", "years", "fu", "followup", "follow", "stop"}
_TIME_NAME = re.compile(r"(fu|surv|os|pfs|event|obs|follow|s)(time|days|months)|tstop|tte")
_ENTRY_WORDS = {"entry", "start", "tstart"}
_MAX_SITES_SHOWN = 12


def on_possible_times(columns: Iterable[str]) -> list[str]:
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


def on_possible_entries(columns: Iterable[str]) -> list[str]:
    names = [name for name in columns if has_word(name, _ENTRY_WORDS)]
    advice = "If a row is at risk only after it, add it as `entry`."
    return [f"# CHECK: {quoted(names, 4)} may be a time of entry. {advice}"] if names else []


def on_events(counts: Mapping[str, tuple[int, int]]) -> list[str]:
    """List each site's events and rows. A study file is shared, so small counts are hidden."""
    fewest = Policy().min_patients

    def shown(events: int, rows: int) -> str:
        if 0 < events < fewest:
            return f"under {fewest}"
        return "nearly all" if 0 < rows - events < fewest else f"{events:,}"

    sites = [f"{site} {shown(*each)} of {each[1]:,}" for site, each in counts.items()]
    text = f"Rows with an event: {listed(sites, _MAX_SITES_SHOWN)}."
    lines = comment(text)
    if few := [site for site, (events, _) in counts.items() if events < fewest]:
        lines.append(
            f"# CHECK: too few events to take part at {quoted(few)}. Is the outcome coded alike?"
        )
    return lines
