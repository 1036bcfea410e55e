"""The centre's nginx shows sites the fleet API, and nothing else of the SuperLink."""

import socket
from ipaddress import IPv4Address, IPv6Address

from . import access_log
from .settings import CentreSettings, address

INTERNAL_HOST = "localhost"
MAX_MEBIBYTES = 64
"""This bounds the size of a site's call, and so of its reply."""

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
    log_format calls '{access_log.NGINX_FORMAT}';
    # Nodes poll all day, so only signing on, the start of a reply, and refusals are logged.
    map $status$uri $is_logged {{
        ~^200/v1/fleet/(activate-node|push-messages)$ 1;
        ~^404 0;
        ~^[45]../v1/fleet/[a-z-]+$ 1;
    }}
    access_log {access_log.FILE_NAME} calls if=$is_logged;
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
