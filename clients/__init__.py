"""A site's side of Flower is the ClientApp, which wraps its private data."""

from .client_app import app, make_client_app

__all__ = ["app", "make_client_app"]
