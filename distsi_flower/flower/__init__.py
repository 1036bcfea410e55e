"""This package defines what passes through Flower: the app, its config, messages and output."""

FLOWER_RELEASE = "1.42.0"
"""This is the one release whose private API and log lines we have tested."""
