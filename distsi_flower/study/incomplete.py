"""This module decides when `init` and `check` suggest `incomplete: indicate`."""

from collections.abc import Sequence

_COSTLY_SHARE = 0.2


def dropping_costs_much(sites: Sequence[tuple[int, int]]) -> bool:
    """Say whether dropping takes a fifth of all rows, or most of a site's, from (lost, rows)."""
    lost, rows = sum(own for own, _ in sites), sum(total for _, total in sites)
    return lost > _COSTLY_SHARE * rows or any(2 * own > total for own, total in sites)
