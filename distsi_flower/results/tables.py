"""These functions turn coefficients into DataFrames, and write the result files."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import BaseModel

from distsi_flower.analyses import ANALYSES, sections_of, site_estimates
from distsi_flower.methods import METHODS
from distsi_flower.phrases import inert
from distsi_flower.record import Coefficient, ColumnTest, ResultsRecord
from distsi_flower.report import wording
from distsi_flower.stats.estimates import wald_interval
from distsi_flower.storage import prepare_folder, write_atomically

NUMBERS = ["estimate", "std_error", "lower", "upper", "p_value"]


def coefficient_table(coefficients: Sequence[Coefficient]) -> pd.DataFrame:
    numbers = [(row.estimate, row.std_error, *row.limits, row.p_value) for row in coefficients]
    terms = pd.Index([row.term for row in coefficients], name="term")
    words = {key: [getattr(row, key) for row in coefficients] for key in ("selected_by", "status")}
    return pd.DataFrame(numbers, terms, NUMBERS, dtype=float).assign(**words)


def table_of_tests(tests: Sequence[ColumnTest]) -> pd.DataFrame:
    columns = pd.Index([each.column for each in tests], name="column")
    table = pd.DataFrame([(each.df, each.p_value) for each in tests], columns, ["df", "p_value"])
    return table.astype({"df": "int64", "p_value": float})


def limits_at(record: ResultsRecord, level: float) -> pd.DataFrame:
    """Return the corrected intervals at any level, by term."""
    table = coefficient_table(record.coefficients)
    limits = wald_interval(table["estimate"].to_numpy(), table["std_error"].to_numpy(), level)
    frame = pd.DataFrame(np.column_stack(limits), index=table.index)
    for term, own in METHODS[record.study.method].limits(record, level).items():
        frame.loc[term] = own
    return frame


def write_result_files(record: ResultsRecord, folder: Path) -> list[Path]:
    from distsi_flower.report.page import report_html

    tables = {"coefficients.csv": _wide_table(record)}
    for analysis in ANALYSES:
        if (numbers := analysis.stored_in(record)) is not None:
            tables |= analysis.files(numbers, record)
    return write_files(folder, record, tables, lambda: report_html(record, sections_of(record)))


def write_files(
    folder: Path, record: BaseModel, tables: Mapping[str, pd.DataFrame], page: Callable[[], str]
) -> list[Path]:
    """Write the record, the tables and last the page, so that a fault in it cannot cost numbers."""
    paths = [folder / name for name in ("results.json", *tables, "report.html")]
    prepare_folder(folder)
    write_atomically(paths[0], record.model_dump_json(indent=1) + "\n")
    if site_estimates.FILE not in tables:
        _remove_site_estimates(folder / site_estimates.FILE)
    for name, table in tables.items():
        write_atomically(folder / name, table.to_csv(lineterminator="\n"))
    write_atomically(paths[-1], page())
    return paths


def _remove_site_estimates(path: Path) -> None:
    """Remove an earlier run's file, which would pass for this one's. A user's own file stays."""
    with suppress(OSError):
        if path.read_bytes().startswith(b"term,site,estimate,std_error,lower,upper,"):
            path.unlink()


def _wide_table(record: ResultsRecord) -> pd.DataFrame:
    table = coefficient_table(record.coefficients)
    table["selected_by"] = [inert("; ".join(sites)) for sites in table["selected_by"]]
    if record.study.selection != "sites":
        del table["selected_by"]
    wording.add_ratios(record, table)
    for name, rows in record.baselines.by_name().items():
        table = table.join(coefficient_table(rows)[NUMBERS].add_prefix(f"{name}_"))
    table["always_included"] = wording.are_forced(record)
    if record.tests is not None:
        columns = [wording.column_of(record, row) for row in record.coefficients]
        table["column"] = list(map(inert, columns))
        table["reference"] = [inert(record.references.get(column, "")) for column in columns]
        own = table_of_tests(record.tests).reindex(columns)
        table["column_df"] = own["df"].astype("Int64").array
        table["column_p_value"] = own["p_value"].to_numpy()
    table["moved_by_correction"] = [wording.is_moved(record, j) for j in range(len(table))]
    return table.rename(index=inert)
