"""This module draws a small forest plot of the sites' own estimates for each term, by a template.

matplotlib would take seconds over forty of them, each time that results are saved.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distsi_flower.phrases import counted, printable
from distsi_flower.record import Coefficient, ResultsRecord, SiteEstimates
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.estimates import wald_interval

from . import wording
from .axis import LARGEST_LOG_RATIO, ticks
from .built_terms import held_at
from .flow import used_sites
from .section import Plot

# Beyond this many sites, only the most precise have a row of their own.
MAX_NAMED = 12

_LONGEST_NAME = 18
_RIGHT, _CHARACTER_WIDTH = 286, 6.6


class Bar(NamedTuple):
    """A Bar is an interval across the plot. The `estimate` is None if it lies past an end."""

    name: str
    text: str
    lower: float
    estimate: float | None
    upper: float
    size: float


def site_plots(
    record: ResultsRecord, terms: Iterable[tuple[Coefficient, SiteEstimates]]
) -> list[Plot]:
    """Draw each term's estimates at the sites, above its pooled one."""
    return [_plot(record, pooled, found) for pooled, found in terms]


def _plot(record: ResultsRecord, pooled: Coefficient, found: SiteEstimates) -> Plot:
    from .page import fill

    sites, is_ratio = found.sites, record.ratio is not None
    estimates, errors = np.array([(site.estimate, site.std_error) for site in sites]).T
    numbers = np.column_stack([estimates, *wald_interval(estimates, errors, record.study.level)])
    by_precision = np.argsort(errors, kind="stable")
    named, others = np.sort(by_precision[:MAX_NAMED]), by_precision[MAX_NAMED:]
    overall = np.array([pooled.estimate, *pooled.limits], dtype=float)
    low, high = _limits(numbers, overall, is_ratio=is_ratio)
    longest = max(len(_shortened(site.name)) for site in used_sites(record))
    left = 12 + _CHARACTER_WIDTH * max(longest, len("999 others") if len(others) else len("Pooled"))

    def across(value: float) -> float:
        return round(left + (_RIGHT - left) * min(max((value - low) / (high - low), 0), 1), 1)

    def bar(name: str, values: Floats, size: float) -> Bar:
        estimate, lower, upper = values.tolist()
        text = ""
        if name:
            row = pooled.model_copy(update={"lower": lower, "upper": upper})
            limits = wording.interval(record, row, like=row)
            text = f"{printable(name)}: {wording.effect(record, estimate, like=row)} ({limits})"
        at = across(estimate) if low <= estimate <= high else None
        return Bar(_shortened(name), text, across(lower), at, across(upper), round(size, 1))

    marks = list(ticks(low, high, is_ratio=is_ratio, fewest=3).items())
    # Long labels need more room.
    most = (_RIGHT - left) // (_CHARACTER_WIDTH * (max(len(text) for _, text in marks) + 2))
    shown = marks[:: int(np.ceil(len(marks) / max(most, 1)))]
    i_squared = "" if found.i_squared is None else f"I² {wording.i_squared_text(found.i_squared)}, "
    svg = fill(
        "site_plot.html.jinja",
        named=[bar(sites[k].site, numbers[k], 3 + 5 * errors.min() / errors[k]) for k in named],
        others=[bar("", numbers[k], 0) for k in others[np.argsort(estimates[others])]],
        pooled=bar("Pooled", overall, 0),
        no_effect=across(0),
        ticks={across(value): text for value, text in shown},
        left=round(left, 1),
        right=_RIGHT,
    )
    return Plot(_title(record, pooled), i_squared + counted(len(sites), "site"), svg)


def _limits(sites: Floats, pooled: Floats, *, is_ratio: bool) -> tuple[float, float]:
    """Return limits that hold zero and most sites' intervals, but none that dwarfs the rest."""
    reach = 2 * np.median(np.abs(sites - pooled[0]).max(axis=1))
    ends = np.array([0, *pooled, *np.clip(sites, pooled[0] - reach, pooled[0] + reach).ravel()])
    if is_ratio:
        ends = np.clip(ends, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
    margin = 0.04 * np.ptp(ends) or 1
    return float(ends.min() - margin), float(ends.max() + margin)


def _title(record: ResultsRecord, row: Coefficient) -> str:
    column = wording.column_of(record, row)
    title, patients = row.term, held_at(record, column)
    if column in record.references:
        level = row.term.removeprefix(f"{column}=")
        title = f"{column}: {level} against {record.references[column]}"
    return printable(f"{title}, at {patients}" if patients else title)


def _shortened(name: str) -> str:
    """Cut the middle from a long name, since hospitals' names often differ only at one end."""
    text, half = printable(name), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"
