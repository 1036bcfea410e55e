"""Formats that store each column's name and type: Parquet, Stata and SAS."""

import warnings

import pandas as pd

from distsi_flower.study import DataFile

from ..limits import check_shape


def read_parquet(options: DataFile) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    with ParquetFile(options.file) as file:
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        frame: pd.DataFrame = file.read().to_pandas()
    return frame.reset_index() if any(frame.index.names) else frame


def read_statistical(options: DataFile, kind: str) -> pd.DataFrame:
    """`kind` is dta, sas7bdat or xport. Stata's value labels replace their codes."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    _, about = read(str(options.file), metadataonly=True, encoding=options.encoding)
    check_shape(about.number_rows or 0, about.number_columns)
    labels = {"apply_value_formats": True, "formats_as_category": False} if kind == "dta" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame: pd.DataFrame = read(str(options.file), encoding=options.encoding, **labels)[0]
    return frame
