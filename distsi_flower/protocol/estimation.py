"""The statistics rounds for one model."""

from collections.abc import Mapping

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.expansion import pool
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.inference import SelectedModel, estimable_terms
from distsi_flower.stats.pooled_fit import PooledFit

from .checks import check_summaries
from .gathered import Gathered
from .messages import Role, Selection, Statistics, Summaries
from .panel import Panel, Rounds
from .solution import Solution, solve


class SiteWithdrew(Exception):
    """Its selection must no longer shape the model, so the estimation is void."""


class Estimation:
    def __init__(
        self, request: Statistics, panel: Panel, selections: Mapping[str, Selection]
    ) -> None:
        self._request = request
        self._study = request.plan.study
        self._panel = panel
        self._selections = selections
        self._roles: dict[str, set[Role]] = {}

    def run(self) -> Rounds[Solution]:
        request, study = self._request, self._study
        in_model = np.arange(len(request.columns)) < len(request.model)
        is_quadratic = FAMILIES[study.family].is_quadratic

        first = last = yield from self._ask(None)
        if study.method == "paper":
            _require_what_paper_needs(first.replies)
        estimable = estimable_terms(first.expansions)
        separated = np.zeros_like(in_model)
        if not is_quadratic and study.method != "paper":
            fit = PooledFit(first.expansions, estimable & in_model)
            while not fit.done:
                last = yield from self._ask(fit.point[in_model])
                fit.update(last.expansions)
            separated = fit.separated
        elif not is_quadratic and study.aggregation != "union":
            # The paper's exchange of residuals, in its Algorithm 2.
            last = yield from self._ask(
                pool(first.expansions, estimable & in_model).point[in_model]
            )
        forced = request.plan.forced[list(request.columns)]
        model = SelectedModel(in_model, estimable, forced, separated)
        return solve(request, model, first, last, self._selections)

    def _ask(self, point: Floats | None) -> Rounds[Gathered]:
        request, asked = self._request, self._panel.sites
        if point is not None:
            request = request.model_copy(update={"point": tuple(point.tolist())})
        replies = yield from self._panel.ask(request, Summaries)
        if self._panel.sites != asked:
            raise SiteWithdrew
        gathered = Gathered.of(replies, has_intercept=self._study.intercept == "site")
        for site, reply in replies.items():
            roles = self._roles.setdefault(site, set(reply.parts))
            check_summaries(site, reply, request, self._selections[site], roles)
        return gathered


def _require_what_paper_needs(replies: Mapping[str, Summaries]) -> None:
    if not any("held_out" in reply.parts for reply in replies.values()):
        raise InputError(
            "`method: paper` needs held-out rows, and no site has enough in which the outcome "
            "varies. Raise `holdout`, or use `method: mle`."
        )
    for site, reply in replies.items():
        if any(part.mle_is_absent for part in reply.parts.values()):
            raise InputError(
                f"Site {site!r} has no maximum-likelihood fit of its own, because the selected "
                "predictors separate its outcomes. `method: paper` needs one. Use `method: mle`."
            )
