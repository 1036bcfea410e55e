"""A Job is what an engine is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from distsi_flower.centre.transcript import Sink
from distsi_flower.settings.policy import Policy
from distsi_flower.study import Study


@dataclass(frozen=True)
class Job:
    """A Job is a study to run or check. `policy` and `site_logs` are for this machine's sites."""

    study: Study
    only_check: bool = False
    policy: Policy | None = None
    site_logs: Path | None = None
    transcript: Sink | None = None
    progress: Callable[[str], None] = lambda line: None
