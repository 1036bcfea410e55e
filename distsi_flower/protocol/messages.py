"""This module declares every message. Each travels as JSON, which keeps each float exactly.

A request holds all that is needed to answer it, so a site need remember nothing between rounds.
"""

from collections.abc import Generator, Mapping
from contextlib import suppress
from typing import Annotated, Literal, TypeVar

from pydantic import (
    BaseModel,
    Field,
    JsonValue,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    TypeAdapter,
    ValidationError,
)

from distsi_flower.errors import FederationError
from distsi_flower.settings.fields import is_absent, is_unused
from distsi_flower.settings.model_keys import Task

from .description import TableDescription
from .peers import Peers, RunKey
from .plan import Plan, Role
from .record import ReplyRecord, RequestRecord
from .summaries import PartSummaryMessage
from .versions import PROTOCOL_VERSION, check_version

Content = dict[str, JsonValue]
"""A sum's arguments, and its reply, have the fields that its file in `site/sums` declares."""


class Question(RequestRecord):
    """Every request is a Question. `study` is the fingerprint of the study's `ApprovedStudy`."""

    protocol: int = PROTOCOL_VERSION
    study: str = Field(default="", pattern="^[0-9a-f]{0,64}$", exclude_if=is_unused)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Describe(Question):
    """This request asks a site to describe its table, as the `task` reads it.

    `is_narrowed` says that the sites first described all their columns, and not these alone. A
    site then keeps the two descriptions from differing by one or two patients.

    With `counts_first`, the next round is of masked counts, so a site that trusts the masks gives
    none here. With `asks_for_key`, a site sends its key for that round.
    """

    kind: Literal["describe"] = "describe"
    task: Task
    is_narrowed: bool = Field(default=False, exclude_if=is_unused)
    counts_first: bool = Field(default=False, exclude_if=is_unused)
    asks_for_key: bool = Field(default=False, exclude_if=is_unused)


class Tune(Question):
    """This request asks the tuning site for the multiplier that predicts its rows best."""

    kind: Literal["tune"] = "tune"
    plan: Plan


class Select(Question):
    """This request asks a site to split its rows, and to run the Lasso on the selecting part.

    With `asks_for_moments`, it also sends its means and SDs for the table of characteristics.
    With `renews_keys`, the centre will pass on each `next_key` of a masked reply.
    """

    kind: Literal["select"] = "select"
    plan: Plan
    asks_for_moments: bool = Field(default=False, exclude_if=is_unused)
    renews_keys: bool = Field(default=False, exclude_if=is_unused)


class Rehearse(Question):
    """This request of `distsi check` asks what a site's guards would do. Nothing is fitted."""

    kind: Literal["rehearse"] = "rehearse"
    plan: Plan


class AskedSum(RequestRecord):
    name: str
    arguments: Content


class QueryMessage(RequestRecord):
    """A `Query` travels in this form, without the plan that it shares with the others."""

    model: tuple[NonNegativeInt, ...] = Field(min_length=1)
    others: tuple[NonNegativeInt, ...] = ()
    point: tuple[float, ...] | None = None
    sums: tuple[AskedSum, ...]
    purpose: str = Field(default="", exclude_if=is_unused)


class Compute(Question):
    """This request asks for sums on one model or several.

    With `peers`, the reply is masked among those. If it `ends_run`, no further key is needed.
    """

    kind: Literal["compute"] = "compute"
    plan: Plan
    queries: tuple[QueryMessage, ...] = Field(min_length=1)
    peers: Peers | None = Field(default=None, exclude_if=is_absent)
    ends_run: bool = Field(default=False, exclude_if=is_unused)


class Statistics(Question):
    """This request is a `Compute` in the form that release 0.2.0 knows: see `released`."""

    kind: Literal["statistics"] = "statistics"
    plan: Plan
    model: tuple[NonNegativeInt, ...]
    others: tuple[NonNegativeInt, ...] = ()
    point: tuple[float, ...] | None = None
    extra: Content | None = Field(default=None, exclude_if=is_unused)
    peers: Peers | None = Field(default=None, exclude_if=is_absent)


class Answer(ReplyRecord):
    """Every reply is an Answer. A deployed site's `stamp` changes when its data or config does."""

    protocol: int = PROTOCOL_VERSION
    stamp: str = ""

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Tuned(Answer):
    kind: Literal["tuned"] = "tuned"
    multiplier: PositiveFloat


class Enrolment(ReplyRecord):
    """An Enrolment takes the place of a `Selection` where the counts come first.

    `min_total` is the policy's. A site gives any reason that it `sits_out` of every model with an
    intercept, since to withdraw later would spoil the masks. The other fields
    are those of a `Selection`.
    """

    min_total: PositiveInt
    sits_out: str
    max_terms: NonNegativeInt | None
    masked: tuple[str, ...]
    left_out_for: tuple[str, ...]
    has_left_rows_out: bool
    run_key: RunKey | None = Field(default=None, exclude_if=is_absent)


class Description(Answer):
    """This reply describes a site's table, and lists its release's `features`: see `versions`."""

    kind: Literal["description"] = "description"
    features: tuple[str, ...]
    table: TableDescription
    enrolment: Enrolment | None = Field(default=None, exclude_if=is_absent)


class Selection(Answer):
    """This reply has the penalised terms that the Lasso chose, and the rows of each usable part.

    The rest says what the site's policy did, and how large a model it allows. If no site
    selects, it only says that the site takes part. Before masks it has a `run_key`, and no count.
    """

    kind: Literal["selection"] = "selection"
    terms: tuple[NonNegativeInt, ...]
    rows: dict[Role, PositiveInt]
    withheld: tuple[Role, ...]
    masked: tuple[str, ...]
    left_out_for: tuple[str, ...]
    has_left_rows_out: bool
    max_terms: NonNegativeInt | None
    has_moved_rows: bool = Field(default=False, exclude_if=is_unused)
    moments: Content | None = Field(default=None, exclude_if=is_unused)
    run_key: RunKey | None = Field(default=None, exclude_if=is_absent)

    @property
    def selects(self) -> bool:
        return "selecting" in self.rows


class Outlook(Answer):
    """This reply says what a site's guards would do in a run, if they let it take part.

    It would use so many `rows`, which is None under masks, and run a Lasso if it `selects`.
    It would leave patients out, or mask them, for the `rare` values of some columns.
    The rest depends on the model. It would sit out for a model of over `max_terms`, or perhaps for
    one with a column that `may_cost_the_site`. The outcome may be among those.
    """

    kind: Literal["outlook"] = "outlook"
    rows: PositiveInt | None
    selects: bool
    rare: tuple[str, ...]
    max_terms: NonNegativeInt | None
    may_cost_the_site: tuple[str, ...]
    may_cost_held_out_rows: tuple[str, ...]


class Computed(Answer):
    """For each query, this reply has each sum by its name. An optional sum may be absent."""

    kind: Literal["computed"] = "computed"
    sums: tuple[dict[str, Content], ...]


class Summaries(Answer):
    """This reply is a `Computed` in the form that release 0.2.0 knows: see `released`."""

    kind: Literal["summaries"] = "summaries"
    parts: dict[Role, PartSummaryMessage]
    extra: Content | None = Field(default=None, exclude_if=is_unused)
    trend: Content | None = Field(default=None, exclude_if=is_unused)


class Masked(Answer):
    """This reply has the numbers of every sum that was asked for, plus masks: see `totals`.

    A site that sends a `next_key` has erased the key that it used, and masks with this one next.
    `unmasked` has, for each query, any sum that `goes_beside_masks`.
    """

    kind: Literal["masked"] = "masked"
    numbers: str
    next_key: RunKey | None = Field(default=None, exclude_if=is_absent)
    unmasked: tuple[dict[str, Content], ...] = Field(default=(), exclude_if=is_unused)


class Withdrawal(Answer):
    """The site sits out, and the study goes on without it.

    If that `is_for_the_point` of the request, the site might answer at another.
    """

    kind: Literal["withdrawal"] = "withdrawal"
    reason: str
    is_for_the_point: bool = Field(default=False, exclude_if=is_unused)


class Refusal(Answer):
    """This reply says why a site cannot answer. `reason` never holds a cell's value.

    `if_not_all` takes its place when some other site did answer. `features` let the centre tell a
    request that is too new for the site from any other fault.
    """

    kind: Literal["refusal"] = "refusal"
    features: tuple[str, ...]
    error: Literal["InputError", "FederationError", "ConvergenceError"]
    reason: str
    if_not_all: str = Field(default="", exclude_if=is_unused)


Request = Describe | Rehearse | Tune | Select | Statistics | Compute
Reply = (
    Description | Outlook | Tuned | Selection | Summaries | Computed | Masked | Withdrawal | Refusal
)

REQUESTS: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="kind")])
REPLIES: TypeAdapter[Reply] = TypeAdapter(Annotated[Reply, Field(discriminator="kind")])

M = TypeVar("M", bound=Question | Answer)
T = TypeVar("T")

Rounds = Generator[Request, Mapping[str, bytes], T]
"""Rounds are some of a study's rounds, as a generator that knows no transport.

It yields each request, is sent the replies by site, and at last returns a T. So the algorithm reads
from top to bottom, while an engine, or a transcript, supplies the replies at its own pace.
"""


class _Version(BaseModel):
    protocol: int


def decode(kinds: TypeAdapter[M], data: bytes, *, sender: str, receiver: str) -> M:
    """Read a message, and check its version, types, shapes and finiteness."""
    try:
        message = kinds.validate_json(data)
    except ValidationError as error:
        with suppress(ValidationError):
            check_version(_Version.model_validate_json(data).protocol, sender, receiver)
        raise malformed(sender, error) from None
    check_version(message.protocol, sender, receiver)
    return message


def too_many_terms(most: int, terms: int) -> str:
    """Word a site's reason for sitting out, which the centre may also find from its enrolment."""
    return f"its policy allows {most} terms, and not {terms}"


def malformed(sender: str, error: ValueError, within: str = "") -> FederationError:
    """Word the fault that was found `within` a message, without quoting any of its values."""
    fault = str(error)
    if isinstance(error, ValidationError):
        finding = error.errors(include_input=False)[0]
        fault = f"{'.'.join(map(str, finding['loc'])) or 'the whole'}: {finding['msg']}"
    return FederationError(
        f"{sender} sent a malformed message ({within and f'in {within}, '}{fault}). Check that "
        "both sides run the same release of distsi-flower."
    )
