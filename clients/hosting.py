"""Which sites a node hosts."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from flwr.app import ConfigRecord, Context

from distsi_flower.data.sources import Source
from distsi_flower.errors import FederationError
from distsi_flower.federation.member import NODE_CONFIG_KEY, Member
from distsi_flower.federation.resident import answer_as_member
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.protocol.site import Site
from distsi_flower.protocol.site_log import SiteLog


def hosted_names(context: Context, run_config: RunConfig) -> list[str]:
    """A deployed node has no say in its name, which comes from its registration."""
    return [] if NODE_CONFIG_KEY in context.node_config else list(_simulated(context, run_config))


def answers(
    requests: Mapping[str, bytes], context: Context, run_config: RunConfig
) -> dict[str, bytes]:
    # The centre writes the run config, so a deployed node takes nothing from it.
    if NODE_CONFIG_KEY in context.node_config:
        member = Member(Path(str(context.node_config[NODE_CONFIG_KEY])))
        return {
            name: answer_as_member(member, name, context.run_id, request)
            for name, request in requests.items()
        }
    sites = _simulated(context, run_config)
    return {name: sites[name].answer(request) for name, request in requests.items()}


def _simulated(context: Context, run_config: RunConfig) -> dict[str, Site]:
    node = context.node_config
    if "partition-id" not in node:
        raise FederationError("This node has no site. Start it with `distsi site start`.")
    logs = run_config.simulated_logs()
    sources = _sources(run_config, run_config.load_study().fingerprint())
    # Plain `flwr run` starts two nodes, however many sites there are, so they share the sites out.
    mine = sorted(sources)[int(node["partition-id"]) :: int(node["num-partitions"])]
    return {
        name: Site(
            name,
            sources[name],
            run_config.simulated_policy(),
            log=SiteLog(logs, name),
            ledger=context.state.config_records.setdefault(f"answered by {name}", ConfigRecord()),
        )
        for name in mine
    }


@lru_cache(maxsize=1)
def _sources(run_config: RunConfig, fingerprint: str) -> dict[str, Source]:
    """One process plays many nodes, and would read a file that holds all sites for each."""
    return run_config.simulated_sources()
