"""A site's node is Flower's SuperNode, with the guard on bundles and the site's route.

It runs in the site's `work` folder. It reads the proxy's password itself, which so is in no
command line or environment.
"""

import os
import tomllib
from importlib import import_module
from pathlib import Path
from typing import Any

from distsi_flower.errors import DistSIError
from distsi_flower.site.folder import NODE_CONFIG_KEY, SiteFolder

from . import bundle_guard
from .route import Route

CONFIG_FILE = "node.toml"
GAVE_UP = "The SuperNode gave up its connection."


def take_route(route: Route) -> None:
    """Send the node's calls to the centre by this route. Its helpers' calls stay on loopback.

    Flower has no setting for this but the environment, which the helpers would inherit.
    """
    connection: Any = import_module("flwr.supernode.fleet_http_connection")
    client = route.client()

    class RoutedClient(connection.FleetHttpClient):  # type: ignore[misc]
        def __init__(self, *arguments: Any, **keys: Any) -> None:
            super().__init__(*arguments, **keys)
            # Fails, rather than go round the proxy, if Flower comes to keep its client elsewhere.
            vars(self)["_client"].close()
            self._client = client

    connection.FleetHttpClient = RoutedClient


def main() -> None:
    bundle_guard.install()
    config = tomllib.loads(Path(CONFIG_FILE).read_text(encoding="utf-8"))
    site_folder = SiteFolder(Path(config[NODE_CONFIG_KEY]))
    try:
        take_route(Route(site_folder.invitation(), site_folder.settings().proxy))
    except DistSIError as error:
        raise SystemExit(str(error)) from None
    import_module("flwr.supernode.cli").flower_supernode()
    # Flower returns only after a call that it will not retry. Its server's thread would then keep
    # this process alive for ever, connected to nothing.
    print(GAVE_UP, flush=True)
    os._exit(1)


if __name__ == "__main__":
    main()
