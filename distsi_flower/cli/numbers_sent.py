"""Every number that a study would have a site send, and what they can show, in plain words.

`tests/site/test_approval_text.py` compares these lines with the replies of real runs.
"""

from collections.abc import Iterator

from distsi_flower.federation.settings import SiteSettings
from distsi_flower.phrases import percent
from distsi_flower.protocol.extras import InfluenceRequest, WindowsRequest
from distsi_flower.stats.families import FAMILIES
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
    selects = not study.is_joint and name not in study.holdout_sites
    yield from _selection(study, selects=selects)
    yield from _summaries(study, selects=selects)
    if selects and study.always_include:
        yield (
            "If every candidate is under `always_include`, no Lasso runs, and the sums are over "
            "all your rows together."
        )
    yield from _extras(study, selects=selects)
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
    has_events = FAMILIES[study.family].is_binary and not study.time
    events = ", and the number of events" if has_events else ""
    yield f"The rounded mean and standard deviation of each column of numbers{events}."
    if selects:
        share = percent(1 - study.holdout_share)
        yield (
            f"The columns that a Lasso chooses on about {share} of those rows, with that Lasso's "
            "coefficients and subgradient."
        )


def _summaries(study: Study, *, selects: bool) -> Iterator[str]:
    if study.is_joint:
        over = "all those rows, on every candidate and then on the model"
    elif selects:
        over = "that share, and over the rest, on all the sites' choices"
    else:
        over = "all those rows, on the columns that the other sites choose"
    yield (
        f"Exact sums over {over}: the number of rows, the score, the Pearson statistic, the gain "
        "in log-likelihood, and the information matrix, which holds the products of each pair of "
        "columns. They may be asked for in several rounds, at the centre's coefficients."
    )
    if not study.is_joint:
        yield "The coefficients of your own fit on those columns, where the first sums are taken."
    if not FAMILIES[study.family].is_quadratic:
        yield "If a term predicts the outcome perfectly for some rows, the counts of those rows."


def _extras(study: Study, *, selects: bool) -> Iterator[str]:
    feature = f"method: {study.method}"
    if study.is_joint:
        yield (
            "Sums that are weighted by squared residuals, for a robust variance: each candidate's "
            "squared scores, the products of each pair of the model's terms, and the products of "
            "every candidate with each of those terms."
        )
        yield "For each term, a coarse count of the patients behind its variance."
    elif feature == InfluenceRequest.feature():
        yield (
            "Sums that are weighted by squared residuals, for a robust variance: one for each "
            "term, and the products of the terms within each column."
        )
        yield "For each term, a coarse count of the patients behind its variance."
        if selects:
            yield (
                "For each term, two margins, which say how far the score could move before the "
                "Lasso chose other columns. With them, the share of your patients that selected."
            )
    elif feature == WindowsRequest.feature() and selects:
        yield (
            "For each term, a window: two numbers that say how far its estimate could move before "
            "the Lasso chose other columns."
        )
    if study.time:
        yield "Sums for a test of proportional hazards, by period of follow-up, but no time."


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
