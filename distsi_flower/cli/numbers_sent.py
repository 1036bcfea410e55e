"""Every number that a study would have a site send, and what they can show, in plain words.

`tests/site/test_approval_text.py` compares these lines with the replies of real runs.
"""

from collections.abc import Iterator

from distsi_flower.federation.settings import SiteSettings
from distsi_flower.phrases import percent
from distsi_flower.site.sums import sums_for
from distsi_flower.study import Study


def numbers_sent(study: Study, name: str, settings: SiteSettings) -> Iterator[str]:
    """The lines follow the order of the rounds, for the site of this `name`."""
    yield from _description(study, settings.policy.min_patients)
    if name == study.penalty.tuning_site:
        yield "One number, the size of the penalty that suits your rows, and nothing after that."
        return
    yield (
        "For `distsi check`, what your policy would do in a run: whether you would take part, with "
        "how many rows, and which columns have rare values or could single out a patient."
    )
    selects = study.scope.sites_select and name not in study.holdout_sites
    yield from _selection(study, selects=selects)
    for kind in sums_for(study.scope):
        yield from kind.words(study.scope, selects=selects)
    if selects and study.always_include:
        yield (
            "If every candidate is under `always_include`, no Lasso runs, and the sums are over "
            "all your rows together."
        )
    if study.secure_sums:
        yield (
            "Those sums, with the counts of the rows, patients and events in them, only inside a "
            f"mask. So the centre sees just the total over at least {settings.policy.min_sites} "
            "sites. The names and the description above are not masked."
        )


def _description(study: Study, fewest: int) -> Iterator[str]:
    yield (
        "The columns' names, the outcome's labels, the counts of rows used and dropped, the count "
        f"at each level, and counts of missing cells. A count of under {fewest} patients is "
        "withheld."
    )
    yield (
        "Signs of bad data: each column's coarse typical value and spread, its codes if it has "
        "few, any repeated value far from the rest, a level that is lost with the incomplete "
        "rows, the `missing_values` that match nothing, the columns that copy each other, and "
        "notices that hold no value."
    )
    if study.cluster:
        yield "The number of patients behind those rows."
    if study.time:
        yield "The number of events, and a typical follow-up to the nearest power of 2."
    if study.where:
        yield "Counts of the rows that each condition leaves out."
    if study.splines or study.keeps_incomplete:
        yield (
            "Coarse quantiles of each column that has a curve or whose missing cells are filled, "
            "and whether a curve's column is skewed."
        )


def _selection(study: Study, *, selects: bool) -> Iterator[str]:
    yield "The names of the columns for which your policy left patients out, or changed a value."
    if study.secure_sums:
        yield "Public keys for the masks, signed with this site's key."
        return
    yield "The rows in each part of your table, and the most terms that your policy allows."
    if selects:
        share = percent(1 - study.holdout_share)
        yield (
            f"The columns that a Lasso chooses on about {share} of those rows, with that Lasso's "
            "coefficients and subgradient."
        )


def risks(study: Study, settings: SiteSettings) -> Iterator[str]:
    """What the guards leave open, as `docs/privacy.md` sets it out."""
    policy = settings.policy
    sums = "The totals" if study.secure_sums else "The sums"
    yield (
        f"{sums} can show the values of single patients who have a rare trait, such as the only "
        "one with that trait who had the event, or each of the three who have it."
    )
    yield (
        "Together with another study, or with this one on a corrected export, they can show a "
        "patient's whole row. The ledger refuses only some such pairs."
    )
    if study.secure_sums and policy.trust_secure_sums:
        yield (
            "Your policy waives its limits on patients within the total. If one patient among all "
            "the sites has some trait, the total shows that patient's row."
        )
    if study.secure_sums and settings.peers is None:
        yield "Your config lists no `peers`, so you rely on the centre not to invent the others."
