"""What an engine is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from distsi_flower.study import Policy, Study


@dataclass(frozen=True)
class Job:
    """`policy` and `site_logs` are for sites on this machine. A real site has its own."""

    study: Study
    only_check: bool = False
    policy: Policy = field(default_factory=Policy)
    site_logs: Path | None = None
    progress: Callable[[str], None] = lambda line: None
