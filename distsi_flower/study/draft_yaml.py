"""These functions write the names, lists and comments of a drafted study file."""

import re
import textwrap
from collections.abc import Iterable

from distsi_flower.phrases import as_yaml, printable


def yaml_text(text: str) -> str:
    if re.fullmatch(r"\w[\w./-]*", text) and text.lower() != "null":
        return text
    return yaml_quoted(text)


def yaml_quoted(text: str) -> str:
    return printable(as_yaml(text))


def yaml_list(items: Iterable[str]) -> str:
    return f"[{', '.join(map(yaml_text, items))}]"


def comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(printable(text), 96)]
