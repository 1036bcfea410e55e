"""YAML in which every value stays text until its key says what it should be.

Ordinary YAML reads the label `no` as False and the code `010` as 8.
"""

from pathlib import Path

import yaml

from distsi_flower.errors import InputError

_NULLS = ("", "~", "null")


def read_yaml(path: Path) -> object:
    try:
        text = path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    return parse_yaml(text, source=str(path))


def parse_yaml(text: str, *, source: str) -> object:
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", "it holds a character that YAML does not allow")
        raise InputError(
            f"In {source}{where}: this is not valid YAML ({problem}). Indent with spaces, close "
            "each bracket, and put quotes round text that holds punctuation."
        ) from None
    return None if root is None else _plain(root, source)


def _plain(node: yaml.Node, source: str) -> object:
    if isinstance(node, yaml.ScalarNode):
        return None if node.style is None and node.value in _NULLS else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, source) for item in node.value]
    mapping: dict[str, object] = {}
    for key, value in node.value:
        where = f"In {source}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{where}: a key must be plain text. Put quotes round it.")
        if key.value in mapping:
            raise InputError(f"{where}: {key.value!r} is given twice. Remove one.")
        mapping[key.value] = _plain(value, source)
    return mapping
