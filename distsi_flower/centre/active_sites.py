"""The centre asks the sites that still take part, and says why each of the others does not."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from distsi_flower.errors import ERRORS, DistSIError, FederationError, InputError
from distsi_flower.methods.answers import mismatch
from distsi_flower.phrases import by_reason, quoted
from distsi_flower.protocol import messages
from distsi_flower.protocol.messages import Answer, Description, Refusal, Reply, Request, Rounds
from distsi_flower.protocol.versions import TO_COUNT_FIRST, lack_in_words

A = TypeVar("A", bound=Answer)

_MAX_REASONS = 4
_MAX_BYTES = 64 * 2**20

_MOST_NAMED = 8
_EXAMPLES = 4

_NUMBER = re.compile(r"(?<= )(\d+)(?=[ ,]|$)")


class FeatureLacking(Exception):
    """The release at these `sites` lacks a feature that the study can do without."""

    def __init__(self, sites: list[str]) -> None:
        self.sites = sites


class ActiveSites:
    """ActiveSites has the sorted `names` of those that take part, and why each other is `absent`.

    `asked` are those to whom the present request goes. Each site must have the `needed` features,
    and keep the stamp under its name in `stamps`. Each request carries the `study`'s fingerprint.
    """

    def __init__(
        self, sites: Iterable[str], study: str, needed: Sequence[str], stamps: dict[str, str]
    ) -> None:
        self._study = study
        self._needed = needed
        self._stamps = stamps
        self.names = tuple(sorted(sites))
        self.asked = self.names
        self.absent: dict[str, str] = {}
        self.declined: dict[str, str] = {}
        self._features: dict[str, tuple[str, ...]] = {}

    def all_have(self, feature: str) -> bool:
        return not self.lacking(feature)

    def lacking(self, *features: str) -> list[str]:
        """Return the sites whose release lacks some of these features."""
        return [site for site in self.names if not set(features).issubset(self._features[site])]

    def ask(
        self,
        request: Request,
        expected: type[A],
        only: str | None = None,
        *,
        most: int = _MAX_BYTES,
        stays: Callable[[messages.Withdrawal], bool] = lambda withdrawal: False,
    ) -> Rounds[dict[str, A]]:
        """Run one round, whose replies have at `most` so many bytes. A refusal is raised.

        A site that withdraws is excused. If it `stays`, its reason is in `declined` instead.
        """
        self.asked, self.declined = (only,) if only else self.names, {}
        data = yield request.model_copy(update={"study": self._study})
        replies = {site: self._open(site, data[site], most) for site in self.asked}
        self.require_features(replies)
        if older := [site for site, reply in replies.items() if is_too_new(request, reply)]:
            raise FeatureLacking(older)
        refusals = {site: reply for site, reply in replies.items() if isinstance(reply, Refusal)}
        if refusals:
            some_answered = any(isinstance(reply, expected) for reply in replies.values())
            raise refused(refusals, some_answered=some_answered)
        answers: dict[str, A] = {}
        for site, reply in replies.items():
            if isinstance(reply, messages.Withdrawal) and stays(reply):
                self.declined[site] = reply.reason
            elif isinstance(reply, messages.Withdrawal):
                self.excuse(site, reply.reason)
            elif isinstance(reply, expected):
                answers[site] = reply
            else:
                raise FederationError(
                    f"Site {site!r} sent a {reply.kind}, which was not asked for. Check that both "
                    "sides run the same release of distsi-flower."
                )
        return answers

    def excuse(self, site: str, reason: str) -> None:
        self.names = tuple(each for each in self.names if each != site)
        self.absent[site] = reason
        if not self.names:
            reasons = _explained({site: f"{reason}." for site, reason in self.absent.items()})
            raise InputError(f"No site can take part.\n{reasons}")

    def require_features(self, replies: Mapping[str, Reply]) -> None:
        told = {s: r.features for s, r in replies.items() if isinstance(r, Description | Refusal)}
        self._features |= told
        lacks = {site: lack for site in told if (lack := lack_in_words(self._needed, told[site]))}
        if lacks:
            raise FederationError(_explained(lacks))

    def _open(self, site: str, data: bytes, most: int) -> Reply:
        if len(data) > most:
            raise mismatch(site, f"is oversized, at {len(data):,} bytes where {most:,} suffice")
        sender = f"Site {site!r}"
        reply = messages.decode(messages.REPLIES, data, sender=sender, receiver="the centre")
        if isinstance(reply, Refusal):
            return reply
        if self._stamps.setdefault(site, reply.stamp) != reply.stamp:
            raise FederationError(
                f"The data or the config of site {site!r} changed during the study. Run the study "
                "again from the start."
            )
        return reply


def is_too_new(request: Request | None, reply: Reply) -> bool:
    """Say whether this reply calls for the rounds of an older release, and is no fault."""
    if not (isinstance(request, messages.Describe) and request.counts_first):
        return False
    return isinstance(reply, Description | Refusal) and not {*reply.features} >= {*TO_COUNT_FIRST}


def refused(refusals: Mapping[str, Refusal], *, some_answered: bool) -> DistSIError:
    """Return the error that gives these sites' reasons."""
    reasons = {
        site: each.if_not_all if some_answered and each.if_not_all else each.reason
        for site, each in refusals.items()
    }
    return ERRORS[next(iter(refusals.values())).error](_explained(reasons))


def _explained(reasons: Mapping[str, str]) -> str:
    lines = [
        f"Site{'s' if len(names) > 1 else ''} {quoted(names)}: {reason}"
        for reason, names in by_reason(reasons).items()
    ]
    more = ["There are more."] if len(lines) > _MAX_REASONS else []
    return "\n".join(lines[:_MAX_REASONS] + more)


def warn_of_absences(reasons: Mapping[str, str]) -> list[str]:
    """Return one warning for each reason. Among many sites, the commonest comes first."""
    reasons = dict(sorted(reasons.items()))
    if len(reasons) <= _MOST_NAMED:
        return [_warning(sites, reason) for reason, sites in by_reason(reasons).items()]
    # Hundreds of sites would otherwise give a warning for each number of terms that one allows.
    forms = by_reason({site: _NUMBER.sub("0", reason) for site, reason in reasons.items()})
    return [
        _warning(sites, _with_ranges([reasons[site] for site in sites]))
        for sites in sorted(forms.values(), key=len, reverse=True)
    ]


def _warning(sites: list[str], reason: str) -> str:
    if len(sites) > _MOST_NAMED:
        named = quoted(sites, _EXAMPLES)
        return f"Each of {len(sites):,} sites ({named}) takes no part: {reason}."
    return f"{'Each of' if len(sites) > 1 else 'Site'} {quoted(sites)} takes no part: {reason}."


def _with_ranges(reasons: list[str]) -> str:
    """Merge reasons that differ only in their numbers into one, which gives ranges."""
    return "".join(
        pieces[0] if len(set(pieces)) == 1 else f"{min(pieces, key=int)} to {max(pieces, key=int)}"
        for pieces in zip(*map(_NUMBER.split, reasons), strict=True)
    )
