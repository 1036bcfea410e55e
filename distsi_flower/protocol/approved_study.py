"""A site approves a study's scope, which is all of it that changes what the site computes."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import JsonValue

from distsi_flower.errors import InputError
from distsi_flower.settings.model_keys import Penalty, Task
from distsi_flower.settings.policy import Policy
from distsi_flower.settings.term_keys import of_column
from distsi_flower.spelling import fold
from distsi_flower.stats.penalty import MULTIPLIERS

from .messages import Describe, Request, Tune
from .plan import MAX_JOINT_TERMS, Plan, Term
from .record import RequestRecord
from .sums import SumRequest
from .versions import OPTIONAL_KEYS

MASKING = "secure_sums"
"""A site lists this feature if it can mask its sums."""

TO_AVOID_SMALL_CELLS = (
    "Secure sums avoid that: with three sites or more, the study can have `selection: joint` and "
    "`secure_sums: true`."
)

_FINGERPRINT_DIGITS = 12

# The keys of a task whose order means nothing.
_SETS = ("event", "predictors", "exclude", "categorical", "exact_levels", "always_include")

_AS_IN_THE_PLAN = {
    "has_intercept": "intercept",
    "standardize": "standardize",
    "holdout": "holdout",
    "seed": "seed",
    "needs_split": "method",
    "penalty_after_forced": "method",
    "is_joint": "selection",
    "is_secure": "secure_sums",
}


class ApprovedStudy(RequestRecord):
    """An ApprovedStudy has the keys of a study, but none that the centre alone uses.

    A later key must have a default, so that the fingerprint of a study without it stays the same.
    """

    task: Task
    method: str
    aggregation: JsonValue
    has_intercept: bool
    standardize: bool
    penalty: Penalty
    holdout: float
    holdout_sites: tuple[str, ...]
    seed: int
    needs_split: bool = False
    penalty_after_forced: bool = False
    is_joint: bool = False
    is_secure: bool = False

    @property
    def fingerprint(self) -> str:
        """This is its short name. A site trusts its own copy of the scope, never the name alone."""
        content = self.model_dump(mode="json", exclude_defaults=True)
        content |= {"task": _canonical(self.task), "holdout_sites": sorted(self.holdout_sites)}
        text = json.dumps(content, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:_FINGERPRINT_DIGITS]

    @property
    def sites_select(self) -> bool:
        return not self.is_joint

    @property
    def counts_first(self) -> bool:
        """This is true if the centre sees only totals, and so can judge each term by its counts."""
        return self.is_secure

    @property
    def features(self) -> list[str]:
        """Each site needs these features for the study's keys. Its sums may need more."""
        used = {"selection: joint": self.is_joint, MASKING: self.is_secure}
        keys = filter(self.task.uses, OPTIONAL_KEYS)
        return [f"family: {self.task.family}", *filter(used.get, used), *keys]

    def can_carry(self, kind: type[SumRequest[Any]]) -> bool:
        """Say whether a sum could be sent, which under secure sums not every kind can."""
        return kind.adds_up or kind.goes_beside_masks or not self.is_secure

    def sites_needed(self, policy: Policy) -> int:
        """Return the fewest sites with which one that has this policy would take part."""
        return policy.min_sites if self.is_secure else 1

    def plan(
        self,
        terms: Iterable[Term],
        references: dict[str, tuple[str, ...]],
        *,
        is_narrowed: bool,
        may_skip_split: bool,
        is_counted: bool = False,
    ) -> Plan:
        """Return the plan for this study on these candidate terms."""
        # Of copied columns the earlier wins, and sorting keeps the files' order out of that.
        # A product comes last, so that it gives way to its main effects.
        terms = sorted(terms, key=lambda term: (bool(term.factors), fold(term.name)))
        if self.is_joint and len(terms) > MAX_JOINT_TERMS:
            raise InputError(
                f"There are {len(terms):,} candidate terms, and `selection: joint` allows "
                f"{MAX_JOINT_TERMS}, since each site sends a matrix on all of them. List fewer "
                "`predictors`, or use `selection: sites`."
            )
        is_fixed = bool(terms) and all(term.forced for term in terms)
        return Plan(
            **{key: value for key, value in self if key in Plan.model_fields},
            terms=tuple(terms),
            references=references if self.is_secure else {},
            is_narrowed=is_narrowed,
            is_counted=is_counted,
            is_prespecified=is_fixed and may_skip_split and not self.is_joint,
        )

    def departures(self, request: Request, site: str) -> list[str]:
        """Return the study keys in which a request to this site goes beyond the scope."""
        if isinstance(request, Describe):
            return self._of_task(request.task)
        found = self._of_task(request.plan.task) + self._of_plan(request.plan)
        if isinstance(request, Tune) != (site == self.penalty.tuning_site):
            found.append("tuning_site")
        return list(dict.fromkeys(found))

    def _of_task(self, task: Task) -> list[str]:
        """List where a task departs. The centre may narrow the predictors to the shared ones."""
        asked, own = _canonical(task), _canonical(self.task)
        found = [
            key for key in asked | own if asked.get(key) != own.get(key) and key != "predictors"
        ]
        if self.task.predictors is not None:
            allowed = set(map(fold, self.task.predictors))
            if task.predictors is None or not allowed.issuperset(map(fold, task.predictors)):
                found.append("predictors")
        return found

    def _of_plan(self, plan: Plan) -> list[str]:
        found = [
            key for own, key in _AS_IN_THE_PLAN.items() if getattr(plan, own) != getattr(self, own)
        ]
        if set(plan.holdout_sites) != set(self.holdout_sites):
            found.append("holdout_sites")
        is_tuned = self.penalty.tuning_site and plan.penalty.multiplier in MULTIPLIERS
        if plan.penalty != self.penalty and not is_tuned:
            found.append("penalty")
        named = self.task.forced_columns
        for term in plan.terms:
            if term.forced and not all(fold(each.column) in named for each in term.sources):
                found.append("always_include")
            if term.knots and not self._has_knots(term.column, term.knots):
                found.append("splines")
        return found

    def _has_knots(self, column: str, knots: tuple[float, ...]) -> bool:
        """Say whether these are the study's knots. Any will do if it leaves them to the centre."""
        given = of_column(self.task.splines, column)
        if not isinstance(given, tuple):
            return True
        expected = self.task.scale_of(column).apply(np.array(given))
        return len(knots) == len(given) and np.allclose(knots, expected, rtol=1e-9, atol=0)


def _canonical(task: Task) -> dict[str, JsonValue]:
    content = task.model_dump(mode="json", exclude_defaults=True)
    return content | {key: sorted(content[key]) for key in _SETS if key in content}
