"""Hold BLAS to one thread while the solver runs: on matrices this small, more are far slower."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# One entry for each call of ``one_thread`` that is under way. The first holds the limit.
_calls: list[ExitStack] = []


@cache
def _controller() -> ThreadpoolController:
    """Made once, as it has to search the loaded libraries."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Inside this, BLAS uses one thread.

    The limit belongs to the whole process, and calls may be nested or come from several threads. So
    the first to enter sets it, and the last to leave restores it.
    """
    with _lock:
        call = ExitStack()
        if not _calls:
            call.enter_context(_controller().limit(limits=1, user_api="blas"))
        _calls.append(call)
    try:
        yield
    finally:
        with _lock:
            _calls.pop().close()
