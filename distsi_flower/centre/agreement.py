"""In the describe rounds, the sites agree on one design."""

from collections.abc import Iterator

from distsi_flower.design.agreed import Descriptions, agree_on_design, candidate_columns
from distsi_flower.errors import InputError
from distsi_flower.methods.answers import mismatch
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.protocol.description import TableDescription
from distsi_flower.protocol.messages import Describe, Description, Rounds
from distsi_flower.protocol.versions import LOCAL_SPLINES
from distsi_flower.spelling import fold
from distsi_flower.study import Study
from distsi_flower.study.aggregation import Groups

from .active_sites import FeatureLacking
from .advice import warn_of_no_counts
from .diagnostics import coding, tables, times
from .selection import group_units
from .state import RunState
from .sums import keeps_small_sites

_TIMES_TO_AN_EVENT = (
    "The outcome is 0 or 1 and the exposure varies, as with the time to an event. The Pearson "
    "statistic does not estimate a dispersion for such data, so the dispersion is fixed at 1."
)


def agree_on_columns(state: RunState, *, will_sum: bool = True) -> Rounds[None]:
    """Have the sites describe their tables, and settle the study's predictors and its design."""
    study, active = state.study, state.sites
    try:
        first = yield from _describe(state, asks_for_key=state.counts_first and will_sum)
    except FeatureLacking as older:
        state.counts_first = False
        state.warnings.append(warn_of_no_counts(f"the release at {quoted(older.sites)} is too old"))
        first = yield from _describe(state)
    else:
        if study.scope.counts_first and not state.counts_first:
            state.warnings.append(warn_of_no_counts("the run began under an earlier release"))
    columns = candidate_columns(study, first)
    state.warnings += _warn_of_unknown_names(study, first)
    _check_levels_in_where(first)
    if study.predictors:
        _check_predictors(study, columns)
        spellings = {fold(name): name for name in study.predictors}
        columns = tuple(spellings.get(fold(name), name) for name in columns)
    state.warnings += tables.warn_of_left_out_columns(first, columns)
    _check_needed_columns(study, first, columns)
    state.columns, kept = columns, set(map(fold, columns))
    if not all(kept.issuperset(map(fold, each.columns)) for each in first.values()):
        # Columns that are now left out may have cost a site some rows, and so some levels.
        state.is_narrowed = study.predictors is None and any(
            _rows_may_change(each, columns) for each in first.values()
        )
        state.settle(predictors=columns)
        study = state.study
        yield from _describe(state)
    state.warnings += tables.warn_of_reading(state.descriptions)
    state.warnings += tables.warn_of_markers(study, state.descriptions)
    state.warnings += tables.warn_of_lost_levels(study, state.descriptions)
    taking_part = {site: each for site, each in state.descriptions.items() if each.has_enough_rows}
    if not (keeps_small_sites(state) and taking_part):
        for site, description in state.descriptions.items():
            if site not in taking_part:
                active.excuse(site, _too_few_rows(description))
    design = state.design = agree_on_design(
        study, columns, taking_part, may_be_local=active.all_have(LOCAL_SPLINES)
    )
    plan = state.plan  # It refuses too many terms.
    if not (state.counts_first and will_sum):
        state.warnings += tables.warn_of_levels(design)
    state.warnings += tables.warn_of_long_tails(study, design, taking_part)
    if study.keeps_incomplete:
        state.warnings += tables.warn_of_absent_columns(columns, taking_part)
        state.warnings += tables.warn_of_unknown_fills(design, taking_part)
    state.disagreements = list(
        coding.disagreements(study, design, taking_part, is_one_file=state.is_one_file)
    )
    state.disagreements += times.warn_of_time_units(study, taking_part)
    state.disagreements += tables.warn_of_levels_in_where(taking_part)
    state.warnings += state.disagreements
    state.warnings += times.warn_of_times(study, taking_part)
    state.causes += times.warn_of_copied_times(study, taking_part)
    state.causes += coding.warn_of_copies(taking_part)
    state.warnings += state.causes
    state.warnings += coding.warn_of_far_values(taking_part)
    if study.intercept == "site" and not any(each.keeps_counts for each in taking_part.values()):
        state.constant_columns = coding.constant_columns(design, taking_part)
    if study.dispersion == "estimate" and _are_times_to_an_event(taking_part):
        state.settle(dispersion=1.0)
        if study.method != "robust":
            state.warnings.append(_TIMES_TO_AN_EVENT)
    _drop_constants_from_a_fixed_model(state)
    if isinstance(study.aggregation, Groups) and not state.selects_nothing:
        # So that a slip is found before any site selects.
        group_units(study, plan, study.aggregation)


def _drop_constants_from_a_fixed_model(state: RunState) -> None:
    """Drop constant terms if they alone would make the sites split, since no Lasso selects them."""
    terms = state.design.terms
    forced = [term for term in terms if term.forced]
    is_fixed = all(term.forced or term.column in state.constant_columns for term in terms)
    if forced and is_fixed and state.plan_of(forced).is_prespecified:
        state.design.terms = forced


def _describe(state: RunState, *, asks_for_key: bool = False) -> Rounds[Descriptions]:
    request = Describe(
        task=state.study.task,
        is_narrowed=state.is_narrowed,
        counts_first=state.counts_first,
        asks_for_key=asks_for_key,
    )
    replies = yield from state.sites.ask(request, Description)
    for site, reply in replies.items() if state.counts_first else ():
        if not reply.enrolment:
            raise mismatch(site, "does not enrol for the counts")
        key = (state.enrolments.get(site) or reply.enrolment).run_key
        state.enrolments[site] = reply.enrolment.model_copy(update={"run_key": key})
    state.descriptions = {site: reply.table for site, reply in replies.items()}
    return state.descriptions


def _are_times_to_an_event(descriptions: Descriptions) -> bool:
    notices = [each.notices for each in descriptions.values()]
    is_zero_one = all("zero_one_outcome" in each for each in notices)
    return is_zero_one and any("varying_offset" in each for each in notices)


def _rows_may_change(description: TableDescription, kept: tuple[str, ...]) -> bool:
    """Say whether the site might use other rows, given only the `kept` columns."""
    dropped = set(map(fold, description.columns)).difference(map(fold, kept))
    doubts = description.notices.keys() & {"few_missing", "rare_values", "many_indicators"}
    return bool(dropped and (doubts or dropped.intersection(map(fold, description.missing))))


def _too_few_rows(description: TableDescription) -> str:
    if "rare_values" in description.notices and not description.missing:
        return "too few rows remain without the patients whom its policy leaves out to protect them"
    worst = sorted(description.missing, key=lambda name: -description.missing[name])
    worst = worst or description.mostly_missing
    reason = "it has no complete row" if description.rows == 0 else "it has too few complete rows"
    remedy = f". Most often missing are {quoted(worst, most=5)}: consider `exclude`"
    return reason + (remedy if worst else "")


def _warn_of_unknown_names(study: Study, descriptions: Descriptions) -> Iterator[str]:
    """Warn of names that no site offers. Refuse a likely slip, which could leave a column in."""
    absent = (set(each.notices.get("absent", ())) for each in descriptions.values())
    nowhere = set.intersection(*absent)
    offered = [name for each in descriptions.values() for name in each.columns]
    for key, names in study.optional_columns().items():
        unknown = [name for name in names if name in nowhere]
        for name in unknown[:20]:
            if near := suggestion(name, offered):
                raise InputError(
                    f"`{key}` names {name!r}, which no site offers.{near} Correct it, or remove it."
                )
        if unknown:
            yield f"`{key}` names {quoted(unknown)}, which no site offers."


def _check_needed_columns(study: Study, descriptions: Descriptions, kept: tuple[str, ...]) -> None:
    """Say why a column that the model must have was left out, although some site offers it."""
    offered = {site: set(map(fold, each.columns)) for site, each in descriptions.items()}
    lost = set().union(*offered.values()).difference(map(fold, kept))
    for key, names in {"always_include": study.always_include, **study.built_from()}.items():
        for name in names:
            if fold(name) not in lost:
                continue
            lacking = [site for site in offered if fold(name) not in offered[site]]
            cause = f"{quoted(lacking)} cannot offer it" if lacking else "it is empty at each"
            raise InputError(
                f"`{key}` names {name!r}, which is not a predictor at every site: {cause}. "
                f"Remove it from `{key}`, or if a site has another name for it, use `rename`."
            )


def _check_predictors(study: Study, columns: tuple[str, ...]) -> None:
    """Refuse a predictor that all sites lack, since under `incomplete: indicate` none objects."""
    known = set(map(fold, (*columns, *study.exclude)))
    for name in study.predictors or ():
        if study.keeps_incomplete and fold(name) not in known:
            raise InputError(
                f"`predictors` names {name!r}, in which no site offers any value. Correct it, or "
                "remove it."
            )


def _check_levels_in_where(descriptions: Descriptions) -> None:
    """Refuse a level in `where` that no site has, since a slip would keep the wrong patients."""
    first, *others = (
        each.excluded.unmatched if each.excluded else {} for each in descriptions.values()
    )
    for column, levels in first.items():
        if nowhere := [each for each in levels if all(each in o.get(column, ()) for o in others)]:
            raise InputError(
                f"`where` lists {quoted(nowhere)} for {column!r}, which no patient has at "
                f"{quoted(descriptions)}, or too few to tell. Correct it, or remove it."
            )
