"""Which Flower node hosts which site."""

import time
from collections.abc import Callable, Collection

from flwr.app import Message
from flwr.serverapp import Grid

from distsi_flower.errors import FederationError
from distsi_flower.flower.envelope import ROLL_CALL, pack, unpack
from distsi_flower.phrases import quoted

POLL_SECONDS = 0.25


class Roster:
    """A deployed node is the site that it was registered as. A simulated one has to be asked."""

    def __init__(self, progress: Callable[[str], None]) -> None:
        self.is_deployed = False
        self._progress = progress
        self._hosted: dict[int, list[str]] = {}

    def wait_for(self, grid: Grid, sites: Collection[str], timeout: float) -> dict[str, int]:
        """The nodes of these sites, or of as many as are online when the time is up."""
        deadline = time.monotonic() + timeout
        shown: list[str] = []
        while True:
            nodes = self._online(grid, sites, timeout)
            missing = [site for site in sites if site not in nodes]
            if not missing or time.monotonic() >= deadline:
                return nodes
            if missing != shown:
                self._progress(f"Waiting up to {timeout:g} seconds for {quoted(missing, most=50)}")
                shown = missing
            time.sleep(4 * POLL_SECONDS)

    def _online(self, grid: Grid, sites: Collection[str], timeout: float) -> dict[str, int]:
        names = {node.node_id: node.name for node in grid.get_nodes()}
        self.is_deployed |= any(names.values())
        if self.is_deployed:
            self._hosted = {node: [name] for node, name in names.items()}
        elif new := names.keys() - self._hosted.keys():
            self._hosted |= _roll_call(grid, new, timeout)
        nodes: dict[str, int] = {}
        for node in names:
            for site in self._hosted.get(node, ()):
                if site in sites and nodes.setdefault(site, node) != node:
                    raise FederationError(f"Two nodes answer as site {site!r}. Stop one of them.")
        return nodes


def _roll_call(grid: Grid, nodes: Collection[int], timeout: float) -> dict[int, list[str]]:
    calls = [Message(pack({}), node, f"query.{ROLL_CALL}") for node in nodes]
    hosted = {}
    for reply in grid.send_and_receive(calls, timeout=timeout):
        if reply.has_error():
            raise FederationError(f"A node could not start. {last_words(reply)}")
        hosted[reply.metadata.src_node_id] = list(unpack(reply))
    return hosted


def last_words(reply: Message) -> str:
    """Flower's account of a node's failure, without its traceback."""
    lines = (reply.error.reason or "").strip().splitlines() or ["no reason given"]
    return f"Flower reports: {lines[-1]}"
