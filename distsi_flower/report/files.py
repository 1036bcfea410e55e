"""The result files."""

import os
from pathlib import Path

import numpy as np

from distsi_flower.errors import InputError

from .record import ResultsRecord
from .tables import NUMBERS, coefficient_table
from .wording import RATIOS


def prepare_folder(folder: Path) -> None:
    """Call before a long run, so that it cannot end with nowhere to write."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error.strerror) from None
    if not os.access(folder, os.W_OK):
        raise _unwritable(folder, "Permission denied")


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


def write_atomically(path: Path, text: str) -> None:
    """A reader sees the old file or the new one, and never part of either."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        draft.write_bytes(text.encode())
        draft.replace(path)
    except OSError as error:
        raise _unwritable(path, error.strerror) from None
    finally:
        draft.unlink(missing_ok=True)


def _unwritable(path: Path, cause: str | None) -> InputError:
    return InputError(f"Cannot write to {path}: {cause}. Choose another place for the output.")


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
