"""The centre's side of Flower: the `DistSI` strategy, and a ServerApp that runs it."""

from .distsi import DistSI
from .server_app import app

__all__ = ["DistSI", "app"]
