"""The runner does an experiment's runs, in processes or on Ray, and writes what they found."""

import logging
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed, parallel_config
from rich.console import Console
from rich.progress import track

from distsi_flower.phrases import inert
from distsi_flower.processes.sandbox import private_environment, private_home, require_ray
from distsi_flower.stats.threads import one_blas_thread
from distsi_flower.storage import prepare_folder, write_atomically

from .experiment import Experiment, Setting
from .journal import Journal
from .study_trial import Tally
from .summary import summarise

_MAX_FAILURES_SHOWN = 5

# Ray's backend cannot hand results back as they come, so progress is saved between batches.
_TASKS_PER_RAY_WORKER = 8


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
    tasks = []
    for run in range(experiment.runs):
        for key, setting in settings:
            due = [m for m in experiment.methods_in(run) if (key, run, m) not in journal.tallies]
            if due:
                tasks.append(delayed(_trial)(key, setting, run, tuple(due)))
    finished = _in_parallel(tasks, experiment.backend, jobs)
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
    figure = figure_png(summary, list(experiment.vary), settings[0][1].level)
    write_atomically(folder / "figure.png", figure)
    return Measurements(runs, summary, _failures(runs))


def _trial(
    key: str, setting: Setting, run: int, methods: tuple[str, ...]
) -> tuple[str, int, dict[str, Tally]]:
    try:
        # More threads would contend, and would change the rounding.
        with one_blas_thread():
            return key, run, setting.trial(run, methods)
    except Exception as error:  # One bad run must neither end the experiment nor go uncounted.
        return key, run, {each: {"error": f"{type(error).__name__}: {error}"} for each in methods}


def _in_parallel(tasks: list[Any], backend: str, jobs: int | None) -> Iterator[Any]:
    """Yield the results of joblib's delayed calls, in any order."""
    if not tasks:
        return
    if backend == "processes":
        with parallel_config("loky", inner_max_num_threads=1):
            yield from Parallel(jobs or -1, return_as="generator_unordered")(tasks)
        return
    with _ray() as cores, parallel_config("ray"), Parallel(jobs or cores) as parallel:
        size = _TASKS_PER_RAY_WORKER * (jobs or cores)
        for start in range(0, len(tasks), size):
            yield from parallel(tasks[start : start + size])


@contextmanager
def _ray() -> Iterator[int]:
    """Join the cluster that RAY_ADDRESS names, or start a private one, and yield its cores."""
    require_ray("`backend: ray`")
    before = dict(os.environ)
    with private_home() as home:
        if before.get("RAY_ADDRESS", "local") == "local":
            os.environ.update(private_environment(home))
        import ray
        from ray.util.joblib import register_ray

        try:
            ray.init(include_dashboard=False, log_to_driver=False, logging_level=logging.ERROR)
            register_ray()  # type: ignore[no-untyped-call]
            yield int(ray.cluster_resources()["CPU"])  # type: ignore[no-untyped-call]
        finally:
            ray.shutdown()
            os.environ.clear()
            os.environ.update(before)


def _failures(runs: pd.DataFrame) -> list[str]:
    failed = runs[runs["error"] != ""]
    counts = Counter(zip(failed["method"], failed["error"], strict=True))
    lines = [
        f"{method} failed {n} times: {error}"
        for (method, error), n in counts.most_common(_MAX_FAILURES_SHOWN)
    ]
    return [*lines, "runs.csv has every failure."] if len(counts) > len(lines) else lines
