"""Reading a study file."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted

from .keys import Study
from .plain_yaml import parse_yaml, read_yaml
from .validation import S, validate


def load_study(path: str | os.PathLike[str], /, **overrides: object) -> Study:
    """Read and check a study file. Each keyword argument replaces the key of that name.

    A dotted key, as in `**{"sites.only": ["a"]}`, replaces one entry inside a key.
    """
    return load_keys(Study, Path(path), overrides)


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
        given[outer] = (
            {**(siblings if isinstance(siblings, dict) else {}), inner: value} if dot else value
        )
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
