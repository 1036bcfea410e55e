"""A site keeps the private keys of its masks until it has used them."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol

from pydantic import BaseModel, Field, ValidationError

from distsi_flower.errors import DataError, FederationError, InputError
from distsi_flower.federation.certificates import public_key_of
from distsi_flower.protocol.messages import Masked
from distsi_flower.storage import prepare_folder, read_bytes, write_atomically

from .folder import KEYS_FOLDER


@dataclass(frozen=True)
class Credentials:
    """Credentials are a deployed site's private key, any `peers` that it lists, and its `run`."""

    node_key: bytes = field(repr=False)
    peers: tuple[str, ...] | None
    run: int = 0

    @property
    def public_key(self) -> str:
        return public_key_of(self.node_key, "The site's key")


class Memory(Protocol):
    """A Memory holds private text by name, and outlasts a run. Each engine supplies its own."""

    def get(self, name: str, /) -> object: ...
    def __setitem__(self, name: str, value: str, /) -> None: ...
    def pop(self, name: str, default: None, /) -> object: ...


class KeptKey(BaseModel):
    """A KeptKey is a `private` key, with its signature's `occasion` and any `peers` it served."""

    format: Literal[1] = 1
    private: str = Field(pattern="^[0-9a-f]{64}$", repr=False)
    occasion: str = ""
    peers: str = ""


@dataclass(frozen=True)
class RunKeys:
    """RunKeys are one study's entries in a site's memory. Each is found by its public key."""

    memory: Memory
    stamp: str
    study: str

    def keep(self, public: str, key: KeptKey) -> None:
        self.memory[self._name(public, "key")] = key.model_dump_json()

    def find(self, public: str) -> KeptKey | None:
        name, earlier_name = self._name(public, "key"), entry_name(self.stamp, public, "key")
        try:
            if (text := self.memory.get(name)) is not None:
                return KeptKey.model_validate_json(str(text))
            # An earlier release kept the key alone.
            text = self.memory.get(name := earlier_name)
            return None if text is None else KeptKey(private=str(text))
        except ValidationError:
            raise _damaged(name) from None

    def erase(self, public: str, digest: str, reply: Masked) -> None:
        """Keep the masked reply in the key's place, in case the request is repeated."""
        self.memory[self._name(digest, "reply")] = reply.model_dump_json()
        self._forget(public)

    def reply_to(self, digest: str, public: str) -> Masked | None:
        name = self._name(digest, "reply")
        if (text := self.memory.get(name)) is None:
            return None
        self._forget(public)  # A crash may have come between the two steps of `erase`.
        try:
            return Masked.model_validate_json(str(text))
        except ValidationError:
            raise _damaged(name) from None

    def _forget(self, public: str) -> None:
        for name in (self._name(public, "key"), entry_name(self.stamp, public, "key")):
            self.memory.pop(name, None)

    def _name(self, about: str, kind: str) -> str:
        return f"{_prefix(self.study)}{entry_name(self.stamp, about, kind)}"


class KeyFolder:
    """A KeyFolder is a deployed site's `Memory`, with a file for each entry."""

    def __init__(self, ledger: Path) -> None:
        self._folder = ledger / KEYS_FOLDER

    def get(self, name: str, /) -> str | None:
        path = self._folder / name
        with suppress(InputError):
            return read_bytes(path).decode(errors="replace") if path.exists() else None
        raise _damaged(name)

    def __setitem__(self, name: str, value: str, /) -> None:
        try:
            prepare_folder(self._folder, private=True)
            write_atomically(self._folder / name, value, private=True)
        except InputError as error:
            raise DataError("It cannot keep its key for the masks.", detail=str(error)) from None

    def pop(self, name: str, default: None, /) -> None:
        try:
            (self._folder / name).unlink(missing_ok=True)
        except OSError as error:
            raise DataError(
                f"It cannot erase ledger/{KEYS_FOLDER}/{name}. Make that folder writable.",
                detail=str(error),
            ) from None

    def erase_study(self, study: str) -> None:
        """Erase what is left of this study's runs, which then cannot go on."""
        for path in self._folder.glob(f"{_prefix(study)}*"):
            self.pop(path.name, None)


def entry_name(stamp: str, about: str, kind: str) -> str:
    """Name an entry in a `Memory`, so that it is not found again once the `stamp` has changed."""
    return f"{hashlib.sha256(f'{stamp}:{about}'.encode()).hexdigest()[:32]}.{kind}"


def _prefix(study: str) -> str:
    return f"{study or 'unnamed'}-"


def _damaged(name: str) -> FederationError:
    return FederationError(
        f"It cannot read ledger/{KEYS_FOLDER}/{name} in its folder, which this run needs. "
        "Run the study again from the start: by files, add `--restart` at the centre."
    )
