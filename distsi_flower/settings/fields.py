"""All settings share this base class, these kinds of value, and this wording of their errors."""

import os
import reprlib
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails

from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.spelling import first_spellings, label_of

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

S = TypeVar("S", bound=BaseModel)

_MAX_FINDINGS = 5
_EXAMPLES = {
    "outcome": "outcome: dead",
    "family": "family: binomial",
    "sites": "sites: {leeds: leeds.csv, york: york.csv}",
    "reference": "reference: {sex: F}",
    "missing_values": 'missing_values: ["?"]',
    "where": "where: {age: {min: 18}, ward: [medical, surgical]}",
    "transform": "transform: {crp: log}",
    "per": "per: {age: 10}",
    "splines": "splines: {age: 4}",
    "interactions": "interactions: [[arm, sex]]",
    "penalty": "penalty: {multiplier: 1.0}",
    "aggregation": "aggregation: {rule: vote, at_least: 2}",
    "holdout": "holdout: 0.25",
    "dispersion": "dispersion: estimate",
    "level": "level: 0.95",
}
_PLAINER = {
    "model_type": "should be a set of keys and values",
    "dict_type": "should be a set of keys and values",
    "tuple_type": "should be a list",
    "path_type": "should be the path of a file",
    "string_type": "should be a name",
    "too_short": "should not be empty",
    "string_too_short": "should not be empty",
}


def validate(kind: type[S], given: object, *, source: str, folder: Path = Path()) -> S:
    """Check settings that came from `source`. Their relative paths start at `folder`."""
    try:
        return kind.model_validate(given, context={"folder": folder})
    except ValidationError as error:
        raise explained(error, source) from None


def given_keys(**keys: object) -> dict[str, object]:
    """Return the keyword arguments that a caller gave, where None stands for one left out."""
    return {key: value for key, value in keys.items() if value is not None}


def explained(error: ValidationError, source: str) -> InputError:
    findings = " ".join(_explain(finding) for finding in error.errors()[:_MAX_FINDINGS])
    return InputError(f"In {source}: {findings}")


def _explain(finding: ErrorDetails) -> str:
    # Angle brackets mark the tags of unions, which users never write.
    steps = [str(step) for step in finding["loc"] if not str(step).startswith(("<", "[key]"))]
    key = ".".join(steps)
    example = f" For example, `{_EXAMPLES[key]}`." if key in _EXAMPLES else ""
    if finding["type"] == "missing":
        return f"`{key}` is missing. Add it.{example}"
    if finding["type"] == "value_error":
        return (f"under `{key}`, " if key else "") + str(finding["ctx"]["error"])
    rule = _PLAINER.get(finding["type"], finding["msg"].removeprefix("Input ").split(", unable")[0])
    subject = f"`{key}`" if key else "the content"
    return f"{subject} {rule}, but is {reprlib.repr(finding['input'])}.{example}"


def _as_text(value: object) -> object:
    return label_of(value) if isinstance(value, str | Real) else value


def as_list(value: Any) -> object:
    if value is None:
        return ()
    if hasattr(value, "tolist"):
        value = value.tolist()
    return (value,) if isinstance(value, str | Real) else value


def is_absent(value: object) -> bool:
    """Say whether a value is None, for `exclude_if` where zero or an empty list has a meaning."""
    return value is None


def is_unused(value: object) -> bool:
    """Say whether a value is empty, for `exclude_if`, so that earlier releases never see it."""
    return not value


def _without_repeats(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(first_spellings(names).values())


def _in_folder(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("the path holds a null character. Remove it.")
    folder: Path = (info.context or {}).get("folder", Path())
    # Unlike Path.expanduser, this leaves alone a name such as `~$data.xlsx`.
    return (folder / os.path.expanduser(path)).absolute()  # noqa: PTH111


Text = Annotated[str, BeforeValidator(_as_text)]
Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Names = Annotated[tuple[Name, ...], BeforeValidator(as_list), AfterValidator(_without_repeats)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
DataPath = Annotated[Path, AfterValidator(_in_folder)]


class _RaisesInputError(ModelMetaclass):
    """This metaclass makes `Study(...)` raise the package's own error.

    An `__init__` would not do: pydantic would call it for a file's settings too, without the
    folder from which their paths start.
    """

    def __call__(cls, /, *arguments: Any, **keys: Any) -> Any:
        try:
            return super().__call__(*arguments, **keys)
        except ValidationError as error:
            raise explained(error, f"the call to {cls.__name__}") from None


class Settings(BaseModel, metaclass=_RaisesInputError):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: object) -> object:
        keys = [field.alias or key for key, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in keys:
                remedy = suggestion(str(key), keys) or f" The keys are {quoted(keys, most=40)}."
                raise ValueError(f"unknown key {key!r}.{remedy}")
        return given


class Versioned(Settings):
    """Versioned settings are kept in a file, and state its format."""

    format: int = Field(default=1, description="The version of this file's format.")

    @field_validator("format")
    @classmethod
    def _refuse_other_formats(cls, given: int) -> int:
        if given != 1:
            raise ValueError("this release reads format 1. Upgrade distsi-flower.")
        return given
