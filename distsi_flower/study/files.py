"""Where a site's table is, and how to read it."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, PositiveInt, Tag, field_validator

from .values import DataPath, Name, Names, Settings


class DataFile(Settings):
    """Whatever is not stated is found from the file, where the file leaves no doubt."""

    file: DataPath
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Name | None = None
    header_row: PositiveInt | None = None
    rename: dict[Name, Name] = Field(default_factory=dict)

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
    """One file whose `split_by` column says which site each row belongs to."""

    split_by: Name
    only: Names = ()


def _form_of_file(file: object) -> str:
    return "<options>" if isinstance(file, dict | DataFile) else "<path>"


def _form_of_sites(sites: object) -> str:
    if isinstance(sites, list | tuple):
        return "<names>"
    is_split = isinstance(sites, dict) and not {"file", "split_by", "only"}.isdisjoint(sites)
    return "<split>" if is_split or isinstance(sites, SplitFile) else "<files>"


SiteFile = Annotated[
    Annotated[DataPath, Tag("<path>")] | Annotated[DataFile, Tag("<options>")],
    Discriminator(_form_of_file),
]
Sites = Annotated[
    Annotated[dict[Name, SiteFile], Tag("<files>")]
    | Annotated[SplitFile, Tag("<split>")]
    | Annotated[Names, Tag("<names>")],
    Discriminator(_form_of_sites),
]
