"""The methods paragraph says what was done, for the user to adapt."""

from collections.abc import Iterator, Sequence

from distsi_flower.phrases import counted, joined, percent
from distsi_flower.record import ResultsRecord
from distsi_flower.stats.families import FAMILIES

from . import procedure, rare_terms
from .built_terms import criteria_sentences, outcome_label, term_sentences
from .flow import incomplete_rows, ineligible_rows, reasons_to_leave_out, size_in_words, used_sites
from .section import Section
from .wording import column_of, event_of, is_prespecified

CITATION = (
    "Liu S, Panigrahi S. Selective inference with distributed data. Journal of Machine Learning "
    "Research. 2025;26. arXiv:2301.06162."
)


def methods_paragraph(record: ResultsRecord, sections: Sequence[Section]) -> str:
    sentences = [*_data(record), *term_sentences(record)]
    sentences += [*rare_terms.methods_sentences(record), *_selection(record)]
    sentences += _inference(record, sections) if record.coefficients else ()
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


def _data(record: ResultsRecord) -> Iterator[str]:
    study, used = record.study, used_sites(record)
    noun = "record" if study.keeps_incomplete else "complete record"
    yield f"We modelled {_model(record)}, on {size_in_words(record, noun)}."
    yield "Sites shared summary statistics only."
    if study.time:
        yield (
            f"The event was {study.outcome}{event_of(study) or ' = 1'}. Follow-up that ended in "
            "any other way, including by another kind of event, was censored."
        )
    elif record.ratio == "risk ratio":
        yield "The outcome was 0 or 1, so the ratios are risk ratios."
    yield from criteria_sentences(study)
    losses = {
        "ineligible record": ineligible_rows(record),
        "incomplete record": incomplete_rows(record),
    }
    if excluded := [count.of(kind) for kind, count in losses.items() if count.rows]:
        yield f"We excluded {joined(excluded)} at those sites."
    if absent := len(record.sites) - len(used):
        yield f"{counted(absent, 'further site')} did not contribute to the estimates."
    if any(site.has_left_rows_out for site in used):
        yield f"To protect them, sites excluded patients with {reasons_to_leave_out(study)}."
    if any(site.masked for site in used):
        yield (
            "Where rare values were many, a value held by very few of a site's patients was "
            "replaced there by the most common one."
        )
    if record.totals:
        yield procedure.TOTALS_IN_METHODS


def _selection(record: ResultsRecord) -> Iterator[str]:
    study, terms = record.study, counted(len(record.coefficients), "term")
    seed = f"The random seed was {study.seed}."
    if is_prespecified(record):
        yield f"The model was fixed beforehand ({terms}), so nothing was selected from the data."
        if any(site.selects for site in record.sites):
            yield seed
        return
    yield from (*procedure.on_the_lasso(record), seed)
    if not record.coefficients:
        yield "No term was selected."
    elif forced := joined(rare_terms.still_included(record)):
        yield f"The model was {procedure.rule_of(study)}, with {forced} always included ({terms})."
        yield (
            "An always-included term was adjusted only for the other terms of that model, and not "
            "for the candidates that were left out."
        )
    else:
        yield f"The model was {procedure.rule_of(study)} ({terms})."
    has_category = any(column_of(record, row) in record.references for row in record.coefficients)
    if study.method == "robust" and has_category:
        yield (
            "A categorical predictor entered with all its levels, so each level is compared with "
            "the reference level alone."
        )


def _inference(record: ResultsRecord, sections: Sequence[Section]) -> Iterator[str]:
    study, is_robust = record.study, record.study.method == "robust"
    numbers = f"{percent(study.level)} confidence intervals and two-sided p-values"
    variance = "a sandwich variance" if is_robust else "the model's variance"
    yield from procedure.on_the_fit(study)
    if is_selected := not is_prespecified(record):
        yield (
            f"Estimates, {numbers} for the coefficients of the selected model allow for the "
            f"selection, {procedure.allowance(study)}."
        )
    else:
        yield f"The {numbers} are Wald's, with {variance}."
    yield "They are not adjusted for multiple comparisons."
    if any(test.p_value is not None for test in record.tests or ()):
        yield (
            "A predictor of several terms has one overall p-value, from a Wald statistic on those "
            f"that could be estimated{', with the same allowance' if is_selected else ''}."
        )
    if is_robust:
        yield from _without_a_model(record)
    elif study.dispersion != "estimate":
        yield f"The dispersion was fixed at {study.dispersion:g}."
    elif study.fixed_dispersion is None:
        yield f"The dispersion was estimated from Pearson residuals ({record.dispersion:.3g})."
    yield from (section.methods for section in sections if section.methods)
    if study.method in ("robust", "window") and is_selected:
        yield "The method is the software's own, and has not been peer reviewed."


def _without_a_model(record: ResultsRecord) -> Iterator[str]:
    """State the target and the assumptions of a method that does not take the model to be right."""
    study = record.study
    units = f"Patients (identified by {study.cluster})" if study.cluster else "Records"
    model = "model" if is_prespecified(record) else "selected model"
    yield (
        f"The target is the coefficient that the {model} would have on unlimited records from "
        "these sites, in the same proportions."
    )
    yield f"{units} were assumed independent, but effects were not assumed equal across sites."
    if study.time:
        yield "If hazards are not proportional, a hazard ratio is an average over this follow-up."
    elif study.fixed_dispersion is None or study.dispersion != "estimate":
        yield "No dispersion parameter enters the intervals."
