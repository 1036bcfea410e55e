"""Every method works from one kind of summary: a log-likelihood to second order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, Indices, Mask
from .lasso import LassoFit
from .linalg import ROUNDING, Factor
from .sample import Sample


@dataclass(frozen=True)
class Expansion:
    """An Expansion is some rows' log-likelihood to second order about `point`.

    It holds sums over the rows, at unit dispersion and with their intercepts refitted. `point` and
    `score` are (terms,), and `information` is (terms, terms). `loglik_ratio` is the log-likelihood
    at `point` less that at zero.
    """

    rows: int
    intercepts: int
    point: Floats
    score: Floats
    information: Floats
    pearson: float
    loglik_ratio: float

    def on(self, terms: Indices) -> "Expansion":
        """Return the expansion on these terms alone. Its point must be zero on the others."""
        block = self.information[np.ix_(terms, terms)]
        return replace(self, point=self.point[terms], score=self.score[terms], information=block)

    def moved_to(self, point: Floats) -> "Expansion":
        """Return the same quadratic about another point, which is exact only for a Gaussian."""
        step = point - self.point
        score = self.score - self.information @ step
        rise = float(step @ (self.score + score) / 2)
        pearson, ratio = self.pearson - 2 * rise, self.loglik_ratio + rise
        return replace(self, point=point, score=score, pearson=pearson, loglik_ratio=ratio)


@dataclass(frozen=True)
class PartSummary:
    """A PartSummary is what the centre knows of a part. A held-out part has no `lasso`."""

    expansion: Expansion
    lasso: LassoFit | None


def expand(sample: Sample, point: Floats, eta: Floats | None = None) -> Expansion:
    """Return a sample's expansion. `eta` is `sample.predict(point)`, if that is at hand."""
    eta = sample.predict(point) if eta is None else eta
    return Expansion(
        rows=sample.rows,
        intercepts=int(sample.has_intercept),
        point=point,
        score=sample.score(eta),
        information=sample.information(eta),
        pearson=sample.pearson(eta),
        loglik_ratio=sample.null_loss - sample.loss(eta),
    )


def adjusted(expansion: Expansion, sample: Sample, eta: Floats) -> Expansion:
    """Return the expansion with the score and value of the sample's modified profile likelihood."""
    value, score = sample.profile_adjustment(eta)
    ratio = expansion.loglik_ratio + value
    return replace(expansion, score=expansion.score + score, loglik_ratio=ratio)


def add(expansions: Sequence[Expansion], point: Floats) -> Expansion:
    """Return the expansion of all the rows together, about `point`."""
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
    """Return the summed expansion about its own maximum over `terms`: the aggregated MLE."""
    at_zero = add(expansions, np.zeros(len(terms)))
    maximum = Factor(at_zero.information, ROUNDING, among=terms).solve(at_zero.score)
    # Moving each expansion once, from its own point, keeps the digits of a small residual sum.
    return add(expansions, maximum)
