"""These solvers take information matrices, which may be singular and may have any units."""

import numpy as np
import scipy  # Loads `linalg` on first use, which a site's describe round never reaches.

from .arrays import Floats, Mask

DEPENDENT = 1e-10
"""A column depends on earlier ones when they leave less than this share of its variance."""

ROUNDING = 1e-14
"""This replaces `DEPENDENT` for a matrix that is known to be definite."""


class Factor:
    """A Factor is the Cholesky factor of a semi-definite matrix, on the columns that it `kept`.

    A column is dropped when it is not `among` those asked for, or depends on earlier ones, and
    solutions are zero there. LAPACK's pivoting would let rounding choose between two copies.
    """

    def __init__(
        self, matrix: Floats, tolerance: float = DEPENDENT, *, among: Mask | None = None
    ) -> None:
        self.kept = np.ones(len(matrix), dtype=bool) if among is None else among.copy()
        if among is not None and np.count_nonzero(among) < len(among):
            matrix = matrix.compress(among, axis=0).compress(among, axis=1)
        lower, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1)
        if failed or np.count_nonzero(lower.diagonal() ** 2 <= tolerance * matrix.diagonal()):
            lower, independent = _factor_skipping_dependent(matrix, tolerance)
            self.kept[np.flatnonzero(self.kept)[~independent]] = False
        self._lower = lower
        self.rank = len(lower)

    def whiten(self, right: Floats) -> Floats:
        """Return L⁻¹ right, where L L' is the matrix. The result has `rank` rows."""
        right = right if self.rank == len(right) else right[self.kept]
        if not right.size:
            return right
        return np.asarray(scipy.linalg.lapack.dtrtrs(self._lower, right, lower=1)[0])

    def solve(self, right: Floats) -> Floats:
        dpotrs = scipy.linalg.lapack.dpotrs
        if right.size and self.rank == len(right):
            return np.asarray(dpotrs(self._lower, right, lower=1)[0])
        solution = np.zeros(right.shape)
        if right.size and self.rank:
            solution[self.kept] = dpotrs(self._lower, right[self.kept], lower=1)[0]
        return solution

    def inverse_diagonal(self) -> Floats:
        return np.asarray(np.sum(self.whiten(np.eye(len(self.kept))) ** 2, axis=0))


def matrix_root(matrix: Floats) -> Floats:
    """Return an R such that RR' is this semi-definite matrix, whatever the units of its terms."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    values, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    return np.asarray(scale[:, None] * axes * np.sqrt(np.maximum(values, 0)))


def solve_each(matrices: Floats, rights: Floats) -> Floats:
    """Solve a stack of definite systems, without the checks that slow `np.linalg.solve`."""
    solutions = np.empty(rights.shape)
    for k, matrix in enumerate(matrices):
        _, solution, failed = scipy.linalg.lapack.dposv(matrix, rights[k], lower=1)
        solutions[k] = np.linalg.solve(matrix, rights[k]) if failed else solution
    return solutions


def whitening(matrix: Floats) -> Floats:
    """Return `Factor(matrix).whiten` as a matrix, by NumPy alone, for a site's describe round."""
    lower, kept = _factor_skipping_dependent(matrix, DEPENDENT)
    whitener = np.zeros((len(lower), len(matrix)))
    whitener[:, kept] = np.linalg.inv(lower)
    return whitener


def _factor_skipping_dependent(matrix: Floats, tolerance: float) -> tuple[Floats, Mask]:
    lower = np.zeros(matrix.shape)
    kept = np.zeros(len(matrix), dtype=bool)
    for j in range(len(matrix)):
        column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        if column[0] > max(tolerance * matrix[j, j], 0):
            kept[j] = True
            lower[j:, j] = column / np.sqrt(column[0])
    return lower[np.ix_(kept, kept)], kept


def identified(information: Floats, among: Mask) -> Mask:
    """Mark those of the `among` columns whose coefficient is the same in every solution."""
    factor = Factor(information, among=among)
    dropped = among & ~factor.kept
    if not dropped.any():
        return factor.kept
    return factor.kept & ~stand_ins(information, factor, dropped).any(axis=1)


def stand_ins(
    information: Floats, factor: Factor, dropped: Mask, least: float = DEPENDENT**0.5
) -> Mask:
    """Mark the kept columns that make a `least` share of each `dropped` one: (columns, dropped)."""
    spread = np.sqrt(np.maximum(information.diagonal(), 0))
    shares = np.abs(factor.solve(information[:, dropped])) * spread[:, None]
    return np.asarray(shares > least * spread[dropped])


def profile_out(information: Floats, score: Floats, free: Mask) -> tuple[Floats, Floats]:
    """Return the information and score left once the `free` coefficients are maximised over."""
    if not free.any():
        return information, score
    factor = Factor(information, among=free)
    explained = factor.whiten(information)
    remaining = information - explained.T @ explained
    # What the free columns explain entirely must come out as zero, and not as rounding error.
    left = remaining.diagonal() > DEPENDENT * information.diagonal()
    return remaining * np.outer(left, left), (score - explained.T @ factor.whiten(score)) * left
