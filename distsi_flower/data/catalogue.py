"""A site's policy decides which columns a study sees. To the study, no other column exists."""

from collections import Counter

from distsi_flower.errors import DataError, InputError
from distsi_flower.phrases import suggestion
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import fold

from .raw import RawTable

_OUTCOME_KEYS = ("outcome", "time", "entry")


class Catalogue:
    """A Catalogue lists the columns a study may use. `positions` and `repeated` go by `fold`."""

    def __init__(self, table: RawTable, policy: Policy) -> None:
        self._names = table.names
        self._allowed = None if policy.columns is None else set(map(fold, policy.columns))
        self._outcomes = (
            self._allowed if policy.outcomes is None else set(map(fold, policy.outcomes))
        )
        keys = list(map(fold, table.names))
        self._all = {key: j for j, key in enumerate(keys) if key}
        self.positions = self._among(self._allowed)
        self.repeated = {key for key, count in Counter(keys).items() if count > 1}

    def find(self, name: str, key: str) -> int:
        """Return the position of a column that the study names under `key`."""
        allowed = self._outcomes if key in _OUTCOME_KEYS else self._allowed
        if allowed is not None and fold(name) not in allowed:
            raise InputError(
                f"The site's policy does not allow {name!r} under `{key}`. Change `{key}`, or ask "
                "the site's data manager."
            )
        if fold(name) not in self._all:
            near = suggestion(name, (self._names[j] for j in self._among(allowed).values()))
            remedy = "" if near else " If the file's header was misjudged, state `header_row`."
            raise DataError(
                f"There is no column {name!r}, which `{key}` names.{near} Correct `{key}`, or give "
                f"the site's own name for it under `rename`.{remedy}",
                detail=f"The columns are {list(self._names[:200])}.",
            )
        return self._all[fold(name)]

    def position_of(self, name: str) -> int:
        """Return the position of a column that `find` has accepted already."""
        return self._all[fold(name)]

    def _among(self, allowed: set[str] | None) -> dict[str, int]:
        return {key: j for key, j in self._all.items() if allowed is None or key in allowed}
