"""This module drafts the lines of a study file that depend on each site's complete rows."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distsi_flower.phrases import quoted
from distsi_flower.settings.policy import Policy
from distsi_flower.stats.arrays import Indices, Mask

from .incomplete import dropping_costs_much

_LARGEST_HOLDOUT = 0.5


@dataclass(frozen=True)
class SitePatients:
    """SitePatients are a site's rows that have an outcome, with each one's patient in `ids`.

    `events` marks the rows of which each part needs a few, and `gaps` those that lack each column.
    """

    ids: Indices
    events: Mask
    gaps: dict[str, Mask]

    def without(self, columns: Collection[str]) -> "SitePatients":
        return replace(self, gaps={n: rows for n, rows in self.gaps.items() if n not in columns})

    @property
    def is_complete(self) -> Mask:
        return np.asarray(~np.any([np.zeros_like(self.events), *self.gaps.values()], axis=0))

    @property
    def least_holdout(self) -> float:
        """At this share, the held-out part should have as many patients as a policy needs."""
        policy, kept = Policy(), self.is_complete
        patients, events = (len(np.unique(self.ids[rows])) for rows in (kept, kept & self.events))
        # The draw decides where the events fall, so each part should expect some to spare.
        return max(
            policy.fewest_rows / max(patients, 1), 1.5 * policy.min_patients / max(events, 1)
        )


def costly_columns(
    sites: Sequence[SitePatients], *, has_events: bool
) -> tuple[dict[str, str], list[str]]:
    """Return the columns to exclude for their gaps, each with its reason, and the warnings."""
    reasons, warnings = {}, []
    late = _known_only_after_events(sites) if has_events else []
    if late:
        reasons = dict.fromkeys(late, "known only for some outcomes")
        warnings.append(
            f"The draft excludes {quoted(late)}, which every patient with one value of the outcome "
            "lacks, so that they would all be dropped. Such a column usually follows the outcome."
        )
    if shares := _too_incomplete([site.without(late) for site in sites]):
        reasons |= {name: f"{share:.0%} missing" for name, share in shares.items()}
        warnings.append(
            "Too few patients have every column for a study to run, so the draft excludes those "
            f"that are most often missing: {quoted(shares)}. If you need one, exclude others in "
            "its place, or use `incomplete: indicate`."
        )
    return reasons, warnings


def _known_only_after_events(sites: Sequence[SitePatients]) -> list[str]:
    """Return the columns that every row without an event lacks, as with the cause of death."""
    lacking: Counter[str] = Counter()
    for site in sites:
        lacking.update({name: int(rows[~site.events].sum()) for name, rows in site.gaps.items()})
    others = sum(int(np.sum(~site.events)) for site in sites)
    return [name for name, count in lacking.items() if count == others >= Policy().fewest_rows]


def _too_incomplete(sites: Sequence[SitePatients]) -> dict[str, float]:
    """Return the columns whose gaps keep a study from running, with the share that each lacks.

    There are none if a site can be split on its complete rows, or could not be on all its rows.
    Otherwise the emptiest go, until dropping the incomplete rows costs little.
    """
    missing: Counter[str] = Counter()
    for site in sites:
        missing.update({name: int(rows.sum()) for name, rows in site.gaps.items()})
    best = _prospect([site.without(missing) for site in sites])
    if _prospect(sites) == best:
        return {}
    rows, costly = sum(len(site.ids) for site in sites), {}
    for name, count in missing.most_common():
        costly[name] = count / rows
        sites = [site.without([name]) for site in sites]
        if _prospect(sites) == best and not dropping_costs_much([_pooled_losses(sites)]):
            break
    return costly


def on_incomplete_rows(sites: Sequence[SitePatients]) -> list[str]:
    """Suggest `incomplete: indicate`, which is never set since it changes what is estimated."""
    if not dropping_costs_much([_pooled_losses([site]) for site in sites]):
        return []
    lost, rows = _pooled_losses(sites)
    return [
        "",
        f"# CHECK: {lost / rows:.0%} of the rows lack a predictor, and would be dropped. "
        "Exclude the columns that",
        "# `distsi check` names, or remove the # below to keep the rows and mark what they lack. "
        "That",
        "# needs `method: robust`, and is no cure for confounding by the missing values.",
        "# incomplete: indicate",
    ]


def on_method(sites: Sequence[SitePatients], *, needs_robust: bool) -> list[str]:
    """Choose the method and the holdout. `robust` needs a site that can be split."""
    shares = [site.least_holdout for site in sites]
    needed = min(shares)
    method = ["method: robust                # allows for effects and noise that differ by site"]
    share, remark = 0.25, "the share of each site's rows that is kept out of selection"
    is_joint = needs_robust and needed > _LARGEST_HOLDOUT
    if needed > _LARGEST_HOLDOUT:
        method = [
            "# CHECK: no site has enough patients or events to split in two, as `robust` needs.",
            "# Intervals from so few are rough. Join small sites into larger ones if you can.",
            "method: robust" if needs_robust else "method: mle",
            *(["selection: joint              # splits no site"] if is_joint else []),
        ]
    # A quarter needs some room, since a site's guards may leave out a few more patients.
    elif needed > 0.2:
        share, remark = 0.5, "the share kept out of selection: half, since the sites are small"
    small = sum(each > _LARGEST_HOLDOUT for each in shares)
    if 2 * small > len(sites) >= Policy().min_sites and not is_joint:
        method += [
            f"# CHECK: {small} of the {len(sites)} sites are too small to split, and would have no "
            "say in the selection.",
            "# To select on all their rows, use `method: robust` and remove the # from both lines "
            "below. Each",
            "# small site then needs `trust_secure_sums: true` in its policy.",
            "# selection: joint",
            "# secure_sums: true",
        ]
    return [
        *method,
        "penalty: {multiplier: 1.0}    # lower selects more; choose before you see a result",
        f"holdout: {share:<21}# {remark}",
    ]


def _prospect(sites: Sequence[SitePatients]) -> int:
    """Return 2 if some site can be split, 1 if some site can only take part, and otherwise 0."""
    needed = min(site.least_holdout for site in sites)
    return (needed <= _LARGEST_HOLDOUT) + (needed <= 1)


def _pooled_losses(sites: Sequence[SitePatients]) -> tuple[int, int]:
    """Count the rows that lack a predictor, and all the rows."""
    return sum(int(np.sum(~site.is_complete)) for site in sites), sum(len(s.ids) for s in sites)
