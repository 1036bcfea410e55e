"""These functions match names and labels that different people type and save differently."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache

LevelKey = Callable[[str], str]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)", re.ASCII)
_INVISIBLE = dict.fromkeys([0x00AD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])


def label_of(value: object) -> str:
    """Return a name or a cell as text. Whole numbers have no point, so 2 and 2.0 are one label."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


@lru_cache(maxsize=2**16)
def fold(name: str) -> str:
    """Return a name without its case, its extra spacing and its Unicode form."""
    plain = unicodedata.normalize("NFKC", name).translate(_INVISIBLE)
    return " ".join(plain.casefold().split())


def first_spellings(names: Iterable[str]) -> dict[str, str]:
    """Return the first spelling of each name, by its folded form."""
    spellings: dict[str, str] = {}
    for name in names:
        spellings.setdefault(fold(name), name)
    return spellings


def level_key(label: str) -> str:
    """Fold a label, and make `1`, `01` and `1.0` one level, as a spreadsheet does."""
    key = fold(label)
    return label_of(float(key)) if len(key) < 16 and _NUMBER.fullmatch(key) else key


def exact_key(label: str) -> str:
    """Return the level key of a code that matches only as written."""
    return unicodedata.normalize("NFC", label.strip())


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a file's first bytes settle, if they do."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    # Digits and separators are ASCII, so in UTF-16 every other byte is zero.
    even, odd = start[:4096:2], start[1:4096:2]
    for encoding, zeros, others in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if zeros.count(0) > len(zeros) / 4 > 4 * others.count(0):
            return encoding
    return None
