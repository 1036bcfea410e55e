"""The local engine runs every site in this process."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.data.sources import Source
from distsi_flower.record import RunRecord
from distsi_flower.site.log import SiteLog, showing_detail
from distsi_flower.site.site import Site
from distsi_flower.stats.threads import one_blas_thread
from distsi_flower.study.sources import site_sources

from .job import Job

# A smaller site spends its time in Python, where threads only contend.
_CELLS_FOR_A_THREAD = 500_000


def run_locally(job: Job, sources: Mapping[str, Source] | None = None) -> RunRecord:
    """Run a job on these sources, or else on the files that its study names."""
    sources = sources or site_sources(job.study)
    logs = {name: SiteLog(job.site_logs, name) for name in sources}
    sites = {name: Site(name, sources[name], job.policy, log=logs[name]) for name in sources}
    with showing_detail(logs):
        return run_rounds(job, sites)


def run_rounds(job: Job, sites: Mapping[str, Site]) -> RunRecord:
    """Run a job on sites that exist already."""
    coordinator = Coordinator(
        job.study, tuple(sites), only_check=job.only_check, transcript=job.transcript
    )
    return carry_rounds(coordinator, sites, job.progress)


def carry_rounds(
    coordinator: Coordinator,
    sites: Mapping[str, Site],
    progress: Callable[[str], None] = lambda line: None,
) -> RunRecord:
    """Pass each request to the sites, and their replies back, until the run ends."""
    while coordinator.request:
        progress(coordinator.progress)
        asked = [sites[name] for name in coordinator.sites]
        large = sum(site.cells >= _CELLS_FOR_A_THREAD for site in asked)
        # Several large sites take a thread each, so only a lone one has use for BLAS's.
        with one_blas_thread(large != 1):
            coordinator.receive(
                _answers(asked, coordinator.request.encode(), min(large, os.cpu_count() or 1))
            )
    return coordinator.record


def _answers(sites: list[Site], request: bytes, threads: int) -> dict[str, bytes]:
    if threads < 2:
        return {site.name: site.answer(request) for site in sites}
    with ThreadPoolExecutor(threads) as pool:
        return dict(pool.map(lambda site: (site.name, site.answer(request)), sites))
