"""Every view of the results shares these numbers and sentences."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from distsi_flower.phrases import counted, joined, percent
from distsi_flower.record import MISLABELLED, UNRELIABLE, Coefficient, ResultsRecord
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.families import FAMILIES
from distsi_flower.study import Study

from . import built_terms, procedure
from .flow import size_in_words

FORCED_MARK, MOVED_MARK, UNRELIABLE_MARK = "*", "†", "‡"


def effect_name(record: ResultsRecord) -> str:
    return (record.ratio or "estimate").capitalize()


def interval_name(record: ResultsRecord) -> str:
    return f"{percent(record.study.level)} interval"


def comparisons(record: ResultsRecord) -> dict[str, list[Coefficient]]:
    """Return the baselines to show, by heading. The first is the one that ignores the selection.

    Beside a sandwich variance, the others would differ in their variance as well. There are none
    where nothing was selected, and so nothing corrected.
    """
    baselines = record.baselines
    if is_prespecified(record):
        return {}
    if baselines.sandwich is not None:
        return {"Uncorrected": baselines.sandwich}
    return {"Naive": baselines.naive, "Splitting": baselines.splitting or []}


def uncorrected(record: ResultsRecord) -> list[Coefficient]:
    """Return the estimates that ignore the selection, with the variance that the method uses."""
    baselines = record.baselines
    return baselines.naive if baselines.sandwich is None else baselines.sandwich


def is_moved(record: ResultsRecord, position: int) -> bool:
    """Say whether the correction moved this estimate by over one uncorrected standard error."""
    row, plain = record.coefficients[position], uncorrected(record)[position]
    if row.estimate is None or plain.estimate is None or plain.std_error is None:
        return False
    return abs(row.estimate - plain.estimate) > plain.std_error


def column_of(record: ResultsRecord, row: Coefficient) -> str:
    """Return a term's column. Release 0.1.0 stored none, but called a level `column=level`."""
    if row.column is not None:
        return row.column
    categories = (column for column in record.references if row.term.startswith(f"{column}="))
    return max(categories, key=len, default=row.term)


def are_forced(record: ResultsRecord) -> list[bool]:
    forced = record.study.forced_columns
    return [fold(column_of(record, row)) in forced for row in record.coefficients]


def is_prespecified(record: ResultsRecord) -> bool:
    """Say whether every candidate is under `always_include`, so that nothing was left to select."""
    return len(record.coefficients) >= record.candidate_terms and all(are_forced(record))


def has_sites_choices(record: ResultsRecord) -> bool:
    """Say whether the sites each chose terms, so that a view should show which chose what."""
    return any(site.selects for site in record.sites) and not is_prespecified(record)


def headline(record: ResultsRecord) -> str:
    return f"{title(record)}: {extent(record)}"


def title(record: ResultsRecord) -> str:
    study = record.study
    outcome = ("the time to " if study.time else "") + built_terms.outcome_label(study)
    return f"{FAMILIES[study.family].regression.capitalize()} model of {outcome}{event_of(study)}"


def event_of(study: Study) -> str:
    """Write the labels that are the event, to follow the outcome's name, if the study names any."""
    return f" = {' or '.join(study.event)}" if study.event else ""


def extent(record: ResultsRecord) -> str:
    terms, size = counted(record.candidate_terms, "term"), size_in_words(record, "row")
    if is_prespecified(record):
        return f"{terms} fixed beforehand, from {size}"
    return f"{len(record.coefficients)} of {terms} {procedure.selected(record.study)}, from {size}"


def notes(record: ResultsRecord) -> list[str]:
    """Return the notes that a reader needs in order to read the table rightly."""
    if not record.coefficients:
        return []
    study, keys = record.study, procedure.method_keys(record.study)
    is_robust = study.method == "robust"
    lines = [
        f"Nothing was selected, so the intervals and p-values need no correction ({keys}). Each "
        "coefficient is adjusted for the other terms shown."
        if is_prespecified(record)
        else f"The intervals and p-values allow for the selection ({keys}). They are "
        "for the coefficients of the selected model, each adjusted for the other terms shown."
    ]
    if is_robust:
        lines[0] += " Where an effect differs by site, they are for these sites taken together."
    if study.cluster:
        lines[0] += f" Rows with the same {study.cluster} count as one patient's."
    lines += _on_columns(record) if is_robust else _on_levels(record)
    lines += built_terms.notes(record)
    if any(_overflows(record, row.estimate, *row.limits) for row in record.coefficients):
        lines.append(
            "A ratio shown as exp(…) is too extreme to write out, as when one unit is far more "
            "than a column's range. Give that column a smaller step under `per`."
        )
    if sentences := " ".join(_on_comparisons(record)):
        lines.append(sentences)
    lines += _on_marks(record)
    if record.totals:
        lines.append(procedure.TOTALS_UNDER_ESTIMATES)
    if is_robust:
        if study.dispersion != "estimate":
            lines.append("The dispersion plays no part in these intervals.")
    elif study.fixed_dispersion is None or study.dispersion != "estimate":
        origin = "estimated" if study.dispersion == "estimate" else "fixed"
        lines.append(f"Dispersion: {record.dispersion:.4g} ({origin}).")
    return lines


def _on_comparisons(record: ResultsRecord) -> Iterator[str]:
    if "Uncorrected" in (shown := comparisons(record)):
        yield (
            "The uncorrected estimates and intervals have a robust (sandwich) variance, but ignore "
            "the selection."
        )
    elif shown:
        yield "Naive intervals ignore the selection, and are not valid."
        yield "Splitting uses held-out rows alone."
    if has_i_squared(record):
        yield (
            "I² is the share of the variation between the sites' own estimates that is beyond "
            "chance, and is only descriptive."
        )
    if has_sites_choices(record):
        yield f"Sites counts those that selected the {procedure.unit(record.study, 'column')}."
    if steps := [s for s in record.one_step_baselines if s.capitalize() in shown]:
        yield f"One-step approximation: {joined(steps)}."


def _on_marks(record: ResultsRecord) -> Iterator[str]:
    rows = record.coefficients
    if record.study.always_include and not is_prespecified(record):
        yield (
            f"{FORCED_MARK} Always included: {', '.join(record.study.always_include)}. Each is "
            "adjusted only for the others and for what the Lasso chose. The Lasso looks for what "
            "predicts the outcome and can miss a confounder, so this may not be its causal effect."
        )
    if any(row.also_carries for row in rows):
        yield (
            'A term "with" others cannot be told apart from them. Its estimate, and its column\'s '
            "overall p-value, include their effects."
        )
    marks = {mark_of(record, position) for position in range(len(rows))}
    if MOVED_MARK in marks:
        yield (
            f"{MOVED_MARK} The correction moved this estimate by over one uncorrected standard "
            "error. The selection was close, and another `seed` could change the estimate much."
        )
    if UNRELIABLE_MARK in marks:
        yield f"{UNRELIABLE_MARK} Unreliable: do not quote these numbers. A warning says why."


def mark_of(record: ResultsRecord, position: int) -> str:
    """Return the sign of the note on what the correction did to this estimate, if one applies."""
    if record.coefficients[position].status == UNRELIABLE:
        return UNRELIABLE_MARK
    return MOVED_MARK if is_moved(record, position) else ""


def _on_levels(record: ResultsRecord) -> Iterator[str]:
    shown = {column_of(record, row) for row in record.coefficients}
    if references := [f"{c}={level}" for c, level in record.references.items() if c in shown]:
        others = " together with any levels that were not selected"
        yield (
            "Each level is compared with its column's reference level"
            f"{'' if is_prespecified(record) else others}. References: {', '.join(references)}."
        )


def _on_columns(record: ResultsRecord) -> Iterator[str]:
    if not record.tests:
        return
    tested = {test.column for test in record.tests if test.p_value is not None}
    note = "An overall p-value tests that none of the terms under it has an effect"
    note += "." if is_prespecified(record) else ", and allows for the selection too."
    if left_out := [
        row.term
        for row in record.coefficients
        if not row.has_numbers and row.status != MISLABELLED and column_of(record, row) in tested
    ]:
        note += f" It leaves out the terms that have no estimate: {joined(left_out)}."
    if len(tested) < len(record.tests):
        note += " There is none where a column's terms or their covariance cannot be estimated."
    yield note


def effect(record: ResultsRecord, value: float | None, *, like: Coefficient) -> str:
    """Write a coefficient as shown, with enough decimals to resolve the interval of `like`."""
    if value is None or not like.has_numbers:
        return ""
    if math.isinf(value):
        return "unbounded"
    low, high = like.limits
    if _overflows(record, value, low, high):
        return f"exp({_resolved(value, low, high)})"
    if record.ratio:
        value, low, high = np.exp([value, low, high]).tolist()
        if value >= 1e5 or (high > 2 * low and value < 0.1):
            return f"{value:.2g}"
        if high > 2 * low:
            return f"{value:.{2 if value < 100 else 0}f}"
    return _resolved(value, low, high)


def _overflows(record: ResultsRecord, *logs: float | None) -> bool:
    is_ratio = record.ratio is not None
    return is_ratio and bool(_is_beyond_a_float(np.array(logs, dtype=float)).any())


def add_ratios(record: ResultsRecord, table: pd.DataFrame) -> None:
    """Add the exponentials of a table's estimates and limits, if the family has ratios."""
    if ratio := FAMILIES[record.study.family].ratio:
        name = ratio.replace(" ", "_")
        logs = table[["estimate", "lower", "upper"]]
        # Left empty, since infinity or zero would say that the interval is unbounded.
        overflows = _is_beyond_a_float(logs.to_numpy())
        table[[name, f"{name}_lower", f"{name}_upper"]] = np.exp(logs.mask(overflows))


def _is_beyond_a_float(logs: Floats) -> Mask:
    """Mark each finite log whose ratio would come out as zero or infinite."""
    with np.errstate(over="ignore"):
        ratios = np.exp(logs)
    return np.asarray(np.isfinite(logs) & ((ratios == 0) | np.isinf(ratios)))


def _resolved(value: float, low: float, high: float) -> str:
    if not 0 < high - low < math.inf:
        return f"{value:.3g}"
    decimals = max(1 - math.floor(math.log10(high - low)), 0 if abs(value) >= 100 else 2)
    if decimals > 7 or abs(value) >= 1e9:
        digits = math.floor(math.log10(max(abs(value) / (high - low), 1))) + 2
        return f"{value:.{digits}e}"
    return f"{value:.{decimals}f}"


def interval(record: ResultsRecord, row: Coefficient, *, like: Coefficient) -> str:
    if not row.has_numbers:
        return ""
    return " to ".join(effect(record, limit, like=like) for limit in row.limits)


def has_i_squared(record: ResultsRecord) -> bool:
    return any(each.i_squared is not None for each in (record.site_estimates or {}).values())


def i_squared_text(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"


def p_value_text(p: float | None) -> str:
    if p is None:
        return ""
    return "<0.0001" if p < 1e-4 else f"{p:.4f}" if p < 0.1 else f"{p:.2f}"
