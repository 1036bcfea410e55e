"""These settings say where a site's table is, and how to read it."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, PositiveInt, Tag, field_validator

from distsi_flower.spelling import fold

from .fields import DataPath, Name, Names, Settings, Text, is_unused

Codes = Annotated[dict[Text, Text | None], Field(min_length=1)]
Factor = Annotated[float, Field(allow_inf_nan=False)]

_FARTHEST_FACTOR = 1e15


class DataFile(Settings):
    """A DataFile is a path with reading options. The file settles those left out, if it can."""

    file: DataPath
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Name | None = None
    header_row: PositiveInt | None = None
    rename: dict[Name, Name] = Field(default_factory=dict)
    # Left out when empty, so that the stamps and fingerprints of other studies hold.
    recode: dict[Name, Codes] = Field(default_factory=dict, exclude_if=is_unused)
    multiply: dict[Name, Factor] = Field(default_factory=dict, exclude_if=is_unused)
    summary_rows: Literal["none"] | None = Field(default=None, exclude_if=is_unused)

    @field_validator("recode", "multiply")
    @classmethod
    def _name_each_column_once(cls, given: dict[str, object]) -> dict[str, object]:
        if len(set(map(fold, given))) < len(given):
            raise ValueError("one column is named twice, in two spellings. Remove one.")
        return given

    @field_validator("multiply")
    @classmethod
    def _refuse_extreme_factors(cls, given: dict[str, float]) -> dict[str, float]:
        for name, factor in given.items():
            if not 1 / _FARTHEST_FACTOR <= abs(factor) <= _FARTHEST_FACTOR:
                raise ValueError(
                    f"the factor for {name!r} is {factor:g}. Give one whose size is between "
                    f"{1 / _FARTHEST_FACTOR:g} and {_FARTHEST_FACTOR:g}."
                )
        return given

    @field_validator("encoding")
    @classmethod
    def _refuse_unknown_encodings(cls, given: str | None) -> str | None:
        try:
            "a".encode(given or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{given!r} is unknown. Try utf-8, utf-16 or cp1252.") from None
        return given

    @field_validator("separator")
    @classmethod
    def _need_one_character(cls, given: str | None) -> str | None:
        given = "\t" if given in ("tab", r"\t") else given
        if given is not None and (len(given) != 1 or not given.isascii() or given in '"\r\n\0'):
            raise ValueError('give one character, such as ";", or the word tab.')
        return given


class SplitFile(DataFile):
    """A SplitFile holds all the sites, and its `split_by` column gives each row's site."""

    split_by: Name
    only: Names = ()


def _form_of_sites(sites: object) -> str:
    if isinstance(sites, list | tuple):
        return "<names>"
    is_split = isinstance(sites, dict) and not {"file", "split_by", "only"}.isdisjoint(sites)
    return "<split>" if is_split or isinstance(sites, SplitFile) else "<files>"


SiteFile = Annotated[
    Annotated[DataPath, Tag("<path>")] | Annotated[DataFile, Tag("<options>")],
    Discriminator(lambda given: "<options>" if isinstance(given, dict | DataFile) else "<path>"),
]
Sites = Annotated[
    Annotated[dict[Name, SiteFile], Tag("<files>")]
    | Annotated[SplitFile, Tag("<split>")]
    | Annotated[Names, Tag("<names>")],
    Discriminator(_form_of_sites),
]
