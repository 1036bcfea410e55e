"""These rules turn the sites' selections into one model."""

from collections.abc import Callable, Iterable
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, PositiveInt, Tag, model_validator

from distsi_flower.settings.fields import Name, Names, Settings
from distsi_flower.spelling import fold

Chooser = Callable[[dict[str, set[str]]], Iterable[str]]
"""A Chooser returns the terms of the model, given those that each site selected."""


class Vote(Settings):
    rule: Literal["vote"]
    at_least: PositiveInt


class Groups(Settings):
    rule: Literal["groups"]
    groups: dict[Name, Annotated[Names, Field(min_length=1)]]

    @model_validator(mode="after")
    def _refuse_overlaps(self) -> Self:
        homes: dict[str, str] = {}
        for group, members in self.groups.items():
            for member in members:
                if homes.setdefault(fold(member), group) != group:
                    raise ValueError(f"{member!r} is in two groups. Remove it from one.")
        return self


class Custom(Settings):
    """A Custom rule calls a `function`, which stays at the centre and is not stored."""

    rule: Literal["custom"]
    function: Chooser | None = Field(default=None, exclude=True)


def _spelled_out(given: object) -> object:
    if callable(given):
        return {"rule": "custom", "function": given}
    return "union" if given == {"rule": "union"} else given


def _rule_of(given: object) -> str | None:
    if isinstance(given, str):
        return "<union>" if given == "union" else None
    rule = given.get("rule") if isinstance(given, dict) else getattr(given, "rule", None)
    return f"<{rule}>" if rule in ("vote", "groups", "custom") else None


Aggregation = Annotated[
    Annotated[Literal["union"], Tag("<union>")]
    | Annotated[Vote, Tag("<vote>")]
    | Annotated[Groups, Tag("<groups>")]
    | Annotated[Custom, Tag("<custom>")],
    Discriminator(
        _rule_of,
        custom_error_type="rule",
        custom_error_message="should be `union`, or have the `rule` vote or groups",
    ),
    BeforeValidator(_spelled_out),
]
