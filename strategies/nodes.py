"""The centre finds which node hosts each site, and exchanges a round's messages with them."""

import os
import threading
import time
from base64 import b64encode
from collections.abc import Callable, Collection, Iterator, Mapping
from http import HTTPStatus
from pathlib import Path
from queue import Empty, SimpleQueue

from flwr.app import Message
from flwr.serverapp import Grid

from distsi_flower.errors import FederationError
from distsi_flower.federation.proxy import ACCESS_LOG_VARIABLE, MAX_MEBIBYTES, AccessLog
from distsi_flower.flower.envelope import ROLL_CALL, pack, unpack
from distsi_flower.phrases import quoted

POLL_SECONDS = 0.25

_SECONDS_BETWEEN_CHECKS = 2
_MAX_POLLS_A_SECOND = 20


class NodeDirectory:
    """A NodeDirectory finds each site's node: by registration, or if simulated by asking it."""

    def __init__(self, progress: Callable[[str], None]) -> None:
        self.is_deployed = False
        self._progress = progress
        self._hosted: dict[int, list[str]] = {}

    def wait_for(self, grid: Grid, sites: Collection[str], timeout: float) -> dict[str, int]:
        """Return the nodes of these sites, or of those that are online when the time is up."""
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
            raise FederationError(f"A node could not start. {error_summary(reply)}")
        hosted[reply.metadata.src_node_id] = list(unpack(reply))
    return hosted


def error_summary(reply: Message) -> str:
    """Return Flower's account of a node's failure, without its traceback."""
    lines = (reply.error.reason or "").strip().splitlines() or ["no reason given"]
    return f"Flower reports: {lines[-1]}"


def exchange(
    grid: Grid, messages: list[Message], timeout: float, check: Callable[[], None]
) -> Iterator[Message]:
    """Yield the replies as they come, for at most `timeout` seconds. Call `check` now and then.

    A node that restarts forgets a message that it had taken, and Flower would wait for its reply
    to the end. So the wait for a node is over once it has gone or has signed on afresh.
    """
    checked = start = time.monotonic()
    signed_on = _signed_on(grid)
    nodes = [message.metadata.dst_node_id for message in messages]
    pushed = zip(grid.push_messages(messages), nodes, strict=False)
    pending = {message_id: node for message_id, node in pushed if message_id}
    inbox = _Inbox(grid, list(pending))
    gone: set[str] = set()
    try:
        while pending.keys() - gone and time.monotonic() < start + timeout:
            if reply := inbox.take():
                pending.pop(reply.metadata.reply_to_message_id, None)
                yield reply
            elif time.monotonic() > checked + _SECONDS_BETWEEN_CHECKS + inbox.pause:
                check()
                # A node may have replied just before it went, so it has until the next check.
                gone = {each for each, node in pending.items() if node not in signed_on}
                signed_on = dict(signed_on.items() & _signed_on(grid).items())
                checked = time.monotonic()
        check()
    finally:
        inbox.close()


class _Inbox:
    """An Inbox pulls the reply to each message in a thread of its own.

    Once an upload has begun, Flower's `pull_messages` waits minutes for its end, and holds back
    every other reply that the same call asked for.
    """

    def __init__(self, grid: Grid, message_ids: list[str]) -> None:
        self.pause = max(POLL_SECONDS, len(message_ids) / _MAX_POLLS_A_SECOND)
        self._grid = grid
        self._arrived: SimpleQueue[Message | Exception] = SimpleQueue()
        self._closed = threading.Event()
        for message_id in message_ids:
            threading.Thread(target=self._pull, args=(message_id,), daemon=True).start()

    def take(self) -> Message | None:
        try:
            arrival = self._arrived.get(timeout=POLL_SECONDS)
        except Empty:
            return None
        if isinstance(arrival, Exception):
            raise arrival
        return arrival

    def close(self) -> None:
        self._closed.set()

    def _pull(self, message_id: str) -> None:
        try:
            while not self._closed.wait(self.pause):
                for reply in self._grid.pull_messages([message_id]):
                    self._arrived.put(reply)
                    return
        except Exception as error:
            self._arrived.put(error)


def _signed_on(grid: Grid) -> dict[int, str]:
    return {node.node_id: node.last_activated_at for node in grid.get_nodes()}


class Uploads:
    """Uploads watches nginx's log, if there is one, for new replies that are too large."""

    def __init__(self, grid: Grid, nodes: Mapping[str, int]) -> None:
        path = os.environ.get(ACCESS_LOG_VARIABLE)
        self._log = AccessLog(Path(path)) if path else None
        keys = {node.node_id: b64encode(node.public_key).decode() for node in grid.get_nodes()}
        self._sites = {keys[node]: site for site, node in nodes.items() if node in keys}
        self._announced: set[tuple[str, str]] = set()

    def refuse_oversized(self) -> None:
        for call in self._log.new_calls() if self._log else ():
            # nginx refuses before Flower checks the key, so only a caller whom Flower has just
            # accepted is believed.
            caller = call.address, call.key
            if (call.name, call.status) == ("push-messages", HTTPStatus.OK):
                self._announced.add(caller)
            elif (
                call.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE
                and caller in self._announced
                and call.key in self._sites
            ):
                raise FederationError(
                    f"The reply of site {self._sites[call.key]!r} is oversized: the centre takes "
                    f"at most {MAX_MEBIBYTES} MiB. Raise `penalty`, or list fewer `predictors`."
                )
