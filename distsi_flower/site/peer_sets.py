"""A deployed site records the sites among which it has summed its patients, and keeps to one set.

Two totals over different sites differ by the sites that came or went, whatever else the two studies
say. So the rule looks at neither the study nor the config, and knows a site by its key.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, Field

from distsi_flower.errors import FederationError, InputError
from distsi_flower.phrases import quoted
from distsi_flower.protocol.messages import Compute
from distsi_flower.stats.arrays import Indices
from distsi_flower.storage import read_bytes, write_atomically

from .folder import KEYS_FOLDER
from .ledger import origin_of, reading, writing_in
from .run_keys import entry_name

_CODE_DIGITS = 16


class Summed(BaseModel):
    """Summed records the patients behind one study's masked sums.

    `rows` has a bit for each row of the `export`, in hexadecimal. It is None where a patient may
    have other rows than those.
    """

    origin: str
    export: str
    rows: Annotated[str, Field(pattern="^[0-9a-f]+$")] | None

    @classmethod
    def of(cls, study: str, export: str, places: Indices | None) -> "Summed":
        origin = origin_of(study)
        if places is None:
            return cls(origin=origin, export=export, rows=None)
        bits = np.packbits(np.bincount(places) > 0, bitorder="little").tobytes()
        return cls(origin=origin, export=export, rows=f"{int.from_bytes(bits, 'little'):x}")

    def may_share_patients(self, other: "Summed") -> bool:
        """Say whether the two may overlap. Only one export can show that they share nobody.

        In another export, cells that match no earlier row may just be rounded, recoded or renamed.
        """
        if self.export != other.export or self.rows is None or other.rows is None:
            return True
        return bool(int(self.rows, 16) & int(other.rows, 16))


class PeerSet(BaseModel):
    """A PeerSet names some `sites` by their keys' fingerprints, and has the `sums` among them.

    `allowed` are the sums among other sites that do not bar this set. `barred_by` are those for
    which it was last refused, and `changed` the sites that came or went since those. If the site
    `has_counted` among them it may again, since one of them may sit out of the sums each time.
    """

    format: Literal[1] = 1
    sites: dict[str, str]
    sums: dict[str, Summed] = {}
    allowed: list[str] = []
    barred_by: list[str] = []
    changed: list[str] = []
    has_counted: bool = False


class PeerSets:
    """PeerSets keeps a file for each set of sites, named by its code, in the ledger's `peers`."""

    def __init__(self, ledger: Path) -> None:
        self._ledger, self._folder = ledger, ledger / "peers"

    def keep_to_one(
        self,
        sites: Mapping[str, str],
        new: Summed,
        request: Compute,
        stamp: str,
        *,
        is_binding: bool,
    ) -> None:
        """Refuse a sum among these `sites`, or record it. Counts bar no other set, as sums do."""
        code = _digest(*sorted(sites))[:_CODE_DIGITS]
        name = _digest(code, request.plan.text, new.export, str(new.rows))[:32]
        own = self._read(code) if self._path(code).exists() else PeerSet(sites={})
        if name in own.sums or (own.has_counted and not is_binding):
            return
        own.sites = dict(sites)
        barring = {
            key: (summed.origin, other.sites)
            for other in (self._read(each) for each in self._codes() if each != code)
            for key, summed in other.sums.items()
            if key not in own.allowed and summed.may_share_patients(new)
        }
        undated = self._barring_from_before(own, request, stamp)
        if not barring and not undated:
            own.sums |= {name: new} if is_binding else {}
            own.has_counted |= not is_binding
            self._write(code, own)
            return
        own.barred_by = [*barring, *undated]
        earlier = [then for _, then in barring.values()]
        own.changed = sorted(
            {(then | own.sites)[key] for then in earlier for key in then.keys() ^ own.sites.keys()}
        )
        self._write(code, own)
        study = f", for the study {next(iter(barring.values()))[0]}" if barring else ""
        changed = f": {quoted(own.changed)}" if own.changed else ""
        raise FederationError(
            f"It has summed what may be the same patients among other sites before{study}. The two "
            f"totals would differ by the sites that came or went{changed}. Run it with the same "
            "sites. Or, if those sites agree to have their own sums seen, its data manager can run "
            f"`distsi site allow-peers {code}`."
        )

    def refused(self, code: str) -> PeerSet:
        """Return the set of sites whose refusal gave this code."""
        if code not in self._codes():
            raise InputError(
                f"This site has refused no set of sites with the code {code!r}. Copy the code from "
                "this site's own refusal, which `distsi site studies` shows."
            )
        return self._read(code)

    def allow(self, code: str, shown: PeerSet) -> None:
        """Lift the refusal that the data manager was `shown`, and no later one."""
        own = self._read(code)
        own.allowed = sorted({*own.allowed, *shown.barred_by})
        own.barred_by = [key for key in own.barred_by if key not in own.allowed]
        self._write(code, own)

    def _barring_from_before(self, own: PeerSet, request: Compute, stamp: str) -> list[str]:
        """Return the sums among other sites that an earlier release recorded.

        It kept a digest of the peers, under a digest of the table, the config and the task. That
        says nothing of the patients, so each such sum may be of these.
        """
        assert request.peers
        found = {}
        for path in sorted((self._ledger / KEYS_FOLDER).glob("*.peers")):
            with reading(path):
                found[path.name] = read_bytes(path) == request.peers.digest.encode()
        # That digest covers the sites' names too, which may change later.
        own.allowed = sorted({*own.allowed, *(name for name in found if found[name])})
        if found.get(entry_name(stamp, request.plan.task.model_dump_json(), "peers")):
            return []
        return [name for name in found if name not in own.allowed]

    def _codes(self) -> list[str]:
        return sorted(path.stem for path in self._folder.glob("*.json"))

    def _path(self, code: str) -> Path:
        return self._folder / f"{code}.json"

    def _read(self, code: str) -> PeerSet:
        with reading(self._path(code)):
            return PeerSet.model_validate_json(read_bytes(self._path(code)))

    def _write(self, code: str, peer_set: PeerSet) -> None:
        with writing_in(self._ledger, self._folder):
            write_atomically(self._path(code), peer_set.model_dump_json(indent=2), private=True)


def _digest(*texts: str) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()
