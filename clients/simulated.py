"""A simulated node hosts some of the study's sites. A deployed node never loads this module."""

from functools import lru_cache

from flwr.app import ConfigRecord, Context

from distsi_flower.data.sources import Source, frame_source
from distsi_flower.errors import FederationError
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.settings.fields import validate
from distsi_flower.settings.loading import parse_yaml
from distsi_flower.settings.policy import Policy
from distsi_flower.site.log import SiteLog
from distsi_flower.site.site import Site
from distsi_flower.study.sources import site_sources


def simulated_sites(context: Context, run_config: RunConfig) -> dict[str, Site]:
    node = context.node_config
    if "partition-id" not in node:
        raise FederationError("This node has no site. Start it with `distsi site start`.")
    logs, origin = run_config.logs_folder(), "the run config's `policy`"
    policy = validate(Policy, parse_yaml(run_config.policy, source=origin) or {}, source=origin)
    sources = _sources(run_config, run_config.load_study().fingerprint())
    # Plain `flwr run` starts two nodes, however many sites there are, so they share the sites out.
    mine = sorted(sources)[int(node["partition-id"]) :: int(node["num-partitions"])]
    return {
        name: Site(
            name,
            sources[name],
            policy,
            log=SiteLog(logs, name),
            tally=context.state.config_records.setdefault(f"answered by {name}", ConfigRecord()),
            memory=context.state.config_records.setdefault(f"kept by {name}", ConfigRecord()),
        )
        for name in mine
    }


@lru_cache(maxsize=1)
def _sources(run_config: RunConfig, fingerprint: str) -> dict[str, Source]:
    """Return the sites' sources, cached so that one process's nodes read a shared file once."""
    if run_config.study:
        return site_sources(run_config.load_study())
    from distsi_flower import demo

    return {str(site): frame_source(demo.table(str(site))) for site in demo.study().sites}
