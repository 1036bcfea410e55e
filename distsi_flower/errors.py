"""A user can meet these errors. Each message gives the cause and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

SEE_SITE_LOG = "The site's private log has the detail (for your own files, add `--site-logs DIR`)."


class DistSIError(Exception):
    """A DistSIError says that a study could not be completed. It is the base of our errors.

    The message gives the cause and the remedy.

    Attributes
    ----------
    exit_code : int
        The status with which `distsi` exits: 3, unless a subclass says otherwise.

    Examples
    --------
    >>> from distsi_flower import DistSIError, load_study
    >>> try:
    ...     load_study("absent.yaml")
    ... except DistSIError as error:
    ...     print(error)
    Cannot read absent.yaml: No such file or directory. Check the path.
    """

    exit_code = 3


class InputError(DistSIError, ValueError):
    """An InputError is a fault in the study or its data, which must change.

    It is also a `ValueError`.

    Attributes
    ----------
    exit_code : int
        The status with which `distsi` exits: 2.

    Examples
    --------
    >>> from distsi_flower import InputError, Study
    >>> try:
    ...     Study(family="binomial", sites=["leeds", "york"])
    ... except InputError as error:
    ...     print(error)
    In the call to Study: `outcome` is missing. Add it. For example, `outcome: dead`.
    """

    exit_code = 2


class DataError(InputError):
    """A DataError is a fault in a table. `detail` may quote cells, so only the site logs it."""

    def __init__(self, message: str, *, detail: str) -> None:
        super().__init__(f"{message} {SEE_SITE_LOG}")
        self.detail = detail


class OutcomeCodingError(InputError):
    """An OutcomeCodingError is a fault in how a site codes the outcome.

    The message gives the remedy if every site has the fault, and `if_not_all` if only some do.
    """

    def __init__(self, message: str, *, if_not_all: str) -> None:
        super().__init__(message)
        self.if_not_all = if_not_all


class FederationError(DistSIError):
    """A FederationError is a failure of a site, or of the engine that carries the messages.

    The same study may succeed once the site or the engine is back.

    Attributes
    ----------
    exit_code : int
        The status with which `distsi` exits: 3.

    Examples
    --------
    >>> from distsi_flower import DistSI, FederationError, Study
    >>> strategy = DistSI(Study(outcome="dead", family="binomial", sites=["leeds", "york"]))
    >>> try:
    ...     strategy.results
    ... except FederationError as error:
    ...     print(error)
    There are no results yet. Call `start` first.
    """


class ConvergenceError(DistSIError):
    """A ConvergenceError says that a solver reached no answer, so there is none to report.

    The usual cause is predictors that nearly copy one another, or nearly decide the outcome.

    Attributes
    ----------
    exit_code : int
        The status with which `distsi` exits: 3.

    Examples
    --------
    >>> from distsi_flower import ConvergenceError, analyze, load_study
    >>> try:  # doctest: +SKIP
    ...     results = analyze(load_study("study.yaml"))
    ... except ConvergenceError as error:
    ...     print(error)
    """

    @classmethod
    def of(cls, solver: str) -> "ConvergenceError":
        """Make the error for the solver of this name."""
        return cls(
            f"{solver} did not converge, so no estimate is reported. Raise `penalty`, or remove "
            "predictors that nearly copy one another or nearly decide the outcome."
        )


ERRORS: dict[str, type[DistSIError]] = {
    error.__name__: error for error in (InputError, FederationError, ConvergenceError)
}
"""The errors are listed by name, so that another process can raise one again."""


def error_name(error: DistSIError) -> str:
    """Return the key in `ERRORS` of this error's kind."""
    return next(name for name, kind in ERRORS.items() if isinstance(error, kind))


@contextmanager
def site_log_advice(advice: str) -> Iterator[None]:
    """Give this advice in place of `SEE_SITE_LOG`, in a command that has no `--site-logs`."""
    try:
        yield
    except DistSIError as error:
        error.args = (str(error).replace(SEE_SITE_LOG, advice),)
        raise
