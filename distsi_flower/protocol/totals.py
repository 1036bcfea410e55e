"""Sums become one long whole number, so that masks cancel exactly when the sites' are added.

Each of their numbers takes a slot of 512 bits, in fixed point with 256 after the point. That is
wide enough to keep every digit of a float from 1e-61 to 1e73, so nothing is clipped or scaled.
Addition is modulo 2 to the power of all the bits.
"""

import base64
import math
from collections.abc import Iterable, Sequence

from distsi_flower.errors import InputError

SLOT_BYTES = 64
_FRACTION_BITS = 256
_HALF = 1 << (8 * SLOT_BYTES - 1)

# Beyond the largest number of sites, so that their total fits too.
_HEADROOM_BITS = 12
_LARGEST = math.ldexp(1, 8 * SLOT_BYTES - 1 - _FRACTION_BITS - _HEADROOM_BITS)


def to_integer(numbers: Sequence[float]) -> int:
    """Add up the numbers, each in its own slot. The sign is that of the last that is not zero."""
    if max(map(abs, numbers)) >= _LARGEST:
        raise InputError(
            f"A sum is over {_LARGEST:.0e}, and would overflow its mask. Put the columns with "
            "the largest or smallest values in other units, with `per` or a site's `multiply`."
        )
    slots = (int(math.ldexp(number, _FRACTION_BITS)) + _HALF for number in numbers)
    return _joined(slots) - _joined([_HALF] * len(numbers))


def to_numbers(integer: int, count: int) -> list[float]:
    """Undo `to_integer`, for a sum of its results too."""
    data = _as_bytes(integer + _joined([_HALF] * count), count)
    slots = (data[start : start + SLOT_BYTES] for start in range(0, len(data), SLOT_BYTES))
    return [math.ldexp(int.from_bytes(slot, "little") - _HALF, -_FRACTION_BITS) for slot in slots]


def to_text(integer: int, count: int) -> str:
    return base64.b64encode(_as_bytes(integer, count)).decode()


def from_text(text: str, count: int) -> int:
    """Undo `to_text`, or raise ValueError unless the text holds so many slots."""
    data = base64.b64decode(text, validate=True)
    if len(data) != count * SLOT_BYTES:
        raise ValueError("the length is wrong")
    return int.from_bytes(data, "little")


def _joined(slots: Iterable[int]) -> int:
    return int.from_bytes(b"".join(slot.to_bytes(SLOT_BYTES, "little") for slot in slots), "little")


def _as_bytes(integer: int, count: int) -> bytes:
    size = count * SLOT_BYTES
    return (integer & ((1 << 8 * size) - 1)).to_bytes(size, "little")
