"""The aggregation rules, applied to the terms that each site selected."""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from distsi_flower.errors import InputError
from distsi_flower.phrases import suggestion
from distsi_flower.study.aggregation import Custom, Groups, Vote
from distsi_flower.text import fold

from .messages import Plan


def aggregate(plan: Plan, selected: Mapping[str, Collection[int]]) -> set[int]:
    """`selected` has the selecting sites. Forced terms are for the caller to add."""
    rule = plan.study.aggregation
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
        for name, members in group_members(plan, rule).items():
            if not model.isdisjoint(members):
                # A hash, so that the draw depends on nothing but the seed and the group.
                draw = hashlib.sha256(f"{plan.study.seed}:{name}".encode()).digest()
                model = model.difference(members) | {members[int.from_bytes(draw) % len(members)]}
        return model
    if isinstance(rule, Custom):
        return _by_function(plan, rule, selected)
    return set(votes)


def group_members(plan: Plan, rule: Groups) -> dict[str, list[int]]:
    """A member is a term, or a column and so all its terms."""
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


def _by_function(plan: Plan, rule: Custom, selected: Mapping[str, Collection[int]]) -> set[int]:
    if rule.function is None:
        raise InputError("A custom `aggregation` needs Python. Pass `aggregation=your_function`.")
    chosen = rule.function(
        {site: {plan.terms[j].name for j in selected[site]} for site in selected}
    )
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        raise InputError("The `aggregation` function must return a set or a list of terms' names.")
    positions = {term.name: j for j, term in enumerate(plan.terms)}
    names = list(chosen)
    if unknown := [name for name in names if name not in positions]:
        raise _no_such_term("The `aggregation` function returned", str(unknown[0]), plan)
    return {positions[name] for name in names}


def _no_such_term(lead: str, name: str, plan: Plan) -> InputError:
    near = suggestion(name, (each for term in plan.terms for each in (term.column, term.name)))
    return InputError(f"{lead} {name!r}, which is not a candidate term.{near} Correct it.")
