"""A site describes its table, with no count that rests on too few patients."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from distsi_flower.data.columns import labels_of
from distsi_flower.data.outcome import seems_not_logged
from distsi_flower.data.patients import repeated_identifiers
from distsi_flower.data.patterns import MARKERS, MAX_CODES, is_usual_missing_code
from distsi_flower.data.raw import Labels
from distsi_flower.data.table import StudyTable
from distsi_flower.phrases import grouped
from distsi_flower.protocol.description import Exclusions, LostLevel, Notice, TableDescription
from distsi_flower.protocol.plan import Term
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Indices, Mask
from distsi_flower.stats.families import FAMILIES, GLMS

from .censoring import about_censoring, blank_by_outcome, has_blanks_for_zero
from .coding import coarse_quantiles, coding_of
from .cohort import Cohort, shareable_count
from .derived import copies, made_from_times
from .exclusions import exclusions, patients_of_the_file
from .survival import about_times, shareable_events, typical_follow_up

_MAX_LOST_LEVELS = 20
# So that a reply does not grow with the number of columns.
MAX_NAMED = 50

# A level is lost when dropping rows leaves under this share of it. It must be large enough for
# that to be no chance.
_LEFT_OF_A_LOST_LEVEL = 0.05
_MIN_AT_A_LOST_LEVEL = 10

# The share of a site's rows from which a lost level is worth a warning, if others remain.
_LARGE = 0.1


def describe(cohort: Cohort) -> TableDescription:
    table, patients = cohort.table, cohort.patients
    policy, every_row = table.policy, np.arange(table.raw.rows)
    levels = {
        name: _level_counts(cohort, name) if cohort.has_enough_patients else {}
        for name, column in table.predictors.columns.items()
        if column.labels or name in table.zero_one
    }

    def patients_in(rows: Indices) -> int:
        # Nobody can tell whose a row with no identifier is, so here each counts as a patient.
        return patients.count(rows) + int(np.count_nonzero(patients.ids[rows] < 0))

    count = partial(shareable_count, policy, patients_in, every_row)
    missing = {
        name: rows
        for name, column in table.columns.items()
        if column.missing.any() and (rows := count(column.missing))
    }
    coding, shared_patients = coding_of(cohort), policy.shareable(patients.count(cohort.rows))
    quantiles, rough_medians, skewed_splines = coarse_quantiles(cohort)
    has_times = table.task.time and cohort.has_enough_patients
    return TableDescription(
        rows=shared_patients and len(cohort.rows),
        rows_dropped=count(~np.isin(every_row, table.complete)),
        min_patients=policy.min_patients,
        has_enough_rows=cohort.has_enough_patients,
        columns=tuple(table.predictors.positions),
        levels=levels,
        zero_one=tuple(name for name in levels if name in table.zero_one),
        missing=missing,
        non_events=table.outcome.non_events,
        notices=_notices(cohort, levels, missing, coding.constant),
        patients=(shared_patients or None) if table.task.cluster else None,
        events=shareable_events(cohort) if has_times else None,
        follow_up=typical_follow_up(cohort) if has_times else None,
        excluded=exclusions(table),
        filled=_filled(cohort)
        if cohort.has_enough_patients and table.task.keeps_incomplete
        else {},
        quantiles=quantiles,
        rough_medians=rough_medians,
        skewed_splines=skewed_splines,
        copies=copies(cohort)[:MAX_NAMED] if cohort.has_enough_patients else (),
        codes=coding.codes,
        magnitudes=coding.magnitudes,
        far_values=coding.far_values,
        lost_levels=tuple(islice(lost_levels(table), _MAX_LOST_LEVELS)),
        unused_markers=unused_markers(table),
    )


def describe_without_counts(cohort: Cohort) -> TableDescription:
    """Describe a cohort whose counts will go in a mask. No patient has been left out of it."""
    whole, outcome = describe(cohort), cohort.table.task.outcome
    notices = whole.notices | {
        "mostly_missing": tuple(whole.mostly_missing),
        # That would say that the site has no event.
        "constant": tuple(name for name in whole.notices.get("constant", ()) if name != outcome),
    }
    dropped = {"few_missing", "rare_values", "many_indicators"}
    dropped.update(each for each in ("mostly_missing", "constant") if not notices[each])
    observed = {
        name: len(cohort.rows) - whole.filled.get(name, 0)
        for name in whole.quantiles | whole.rough_medians
    }
    excluded = whole.excluded and Exclusions(
        rows=None, unknown=None, by_column={}, unmatched=whole.excluded.unmatched
    )
    return whole.model_copy(
        update=dict.fromkeys(("rows", "rows_dropped", "patients", "events"))
        | {
            "keeps_counts": True,
            "levels": {name: dict.fromkeys(counts) for name, counts in whole.levels.items()},
            "missing": {},
            "filled": {},
            "excluded": excluded,
            "notices": {each: names for each, names in notices.items() if each not in dropped},
            "quantile_rows": {name: max(round(rows, -1), 10) for name, rows in observed.items()},
        }
    )


def _level_counts(cohort: Cohort, name: str) -> dict[str, int]:
    """Count each level in the cohort after masking, so as to agree with what its sums imply."""
    labels = cohort.labels_on(name, cohort.rows)
    counts = labels.counts().tolist()
    if name in cohort.masked:
        own, fewest = cohort.table.columns[name].labels, cohort.table.policy.min_patients
        if own and cohort.patients.at_each_level(own, cohort.rows).max() < fewest:
            return {}
    skipped = MISSING if cohort.table.task.keeps_incomplete else None
    pairs = sorted(zip(labels.labels, counts, strict=True))
    return {label: n for label, n in pairs if n and label != skipped}


def _filled(cohort: Cohort) -> dict[str, int]:
    """Count each column's missing cells in the cohort, where they are guarded as a level is."""
    columns = cohort.table.predictors.columns
    counts = {name: int(cohort.is_missing(name, cohort.rows).sum()) for name in columns}
    return {name: count for name, count in counts.items() if count}


def _reference_labels(table: StudyTable, levels: dict[str, dict[str, int]]) -> list[str]:
    """Name the levels that stand for the codes under `reference`, if they are reported anyway."""
    stated = {fold(column): level for column, level in table.task.reference.items()}
    return [
        Term(column=name, level=label).name
        for name in levels
        if fold(name) in stated
        for label in table.raw.value_labels(table.predictors.positions[name], [stated[fold(name)]])
        if label in levels[name]
    ]


def _notices(
    cohort: Cohort, levels: dict[str, dict[str, int]], missing: dict[str, int], constant: list[str]
) -> dict[str, tuple[str, ...]]:
    table = cohort.table
    notices: defaultdict[Notice, list[str]] = defaultdict(list)
    for name, column in (table.filters | table.columns).items():
        for notice in column.notices:
            notices[notice].append(name)
    for name, why in table.predictors.left_out.items():
        notices[why].append(name)
    notices["empty"] = [name for name in missing if missing[name] == table.raw.rows]
    notices["reference_label"] = _reference_labels(table, levels)
    unmatched = {fold(table.raw.names[j]) for j in table.raw.unmatched}
    used = dict.fromkeys([*table.columns, *table.predictors.positions, *table.filters])
    notices["unmatched_code"] = [name for name in used if fold(name) in unmatched]
    notices["absent"] = [
        name
        for names in table.task.optional_columns().values()
        for name in names
        if fold(name) not in table.catalogue.positions and fold(name) != fold(table.task.outcome)
    ]
    notices["constant"] = constant
    if cohort.has_enough_patients and table.task.time:
        notices["made_from_times"] = made_from_times(cohort)[:MAX_NAMED]
        notices["blank_by_outcome"] = blank_by_outcome(table)[:MAX_NAMED]
    if not table.task.cluster:
        offered = table.catalogue.positions.values()
        notices["repeated_identifier"] = repeated_identifiers(table.raw, table.complete, offered)
    facts: dict[Notice, bool] = {
        "guessed_encoding": table.raw.is_guessed,
        "few_missing": any(
            each.missing.any() and name not in missing for name, each in table.columns.items()
        ),
        "many_indicators": cohort.indicator_count > 2 and not cohort.can_screen(cohort.rows),
        "rare_values": bool(cohort.masked) or cohort.has_left_rows_out,
        "repeated_rows": _has_mostly_copies(table),
    }
    if FAMILIES[table.task.family].models_rates and cohort.has_enough_patients:
        facts |= _about_rates(cohort)
    if table.task.time and cohort.has_enough_patients:
        facts |= about_times(cohort) | about_censoring(cohort)
    named = {str(notice): tuple(names) for notice, names in notices.items() if names}
    return named | {notice: () for notice in facts if facts[notice]}


def _about_rates(cohort: Cohort) -> dict[Notice, bool]:
    table, name = cohort.table, cohort.table.task.offset
    family, y = GLMS[table.task.family], table.y[cohort.rows]
    own = table.raw.numbers[cohort.rows, table.catalogue.find(name, "offset")] if name else None
    return {
        "offset_not_logged": own is not None and seems_not_logged(family, name or "", own, y),
        "zero_one_outcome": bool(np.all((y == 0) | (y == 1))),
        "zeros_blank": has_blanks_for_zero(table),
        "varying_offset": bool(y.max() <= 1 and np.ptp(table.offset[cohort.rows])),
    }


def _has_mostly_copies(table: StudyTable) -> bool:
    if table.task.cluster or not table.patients.have_several_rows:
        return False
    copies = np.bincount(table.patients.ids[table.complete])
    return bool(2 * copies[copies > 1].sum() > len(table.complete))


def lost_levels(table: StudyTable) -> Iterator[LostLevel]:
    """Yield the levels that go with the incomplete rows, since another column is blank there."""
    is_complete = np.isin(np.arange(table.raw.rows), table.complete)
    fewest = max(_MIN_AT_A_LOST_LEVEL, table.policy.min_patients)
    if np.sum(~is_complete) < fewest:
        return
    blank = {name: each.missing for name, each in table.columns.items() if each.missing.any()}
    for name, labels in _discrete_columns(table):
        counts, left = labels.counts(), labels.on(is_complete).counts()
        is_lost = (counts >= fewest) & (left < _LEFT_OF_A_LOST_LEVEL * counts)
        leaves_constant = np.count_nonzero(left[~is_lost]) < 2
        for code in np.flatnonzero(is_lost & (leaves_constant | (counts >= _LARGE * counts.sum()))):
            theirs = labels.codes == code
            others = ~theirs & (labels.codes >= 0)
            if table.patients.count(theirs) < fewest or not others.any():
                continue
            causes = tuple(
                cause
                for cause, missing in blank.items()
                if missing[theirs].mean() > 0.9 and missing[others].mean() < 0.7
            )
            if causes:
                yield LostLevel(column=name, level=labels.labels[code], blank=causes)


def unused_markers(table: StudyTable) -> dict[str, tuple[str, ...]]:
    """List the `missing_values` that match no cell, by column, and under "*" for every column.

    An unusual one that matches too few patients is listed too, or a study could ask whether any
    patient has a given value. For the same reason only the first `max_levels` are looked at.
    """
    markers = table.task.missing_markers()
    if not any(markers.values()):
        return {}
    policy, positions = table.policy, table.catalogue.positions
    used = {fold(name) for name in (*table.columns, *table.predictors.positions, *table.filters)}
    # A marker may match only rows that `where` leaves out, often because of that very marker.
    reader, patients = table.reader, table.patients
    if table.inclusion:
        reader, patients = table.inclusion.reader, patients_of_the_file(table, table.inclusion)
    # Or a study could ask whether a patient has a given identifier.
    used.discard(fold(table.task.cluster or ""))
    unused = []
    listed = [(key, marker) for key in markers for marker in markers[key]]
    for key, marker in listed[: policy.max_levels]:
        if key in positions and key not in used:
            continue
        columns = [positions[each] for each in ([key] if key else used) if each in positions]
        fewest = 1 if _is_usual(marker) else policy.min_patients
        matches: Iterator[Mask] = (reader.marked(j, marker) for j in columns)
        if not any(patients.count(rows) >= fewest for rows in matches):
            unused.append((key or "*", marker))
    return {key: tuple(own) for key, own in grouped(unused).items()}


def _is_usual(marker: str) -> bool:
    try:
        return float(marker) == 0 or is_usual_missing_code(float(marker))
    except ValueError:
        return fold(marker) in MARKERS or not any(map(str.isdigit, marker))


def _discrete_columns(table: StudyTable) -> Iterator[tuple[str, Labels]]:
    if FAMILIES[table.task.family].counts_events:
        yield table.task.outcome, labels_of(np.sign(table.y), None)[0]
    for name, column in table.predictors.columns.items():
        if column.labels:
            yield name, column.labels
            continue
        stored = table.raw.numbers[:, table.predictors.positions[name]]
        numbers = np.where(column.missing, np.nan, stored)
        if len(np.unique(numbers[:100])) <= MAX_CODES and len(np.unique(numbers)) <= MAX_CODES:
            yield name, labels_of(numbers, None)[0]
