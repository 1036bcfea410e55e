"""The statistics rounds for one model, and the central solve."""

from collections.abc import Mapping

import numpy as np

from distsi_flower.errors import InputError
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.expansion import Expansion, PartSummary
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.inference import SelectedModel, estimable_terms, infer, split
from distsi_flower.stats.pooled_fit import PooledFit

from . import cautions
from .checks import check_summaries
from .findings import Solution
from .messages import Role, Selection, Statistics, Summaries
from .panel import Panel, Rounds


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

    def solve(self) -> Rounds[Solution]:
        study, family = self._study, FAMILIES[self._study.family]
        terms = [self._request.plan.terms[j] for j in self._request.model]

        replies = yield from self._ask(None)
        if study.method == "paper":
            _require_what_paper_needs(replies)
        local = parts = self._parts(replies)
        own_fits = [part.expansion for part in local]
        estimable = estimable_terms(own_fits)
        separated = np.zeros(len(terms), dtype=bool)
        if study.method == "mle" and not family.is_quadratic:
            fit = PooledFit(own_fits, estimable)
            while not fit.done:
                parts = self._parts((yield from self._ask(fit.point)))
                fit.update([part.expansion for part in parts])
            separated = fit.separated

        forced = np.array([term.forced for term in terms])
        model = SelectedModel(estimable=estimable, forced=forced, separated=separated)
        given = None if family.has_dispersion else 1.0
        given = given if study.dispersion == "estimate" else study.dispersion
        corrected, naive, dispersion = infer(
            parts, model, family=family, method=study.method, dispersion=given
        )
        # A lone held-out part's own MLE is the splitting estimate. Several need a Newton step.
        held_out = [each.parts["held_out"] for each in replies.values() if "held_out" in each.parts]
        is_lone = len(held_out) == 1 and not held_out[0].mle_is_absent
        return Solution(
            terms,
            model,
            corrected,
            naive,
            split(_held_out(local if is_lone else parts), model, given),
            dispersion,
            naive_is_one_step=study.method == "paper" and not family.is_quadratic,
            splitting_is_one_step=len(held_out) > 0 and not (is_lone or family.is_quadratic),
            rows={site: sum(p.rows for p in each.parts.values()) for site, each in replies.items()},
            warnings=list(cautions.about_model(study, terms, model, replies, self._selections)),
        )

    def _ask(self, point: Floats | None) -> Rounds[dict[str, Summaries]]:
        request, asked = self._request, self._panel.sites
        if point is not None:
            request = request.model_copy(update={"point": tuple(point.tolist())})
        replies = yield from self._panel.ask(request, Summaries)
        if self._panel.sites != asked:
            raise SiteWithdrew
        for site, reply in replies.items():
            roles = self._roles.setdefault(site, set(reply.parts))
            check_summaries(site, reply, request, self._selections[site], roles)
        return replies

    def _parts(self, replies: Mapping[str, Summaries]) -> list[PartSummary]:
        return [
            part.summary(has_intercept=self._study.intercept == "site")
            for reply in replies.values()
            for part in reply.parts.values()
        ]


def _held_out(parts: list[PartSummary]) -> list[Expansion]:
    return [part.expansion for part in parts if part.lasso is None]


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
