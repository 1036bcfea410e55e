"""A site's side of Flower: the ClientApp that wraps its private data."""

from .client_app import app, make_client_app

__all__ = ["app", "make_client_app"]
