"""The robust method's rounds, under either way of selecting: Newton's steps, and then the sandwich.

The sandwich needs the fit and the inverse of its information. The centre asks for it at a forecast
of those, as soon as that is likely to hold. The same round's scores and information check the
forecast, and give the last Newton step. If it has not held, the rounds go on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distsi_flower.protocol.extras import ExtraRequest
from distsi_flower.protocol.messages import Rounds
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.estimates import SelectedModel, estimate_dispersion
from distsi_flower.stats.forecast import ForecastFit
from distsi_flower.stats.linalg import ROUNDING, Factor
from distsi_flower.stats.separation import finite_terms

from .fit import Ask, Fit, Problem, RoundSummaries, StepTooLong


@dataclass(frozen=True)
class PooledPoint:
    """The pooled fit and its information, on the model's terms: as found, or as forecast.

    A forecast `is_near` if it is likely to hold.
    """

    problem: Problem
    model: SelectedModel
    point: Floats
    information: Floats
    is_near: bool = True

    @classmethod
    def of(cls, fit: Fit) -> "PooledPoint":
        return cls(fit.problem, fit.model, fit.pooled.point, fit.pooled.information)

    @cached_property
    def inverse(self) -> Floats:
        """V on the model's terms, with zeros for those that are aliased or run to infinity."""
        model = self.model
        terms = finite_terms(self.information, model.fitted, model.separated)
        inverse = Factor(self.information, ROUNDING, among=terms).solve(np.eye(len(terms)))
        return inverse[model.in_model][:, model.in_model]

    @cached_property
    def groups(self) -> dict[str, tuple[int, ...]]:
        """By column, the positions of its terms that get a number, if there are several."""
        groups: dict[str, tuple[int, ...]] = {}
        for j in np.flatnonzero(self.model.reportable).tolist():
            column = self.problem.terms[j].column
            groups[column] = (*groups.get(column, ()), j)
        return {column: group for column, group in groups.items() if len(group) > 1}

    def variances_here(self, variances: Floats, used: "PooledPoint") -> Floats:
        """The sandwich variances of the terms that get a number, from those with another inverse.

        Each changes by the factor by which it would if the model were right.
        """
        terms = np.flatnonzero(self.model.reportable)
        by_model = self._by_model(used.inverse[terms]).diagonal()
        return np.asarray(variances * self.inverse.diagonal()[terms] / by_model)

    def block_here(self, block: Floats, group: Sequence[int], used: "PooledPoint") -> Floats:
        """The same for a group's block of the sandwich."""
        here = Factor(self.inverse[np.ix_(group, group)], ROUNDING)
        there = Factor(self._by_model(used.inverse[list(group)]), ROUNDING)
        if min(here.rank, there.rank) < len(group):
            return block
        identity = np.eye(len(group))
        change = np.linalg.solve(here.whiten(identity), there.whiten(identity))
        return np.asarray(change @ block @ change.T)

    def whitener(self, group: Sequence[int], block: Floats) -> Floats:
        """A matrix that takes a group's estimates to independent ones of variance 1.

        It has a row for each dimension of the group's `block` of the sandwich. The rank is judged
        beside the model's covariance, since a spline's terms are nearly collinear in both.
        """
        by_model = Factor(self.inverse[np.ix_(group, group)], ROUNDING).whiten(np.eye(len(group)))
        return Factor(by_model @ block @ by_model.T).whiten(by_model)

    def wald_weights(self, group: Sequence[int], block: Floats) -> Floats:
        """The weights whose contrast is the group's χ statistic, and has variance 1."""
        whitener = self.whitener(group, block)
        scores = whitener @ self.point[list(group)]
        return np.asarray(scores @ whitener / (np.linalg.norm(scores) or 1))

    def _by_model(self, rows: Floats) -> Floats:
        """The covariance of these combinations of the scores, if the model is right."""
        size = rows.shape[1]
        return np.asarray(rows @ self.information[:size, :size] @ rows.T)


@dataclass(frozen=True)
class Round:
    """A statistics round: where it was asked, with what extra, and the answers."""

    at: PooledPoint
    extra: ExtraRequest | None
    summaries: RoundSummaries


ExtraAt = Callable[[PooledPoint, Round | None, int], ExtraRequest | None]
"""A round's extra, from its point, the round before, and how many have had a common point."""


def fit_with_sandwich(
    problem: Problem, ask: Ask, first: RoundSummaries, extra_at: ExtraAt
) -> Rounds[tuple[Fit, Round | None]]:
    """The fit, and the round whose extra `is_last`. There is none if no term gets a number."""
    fit, last = Fit(problem, problem.model(first), first, first), None
    newton = None
    if problem.family.is_quadratic:
        estimate_dispersion([fit.pooled], fit.model.fitted, 0)  # Refuses an exact fit.
        at = PooledPoint.of(fit)
        if not fit.model.reportable.any():
            return fit, None
    else:
        newton = ForecastFit(first.expansions, fit.model.fitted)
    rounds = 0
    while True:
        if newton:
            ahead = newton.forecast
            model = replace(fit.model, separated=ahead.separated)
            at = PooledPoint(problem, model, ahead.point, ahead.information, ahead.is_near)
        extra = extra_at(at, last, rounds) if at.model.reportable.any() else None
        try:
            last = Round(at, extra, (yield from ask(at.point[problem.in_model], extra)))
        except StepTooLong:
            assert newton
            newton.shorten_step()
            continue
        fit, rounds = replace(fit, last=last.summaries), rounds + 1
        if newton:
            newton.update(last.summaries.expansions)
            fit = replace(fit, model=replace(fit.model, separated=newton.separated))
        if not newton or newton.done:
            if not fit.model.reportable.any():
                return fit, None
            if extra and extra.is_last:
                return fit, last


def contrasts_of(
    terms: int,
    coefficients: Sequence[int],
    groups: Sequence[Sequence[int]],
    weights: Sequence[Sequence[float] | Floats],
) -> Floats:
    """(contrasts, terms): one for each of the `coefficients`, and then the groups' `weights`."""
    contrasts = np.zeros((len(coefficients) + len(weights), terms))
    contrasts[np.arange(len(coefficients)), coefficients] = 1
    for g, own in enumerate(weights):
        contrasts[len(coefficients) + g, list(groups[g])] = own
    return contrasts
