"""The result files."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import BaseModel

from distsi_flower.phrases import inert
from distsi_flower.storage import prepare_folder, write_atomically

from .record import ResultsRecord
from .tables import NUMBERS, coefficient_table
from .wording import RATIOS


def write_result_files(record: ResultsRecord, folder: Path) -> list[Path]:
    from .page import report_html

    return write_files(folder, record, _wide_table(record), lambda: report_html(record))


def write_files(
    folder: Path, record: BaseModel, table: pd.DataFrame, page: Callable[[], str]
) -> list[Path]:
    """The page is drawn last, so that a fault in it cannot cost the numbers."""
    paths = [folder / name for name in ("results.json", "coefficients.csv", "report.html")]
    prepare_folder(folder)
    write_atomically(paths[0], record.model_dump_json(indent=1) + "\n")
    write_atomically(paths[1], table.to_csv(lineterminator="\n"))
    write_atomically(paths[2], page())
    return paths


def _wide_table(record: ResultsRecord) -> pd.DataFrame:
    table = coefficient_table(record.coefficients)
    table["selected_by"] = [inert("; ".join(sites)) for sites in table["selected_by"]]
    if ratio := RATIOS.get(record.study.family):
        name = ratio.replace(" ", "_")
        with np.errstate(over="ignore"):
            table[[name, f"{name}_lower", f"{name}_upper"]] = np.exp(
                table[["estimate", "lower", "upper"]]
            )
    for name, rows in record.baselines:
        table = table.join(coefficient_table(rows)[NUMBERS].add_prefix(f"{name}_"))
    return table.rename(index=inert)
