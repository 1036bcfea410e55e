"""A methods paragraph that says what was done, for the user to adapt."""

from collections.abc import Sequence

from distsi_flower.phrases import counted, joined, percent
from distsi_flower.record import ResultsRecord
from distsi_flower.stats.families import FAMILIES

from . import procedure
from .built_terms import criteria_sentences, outcome_label, term_sentences
from .flow import (
    events_used,
    incomplete_rows,
    ineligible_rows,
    patients_used,
    reasons_to_leave_out,
    used_sites,
)
from .section import Section
from .wording import column_of, event_of, is_prespecified

CITATION = (
    "Liu S, Panigrahi S. Selective inference with distributed data. Journal of Machine Learning "
    "Research. 2025;26. arXiv:2301.06162."
)


def methods_paragraph(record: ResultsRecord, sections: Sequence[Section]) -> str:
    sentences = [*_data(record), *term_sentences(record), *_selection(record)]
    sentences += _inference(record, sections)
    return " ".join([*sentences, f"The analysis used distsi-flower {record.release}."])


def _model(record: ResultsRecord) -> str:
    study = record.study
    regression = f"{FAMILIES[study.family].regression} regression"
    if study.time:
        entry = f", each record at risk after {study.entry}" if study.entry else ""
        is_split = any(site.selects for site in record.sites)
        parts = " and by each part into which a site split its records" if is_split else ""
        model = (
            f"the time to {study.outcome}{event_of(study)} ({study.time}{entry}) by {regression}, "
            f"stratified by site{parts}, with Efron's rule for ties"
        )
    else:
        intercepts = "site-specific intercepts" if study.intercept == "site" else "no intercept"
        model = f"{outcome_label(study)}{event_of(study)} by {regression}, with {intercepts}"
    return (
        model
        + (f" and {study.offset} as offset" if study.offset else "")
        + (f" and the log of {study.exposure} as offset" if study.exposure else "")
    )


def _on_the_outcome(record: ResultsRecord) -> list[str]:
    study = record.study
    if study.time:
        return [
            f"The event was {study.outcome}{event_of(study) or ' = 1'}. Follow-up that ended in "
            "any other way, including by another kind of event, was censored."
        ]
    if record.ratio == "risk ratio":
        return ["The outcome was 0 or 1, so the ratios are risk ratios."]
    return []


def _data(record: ResultsRecord) -> list[str]:
    study, used = record.study, used_sites(record)
    patients, events = patients_used(record), events_used(record)
    noun = "record" if study.keeps_incomplete else "complete record"
    sentences = [
        f"We modelled {_model(record)}, on {counted(record.rows_used, noun)}"
        + (f" of {counted(patients, 'patient')}" if patients else "")
        + f" at {counted(len(used), 'site')}"
        + (f", with {events.of('event')}" if events else "")
        + ". Sites shared summary statistics only.",
        *_on_the_outcome(record),
        *criteria_sentences(study),
    ]
    losses = {
        "ineligible record": ineligible_rows(record),
        "incomplete record": incomplete_rows(record),
    }
    if excluded := [count.of(kind) for kind, count in losses.items() if count.rows]:
        sentences.append(f"We excluded {joined(excluded)} at those sites.")
    if absent := len(record.sites) - len(used):
        sentences.append(f"{counted(absent, 'further site')} did not contribute to the estimates.")
    if any(site.has_left_rows_out for site in used):
        sentences.append(
            f"To protect them, sites excluded patients with {reasons_to_leave_out(study)}."
        )
    if any(site.masked for site in used):
        sentences.append(
            "Where rare values were many, a value held by very few of a site's patients was "
            "replaced there by the most common one."
        )
    return [*sentences, procedure.TOTALS_IN_METHODS] if record.totals else sentences


def _selection(record: ResultsRecord) -> list[str]:
    study, terms = record.study, counted(len(record.coefficients), "term")
    seed = f"The random seed was {study.seed}."
    if is_prespecified(record):
        fixed = f"The model was fixed beforehand ({terms}), so nothing was selected from the data."
        return [fixed, seed] if any(site.selects for site in record.sites) else [fixed]
    sentences = [*procedure.on_the_lasso(record), seed]
    if not record.coefficients:
        return [*sentences, "No term was selected."]
    forced = (
        f", with {joined(study.always_include)} always included" if study.always_include else ""
    )
    sentences.append(f"The model was {procedure.rule_of(study)}{forced} ({terms}).")
    if study.always_include:
        sentences.append(
            "An always-included term was adjusted only for the other terms of that model, and not "
            "for the candidates that were left out."
        )
    has_category = any(column_of(record, row) in record.references for row in record.coefficients)
    if study.method == "robust" and has_category:
        sentences.append(
            "A categorical predictor entered with all its levels, so each level is compared with "
            "the reference level alone."
        )
    return sentences


def _inference(record: ResultsRecord, sections: Sequence[Section]) -> list[str]:
    study, is_robust = record.study, record.study.method == "robust"
    if not record.coefficients:
        return []
    is_selected = not is_prespecified(record)
    numbers = f"{percent(study.level)} confidence intervals and two-sided p-values"
    variance = "a sandwich variance" if is_robust else "the model's variance"
    sentences = [
        *procedure.on_the_fit(study),
        f"Estimates, {numbers} for the coefficients of the selected model allow for the "
        f"selection, {procedure.allowance(study)}."
        if is_selected
        else f"The {numbers} are Wald's, with {variance}.",
        "They are not adjusted for multiple comparisons.",
    ]
    if any(test.p_value is not None for test in record.tests or ()):
        sentences.append(
            "A predictor of several terms has one overall p-value, from a Wald statistic on those "
            f"that could be estimated{', with the same allowance' if is_selected else ''}."
        )
    sentences += _without_a_model(record) if is_robust else _dispersion(record)
    sentences += [section.methods for section in sections if section.methods]
    if study.method in ("robust", "window") and is_selected:
        sentences.append("The method is the software's own, and has not been peer reviewed.")
    return sentences


def _dispersion(record: ResultsRecord) -> list[str]:
    study = record.study
    if study.dispersion != "estimate":
        return [f"The dispersion was fixed at {study.dispersion:g}."]
    if study.fixed_dispersion is None:
        return [f"The dispersion was estimated from Pearson residuals ({record.dispersion:.3g})."]
    return []


def _without_a_model(record: ResultsRecord) -> list[str]:
    """The target and the assumptions of a method that does not take the model to be right."""
    study = record.study
    units = f"Patients (identified by {study.cluster})" if study.cluster else "Records"
    model = "model" if is_prespecified(record) else "selected model"
    sentences = [
        f"The target is the coefficient that the {model} would have on unlimited records from "
        "these sites, in the same proportions.",
        f"{units} were assumed independent, but effects were not assumed equal across sites.",
    ]
    if study.time:
        sentences.append(
            "If hazards are not proportional, a hazard ratio is an average over this follow-up."
        )
    elif study.fixed_dispersion is None or study.dispersion != "estimate":
        sentences.append("No dispersion parameter enters the intervals.")
    return sentences
