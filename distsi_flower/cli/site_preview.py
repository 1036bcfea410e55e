"""A preview runs a study at one site alone, so that its data manager sees what would leave."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.data.raw import RawTable
from distsi_flower.data.sources import Source, file_source, text_columns
from distsi_flower.errors import DistSIError, site_log_advice
from distsi_flower.federation.settings import SiteSettings
from distsi_flower.phrases import quoted
from distsi_flower.settings.policy import Policy
from distsi_flower.site.disclosure import SiteWithdraws
from distsi_flower.site.folder import warn_of_policy
from distsi_flower.site.log import SiteLog, readable
from distsi_flower.site.preview import Preview
from distsi_flower.site.site import Site
from distsi_flower.study import Study

from .site_approval import plain_lines
from .site_findings import patients_in_words, small_cells_in_words

Show = Callable[[str], None]

_UNNAMED = "this site"
_STAND_IN = "(its stand-in for the other sites)"


class _ShownLog(SiteLog):
    def __init__(self, show: Show) -> None:
        super().__init__(None, "")
        self._show = show

    def sent(self, reply: bytes) -> None:
        self._show(f"{readable(reply)}\n")

    def private(self, detail: str) -> None:
        self._show(f"# For this site's private log only:\n{detail}\n# The centre would be told:")


def preview(study: Study, name: str | None, settings: SiteSettings, show: Show, warn: Show) -> None:
    """Show each message that the site would send, in every role if it has no name yet."""
    warnings: list[str] = []

    @cache
    def source(as_text: frozenset[str]) -> RawTable:
        table = file_source(settings.data)(as_text)
        warnings[:] = warn_of_policy(settings.policy, table.names)
        return table

    roles = {name: ""} if name else _roles(study)
    try:
        with site_log_advice("The detail is above."):
            for each, heading in roles.items():
                if len(roles) > 1:
                    show(f"# {heading}\n")
                _preview_as(each, study, source, settings.policy, show)
    finally:
        # Last, or the messages would scroll them out of sight.
        with suppress(DistSIError, SiteWithdraws):
            own = Preview(
                name or _UNNAMED, source(text_columns(study)), study.scope, settings.policy
            )
            if lines := [*small_cells_in_words(own), *patients_in_words(own)]:
                show("\n".join(plain_lines(lines)))
        for warning in warnings:
            warn(warning)


def _roles(study: Study) -> dict[str, str]:
    """Return a heading for each role, by the name of one site that has it."""
    roles = {}
    if held_out := study.holdout_sites:
        roles[held_out[0]] = f"If this site is in `holdout_sites` ({quoted(held_out, most=50)})"
    if tuner := study.penalty.tuning_site:
        roles[tuner] = f"If this site is the `tuning_site` ({tuner!r})"
    return roles | {_UNNAMED: "If this site is any other"}


def _preview_as(name: str, study: Study, source: Source, policy: Policy, show: Show) -> None:
    nearest = _nearest_study(study, name)
    if others := [f"{_STAND_IN} {k}" for k in range(1, study.scope.sites_needed(policy))]:
        nearest = nearest.model_copy(update={"sites": (name, *others)})
    sites = {str(each): Site(str(each), source, policy) for each in nearest.sites}
    sites[name] = Site(name, source, policy, log=_ShownLog(show))
    coordinator = Coordinator(nearest, tuple(map(str, nearest.sites)))
    while coordinator.request and name in coordinator.sites:
        show(f"# {coordinator.progress}")
        request = coordinator.request.encode()
        coordinator.receive({each: sites[each].answer(request) for each in coordinator.sites})


def _nearest_study(study: Study, name: str) -> Study:
    """Return the study for this site alone, with a stand-in to select if it does not."""
    alone = study.at_one_site(name)
    pair = {"sites": (name, _STAND_IN)}
    if name == study.penalty.tuning_site:
        return alone.model_copy(update=pair | {"penalty": study.penalty})
    if name in study.holdout_sites:
        return alone.model_copy(update=pair | {"holdout_sites": (name,)})
    return alone
