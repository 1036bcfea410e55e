"""This module finds the terms that have no estimate, because of aliasing or separation.

An aliased term is a combination of others, its stand-ins, and the fit leaves it out. That can
change what the stand-ins compare. If a level goes, it becomes a second reference. If a product
goes, a main effect no longer holds where its label says.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from distsi_flower.methods.answers import Answers
from distsi_flower.methods.fit import Fit
from distsi_flower.phrases import as_yaml, quoted
from distsi_flower.protocol.plan import Term
from distsi_flower.record import MISLABELLED
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.linalg import Factor, stand_ins
from distsi_flower.stats.separation import separating_directions

_ALIASED = "aliased with other terms"
_SEPARATES = "separates the outcome"

# Of an aliased term's spread. A spline's nearly collinear terms round to less.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Unanswered:
    """Unanswered has, by position, the `statuses` of terms with no estimate, and their `warnings`.

    The fit has a number for each `mislabelled` term, but of another comparison than its name says.
    So it has for the overall tests of the `untested` columns. Any other stand-in has an
    estimate, and also `carries` the effects of some aliased terms, by name.
    """

    statuses: dict[int, str]
    mislabelled: Mask
    untested: set[str]
    carries: dict[int, list[str]]
    warnings: list[str]


class _Baseline(NamedTuple):
    """A baseline is a level with "no events" or "only events", to which the `others` are compared.

    It is the aliased term at `position`, or with None the column's reference.
    """

    column: str
    position: int | None
    others: Mask
    events: str


def unanswered(fit: Fit[Answers]) -> Unanswered:
    terms, model = fit.problem.terms, fit.model
    aliased = _stand_ins(fit)
    relabelling = {j: own for j, own in aliased.items() if _relabels(terms[j], own, terms)}
    mislabelled = np.any([np.zeros_like(model.fitted), *relabelling.values()], axis=0)
    untested = {
        term.column
        for j, own in relabelling.items()
        for term in compress(terms, own)
        if term.column != terms[j].column
    }
    statuses = dict.fromkeys(aliased, _ALIASED)
    statuses |= dict.fromkeys(np.flatnonzero(mislabelled).tolist(), MISLABELLED)
    statuses |= dict.fromkeys(np.flatnonzero(model.separated).tolist(), _SEPARATES)
    references = []
    for baseline in _decided_baselines(fit, relabelling):
        others = np.flatnonzero(baseline.others).tolist()
        if baseline.position is None:
            statuses |= dict.fromkeys(others, f"reference level has {baseline.events}")
            references.append(baseline)
        else:
            statuses |= dict.fromkeys(others, MISLABELLED) | {baseline.position: _SEPARATES}
    warnings = [
        *_warn_of_aliasing(fit, statuses, aliased, relabelling),
        *_warn_of_separation(fit, statuses, references),
    ]
    carries: dict[int, list[str]] = {}
    for j, own in aliased.items():
        if j not in relabelling and not terms[j].knots:
            for k in np.flatnonzero(own).tolist():
                carries.setdefault(k, []).append(terms[j].name)
    return Unanswered(statuses, mislabelled, untested, carries, warnings)


def _stand_ins(fit: Fit[Answers]) -> dict[int, Mask]:
    """Return the terms that make up each of the model's aliased terms, by its position."""
    model = fit.model
    if not (dropped := model.in_model & ~model.estimable).any():
        return {}
    # At the fit itself, separation may have taken the information away.
    information = np.sum([each.information for each in fit.first.expansions], axis=0)
    found = stand_ins(information, Factor(information, among=model.fitted), dropped, _LEAST_SHARE)
    return dict(zip(np.flatnonzero(dropped).tolist(), found.T, strict=True))


def _relabels(dropped: Term, stand_ins: Mask, terms: list[Term]) -> bool:
    """Say whether the stand-ins now compare something else, and do not just carry a copy's effect.

    A spline that loses a bend is still a curve in its column.
    """
    columns = {each.column for each in dropped.sources}
    return not dropped.knots and any(
        each.column in columns for term in compress(terms, stand_ins) for each in term.sources
    )


def _decided_baselines(fit: Fit[Answers], relabelling: Mapping[int, Mask]) -> Iterator[_Baseline]:
    """Yield the baselines that decide the outcome, so that the others run to infinity together."""
    terms, model, pooled = fit.problem.terms, fit.model, fit.pooled
    separated = list(compress(terms, model.separated))
    # Where a product separates too, it is one cell that decides the outcome, and no whole level.
    crossed = {factor.column for term in separated for factor in term.factors}
    without_event, with_event = fit.last.decided()
    for column in sorted({term.column for term in separated if term.level} - crossed):
        levels = model.fitted & [term.column == column for term in terms]
        groups: dict[int | None, Mask] = {
            j: own & levels for j, own in relabelling.items() if terms[j].column == column
        }
        groups[None] = levels & ~np.any([np.zeros_like(levels), *groups.values()], axis=0)
        for position, others in groups.items():
            rising = pooled.point[others] > 0
            if not (others.any() and model.separated[others].all()) or rising.any() != rising.all():
                continue
            if others.sum() > 1:
                is_decided = separating_directions(pooled.information, model.fitted, others) == 1
            else:
                theirs, own = (without_event, with_event)[:: 1 if rising[0] else -1]
                is_decided = theirs > 0 and own == 0
            if is_decided:
                yield _Baseline(column, position, others, f"{'no' if rising[0] else 'only'} events")


def _having(fit: Fit[Answers], statuses: Mapping[int, str], status: str) -> Mask:
    return np.array([statuses.get(j) == status for j in range(len(fit.problem.terms))])


def _warn_of_aliasing(
    fit: Fit[Answers],
    statuses: Mapping[int, str],
    aliased: Mapping[int, Mask],
    relabelling: Mapping[int, Mask],
) -> Iterator[str]:
    names = fit.problem.names
    if (dropped := _having(fit, statuses, _ALIASED)).any():
        copied = [own for j, own in aliased.items() if j not in relabelling and own.any()]
        yield (
            f"No estimate for {names(dropped)}: each is a combination of other selected terms and "
            "the sites' intercepts."
            + (f" Such an effect is part of that of {names(np.any(copied, 0))}." if copied else "")
        )
    if (mislabelled := _having(fit, statuses, MISLABELLED)).any():
        yield (
            f"No estimate for {names(mislabelled)}: the data do not hold the comparison that each "
            "stands for. That happens when a cell of an interaction is empty, or when no site has "
            f"a level together with its reference. {_remedy(fit, statuses, relabelling)}"
        )


def _remedy(fit: Fit[Answers], statuses: Mapping[int, str], relabelling: Mapping[int, Mask]) -> str:
    terms = fit.problem.terms
    for j, own in relabelling.items():
        related = {each.column for each in (terms[j], *terms[j].factors)}
        columns = dict.fromkeys(term.column for term in compress(terms, own))
        if others := [column for column in columns if column not in related]:
            return (
                f"Here {terms[j].column!r} also repeats some of what is in {quoted(others)}, as a "
                "finer category does a coarser one. Keep one or the other in the study."
            )
    if better := _better_references(fit, statuses, relabelling):
        return f"To make the comparisons that they do hold, set `{_with_references(fit, better)}`."
    return "Merge levels, or leave out the interaction."


def _better_references(
    fit: Fit[Answers], statuses: Mapping[int, str], relabelling: Mapping[int, Mask]
) -> dict[str, str]:
    """Return, by column, a level that has the patients whom the present reference lacks."""
    terms, better = fit.problem.terms, dict[str, str]()
    for j, own in relabelling.items():
        if factors := terms[j].factors:
            # A main effect is lacking where the other column is at its reference.
            lacking = {term.column for term in compress(terms, own)}
            pairs = zip(factors, factors[::-1], strict=True)
            choices = [factor for factor, other in pairs if other.column in lacking]
        else:
            usable = [k for k in (j, *np.flatnonzero(own).tolist()) if statuses[k] != _SEPARATES]
            choices = [terms[k] for k in usable if terms[k].column == terms[j].column]
        for each in choices:
            if each.level is not None and each.level != MISSING:
                better.setdefault(each.column, each.level)
    return better


def _with_references(fit: Fit[Answers], changes: Mapping[str, str]) -> str:
    """Write the study's `reference` key with these changes."""
    stated, changed = fit.problem.query.plan.task.reference, set(map(fold, changes))
    kept = {column: level for column, level in stated.items() if fold(column) not in changed}
    return f"reference: {as_yaml(kept | dict(changes))}"


def _warn_of_separation(
    fit: Fit[Answers], statuses: Mapping[int, str], references: list[_Baseline]
) -> Iterator[str]:
    for each in references:
        levels = [term.level or "" for term in compress(fit.problem.terms, each.others)]
        other = next((level for level in levels if level != MISSING), None)
        yield (
            f"The reference level of {each.column!r} has {each.events} at any site that has "
            "another level, so no other level can be compared with it. "
            + (
                f"Choose another, as in `{_with_references(fit, {each.column: other})}`."
                if other
                else "List the column under `exclude`."
            )
        )
    if (separated := _having(fit, statuses, _SEPARATES)).any():
        yield (
            f"No estimate for {fit.problem.names(separated)}: the outcome is decided (separated) "
            "there at every site, so the coefficient is infinite. Merge rare levels, or use "
            "`exclude`."
        )
