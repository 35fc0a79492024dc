"""Worker processes that help this one through a list of jobs.

The solver holds the interpreter's lock most of the time, which is why threads would not do.
Loky's processes need no ``__main__`` guard in the user's script, and work in notebooks.
"""

import atexit
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, TypeVar

T = TypeVar("T")
IDLE_SECONDS = 60

# This package's own pool, with its size, by process: a forked child cannot use its parent's.
_pools: dict[int, tuple[Any, int]] = {}
_pool_lock = threading.Lock()


def share(
    work: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    workers: int,
    show: Callable[[float], None],
) -> list[T]:
    """``work(*job)`` for each job, in order.

    This process starts at once, and workers join in when they are ready, so a short list never
    waits for one. A job that fails elsewhere is redone here: a lost worker then costs only time,
    and a real error is raised with its own traceback.
    """
    waiting, lock = deque(range(len(jobs))), threading.Lock()
    results: dict[int, T] = {}
    remote: dict[int, Future[T]] = {}

    def feed(pool: Any, previous: Future[Any]) -> None:
        with suppress(Exception):
            while previous.exception() is None:
                with lock:
                    if not waiting:
                        return
                    index = waiting.pop()
                    previous = remote[index] = pool.submit(work, *jobs[index])

    def take() -> int | None:
        with lock:
            return waiting.popleft() if waiting else None

    pool, started = _start(workers, work.__module__) if workers else (None, [])
    try:
        for future in started:
            threading.Thread(target=feed, args=(pool, future), daemon=True).start()
        while (index := take()) is not None:
            results[index] = work(*jobs[index])
            show(len(results) + sum(future.done() for future in list(remote.values())))
        while wait(remote.values(), timeout=0.2).not_done:  # short waits let Ctrl-C in everywhere
            show(len(results) + sum(future.done() for future in remote.values()))
    except BaseException:
        with lock:
            waiting.clear()
        if not all(future.done() for future in remote.values()):
            _stop(pool, kill=True)
        raise
    for index in sorted(set(range(len(jobs))) - set(results)):
        done = index in remote and remote[index].exception() is None
        results[index] = remote[index].result() if done else work(*jobs[index])
    return [results[index] for index in range(len(jobs))]


def _start(workers: int, module: str) -> tuple[Any, list[Future[None]]]:
    """The pool, and for each worker a job that ends when it is ready; none if none can start."""
    import loky

    for _ in range(2):  # a pool that has lost a worker refuses jobs, and is replaced
        pool = None
        try:
            with _pool_lock:
                pool, size = _pools.get(os.getpid(), (None, 0))
                if size < workers:
                    if pool is not None:
                        pool.shutdown(wait=False)
                    pool = loky.ProcessPoolExecutor(workers, timeout=IDLE_SECONDS)
                    _pools[os.getpid()] = pool, workers
                    atexit.register(_stop, pool, kill=False)  # before the modules are torn down
                with _deaf_children():
                    return pool, [pool.submit(_load, module) for _ in range(workers)]
        except (OSError, RuntimeError):  # as in a sandbox without semaphores
            _stop(pool, kill=False)
    return None, []


def _stop(pool: Any, *, kill: bool) -> None:
    if pool is None:
        return
    with _pool_lock:
        if _pools.get(os.getpid(), (None,))[0] is pool:
            del _pools[os.getpid()]
    pool.shutdown(wait=kill, kill_workers=kill)


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes started in here ignore Ctrl-C, which a terminal sends to them as well."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _load(module: str) -> None:
    import_module(module)
