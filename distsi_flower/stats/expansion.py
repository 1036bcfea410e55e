"""The one summary that serves every method: a log-likelihood to second order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, Indices, Mask
from .lasso import LassoFit
from .linalg import ROUNDING, Factor
from .sample import Sample


@dataclass(frozen=True)
class Expansion:
    """Some rows' log-likelihood to second order about `point`, with their intercepts refitted.

    All are sums over the rows, at unit dispersion.
    `point` and `score` are (terms,), and `information` is (terms, terms). `loglik_ratio` is the
    log-likelihood at `point` less that at zero.
    """

    rows: int
    intercepts: int
    point: Floats
    score: Floats
    information: Floats
    pearson: float
    loglik_ratio: float

    def on(self, terms: Indices) -> "Expansion":
        """The same on these terms alone, for one whose point is zero on the others."""
        information = self.information[np.ix_(terms, terms)]
        return replace(
            self, point=self.point[terms], score=self.score[terms], information=information
        )

    def moved_to(self, point: Floats) -> "Expansion":
        """The same quadratic about another point: exact for a Gaussian, else a Newton step."""
        step = point - self.point
        score = self.score - self.information @ step
        rise = float(step @ (self.score + score) / 2)
        pearson, ratio = self.pearson - 2 * rise, self.loglik_ratio + rise
        return replace(self, point=point, score=score, pearson=pearson, loglik_ratio=ratio)


@dataclass(frozen=True)
class PartSummary:
    """What the centre knows of a part. A held-out part has no `lasso`."""

    expansion: Expansion
    lasso: LassoFit | None


def expand(part: Sample, point: Floats, eta: Floats | None = None) -> Expansion:
    """A part's expansion, at its site. `eta` is `part.predict(point)`, if that is at hand."""
    eta = part.predict(point) if eta is None else eta
    return Expansion(
        rows=part.rows,
        intercepts=int(part.has_intercept),
        point=point,
        score=part.score(eta),
        information=part.information(eta),
        pearson=part.pearson(eta),
        loglik_ratio=part.null_loss - part.loss(eta),
    )


def adjusted(expansion: Expansion, part: Sample, eta: Floats) -> Expansion:
    """The part's expansion, with the score and the value of its modified profile likelihood."""
    value, score = part.profile_adjustment(eta)
    return replace(
        expansion, score=expansion.score + score, loglik_ratio=expansion.loglik_ratio + value
    )


def add(expansions: Sequence[Expansion], point: Floats) -> Expansion:
    """The expansion of all the rows together, about `point`."""
    moved = [expansion.moved_to(point) for expansion in expansions]
    return Expansion(
        rows=sum(each.rows for each in moved),
        intercepts=sum(each.intercepts for each in moved),
        point=point,
        score=sum((each.score for each in moved), np.zeros_like(point)),
        information=sum((each.information for each in moved), np.zeros((len(point),) * 2)),
        pearson=sum(each.pearson for each in moved),
        loglik_ratio=sum(each.loglik_ratio for each in moved),
    )


def pool(expansions: Sequence[Expansion], terms: Mask) -> Expansion:
    """The summed expansion about its own maximum over `terms`: the aggregated MLE."""
    at_zero = add(expansions, np.zeros(len(terms)))
    maximum = Factor(at_zero.information, ROUNDING, among=terms).solve(at_zero.score)
    # Moving each part once, from its own point, keeps the digits of a small residual sum.
    return add(expansions, maximum)
