"""Which sites a node hosts."""

from collections.abc import Mapping
from typing import Any

from distsi_flower.errors import FederationError
from distsi_flower.protocol.site import Site
from distsi_flower.run_config import RunConfig


def hosted_sites(node_config: Mapping[str, Any], run_config: RunConfig) -> dict[str, Site]:
    # The centre writes the run config, so only a simulated node may take a path from it.
    if "partition-id" not in node_config:
        raise FederationError("This ClientApp runs only on Flower's Simulation Engine.")
    sources = run_config.simulated_sources()
    # Plain `flwr run` starts two nodes, however many sites there are, so they share the sites out.
    mine = sorted(sources)[int(node_config["partition-id"]) :: int(node_config["num-partitions"])]
    return {name: Site(name, sources[name]) for name in mine}
