"""Which sites a node hosts."""

from flwr.app import ConfigRecord, Context

from distsi_flower.errors import FederationError
from distsi_flower.protocol.site import Site
from distsi_flower.run_config import RunConfig


def hosted_sites(context: Context, run_config: RunConfig) -> dict[str, Site]:
    # The centre writes the run config, so only a simulated node may take a path from it.
    node = context.node_config
    if "partition-id" not in node:
        raise FederationError("This ClientApp runs only on Flower's Simulation Engine.")
    sources = run_config.simulated_sources()
    # Plain `flwr run` starts two nodes, however many sites there are, so they share the sites out.
    mine = sorted(sources)[int(node["partition-id"]) :: int(node["num-partitions"])]
    return {
        name: Site(
            name,
            sources[name],
            run_config.simulated_policy(),
            log_folder=run_config.simulated_logs(),
            ledger=context.state.config_records.setdefault(f"answered by {name}", ConfigRecord()),
        )
        for name in mine
    }
