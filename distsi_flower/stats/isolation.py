"""Rows that a combination of columns singles out, so that sums over all rows would reveal them."""

import numpy as np

from .arrays import Floats, Mask
from .linalg import Factor

_ISOLATED = 1e-6
_ROWS_AT_ONCE = 20_000


def isolated_rows(x: Floats, fewest: int, gram: Floats | None = None) -> Mask:
    """The rows, alone or in a pair, to which some combination of the centred columns is confined.

    If x·v is zero elsewhere, the information times v is the sum of those rows. A row alone then
    has leverage 1. Groups of under `fewest` count, but groups of three or more are not sought.
    """
    rows = len(x)
    isolated = np.zeros(rows, dtype=bool)
    if fewest < 2:
        return isolated
    factor = Factor(x.T @ x if gram is None else gram)
    whitener = factor.whiten(np.eye(x.shape[1]))
    blocks = (whitener @ x[i : i + _ROWS_AT_ONCE].T for i in range(0, rows, _ROWS_AT_ONCE))
    leverage = 1 / rows + np.concatenate([np.einsum("ji,ji->i", each, each) for each in blocks])
    isolated |= leverage > 1 - _ISOLATED
    # Of a pair, one row has leverage ½ or more. Their residuals are then proportional.
    suspects = np.flatnonzero(~isolated & (leverage > 0.5 - _ISOLATED))
    if fewest > 2 and len(suspects):
        hat = 1 / rows + x @ factor.solve(x[suspects].T)
        spread = np.outer(1 - leverage, 1 - leverage[suspects])
        is_pair = (hat**2 > (1 - _ISOLATED) * spread) & ~isolated[:, None]
        is_pair[suspects, np.arange(len(suspects))] = False
        isolated |= is_pair.any(axis=1)
        isolated[suspects] |= is_pair.any(axis=0)
    return isolated


def effective_rows(weights: Floats) -> float:
    """How many equally weighted rows a weighted sum is worth."""
    shares = weights / weights.sum()
    return float(1 / (shares @ shares))
