"""nginx's access log records the sites' calls, and alone shows a reply that nginx refused."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ACCESS_LOG_VARIABLE = "DISTSI_ACCESS_LOG"
"""This environment variable tells a ServerApp where the log is."""

FILE_NAME = "access.log"

# The key comes last, since the caller wrote it. nginx escapes its control characters.
NGINX_FORMAT = "$time_iso8601 $remote_addr $status $uri $http_flwr_public_key"


class Call(NamedTuple):
    """A Call is a line of the log. `key` is the caller's claimed public key, as PEM in base64."""

    address: str
    status: int
    name: str
    key: str


class AccessLog:
    """An AccessLog reads the calls that are logged after it is made."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = path.stat().st_size if path.exists() else 0

    def new_calls(self) -> Iterator[Call]:
        try:
            with self._path.open("rb") as file:
                was_emptied = file.seek(0, os.SEEK_END) < self._position
                file.seek(0 if was_emptied else self._position)
                *lines, unfinished = file.read().split(b"\n")
                self._position = file.tell() - len(unfinished)
        except FileNotFoundError:
            return
        for line in lines:
            match line.decode(errors="replace").split(" ", 4):
                case [_, address, status, path, key] if status.isdigit():
                    yield Call(address, int(status), path.rpartition("/")[2], key)
