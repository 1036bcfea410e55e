"""The local engine runs every site in this process."""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.state import RunState
from distsi_flower.data.sources import Source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import DistSIError, InputError
from distsi_flower.record import CheckReport, RunRecord
from distsi_flower.settings.policy import Policy
from distsi_flower.site.cohort import Cohort
from distsi_flower.site.disclosure import SiteWithdraws
from distsi_flower.site.log import SiteLog, showing_detail
from distsi_flower.site.preview import Preview
from distsi_flower.site.site import Site
from distsi_flower.stats.threads import one_blas_thread
from distsi_flower.study import Study
from distsi_flower.study.sources import site_sources

from .job import Job

# A smaller site spends its time in Python, where threads only contend.
_CELLS_FOR_A_THREAD = 500_000

# Nothing leaves the user's hands, so nothing is masked.
_OPEN = Policy(min_patients=1)


def run_locally(job: Job, sources: Mapping[str, Source] | None = None) -> RunRecord:
    """Run a job on these sources, or else on the files that its study names."""
    sources = sources or site_sources(job.study)
    logs = {name: SiteLog(job.site_logs, name) for name in sources}
    sites = {name: Site(name, sources[name], job.policy, log=logs[name]) for name in sources}
    with showing_detail(logs):
        record = run_rounds(job, sites)
    if isinstance(record, CheckReport) and not record.problem:
        _add_previews(record, job, sites)
    return record


def _add_previews(report: CheckReport, job: Job, sites: Mapping[str, Site]) -> None:
    """Add what no site would tell a centre, but the owner of the files should know."""
    study = job.study.model_copy(update={"predictors": tuple(report.predictors)})
    for each in report.sites:
        with suppress(DistSIError, SiteWithdraws):
            raw = sites[each.name].raw(text_columns(study))
            preview = Preview(each.name, raw, study.scope, job.policy or Policy())
            report.patients_gained_by_trust += preview.patients_gained_by_trust()
            if not each.sits_out:
                each.small_cells = [f"{name}: {size}" for name, size in preview.small_cells()]


def run_rounds(job: Job, sites: Mapping[str, Site]) -> RunRecord:
    """Run a job on sites that exist already."""
    coordinator = Coordinator(
        job.study,
        tuple(sites),
        only_check=job.only_check,
        may_count=True,
        transcript=job.transcript,
    )
    return carry_rounds(coordinator, sites, job.progress)


def agreed_rows(
    study: Study, sources: Mapping[str, Source], logs: Path | None
) -> tuple[RunState, Iterator[tuple[str, Cohort]]]:
    """Run the describe rounds on the user's own tables. Return their state, and the usable rows."""
    tables = {name: cache(source) for name, source in sources.items()}
    site_logs = {name: SiteLog(logs, name) for name in tables}
    sites = {name: Site(name, tables[name], _OPEN, log=site_logs[name]) for name in tables}
    coordinator = Coordinator(study, tuple(sites), only_check=True, rehearses=False)
    with showing_detail(site_logs):
        report = carry_rounds(coordinator, sites)
        if isinstance(report, CheckReport) and report.problem:
            raise InputError(report.problem)
    state = coordinator.state

    def cohorts() -> Iterator[tuple[str, Cohort]]:
        # A site with too few rows may stay in a study that needs only totals over the sites.
        for name in state.sites.names:
            if state.descriptions[name].has_enough_rows:
                table = StudyTable(tables[name](text_columns(study)), state.plan.task, _OPEN)
                yield name, Cohort(table, table.complete)

    return state, cohorts()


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
        threads = min(large, os.cpu_count() or 1)
        # Several large sites take a thread each, so only a lone one has use for BLAS's.
        with one_blas_thread(large != 1):
            coordinator.receive(_answers(asked, coordinator.request.encode(), threads))
    return coordinator.record


def _answers(sites: list[Site], request: bytes, threads: int) -> dict[str, bytes]:
    if threads < 2:
        return {site.name: site.answer(request) for site in sites}
    with ThreadPoolExecutor(threads) as pool:
        return dict(pool.map(lambda site: (site.name, site.answer(request)), sites))
