"""A sum declares the shapes of its numbers, and its size, its check and its total follow."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, Final, Generic, TypeVar, cast

import numpy as np

from distsi_flower.stats.arrays import Indices

from .messages import AskedSum, QueryMessage
from .plan import Plan, Term
from .record import ReplyRecord, RequestRecord

Shape = None | int | list["Shape"] | dict[str, "Shape"]
"""A shape is `ONE_NUMBER`, the length of a vector, or a list or a record of shapes."""
ONE_NUMBER: Final = None

R = TypeVar("R", bound=ReplyRecord)


class SumRequest(RequestRecord, Generic[R]):
    """A SumRequest is what the centre knows of a kind of sum. Its fields are the sum's arguments.

    Each kind is declared in `site/sums`, together with its guard and its arithmetic.
    """

    name: ClassVar[str]
    reply: ClassVar[type[ReplyRecord]]
    adds_up: ClassVar[bool] = True
    """It adds up if the total over the sites is of use, so that it can be masked."""
    goes_beside_masks: ClassVar[bool] = False
    """A site sends such a sum as it is, in a reply whose other sums are masked."""

    @property
    def is_optional(self) -> bool:
        """It is optional if a site whose guard objects leaves it out, and does not withdraw."""
        return False

    @abstractmethod
    def shapes(self, query: "Query", *, selects: bool) -> dict[str, Shape]:
        """Return the shape of each of the reply's fields, from a site that `selects` or not."""

    def read(self, content: object) -> R:
        """Return the reply that has this content, or raise ValueError."""
        return cast(R, self.reply.model_validate(content))

    def read_total(self, content: dict[str, Any], query: "Query") -> R:
        """Return the reply of all the sites together, from the totals of the fields in `shapes`."""
        return self.read(content)


@dataclass(frozen=True)
class Query:
    """A Query asks for some `sums` on one `model`, at `point` or else at each part's own MLE.

    `model` and `others` are positions among the plan's terms. `others` are those that a site
    selected but the model lacks, and have coefficients of zero. `purpose` names the analysis that
    asks, and is blank for the study's own fit.
    """

    plan: Plan
    model: tuple[int, ...] = ()
    others: tuple[int, ...] = ()
    point: tuple[float, ...] | None = None
    sums: tuple[SumRequest[Any], ...] = ()
    purpose: str = ""

    @classmethod
    def at_zero(cls, plan: Plan, *sums: SumRequest[Any], purpose: str = "") -> "Query":
        """Return the query for these sums on every candidate, with coefficients of zero."""
        every = tuple(range(len(plan.terms)))
        return cls(plan, every, point=(0.0,) * len(every), sums=sums, purpose=purpose)

    @property
    def columns(self) -> tuple[int, ...]:
        return self.model + self.others

    @property
    def terms(self) -> list[Term]:
        return [self.plan.terms[j] for j in self.columns]

    @property
    def terms_by_column(self) -> dict[str, Indices]:
        """Each of the model's columns has its terms at these positions in the model."""
        names = np.array([self.plan.terms[j].column for j in self.model], dtype=object)
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names)}

    def shapes(self, *, selects: bool = False) -> dict[str, Shape]:
        return {each.name: each.shapes(self, selects=selects) for each in self.sums}

    def masked_shapes(self) -> dict[str, Shape]:
        return {each.name: each.shapes(self, selects=False) for each in self.sums if each.adds_up}

    def message(self) -> QueryMessage:
        sums = (AskedSum(name=s.name, arguments=s.model_dump(mode="json")) for s in self.sums)
        return QueryMessage(
            model=self.model,
            others=self.others,
            point=self.point,
            sums=tuple(sums),
            purpose=self.purpose,
        )


def size_of(shape: Shape) -> int:
    """Count the numbers in a shape."""
    if shape is None or isinstance(shape, int):
        return 1 if shape is None else shape
    return sum(map(size_of, shape.values() if isinstance(shape, dict) else shape))


def flattened(value: Any, shape: Shape) -> list[float]:
    """List a value's numbers, with zeros for what it lacks. Raise ValueError if it is misshapen."""
    if value is None:
        return [0.0] * size_of(shape)
    if shape is None:
        return [value]
    if isinstance(shape, dict):
        value, shape = list(map(dict(value).get, shape)), list(shape.values())
    if len(value) != (shape if isinstance(shape, int) else len(shape)):
        raise ValueError("it has the wrong number of entries")
    if isinstance(shape, int):
        return list(value)
    numbers = []
    for each, own in zip(value, shape, strict=True):
        numbers += flattened(each, own)
    return numbers


def shaped(numbers: Iterator[float], shape: Shape) -> Any:
    """Take the next numbers as a value of this shape. It undoes `flattened`."""
    if shape is None or isinstance(shape, int):
        return next(numbers) if shape is None else tuple(islice(numbers, shape))
    if isinstance(shape, dict):
        return {key: shaped(numbers, own) for key, own in shape.items()}
    return [shaped(numbers, own) for own in shape]
