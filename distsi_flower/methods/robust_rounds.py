"""The robust method takes Newton's steps and then asks for the sandwich, however it selected.

The sandwich needs the fit and the inverse of its information. The centre asks for it at a forecast
of those, as soon as that is likely to hold. The same round's scores and information check the
forecast, and give the last Newton step. If it has not held, the rounds go on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from distsi_flower.protocol.messages import Rounds
from distsi_flower.protocol.summaries import unpacked
from distsi_flower.site.sums.influences import InfluencesSum
from distsi_flower.site.sums.sandwich import SandwichSum
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.estimates import SelectedModel, estimate_dispersion
from distsi_flower.stats.linalg import ROUNDING, Factor, matrix_root
from distsi_flower.stats.pooled_fit import ForecastFit
from distsi_flower.stats.separation import finite_terms

from .answers import A, Answers
from .fit import Fit, Problem
from .rounds import FitRounds, SitesDeclined

# The most by which a recorded inverse may miss each variance. It may grow, and must never shrink.
_RECORDED_INVERSE = 0.05


@dataclass(frozen=True)
class PooledPoint:
    """A PooledPoint is the pooled fit with its information, as found or as forecast.

    A forecast `is_settled` if it is likely to hold.
    """

    problem: Problem
    model: SelectedModel
    point: Floats
    information: Floats
    is_settled: bool = True

    @classmethod
    def of(cls, fit: Fit[Answers]) -> "PooledPoint":
        return cls(fit.problem, fit.model, fit.pooled.point, fit.pooled.information)

    @cached_property
    def inverse(self) -> Floats:
        """This is V on the model's terms, with zeros for those that are aliased or separated."""
        model = self.model
        terms = finite_terms(self.information, model.fitted, model.separated)
        inverse = Factor(self.information, ROUNDING, among=terms).solve(np.eye(len(terms)))
        return inverse[model.in_model][:, model.in_model]

    @cached_property
    def groups(self) -> dict[str, tuple[int, ...]]:
        """Each column with several estimable terms has them at these positions."""
        groups: dict[str, tuple[int, ...]] = {}
        for j in np.flatnonzero(self.model.reportable).tolist():
            column = self.problem.terms[j].column
            groups[column] = (*groups.get(column, ()), j)
        return {column: group for column, group in groups.items() if len(group) > 1}

    def is_served_by(self, asked: InfluencesSum | SandwichSum) -> bool:
        """Say whether this request gives the sandwich of these terms, with nearly this inverse."""
        terms = np.flatnonzero(self.model.reportable)
        if isinstance(asked, InfluencesSum) and asked.coefficients != tuple(terms.tolist()):
            return False
        ratios = unpacked(asked.inverse).diagonal()[terms] / self.inverse.diagonal()[terms]
        return bool(np.all(np.abs(ratios - 1) < _RECORDED_INVERSE))

    def variances_here(self, variances: Floats, used: Floats) -> Floats:
        """Scale the estimable terms' sandwich variances, for which another inverse was `used`.

        Each changes by the factor by which it would if the model were right.
        """
        terms = np.flatnonzero(self.model.reportable)
        by_model = self._by_model(used[terms]).diagonal()
        return np.asarray(variances * self.inverse.diagonal()[terms] / by_model)

    def block_here(self, block: Floats, group: Sequence[int], used: Floats) -> Floats:
        """Scale a group's block of the sandwich in the same way."""
        here = Factor(self.inverse[np.ix_(group, group)], ROUNDING)
        there = Factor(self._by_model(used[list(group)]), ROUNDING)
        if min(here.rank, there.rank) < len(group):
            return block
        identity = np.eye(len(group))
        change = np.linalg.solve(here.whiten(identity), there.whiten(identity))
        return np.asarray(change @ block @ change.T)

    def whitener(self, group: Sequence[int], block: Floats) -> Floats:
        """Return a matrix that takes a group's estimates to independent ones of variance 1.

        It has a row for each dimension of the group's `block` of the sandwich. The rank is judged
        beside the model's covariance, since a spline's terms are nearly collinear in both.
        """
        by_model = Factor(self.inverse[np.ix_(group, group)], ROUNDING).whiten(np.eye(len(group)))
        return Factor(by_model @ block @ by_model.T).whiten(by_model)

    def wald_weights(self, group: Sequence[int], block: Floats) -> Floats:
        """Return the weights whose contrast is the group's χ statistic, and has variance 1."""
        whitener = self.whitener(group, block)
        scores = whitener @ self.point[list(group)]
        return np.asarray(scores @ whitener / (np.linalg.norm(scores) or 1))

    def _by_model(self, rows: Floats) -> Floats:
        """Return the covariance of these combinations of the scores, if the model is right."""
        # Through a root, since the plain product loses every digit for a skewed column's spline.
        whitened = rows @ matrix_root(self.information[: rows.shape[1], : rows.shape[1]])
        return np.asarray(whitened @ whitened.T)


Kind = TypeVar("Kind", bound=Answers)
Sandwich = TypeVar("Sandwich", InfluencesSum, SandwichSum)


@dataclass(frozen=True)
class Round(Generic[A]):
    """A Round has the `answers` to a request that was made `at` a forecast of the fit."""

    at: PooledPoint
    answers: A

    def asked(self, kind: type[Sandwich]) -> Sandwich | None:
        return next((each for each in self.answers.query.sums if isinstance(each, kind)), None)


def fit_with_sandwich(
    rounds: FitRounds[Kind],
    first: Kind,
    kind: type[Sandwich],
    due: Callable[[PooledPoint, Round[Kind] | None, int], Sandwich | None],
) -> Rounds[tuple[Fit[Kind], Sandwich | None]]:
    """Return the fit, and the request for its sandwich. There is none if no term has an estimate.

    The sum that is `due` in a round follows from its point, the round before, and their number.
    """
    problem = rounds.problem
    fit, last, newton, steps = Fit(problem, problem.model(first), first, first), None, None, 0
    if problem.family.is_quadratic:
        estimate_dispersion([fit.pooled], fit.model.fitted, 0)  # Refuses an exact fit.
        at = PooledPoint.of(fit)
        if not fit.model.reportable.any():
            return fit, None
    else:
        newton = ForecastFit(first.expansions, fit.model.fitted)
    while True:
        if newton:
            model = replace(fit.model, separated=newton.separated)
            at = PooledPoint(problem, model, newton.point, newton.information, newton.is_settled)
        more = due(at, last, steps) if at.model.reportable.any() else None
        is_last = more is not None and not more.is_optional
        try:
            answers = yield from rounds.ask(
                at.point[problem.in_model], *filter(None, [more]), is_last=is_last
            )
        except SitesDeclined:
            assert newton
            newton.shorten_step()
            continue
        fit, last, steps = replace(fit, last=answers), Round(at, answers), steps + 1
        if newton:
            newton.update(answers.expansions)
            fit = replace(fit, model=replace(fit.model, separated=newton.separated))
        if not newton or rounds.may_stop(is_done=newton.done, is_near=newton.is_near):
            if not fit.model.reportable.any():
                return fit, None
            if (asked := last.asked(kind)) and PooledPoint.of(fit).is_served_by(asked):
                return fit, asked
