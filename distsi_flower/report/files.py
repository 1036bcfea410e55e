"""The result files."""

from pathlib import Path

import numpy as np

from distsi_flower.storage import prepare_folder, write_atomically

from .record import ResultsRecord
from .tables import NUMBERS, coefficient_table
from .wording import RATIOS


def write_result_files(record: ResultsRecord, folder: Path) -> list[Path]:
    from .page import report_html

    writers = {
        folder / "results.json": _results_json,
        folder / "coefficients.csv": _coefficients_csv,
        folder / "report.html": report_html,
    }
    prepare_folder(folder)
    for path, text_of in writers.items():
        write_atomically(path, text_of(record))
    return list(writers)


def _results_json(record: ResultsRecord) -> str:
    return record.model_dump_json(indent=1) + "\n"


def _coefficients_csv(record: ResultsRecord) -> str:
    table = coefficient_table(record.coefficients)
    table["selected_by"] = [_inert("; ".join(sites)) for sites in table["selected_by"]]
    if ratio := RATIOS.get(record.study.family):
        name = ratio.replace(" ", "_")
        with np.errstate(over="ignore"):
            table[[name, f"{name}_lower", f"{name}_upper"]] = np.exp(
                table[["estimate", "lower", "upper"]]
            )
    for name, rows in record.baselines:
        table = table.join(coefficient_table(rows)[NUMBERS].add_prefix(f"{name}_"))
    return table.rename(index=_inert).to_csv(lineterminator="\n")


def _inert(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
