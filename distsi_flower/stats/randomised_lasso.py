"""The centre can run one randomised Lasso on the sum of all the sites' scores at zero.

With g and H the summed score and information, it minimises ½ B'HB - (g + ω)'B + Σ λ|B|. The noise ω
is normal with covariance κH, as the score of a held-out share of the rows would be. Every rank and
inverse is taken through the correlations K of H, so that the columns' units do not matter.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from .arrays import Floats, Indices, Mask
from .estimates import exact_fit
from .expansion import Expansion
from .lasso import fit_quadratic_lasso
from .linalg import DEPENDENT, Factor
from .randomised_law import Chances
from .window_path import LassoEvent

# An eigenvalue of K under this counts as zero.
_NULL = 1e-9


class RandomisedLasso:
    """A RandomisedLasso is fitted to all the sites' rows, and knows the chance of its choice.

    Parameters
    ----------
    at_zero
        All the rows' expansion on every candidate term, at coefficients of zero.
    squares : (terms,)
        The sum of the squares of each term's score, over rows or clusters.
    names
        The terms' names, folded. Each term's noise follows from its name, and not from its place.
    main_effects
        For each term that is a product, the terms of the columns that it multiplies. The Lasso sees
        only what those leave of it, so that it does not take one for the other.
    forced : (terms,)
        The terms that have no penalty.
    is_exact
        Whether the expansion is the whole log-likelihood, so that it gives the full model's fit.

    Attributes
    ----------
    dispersion
        φ, the variance of a score over its information.
    stamp
        A whole number that depends on the data, so that one seed gives other data other noise.
        Otherwise a user's simulation would see one fixed ω, and miss its level.
    selected : (terms,)
        Those with a penalty whose coefficient is not zero.
    """

    def __init__(
        self,
        at_zero: Expansion,
        squares: Floats,
        names: Sequence[str],
        main_effects: dict[int, Indices],
        forced: Mask,
        *,
        is_exact: bool,
        multiplier: float,
        holdout: float,
        seed: int,
    ) -> None:
        self._to_lasso = _less_main_effects(at_zero.information, main_effects)
        information = self._to_lasso.T @ at_zero.information @ self._to_lasso
        self._varies = varies = information.diagonal() > DEPENDENT * at_zero.information.diagonal()
        self._information = information * np.outer(varies, varies)
        self._sds = sds = np.sqrt(information.diagonal()[varies])
        score = (at_zero.score @ self._to_lasso) * varies
        values, axes = np.linalg.eigh(information[np.ix_(varies, varies)] / sds / sds[:, None])
        self._roots, self._axes = np.sqrt(values[values >= _NULL]), axes[:, values >= _NULL]

        is_plain = varies & [j not in main_effects for j in range(len(names))]
        self.dispersion = float(np.mean(squares[is_plain] / information.diagonal()[is_plain]))
        if is_exact and (freedom := at_zero.rows - at_zero.intercepts) > 2 * len(sds):
            # The residuals from no slopes hold the signal too.
            left = at_zero.pearson - float(np.sum(self._whitened(score) ** 2))
            self.dispersion *= (
                max(left, 0) / (freedom - len(self._roots)) / (at_zero.pearson / freedom)
            )
        if not self.dispersion > 1e-14 * np.mean(
            squares[is_plain] / information.diagonal()[is_plain]
        ):
            raise exact_fit()

        self.stamp = round(100 * float(np.sum((score[varies] / sds) ** 2)) / self.dispersion)
        normals = np.array([_normal(f"{seed}:{self.stamp}:{name}") for name in names])[varies]
        self._kappa = self.dispersion * holdout / (1 - holdout)
        self._noise = np.zeros(len(names))
        self._noise[varies] = (
            math.sqrt(self._kappa) * sds * (self._axes @ (self._roots * (normals @ self._axes)))
        )
        self._penalties = np.full(len(names), np.inf)
        # log 1 = 0 would leave a lone term unpenalised.
        per_sd = multiplier * math.sqrt(2 * self.dispersion * math.log(max(len(sds), 2)))
        self._penalties[varies] = np.where(forced[varies], 0, per_sd * sds)
        self._fit = fit_quadratic_lasso(self._information, score + self._noise, self._penalties)
        self.selected: Mask = (self._fit.coefficients != 0) & ~forced

    def chances(self, model: Indices, groups: Indices, slopes: Floats) -> Chances:
        """Return the chance of the same groups, had each contrast been z standard errors higher.

        `slopes` are (contrasts, terms): how the score at zero moves with each, by standard error.
        """
        slopes = (slopes @ self._to_lasso) * self._varies
        event = LassoEvent(
            self._information[:, model],
            model,
            self._fit,
            self._penalties,
            groups,
            np.zeros(len(model), dtype=bool),
            math.sqrt(self.dispersion),
        )
        below, above = event.margins(slopes)
        whitened = self._whitened(slopes)
        squares = np.vecdot(whitened, whitened)
        # A contrast that the score does not follow had no say in the choice.
        has_say = squares > 1e-20 * self._kappa
        squares[~has_say] = self._kappa
        noise = whitened @ self._whitened(self._noise) / squares
        lower, upper = np.where(has_say, [noise - below, noise + above], [[-np.inf], [np.inf]])
        return Chances(lower[:, None], upper[:, None], np.sqrt(self._kappa / squares)[:, None])

    def _whitened(self, scores: Floats) -> Floats:
        """Put the scores along the last axis in coordinates in which H is the identity."""
        return np.asarray((scores[..., self._varies] / self._sds) @ self._axes / self._roots)


def _less_main_effects(information: Floats, main_effects: dict[int, Indices]) -> Floats:
    """Return the matrix whose columns are the Lasso's terms, as combinations of the study's."""
    combinations = np.eye(len(information))
    for j, mains in main_effects.items():
        own = Factor(information[np.ix_(mains, mains)])
        combinations[mains, j] = -own.solve(information[mains, j])
    return combinations


def _normal(key: str) -> float:
    """Draw a normal by a hash, since NumPy's random numbers may change in its next release."""
    word = int.from_bytes(hashlib.shake_256(key.encode()).digest(8), "little")
    return float(ndtri(((word >> 12) + 0.5) / 2**52))
