"""On small matrices, BLAS's threads cost far more than they save."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController

LARGE_CELLS = 200_000
"""From this size, a pass over a table outweighs the fixed costs of making one."""


@contextmanager
def one_blas_thread(is_wanted: bool = True) -> Iterator[None]:
    # threadpoolctl's own context is too slow to enter for each small Lasso.
    before = [(pool, pool.get_num_threads()) for pool in _pools()] if is_wanted else []
    changed = [(pool, threads) for pool, threads in before if threads != 1]
    for pool, _ in changed:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, threads in changed:
            pool.set_num_threads(threads)


@cache
def _pools() -> list[Any]:
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    import_module("scipy.linalg")
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
