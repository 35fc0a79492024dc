"""Run independent jobs on several cores, or on the user's executor."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

from .._arguments import core_count
from .._errors import DataError
from .._progress import progress
from . import workers

T = TypeVar("T")


def run(
    work: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    *,
    cores: int | None,
    executor: Executor | None,
    progressbar: bool,
) -> list[T]:
    """``work(*job)`` for each job, in order."""
    if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not isinstance(executor, Executor):
        raise DataError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    count = _worker_count(cores, len(jobs))
    with progress("Fitting groups", len(jobs), progressbar and len(jobs) > 1) as show:
        if executor is None:
            return workers.share(work, jobs, count, show)
        futures = [executor.submit(work, *job) for job in jobs]
        try:
            results = []
            for future in futures:
                results.append(future.result())
                show(len(results))
            return results
        finally:
            for future in futures:
                future.cancel()


def _worker_count(cores: int | None, jobs: int) -> int:
    """How many processes to start beside this one."""
    # By default none for one or two jobs, nor inside someone else's pool of processes.
    if cores is None and (jobs <= 2 or multiprocessing.parent_process() is not None):
        return 0
    wanted = min(core_count(cores), jobs) - 1
    return 0 if multiprocessing.current_process().daemon else wanted  # a daemon has no children
