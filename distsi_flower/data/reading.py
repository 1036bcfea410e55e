"""A file as a table."""

from pathlib import Path

import pandas as pd

from distsi_flower.errors import InputError


def read_table(path: Path, *, text_column: str | None = None) -> pd.DataFrame:
    """Read UTF-8 CSV. Only an empty cell is missing, since `None` or `NA` can be a real level."""
    try:
        return pd.read_csv(
            path,
            encoding="utf-8-sig",
            keep_default_na=False,
            na_values=[""],
            index_col=False,
            low_memory=False,
            dtype={text_column: str} if text_column else None,
        )
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path under `sites`, which starts "
            "from the study file's folder."
        ) from None
    except ValueError:
        raise InputError(
            f"{path} is not a UTF-8 CSV file with a header and rows of one length. Save it so."
        ) from None
