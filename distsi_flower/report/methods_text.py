"""A methods paragraph that says what was done, for the user to adapt."""

from distsi_flower.methods import METHODS
from distsi_flower.phrases import counted, joined, percent
from distsi_flower.record import ResultsRecord
from distsi_flower.stats.families import FAMILIES
from distsi_flower.study import Study
from distsi_flower.study.aggregation import Custom, Groups, Vote

from .built_terms import criteria_sentences, outcome_label, term_sentences
from .flow import (
    events_used,
    incomplete_rows,
    ineligible_rows,
    patients_used,
    reasons_to_leave_out,
    used_sites,
)
from .wording import column_of, event_of, is_prespecified

CITATION = (
    "Liu S, Panigrahi S. Selective inference with distributed data. Journal of Machine Learning "
    "Research. 2025;26. arXiv:2301.06162."
)

_SECURE_SUMS = (
    "Each site described its columns and counts to the centre. All its later statistics were "
    "hidden by pairwise random masks (secure aggregation), so that the centre saw only their "
    "totals over the sites."
)

_ALLOWANCE_FOR_JOINT_SELECTION = (
    "by the robust method of distsi-flower, which builds on Liu and Panigrahi (2025): it "
    "conditions the pooled estimate on the randomised Lasso's choice of columns, and uses a "
    "sandwich variance"
)


def methods_paragraph(record: ResultsRecord) -> str:
    sentences = [*_data(record), *term_sentences(record), *_selection(record), *_inference(record)]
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
    return sentences + [_SECURE_SUMS] * study.secure_sums


def _selection(record: ResultsRecord) -> list[str]:
    study, terms = record.study, counted(len(record.coefficients), "term")
    seed = f"The random seed was {study.seed}."
    if is_prespecified(record):
        fixed = f"The model was fixed beforehand ({terms}), so nothing was selected from the data."
        return [fixed, seed] if any(site.selects for site in record.sites) else [fixed]
    sentences = [*(_joint_lasso if study.is_joint else _lassos_at_sites)(record), seed]
    if not record.coefficients:
        return [*sentences, "No term was selected."]
    forced = f", with {joined(study.always_include)} always included" * bool(study.always_include)
    sentences.append(f"The model was {_rule(study)}{forced} ({terms}).")
    if study.always_include:
        sentences.append(
            "An always-included term was adjusted only for the other terms of that model, and not "
            "for the candidates that were left out."
        )
    has_category = any(column_of(record, row) in record.references for row in record.coefficients)
    if METHODS[study.method].selects_whole_columns and has_category:
        sentences.append(
            "A categorical predictor entered with all its levels, so each level is compared with "
            "the reference level alone."
        )
    return sentences


def _joint_lasso(record: ResultsRecord) -> list[str]:
    study = record.study
    return [
        "One randomised Lasso was fitted at the centre to the sites' summed scores and information "
        f"at zero, with {counted(record.candidate_terms, 'candidate term')} and a penalty of "
        f"{study.penalty.multiplier or 1:g} · √(2 log p) standard deviations of each term's score.",
        "No records were held out. Instead, normal noise was added to the scores, so as to hide "
        f"{percent(study.holdout_share)} of the information from the selection.",
    ]


def _lassos_at_sites(record: ResultsRecord) -> list[str]:
    study, sentences = record.study, [_lasso(record)]
    if moved := sum(site.has_moved_rows for site in record.sites):
        sentences.append(
            f"At {counted(moved, 'site')}, records were then moved between the two parts, so that "
            "no level or outcome was held by very few patients of a part."
        )
    if tuner := study.penalty.tuning_site:
        sentences.append(f"λ was cross-validated at {tuner}, which took no further part.")
    if study.holdout_sites:
        sentences.append(f"Selection did not use {joined(study.holdout_sites)}.")
    idle = sum(not s.selects and s.name not in study.holdout_sites for s in used_sites(record))
    if idle:
        sentences.append(
            f"{counted(idle, 'site')} had too few patients or events to select, and contributed "
            "to the estimates only."
        )
    return sentences


def _lasso(record: ResultsRecord) -> str:
    study, share = record.study, percent(1 - record.study.holdout_share)
    if study.cluster:
        rows = f"all the records of a random {share} of the site's patients"
    else:
        rows = (f"a random {share} of " if study.holdout_share else "") + "the site's records"
    return (
        f"At {counted(sum(site.selects for site in record.sites), 'site')}, the Lasso "
        f"({_penalty(record)}{', standardised predictors' if study.standardize else ''}) was "
        f"fitted to {rows}, with {counted(record.candidate_terms, 'candidate term')}."
    )


def _penalty(record: ResultsRecord) -> str:
    study = record.study
    if study.penalty.per_row:
        return f"λ = {study.penalty.per_row:g} per record"
    spread = "sd(null-model residuals)" if study.offset or study.exposure else "sd(y)"
    if study.always_include and METHODS[study.method].penalty_after_forced:
        spread = "sd(residuals after the always-included terms)"
    if study.time:
        spread = "√(events / n)"
    multiplier = study.penalty.multiplier or record.tuned_multiplier
    return f"λ = {multiplier:g} · {spread} · √(2 log p / n) per record"


def _rule(study: Study) -> str:
    rule = study.aggregation
    unit = "predictor" if METHODS[study.method].selects_whole_columns else "term"
    if study.is_joint:
        return f"the {unit}s that it selected"
    if isinstance(rule, Vote):
        return f"the {unit}s that at least {counted(rule.at_least, 'site')} selected"
    if isinstance(rule, Groups):
        return f"one {unit}, drawn at random, from each group in which a site selected any"
    if isinstance(rule, Custom):
        return "a prespecified function of the sites' selections"
    return "the union of the sites' selections"


def _inference(record: ResultsRecord) -> list[str]:
    study, method = record.study, METHODS[record.study.method]
    if not record.coefficients:
        return []
    allowance = _ALLOWANCE_FOR_JOINT_SELECTION if study.is_joint else method.description
    is_selected = not is_prespecified(record)
    numbers = f"{percent(study.level)} confidence intervals and two-sided p-values"
    variance = "the model's variance" if method.assumes_model else "a sandwich variance"
    sentences = [
        f"Estimates, {numbers} for the coefficients of the selected model allow for the "
        f"selection, {allowance}."
        if is_selected
        else f"The {numbers} are Wald's, with {variance}.",
        "They are not adjusted for multiple comparisons.",
    ]
    family = FAMILIES[study.family]
    if study.is_joint and study.intercept == "site" and family.is_binary and not family.has_times:
        sentences.insert(
            0,
            "The model was fitted by modified profile likelihood, which reduces the bias from "
            "estimating an intercept for each small site.",
        )
    if any(test.p_value is not None for test in record.tests or ()):
        sentences.append(
            "A predictor of several terms has one overall p-value, from a Wald statistic on those "
            f"that could be estimated{', with the same allowance' if is_selected else ''}."
        )
    sentences += _dispersion(record) if method.assumes_model else _without_a_model(record)
    if any(test.p_value is not None for test in record.proportional_hazards or ()):
        sentences.append(
            "Proportional hazards were tested for each predictor by a score test for a trend over "
            "the order of events, after Grambsch and Therneau"
            + (", which ignores the selection." if is_selected else ".")
        )
    if record.curves and is_selected:
        sentences.append("Plotted curves and their pointwise bands do not allow for the selection.")
    if method.is_our_own and is_selected:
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
    if any(found.i_squared is not None for found in (record.site_estimates or {}).values()):
        caveat = "" if is_prespecified(record) else ", and are not corrected"
        sentences.append(f"Site-specific estimates and I² are descriptive{caveat}.")
    return sentences
