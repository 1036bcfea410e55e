"""This module finds the rows that a combination of columns singles out, which sums would reveal."""

import numpy as np

from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.linalg import Factor, whitening

_ISOLATED = 1e-6
_ROUNDING = 1e-14
_ROWS_AT_ONCE = 20_000


def isolated_rows(x: Floats, fewest: int, gram: Floats | None = None) -> Mask:
    """Mark the rows, alone or in a pair, to which a combination of centred columns is confined.

    If x·v is zero elsewhere, the information times v is the sum of those rows. A row alone then
    has leverage 1. Groups of under `fewest` count, but groups of three or more are not sought.
    """
    rows = len(x)
    isolated = np.zeros(rows, dtype=bool)
    if fewest < 2:
        return isolated
    whitener = whitening(x.T @ x) if gram is None else Factor(gram).whiten(np.eye(x.shape[1]))
    leverage = _leverages(x, whitener)
    isolated |= leverage > 1 - _ISOLATED
    # Of a pair, one row has leverage ½ or more. Their residuals are then proportional.
    suspects = np.flatnonzero(~isolated & (leverage > 0.5 - _ISOLATED))
    if fewest > 2 and len(suspects):
        hat = 1 / rows + x @ (whitener.T @ (whitener @ x[suspects].T))
        spread = np.outer(1 - leverage, 1 - leverage[suspects])
        is_pair = (hat**2 > (1 - _ISOLATED) * spread) & ~isolated[:, None]
        is_pair[suspects, np.arange(len(suspects))] = False
        isolated |= is_pair.any(axis=1)
        isolated[suspects] |= is_pair.any(axis=0)
    return isolated


def isolated_patients(x: Floats, clusters: Indices | None, fewest: int) -> Mask:
    """Mark the rows of the patients whom these columns single out, and centre `x` in place.

    For `clusters`, alone or in a pair, whiten the columns, with a constant among them. A
    combination is confined to some rows if their Gram matrix then has the eigenvalue 1. Its trace
    is their leverages' sum, which rules most clusters out.
    """
    x -= x.mean(axis=0)
    if clusters is None or fewest < 2:
        return isolated_rows(x, fewest)
    whitener = whitening(x.T @ x)
    traces = np.bincount(clusters, _leverages(x, whitener))
    isolated = np.zeros(len(traces), dtype=bool)
    # Of a pair, one cluster has an eigenvalue of ½ or more.
    suspects = np.flatnonzero(traces > 0.5 - _ISOLATED).tolist()
    if not suspects:
        return isolated[clusters]
    members = np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1])

    def whitened(*group: int) -> Floats:
        own = x[np.concatenate([members[each] for each in group])]
        return np.column_stack([own @ whitener.T, np.full(len(own), len(x) ** -0.5)])

    def largest(*group: int) -> float:
        return float(np.linalg.norm(whitened(*group), 2) ** 2)

    eigenvalues = {each: largest(each) for each in suspects}
    isolated[suspects] = [value > 1 - _ISOLATED for value in eigenvalues.values()]
    is_alone = isolated.copy()
    for first, value in eigenvalues.items():
        if fewest < 3 or not 0.5 - _ISOLATED < value <= 1 - _ISOLATED:
            continue
        # Without the first cluster, the second is alone, so its leverages add up to 1 or more.
        _, roots, axes = np.linalg.svd(whitened(first), full_matrices=False)
        axes *= (roots / np.sqrt(1 - roots**2))[:, None]
        along = x @ (axes[:, :-1] @ whitener).T + axes[:, -1] * len(x) ** -0.5
        without = traces + np.bincount(clusters, np.vecdot(along, along))
        for second in np.flatnonzero((without > 1 - _ISOLATED) & ~is_alone).tolist():
            if second != first and largest(first, second) > 1 - _ISOLATED:
                isolated[[first, second]] = True
    return isolated[clusters]


def _leverages(x: Floats, whitener: Floats) -> Floats:
    blocks = (whitener @ x[i : i + _ROWS_AT_ONCE].T for i in range(0, len(x), _ROWS_AT_ONCE))
    squares: Floats = np.concatenate([np.einsum("ji,ji->i", each, each) for each in blocks])
    return 1 / len(x) + squares


def telling_pair_rows(indicators: Floats, fewest: int, clusters: Indices | None = None) -> Mask:
    """Mark the rows where two 0/1 columns differ, or agree, if under `fewest` patients' rows do.

    Each row is a patient, unless they have `clusters`.
    """
    signs = 2 * indicators - 1
    if clusters is None:
        agreement = signs.T @ signs
        differ, agree = (len(signs) - agreement) / 2, (len(signs) + agreement) / 2
        # Among very few rows both are rare, and the rarer is the exception.
        differ, agree = differ * (agreement > 0), agree * (agreement <= 0)
    else:
        differ, agree = np.zeros((2, signs.shape[1], signs.shape[1]))
        for own in (signs[clusters == each] for each in np.unique(clusters)):
            agreement = own.T @ own
            differ += agreement < len(own)
            agree += agreement > -len(own)
    is_telling = np.zeros(len(signs), dtype=bool)
    for patients, product in ((differ, -1), (agree, 1)):
        first, second = np.nonzero(np.triu((patients > 0) & (patients < fewest)))
        is_telling |= np.any(signs[:, first] * signs[:, second] == product, axis=1)
    return is_telling


def off_the_span(known: Floats, rows: Floats) -> Mask:
    """Mark the `rows` of indicators that break a linear relation among all the `known` ones."""
    centre = known.mean(axis=0) if len(known) else 0
    gram = (known - centre).T @ (known - centre)
    explained = (rows - centre) @ Factor(gram).solve(gram)
    return np.asarray(np.any(np.abs(rows - centre - explained) > _ISOLATED, axis=1))


def leverages(x: Floats) -> Floats:
    """Return each row's leverage in a regression on these columns and an intercept.

    It works on the columns and not on their products. Those would lose a combination that is a
    hundred-millionth of its terms, although the sums that are sent still hold it to eight digits.
    """
    x = x - x.mean(axis=0)
    norms = np.linalg.norm(x, axis=0)
    axes, sizes, _ = np.linalg.svd(x[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return np.asarray(1 / len(x) + np.sum(axes[:, sizes > _ROUNDING] ** 2, axis=1))


def effective_rows(weights: Floats) -> float:
    """Return how many equally weighted rows a weighted sum is worth."""
    shares = weights / weights.sum()
    return float(1 / (shares @ shares))
