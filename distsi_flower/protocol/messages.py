"""Every message, and its form on the wire: JSON, which keeps each float exactly.

A request holds all that is needed to answer it, so a site need remember nothing between rounds.
"""

from collections.abc import Generator, Mapping
from contextlib import suppress
from typing import Annotated, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from distsi_flower.errors import FederationError
from distsi_flower.settings.fields import is_absent, is_unused
from distsi_flower.settings.model_keys import Task
from distsi_flower.stats.arrays import Indices

from .characteristics import Moments
from .description import TableDescription
from .extras import ExtraReply, ExtraRequest, JointRequest
from .peers import Peers, RunKey
from .plan import Plan
from .record import ReplyRecord, RequestRecord
from .summaries import PartSummaryMessage, TrendMessage
from .versions import PROTOCOL_VERSION, check_version

Role = Literal["selecting", "held_out", "whole"]
"""A part's use. Under `selection: joint` a site is one part, the whole."""


class Question(RequestRecord):
    """What every request has. `study` is the fingerprint of the study's `ApprovedStudy`."""

    protocol: int = PROTOCOL_VERSION
    study: str = Field(default="", pattern="^[0-9a-f]{0,64}$", exclude_if=is_unused)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Describe(Question):
    """Asks a site to describe its table, as the `task` reads it.

    `is_narrowed` says that the sites first described all their columns, and not these alone. A
    site then keeps the two descriptions from differing by one or two patients.
    """

    kind: Literal["describe"] = "describe"
    task: Task
    is_narrowed: bool = Field(default=False, exclude_if=is_unused)


class Tune(Question):
    """Asks the tuning site for the multiplier of the penalty that predicts its rows best."""

    kind: Literal["tune"] = "tune"
    plan: Plan


class Select(Question):
    """Asks a site to split its rows, and to run the Lasso on the selecting part.

    With `asks_for_moments`, it also sends its means and SDs for the table of characteristics.
    With `renews_keys`, the centre will pass on each `next_key` of a secure sum.
    """

    kind: Literal["select"] = "select"
    plan: Plan
    asks_for_moments: bool = Field(default=False, exclude_if=is_unused)
    renews_keys: bool = Field(default=False, exclude_if=is_unused)


class Rehearse(Question):
    """Asks what a site's guards would do under the plan, for `distsi check`. Nothing is fitted."""

    kind: Literal["rehearse"] = "rehearse"
    plan: Plan


class Statistics(Question):
    """Asks for each part's summary on the `model`, at `point` or else at the part's own MLE.

    `model` and `others` are positions among the plan's terms. `others` are those that a site
    selected but the model lacks. They are summarised too, with coefficients of zero. Under a
    secure plan, the reply is masked among the `peers`.
    """

    kind: Literal["statistics"] = "statistics"
    plan: Plan
    model: tuple[NonNegativeInt, ...]
    others: tuple[NonNegativeInt, ...] = ()
    point: tuple[float, ...] | None = None
    extra: ExtraRequest | None = Field(default=None, exclude_if=is_unused)
    peers: Peers | None = Field(default=None, exclude_if=is_absent)

    @property
    def columns(self) -> tuple[int, ...]:
        return self.model + self.others

    @property
    def terms_by_column(self) -> dict[str, Indices]:
        """The positions in the model of each of its columns' terms."""
        names = np.array([self.plan.terms[j].column for j in self.model], dtype=object)
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names)}

    @property
    def asks_for_trend(self) -> bool:
        """Whether this is the last round of a Cox model."""
        return bool(self.plan.task.time and self.extra and self.extra.is_last)

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        if len(set(self.columns)) < len(self.columns) or not self.model:
            raise ValueError("the model is empty or repeats a term")
        if max(self.columns) >= len(self.plan.terms):
            raise ValueError("the model has a term that the plan lacks")
        if self.point is not None and len(self.point) != len(self.model):
            raise ValueError("the point and the model differ in length")
        if self.extra:
            self.extra.check_shapes(len(self.model))
        if self.plan.is_secure != bool(self.peers):
            raise ValueError("a secure plan needs peers, and no other has any")
        if self.extra and self.plan.is_joint != isinstance(self.extra, JointRequest):
            raise ValueError("the extra is not one for this plan")
        if self.plan.is_joint and (self.point is None or self.others):
            raise ValueError("a joint plan is summarised on its model alone, at a given point")
        return self


class Answer(ReplyRecord):
    """What every reply has. A deployed site's `stamp` changes when its data or config does."""

    protocol: int = PROTOCOL_VERSION
    stamp: str = ""

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Tuned(Answer):
    kind: Literal["tuned"] = "tuned"
    multiplier: PositiveFloat


class Description(Answer):
    """A site's table, and the `features` of its release: see `versions`."""

    kind: Literal["description"] = "description"
    features: tuple[str, ...]
    table: TableDescription


class Selection(Answer):
    """The penalised terms that the Lasso chose, and the rows of each part that may be used.

    The rest says what the site's policy did, and how large a model it allows. Under a joint plan
    it only says that the site takes part. Under a secure one it has a `run_key`, and no count.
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
    moments: Moments | None = Field(default=None, exclude_if=is_unused)
    run_key: RunKey | None = Field(default=None, exclude_if=is_absent)

    @property
    def selects(self) -> bool:
        return "selecting" in self.rows


class Outlook(Answer):
    """What a site's guards would do in a run, if they let it take part.

    It would use so many `rows`, which is None under a secure plan, and run a Lasso if it `selects`.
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


class Summaries(Answer):
    """The summary of each part that the policy lets speak, and the method's `extra` if asked.

    A site with too few events for its policy leaves out the `trend`, even if asked.
    """

    kind: Literal["summaries"] = "summaries"
    parts: dict[Role, PartSummaryMessage]
    extra: ExtraReply | None = Field(default=None, exclude_if=is_unused)
    trend: TrendMessage | None = Field(default=None, exclude_if=is_unused)


class Masked(Answer):
    """`Summaries` under a secure plan: their numbers plus masks, as `totals` writes them.

    A site that sends a `next_key` has erased the key that it used, and masks with this one next.
    """

    kind: Literal["masked"] = "masked"
    numbers: str
    next_key: RunKey | None = Field(default=None, exclude_if=is_absent)


class Withdrawal(Answer):
    """The site sits out, and the study goes on without it.

    If that `is_for_the_point` of the request, the site might answer at another.
    """

    kind: Literal["withdrawal"] = "withdrawal"
    reason: str
    is_for_the_point: bool = Field(default=False, exclude_if=is_unused)


class Refusal(Answer):
    """Why a site cannot answer. `reason` never holds a cell's value.

    `if_not_all` takes its place when some other site did answer. `features` let the centre tell a
    request that is too new for the site from any other fault.
    """

    kind: Literal["refusal"] = "refusal"
    features: tuple[str, ...]
    error: Literal["InputError", "FederationError", "ConvergenceError"]
    reason: str
    if_not_all: str = Field(default="", exclude_if=is_unused)


Request = Describe | Rehearse | Tune | Select | Statistics
Reply = Description | Outlook | Tuned | Selection | Summaries | Masked | Withdrawal | Refusal

REQUESTS: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="kind")])
REPLIES: TypeAdapter[Reply] = TypeAdapter(Annotated[Reply, Field(discriminator="kind")])

M = TypeVar("M", bound=Question | Answer)
T = TypeVar("T")

Rounds = Generator[Request, Mapping[str, bytes], T]
"""Some rounds of a study, as a generator that knows no transport.

It yields each request, is sent the replies by site, and at last returns a T. So the algorithm reads
from top to bottom, while an engine, or a transcript, supplies the replies at its own pace.
"""


class _Version(BaseModel):
    protocol: int


def decode(kinds: TypeAdapter[M], data: bytes, *, sender: str, receiver: str) -> M:
    """Check a message's version, types, shapes and finiteness."""
    try:
        message = kinds.validate_json(data)
    except ValidationError as error:
        with suppress(ValidationError):
            check_version(_Version.model_validate_json(data).protocol, sender, receiver)
        finding = error.errors(include_input=False)[0]
        where = ".".join(str(step) for step in finding["loc"]) or "the whole"
        raise FederationError(
            f"{sender} sent a malformed message ({where}: {finding['msg']}). Check that both "
            "sides run the same release of distsi-flower."
        ) from None
    check_version(message.protocol, sender, receiver)
    return message
