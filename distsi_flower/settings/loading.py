"""This module reads YAML, and keeps every value as text until its key says what it should be.

Ordinary YAML reads the label `no` as False and the code `010` as 8.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted
from distsi_flower.spelling import marked_encoding

from .fields import S, validate

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 20
MAX_VALUES = 500_000

_NULLS = ("", "~", "null", "Null", "NULL")


def read_yaml(path: Path) -> object:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is over {MAX_BYTES >> 20} MB, the limit for a file of settings. Check that "
            "it is the YAML file, and not the data."
        )
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None
    return parse_yaml(text, source=str(path))


def parse_yaml(text: str, *, source: str) -> object:
    try:
        return _Builder(text, source).document()
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", "it holds a character that YAML does not allow")
        raise InputError(
            f"In {source}{where}: this is not valid YAML ({problem}). Indent with spaces, close "
            "each bracket, and put quotes round text that holds punctuation."
        ) from None


class _Builder:
    """A builder makes values from the parser's events, so that it can stop at a limit."""

    def __init__(self, text: str, source: str) -> None:
        self._events = yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self._source = source
        self._values = 0
        self._anchors: dict[str | None, tuple[object, int]] = {}

    def document(self) -> object:
        documents = [
            self._value(next(self._events), depth=0)
            for event in self._events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
        filled = [document for document in documents if document is not None]
        if len(filled) > 1:
            raise InputError(f"{self._source} holds several YAML documents. Remove the `---`.")
        return filled[0] if filled else None

    def _value(self, event: Any, depth: int) -> object:
        before = self._values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, "a value starts with `*`. Put quotes round it.")
            value, size = self._anchors[event.anchor]
            self._count(event, size, depth)
            return value
        self._count(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            value = self._scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._members()]
        else:
            value = self._mapping(depth + 1)
        self._anchors[event.anchor] = value, self._values - before
        return value

    def _scalar(self, event: Any) -> str | None:
        text: str = event.value
        if not event.style and text.startswith(tuple("“”„\u2018\u2019")):
            raise self._fault(event, 'a value is in curly quotes. Use straight ones (").')
        return None if not event.style and text in _NULLS else text

    def _mapping(self, depth: int) -> dict[str, object]:
        mapping: dict[str, object] = {}
        for key in self._members():
            if not isinstance(key, yaml.ScalarEvent):
                raise self._fault(key, "a key must be plain text. Put quotes round it.")
            if key.value in mapping:
                raise self._fault(key, f"{key.value!r} is given twice. Remove one.")
            mapping[key.value] = self._value(next(self._events), depth)
        return mapping

    def _members(self) -> Iterator[Any]:
        return takewhile(lambda event: not isinstance(event, yaml.CollectionEndEvent), self._events)

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values += values
        if depth > MAX_DEPTH or self._values > MAX_VALUES:
            raise self._fault(
                event,
                f"the limits are {MAX_DEPTH} levels of nesting and {MAX_VALUES:,} values. "
                "Simplify the file.",
            )

    def _fault(self, event: Any, problem: str) -> InputError:
        return InputError(f"In {self._source}, line {event.start_mark.line + 1}: {problem}")


def load_keys(kind: type[S], path: Path, overrides: Mapping[str, object]) -> S:
    path = Path(os.path.expanduser(path))  # noqa: PTH111  (Path's own raises on `~$name`)
    given = read_yaml(path)
    if not isinstance(given, dict):
        needed = [key for key, field in kind.model_fields.items() if field.is_required()]
        raise InputError(
            f"{path} is not a {kind.__name__.lower()} file. It needs the keys {quoted(needed)}, "
            "each on its own line as `key: value`."
        )
    for key, value in overrides.items():
        outer, dot, inner = key.partition(".")
        # A penalty has one entry, so a new one takes the place of the old.
        siblings = given.get(outer) if outer != "penalty" else None
        kept = siblings if isinstance(siblings, dict) else {}
        given[outer] = {**kept, inner: value} if dot else value
    source = f"{path} with its overrides" if overrides else str(path)
    return validate(kind, given, source=source, folder=path.parent)


def parse_assignments(assignments: Iterable[str], *, flag: str) -> dict[str, object]:
    """Read a command line's `key=value` pairs, whose values are YAML."""
    parsed = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"`{flag} {assignment}` has no value. Write `{flag} key=value`.")
        parsed[key.strip()] = parse_yaml(value, source=f"`{flag} {assignment}`")
    return parsed
