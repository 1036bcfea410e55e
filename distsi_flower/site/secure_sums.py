"""A site's side of a secure sum: its keys, its checks on its peers, and its masks.

This is the pairwise masking of Bonawitz et al. (2017), on the sparse graph of Bell et al. (2020).
Two neighbours agree a secret by X25519. For each request, HKDF turns it into a key, and ChaCha20
that into a mask, which one adds and the other subtracts. No secret is shared out, so nothing can be
unmasked if a site is lost.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from distsi_flower.errors import FederationError, InputError
from distsi_flower.federation import certificates
from distsi_flower.phrases import quoted
from distsi_flower.protocol import totals
from distsi_flower.protocol.messages import Masked, Select, Statistics, Summaries
from distsi_flower.protocol.peers import Peer, Peers, RunKey
from distsi_flower.settings.policy import Policy
from distsi_flower.stats.families import FAMILIES

from .memory import Credentials, Memory
from .run_keys import KeptKey, RunKeys

_PURPOSE = b"distsi-flower secure sums 1"
_PURPOSE_OF_A_RENEWED_KEY = b"distsi-flower key for one round 1"


@dataclass(frozen=True)
class Masking:
    """One site's masking in one `study`. A key is of no use once the site's `stamp` has changed.

    A key's *occasion* is what its signature names: the request in answer to which it was made. It
    is blank for a key that serves a whole run, as where some site or the centre cannot renew keys.
    """

    site: str
    policy: Policy
    memory: Memory
    credentials: Credentials | None
    stamp: str
    study: str = ""

    def first_key(self, request: Select, digest: str) -> RunKey:
        # A site in the centre's own process keeps no key on a disk, and is spared the work.
        if self.credentials is None or not request.renews_keys:
            return self.new_key()
        # Two runs may send the same select request. Each later request holds this run's keys.
        return self.new_key(f"{self.credentials.run}/{digest}")

    def new_key(self, occasion: str = "") -> RunKey:
        private = X25519PrivateKey.generate()
        public = private.public_key().public_bytes_raw().hex()
        kept = KeptKey(private=private.private_bytes_raw().hex(), occasion=occasion)
        self._keys.keep(public, kept)
        if self.credentials is None:
            return RunKey(key=public)
        statement = _statement(self.site, public, occasion)
        return RunKey(
            key=public,
            node_key=self._node_key,
            signature=certificates.signature_of(statement, self.credentials.node_key),
        )

    def earlier_reply(self, request: Statistics, digest: str) -> Masked | None:
        """The reply to a request that is repeated after its key was erased."""
        own = request.peers and request.peers.sites.get(self.site)
        return self._keys.reply_to(digest, own.key) if own else None

    def checked_peers(self, request: Statistics) -> dict[str, str]:
        """The name of each site in the sum, under the fingerprint of its node key."""
        peers = request.peers
        assert peers
        return self._check_peers(peers, self._own_key(peers).occasion)

    def masked(self, summaries: Summaries, request: Statistics, digest: str) -> Masked:
        """`digest` is the request's, so masks cancel only among sites that were asked the same."""
        peers = request.peers
        assert peers
        kept, own = self._own_key(peers), peers.sites[self.site].key
        numbers = totals.as_numbers(summaries, request)
        masked = totals.to_integer(numbers)
        for other in (peers.sites[name].key for name in peers.neighbours(self.site)):
            context = _PURPOSE + bytes.fromhex(digest + min(own, other) + max(own, other))
            key = HKDF(SHA256(), 32, salt=None, info=context).derive(_secret(kept.private, other))
            # The key is used for this one stream, so its nonce may be constant.
            stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
            mask = int.from_bytes(stream.update(bytes(len(numbers) * totals.SLOT_BYTES)), "little")
            masked += mask if own < other else -mask
        is_last = _is_surely_last(request)
        reply = Masked(
            numbers=totals.to_text(masked, len(numbers)),
            next_key=self.new_key(digest) if kept.occasion and not is_last else None,
        )
        if self.credentials and (kept.occasion or is_last):
            self._keys.erase(own, digest, reply)
        elif not kept.peers:
            self._keys.keep(own, kept.model_copy(update={"peers": peers.digest}))
        return reply

    @property
    def _keys(self) -> RunKeys:
        return RunKeys(self.memory, self.stamp, self.study)

    @property
    def _node_key(self) -> str:
        if self.credentials is None:
            return ""
        return certificates.public_key_of(self.credentials.node_key, "The site's key")

    def _own_key(self, peers: Peers) -> KeptKey:
        own = peers.sites.get(self.site)
        if own is None or not (kept := self._keys.find(own.key)):
            raise FederationError(
                "It has no key for this run's secure sums, as when its data or its config have "
                "changed since the run began. Run the study again from the start."
            )
        if kept.peers not in ("", peers.digest):
            raise FederationError(
                "It has used this run's key among other sites before. Run the study again from "
                "the start."
            )
        return kept

    def _check_peers(self, peers: Peers, occasion: str = "") -> dict[str, str]:
        if len(peers.sites) < self.policy.min_sites:
            raise InputError(
                f"Its policy asks for {self.policy.min_sites} sites in a secure sum, and "
                f"{len(peers.sites)} take part. Add sites, or remove `secure_sums`."
            )
        if self.credentials is None:
            return {name: name for name in peers.sites}
        node_keys = {name: peer.node_key for name, peer in peers.sites.items()}
        node_keys[self.site] = self._node_key
        fingerprints = {name: _fingerprint(key) or name for name, key in node_keys.items()}
        names = {fingerprint: name for name, fingerprint in fingerprints.items()}
        if twice := [name for name in fingerprints if names[fingerprints[name]] != name]:
            raise FederationError(
                f"The sites {twice[0]!r} and {names[fingerprints[twice[0]]]!r} have one key, and "
                "so are one site. Take one of them out of `sites`."
            )
        listed = self.credentials.peers
        if listed is not None and (
            strangers := [
                name
                for name, peer in peers.sites.items()
                if name != self.site
                and not (fingerprints[name] in listed and _has_signed(name, peer, occasion))
            ]
        ):
            raise FederationError(
                f"The keys of {quoted(strangers)} are not signed by any of the `peers` in its "
                "config, or not for this run. Its data manager can add a site's fingerprint there, "
                "having had it from that site."
            )
        return names


def _is_surely_last(request: Statistics) -> bool:
    """In any but a linear model, the centre may need another round after the one meant as last."""
    is_linear = FAMILIES[request.plan.task.family].is_quadratic
    return bool(is_linear and request.extra and request.extra.is_last)


def _fingerprint(node_key: str) -> str | None:
    """The same for any way of writing the key, and None for what is no key."""
    with suppress(InputError):
        return certificates.key_fingerprint(certificates.parse_public_key(node_key.encode(), ""))
    return None


def _has_signed(site: str, peer: Peer, occasion: str) -> bool:
    statement = _statement(site, peer.key, occasion)
    return certificates.is_signed(statement, peer.signature, peer.node_key)


def _statement(site: str, key: str, occasion: str) -> bytes:
    purpose = [_PURPOSE_OF_A_RENEWED_KEY, occasion.encode()] if occasion else [_PURPOSE]
    return b":".join([*purpose, key.encode(), site.encode()])


@lru_cache(maxsize=2**16)
def _secret(private: str, public: str) -> bytes:
    """Cached, since a site in a long-lived process needs the same ones in each round."""
    own = X25519PrivateKey.from_private_bytes(bytes.fromhex(private))
    return own.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(public)))
