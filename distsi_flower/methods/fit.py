"""The fit of a selected model, from the sites' summaries. Every method starts from it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from distsi_flower.phrases import placed, quoted
from distsi_flower.protocol.extras import ExtraRequest
from distsi_flower.protocol.messages import Role, Rounds, Selection, Statistics, Summaries
from distsi_flower.protocol.plan import Term
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.estimates import SelectedModel, estimable_terms, estimate_dispersion
from distsi_flower.stats.expansion import Expansion, PartSummary, add, pool
from distsi_flower.stats.families import FAMILIES, Family
from distsi_flower.stats.fit import PooledFit
from distsi_flower.stats.separation import separating_directions


@dataclass(frozen=True)
class RoundSummaries:
    """One statistics round's `replies`, with their `parts` as arrays, by site and role."""

    replies: Mapping[str, Summaries]
    parts: dict[tuple[str, Role], PartSummary]

    @classmethod
    def of(cls, replies: Mapping[str, Summaries], *, has_intercept: bool) -> "RoundSummaries":
        parts = {
            (site, role): part.summary(has_intercept=has_intercept)
            for site, reply in replies.items()
            for role, part in reply.parts.items()
        }
        return cls(replies, parts)

    @property
    def expansions(self) -> list[Expansion]:
        return [part.expansion for part in self.parts.values()]

    @property
    def held_out(self) -> list[Expansion]:
        return [part.expansion for (_, role), part in self.parts.items() if role == "held_out"]

    @property
    def has_held_out_mle(self) -> bool:
        """Whether there is one held-out part, at its own MLE: that is the splitting estimate."""
        reports = [
            each.parts["held_out"] for each in self.replies.values() if "held_out" in each.parts
        ]
        return len(reports) == 1 and not reports[0].mle_is_absent

    def decided(self, role: Role | None = None) -> tuple[int, int]:
        """The rows that the point decides, without the event and with it, in these parts or all."""
        counts = [
            part.decided or (0, 0)
            for reply in self.replies.values()
            for each, part in reply.parts.items()
            if role in (None, each)
        ]
        return sum(each[0] for each in counts), sum(each[1] for each in counts)

    def by_site(self, point: Floats) -> list[Expansion]:
        return [
            add([self.parts[site, role].expansion for role in reply.parts], point)
            for site, reply in self.replies.items()
        ]


Ask = Callable[[Floats | None, ExtraRequest | None], Rounds[RoundSummaries]]
"""One statistics round: at a point on the model's terms, or with None at each part's own MLE."""


class StepTooLong(Exception):
    """A site would not answer at the point, but stays in the study and may at a nearer one."""


@dataclass(frozen=True)
class Problem:
    """A model that the sites have selected, and what the study wants to know about it.

    `request` names its terms. `chosen` has the terms that count as each selecting site's choice,
    and `is_union` says that the model is their plain union.
    """

    request: Statistics
    selections: Mapping[str, Selection]
    chosen: Mapping[str, Collection[int]]
    is_union: bool
    fixed_dispersion: float | None
    level: float

    @property
    def family(self) -> Family:
        return FAMILIES[self.request.plan.task.family]

    @cached_property
    def terms(self) -> list[Term]:
        """Those that are summarised: the model's, and then any others that a site chose."""
        return [self.request.plan.terms[j] for j in self.request.columns]

    @cached_property
    def in_model(self) -> Mask:
        return np.arange(len(self.terms)) < len(self.request.model)

    def model(self, first: RoundSummaries) -> SelectedModel:
        """The terms' standing after the first round, before any is known to separate."""
        forced = np.array([term.forced for term in self.terms])
        return SelectedModel(
            self.in_model, estimable_terms(first.expansions), forced, np.zeros_like(forced)
        )

    def names(self, which: Mask) -> str:
        """These terms in full, since a reader must find each one's row."""
        return quoted((term.name for term in compress(self.terms, which)), most=len(self.terms))


@dataclass(frozen=True)
class Fit:
    """The summaries of a model: `first` at each part's own MLE, and `last` from the final round."""

    problem: Problem
    model: SelectedModel
    first: RoundSummaries
    last: RoundSummaries

    @cached_property
    def pooled(self) -> Expansion:
        """All the rows' expansion, about its maximum on the model's terms."""
        return pool(self.last.expansions, self.model.fitted)

    @cached_property
    def dispersion(self) -> float:
        if self.problem.fixed_dispersion:
            return self.problem.fixed_dispersion
        has_only_own_fits = self.last is self.first and not self.problem.family.is_quadratic
        return estimate_dispersion(
            self.first.expansions if has_only_own_fits else [self.pooled],
            self.model.fitted,
            self.idle_rows(self.last),
        )

    @property
    def rows(self) -> dict[str, int]:
        """The rows that the fit rests on, by site."""
        replies = self.last.replies
        return {site: sum(part.rows for part in replies[site].parts.values()) for site in replies}

    @cached_property
    def own_information(self) -> Floats:
        """Each site's information on each term by itself: (sites, terms)."""
        return np.array(
            [
                sum(part.information_matrix.diagonal() for part in reply.parts.values())
                for reply in self.last.replies.values()
            ]
        )

    def idle_rows(self, summaries: RoundSummaries, role: Role | None = None) -> int:
        """The degrees of freedom that separation takes, in the parts of this `role` or in all.

        Separated rows have no residual, and the coefficients that they take are not spent.
        """
        model = self.model
        directions = separating_directions(self.pooled.information, model.fitted, model.separated)
        return max(sum(summaries.decided(role)) - directions, 0) if directions else 0

    def places(self, cells: Mask) -> str:
        """The terms and sites of the true `cells`, which are (sites, terms), for a warning."""
        names = [term.name for term in self.problem.terms]
        rows = zip(self.last.replies, cells, strict=True)
        return placed({site: compress(names, own) for site, own in rows})


def fit_by_newton(problem: Problem, ask: Ask, extra: ExtraRequest | None = None) -> Rounds[Fit]:
    """Reach the MLE of all the rows, one Newton step to a round. A Gaussian model needs one round.

    It starts from each part's own MLE. Each round that could be the last carries the `extra`.
    """
    is_quadratic = problem.family.is_quadratic
    first = yield from ask(None, extra if is_quadratic else None)
    model = problem.model(first)
    if is_quadratic:
        return Fit(problem, model, first, first)
    newton, last = PooledFit(first.expansions, model.fitted), first
    while not newton.done:
        last = yield from ask(newton.point[problem.in_model], extra)
        newton.update(last.expansions)
    return Fit(problem, replace(model, separated=newton.separated), first, last)
