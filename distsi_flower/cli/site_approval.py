"""A data manager reads these words: a study before approving it, and the site's history.

`tests/site/test_approval_text.py` compares the numbers that they list with those of real runs.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from distsi_flower.data.sources import file_source, text_columns
from distsi_flower.errors import DistSIError, site_log_advice
from distsi_flower.federation.settings import SiteSettings
from distsi_flower.phrases import counted, joined, percent, printable, quoted
from distsi_flower.report.procedure import gain_in_words
from distsi_flower.settings.policy import Policy
from distsi_flower.site.approvals import Approval
from distsi_flower.site.deployed import export_of
from distsi_flower.site.differences import Difference
from distsi_flower.site.disclosure import SiteWithdraws
from distsi_flower.site.folder import SiteFolder
from distsi_flower.site.ledger import Entry, Ledger, unreadable_record
from distsi_flower.site.masking import keeps_counts
from distsi_flower.site.patient_sets import content_of
from distsi_flower.site.peer_sets import PeerSet
from distsi_flower.site.preview import Preview
from distsi_flower.site.sums import sums_for
from distsi_flower.stats.families import FAMILIES
from distsi_flower.study import Study

from .site_findings import (
    data_checks,
    differences_in_words,
    differences_of,
    patients_in_words,
    small_cells_in_words,
)

_MEND_FIRST = (
    "Look into these before your site first answers. A correction after that differs from what was "
    "sent, which can show the corrected patients:"
)


class Screen(NamedTuple):
    """A Screen has the `lines` and `warnings` to show, and the `differences` that those explain.

    It is of the table's `export`, in which the study reads this `content`, if it can be read.
    """

    lines: list[str]
    warnings: list[str]
    differences: list[Difference]
    export: str | None
    content: str | None


def study_in_words(study: Study, site_folder: SiteFolder) -> Screen:
    """Say what the study would use, send and show at this site."""
    settings, name = site_folder.settings(), site_folder.invitation().name
    lines = [f"Study {study.scope.fingerprint}", "", "It uses:", *_bulleted(_uses(study))]
    findings: list[str] = []
    warnings, differences, export, content, preview = [], [], None, None, None
    try:
        with site_log_advice("`distsi site try` shows the detail."):
            raw = file_source(settings.data)(text_columns(study))
            preview = Preview(name, raw, study.scope, settings.policy)
            cohort = preview.cohort
        export, content, table = export_of(settings), content_of(cohort.table), cohort.table
        candidates = joined(list(table.predictors.positions)) or "none"
        patients = counted(table.patients.count(cohort.rows), "patient")
        lines += [
            f"- These columns as candidate predictors: {candidates}.",
            f"- {len(cohort.rows):,} of the {raw.rows:,} rows in your table, of {patients}.",
            *_bulleted(patients_in_words(preview)),
        ]
        if checks := _bulleted(data_checks(study, preview)):
            findings += ["", _MEND_FIRST, *checks]
        if cells := small_cells_in_words(preview):
            findings += ["", *cells]
        differences = differences_of(preview, site_folder, export)
    except SiteWithdraws as reason:
        lines.append(f"- As things are, this site would sit out: {reason}.")
    except DistSIError as error:
        warnings.append(f"As things are, this site would refuse the study. {error}")
        with suppress(DistSIError):
            if preview and (gained := preview.patients_gained_by_trust()) and not content:
                warnings.append(gain_in_words(gained, counts_first=study.scope.counts_first))
    lines += ["", "This site would send no row and no identifier. It would send:"]
    lines += _bulleted(numbers_sent(study, name, settings))
    if name != study.penalty.tuning_site:
        lines += ["", "What those numbers can still show:", *_bulleted(risks(study, settings))]
    lines += ["", "`distsi site try` prints each of those messages in full.", *findings]
    if differences:
        lines += ["", *differences_in_words(differences)]
        warnings.append(
            f"Under {settings.policy.min_patients} patients make each difference above. The centre "
            "could subtract the replies, and may read those patients' values. The ledger refuses "
            "that, unless you approve with `--allow-difference`. It then accepts any difference in "
            "those patients, in later studies too."
        )
    return Screen(plain_lines(lines), plain_lines(warnings), differences, export, content)


def plain_lines(lines: Iterable[str]) -> list[str]:
    """Keep a name from starting a line of its own, by a line end or by a screenful of spaces."""
    return [re.sub(r"(?<=\S) {3,}", "  ", printable(line)) for line in lines]


def _bulleted(lines: Iterable[str]) -> list[str]:
    return [f"- {line}" for line in lines]


def _uses(study: Study) -> Iterator[str]:
    event = f", where {' or '.join(study.event)} is the event" if study.event else ""
    yield f"{study.outcome} as the outcome of a {FAMILIES[study.family].regression} model{event}."
    for column, use in (
        (study.time, "to order the patients in time"),
        (study.entry, "to say when each is first at risk"),
        (study.offset, "as an offset"),
        (study.exposure, "as the time at risk"),
        (study.cluster, "to tell which rows are one patient's"),
    ):
        if column:
            yield f"{column} {use}."
    if study.where:
        conditions = [each.in_words(column) for column, each in study.where.items()]
        yield f"Only the patients with {'; '.join(conditions)}."
    for column, markers in study.missing_markers().items():
        if markers:
            yield f"{joined(markers)} as standing for missing, in {column or 'every column'}."
    built = [
        *(f"the {kind} of {column}" for column, kind in study.transform.items()),
        *(f"a curve in {column}" for column in study.splines),
        *(f"the product of {one} and {other}" for one, other in study.interactions),
    ]
    if study.keeps_incomplete:
        built.append("a mark for each missing cell")
    if built:
        yield f"Terms that it builds: {joined(built)}."


def peers_in_words(refused: PeerSet) -> list[str]:
    """Say what a data manager accepts by allowing a set of sites that the site has refused."""
    changed = (
        f"The sites that came or went, or have a new key, are {quoted(refused.changed, 100)}."
        if refused.changed
        else "An earlier release did not record those sites, but logs/site.sent.log has them."
    )
    lines = [
        "This site was asked for a secure sum among:",
        *_bulleted(f"{name!r}, whose key is {key}" for key, name in refused.sites.items()),
        "",
        f"It has summed what may be the same patients among other sites. {changed}",
        "The centre could subtract the two totals, and read the sums of the sites that came or "
        "went. If such a site trusts secure sums, no guard protects its patients in those sums. "
        "Allow this only if each of them has agreed. It then holds for every study among the sites "
        "above.",
    ]
    return plain_lines(lines)


def history_in_words(site_folder: SiteFolder, warn: Callable[[str], None]) -> list[str]:
    """Describe each study that was approved or asked, the latest last."""
    approvals, asked = site_folder.approvals().all(warn), dict[str, list[Entry]]()
    ledger = Ledger(site_folder.ledger)
    for path in ledger.cut_sets():
        warn(str(unreadable_record(path)))
    for entry in ledger.history(warn):
        asked.setdefault(entry.study, []).append(entry)
    latest = {study: each.approved for study, each in approvals.items()}
    latest |= {study: entries[-1].time for study, entries in asked.items()}
    lines = []
    for study in sorted(latest, key=latest.__getitem__):
        lines += [*_history_of(study, approvals.get(study), asked.get(study, [])), ""]
    return plain_lines(lines[:-1]) or ["No study has been approved here, and none has been asked."]


def _history_of(study: str, approval: Approval | None, entries: list[Entry]) -> Iterator[str]:
    task = approval and approval.scope.task
    about = f"{task.outcome}, {task.family}" if task else entries[0].about
    yield f"{study or '(unnamed)'}  {about}"
    if approval is None:
        yield "  Never approved"
    else:
        is_allowed = approval.accepts_a_difference or approval.allowed_export
        allowance = ", allowing a small difference" if is_allowed else ""
        withdrawal = f", and withdrawn {_when(approval.withdrawn)}" if approval.withdrawn else ""
        yield f"  Approved {_when(approval.approved)}{allowance}{withdrawal}"
    runs: dict[str, list[Entry]] = {}
    for entry in entries:
        runs.setdefault(entry.run, []).append(entry)
    for run, own in runs.items():
        replies = Counter(each.reply for each in own)
        answered = len(own) - replies["refusal"] - replies["withdrawal"]
        yield f"  Run {run}, {_when(own[0].time)}: asked {len(own)}, answered {answered}"
        reasons = dict.fromkeys((each.reply, each.reason) for each in own if each.reason)
        for reply, reason in reasons:
            yield f"    {'Refused' if reply == 'refusal' else 'Sat out'}: {reason}"


def _when(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


def numbers_sent(study: Study, name: str, settings: SiteSettings) -> Iterator[str]:
    """Say what the site of this `name` would send, in the order of the rounds."""
    yield from _description(study, settings.policy)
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
        if not kind.goes_beside_masks:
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
        for kind in sums_for(study.scope):
            if kind.goes_beside_masks and settings.policy.sends_own_estimates:
                yield from kind.words(study.scope, selects=selects)
        if settings.policy.trust_secure_sums:
            yield (
                "If the centre or another site has release 0.2.0, your description has counts as "
                "well, and no term is guarded in the total."
            )


def _description(study: Study, policy: Policy) -> Iterator[str]:
    has_counts, fewest = not keeps_counts(study.scope, policy), policy.min_patients
    yield "The columns' names, the outcome's labels, " + (
        "the counts of rows used and dropped, the count at each level, and counts of missing "
        f"cells. A count of under {fewest} patients is withheld."
        if has_counts
        else f"and the name of each level, unless under {fewest} patients have it. No count."
    )
    yield (
        "Signs of bad data: each column's coarse typical value and spread, its codes if it has "
        "few, any repeated value far from the rest, a level that is lost with the incomplete "
        "rows, the `missing_values` that match nothing, the columns that copy each other, and "
        "notices that hold no value."
    )
    if study.cluster and has_counts:
        yield "The number of patients behind those rows."
    if study.time:
        lead = "The number of events, and a" if has_counts else "A"
        yield f"{lead} typical follow-up to the nearest power of 2."
    if study.where:
        lead = "Counts of the rows that each condition leaves out, and the" if has_counts else "The"
        yield f"{lead} levels in `where` that too few of your patients have."
    if study.splines or study.keeps_incomplete:
        yield (
            "Coarse quantiles of each column that has a curve or whose missing cells are filled, "
            "and whether a curve's column is skewed."
            + ("" if has_counts else " With them, their rows to the nearest ten.")
        )


def _selection(study: Study, *, selects: bool) -> Iterator[str]:
    yield "The names of the columns for which your policy left patients out, or changed a value."
    if study.secure_sums:
        yield "Public keys for the masks, signed with this site's key, and your policy's limits."
        return
    yield "The rows in each part of your table, and the most terms that your policy allows."
    if selects:
        share = percent(1 - study.holdout_share)
        yield (
            f"The columns that a Lasso chooses on about {share} of those rows, with that Lasso's "
            "coefficients and subgradient."
        )


def risks(study: Study, settings: SiteSettings) -> Iterator[str]:
    """Say what the guards leave open, as `docs/privacy.md` sets it out."""
    policy = settings.policy
    yield (
        f"No term of a total rests on under {policy.min_total} patients, or on one or two events. "
        "But the counts can say that one patient at some site has a trait, and had the event. A "
        "centre that alters its software can sum a rare term all the same."
        if study.secure_sums
        else "The sums can show the values of single patients who have a rare trait, such as the "
        "only one with that trait who had the event, or each of the three who have it."
    )
    yield (
        "The ledger compares studies two at a time. Three or more together, or one and another "
        "program's output, can show a patient's whole row."
    )
    if study.secure_sums and settings.peers is None:
        yield "Your config lists no `peers`, so you rely on the centre not to invent the others."
