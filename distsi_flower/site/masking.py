"""Under secure sums, a site checks its peers, and lets no count or sum leave but in a mask.

This is the pairwise masking of Bonawitz et al. (2017), on the sparse graph of Bell et al. (2020).
Two neighbours agree a secret by X25519. For each request, HKDF turns it into a key, and ChaCha20
that into a mask, which one adds and the other subtracts. No secret is shared out, so nothing can be
unmasked if a site is lost.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from distsi_flower.data.table import StudyTable
from distsi_flower.errors import FederationError, InputError
from distsi_flower.federation import certificates
from distsi_flower.phrases import quoted
from distsi_flower.protocol import messages, totals
from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.messages import Enrolment
from distsi_flower.protocol.peers import Peer, Peers, RunKey
from distsi_flower.protocol.plan import Plan
from distsi_flower.protocol.released import Contents
from distsi_flower.protocol.sums import Query, flattened
from distsi_flower.settings.policy import Policy
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.spelling import fold

from .cohort import Cohort
from .describe import MAX_NAMED
from .model import SiteModel, reason_to_sit_out
from .oversight import Oversight
from .run_keys import Credentials, KeptKey, RunKeys

_SMALLEST = 1e-25
_NO_OBJECTION = messages.Outlook(
    rows=None,
    selects=False,
    rare=(),
    max_terms=None,
    may_cost_the_site=(),
    may_cost_held_out_rows=(),
)
_PURPOSE = b"distsi-flower secure sums 1"
_PURPOSE_OF_A_RENEWED_KEY = b"distsi-flower key for one round 1"


@dataclass(frozen=True)
class Masking:
    """Masking hides one site's replies in the study whose `keys` it is given.

    A key's *occasion* is what its signature names: the request in answer to which it was made. It
    is blank for a key that serves a whole run, as where some site or the centre cannot renew keys.
    """

    site: str
    policy: Policy
    keys: RunKeys
    credentials: Credentials | None
    oversight: Oversight | None

    def enrolment(self, cohort: Cohort, request: messages.Describe, digest: str) -> Enrolment:
        """Enrol beside the description, so that the next round can be masked."""
        is_guarded = not keeps_counts(request, self.policy)
        occasion = f"{self.credentials.run}/{digest}" if self.credentials else ""
        return Enrolment(
            min_total=self.policy.min_total,
            sits_out=reason_to_sit_out(cohort) if is_guarded else "",
            max_terms=self.policy.max_terms(cohort.patients.count(cohort.rows))
            if is_guarded
            else None,
            masked=tuple(sorted(cohort.masked)[:MAX_NAMED]) if is_guarded else (),
            left_out_for=tuple(sorted(cohort.left_out_for)[:MAX_NAMED]),
            has_left_rows_out=cohort.has_left_rows_out,
            run_key=self.new_key(occasion) if request.asks_for_key else None,
        )

    def outlook(self, model: SiteModel) -> messages.Outlook:
        """Rehearse the guards, and give no count."""
        outlook = model.outlook() if model.samples else _NO_OBJECTION
        _refuse_tiny_units(model)
        return outlook.model_copy(update={"rows": None, "max_terms": None})

    def selection(
        self, model: SiteModel, request: messages.Select, digest: str
    ) -> messages.Selection:
        """Enrol with a key for the masks, and give no count."""
        own = check_before_sums(model)
        # A site in the centre's own process keeps no key on a disk, so it renews none. Two runs may
        # send the same select request, but each later request holds this run's keys.
        renewing = self.credentials if request.renews_keys else None
        return messages.Selection(
            terms=(),
            rows={},
            withheld=(),
            masked=own.masked,
            left_out_for=own.left_out_for,
            has_left_rows_out=own.has_left_rows_out,
            max_terms=None,
            run_key=self.new_key(f"{renewing.run}/{digest}" if renewing else ""),
        )

    def new_key(self, occasion: str) -> RunKey:
        private = X25519PrivateKey.generate()
        public = private.public_key().public_bytes_raw().hex()
        kept = KeptKey(private=private.private_bytes_raw().hex(), occasion=occasion)
        self.keys.keep(public, kept)
        if self.credentials is None:
            return RunKey(key=public)
        statement = _statement(self.site, public, occasion)
        signature = certificates.signature_of(statement, self.credentials.node_key)
        return RunKey(key=public, node_key=self.credentials.public_key, signature=signature)

    def masked(
        self,
        model: SiteModel,
        request: messages.Compute,
        queries: Sequence[Query],
        sums: Contents,
        digest: str,
    ) -> messages.Masked:
        """Hide these sums. Masks cancel only among sites whose requests have the same `digest`."""
        peers = request.peers
        assert peers
        # A request may be repeated after its key was erased.
        peer = peers.sites.get(self.site)
        if peer and (reply := self.keys.reply_to(digest, peer.key)):
            return reply
        kept, own = self._own_key(peer, peers), peers.sites[self.site].key
        sites = self._check_peers(peers, kept.occasion)
        # A site that sits out at the counts spoils their masks, so the rest must count again.
        is_binding = not are_counts(queries)
        if self.oversight:
            self.oversight.account_for_peers(
                self.keys.study, request, sites, model.cohort, is_binding=is_binding
            )
        # Each site ends with a 1, so that the total shows whether every mask has cancelled.
        numbers = [*flattened(sums, [query.masked_shapes() for query in queries]), 1]
        masked = totals.to_integer(numbers)
        for other in (peers.sites[name].key for name in peers.neighbours(self.site)):
            context = _PURPOSE + bytes.fromhex(digest + min(own, other) + max(own, other))
            key = HKDF(SHA256(), 32, salt=None, info=context).derive(_secret(kept.private, other))
            # The key is used for this one stream, so its nonce may be constant.
            stream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
            mask = int.from_bytes(stream.update(bytes(len(numbers) * totals.SLOT_BYTES)), "little")
            masked += mask if own < other else -mask
        beside = [
            {s.name: own[s.name] for s in query.sums if s.goes_beside_masks and s.name in own}
            for query, own in zip(queries, sums, strict=True)
        ]
        reply = messages.Masked(
            unmasked=tuple(beside) if any(beside) else (),
            numbers=totals.to_text(masked, len(numbers)),
            next_key=self.new_key(digest) if kept.occasion and not request.ends_run else None,
        )
        if self.credentials and (kept.occasion or request.ends_run):
            self.keys.erase(own, digest, reply)
        elif is_binding and not kept.peers:
            self.keys.keep(own, kept.model_copy(update={"peers": peers.digest}))
        return reply

    def _own_key(self, own: Peer | None, peers: Peers) -> KeptKey:
        if own is None or not (kept := self.keys.find(own.key)):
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

    def _check_peers(self, peers: Peers, occasion: str) -> dict[str, str]:
        """Return the name of each site in the sum, under the fingerprint of its node key."""
        if len(peers.sites) < self.policy.min_sites:
            raise InputError(
                f"Its policy asks for {self.policy.min_sites} sites in a secure sum, and "
                f"{len(peers.sites)} take part. Add sites, or remove `secure_sums`."
            )
        if self.credentials is None:
            return {name: name for name in peers.sites}
        node_keys = {name: peer.node_key for name, peer in peers.sites.items()}
        node_keys[self.site] = self.credentials.public_key
        fingerprints = {name: _fingerprint(key) or name for name, key in node_keys.items()}
        names = {fingerprint: name for name, fingerprint in fingerprints.items()}
        if twice := [name for name in fingerprints if names[fingerprints[name]] != name]:
            raise FederationError(
                f"The sites {twice[0]!r} and {names[fingerprints[twice[0]]]!r} have one key, and "
                "so are one site. Take one of them out of `sites`."
            )
        if (listed := self.credentials.peers) is None:
            return names
        if strangers := [
            name
            for name, peer in peers.sites.items()
            if name != self.site
            and not (fingerprints[name] in listed and _has_signed(name, peer, occasion))
        ]:
            raise FederationError(
                f"The keys of {quoted(strangers)} are not signed by any of the `peers` in its "
                "config, or not for this run. Its data manager can add a site's fingerprint there, "
                "having had it from that site."
            )
        return names


def needs_masks(request: messages.Request, queries: Sequence[Query]) -> bool:
    """Say whether the request is under a secure plan. Refuse one whose sums could not be masked."""
    if isinstance(request, messages.Describe):
        return request.counts_first
    is_secure = request.plan.is_secure
    if bool(getattr(request, "peers", is_secure)) != is_secure:
        raise ValueError("a secure plan needs peers, and no other has any")
    sums = [each for query in queries for each in query.sums]
    can_mask = hasattr(request, "peers") and all(s.adds_up or s.goes_beside_masks for s in sums)
    if is_secure and queries and not can_mask:
        raise ValueError("a secure plan has a sum that cannot be masked")
    return is_secure


def waives_guards(plan: Plan, policy: Policy) -> bool:
    """Say whether the site trusts the masks of this plan in place of its limits on patients."""
    return plan.is_secure and policy.trust_secure_sums


def keeps_counts(request: messages.Describe | Plan | ApprovedStudy, policy: Policy) -> bool:
    """Say whether the site's counts leave only in a mask, so that it keeps every patient."""
    counts_first = request.is_counted if isinstance(request, Plan) else request.counts_first
    return counts_first and policy.trust_secure_sums


def are_counts(queries: Sequence[Query]) -> bool:
    return {each.name for query in queries for each in query.sums} == {"counts"}


def check_before_sums(model: SiteModel) -> messages.Selection:
    """Withdraw or refuse now, since a site that left during the first sums would stop the run."""
    own = model.selection()
    _refuse_tiny_units(model)
    return own


def trusting_cohort(table: StudyTable, plan: Plan) -> Cohort:
    """Return the cohort of a site that waives its guards, which is every complete row.

    An older centre counts nothing first. A level that no site could describe then has no term, and
    its patients are left out, since they would count as the reference with nobody told.
    """
    table = copy(table)
    table.policy = table.policy.within_a_secure_sum()
    if plan.is_counted:
        return Cohort(table, table.complete)
    known = {fold(column): set(keys) for column, keys in plan.references.items()}
    for term in plan.terms:
        known.get(fold(term.column), set()).update(term.keys)
    indicated = {fold(term.column) for term in plan.terms if term.level == MISSING}
    everyone, uncoded = Cohort(table, table.complete), {}
    for name in table.predictors.columns:
        is_missing = everyone.is_missing(name, everyone.rows) & table.task.keeps_incomplete
        is_coded = np.ones_like(is_missing)
        if fold(name) in known and (name in everyone.labels or name in table.zero_one):
            labels, key = everyone.labels_on(name, everyone.rows), table.task.level_key_of(name)
            is_coded = labels.where([key(label) in known[fold(name)] for label in labels.labels])
        is_coded[is_missing] = fold(name) in indicated or is_missing.all()
        if not is_coded.all():
            uncoded[name] = everyone.rows[~is_coded]
    if not uncoded:
        return everyone
    rows = np.setdiff1d(everyone.rows, np.concatenate(list(uncoded.values())))
    return Cohort(table, rows, frozenset(uncoded))


def _refuse_tiny_units(model: SiteModel) -> None:
    """Refuse numbers whose products would fall below the last digit of a masked sum."""
    if not (whole := model.samples.get("whole")):
        return
    plan = model.plan
    names = [*(term.name for term in plan.terms), plan.task.outcome]
    sizes = np.append(whole.column_norms, np.linalg.norm(whole.residuals(whole.null_eta)))
    if tiny := list(compress(names, (sizes > 0) & (sizes < _SMALLEST))):
        raise InputError(
            f"The values of {quoted(tiny)} differ by too little for `secure_sums` to keep their "
            "digits. Put them in other units, with `per` or a site's `multiply`."
        )


def _fingerprint(node_key: str) -> str | None:
    """Return a key's fingerprint, however it is written, or None for what is no key."""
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
    """Agree a secret. It is cached, since a long-lived site needs the same ones in each round."""
    own = X25519PrivateKey.from_private_bytes(bytes.fromhex(private))
    return own.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(public)))
