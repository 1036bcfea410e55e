"""`selection: joint` is the robust method after one randomised Lasso on all the sites' rows.

The first round sums every term's score and information at zero, and the centre runs the Lasso on
them. Newton's rounds then reach the pooled fit b. The last round sums the sandwich C, and the
products X of the scores with the influences. For a contrast T = c'b, the score at zero moves along
Xc / c'Cc, and following the Lasso's path that way gives the chance of its choice at each T.

The centre needs only sums over the sites, so they can be masked. `docs/derivation.md` derives it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distsi_flower.protocol.messages import Rounds
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.summaries import packed, unpacked
from distsi_flower.protocol.sums import Query, SumRequest
from distsi_flower.site.sums.likelihood import LikelihoodSum
from distsi_flower.site.sums.sandwich import SandwichSum
from distsi_flower.site.sums.score_squares import ScoreSquaresReply, ScoreSquaresSum
from distsi_flower.spelling import fold
from distsi_flower.stats.expansion import add
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.influence import contrasts_of
from distsi_flower.stats.randomised_lasso import RandomisedLasso

from .answers import Answers
from .fit import Fit
from .robust_law import RobustFit
from .robust_rounds import PooledPoint, Round, fit_with_sandwich
from .rounds import FitRounds


def first_query(plan: Plan, riders: Sequence[SumRequest[Any]] = ()) -> Query:
    """Return the query for every candidate's sums at zero, with any `riders` of the analyses."""
    return Query.at_zero(plan, LikelihoodSum(), ScoreSquaresSum(), *riders)


def score_squares(at_zero: Answers) -> ScoreSquaresReply:
    total = at_zero.total(ScoreSquaresSum)
    assert total
    return total


def joint_lasso(at_zero: Answers) -> RandomisedLasso | None:
    """Run the Lasso on the first round's sums, unless no term varies within any site."""
    plan, terms = at_zero.query.plan, at_zero.query.terms
    summed = add(at_zero.expansions, np.zeros(len(terms)))
    if not summed.information.any():
        return None
    main_effects = {
        j: np.array(sorted(plan.with_main_effects([j]) - {j}))
        for j, term in enumerate(terms)
        if term.factors
    }
    return RandomisedLasso(
        summed,
        np.array(score_squares(at_zero).squares),
        [fold(term.name) for term in terms],
        main_effects,
        plan.forced,
        is_exact=FAMILIES[plan.task.family].is_quadratic,
        multiplier=plan.penalty.multiplier or 1,
        holdout=plan.holdout,
        seed=plan.seed,
    )


def fit_jointly(
    rounds: FitRounds[Answers], at_zero: Answers, lasso: RandomisedLasso
) -> Rounds[Fit[Answers]]:
    """Run the remaining rounds. The first has given Newton's method its start."""
    problem, model = rounds.problem, np.array(rounds.problem.query.model)
    fit, asked = yield from fit_with_sandwich(rounds, at_zero.on(model), SandwichSum, _due)
    if not (asked and (total := fit.last.total(SandwichSum))):
        return fit
    found, terms = PooledPoint.of(fit), np.flatnonzero(fit.model.reportable).tolist()
    sandwich, used = unpacked(total.sandwich), unpacked(asked.inverse)
    groups = [list(group) for group in found.groups.values()]
    blocks = [found.block_here(sandwich[np.ix_(each, each)], each, used) for each in groups]
    weights = [found.wald_weights(g, block) for g, block in zip(groups, blocks, strict=True)]
    contrasts = contrasts_of(len(model), terms, groups, weights)
    sds = np.sqrt(np.maximum(np.vecdot(contrasts @ sandwich, contrasts), 1e-300))
    slopes = contrasts @ np.reshape(total.cross, (-1, len(model))).T / sds[:, None]
    columns = np.unique([term.column for term in problem.terms], return_inverse=True)[1]
    variances = sandwich.diagonal()[terms]
    return RobustFit(
        problem,
        fit.model,
        fit.first,
        fit.last,
        found=found,
        variances=found.variances_here(variances, used),
        patients=variances**2 / np.maximum(np.array(total.fourths)[terms], 1e-300),
        blocks=blocks,
        chances=lasso.chances(model, columns, slopes),
    )


def _due(at: PooledPoint, before: Round[Answers] | None, steps: int) -> SandwichSum | None:
    return SandwichSum(inverse=packed(at.inverse)) if at.is_settled else None
