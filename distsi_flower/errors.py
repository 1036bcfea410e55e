"""The faults that a user can meet. Each message gives the cause and the remedy."""

import difflib
from collections.abc import Iterable

SEE_SITE_LOG = "The site's private log has the detail (for your own files, add `--site-logs DIR`)."


class DistSIError(Exception):
    """A study could not be completed."""

    exit_code = 3


class InputError(DistSIError, ValueError):
    """The study or its data must change."""

    exit_code = 2


class DataError(InputError):
    """A fault in a site's table. `detail` may quote cells, so it goes only to the site's log."""

    def __init__(self, message: str, *, detail: str) -> None:
        super().__init__(f"{message} {SEE_SITE_LOG}")
        self.detail = detail


class FederationError(DistSIError):
    """A site, or the engine that carries the messages, failed."""


class ConvergenceError(DistSIError):
    """A solver stopped short of its answer, so there is no number to report."""

    @classmethod
    def of(cls, solver: str) -> "ConvergenceError":
        return cls(
            f"{solver} did not converge, so no estimate is reported. Raise `penalty`, or remove "
            "predictors that nearly copy one another or nearly decide the outcome."
        )


ERRORS: dict[str, type[DistSIError]] = {
    error.__name__: error for error in (InputError, FederationError, ConvergenceError)
}
"""By name, to raise a fault again on the far side of a process boundary."""


def error_name(error: DistSIError) -> str:
    """The key in `ERRORS` of this error's kind."""
    return next(name for name, kind in ERRORS.items() if isinstance(error, kind))


def quoted(names: Iterable[str], most: int = 8) -> str:
    """List names for a message, shortened when there are many."""
    listed = [repr(name) for name in names]
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or nothing if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(wrong.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
