"""Where a study runs. Each engine carries the same messages between the Coordinator and Sites."""

from collections.abc import Callable

Progress = Callable[[str], None]
