"""Run independent jobs on several cores, or on the user's executor."""

import multiprocessing
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, wait
from importlib import import_module
from typing import Any, TypeVar

from ._arguments import whole_number
from ._errors import DataError
from ._progress import progress

T = TypeVar("T")
IDLE_SECONDS = 60


def core_count(cores: int | None) -> int:
    """``cores``, or by default as many as this process may use."""
    if cores is not None:
        return whole_number(cores, "cores", 1, 1024)
    import loky

    return int(loky.cpu_count())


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
    workers = 0 if cores is None and len(jobs) == 1 else min(core_count(cores), len(jobs)) - 1
    with progress("Fitting groups", len(jobs), progressbar and len(jobs) > 1) as show:
        if executor is None:
            daemon = multiprocessing.current_process().daemon  # may not have children
            return _share(work, jobs, 0 if daemon else workers, show)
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


def _load(module: str) -> None:
    import_module(module)


def _share(
    work: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    workers: int,
    show: Callable[[float], None],
) -> list[T]:
    """This process works through the jobs too, and workers join in when they have started.

    So a short list never waits for a process to start. The solver holds the interpreter's lock
    most of the time, which is why threads would not do. Loky's processes need no ``__main__``
    guard in the user's script, and end when they have been idle for a while.
    """
    waiting, lock = deque(range(len(jobs))), threading.Lock()
    results: dict[int, T] = {}
    remote: dict[int, Future[T]] = {}

    def hand_out(previous: Future[Any]) -> None:
        with lock:
            if len(waiting) < 2 or previous.cancelled() or previous.exception():
                return
            index = waiting.pop()
            future = remote[index] = pool.submit(work, *jobs[index])
        future.add_done_callback(hand_out)

    if workers and len(jobs) > 2:
        import loky

        pool = loky.get_reusable_executor(workers, timeout=IDLE_SECONDS)
        for _ in range(workers):
            pool.submit(_load, work.__module__).add_done_callback(hand_out)
    try:
        while True:
            with lock:
                if not waiting:
                    break
                index = waiting.popleft()
            results[index] = work(*jobs[index])
            show(len(results) + sum(future.done() for future in list(remote.values())))
    finally:
        with lock:
            waiting.clear()
    wait(remote.values())
    # A job that failed elsewhere is redone here: a lost worker is mended, a real error shows.
    for index in sorted(set(range(len(jobs))) - set(results)):
        done = index in remote and remote[index].exception() is None
        results[index] = remote[index].result() if done else work(*jobs[index])
    return [results[index] for index in range(len(jobs))]
