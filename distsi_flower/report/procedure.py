"""These words tell a reader how a study selected, and how much the centre saw."""

from collections.abc import Iterator

from distsi_flower.methods import METHODS
from distsi_flower.phrases import counted, joined, percent
from distsi_flower.record import ResultsRecord
from distsi_flower.stats.families import FAMILIES
from distsi_flower.study import Study
from distsi_flower.study.aggregation import Custom, Groups, Vote

from .flow import used_sites

TOTALS_IN_METHODS = (
    "Each site described its columns to the centre. Its sums were hidden by pairwise random masks "
    "(secure aggregation), so that the centre saw only their totals over the sites."
)
TOTALS_UNDER_ESTIMATES = (
    "The sums were secure: the centre saw only totals over the sites. So a site's own estimate, "
    "and I², are shown only where it could send one, and no spreads are compared between sites."
)
TOTALS_UNDER_SITES = (
    "Under secure sums the rows that each site used are unknown. Any counts here are from the "
    "sites' descriptions."
)
TOTALS_FOR_CHARACTERISTICS = (
    "There is no table of characteristics. Under secure sums it needs the sites' masked counts, "
    "which release 0.2.0 does not send."
)
WHAT_SMALL_CELLS_SHOW = (
    "If the model has such a group, the centre could work out much of its patients' rows from that "
    "site's sums, or the row of the one who had the event."
)


def gain_in_words(patients: int, *, counts_first: bool) -> str:
    study = "" if counts_first else "`secure_sums` in the study and "
    return (
        f"With {study}`trust_secure_sums: true` in the policy, {counted(patients, 'more patient')} "
        "would count, whom the guards now leave out."
    )


def selected(study: Study) -> str:
    return "selected jointly" if study.is_joint else "selected"


def method_keys(study: Study) -> str:
    return f"method: {study.method}" + (", selection: joint" if study.is_joint else "")


def unit(study: Study, name_of_a_column: str) -> str:
    """Name what enters the model as one: a whole column under `method: robust`, or else a term."""
    return name_of_a_column if study.method == "robust" else "term"


def allowance(study: Study) -> str:
    """Say how the estimates allow for the selection, to end a sentence."""
    if not study.is_joint:
        return METHODS[study.method].description
    return (
        "by the robust method of distsi-flower, which builds on Liu and Panigrahi (2025): it "
        "conditions the pooled estimate on the randomised Lasso's choice of columns, and uses a "
        "sandwich variance"
    )


def on_the_fit(study: Study) -> Iterator[str]:
    family = FAMILIES[study.family]
    if study.is_joint and study.intercept == "site" and family.is_logistic:
        yield (
            "The model was fitted by modified profile likelihood, which reduces the bias from "
            "estimating an intercept for each small site."
        )


def on_the_lasso(record: ResultsRecord) -> Iterator[str]:
    study = record.study
    if study.is_joint:
        yield (
            "One randomised Lasso was fitted at the centre to the sites' summed scores and "
            f"information at zero, with {counted(record.candidate_terms, 'candidate term')} and a "
            f"penalty of {study.penalty.multiplier or 1:g} · √(2 log p) standard deviations of "
            "each term's score. No records were held out. Instead, normal noise was added to the "
            f"scores, so as to hide {percent(study.holdout_share)} of the information from the "
            "selection."
        )
        return
    yield _lasso(record)
    if moved := sum(site.has_moved_rows for site in record.sites):
        yield (
            f"At {counted(moved, 'site')}, records were then moved between the two parts, so that "
            "no level or outcome was held by very few patients of a part."
        )
    if tuner := study.penalty.tuning_site:
        yield f"λ was cross-validated at {tuner}, which took no further part."
    if study.holdout_sites:
        yield f"Selection did not use {joined(study.holdout_sites)}."
    if idle := sum(not s.selects and s.name not in study.holdout_sites for s in used_sites(record)):
        yield (
            f"{counted(idle, 'site')} had too few patients or events to select, and contributed "
            "to the estimates only."
        )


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
    if study.always_include and study.method == "robust":
        spread = "sd(residuals after the always-included terms)"
    if study.time:
        spread = "√(events / n)"
    multiplier = study.penalty.multiplier or record.tuned_multiplier
    return f"λ = {multiplier:g} · {spread} · √(2 log p / n) per record"


def rule_of(study: Study) -> str:
    """Say which terms made up the model, to follow "The model was"."""
    rule, each = study.aggregation, unit(study, "predictor")
    if study.is_joint:
        return f"the {each}s that it selected"
    if isinstance(rule, Vote):
        return f"the {each}s that at least {counted(rule.at_least, 'site')} selected"
    if isinstance(rule, Groups):
        return f"one {each}, drawn at random, from each group in which a site selected any"
    if isinstance(rule, Custom):
        return "a prespecified function of the sites' selections"
    return "the union of the sites' selections"
