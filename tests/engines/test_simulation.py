"""Real runs on Flower's Simulation Engine."""

import signal
import subprocess
import sys
import tomllib

import psutil
import pytest

from distsi_flower import analyze, demo, load_results, load_study
from distsi_flower.engines import flwr_run
from distsi_flower.engines.replay import replay
from distsi_flower.processes.children import free_port, process_tree
from distsi_flower.processes.sandbox import private_environment, private_home
from distsi_flower.results.study import results_of
from support import (
    DISTSI,
    MARKER,
    ROOT,
    SURVIVAL,
    assert_same_survival_results,
    distance,
    hospitals,
    still_running,
    with_markers,
    with_start_stop,
    write_study,
)


def start(*arguments):
    command = [*DISTSI, *map(str, arguments), "--engine", "simulation"]
    return subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)


def descendants_in_round_two(process):
    assert any(line.startswith("Round 2") for line in process.stderr)
    descendants = psutil.Process(process.pid).children(recursive=True)
    assert any("raylet" in each.name() for each in descendants)
    return descendants


def test_simulation_equals_the_local_engine_and_stays_on_this_machine(tmp_path):
    tables = with_start_stop(with_markers(hospitals("binomial", rows=(600, 640, 700))))
    study = write_study(tmp_path, tables, **SURVIVAL, aggregation={"rule": "vote", "at_least": 3})
    options = ("--set", "seed=3", "--policy", "min_rows=70", "--site-logs", tmp_path)
    with start("run", study, *options, "--out", tmp_path) as process:
        descendants = descendants_in_round_two(process)
        pids = {each.pid for each in descendants}
        sockets = [each for each in psutil.net_connections() if each.pid in pids]
        told = process.communicate()[1]
    assert process.returncode == 0
    expected = analyze(load_study(study, seed=3), policy={"min_rows": 70})
    assert_same_survival_results(load_results(tmp_path), expected)
    assert_same_survival_results(results_of(replay(tmp_path)), expected)
    sent = "".join(log.read_text() for log in tmp_path.glob("*.sent.log"))
    assert "information" in sent
    assert MARKER not in sent + told + (tmp_path / "results.json").read_text()
    assert {each.laddr.ip for each in sockets} <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert sockets
    assert still_running(descendants) == []


@pytest.mark.slow
def test_ctrl_c_leaves_no_process(tmp_path):
    with start("run", write_study(tmp_path, hospitals("binomial"), family="binomial")) as process:
        descendants = descendants_in_round_two(process)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    assert still_running(descendants) == []


@pytest.mark.slow
def test_a_fault_at_a_site_reaches_the_analyst_without_its_cells(distsi, tmp_path):
    tables = with_markers(hospitals(), unreadable=True)
    study = write_study(tmp_path, tables)
    code, out, err = distsi("run", study, "--engine", "simulation", "--site-logs", tmp_path)
    assert (code, out) == (2, "")
    assert MARKER in (tmp_path / "b.private.log").read_text()
    assert MARKER not in err + "".join(log.read_text() for log in tmp_path.glob("*.sent.log"))
    assert err.splitlines()[-1] == distsi("run", study).err.splitlines()[-1]


@pytest.mark.slow
def test_plain_flwr_run_in_a_checkout_runs_the_demo():
    with private_home() as home:
        environment = private_environment(home) | {
            "FLWR_LOCAL_SUPERLINK_HTTP_API_PORT": str(free_port()),
        }
        with process_tree(environment, ROOT) as tree:
            run = tree.start(["flwr", "run", ".", "--stream", "--run-config", f"out='{home}'"])
            output = "".join(tree.lines(run))
        assert "Round 3" in output
        tables = {site: demo.table(site) for site in demo.study().sites}
        expected = analyze(tables, **demo.study().model_dump(exclude={"sites"}))
        assert distance(load_results(home).table, expected.table) < 1e-9


def test_the_generated_app_is_the_checkouts(tmp_path):
    generated, ours = (
        tomllib.loads((folder / "pyproject.toml").read_text())["tool"]["flwr"]
        for folder in (flwr_run.write_app(tmp_path), ROOT)
    )
    assert generated == ours


def test_without_ray_the_remedy_is_given(distsi, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    code, _, err = distsi("demo", "--engine", "simulation")
    assert code == 2
    assert "flwr[simulation]" in err


def test_the_local_engine_loads_neither_flower_nor_ray():
    script = (
        "import sys; sys.modules.update(ray=None, flwr=None)\n"
        "from distsi_flower.cli import main; main(['demo'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert done.returncode == 0
