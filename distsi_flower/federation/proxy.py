"""The nginx config that shows sites the fleet API, and nothing else of the SuperLink."""

from .settings import CentreSettings, address

INTERNAL_HOST = "localhost"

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


def nginx_config(settings: CentreSettings) -> str:
    """Paths start from the centre's `work` folder, so that none of the user's needs quoting."""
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
    return f"""\
# Written at each `distsi federation start`. To change it, edit federation.yaml.
daemon off;
pid nginx.pid;
error_log stderr warn;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    server_tokens off;{temp_paths}
    server {{
        listen {address(settings.listen, settings.port)} ssl;
        ssl_certificate proxy.crt;
        ssl_certificate_key proxy.key;
        ssl_protocols TLSv1.2 TLSv1.3;
        client_max_body_size 64m;
        proxy_http_version 1.1;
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
