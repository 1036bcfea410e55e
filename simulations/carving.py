"""Multi-carving (Schultheiss, Renaux and Bühlmann, 2021) is for Gaussian rows of known variance.

Write b for the least-squares fit on the selected terms. The subsample's own fit is b + Cw, with
w standard normal and independent of b, and the selection event is that each Lasso coefficient
keeps its sign. To test term j, all of b is held fixed but b_j. MCMC moves w by hit-and-run
and b_j by Gibbs steps, for all terms and all chains at once.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.lottery import Subsample, support
from distsi_flower.stats.sample import Sample

CHAINS = 8
STEPS = 1500

_BURN_IN = 0.2


def carving_test(
    part: Sample,
    subsamples: Sequence[Subsample],
    forced: Mask,
    dispersion: float | None,
    *,
    rng: np.random.Generator,
    steps: int = STEPS,
) -> Floats:
    (subsample,), columns = subsamples, support(subsamples, forced)
    assert dispersion
    assert not part.has_intercept
    assert not forced.any()
    x, rows, sigma = part.x[:, columns], subsample.rows, np.sqrt(dispersion)
    whole, own = np.linalg.inv(x.T @ x), np.linalg.inv(x[rows].T @ x[rows])
    estimate = whole @ (x.T @ part.y)
    spreads, axes = np.linalg.eigh(own - whole)
    is_free = spreads > 1e-10 * spreads.max()
    spreads, axes = np.sqrt(spreads[is_free]), axes[:, is_free]
    noise = axes.T @ (own @ (x[rows].T @ part.y[rows]) - estimate) / spreads / sigma
    lasso, sds = subsample.fit.coefficients[columns] / sigma, np.sqrt(whole.diagonal())
    signs = np.sign(lasso)[:, None]
    observed, slack = estimate / sds / sigma, np.abs(lasso)
    by_statistic, by_noise = signs * whole / sds, signs * axes * spreads
    return _two_sided_p_values(observed, noise, slack, by_statistic, by_noise, rng, steps)


def _two_sided_p_values(
    observed: Floats,
    noise: Floats,
    slack: Floats,
    by_statistic: Floats,
    by_noise: Floats,
    rng: np.random.Generator,
    steps: int,
) -> Floats:
    """Sample p-values, keeping `slack` positive as it moves `by_statistic` and `by_noise`."""
    terms = len(observed)
    observed = np.tile(observed, CHAINS)
    statistics = observed.copy()
    noise, slack = (np.tile(each[:, None], terms * CHAINS) for each in (noise, slack))
    by_statistic = np.tile(by_statistic, CHAINS)
    # Along the walls' normals and at random, in turn, since either alone can be slow in a corner.
    directions = rng.standard_normal((steps, len(noise)))
    directions[::2] = by_noise[rng.integers(terms, size=len(directions[::2]))]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    tails, skipped = np.zeros((2, len(observed))), int(_BURN_IN * steps)
    for step, direction in enumerate(directions):
        rate, position = (by_noise @ direction)[:, None], direction @ noise
        move = _draw(rng, *_chord(position, slack, rate)) - position
        noise += direction[:, None] * move
        slack += rate * move
        low, high = _chord(statistics, slack, by_statistic)
        if step >= skipped:
            # The exact tails given w, which reach far below one in the number of draws.
            cut = np.clip(observed, low, high)
            below, above = _log_mass(low, cut), _log_mass(cut, high)
            tails += np.exp([below, above] - np.logaddexp(below, above))
        move = _draw(rng, low, high) - statistics
        statistics += move
        slack += by_statistic * move
    smaller = tails.reshape(2, CHAINS, terms).mean(axis=1).min(axis=0)
    return np.asarray(2 * smaller / (steps - skipped))


def _chord(position: Floats, slack: Floats, rate: Floats) -> tuple[Floats, Floats]:
    closeness = rate / np.maximum(slack, 1e-12)
    back, forth = np.maximum(closeness.max(axis=0), 1e-9), np.minimum(closeness.min(axis=0), -1e-9)
    return position - 1 / back, position - 1 / forth


def _lower_side(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """Mirror each interval to where the normal's log CDF keeps its digits."""
    sign = np.where(low + high > 0, -1.0, 1.0)
    return sign, log_ndtr(np.minimum(low, -high)), log_ndtr(np.minimum(high, -low))


def _log_mass(low: Floats, high: Floats) -> Floats:
    _, start, end = _lower_side(low, high)
    return np.asarray(end + np.log(np.maximum(-np.expm1(start - end), 1e-300)))


def _draw(rng: np.random.Generator, low: Floats, high: Floats) -> Floats:
    sign, start, end = _lower_side(low, high)
    draws = sign * ndtri_exp(end + np.log1p(rng.random(len(low)) * np.expm1(start - end)))
    return np.asarray(np.clip(draws, low, high))
