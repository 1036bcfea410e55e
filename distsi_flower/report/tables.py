"""Coefficients as DataFrames."""

from collections.abc import Sequence

import pandas as pd

from .record import Coefficient

NUMBERS = ["estimate", "std_error", "lower", "upper", "p_value"]


def coefficient_table(coefficients: Sequence[Coefficient]) -> pd.DataFrame:
    table = pd.DataFrame(
        [dict(row) for row in coefficients], columns=list(Coefficient.model_fields)
    )
    return table.astype(dict.fromkeys(NUMBERS, float)).set_index("term")
