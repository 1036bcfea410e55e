"""`method: robust`: intervals that assume neither common slopes nor the family's variance.

The estimate starts from the pooled fit b, whose variance is a sandwich. Each site that selects does
so on a random share ρ of its rows. For a contrast T = c'b with variance σ², of which the site's
rows give v, the selecting rows' share of T is ρv/σ² of it plus

    e = c'V (g_selecting - ρ g_site),        e ~ N(0, ρ(1 - ρ)v), independent of T,

where g is a score and V the inverse of the information. That holds whatever the site's slopes are,
since only the split is random in e. The site finds how far its share could move with its choice of
columns unchanged. That gives the chance of its choice at each T, and so T's law given the choices.

The method is this project's own, and `docs/robust.md` derives it.
"""

from typing import TYPE_CHECKING

import numpy as np

from distsi_flower.protocol.extras import InfluenceReply, InfluenceRequest
from distsi_flower.protocol.messages import Rounds, Statistics, Summaries
from distsi_flower.protocol.summaries import packed, packed_size, unpacked
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.estimates import finite
from distsi_flower.stats.influence import Influences
from distsi_flower.stats.randomised_law import Chances

from . import robust_law
from .base import Correction, MethodAtSites, SiteParts, first_selectors
from .fit import Ask, Fit, Problem, RoundSummaries
from .robust_law import RobustFit, counts_or_few
from .robust_rounds import PooledPoint, Round, contrasts_of, fit_with_sandwich

if TYPE_CHECKING:
    from distsi_flower.record import ResultsRecord

# A site with less of a contrast's variance than this has no say in it.
_NEGLIGIBLE = 1e-10

# The first rounds ask for the groups' blocks, in case the next can be the last. A fit that takes
# more than this is far from its maximum, and blocks sent on the way would be of no use.
_ROUNDS_WITH_BLOCKS = 4


class Robust(MethodAtSites):
    name = "robust"
    description = (
        "by the robust method of distsi-flower, which builds on Liu and Panigrahi (2025): it "
        "conditions the pooled estimate on each site's choice of columns, treats the random split "
        "as the selection's randomisation, and uses a sandwich variance"
    )
    own_keys = (
        "cluster",
        "time",
        "splines",
        "interactions",
        "incomplete",
        "selection",
        "secure_sums",
    )
    is_our_own = True
    assumes_model = False
    selects_whole_columns = True
    penalty_after_forced = True
    needs_split = True

    def fit(self, problem: Problem, ask: Ask) -> Rounds[Fit]:
        first = yield from ask(None, None)
        fit, last = yield from fit_with_sandwich(problem, ask, first, _request)
        if not last:
            return fit
        request, found = last.extra, PooledPoint.of(fit)
        assert isinstance(request, InfluenceRequest)
        replies, single = _replies(fit.last).values(), len(request.coefficients)
        by_site = np.array([reply.variances for reply in replies]).T
        counts = np.array([counts_or_few(reply.patients) for reply in replies]).T
        shares = by_site / np.maximum(by_site.sum(axis=1, keepdims=True), 1e-300)
        return RobustFit(
            problem,
            fit.model,
            fit.first,
            fit.last,
            found=found,
            variances=found.variances_here(by_site[:single].sum(axis=1), last.at),
            patients=1 / np.maximum(np.sum(shares**2 / counts, axis=1), 1e-300)[:single],
            blocks=_blocks(last, found),
            chances=_chances(fit, request, by_site),
        )

    def at_site(self, site: SiteParts, request: Statistics) -> InfluenceReply:
        asked, model = request.extra, np.arange(len(request.model))
        assert isinstance(asked, InfluenceRequest)
        influences = Influences(
            [part.on(model) for part in site.parts.values()],
            [site.etas[role] for role in site.parts],
            [site.clusters[role] for role in site.parts] if site.clusters else None,
            unpacked(asked.inverse),
        )
        blocks = tuple(packed(influences.covariance(group)) for group in asked.groups)
        if not asked.contrasts:
            return InfluenceReply(blocks=blocks)
        along = influences.along(_contrasts(asked, len(model)))
        margins, share = np.zeros((2, 0)), 0.0
        if site.selecting:
            k = list(site.parts).index("selecting")
            columns = [request.plan.terms[j].column for j in request.columns]
            groups = np.unique(columns, return_inverse=True)[1]
            event = site.event(request, groups, asked.first_selectors)
            own = along[influences.spans[k]]
            margins = event.margins(influences.score_slopes(k, site.selecting[0], own))
            share = len(own) / len(along)
        squares = along**2
        return InfluenceReply(
            blocks=blocks,
            variances=tuple(squares.sum(axis=0).tolist()),
            patients=site.count_patients(squares),
            margins=tuple((finite(below), finite(above)) for below, above in margins.T.tolist()),
            share=share,
        )

    def fault_in(self, reply: Summaries, request: Statistics) -> str | None:
        asked, extra = request.extra, reply.extra
        assert isinstance(asked, InfluenceRequest)
        if not isinstance(extra, InfluenceReply):
            return None if asked.is_optional else "lacks its share of the variance"
        selects = bool(asked.contrasts) and "selecting" in reply.parts
        is_shaped = (
            [len(block) for block in extra.blocks]
            == [packed_size(len(group)) for group in asked.groups]
            and len(extra.variances) == len(extra.patients) == asked.contrasts
            and len(extra.margins) == selects * asked.contrasts
            and (extra.share > 0) == selects
        )
        return None if is_shaped else "has the wrong number of variances or margins"

    def correct(self, fit: Fit) -> Correction:
        return robust_law.correct(fit)

    def limits(self, record: "ResultsRecord", level: float) -> dict[str, tuple[float, float]]:
        return robust_law.limits(record, level)


def _request(at: PooledPoint, before: Round | None, rounds: int) -> InfluenceRequest | None:
    """The last request if it is time for that, and otherwise one for the blocks that it needs."""
    groups = tuple(at.groups.values())
    if at.is_near and (not groups or (before and _has_blocks(before, at))):
        blocks = _blocks(before, at) if before else []
        return InfluenceRequest(
            inverse=packed(at.inverse),
            groups=groups,
            coefficients=tuple(np.flatnonzero(at.model.reportable).tolist()),
            weights=tuple(
                tuple(at.wald_weights(group, block).tolist())
                for group, block in zip(groups, blocks, strict=True)
            ),
            first_selectors=first_selectors(at.problem),
        )
    if groups and (at.is_near or rounds < _ROUNDS_WITH_BLOCKS):
        return InfluenceRequest(inverse=packed(at.inverse), groups=groups)
    return None


def _has_blocks(before: Round, at: PooledPoint) -> bool:
    """A site that left its blocks out is asked again, unless that round was near the fit."""
    is_complete = len(_replies(before.summaries)) == len(before.summaries.replies)
    has_terms = not np.any(at.model.reportable & ~before.at.model.reportable)
    return bool(before.extra) and has_terms and (is_complete or before.at.is_near)


def _replies(summaries: RoundSummaries) -> dict[str, InfluenceReply]:
    extras = {site: reply.extra for site, reply in summaries.replies.items()}
    return {site: extra for site, extra in extras.items() if isinstance(extra, InfluenceReply)}


def _blocks(answered: Round, at: PooledPoint) -> list[Floats]:
    """Each group's block of the sandwich `at` a fit, from a round that had those terms or more."""
    replies, columns, blocks = _replies(answered.summaries).values(), list(answered.at.groups), []
    for column, group in at.groups.items():
        g, kept = columns.index(column), np.isin(answered.at.groups[column], group)
        block = sum((unpacked(each.blocks[g]) for each in replies), np.zeros((len(kept),) * 2))
        blocks.append(at.block_here(block[kept][:, kept], group, answered.at))
    return blocks


def _contrasts(asked: InfluenceRequest, terms: int) -> Floats:
    return contrasts_of(terms, asked.coefficients, asked.groups, asked.weights)


def _chances(fit: Fit, asked: InfluenceRequest, variances: Floats) -> Chances:
    """The chance of each site's choice, in each contrast's standard errors from what was seen."""
    in_model, total = fit.model.in_model, variances.sum(axis=1)
    to_contrasts = _contrasts(asked, in_model.sum()) @ unpacked(asked.inverse)
    lower, upper, width = np.tile([[[-np.inf]], [[np.inf]], [[1.0]]], (1, *variances.shape))
    for k, (site, reply) in enumerate(_replies(fit.last).items()):
        if not reply.share:
            continue
        scores = {
            role: fit.last.parts[site, role].expansion.moved_to(fit.pooled.point).score[in_model]
            for role in fit.last.replies[site].parts
        }
        share, has_say = reply.share, variances[:, k] > _NEGLIGIBLE * total
        noise = to_contrasts @ (scores["selecting"] - share * sum(scores.values()))
        below, above = np.array(
            [[np.inf if m is None else m for m in each] for each in reply.margins]
        ).T
        # The selecting rows' share of the contrast moves by this much for each standard error.
        slope = share * variances[has_say, k] / np.sqrt(total[has_say])
        lower[has_say, k] = (noise - below)[has_say] / slope
        upper[has_say, k] = (noise + above)[has_say] / slope
        width[has_say, k] = np.sqrt(share * (1 - share) * variances[has_say, k]) / slope
    return Chances(lower, upper, width)
