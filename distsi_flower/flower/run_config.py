"""The run config holds the settings that Flower gives a run. Every node can read it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from distsi_flower.errors import InputError

if TYPE_CHECKING:
    from distsi_flower.study import Study

DEFAULT_WAIT = 600.0


@dataclass(frozen=True)
class RunConfig:
    """A RunConfig holds the settings of one Flower run. `pyproject.toml` describes each key."""

    study: str = ""
    out: str = ""
    relay: bool = False
    check: bool = False
    wait: float = DEFAULT_WAIT
    resume: str = ""
    policy: str = ""
    logs: str = ""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Read our keys from a run config, in which a user's own app may declare others."""
        return cls(**{key.name: given[key.name] for key in fields(cls) if key.name in given})

    def load_study(self) -> "Study":
        # A deployed site builds its bundle from this class, and is to load no study.
        from distsi_flower.study import Study, load_study

        if not self.study:
            from distsi_flower import demo

            return demo.study()
        if self.study.startswith("{"):
            return Study.model_validate_json(self.study)
        return load_study(_absolute("study", self.study))

    def logs_folder(self) -> Path | None:
        return _absolute("logs", self.logs) if self.logs else None

    def out_folder(self) -> Path | None:
        return _absolute("out", self.out) if self.out else None


def _absolute(key: str, text: str) -> Path:
    path = Path(text).expanduser()
    if not path.is_absolute():
        raise InputError(
            f"The run config's `{key}` is {text!r}, but Flower runs an app in a folder of its "
            "own. Give the whole path."
        )
    return path
