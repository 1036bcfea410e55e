"""The statistics rounds of one model: each reply is checked, and so is the fit's progress."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Protocol

import numpy as np

from distsi_flower.errors import ConvergenceError
from distsi_flower.methods.fit import Problem, RoundSummaries, StepTooLong
from distsi_flower.phrases import counted, quoted
from distsi_flower.protocol.extras import ExtraRequest
from distsi_flower.protocol.messages import Role, Rounds, Statistics, Summaries
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.expansion import Expansion
from distsi_flower.stats.fit import NoPooledFit
from distsi_flower.stats.separation import dominant

from .state import RunState
from .validate import check_summaries

_MAX_HALVINGS = 8

# An ordinary fit has ended by now.
_ROUNDS_BEFORE_GIVING_UP = 6


class SiteWithdrew(Exception):
    """A site left during the statistics rounds."""


class OneRound(Protocol):
    """An `Ask` at a point that may be a trial: see `ActiveSites.ask`."""

    def __call__(
        self, point: Floats | None, extra: ExtraRequest | None, *, is_trial: bool = False
    ) -> Rounds[RoundSummaries]: ...


def ask_for_summaries(
    state: RunState,
    request: Statistics,
    roles: dict[str, set[Role]],
    point: Floats | None,
    extra: ExtraRequest | None,
    *,
    is_trial: bool = False,
) -> Rounds[RoundSummaries]:
    """One statistics round. `roles` remembers the parts that each site first answered for."""
    at = None if point is None else tuple(point.tolist())
    request = request.model_copy(update={"point": at, "extra": extra})
    replies = yield from state.sites.ask(request, Summaries, is_trial=is_trial)
    if set(state.sites.names) != state.selections.keys():
        raise SiteWithdrew
    if replies.keys() != state.selections.keys():
        raise StepTooLong
    for site, reply in replies.items():
        due = roles.setdefault(site, set(reply.parts))
        check_summaries(site, reply, request, state.selections[site], due)
    return RoundSummaries.of(replies, has_intercept=request.plan.has_intercept)


class FitRounds:
    """The rounds of one fit. They stop early if it has no end, and its failure names the terms."""

    def __init__(self, state: RunState, problem: Problem, one_round: OneRound) -> None:
        self._state, self._problem, self._one_round = state, problem, one_round
        self._rounds = self._halvings = 0
        self._last: list[Expansion] = []
        self._spreads = np.zeros(len(problem.terms))

    def ask(self, point: Floats | None, extra: ExtraRequest | None) -> Rounds[RoundSummaries]:
        if self._is_separated() and not self._state.has_recorded_request:
            raise NoPooledFit
        # A joint fit starts from zero, and with a skewed column its first step can far overshoot.
        may_overshoot = self._problem.request.plan.is_joint and (self._halvings or not self._rounds)
        try:
            summaries = yield from self._one_round(
                point, extra, is_trial=bool(may_overshoot) and self._halvings < _MAX_HALVINGS
            )
        except StepTooLong:
            self._halvings += 1
            raise
        self._rounds, self._last = self._rounds + 1, summaries.expansions
        variances = sum(each.information.diagonal() for each in self._last)
        self._spreads = np.maximum(self._spreads, np.sqrt(variances))
        return summaries

    @contextmanager
    def naming_terms(self) -> Iterator[None]:
        """Turn a failure of the pooled fit into an error that names the terms, and the remedy."""
        try:
            yield
        except NoPooledFit:
            raise ConvergenceError(self._failure()) from None

    def _is_separated(self) -> bool:
        """Whether hardly any residual is left, in a fit that could not then give a result.

        Any other fit goes on until it can say which terms separate the outcome.
        """
        problem = self._problem
        if self._rounds < _ROUNDS_BEFORE_GIVING_UP or problem.family.has_times:
            return False
        pearson = sum(each.pearson for each in self._last)
        if problem.fixed_dispersion is None:
            return pearson < 0.1
        # The modified profile likelihood holds about half a row's residual back at each site.
        sites = sum(each.intercepts for each in self._last)
        return problem.request.plan.is_joint and problem.family.is_binary and pearson < sites

    def _failure(self) -> str:
        problem = self._problem
        reach = np.abs(self._last[0].point) * self._spreads if self._last else self._spreads
        terms = list(compress(problem.terms, dominant(reach)))
        remedies = {
            "list any column that was derived from the outcome under `exclude`": True,
            "raise `penalty`": not all(term.forced for term in terms),
            "list fewer columns under `always_include`": any(term.forced for term in terms),
        }
        return (
            "The pooled fit did not converge, so no estimate is reported. The outcome is all but "
            f"decided by the model's {counted(len(problem.request.model), 'term')}, and most of "
            f"all by {quoted(term.name for term in terms)}. To mend that, "
            f"{', or '.join(filter(remedies.get, remedies))}."
        )
