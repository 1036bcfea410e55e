"""A fit asks for its rounds through `FitRounds`, which follows a transcript if there is one.

A replay takes each point, and each round's sums, from the recorded request. It ends where the
transcript does, if the fit is then near enough. So the solvers may change, and no transcript fails.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Generic

import numpy as np

from distsi_flower.errors import ConvergenceError
from distsi_flower.phrases import counted, quoted
from distsi_flower.protocol.messages import Compute, Request, Rounds, Statistics
from distsi_flower.protocol.released import as_compute
from distsi_flower.protocol.sums import Query, SumRequest
from distsi_flower.site.sums import query_of
from distsi_flower.site.sums.likelihood import LikelihoodSum
from distsi_flower.stats import pooled_fit
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.expansion import Expansion
from distsi_flower.stats.separation import dominant

from .answers import A
from .fit import Fit, Problem

_MAX_HALVINGS = 8
# An ordinary fit has ended by now.
_ROUNDS_BEFORE_GIVING_UP = 6


class SitesDeclined(Exception):
    """Some sites would not answer this round, for these `reasons`, but stay in the study."""

    def __init__(self, reasons: dict[str, str]) -> None:
        self.reasons = reasons


@dataclass
class Recording:
    """A Recording has a transcript's `requests`, from the one that is about to be asked.

    While it `is_replaying`, the replies come from that transcript too.
    """

    requests: Sequence[Request | None] = ()
    is_replaying: bool = False


class FitRounds(Generic[A]):
    """FitRounds ask for one fit's sums. They stop early if it has no end, and name the terms.

    `one_round` is given a query, and whether its point is a trial, at which a site may decline.
    The `riders` are other sums, which go with the last round. A fit that starts `from_zero` is of
    whole sites, and so is by modified profile likelihood.
    """

    def __init__(
        self,
        problem: Problem,
        one_round: Callable[[Query, bool], Rounds[A]],
        recording: Recording,
        riders: Sequence[SumRequest[Any]] = (),
        *,
        from_zero: bool = False,
    ) -> None:
        self.problem, self._one_round, self._recording = problem, one_round, recording
        self._riders, self._from_zero = riders, from_zero
        self._likelihood = LikelihoodSum(is_modified=from_zero)
        self._rounds = self._steps = self._halvings = 0
        self._last: list[Expansion] = []
        self._spreads = np.zeros(len(problem.terms))

    def ask(self, point: Floats | None, *more: SumRequest[Any], is_last: bool = False) -> Rounds[A]:
        """Ask for the likelihood and `more`, at a point or else at each part's own MLE.

        A transcript overrules all that, so read what was asked from the answers' `query`.
        """
        recorded = None if point is None else self._recorded(0)
        if not recorded and (self._steps >= pooled_fit.MAX_ROUNDS or self._is_separated()):
            raise pooled_fit.NoPooledFit
        query = recorded or replace(
            self.problem.query,
            point=None if point is None else tuple(point.tolist()),
            sums=(self._likelihood, *more, *(self._riders if is_last else ())),
        )
        # From zero, with a skewed column, the first step can far overshoot.
        may_overshoot = self._from_zero and bool(self._halvings or not self._rounds)
        is_trial = may_overshoot and self._halvings < _MAX_HALVINGS
        if recorded and len(self._recording.requests) > 1:
            is_trial = self._recorded(1) is not None
        try:
            answers = yield from self._one_round(query, is_trial)
        except SitesDeclined:
            self._halvings += 1
            raise
        self._rounds, self._steps = self._rounds + 1, self._steps + (point is not None)
        self._last = answers.expansions
        variances = sum(each.information.diagonal() for each in self._last)
        self._spreads = np.maximum(self._spreads, np.sqrt(variances))
        return answers

    def may_stop(self, *, is_done: bool, is_near: bool) -> bool:
        """Say whether the fit ends here. Where a transcript's ends, it need only be near."""
        return not self._recorded(0) and (is_done or (is_near and self._recording.is_replaying))

    def _recorded(self, ahead: int) -> Query | None:
        """Return this fit's query in a recorded request, if that has one at a common point."""
        own, (request,) = self.problem.query, self._recording.requests[ahead:][:1] or [None]
        for asked in (
            as_compute(request).queries if isinstance(request, Statistics | Compute) else ()
        ):
            if (asked.purpose, asked.model, asked.others) == (own.purpose, own.model, own.others):
                with suppress(ValueError):
                    query = query_of(own.plan, asked)
                    return query if query.point and self._likelihood in query.sums else None
        return None

    @contextmanager
    def naming_terms(self) -> Iterator[None]:
        """Turn a failure of the pooled fit into an error that names the terms, and the remedy."""
        try:
            yield
        except pooled_fit.NoPooledFit:
            raise ConvergenceError(self._failure()) from None

    def _is_separated(self) -> bool:
        """Say whether hardly any residual is left, in a fit that could not then give a result.

        Any other fit goes on until it can say which terms separate the outcome.
        """
        problem = self.problem
        if self._rounds < _ROUNDS_BEFORE_GIVING_UP or problem.family.has_times:
            return False
        pearson = sum(each.pearson for each in self._last)
        if problem.fixed_dispersion is None:
            return pearson < 0.1
        # The modified profile likelihood holds about half a row's residual back at each site.
        sites = sum(each.intercepts for each in self._last)
        return self._likelihood.is_modified and problem.family.is_binary and pearson < sites

    def _failure(self) -> str:
        problem = self.problem
        reach = np.abs(self._last[0].point) * self._spreads if self._last else self._spreads
        terms = list(compress(problem.terms, dominant(reach)))
        remedies = {
            "list any column that was derived from the outcome under `exclude`": True,
            "raise `penalty`": not all(term.forced for term in terms),
            "list fewer columns under `always_include`": any(term.forced for term in terms),
        }
        return (
            "The pooled fit did not converge, so no estimate is reported. The outcome is all but "
            f"decided by the model's {counted(len(problem.query.model), 'term')}, and most of "
            f"all by {quoted(term.name for term in terms)}. To mend that, "
            f"{', or '.join(filter(remedies.get, remedies))}."
        )


def fit_by_newton(rounds: FitRounds[A], *more: SumRequest[Any]) -> Rounds[Fit[A]]:
    """Reach the MLE of all the rows, one Newton step to a round. A Gaussian model needs one round.

    It starts from each part's own MLE. Each round that could be the last also asks for `more`.
    """
    problem = rounds.problem
    first = yield from rounds.ask(None, *(more if problem.family.is_quadratic else ()))
    model = problem.model(first)
    if problem.family.is_quadratic:
        return Fit(problem, model, first, first)
    newton = pooled_fit.PooledFit(first.expansions, model.fitted)
    while True:
        last = yield from rounds.ask(newton.point[problem.in_model], *more)
        newton.update(last.expansions)
        if rounds.may_stop(is_done=newton.done, is_near=newton.is_near):
            return Fit(problem, replace(model, separated=newton.separated), first, last)
