"""These words tell a data manager what a study would meet in the site's own table."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from distsi_flower.centre.diagnostics import coding, tables, times
from distsi_flower.data.sources import file_source, text_columns
from distsi_flower.errors import DistSIError
from distsi_flower.phrases import by_reason, counted, grouped, joined, listed
from distsi_flower.protocol.approved_study import TO_AVOID_SMALL_CELLS
from distsi_flower.report.procedure import WHAT_SMALL_CELLS_SHOW, gain_in_words
from distsi_flower.site.describe import describe
from distsi_flower.site.differences import Difference
from distsi_flower.site.folder import SiteFolder
from distsi_flower.site.ledger import Ledger
from distsi_flower.site.patient_sets import PatientSet
from distsi_flower.site.preview import Preview
from distsi_flower.spelling import fold
from distsi_flower.study import Study

_NOT_YET_ANSWERED = "(approved, but not yet answered)"
_MOST_ROWS_NAMED = 6


def data_checks(study: Study, preview: Preview) -> Iterator[str]:
    """Yield the signs of bad data that the centre would report only once the site had answered."""
    own = {preview.site: describe(preview.cohort)}
    yield from coding.warn_of_far_values(own)
    yield from tables.warn_of_reading(own)
    yield from tables.warn_of_lost_levels(study, own)
    yield from times.warn_of_times(study, own)
    yield from times.warn_of_copied_times(study, own)


def small_cells_in_words(preview: Preview) -> list[str]:
    """Return a paragraph that names each small cell, if there are any."""
    study, lines = preview.study, []
    if cells := preview.small_cells():
        lines += [
            f"These groups of your patients are small. {WHAT_SMALL_CELLS_SHOW} "
            + TO_AVOID_SMALL_CELLS,
            *(f"- {cell.name}: {cell.size}." for cell in cells),
            "Your policy has `small_cells: refuse`, so this site will refuse the study."
            if preview.policy.small_cells == "refuse"
            else "To refuse such studies, put `small_cells: refuse` in your policy.",
        ]
    placed = [column for column, knots in study.task.splines.items() if isinstance(knots, int)]
    if placed and not study.counts_first:
        lines.append(
            f"The centre has yet to place the knots of {listed(placed, 8)}, so the groups between "
            "them are not counted here."
        )
    return lines


def patients_in_words(preview: Preview) -> Iterator[str]:
    """Say whether the site would sit out, and whom its guards would cost the study."""
    if isinstance(reason := preview.model, str):
        yield f"As things are, this site would sit out: {reason}."
    table = preview.cohort.table
    blank = [name for name, each in table.predictors.columns.items() if each.missing.any()]
    if blank and table.task.predictors is None:
        yield (
            "The study lists no `predictors`, so the centre will leave out any column that another "
            f"site lacks. If that is {listed(blank, 8)}, more of your rows are used, and their "
            "small groups and differences are not shown here. Ask the centre to list them."
        )
    if gained := preview.patients_gained_by_trust():
        yield gain_in_words(gained, counts_first=preview.study.counts_first)


def differences_of(preview: Preview, site_folder: SiteFolder, export: str) -> list[Difference]:
    """Return all that the ledger would refuse, or has: also beside studies yet to be answered."""
    ledger, approved = Ledger(site_folder.ledger), _approved_sets(preview, site_folder, export)
    fingerprint, fewest = preview.study.fingerprint, preview.policy.min_patients
    planned = [each for each in approved if not ledger.has(each[0])]
    found = [
        difference
        for new in preview.patient_sets(export)
        for difference in ledger.differences(new, fewest, planned=planned)
    ]
    decisions = ledger.decisions()
    refused = decisions.open_among(decisions.refused.get(fingerprint, ()))
    return found + [each for each in refused if each.export == export]


def _approved_sets(
    preview: Preview, site_folder: SiteFolder, export: str
) -> Iterator[tuple[PatientSet, str]]:
    settings, history = site_folder.settings(), Ledger(site_folder.ledger).history()
    answered = {each.study for each in history if each.request in ("statistics", "compute")}
    for name, approval in site_folder.approvals().all().items():
        is_waiting = not (approval.withdrawn or name in answered) and approval.export == export
        if is_waiting and name != preview.study.fingerprint:
            with suppress(DistSIError):
                raw = file_source(settings.data)(text_columns(approval.scope.task))
                other = Preview(preview.site, raw, approval.scope, preview.policy)
                yield from ((s, f"{name} {_NOT_YET_ANSWERED}") for s in other.patient_sets(export))


def differences_in_words(differences: Sequence[Difference]) -> list[str]:
    """Explain each difference once, under the studies that it is from."""
    whole = {(each.origin, fold(each.words)) for each in differences if not each.in_a_part}
    origins = grouped(
        (_sentence(each), each.origin)
        for each in differences
        if not (each.in_a_part and (each.origin, fold(each.words)) in whole)
    )
    lines = []
    for own, sentences in by_reason(
        {s: tuple(dict.fromkeys(o)) for s, o in origins.items()}
    ).items():
        lines.append(f"Beside the {'studies' if len(own) > 1 else 'study'} {joined(own)}:")
        lines += [f"- {each}" for each in sentences]
    return lines


def _sentence(difference: Difference) -> str:
    places = sorted({row.place + 1 for row in difference.rows if row.export == difference.export})
    rows = listed(list(map(str, places)), _MOST_ROWS_NAMED)
    return (
        difference.words
        + (", in a part of the split" if difference.in_a_part else "")
        + (f" ({counted(len(places), 'row').split()[1]} {rows} of your table)" if places else "")
        + "."
    )
