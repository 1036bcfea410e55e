"""The plan is all that a site needs in order to build its design, split its rows and select."""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, model_validator

from distsi_flower.settings.fields import is_unused
from distsi_flower.settings.model_keys import Penalty, Task
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.bases import spline_term

from .record import RequestRecord

Role = Literal["selecting", "held_out", "whole"]
"""A role is a part's use. Under `selection: joint` a site is one part, the whole."""

MAX_JOINT_TERMS = 500
"""Under `selection: joint`, a site sends a matrix on all the candidate terms: at most these."""


class Term(RequestRecord):
    """A Term declares a column of the design. A site builds it, and never evaluates any text.

    It is one of these, and terms with one `column` form a group:

    - A column of numbers on the study's scale, whose `label` says so. A missing cell takes `fill`.
    - With `knots` too, on that scale, the spline's term that bends from knot number `knot`.
      If it `is_local`, it bends over three knots alone: see `spline_term`.
    - The indicator of one `level`, which may be that of a missing cell. `keys` are the level keys
      that count as that level or, if it `is_the_rest`, all those that do not.
    - The product of two `factors`, which are terms of the plan. Its `column` joins theirs.

    A `forced` term has no penalty.
    """

    column: str
    level: str | None = None
    keys: tuple[str, ...] = ()
    forced: bool = False
    is_the_rest: bool = Field(default=False, exclude_if=is_unused)
    label: str = Field(default="", exclude_if=is_unused)
    fill: float = Field(default=0, exclude_if=is_unused)
    knots: tuple[float, ...] = Field(default=(), exclude_if=is_unused)
    knot: NonNegativeInt = Field(default=0, exclude_if=is_unused)
    is_local: bool = Field(default=False, exclude_if=is_unused)
    factors: tuple["Term", ...] = Field(default=(), exclude_if=is_unused)

    @classmethod
    def product(cls, first: "Term", second: "Term", *, forced: bool) -> "Term":
        return cls(column=f"{first.column}:{second.column}", factors=(first, second), forced=forced)

    @property
    def name(self) -> str:
        if self.factors:
            return ":".join(factor.name for factor in self.factors)
        if self.level is not None:
            return f"{self.column}={self.level}"
        name = self.label or self.column
        if not self.knots:
            return name
        return (f"({name})" if "/" in self.label else name) + "'" * (self.knot + 1)

    @property
    def is_measurement(self) -> bool:
        """A measurement is one column of numbers as measured, but for its scale."""
        return self.level is None and not (self.knots or self.factors or self.fill)

    @property
    def has_knots(self) -> bool:
        return any(each.knots for each in (self, *self.factors))

    @property
    def sources(self) -> tuple["Term", ...]:
        """Its sources are the terms that it multiplies, or else itself."""
        return self.factors or (self,)

    def at(self, numbers: Floats) -> Floats:
        """Return its values at these numbers of its column, which are on the study's scale."""
        if not self.knots:
            return numbers
        return spline_term(numbers, self.knots, self.knot, is_local=self.is_local)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if not (self.knots or self.factors):
            return self
        rises = all(low < high for low, high in pairwise(self.knots))
        if self.knots and not (rises and self.knot < len(self.knots) - 2):
            raise ValueError("the knots do not rise, or are too few")
        columns = [factor.column for factor in self.factors if not factor.factors]
        if self.factors and not (
            len(self.factors) == len(columns) == 2 and self.column == ":".join(columns)
        ):
            raise ValueError("a product is of two terms, and is named after their columns")
        return self


class Plan(RequestRecord):
    """A Plan is the design that the sites agreed on, with the study's keys for selection.

    `task` and `is_narrowed` are those of the last `Describe`. A site in `holdout_sites` holds out
    all its rows, and any other the share `holdout`.

    With `needs_split`, a site that cannot have both parts holds out all its rows. With
    `penalty_after_forced`, a multiplier scales with the residuals from the forced terms.

    If it `is_prespecified`, every term is forced, so no site splits its rows or selects.

    If it `is_joint`, no site splits its rows or selects. If it `is_secure` too, each site masks all
    its summaries, and `references` has the level keys of each category's reference level. If it
    `is_counted`, the centre judges each term by the sites' counts before it asks for any other sum.
    """

    task: Task
    is_narrowed: bool = Field(default=False, exclude_if=is_unused)
    terms: tuple[Term, ...]
    has_intercept: bool
    standardize: bool
    penalty: Penalty
    holdout: float = Field(ge=0, lt=1)
    holdout_sites: tuple[str, ...]
    seed: int
    needs_split: bool = Field(default=False, exclude_if=is_unused)
    penalty_after_forced: bool = Field(default=False, exclude_if=is_unused)
    is_prespecified: bool = Field(default=False, exclude_if=is_unused)
    is_joint: bool = Field(default=False, exclude_if=is_unused)
    is_secure: bool = Field(default=False, exclude_if=is_unused)
    is_counted: bool = Field(default=False, exclude_if=is_unused)
    references: dict[str, tuple[str, ...]] = Field(default_factory=dict, exclude_if=is_unused)

    @cached_property
    def text(self) -> str:
        """This is the plan as JSON, for a cache key. To compare term by term is far slower."""
        return self.model_dump_json()

    @property
    def is_robust(self) -> bool:
        """The plan does not name its method, but only `robust` has ever needed a split."""
        return self.needs_split

    @property
    def sites_select(self) -> bool:
        return not (self.is_joint or self.is_prespecified)

    @property
    def roles(self) -> tuple[Role, ...]:
        """A site's parts may have these roles."""
        return ("whole",) if self.is_joint else ("selecting", "held_out")

    @property
    def forced(self) -> Mask:
        return np.array([term.forced for term in self.terms])

    def with_main_effects(self, terms: Iterable[int]) -> set[int]:
        """Add to these terms all those of the columns that a product among them multiplies."""
        terms = set(terms)
        mains = {factor.column for j in terms for factor in self.terms[j].factors}
        if mains:
            terms.update(j for j, term in enumerate(self.terms) if term.column in mains)
        return terms

    def model_of(self, chosen: Iterable[int]) -> tuple[int, ...]:
        """Return the terms of the model: those forced, then those chosen and their main effects.

        Forced terms come first, so that it is never they that give way to a copy.
        """
        forced = [j for j, term in enumerate(self.terms) if term.forced]
        return (*forced, *sorted(self.with_main_effects(chosen).difference(forced)))

    @model_validator(mode="after")
    def _check_the_way_of_selecting(self) -> Self:
        if self.is_secure and not self.is_joint:
            raise ValueError("only a joint plan can be secure")
        if self.is_counted and not self.is_secure:
            raise ValueError("only a secure plan is counted first")
        if self.is_joint and len(self.terms) > MAX_JOINT_TERMS:
            raise ValueError("a joint plan has too many terms")
        if self.is_prespecified and not self.forced.all():
            raise ValueError("a prespecified plan has a term that is not forced")
        return self

    @model_validator(mode="after")
    def _build_only_what_the_task_declares(self) -> Self:
        """Refuse splines and interactions but the task's, for which a site chose its cohort."""
        pairs = {tuple(map(fold, pair)) for pair in self.task.interactions}
        first: dict[str, Term] = {}
        terms = set(self.terms) if pairs else set()
        for term in self.terms:
            if term.factors and (
                tuple(fold(factor.column) for factor in term.factors) not in pairs
                or not terms.issuperset(term.factors)
            ):
                raise ValueError("a product is not among the task's interactions")
            if term.knots and (
                len(term.knots) != self.task.term_count_of(term.column) + 1
                or first.setdefault(fold(term.column), term).knots != term.knots
            ):
                raise ValueError("a spline is not among the task's, or has two sets of knots")
        return self
