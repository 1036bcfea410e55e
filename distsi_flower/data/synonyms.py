"""The many ways to write yes and no."""

from collections.abc import Collection, Sequence

from .patterns import is_numeral

YES = ("yes", "true", "y", "t", "1")
NO = ("no", "false", "n", "f", "0")


def yes_no_groups(sites: Sequence[Collection[str]]) -> list[tuple[str, ...]]:
    """Of the level keys that each site has, those that mean yes and those that mean no.

    There are none where the words could mean something else: 1 beside 2, or F beside M.
    """
    keys = {key for site in sites for key in site}
    if any(is_numeral(key) for key in keys - {"0", "1"}):
        return []
    if not {"t", "f"} <= keys:
        keys -= {"t", "f"}
    groups = [tuple(word for word in words if word in keys) for words in (YES, NO)]
    for site in sites:
        if any(sum(len(word) == 1 and word in site for word in group) > 1 for group in groups):
            return []
    return [group for group in groups if group]
