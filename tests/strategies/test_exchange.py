"""Waiting for deployed nodes, against a Grid that behaves as Flower's does over HTTP."""

import threading
from base64 import b64encode

import pytest
from flwr.app import Message, RecordDict
from flwr.proto.node_pb2 import NodeInfo
from flwr.supercore.task_identity import TaskIdentity

from distsi_flower import FederationError
from distsi_flower.federation.proxy import ACCESS_LOG_VARIABLE
from distsi_flower.strategies import nodes

NODES = {"a": 10, "b": 11, "c": 12}


class StallingGrid:
    """Node 11 has begun an upload that never ends, which blocks any pull that asks for it."""

    def __init__(self):
        self.nodes = {
            node: NodeInfo(node_id=node, public_key=b"%d" % node) for node in range(10, 13)
        }
        self.expired = threading.Event()

    def get_nodes(self):
        return list(self.nodes.values())

    def push_messages(self, messages):
        self.messages = {str(each.metadata.dst_node_id): each for each in messages}
        for message_id, message in self.messages.items():
            message.metadata.__dict__["_message_id"] = message_id
        return list(self.messages)

    def pull_messages(self, message_ids):
        if "11" in message_ids:
            self.expired.wait(60)
        return [Message(RecordDict(), reply_to=self.messages[each]) for each in message_ids]


@pytest.fixture
def grid(monkeypatch):
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    monkeypatch.setattr(nodes, "_SECONDS_BETWEEN_CHECKS", 0)
    grid = StallingGrid()
    yield grid
    grid.expired.set()


def repliers(grid, timeout, check=lambda: None):
    messages = [Message(RecordDict(), node, "train") for node in NODES.values()]
    replies = nodes.exchange(grid, messages, timeout, check)
    return sorted(reply.metadata.src_node_id for reply in replies)


def test_an_unfinished_upload_delays_neither_the_timeout_nor_the_other_replies(grid):
    assert repliers(grid, timeout=2) == [10, 12]


def test_the_wait_for_an_upload_ends_when_its_node_restarts(grid):
    def restart():
        grid.nodes[11].last_activated_at = "later"

    assert repliers(grid, timeout=600, check=restart) == [10, 12]


def test_a_fault_in_a_pull_is_raised(grid):
    grid.pull_messages = lambda message_ids: 1 / 0
    with pytest.raises(ZeroDivisionError):
        repliers(grid, timeout=600)


def test_an_oversized_reply_is_believed_only_of_a_node_that_flower_accepted(
    grid, tmp_path, monkeypatch
):
    def log(address, status, call):
        with (tmp_path / "access.log").open("a") as file:
            print("now", address, status, f"/v1/fleet/{call}", b64encode(b"11").decode(), file=file)

    monkeypatch.setenv(ACCESS_LOG_VARIABLE, str(tmp_path / "access.log"))
    log("127.0.0.2", 200, "push-messages")
    log("127.0.0.2", 413, "push-object")
    this_round = nodes.Uploads(grid, NODES)
    log("127.0.0.2", 200, "push-messages")
    log("127.0.0.3", 401, "push-messages")
    log("127.0.0.3", 413, "push-object")
    this_round.refuse_oversized()
    log("127.0.0.2", 413, "push-object")
    with pytest.raises(FederationError, match="site 'b' is oversized"):
        repliers(grid, timeout=600, check=this_round.refuse_oversized)
