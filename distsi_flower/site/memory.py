"""What a site must keep between messages, and who it is. Each engine supplies these its own way."""

import hashlib
from dataclasses import dataclass, field
from typing import Protocol


class Tally(Protocol):
    """The digests of the requests that a site has answered in this run."""

    def __contains__(self, digest: str, /) -> bool: ...
    def __len__(self) -> int: ...
    def __setitem__(self, digest: str, value: bool, /) -> None: ...


class Memory(Protocol):
    """Private text by name, which outlasts a run: the keys of the masks."""

    def get(self, name: str, /) -> object: ...
    def __setitem__(self, name: str, value: str, /) -> None: ...
    def pop(self, name: str, default: None, /) -> object: ...


def entry_name(stamp: str, about: str, kind: str) -> str:
    """The name of an entry in a `Memory`, which is not found again once the `stamp` has changed."""
    return f"{hashlib.sha256(f'{stamp}:{about}'.encode()).hexdigest()[:32]}.{kind}"


@dataclass(frozen=True)
class Credentials:
    """A deployed site's private key, the fingerprints of any `peers` it lists, and its `run`."""

    node_key: bytes = field(repr=False)
    peers: tuple[str, ...] | None
    run: int = 0
