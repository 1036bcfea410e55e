"""This module says which release of the package is running."""

from functools import cache
from importlib.metadata import version


@cache
def installed_release() -> str:
    return version("distsi-flower")
