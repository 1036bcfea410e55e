"""The runner does an experiment's runs, and writes what they found."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
from rich.console import Console
from rich.progress import track

from distsi_flower.phrases import inert
from distsi_flower.storage import prepare_folder, write_atomically

from .backends import in_parallel
from .experiment import Experiment, Setting
from .journal import Journal
from .study_trial import Tally
from .summary import summarise

_MAX_FAILURES_SHOWN = 5


@dataclass(frozen=True)
class Measurements:
    runs: pd.DataFrame
    summary: pd.DataFrame
    failures: list[str]


def run_experiment(
    experiment: Experiment, folder: Path, *, jobs: int | None = None, show_progress: bool = False
) -> Measurements:
    """Do the runs that `folder` lacks, and write the tables and the figure there."""
    from .figure import figure_png

    settings = [(setting.key(), setting) for setting in experiment.settings()]
    prepare_folder(folder)
    journal = Journal(folder / "journal.jsonl")
    tasks = [
        partial(_trial, key, setting, run, methods)
        for run in range(experiment.runs)
        for key, setting in settings
        if (
            methods := tuple(
                m for m in experiment.methods_in(run) if (key, run, m) not in journal.tallies
            )
        )
    ]
    finished = in_parallel(tasks, experiment.backend, jobs)
    console = Console(stderr=True)
    for entry in track(finished, "Runs", len(tasks), console=console, disable=not show_progress):
        journal.add(*entry)
    runs = pd.DataFrame(
        [
            {**setting.labels, "method": method, "run": run, "error": ""}
            | journal.tallies[key, run, method]
            for key, setting in settings
            for run in range(experiment.runs)
            for method in experiment.methods_in(run)
        ]
    )
    summary = summarise(runs, [*experiment.vary, "method"])
    for name, table in {"runs": runs, "summary": summary}.items():
        safe = table.map(lambda cell: inert(cell) if isinstance(cell, str) else cell)
        write_atomically(folder / f"{name}.csv", safe.to_csv(index=False, lineterminator="\n"))
    write_atomically(
        folder / "figure.png", figure_png(summary, list(experiment.vary), settings[0][1].level)
    )
    return Measurements(runs, summary, _failures(runs))


def _trial(
    key: str, setting: Setting, run: int, methods: tuple[str, ...]
) -> tuple[str, int, dict[str, Tally]]:
    try:
        return key, run, setting.trial(run, methods)
    except Exception as error:  # One bad run must neither end the experiment nor go uncounted.
        return key, run, {each: {"error": f"{type(error).__name__}: {error}"} for each in methods}


def _failures(runs: pd.DataFrame) -> list[str]:
    failed = runs[runs["error"] != ""]
    counts = Counter(zip(failed["method"], failed["error"], strict=True))
    lines = [
        f"{method} failed {n} times: {error}"
        for (method, error), n in counts.most_common(_MAX_FAILURES_SHOWN)
    ]
    return [*lines, "runs.csv has every failure."] if len(counts) > len(lines) else lines
