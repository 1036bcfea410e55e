"""Ports on the loopback address."""

import socket
import subprocess
import time
from contextlib import suppress

_STARTUP_SECONDS = 180


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False


def comes_to_listen(server: subprocess.Popen[str], port: int) -> bool:
    deadline = time.monotonic() + _STARTUP_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        if is_listening(port):
            return True
        time.sleep(0.1)
    return False
