"""Sending a round's messages to deployed nodes, which may stop or restart at any moment."""

import time
from collections.abc import Iterator

from flwr.app import Message
from flwr.serverapp import Grid

from .roster import POLL_SECONDS

_SECONDS_BETWEEN_CHECKS = 2


def exchange(grid: Grid, messages: list[Message], timeout: float) -> Iterator[Message]:
    """Yield the replies as they come.

    A node that restarts forgets a message that it had taken, and Flower would wait for its reply
    to the end. So the wait for a node is over once it has gone or has signed on afresh.
    """
    signed_on = _signed_on(grid)
    nodes = [message.metadata.dst_node_id for message in messages]
    pending = dict(zip(grid.push_messages(messages), nodes, strict=False))
    checked = start = time.monotonic()
    while pending and time.monotonic() < start + timeout:
        time.sleep(POLL_SECONDS)
        now = signed_on
        if time.monotonic() > checked + _SECONDS_BETWEEN_CHECKS:
            now, checked = _signed_on(grid), time.monotonic()
        for reply in grid.pull_messages([message_id for message_id in pending if message_id]):
            pending.pop(reply.metadata.reply_to_message_id, None)
            yield reply
        pending = {
            message_id: node
            for message_id, node in pending.items()
            if message_id and node in now and now[node] == signed_on.get(node)
        }


def _signed_on(grid: Grid) -> dict[int, str]:
    return {node.node_id: node.last_activated_at for node in grid.get_nodes()}
