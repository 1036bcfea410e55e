"""Every method starts from the fit of the selected model to the sites' sums."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Generic

import numpy as np

from distsi_flower.phrases import placed, quoted
from distsi_flower.protocol.messages import Selection
from distsi_flower.protocol.plan import Role, Term
from distsi_flower.protocol.sums import Query
from distsi_flower.site.sums.event import FirstSelectors, precedence
from distsi_flower.stats.arrays import Mask
from distsi_flower.stats.estimates import SelectedModel, estimable_terms, estimate_dispersion
from distsi_flower.stats.expansion import Expansion, pool
from distsi_flower.stats.families import FAMILIES, Family
from distsi_flower.stats.separation import separating_directions

from .answers import A, Answers, BySite


@dataclass(frozen=True)
class Problem:
    """A Problem is a model that was selected, with what the study wants to know about it.

    `query` names its terms. `chosen` has the terms that count as each selecting site's choice,
    and `is_union` says that the model is their plain union.
    """

    query: Query
    selections: Mapping[str, Selection]
    fixed_dispersion: float | None
    level: float
    chosen: Mapping[str, Collection[int]] = field(default_factory=dict)
    is_union: bool = False

    @property
    def family(self) -> Family:
        return FAMILIES[self.query.plan.task.family]

    @cached_property
    def terms(self) -> list[Term]:
        """These are the model's terms, and then any others that a site chose."""
        return self.query.terms

    @cached_property
    def in_model(self) -> Mask:
        return np.arange(len(self.terms)) < len(self.query.model)

    def model(self, first: Answers) -> SelectedModel:
        """Return the terms' standing after the first round, before any is known to separate."""
        forced = np.array([term.forced for term in self.terms])
        return SelectedModel(
            self.in_model, estimable_terms(first.expansions), forced, np.zeros_like(forced)
        )

    def names(self, which: Mask) -> str:
        """Name these terms in full, since a reader must find each one's row."""
        return quoted((term.name for term in compress(self.terms, which)), most=len(self.terms))

    def places(self, answers: BySite, cells: Mask) -> str:
        """Name the terms and sites of the true `cells`, which are (sites, terms)."""
        names, rows = [term.name for term in self.terms], zip(answers.replies, cells, strict=True)
        return placed({site: compress(names, own) for site, own in rows})

    @property
    def first_selectors(self) -> FirstSelectors:
        """In a union, these parts were the first to select each term.

        A later part's choice of that term changes nothing, so its event need not record it.
        """
        if not self.is_union:
            return ()
        parts = [(self.selections[site].rows["selecting"], site) for site in self.chosen]
        firsts: dict[int, tuple[int, str]] = {}
        for rows, site in sorted(parts, key=precedence):
            for j in self.chosen[site]:
                firsts.setdefault(j, (rows, site))
        return tuple(map(firsts.get, self.query.model))


@dataclass(frozen=True)
class Fit(Generic[A]):
    """A Fit has a model's answers: the `first` round's, and the `last` one's."""

    problem: Problem
    model: SelectedModel
    first: A
    last: A

    @cached_property
    def pooled(self) -> Expansion:
        """This is all the rows' expansion, about its maximum on the model's terms."""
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

    def idle_rows(self, summaries: Answers, role: Role | None = None) -> int:
        """Count the degrees of freedom that separation takes, in the parts of a `role` or in all.

        Separated rows have no residual, and the coefficients that they take are not spent.
        """
        model = self.model
        directions = separating_directions(self.pooled.information, model.fitted, model.separated)
        return max(sum(summaries.decided(role)) - directions, 0) if directions else 0
