"""The strategy and the ClientApp, joined by a Grid that needs no Ray."""

import logging
import random

import pytest
from flwr.app import Context, RecordDict
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy
from flwr.supercore.task_identity import TaskIdentity

from distsi_flower import (
    DistSI,
    FederationError,
    InputError,
    analyze,
    clients,
    load_study,
    strategies,
)
from support import hospitals, write_study


class DirectGrid(Grid):
    """Node ids are random, and replies come in a random order, as they do on Flower."""

    set_run = run = create_message = push_messages = pull_messages = None

    def __init__(self, client_app, nodes, *, run_config=None, seed=0):
        self.client_app, self.random = client_app, random.Random(seed)
        self.contexts = {
            node: Context(
                1,
                node,
                {"partition-id": k, "num-partitions": nodes},
                RecordDict(),
                run_config or {},
            )
            for k, node in enumerate(self.random.sample(range(2, 10**9), nodes))
        }

    def get_node_ids(self):
        return list(self.contexts)

    def send_and_receive(self, messages, *, timeout=None):
        assert isinstance(messages, list)
        return [
            self.client_app(message, self.contexts[message.metadata.dst_node_id])
            for message in self.random.sample(messages, len(messages))
        ]


@pytest.fixture(autouse=True)
def _as_if_in_a_run():
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1


@pytest.fixture
def study(tmp_path):
    return load_study(write_study(tmp_path, hospitals("binomial"), family="binomial"))


@pytest.mark.parametrize("nodes", [1, 2, 3, 5])
def test_in_a_users_server_app_it_equals_the_local_engine(study, nodes, caplog):
    strategy, server_app = DistSI(study), ServerApp()
    server_app.main()(lambda grid, context: strategy.start(grid))
    grid = DirectGrid(clients.make_client_app(study), nodes, seed=nodes)
    with caplog.at_level(logging.INFO, "flwr"):
        server_app(grid, Context(1, 1, {}, RecordDict(), {}))
    assert isinstance(strategy, Strategy)
    assert strategy.results.table.equals(analyze(study).table)
    assert sum(line.startswith("Round") for line in caplog.messages) == strategy.results.rounds
    tallies = [each for context in grid.contexts.values() for each in context.state.values()]
    assert [list(each.values()) for each in tallies] == [[True] * strategy.results.rounds] * 3


def test_start_returns_the_estimates_as_flower_expects(study):
    strategy = DistSI(study)
    result = strategy.start(DirectGrid(clients.make_client_app(study), 3))
    assert list(result.arrays["estimate"].numpy()) == list(strategy.results.params)
    sent = sum(metrics["bytes"] for metrics in result.train_metrics_clientapp.values())
    assert sent == strategy.results.sites["bytes_sent"].sum()


def test_a_site_that_never_comes_is_named(study):
    grid = DirectGrid(clients.make_client_app(study), 3)
    grid.contexts.popitem()
    with pytest.raises(FederationError, match="No reply came from 'c'"):
        DistSI(study).start(grid, timeout=0)


def run_our_apps(**run_config):
    grid = DirectGrid(clients.app, 2, run_config=run_config)
    strategies.app(grid, Context(1, 1, {}, RecordDict(), run_config))


def test_the_run_config_chooses_the_study_and_the_folder(study, tmp_path, capsys):
    run_our_apps(study=str(tmp_path / "study.yaml"), out=str(tmp_path / "out"))
    assert analyze(study).summary() in capsys.readouterr().out
    assert (tmp_path / "out" / "results.json").exists()


def test_a_relative_path_in_the_run_config_is_explained():
    with pytest.raises(InputError, match="whole path"):
        run_our_apps(study="study.yaml")
