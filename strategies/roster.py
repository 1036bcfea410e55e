"""Which Flower node hosts which site."""

import time
from collections.abc import Callable, Collection

from flwr.app import Message
from flwr.serverapp import Grid

from distsi_flower.envelope import ROLL_CALL, pack, unpack
from distsi_flower.errors import FederationError, quoted

_POLL_SECONDS = 0.5


def find_nodes(
    grid: Grid, sites: Collection[str], *, timeout: float, progress: Callable[[str], None]
) -> dict[str, int]:
    """Wait until every site has a node. Flower's node ids are random, so each node is asked."""
    deadline = time.monotonic() + timeout
    nodes: dict[str, int] = {}
    asked: set[int] = set()
    shown: list[str] = []
    while True:
        if new := set(grid.get_node_ids()) - asked:
            asked |= new
            for site, node in _roll_call(grid, new, timeout):
                if site in sites and nodes.setdefault(site, node) != node:
                    raise FederationError(f"Two nodes answer as site {site!r}. Stop one of them.")
        missing = [site for site in sites if site not in nodes]
        if not missing:
            return nodes
        if time.monotonic() > deadline:
            raise FederationError(
                f"No node answered for {quoted(missing)} within {timeout:g} seconds. Check that "
                "each is running and connected, under the name that `sites` gives."
            )
        if missing != shown and asked:
            progress(f"Waiting for {quoted(missing)}")
            shown = missing
        time.sleep(_POLL_SECONDS)


def _roll_call(grid: Grid, nodes: Collection[int], timeout: float) -> list[tuple[str, int]]:
    calls = [Message(pack({}), node, f"query.{ROLL_CALL}") for node in nodes]
    hosted = []
    for reply in grid.send_and_receive(calls, timeout=timeout):
        if reply.has_error():
            raise FederationError(f"A node could not start. {last_words(reply)}")
        hosted += [(site, reply.metadata.src_node_id) for site in unpack(reply)]
    return hosted


def last_words(reply: Message) -> str:
    """Flower's account of a node's failure, without its traceback."""
    lines = (reply.error.reason or "").strip().splitlines() or ["no reason given"]
    return f"Flower reports: {lines[-1]}"
