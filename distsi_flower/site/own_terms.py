"""A site builds a study's terms from its own table, so as to judge them before it has a plan."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import fold

from .cohort import Cohort

Knots = Mapping[str, tuple[float, ...]]
"""Knots go by folded column, and are on the study's scale."""


def known_knots(task: Task, plan: Plan | None = None) -> Knots:
    """Return the knots that the study gives, and any that the centre has placed in its `plan`."""
    scaled = {
        fold(column): task.scale_of(column).apply(np.array(knots))
        for column, knots in task.splines.items()
        if isinstance(knots, tuple)
    }
    given = {key: tuple(each.tolist()) for key, each in scaled.items() if np.isfinite(each).all()}
    return given | {fold(t.column): t.knots for t in (plan.terms if plan else ()) if t.knots}


def own_levels(cohort: Cohort, name: str) -> list[str] | None:
    """Return the levels that the cohort has of a category or a column of 0 and 1, or else None."""
    if name not in cohort.labels and name not in cohort.table.zero_one:
        return None
    skipped = MISSING if cohort.table.task.keeps_incomplete else None
    return sorted(set(cohort.labels_on(name, cohort.rows).present().labels) - {skipped})


def own_terms(cohort: Cohort, knots: Knots, *, with_references: bool) -> list[Term]:
    """Return terms that span what the centre's will, whatever its references and fills."""
    table, task, by_column = cohort.table, cohort.table.task, {}
    for name in sorted(table.predictors.positions, key=fold):
        if (levels := own_levels(cohort, name)) is None:
            own = knots.get(fold(name), ())
            terms = [Term(column=name)]
            terms += [Term(column=name, knots=own, knot=k) for k in range(len(own) - 2)]
        else:
            key, levels = task.level_key_of(name), levels if with_references else levels[1:]
            terms = [Term(column=name, level=level, keys=(key(level),)) for level in levels]
        if name in table.indicated and cohort.is_missing(name, cohort.rows).any():
            terms.append(Term(column=name, level=MISSING))
        by_column[fold(name)] = terms
    products = [
        Term.product(*factors, forced=False)
        for pair in task.interactions
        for factors in product(*(by_column.get(fold(name), ()) for name in pair))
    ]
    return [term for terms in by_column.values() for term in terms] + products
