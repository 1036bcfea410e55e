"""This module limits BLAS to one thread on small matrices, where more cost more than they save."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

LARGE_CELLS = 200_000
"""From this size, a pass over a table outweighs the fixed costs of making one."""


def one_blas_thread(is_wanted: bool = True) -> AbstractContextManager[object]:
    # The limit is the process's. A thread that restored another's limit of 1 would leave it there.
    if not is_wanted or all(pool.num_threads == 1 for pool in _blas().lib_controllers):
        return nullcontext()
    limit: AbstractContextManager[object] = _blas().limit(limits=1)
    return limit


@cache
def _blas() -> ThreadpoolController:
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")
