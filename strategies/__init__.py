"""The centre's side of Flower is the `DistSI` strategy, and a ServerApp that runs it."""

from .distsi import DistSI
from .server_app import app

__all__ = ["DistSI", "app"]
