"""Peers are the sites whose masks cancel in a total. Some pairs of them share a mask."""

import hashlib
import json
import math
from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from distsi_flower.settings.fields import is_unused

from .record import ReplyRecord, RequestRecord

# Up to twice this many other sites, every pair shares a mask.
_MIN_ON_EACH_SIDE = 8

_Key = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
_Credential = Annotated[str, Field(max_length=1000)]


class RunKey(ReplyRecord):
    """A RunKey is a site's X25519 public `key` for one run, in hexadecimal.

    A deployed site adds its public `node_key`, and that key's `signature` of its name and `key`.
    """

    key: _Key
    node_key: _Credential = Field(default="", exclude_if=is_unused)
    signature: _Credential = Field(default="", exclude_if=is_unused)


class Peer(RequestRecord):
    """A Peer is a `RunKey`, as the centre passes it on."""

    key: _Key
    node_key: _Credential = Field(default="", exclude_if=is_unused)
    signature: _Credential = Field(default="", exclude_if=is_unused)


class Peers(RequestRecord):
    """Peers are all the sites in a masked sum, by name."""

    sites: dict[str, Peer]

    def neighbours(self, site: str) -> list[str]:
        """Return the sites with which this one shares a mask, as in Bell et al. (2020).

        The sites stand in a ring, in an order that a hash gives, and each is joined to the nearest
        on both sides. So a site's work grows as the log of their number, and the ring stays
        connected unless as many sites collude as one has neighbours.
        """
        ring, places = self._ring
        reach = max(_MIN_ON_EACH_SIDE, math.ceil(math.log2(len(ring))))
        steps = range(-reach, reach + 1)
        return sorted({ring[(places[site] + step) % len(ring)] for step in steps} - {site})

    @cached_property
    def digest(self) -> str:
        """The digest says who the sites are, whatever their keys for this run."""
        identities = sorted((name, peer.node_key) for name, peer in self.sites.items())
        return hashlib.sha256(json.dumps(identities).encode()).hexdigest()

    @cached_property
    def _ring(self) -> tuple[list[str], dict[str, int]]:
        ring = sorted(
            self.sites, key=lambda s: hashlib.sha256(f"{self.digest}{s}".encode()).digest()
        )
        return ring, {name: place for place, name in enumerate(ring)}

    @model_validator(mode="after")
    def _count_no_site_twice(self) -> Self:
        keys = [key for peer in self.sites.values() for key in (peer.key, peer.node_key) if key]
        if len(set(keys)) < len(keys):
            raise ValueError("two sites have one key")
        return self
