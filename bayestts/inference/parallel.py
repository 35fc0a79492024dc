"""Run independent jobs on several cores, or on the user's executor.

The solver holds the interpreter's lock most of the time, so the cores need processes of their own.
Those of loky work in notebooks, and need no ``__main__`` guard in the user's script.
"""

import multiprocessing
import signal
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future
from contextlib import closing
from typing import TypeVar

from .._arguments import core_count
from .._errors import DataError
from .._progress import progress

T = TypeVar("T")
# The arguments of one call.
Job = tuple
# Each job's place in the list with its result, in the order in which they are done.
Finished = Generator[tuple[int, T], None, None]

# Workers are kept for the next fit, until they have been idle for this long.
IDLE_SECONDS = 60
# A worker holds the job that it does and its next one, as it gets none while this process is busy.
JOBS_IN_HAND = 2


def run(
    work: Callable[..., T],
    jobs: Sequence[Job],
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
    workers = _worker_count(cores, len(jobs))
    if executor is not None:
        finished = _on_executor(work, jobs, executor)
    elif workers:
        finished = _with_workers(work, jobs, workers)
    else:
        finished = ((place, work(*job)) for place, job in enumerate(jobs))

    results = {}
    with_bar = progressbar and len(jobs) > 1
    with closing(finished), progress("Fitting groups", len(jobs), with_bar) as show:
        for place, result in finished:
            results[place] = result
            show(len(results))
    return [results[place] for place in range(len(jobs))]


def _worker_count(cores: int | None, jobs: int) -> int:
    """How many processes to start beside this one."""
    # By default none for one or two jobs, nor inside someone else's pool of processes.
    if cores is None and (jobs <= 2 or multiprocessing.parent_process() is not None):
        return 0
    wanted = min(core_count(cores), jobs) - 1
    return 0 if multiprocessing.current_process().daemon else wanted  # a daemon has no children


def _on_executor(work: Callable[..., T], jobs: Sequence[Job], executor: Executor) -> Finished[T]:
    """Leave all the jobs to the user's executor."""
    futures = [executor.submit(work, *job) for job in jobs]
    try:
        for place, future in enumerate(futures):
            yield place, future.result()
    finally:
        for future in futures:
            future.cancel()


def _with_workers(work: Callable[..., T], jobs: Sequence[Job], workers: int) -> Finished[T]:
    """Do jobs here, and before each one hand some of the others to the workers."""
    import loky

    pool = loky.get_reusable_executor(workers, timeout=IDLE_SECONDS, initializer=_ignore_ctrl_c)
    waiting = deque(range(len(jobs)))
    handed_out: dict[int, Future[T]] = {}
    try:
        while waiting:
            next_here = waiting.popleft()
            while len(handed_out) < workers * min(JOBS_IN_HAND, len(waiting)):
                place = waiting.popleft()
                handed_out[place] = pool.submit(work, *jobs[place])
            yield next_here, work(*jobs[next_here])
            for place in list(handed_out):
                if handed_out[place].done() or not waiting:
                    yield place, handed_out[place].result()
                    del handed_out[place]
    finally:
        if handed_out:  # after an error or Ctrl-C
            pool.shutdown(kill_workers=True)


def _ignore_ctrl_c() -> None:
    """A terminal sends Ctrl-C to the workers too. It is for the main process to stop them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
