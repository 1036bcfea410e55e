"""This module reads the user's own tables as a study does, for code that needs their rows."""

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.state import RunState
from distsi_flower.data.sources import Source, text_columns
from distsi_flower.data.table import StudyTable
from distsi_flower.engines.local import carry_rounds
from distsi_flower.errors import InputError
from distsi_flower.record import CheckReport
from distsi_flower.settings.policy import Policy
from distsi_flower.site.cohort import Cohort
from distsi_flower.site.log import SiteLog, showing_detail
from distsi_flower.site.site import Site
from distsi_flower.study import Study

# Nothing leaves the user's hands, so nothing is masked.
_OPEN = Policy(min_patients=1)


def agreed_rows(
    study: Study, sources: Mapping[str, Source], logs: Path | None
) -> tuple[RunState, Iterator[tuple[str, Cohort]]]:
    """Run the describe rounds. Return what they settle, and each site's usable rows."""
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
