"""The study's rule of aggregation makes one model of the sites' selections."""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from distsi_flower.errors import InputError
from distsi_flower.phrases import suggestion
from distsi_flower.protocol.messages import Selection
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.sums import Query
from distsi_flower.spelling import fold
from distsi_flower.study import Study
from distsi_flower.study.aggregation import Custom, Groups, Vote

from .advice import why_no_site_selects
from .state import RunState

Units = dict[str, list[int]]
"""A unit enters a model as one, and has a name: each term, or each column with all its terms."""


def choose_model(state: RunState, plan: Plan) -> Query | None:
    """Return the query that names the model, or None if the model is empty.

    A site whose policy allows too few terms sits out, and its selection goes with it.
    """
    study, active = state.study, state.sites
    while True:
        present = state.selections
        if not any(each.selects for each in present.values()):
            require_no_selection(state)
        selected = chosen_terms(study, plan, present)
        if not (model := plan.model_of(aggregate(study, plan, selected) if selected else ())):
            return None
        query = Query(plan, model, tuple(sorted(set().union(*selected.values()).difference(model))))
        size = len(query.columns)
        limits = {
            site: each.max_terms
            for site, each in present.items()
            if each.max_terms is not None and each.max_terms < size
        }
        if not limits:
            parts = [rows for each in present.values() for rows in each.rows.values()]
            require_enough_rows(size, sum(parts), len(parts) * plan.has_intercept)
            return query
        smallest = min(limits, key=limits.__getitem__)
        reason = f"its policy allows {limits[smallest]} terms for its rows, and not {size}"
        if _can_do_without_selection(plan):
            # Nothing is selected, so any site that can answer will do.
            if len(limits) == len(present):
                raise InputError(
                    f"`always_include` has {size} terms, and no site's policy allows more than "
                    f"{max(limits.values())} for its rows. List fewer `predictors`, or join small "
                    "sites into larger ones."
                )
        elif not any(present[site].selects for site in present if site != smallest):
            raise InputError(
                f"The sites chose too many terms for site {smallest!r}: {reason}. Raise `penalty`, "
                "or list fewer `predictors`."
            )
        active.excuse(smallest, reason)


def chosen_terms(
    study: Study, plan: Plan, selections: Mapping[str, Selection]
) -> dict[str, list[int]]:
    """Return each selecting site's choice: its Lasso's terms, or their whole columns.

    An interaction brings its main effects.
    """
    units = _units(study, plan)
    names = {j: name for name, terms in units.items() for j in terms}
    return {
        site: sorted(plan.with_main_effects(j for term in each.terms for j in units[names[term]]))
        for site, each in selections.items()
        if each.selects
    }


def _units(study: Study, plan: Plan) -> Units:
    units: Units = {}
    for j, term in enumerate(plan.terms):
        units.setdefault(term.column if study.method == "robust" else term.name, []).append(j)
    return units


def require_no_selection(state: RunState) -> None:
    """Raise unless the study can do without a site that selects, since it has none."""
    if not _can_do_without_selection(state.plan):
        raise InputError(why_no_site_selects(state))


def _can_do_without_selection(plan: Plan) -> bool:
    return plan.is_prespecified or bool(plan.needs_split and plan.forced.all())


def require_enough_rows(terms: int, rows: int, intercepts: int) -> None:
    # With fewer spare rows than that, the selection has used up the residuals.
    if 2 * terms + intercepts > rows:
        raise InputError(
            f"The sites chose {terms} terms between them, too many to estimate from "
            f"{rows} rows. Raise `penalty`, or list fewer `predictors`."
        )


def aggregate(study: Study, plan: Plan, selected: Mapping[str, Collection[int]]) -> set[int]:
    """Return the terms that the rule keeps, of those that sites selected. Add no forced term."""
    rule, units = study.aggregation, _units(study, plan)
    votes = Counter(j for terms in selected.values() for j in terms)
    if isinstance(rule, Vote):
        if rule.at_least > len(selected):
            raise InputError(
                f"`aggregation` asks for {rule.at_least} votes, but only {len(selected)} sites "
                "select. Lower `at_least`."
            )
        return {j for j in votes if votes[j] >= rule.at_least}
    if isinstance(rule, Groups):
        model = set(votes)
        for name, members in group_units(study, plan, rule).items():
            if not model.isdisjoint(terms := [j for member in members for j in member]):
                # A hash, so that the draw depends on nothing but the seed and the group.
                draw = hashlib.sha256(f"{plan.seed}:{name}".encode()).digest()
                model = model.difference(terms).union(members[int.from_bytes(draw) % len(members)])
        return model
    if isinstance(rule, Custom):
        return _by_function(plan, units, rule, selected)
    return set(votes)


def group_members(plan: Plan, rule: Groups) -> dict[str, list[int]]:
    """Return each group's terms. A member that names a column brings all its terms."""
    by_name: dict[str, set[int]] = {}
    for j, term in enumerate(plan.terms):
        for name in (term.column, term.name):
            by_name.setdefault(fold(name), set()).add(j)
    groups = {}
    for group, members in rule.groups.items():
        for member in members:
            if fold(member) not in by_name:
                raise _no_such_term(f"The group {group!r} under `aggregation` names", member, plan)
        groups[group] = sorted(set().union(*(by_name[fold(member)] for member in members)))
    return groups


def group_units(study: Study, plan: Plan, rule: Groups) -> dict[str, list[list[int]]]:
    """Return, for each group of the rule, the units from which it draws one."""
    units, homes = _units(study, plan), dict[str, str]()
    groups: dict[str, list[list[int]]] = {}
    for group, members in group_members(plan, rule).items():
        names = [name for name, terms in units.items() if not set(terms).isdisjoint(members)]
        groups[group] = [units[name] for name in names]
        for name in names:
            if len(units[name]) > 1 and homes.setdefault(name, group) != group:
                raise InputError(
                    f"The levels of {name!r} are in the groups {homes[name]!r} and {group!r} under "
                    f"`aggregation`, but a column enters whole under `method: {study.method}`. "
                    "Put it in one group."
                )
    return groups


def _by_function(
    plan: Plan, units: Units, rule: Custom, selected: Mapping[str, Collection[int]]
) -> set[int]:
    if rule.function is None:
        raise InputError("A custom `aggregation` needs Python. Pass `aggregation=your_function`.")
    chosen = rule.function(
        {site: {name for name in units if units[name][0] in selected[site]} for site in selected}
    )
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        raise InputError("The `aggregation` function must return a set or a list of terms' names.")
    positions = units | {plan.terms[j].name: terms for terms in units.values() for j in terms}
    names = list(chosen)
    if unknown := [name for name in names if name not in positions]:
        raise _no_such_term("The `aggregation` function returned", str(unknown[0]), plan)
    return {j for name in names for j in positions[name]}


def _no_such_term(lead: str, name: str, plan: Plan) -> InputError:
    near = suggestion(name, (each for term in plan.terms for each in (term.column, term.name)))
    return InputError(f"{lead} {name!r}, which is not a candidate term.{near} Correct it.")
