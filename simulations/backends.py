"""A backend runs an experiment's tasks in parallel: in processes on this machine, or on Ray."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from joblib import Parallel, delayed, parallel_config

from distsi_flower.processes.sandbox import private_environment, private_home, require_ray
from distsi_flower.stats.threads import one_blas_thread

T = TypeVar("T")

# Ray's backend cannot hand results back as they come, so progress is saved between batches.
_TASKS_PER_RAY_WORKER = 8


def in_parallel(tasks: Sequence[Callable[[], T]], backend: str, jobs: int | None) -> Iterator[T]:
    """Yield the tasks' results, in any order."""
    calls = [delayed(_on_one_thread)(task) for task in tasks]
    if not calls:
        return
    if backend == "processes":
        with parallel_config("loky", inner_max_num_threads=1):
            yield from Parallel(jobs or -1, return_as="generator_unordered")(calls)
        return
    with _ray() as cores, parallel_config("ray"), Parallel(jobs or cores) as parallel:
        size = _TASKS_PER_RAY_WORKER * (jobs or cores)
        for start in range(0, len(calls), size):
            yield from parallel(calls[start : start + size])


def _on_one_thread(task: Callable[[], T]) -> T:
    """Run a task on one BLAS thread. More would contend, and would change the rounding."""
    with one_blas_thread():
        return task()


@contextmanager
def _ray() -> Iterator[int]:
    """Join the cluster that RAY_ADDRESS names, or start a private one, and yield its cores."""
    require_ray("`backend: ray`")
    before = dict(os.environ)
    with private_home() as home:
        if before.get("RAY_ADDRESS", "local") == "local":
            os.environ.update(private_environment(home))
        import ray
        from ray.util.joblib import register_ray

        try:
            ray.init(include_dashboard=False, log_to_driver=False, logging_level=logging.ERROR)
            register_ray()  # type: ignore[no-untyped-call]
            yield int(ray.cluster_resources()["CPU"])  # type: ignore[no-untyped-call]
        finally:
            ray.shutdown()
            os.environ.clear()
            os.environ.update(before)
