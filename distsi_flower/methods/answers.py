"""The answers to a query are either each site's own, or their totals alone.

The two are different types. So code that wants one site's numbers must say so, and cannot be given
totals. Code that takes any `Answers` works under masks too.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar, cast

import numpy as np

from distsi_flower.errors import FederationError
from distsi_flower.protocol.messages import Selection, malformed
from distsi_flower.protocol.plan import Role
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.summaries import PartSummaryMessage
from distsi_flower.protocol.sums import Query, R, SumRequest, flattened, shaped, size_of
from distsi_flower.site.sums.likelihood import LikelihoodSum
from distsi_flower.stats.arrays import Floats, Indices
from distsi_flower.stats.expansion import Expansion, PartSummary, add


@dataclass(frozen=True)
class Answers(ABC):
    """Answers are what the centre learns from one `query`, on all its terms or on those `kept`."""

    query: Query
    kept: Indices | None = field(default=None, kw_only=True)

    @abstractmethod
    def total(self, kind: type[SumRequest[R]]) -> R | None:
        """Return a sum over all the sites, or None if none sent it."""

    @property
    @abstractmethod
    def expansions(self) -> list[Expansion]:
        """These expansions add up to the log-likelihood of all the rows."""

    @property
    def held_out(self) -> list[Expansion]:
        return []

    @abstractmethod
    def decided(self, role: Role | None = None) -> tuple[int, int]:
        """Count the rows that the point decides, without the event and with it."""

    def on(self, terms: Indices) -> Self:
        """Keep these terms of the likelihood alone, where the point is zero on the others."""
        return replace(self, kept=terms)

    def _summary(self, message: PartSummaryMessage) -> PartSummary:
        own = message.summary(has_intercept=self.query.plan.has_intercept)
        return own if self.kept is None else replace(own, expansion=own.expansion.on(self.kept))


A = TypeVar("A", bound=Answers, covariant=True)


@dataclass(frozen=True)
class Totals(Answers):
    """Totals are the `sums` of so many `sites` together, by name.

    No site's own are known, but for the few that it sent `beside` its mask.
    """

    sums: Mapping[str, ReplyRecord]
    sites: int
    beside: "BySite"

    @classmethod
    def read(cls, query: Query, contents: Mapping[str, Any], beside: "BySite") -> "Totals":
        """Read each sum's total. An optional sum that no site sent has come to zero."""
        shapes = query.masked_shapes()
        sums = {
            each.name: each.read_total(contents[each.name], query)
            for each in query.sums
            if each.name in shapes
            and not (
                each.is_optional and not any(flattened(contents[each.name], shapes[each.name]))
            )
        }
        return cls(query, sums, len(beside.replies), beside)

    def total(self, kind: type[SumRequest[R]]) -> R | None:
        return cast(R | None, self.sums.get(kind.name))

    @cached_property
    def expansions(self) -> list[Expansion]:
        whole = self._summary(self._whole).expansion
        return [replace(whole, intercepts=whole.intercepts * self.sites)]

    def decided(self, role: Role | None = None) -> tuple[int, int]:
        return (role in (None, "whole") and self._whole.decided) or (0, 0)

    @property
    def _whole(self) -> PartSummaryMessage:
        likelihood = self.total(LikelihoodSum)
        assert likelihood
        return likelihood.parts["whole"]


@dataclass(frozen=True)
class BySite(Answers):
    """These answers have each site's own `replies`, by site and then by the name of the sum."""

    replies: Mapping[str, Mapping[str, ReplyRecord]]

    @classmethod
    def read(
        cls,
        query: Query,
        contents: Mapping[str, Mapping[str, Any]],
        selections: Mapping[str, Selection],
    ) -> "BySite":
        """Read each site's sums, and check that they are those asked for, in their shapes."""
        replies: dict[str, dict[str, ReplyRecord]] = {site: {} for site in contents}
        for site, sums in contents.items():
            shapes = query.shapes(selects=selections[site].selects)
            if not sums.keys() <= shapes.keys():
                raise mismatch(site, "has numbers that were not asked for")
            for each in query.sums:
                if each.name in sums:
                    try:
                        replies[site][each.name] = reply = each.read(sums[each.name])
                        flattened(reply, shapes[each.name])
                    except ValueError as error:
                        raise malformed(f"Site {site!r}", error, f"the sum `{each.name}`") from None
                elif size_of(shapes[each.name]) and not each.is_optional:
                    raise mismatch(site, f"lacks the sum `{each.name}`")
        return cls(query, replies)

    def of(self, kind: type[SumRequest[R]]) -> dict[str, R]:
        """Return a sum by site, for the sites that sent it."""
        sent = {site: sums.get(kind.name) for site, sums in self.replies.items()}
        return {site: cast(R, reply) for site, reply in sent.items() if reply}

    def total(self, kind: type[SumRequest[R]]) -> R | None:
        if not (replies := self.of(kind)):
            return None
        asked = next(each for each in self.query.sums if isinstance(each, kind))
        shape = asked.shapes(self.query, selects=False)
        numbers = np.sum([flattened(reply, shape) for reply in replies.values()], axis=0)
        return asked.read_total(shaped(iter(numbers.tolist()), shape), self.query)

    @cached_property
    def messages(self) -> dict[tuple[str, Role], PartSummaryMessage]:
        """Each part's summary is here as it was sent, by site and role."""
        sent = self.of(LikelihoodSum)
        return {(site, role): part for site in sent for role, part in sent[site].parts.items()}

    @cached_property
    def parts(self) -> dict[tuple[str, Role], PartSummary]:
        return {key: self._summary(message) for key, message in self.messages.items()}

    @cached_property
    def at_sites(self) -> dict[str, dict[Role, Expansion]]:
        """Each part's expansion is here by site, and then by role."""
        found: dict[str, dict[Role, Expansion]] = {}
        for (site, role), part in self.parts.items():
            found.setdefault(site, {})[role] = part.expansion
        return found

    @property
    def expansions(self) -> list[Expansion]:
        return [part.expansion for part in self.parts.values()]

    @property
    def held_out(self) -> list[Expansion]:
        return [part.expansion for (_, role), part in self.parts.items() if role == "held_out"]

    @property
    def has_held_out_mle(self) -> bool:
        """If there is one held-out part, at its own MLE, that is the splitting estimate."""
        held_out = [each for (_, role), each in self.messages.items() if role == "held_out"]
        return len(held_out) == 1 and not held_out[0].mle_is_absent

    @property
    def rows(self) -> dict[str, int]:
        return {site: sum(e.rows for e in own.values()) for site, own in self.at_sites.items()}

    @property
    def information_by_site(self) -> Floats:
        """Each site has this information on each term by itself: (sites, terms)."""
        by_site = self.at_sites.values()
        return np.array([sum(e.information.diagonal() for e in own.values()) for own in by_site])

    def decided(self, role: Role | None = None) -> tuple[int, int]:
        counts = [m.decided or (0, 0) for (_, r), m in self.messages.items() if role in (None, r)]
        return sum(each[0] for each in counts), sum(each[1] for each in counts)

    def by_site(self, point: Floats) -> list[Expansion]:
        return [add(list(own.values()), point) for own in self.at_sites.values()]


def mismatch(site: str, fault: str) -> FederationError:
    """Word the way in which a site's reply fails to answer the request."""
    return FederationError(
        f"The reply of site {site!r} {fault}. Check that it runs the same release of "
        "distsi-flower and that its data does not change, and run the study again."
    )
