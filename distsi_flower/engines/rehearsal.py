"""A study at one site alone, so that its data manager can see what would leave."""

from collections.abc import Callable

from distsi_flower.data.sources import file_source
from distsi_flower.federation.settings import SiteSettings
from distsi_flower.protocol.site import Site
from distsi_flower.protocol.site_log import SiteLog, readable
from distsi_flower.study import Study

from .job import Job
from .local import converse


class _ShownLog(SiteLog):
    def __init__(self, show: Callable[[str], None]) -> None:
        self._show = show

    def sent(self, reply: bytes) -> None:
        self._show(f"{readable(reply)}\n")

    def private(self, detail: str) -> None:
        self._show(f"# For this site's private log only:\n{detail}\n# The centre would be told:")


def rehearse(study: Study, name: str, settings: SiteSettings, show: Callable[[str], None]) -> None:
    site = Site(name, file_source(settings.data), settings.policy, log=_ShownLog(show))
    converse(Job(study.at_one_site(name), progress=lambda line: show(f"# {line}")), {name: site})
