"""These functions write names and counts for a message, a terminal or a spreadsheet."""

import difflib
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

K = TypeVar("K")


def listed(items: Sequence[str], most: int) -> str:
    """Join the first `most` items with commas, and count the rest."""
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def joined(items: Sequence[str]) -> str:
    """Join items as in a sentence: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def quoted(names: Iterable[str], most: int = 8) -> str:
    return listed([repr(name) for name in names], most)


def grouped(pairs: Iterable[tuple[K, str]]) -> dict[K, list[str]]:
    """Return the names that are paired with each key, in the order that they come."""
    names: dict[K, list[str]] = {}
    for key, name in pairs:
        names.setdefault(key, []).append(name)
    return names


def by_reason(reasons: Mapping[str, K]) -> dict[K, list[str]]:
    """Turn each name's reason into each reason's names, so that a message gives it once."""
    return grouped((reason, name) for name, reason in reasons.items())


def as_yaml(value: object) -> str:
    """Write a name, a list or a mapping on one line, ready to paste into a study file."""
    return json.dumps(value, ensure_ascii=False)


def exclude_key(*columns: str) -> str:
    """Return the line of a study file that excludes these columns."""
    return f"exclude: {as_yaml(columns)}"


def placed(by_site: Mapping[str, Iterable[str]], most: int = 6) -> str:
    """List names with the sites of which each is true: "'u', 'v' at 'A'; 'w' at 'A', 'B'"."""
    sites = grouped((name, site) for site, names in by_site.items() for name in names)
    groups = grouped((tuple(own), name) for name, own in sites.items())
    phrases = [f"{quoted(names)} at {quoted(own)}" for own, names in groups.items()]
    if others := [name for names in list(groups.values())[most:] for name in names]:
        phrases[most:] = [f"and {quoted(others)} each at some site"]
    return "; ".join(phrases)


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest choice, or nothing if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(wrong.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def inert(text: str) -> str:
    """Put a quote before text that starts like a formula, which a spreadsheet would run."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
