"""Studies on Flower. The deployment is real, on the loopback address, and needs nginx."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from statistics import fmean

import numpy as np
import pandas as pd
import psutil

from distsi_flower import analyze, load_results, load_study
from distsi_flower.processes.children import free_port, process_tree
from distsi_flower.processes.sandbox import private_environment
from distsi_flower.simulations import UnlikeHospitals
from federation_harness import Federation, write_foreign_app
from support import DISTSI, NUMBERS, distance, write_study

from .measure import Line, duration, medians, megabytes, timed

# Flower's polling moves a round by a second either way, so a few rounds say little.
_STUDIES = 4
_IDLE_ROUNDS = 25
_IDLE_SERVER = f"""
import time
from flwr.app import Message, RecordDict
from flwr.serverapp import ServerApp
from distsi_flower.strategies.nodes import exchange
app = ServerApp()
@app.main()
def main(grid, context):
    while len(grid.get_node_ids()) < 3:
        time.sleep(1)
    for number in range(1, {_IDLE_ROUNDS + 1}):
        print("Round", number, flush=True)
        messages = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
        replies = list(exchange(grid, messages, 60, lambda: None))
        assert [reply.has_error() for reply in replies] == [False] * 3
"""
_IDLE_CLIENT = """
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
app = ClientApp()
app.query()(lambda message, context: Message(RecordDict(), reply_to=message))
"""


def deployed_rounds() -> Iterator[Line]:
    design = UnlikeHospitals(family="binomial", rows=(500, 800, 1200))
    tables = design.draw(np.random.default_rng(0)).tables
    with tempfile.TemporaryDirectory() as folder:
        federation, rounds = Federation(Path(folder), tables), []
        try:
            federation.open()
            for family in ("gaussian", "binomial"):
                lines = []
                for _ in range(_STUDIES):
                    line, times = _deployed_study(federation, family)
                    lines.append(line)
                    rounds += times
                yield lines[-1]
            ours, idle = fmean(rounds), fmean(_idle_round_times(federation))
        finally:
            federation.close()
    yield Line.of_times("A deployed round", ours, "a ClientApp that does nothing", idle, 0.6)


def _deployed_study(federation: Federation, family: str) -> tuple[Line, list[float]]:
    for site in federation.tables:
        shutil.rmtree(federation.root / site / "site/work/cache", ignore_errors=True)
    keys = {"family": family, "penalty": {"multiplier": 0.7}}
    study = write_study(federation.root, federation.tables, **keys)
    command = [*DISTSI, "run", str(study), "--engine", "deployment", "--out", family]
    times, seconds = timed(lambda: _round_times(command, None, federation.centre))
    results = load_results(federation.centre / family)
    assert distance(results.table, analyze(load_study(study)).table, NUMBERS) < 1e-9
    work = f"A deployed {family} study, 3 sites, {len(results.table)} terms"
    sent = results.sites["bytes_sent"].max()
    ours = f"{duration(seconds)}, {results.rounds} rounds, {sent:,} bytes a site"
    return Line(work, ours, "seconds a round", seconds / results.rounds), times


def _round_times(
    command: list[str], environment: dict[str, str] | None, folder: Path
) -> list[float]:
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, **output) as run:
        starts = [time.perf_counter() for line in run.stdout if line.startswith("Round")]
    assert len(starts) > 2
    return list(np.diff(starts))


def _idle_round_times(federation: Federation) -> list[float]:
    """Our sites would refuse that app, so stock SuperNodes take their places."""
    app = write_foreign_app(federation.root / "idle", _IDLE_SERVER, _IDLE_CLIENT)
    with process_tree(private_environment(federation.root), federation.root, grace=10) as tree:
        for site, node in federation.nodes.items():
            node.stop()
            command = [
                "flower-supernode",
                *("--superlink", f"localhost:{federation.port}"),
                *("--root-certificates", f"{site}/site/work/authority.crt"),
                *("--auth-supernode-private-key", f"{site}/site/private.key"),
                *("--host", "127.0.0.1", "--port", str(free_port())),
            ]
            tree.start(command, subprocess.DEVNULL)
        return _round_times(*federation.flwr_run(app), federation.root)


def hundred_sites() -> Iterator[Line]:
    tables = UnlikeHospitals(rows=(300,) * 100).draw(np.random.default_rng(0)).tables
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.concat(tables, names=["site"]).reset_index(0).to_csv(folder / "all.csv", index=False)
        path = write_study(folder, {}, sites={"file": "all.csv", "split_by": "site"})
        command = [*DISTSI, "run", str(path), "--engine", "simulation", "--out", name]
        peak, seconds = timed(lambda: _peak_of_all_processes(command))
        study = load_study(path)
        assert distance(load_results(folder).table, analyze(study).table, NUMBERS) < 1e-9
        (local,) = medians(lambda: analyze(study))
    work = "100 sites on the Simulation Engine, with the same result"
    ours, beside = f"{duration(seconds)}, {megabytes(peak)}", f"the local engine, {duration(local)}"
    yield Line(work, ours, beside, seconds / local)


def _peak_of_all_processes(command: list[str]) -> int:
    peak = 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with suppress(psutil.Error):
                processes = [run, *run.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in processes))
            time.sleep(0.5)
    return peak
