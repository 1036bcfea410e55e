"""Selective inference with distributed data (Liu and Panigrahi, JMLR 2025), on Flower.

Start with `analyze`, which takes a DataFrame for each site and returns `Results`. `Study` lists
the keys that describe an analysis, and `DistSI` runs one on Flower.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distsi_flower.api.analysis import analyze
    from distsi_flower.api.lottery import lottery
    from distsi_flower.api.selective_lasso import SelectiveLasso
    from distsi_flower.errors import ConvergenceError, DistSIError, FederationError, InputError
    from distsi_flower.results.lottery import LotteryResults
    from distsi_flower.results.study import Results, load_results
    from distsi_flower.strategies import DistSI
    from distsi_flower.study import Study, load_study

    __version__: str

__all__ = [
    "ConvergenceError",
    "DistSI",
    "DistSIError",
    "FederationError",
    "InputError",
    "LotteryResults",
    "Results",
    "SelectiveLasso",
    "Study",
    "analyze",
    "load_results",
    "load_study",
    "lottery",
]

# Imported on first use: Flower and pandas are slow to load, and most callers need only one.
_HOMES = {
    "ConvergenceError": "errors",
    "DistSI": "strategies",
    "DistSIError": "errors",
    "FederationError": "errors",
    "InputError": "errors",
    "LotteryResults": "results.lottery",
    "Results": "results.study",
    "SelectiveLasso": "api.selective_lasso",
    "Study": "study",
    "analyze": "api.analysis",
    "load_results": "results.study",
    "load_study": "study",
    "lottery": "api.lottery",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        from distsi_flower.release import installed_release

        return installed_release()
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
