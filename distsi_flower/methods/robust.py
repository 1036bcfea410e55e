"""`method: robust` gives intervals that assume neither common slopes nor the family's variance.

The estimate starts from the pooled fit b, whose variance is a sandwich. Each site that selects does
so on a random share ρ of its rows. For a contrast T = c'b with variance σ², of which the site's
rows give v, the selecting rows' share of T is ρv/σ² of it plus

    e = c'V (g_selecting - ρ g_site),        e ~ N(0, ρ(1 - ρ)v), independent of T,

where g is a score and V the inverse of the information. That holds whatever the site's slopes are,
since only the split is random in e. The site finds how far its share could move with its choice of
columns unchanged. That gives the chance of its choice at each T, and so T's law given the choices.

The method is this project's own, and `docs/derivation.md` derives it.
"""

import numpy as np

from distsi_flower.protocol.messages import Rounds
from distsi_flower.protocol.summaries import packed, unpacked
from distsi_flower.record import ResultsRecord
from distsi_flower.site.sums.influences import InfluencesSum
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.influence import counts_or_few
from distsi_flower.stats.randomised_law import Chances

from . import robust_law
from .answers import BySite
from .base import Correction, Method
from .fit import Fit
from .robust_law import RobustFit
from .robust_rounds import PooledPoint, Round, fit_with_sandwich
from .rounds import FitRounds

# A site with less of a contrast's variance than this has no say in it.
_NEGLIGIBLE = 1e-10

# The first rounds ask for the groups' blocks, in case the next can be the last. A fit that takes
# more than this is far from its maximum, and blocks sent on the way would be of no use.
_ROUNDS_WITH_BLOCKS = 4


class Robust(Method):
    name = "robust"
    description = (
        "by the robust method of distsi-flower, which builds on Liu and Panigrahi (2025): it "
        "conditions the pooled estimate on each site's choice of columns, treats the random split "
        "as the selection's randomisation, and uses a sandwich variance"
    )
    sums = (InfluencesSum,)

    def fit(self, rounds: FitRounds[BySite]) -> Rounds[Fit[BySite]]:
        first = yield from rounds.ask(None)
        fit, asked = yield from fit_with_sandwich(rounds, first, InfluencesSum, _due)
        if not asked:
            return fit
        found, single = PooledPoint.of(fit), len(asked.coefficients)
        replies = fit.last.of(InfluencesSum).values()
        by_site = np.array([reply.variances for reply in replies]).T
        counts = np.array([counts_or_few(reply.patients) for reply in replies]).T
        shares = by_site / np.maximum(by_site.sum(axis=1, keepdims=True), 1e-300)
        return RobustFit(
            fit.problem,
            fit.model,
            fit.first,
            fit.last,
            found=found,
            variances=found.variances_here(by_site[:single].sum(axis=1), unpacked(asked.inverse)),
            patients=1 / np.maximum(np.sum(shares**2 / counts, axis=1), 1e-300)[:single],
            blocks=_blocks(fit.last, asked, found) or [],
            chances=_chances(fit, asked, by_site),
        )

    def correct(self, fit: Fit[BySite]) -> Correction:
        return robust_law.correct(fit)

    def limits(self, record: ResultsRecord, level: float) -> dict[str, tuple[float, float]]:
        return robust_law.limits(record, level)


def _due(at: PooledPoint, before: Round[BySite] | None, steps: int) -> InfluencesSum | None:
    """Ask for the sandwich if it is time for that, and otherwise for the blocks that it needs."""
    groups = tuple(at.groups.values())
    blocks: list[Floats] | None = None if groups else []
    if groups and at.is_settled and before and (asked := before.asked(InfluencesSum)):
        # A site that left its blocks out is asked again, unless that round was near the fit.
        is_complete = len(before.answers.of(InfluencesSum)) == len(before.answers.replies)
        blocks = _blocks(before.answers, asked, at) if is_complete or before.at.is_settled else None
    if at.is_settled and blocks is not None:
        return InfluencesSum(
            inverse=packed(at.inverse),
            groups=groups,
            coefficients=tuple(np.flatnonzero(at.model.reportable).tolist()),
            weights=tuple(
                tuple(at.wald_weights(group, block).tolist())
                for group, block in zip(groups, blocks, strict=True)
            ),
            first_selectors=at.problem.first_selectors,
        )
    if groups and (at.is_settled or steps < _ROUNDS_WITH_BLOCKS):
        return InfluencesSum(inverse=packed(at.inverse), groups=groups)
    return None


def _blocks(answers: BySite, asked: InfluencesSum, at: PooledPoint) -> list[Floats] | None:
    """Return each group's block of the sandwich `at` a fit, if these answers had all its terms."""
    replies, used, blocks = answers.of(InfluencesSum).values(), unpacked(asked.inverse), []
    for group in at.groups.values():
        g = next((g for g, own in enumerate(asked.groups) if set(group) <= set(own)), None)
        if g is None:
            return None
        kept = np.isin(asked.groups[g], group)
        block = sum((unpacked(each.blocks[g]) for each in replies), np.zeros((len(kept),) * 2))
        blocks.append(at.block_here(block[kept][:, kept], group, used))
    return blocks


def _chances(fit: Fit[BySite], asked: InfluencesSum, variances: Floats) -> Chances:
    """Return the chance of each site's choice, in standard errors from each contrast's estimate."""
    in_model, total = fit.model.in_model, variances.sum(axis=1)
    to_contrasts = asked.contrasts(fit.problem.query) @ unpacked(asked.inverse)
    lower, upper, width = np.tile([[[-np.inf]], [[np.inf]], [[1.0]]], (1, *variances.shape))
    for k, (site, reply) in enumerate(fit.last.of(InfluencesSum).items()):
        if not reply.share:
            continue
        scores = {
            role: own.moved_to(fit.pooled.point).score[in_model]
            for role, own in fit.last.at_sites[site].items()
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
