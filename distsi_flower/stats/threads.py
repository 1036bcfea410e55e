"""On small matrices, BLAS's threads cost far more than they save."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

LARGE_CELLS = 500_000


def one_blas_thread(is_wanted: bool = True) -> AbstractContextManager[object]:
    limit: AbstractContextManager[object] = _pools().limit(limits=1) if is_wanted else nullcontext()
    return limit


@cache
def _pools() -> ThreadpoolController:
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")
