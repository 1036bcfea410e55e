"""The tuning site's one answer: the penalty that predicts its own rows best."""

from distsi_flower.data.table import StudyTable
from distsi_flower.stats.tuning import cross_validate
from distsi_flower.study import Policy

from .guards import SittingOut, guarded_part
from .holdout import shuffled
from .messages import Plan, Tuned

_FOLDS = 5


def tune(site: str, table: StudyTable, plan: Plan, policy: Policy) -> Tuned:
    guarded = guarded_part(table, table.complete, plan.terms, plan.study, policy)
    if guarded is None:
        raise SittingOut(f"{plan.study.outcome!r} varies in too few of its patients")
    folds = shuffled(f"{plan.study.seed}:folds:{site}", guarded.part.rows) % _FOLDS
    best = cross_validate(
        guarded.part, folds, standardize=plan.study.standardize, forced=plan.forced
    )
    return Tuned(multiplier=best)
