"""The watchdog is a process that ends its parent's children if the parent dies, as by `kill -9`.

The parent writes each child's pid to the watchdog's input, which the system closes when the parent
dies. A parent-death signal would reach only the children, and not nginx's workers or Ray's.
"""

import sys
from collections.abc import Iterable

from .descendants import Descendants

_MAX_GRACE_SECONDS = 4


def watch(pids: Iterable[str], grace: float) -> None:
    descendants = Descendants()
    for pid in descendants.surveying(pids):
        descendants.add(int(pid))
    descendants.end(min(grace, _MAX_GRACE_SECONDS))


if __name__ == "__main__":
    watch(sys.stdin, float(sys.argv[1]))
