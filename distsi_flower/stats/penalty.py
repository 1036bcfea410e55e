"""The Lasso's penalty on each column of a part, for a loss that is a sum over rows."""

import numpy as np

from .arrays import Floats
from .part import Part


def per_row_of_multiplier(part: Part, multiplier: float) -> float:
    """The per-row penalty at which, for a multiplier of 1, pure noise is rarely selected."""
    # log 1 = 0 would leave a lone column unpenalised.
    columns = max(part.x.shape[1], 2)
    return float(multiplier * part.y.std() * np.sqrt(2 * np.log(columns) / part.rows))


def column_penalties(part: Part, per_row: float, *, standardize: bool) -> Floats:
    """Infinite where a column cannot be selected, since its penalty would be zero by accident."""
    scales = part.column_sds if standardize else np.ones(part.x.shape[1])
    penalties = per_row * part.rows * scales
    return np.where(penalties > 0, penalties, np.inf)
