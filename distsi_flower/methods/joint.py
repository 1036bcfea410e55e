"""`selection: joint`: the robust method after one randomised Lasso on all the sites' rows.

The first round sums every term's score and information at zero, and the centre runs the Lasso on
them. Newton's rounds then reach the pooled fit b. The last round sums the sandwich C, and the
products X of the scores with the influences. For a contrast T = c'b, the score at zero moves along
Xc / c'Cc, and following the Lasso's path that way gives the chance of its choice at each T.

The centre needs only sums over the sites, so they can be masked. `docs/joint.md` derives it.
"""

from dataclasses import replace

import numpy as np

from distsi_flower.protocol.extras import JointReply, JointRequest
from distsi_flower.protocol.messages import Rounds, Statistics, Summaries
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.summaries import packed, unpacked
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.expansion import add
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.influence import Influences, sums_by_label
from distsi_flower.stats.joint_lasso import JointLasso

from .base import SiteParts, StepAtSites
from .fit import Ask, Fit, Problem, RoundSummaries
from .robust_law import RobustFit, counts_or_few
from .robust_rounds import PooledPoint, Round, contrasts_of, fit_with_sandwich


class Joint(StepAtSites):
    name = "joint"

    def at_site(self, site: SiteParts, request: Statistics) -> JointReply:
        asked, part, eta = request.extra, site.parts["whole"], site.etas["whole"]
        assert isinstance(asked, JointRequest)
        assert site.whole
        clusters = site.clusters["whole"] if site.clusters else None
        if not asked.inverse:
            scores = part.row_scores(eta)
            if clusters is not None:
                scores = sums_by_label(scores, np.unique(clusters, return_inverse=True)[1])
            events = float(part.y.sum()) if part.family.has_times else 0
            return JointReply(
                squares=tuple(np.vecdot(scores.T, scores.T).tolist()),
                counts=(len(scores), events) if request.plan.is_secure else (0, 0),
            )
        inverse = unpacked(asked.inverse)
        influences = Influences([part], [eta], None if clusters is None else [clusters], inverse)
        along = influences.along(np.eye(len(inverse)))
        sandwich = along.T @ along
        patients = counts_or_few(site.count_patients(along**2))
        return JointReply(
            sandwich=packed(sandwich),
            cross=tuple(influences.scores_times(0, site.whole, along).ravel().tolist()),
            fourths=tuple((sandwich.diagonal() ** 2 / patients).tolist()),
        )

    def fault_in(self, reply: Summaries, request: Statistics) -> str | None:
        assert isinstance(request.extra, JointRequest)
        sizes = request.extra.sizes(len(request.model), len(request.plan.terms))
        is_shaped = reply.extra and all(len(getattr(reply.extra, k)) == sizes[k] for k in sizes)
        return None if is_shaped else "lacks some of the sums for joint selection"


def joint_lasso(plan: Plan, at_zero: RoundSummaries) -> JointLasso | None:
    """From the first round's summaries. None if no term varies within any site."""
    terms = plan.terms
    summed = add(at_zero.expansions, np.zeros(len(terms)))
    if not summed.information.any():
        return None
    main_effects = {
        j: np.array(sorted(plan.with_main_effects([j]) - {j}))
        for j, term in enumerate(terms)
        if term.factors
    }
    return JointLasso(
        summed,
        total(at_zero, "squares"),
        [fold(term.name) for term in terms],
        main_effects,
        plan.forced,
        is_exact=FAMILIES[plan.task.family].is_quadratic,
        multiplier=plan.penalty.multiplier or 1,
        holdout=plan.holdout,
        seed=plan.seed,
    )


def fit_jointly(
    problem: Problem, ask: Ask, at_zero: RoundSummaries, lasso: JointLasso
) -> Rounds[Fit]:
    """Run the remaining rounds. The first has given Newton's method its start."""
    model = np.array(problem.request.model)
    parts = {key: replace(p, expansion=p.expansion.on(model)) for key, p in at_zero.parts.items()}
    first = RoundSummaries(at_zero.replies, parts)
    fit, last = yield from fit_with_sandwich(problem, ask, first, _request)
    if not last:
        return fit
    found, terms = PooledPoint.of(fit), np.flatnonzero(fit.model.reportable).tolist()
    sandwich = unpacked(tuple(total(fit.last, "sandwich").tolist()))
    groups = [list(group) for group in found.groups.values()]
    blocks = [found.block_here(sandwich[np.ix_(each, each)], each, last.at) for each in groups]
    weights = [found.wald_weights(g, block) for g, block in zip(groups, blocks, strict=True)]
    contrasts = contrasts_of(len(model), terms, groups, weights)
    sds = np.sqrt(np.maximum(np.vecdot(contrasts @ sandwich, contrasts), 1e-300))
    slopes = contrasts @ total(fit.last, "cross").reshape(-1, len(model)).T / sds[:, None]
    columns = np.unique([term.column for term in problem.terms], return_inverse=True)[1]
    variances = sandwich.diagonal()[terms]
    return RobustFit(
        problem,
        fit.model,
        fit.first,
        fit.last,
        found=found,
        variances=found.variances_here(variances, last.at),
        patients=variances**2 / np.maximum(total(fit.last, "fourths")[terms], 1e-300),
        blocks=blocks,
        chances=lasso.chances(model, columns, slopes),
    )


def _request(at: PooledPoint, before: Round | None, rounds: int) -> JointRequest | None:
    return JointRequest(inverse=packed(at.inverse)) if at.is_near else None


def total(summaries: RoundSummaries, field: str) -> Floats:
    """One field of the `JointReply`, summed over the sites."""
    return np.asarray(np.sum([getattr(r.extra, field) for r in summaries.replies.values()], axis=0))
