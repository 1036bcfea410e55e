"""The help on a study's or a lottery's keys is made from their fields' descriptions."""

import inspect
import json
import posixpath
import re
import textwrap
from typing import NamedTuple

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from distsi_flower.settings.fields import S

_LINK = re.compile(r"\[([^\[\]]+)\]\(([^()#]+)[^()]*\)")


class Key(NamedTuple):
    """A Key's `default` is YAML or empty. Its `description` is Markdown, with links from docs/."""

    name: str
    is_required: bool
    default: str
    description: str


def keys_of(kind: type[BaseModel]) -> list[Key]:
    """Return the keys in the order that a reader needs: the required first, and `format` last."""
    keys = [
        Key(name, field.is_required(), _default(field), " ".join((field.description or "").split()))
        for name, field in kind.model_fields.items()
    ]
    return sorted(keys, key=lambda key: (not key.is_required, key.name == "format"))


def with_keys_in_docstring(kind: type[S]) -> type[S]:
    """Add an entry for each key to a class's docstring, at the end of its Parameters."""
    entries = "\n".join(map(_entry, keys_of(kind)))
    docstring = inspect.cleandoc(kind.__doc__ or "")
    kind.__doc__ = docstring.replace("\n\nRaises\n", f"\n{entries}\n\nRaises\n", 1)
    return kind


def _default(field: FieldInfo) -> str:
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_none=True)
    return "" if value in (None, (), {}) else json.dumps(value).replace('"', "")


def _entry(key: Key) -> str:
    default = f"default {key.default}" if key.default else "optional"
    text = _LINK.sub(
        lambda link: f"{link[1]} ({posixpath.normpath(f'docs/{link[2]}')})", key.description
    )
    body = textwrap.indent(textwrap.fill(text, 84, break_on_hyphens=False), "    ")
    return f"{key.name} : {'required' if key.is_required else default}\n{body}"
