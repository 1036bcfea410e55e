"""A row's influence, or a cluster's, is how far it moves the pooled fit.

The sum of their outer products is the site's share of the sandwich variance.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from .arrays import Floats, Indices
from .sample import Sample


class Influences:
    """Influences are those of one site's rows or clusters, on the terms of a model.

    Parameters
    ----------
    parts, etas
        The site's parts, on the model's terms, and their linear predictors at the pooled fit.
    clusters
        For each part, a label for each row's cluster. None if each row stands alone.
    inverse : (terms, terms)
        The inverse of all the sites' information.

    Attributes
    ----------
    spans
        For each part, the positions of its rows or clusters among the site's units.
    """

    def __init__(
        self,
        parts: Sequence[Sample],
        etas: Sequence[Floats],
        clusters: Sequence[Indices] | None,
        inverse: Floats,
    ) -> None:
        self._etas = etas
        self._units = clusters and [np.unique(each, return_inverse=True)[1] for each in clusters]
        by_part = [part.influences(eta, inverse) for part, eta in zip(parts, etas, strict=True)]
        if self._units:
            by_part = list(map(sums_by_label, by_part, self._units))
        self.spans = [slice(*ends) for ends in pairwise(accumulate(map(len, by_part), initial=0))]
        # (terms, units), since every later pass runs along a term.
        self._values = np.concatenate([each.T for each in by_part], axis=1)
        self._inflation = 1.0
        if (units := self.spans[-1].stop) >= 3:
            # Where slopes differ, a site's influences have a mean, which is no sampling error.
            self._values -= self._values.mean(axis=1, keepdims=True)
            self._inflation = math.sqrt((units - 1) / (units - 2))

    def along(self, contrasts: Floats) -> Floats:
        """Return each unit's influence on each row of `contrasts`: (units, contrasts)."""
        return np.asarray((self._inflation * contrasts @ self._values).T)

    def covariance(self, terms: Sequence[int]) -> Floats:
        """Return the site's share of the sandwich, on these terms."""
        on_terms = self._values[list(terms)]
        return np.asarray(self._inflation**2 * (on_terms @ on_terms.T))

    def scores_times(self, k: int, whole: Sample, along: Floats) -> Floats:
        """Sum r m' over part `k`'s units, for their scores r on `whole` and rows m of `along`."""
        by_row = along[self._units[k]] if self._units else along
        return self._inflation * whole.scores_times(self._etas[k], by_row)

    def score_slopes(self, k: int, whole: Sample, along: Floats) -> Floats:
        """Say how part `k`'s score moves with its share of each contrast: (contrasts, columns).

        That is the regression of its units' scores on their influences `along` the contrasts, which
        are (units, contrasts). `whole` is the part with every column.
        """
        products = self.scores_times(k, whole, along)
        squares = np.vecdot(along.T, along.T)
        return np.asarray((products / np.where(squares > 0, squares, np.inf)).T)


def sums_by_label(values: Floats, labels: Indices) -> Floats:
    """Add up the rows of `values` that share a label. Each label up to the largest must occur."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return np.asarray(np.add.reduceat(values[order], starts))


def contrasts_of(
    terms: int,
    coefficients: Sequence[int],
    groups: Sequence[Sequence[int]],
    weights: Sequence[Sequence[float] | Floats],
) -> Floats:
    """Return a row for each of the `coefficients`, and then one for each group's `weights`."""
    contrasts = np.zeros((len(coefficients) + len(weights), terms))
    contrasts[np.arange(len(coefficients)), coefficients] = 1
    for g, own in enumerate(weights):
        contrasts[len(coefficients) + g, list(groups[g])] = own
    return contrasts


def counts_or_few(counts: Sequence[int | None]) -> list[float]:
    """Fill in the counts that a site withholds, which are of one or two patients by default."""
    return [each or 1.5 for each in counts]
