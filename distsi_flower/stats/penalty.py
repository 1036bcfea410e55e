"""The Lasso's penalty on each column of a part, for a loss that is a sum over rows."""

import numpy as np

from .arrays import Floats, Mask
from .part import Part


def lasso_penalties(
    part: Part, multiplier: float | None, per_row: float | None, *, standardize: bool, forced: Mask
) -> Floats:
    """From one of `multiplier` and `per_row`. At a multiplier of 1, noise is rarely selected.

    Infinite where a column cannot be selected, since its penalty would be zero by accident.
    """
    if per_row is None:
        assert multiplier is not None
        # log 1 = 0 would leave a lone column unpenalised.
        per_row = multiplier * part.y.std() * np.sqrt(2 * np.log(max(len(forced), 2)) / part.rows)
    penalties = per_row * part.rows * (part.column_sds if standardize else np.ones(len(forced)))
    return np.where(forced, 0, np.where(penalties > 0, penalties, np.inf))
