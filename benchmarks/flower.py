"""Studies on Flower. The deployment is real, on the loopback address, and needs nginx."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from distsi_flower import analyze, load_results, load_study
from distsi_flower.engines.processes import process_tree
from distsi_flower.engines.sandbox import free_port, private_environment
from distsi_flower.flower_app import app_files
from distsi_flower.simulations import UnlikeHospitals
from federation_harness import DISTSI, Federation
from support import NUMBERS, distance, write_study

from .measure import Line, duration, medians, megabytes

_IDLE_ROUNDS = 8
_IDLE_SERVER = f"""
import time
from flwr.app import Message, RecordDict
from flwr.serverapp import ServerApp
from distsi_flower.strategies.exchange import exchange
app = ServerApp()
@app.main()
def main(grid, context):
    while len(grid.get_node_ids()) < 3:
        time.sleep(1)
    for number in range(1, {_IDLE_ROUNDS + 1}):
        print("Round", number, flush=True)
        messages = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
        replies = list(exchange(grid, messages, 60))
        assert [reply.has_error() for reply in replies] == [False] * 3
"""
_IDLE_CLIENT = """
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
app = ClientApp()
app.query()(lambda message, context: Message(RecordDict(), reply_to=message))
"""


def deployed_rounds() -> Iterator[Line]:
    tables = (
        UnlikeHospitals(family="binomial", rows=(500, 800, 1200))
        .draw(np.random.default_rng(0))
        .tables
    )
    with tempfile.TemporaryDirectory() as folder:
        federation, gaps = Federation(Path(folder), tables), []
        try:
            federation.open()
            for family in ("gaussian", "binomial"):
                study = write_study(
                    Path(folder), tables, family=family, penalty={"multiplier": 0.7}
                )
                command = [*DISTSI, "run", str(study), "--engine", "deployment", "--out", family]
                start = time.perf_counter()
                gaps += _round_times(command, federation.centre, None)
                seconds, results = (
                    time.perf_counter() - start,
                    load_results(federation.centre / family),
                )
                assert distance(results.table, analyze(load_study(study)).table, NUMBERS) < 1e-9
                sent = results.sites["bytes_sent"].max()
                work = f"A deployed {family} study, 3 sites, {len(results.table)} terms"
                ours = f"{duration(seconds)}, {results.rounds} rounds, {sent:,} bytes a site"
                yield Line(work, ours, "seconds a round", seconds / results.rounds)
            ours, idle = float(np.mean(gaps)), float(np.mean(_idle_round_times(federation)))
        finally:
            federation.close()
    yield Line(
        "A deployed round",
        duration(ours),
        f"a ClientApp that does nothing, {duration(idle)}",
        ours / idle,
        1.25,
    )


def _round_times(
    command: list[str], folder: Path, environment: dict[str, str] | None
) -> list[float]:
    with subprocess.Popen(
        command,
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as run:
        starts = [time.perf_counter() for line in run.stdout or () if line.startswith("Round")]
    assert len(starts) > 2
    return list(np.diff(starts))


def _idle_round_times(federation: Federation) -> list[float]:
    """Our sites would refuse that app, so stock SuperNodes take their places."""
    app, home = federation.root / "idle", federation.centre / "federation"
    app.mkdir()
    project = app_files()["pyproject.toml"].replace("/README.md", "*.py")
    project = project.replace("distsi_flower.strategies", "server").replace(
        "distsi_flower.clients", "client"
    )
    for name, text in {
        "pyproject.toml": project,
        "server.py": _IDLE_SERVER,
        "client.py": _IDLE_CLIENT,
    }.items():
        (app / name).write_text(text)
    environment = private_environment(federation.root)
    with process_tree(environment, federation.root, grace=10) as tree:
        for site, node in federation.nodes.items():
            node.stop()
            command = [
                "flower-supernode",
                *(
                    "--superlink",
                    f"localhost:{federation.port}",
                    "--root-certificates",
                    str(home / "authority.crt"),
                ),
                *("--auth-supernode-private-key", f"{site}/site/private.key"),
                *("--host", "127.0.0.1", "--port", str(free_port())),
            ]
            tree.start(command, subprocess.DEVNULL)
        command = ["flwr", "run", str(app), "distsi", "--stream"]
        return _round_times(
            command, federation.root, environment | {"FLWR_HOME": str(home / "flwr")}
        )


def hundred_sites() -> Iterator[Line]:
    tables = UnlikeHospitals(rows=(300,) * 100).draw(np.random.default_rng(0)).tables
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.concat(tables, names=["site"]).reset_index(0).to_csv(folder / "all.csv", index=False)
        study = write_study(folder, {}, sites={"file": "all.csv", "split_by": "site"})
        command = [*DISTSI, "run", str(study), "--engine", "simulation", "--out", name]
        start, peak = time.perf_counter(), 0
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None:
                with suppress(psutil.Error):
                    family = [
                        psutil.Process(run.pid),
                        *psutil.Process(run.pid).children(recursive=True),
                    ]
                    peak = max(peak, sum(each.memory_info().rss for each in family))
                time.sleep(0.5)
        seconds = time.perf_counter() - start
        assert (
            distance(load_results(folder).table, analyze(load_study(study)).table, NUMBERS) < 1e-9
        )
        (local,) = medians(lambda: analyze(load_study(study)))
    ours, beside = f"{duration(seconds)}, {megabytes(peak)}", f"the local engine, {duration(local)}"
    yield Line(
        "100 sites on the Simulation Engine, with the same result", ours, beside, seconds / local
    )
