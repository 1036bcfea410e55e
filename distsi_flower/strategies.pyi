from strategies import *  # noqa: F403  (lets type checkers follow package-dir in pyproject.toml)
