"""Every message, and its form on the wire: JSON, which keeps each float exactly.

A request holds all that is needed to answer it, so a site need remember nothing between rounds.
"""

from typing import Annotated, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from distsi_flower.data.description import Record, TableDescription, Term
from distsi_flower.errors import FederationError
from distsi_flower.stats.arrays import Floats
from distsi_flower.stats.expansion import Expansion, PartSummary
from distsi_flower.stats.lasso import LassoFit
from distsi_flower.study import Study

PROTOCOL_VERSION = 1

Role = Literal["selecting", "held_out"]


class Message(Record):
    protocol: int = PROTOCOL_VERSION

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Answer(Message):
    """A deployed site's `stamp` stays the same as long as its data and its config do."""

    stamp: str = ""


class Plan(Record):
    """The agreed design. The study's `sites` are names."""

    study: Study
    terms: tuple[Term, ...]


class Describe(Message):
    kind: Literal["describe"] = "describe"
    study: Study


class Select(Message):
    kind: Literal["select"] = "select"
    plan: Plan


class Statistics(Message):
    """Expand on the `model`'s terms at `point` or, without one, at each part's own MLE."""

    kind: Literal["statistics"] = "statistics"
    plan: Plan
    model: tuple[NonNegativeInt, ...]
    point: tuple[float, ...] | None = None

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        if len(set(self.model)) < len(self.model) or not self.model:
            raise ValueError("the model is empty or repeats a term")
        if max(self.model) >= len(self.plan.terms):
            raise ValueError("the model has a term that the plan lacks")
        if self.point is not None and len(self.point) != len(self.model):
            raise ValueError("the point and the model differ in length")
        return self


class Description(Answer):
    kind: Literal["description"] = "description"
    table: TableDescription


class Selection(Answer):
    """The penalised terms that the Lasso chose, and the rows of each part that may be used.

    The rest says what the site's policy did, and how large a model it allows.
    """

    kind: Literal["selection"] = "selection"
    terms: tuple[NonNegativeInt, ...]
    rows: dict[Role, PositiveInt]
    withheld: tuple[Role, ...]
    masked: tuple[str, ...]
    left_out_for: tuple[str, ...]
    has_left_rows_out: bool
    most_terms: NonNegativeInt | None


class LassoReport(Record):
    coefficients: tuple[float, ...]
    subgradient: tuple[float, ...]


class PartReport(Record):
    """A `PartSummary` on the wire. `information` is the upper triangle, by rows."""

    rows: PositiveInt
    point: tuple[float, ...]
    mle_is_absent: bool
    score: tuple[float, ...]
    information: tuple[float, ...]
    pearson: NonNegativeFloat
    gain: float
    lasso: LassoReport | None

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        size = len(self.point)
        vectors = [self.score]
        if self.lasso:
            vectors += [self.lasso.coefficients, self.lasso.subgradient]
        if {len(each) for each in vectors} != {size}:
            raise ValueError("its vectors differ in length")
        if len(self.information) != size * (size + 1) // 2:
            raise ValueError("its information matrix has the wrong size")
        return self

    @classmethod
    def of(cls, summary: PartSummary, *, mle_is_absent: bool) -> "PartReport":
        expansion, lasso = summary.expansion, summary.lasso
        return cls(
            rows=expansion.rows,
            point=tuple(expansion.point.tolist()),
            mle_is_absent=mle_is_absent,
            score=tuple(expansion.score.tolist()),
            information=tuple(
                expansion.information[np.triu_indices(len(expansion.point))].tolist()
            ),
            pearson=expansion.pearson,
            gain=expansion.gain,
            lasso=None
            if lasso is None
            else LassoReport(
                coefficients=tuple(lasso.coefficients.tolist()),
                subgradient=tuple(lasso.subgradient.tolist()),
            ),
        )

    def information_matrix(self) -> Floats:
        matrix = np.empty((len(self.point),) * 2)
        upper = np.triu_indices(len(self.point))
        matrix[upper] = matrix.T[upper] = self.information
        return matrix

    def summary(self, *, has_intercept: bool) -> PartSummary:
        expansion = Expansion(
            rows=self.rows,
            intercepts=int(has_intercept),
            point=np.array(self.point),
            score=np.array(self.score),
            information=self.information_matrix(),
            pearson=self.pearson,
            gain=self.gain,
        )
        if self.lasso is None:
            return PartSummary(expansion, None)
        return PartSummary(
            expansion, LassoFit(np.array(self.lasso.coefficients), np.array(self.lasso.subgradient))
        )


class Summaries(Answer):
    kind: Literal["summaries"] = "summaries"
    parts: dict[Role, PartReport]


class Withdrawal(Answer):
    """The site sits out, and the study goes on without it."""

    kind: Literal["withdrawal"] = "withdrawal"
    reason: str


class Refusal(Answer):
    """Why a site cannot answer. `reason` never holds a cell's value."""

    kind: Literal["refusal"] = "refusal"
    error: Literal["InputError", "FederationError", "ConvergenceError"]
    reason: str


Request = Describe | Select | Statistics
Reply = Description | Selection | Summaries | Withdrawal | Refusal

REQUESTS: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="kind")])
REPLIES: TypeAdapter[Reply] = TypeAdapter(Annotated[Reply, Field(discriminator="kind")])

M = TypeVar("M", bound=Message)


class _Version(BaseModel):
    protocol: int


def decode(kinds: TypeAdapter[M], data: bytes, *, sender: str, receiver: str) -> M:
    """Check a message's version, types, shapes and finiteness."""
    try:
        version = _Version.model_validate_json(data).protocol
        if version != PROTOCOL_VERSION:
            raise FederationError(
                f"{sender} speaks protocol {version}, and {receiver} speaks {PROTOCOL_VERSION}. "
                f"{sender if version < PROTOCOL_VERSION else receiver.capitalize()} should upgrade "
                "distsi-flower."
            )
        return kinds.validate_json(data)
    except ValidationError as error:
        finding = error.errors(include_input=False)[0]
        where = ".".join(str(step) for step in finding["loc"]) or "the whole"
        raise FederationError(
            f"{sender} sent a malformed message ({where}: {finding['msg']}). Check that both "
            "sides run the same release of distsi-flower."
        ) from None
