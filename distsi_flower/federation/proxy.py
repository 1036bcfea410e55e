"""The centre's nginx shows sites the fleet API and nothing else, and logs their calls."""

import os
import socket
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import NamedTuple

from .settings import CentreSettings, address

INTERNAL_HOST = "localhost"
MAX_MEBIBYTES = 64
"""This bounds the size of a site's call, and so of its reply."""

ACCESS_LOG_VARIABLE = "DISTSI_ACCESS_LOG"
"""This environment variable tells a ServerApp where nginx's access log is."""

ACCESS_LOG = "access.log"

# The key comes last, since the caller wrote it. nginx escapes its control characters.
_LOG_FORMAT = "$time_iso8601 $remote_addr $status $uri $http_flwr_public_key"

# Flower's fleet API also has register-node and unregister-node, which are for the centre alone.
_FLEET_CALLS = (
    "activate-node",
    "deactivate-node",
    "send-node-heartbeat",
    "pull-messages",
    "push-messages",
    "get-run",
    "get-fab",
    "push-object",
    "pull-object",
    "confirm-message-received",
)


def listening_addresses(settings: CentreSettings) -> list[IPv4Address | IPv6Address]:
    """Return the addresses for `listen`, where `::` is every IPv4 and IPv6 address."""
    if settings.listen != IPv6Address("::"):
        return [settings.listen]
    return [IPv4Address(0), settings.listen] if _has_ipv6() else [IPv4Address(0)]


def _has_ipv6() -> bool:
    try:
        socket.socket(socket.AF_INET6).close()
    except OSError:
        return False
    return True


def nginx_config(settings: CentreSettings, open_files: int) -> str:
    """Return the config of an nginx that may have `open_files` open.

    Paths start from the centre's `work` folder, so that none of the user's needs quoting.
    """
    # Each location passes on a fixed path, so no spelling of a request can reach another.
    locations = "".join(
        f"""
        location = /v1/fleet/{call} {{
            proxy_pass https://127.0.0.1:{settings.control_port}/v1/fleet/{call};
        }}"""
        for call in _FLEET_CALLS
    )
    temp_paths = "".join(
        f"\n    {kind}_temp_path nginx-temp;"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    listens = "".join(
        f"\n        listen {address(each, settings.port)} ssl;"
        for each in listening_addresses(settings)
    )
    return f"""\
# Written at each `distsi federation start`. To change it, edit federation.yaml.
daemon off;
pid nginx.pid;
error_log stderr warn;
worker_rlimit_nofile {open_files};
events {{ worker_connections {open_files // 2}; }}
http {{
    log_format calls '{_LOG_FORMAT}';
    # Nodes poll all day, so only signing on, the start of a reply, and refusals are logged.
    map $status$uri $is_logged {{
        ~^200/v1/fleet/(activate-node|push-messages)$ 1;
        ~^404 0;
        ~^[45]../v1/fleet/[a-z-]+$ 1;
    }}
    access_log {ACCESS_LOG} calls if=$is_logged;
    server_tokens off;{temp_paths}
    server {{{listens}
        ssl_certificate proxy.crt;
        ssl_certificate_key proxy.key;
        ssl_protocols TLSv1.2 TLSv1.3;
        client_max_body_size {MAX_MEBIBYTES}m;
        proxy_http_version 1.1;
        proxy_set_header X-Forwarded-For $remote_addr;
        proxy_request_buffering off;
        proxy_buffering off;
        proxy_ssl_verify on;
        proxy_ssl_name {INTERNAL_HOST};
        proxy_ssl_trusted_certificate ../authority.crt;
        location / {{
            return 404;
        }}{locations}
    }}
}}
"""


class Call(NamedTuple):
    """A Call is a line of the log. `key` is the caller's claimed public key, as PEM in base64."""

    address: str
    status: int
    name: str
    key: str


class AccessLog:
    """An AccessLog reads the calls logged after it is made. Nothing else shows nginx's refusals."""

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
