"""`distsi demo` runs a study whose truth is known."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from distsi_flower.errors import InputError
from distsi_flower.phrases import joined, percent

from .console import say, show
from .run import Engine, EngineOption, EngineOptions, run_and_report

if TYPE_CHECKING:
    from distsi_flower.results.study import Results


def demo(
    engine: EngineOption = Engine.local,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the results, the study file and its data here."),
    ] = None,
) -> None:
    """Run a study on four simulated hospitals, and compare it with the truth."""
    from distsi_flower.engines.job import Job
    from distsi_flower.results.study import results_of
    from distsi_flower.study import load_study

    if engine in (Engine.deployment, Engine.files):
        raise InputError(
            "The demo's hospitals are simulated. Use `--engine local` or `simulation`."
        )
    say("Demo: readmission at four simulated hospitals. No row is a real patient.")
    with TemporaryDirectory() as scratch:
        folder = out or Path(scratch)
        _write_inputs(folder)
        job = Job(load_study(folder / "study.yaml"), progress=say)
        record = run_and_report(job, EngineOptions(engine), out)
    _show_truth(results_of(record))


def _write_inputs(folder: Path) -> None:
    from distsi_flower.demo import files
    from distsi_flower.storage import prepare_folder, write_atomically

    prepare_folder(folder)
    texts = files(folder)
    for path, text in texts.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == text.encode()):
            raise InputError(f"The demo would overwrite {path}. Choose another folder for `--out`.")
    for path, text in texts.items():
        write_atomically(path, text)


def _show_truth(results: "Results") -> None:
    from distsi_flower import demo
    from distsi_flower.report import wording
    from distsi_flower.report.terminal import plain, text_table
    from distsi_flower.results.study import record_of
    from distsi_flower.results.tables import coefficient_table
    from distsi_flower.simulations import covers, selected_model_truth

    tables = {site: demo.table(site) for site in results.sites.index}
    risks = {site: demo.true_risk(site, table) for site, table in tables.items()}
    truth = selected_model_truth(results.study, list(results.table.index), tables, risks)
    record = record_of(results)
    heading, baseline = next(iter(wording.comparisons(record).items()))
    shown = {heading: baseline, "Corrected": record.coefficients}
    hits = {name: covers(coefficient_table(each), truth) for name, each in shown.items()}
    rows = []
    for i, row in enumerate(record.coefficients):
        cells = [row.term, wording.effect(record, truth[row.term], like=row)]
        for name, each in shown.items():
            mark = "" if hits[name][row.term] else " x"
            cells.append(wording.interval(record, each[i], like=row) + mark)
        rows.append(cells)
    counts = joined([f"{each.sum()} {name.lower()}" for name, each in hits.items()])
    show(
        plain("The data are simulated, so the truth is known. An x marks a miss.", "bold"),
        "",
        text_table(("Term", "True odds ratio", *shown), rows, left={0, 2, 3}),
        "",
        plain(
            f"Of {len(truth)} intervals at {percent(record.study.level)}, {counts} ones hold the "
            "truth. One study is only an example: the manual gives the coverage over many."
        ),
    )
