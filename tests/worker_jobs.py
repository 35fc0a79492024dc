"""Jobs for worker processes, which import this module to find them."""

import os
import time
from pathlib import Path


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.01)


def meet(folder, parent, action="return"):
    """In the parent, wait until a worker has begun a job, so that both surely take part."""
    if os.getpid() == parent:
        until(lambda: any(Path(folder).iterdir()))
    else:
        Path(folder, str(os.getpid())).touch()
        if action == "die":
            os._exit(1)
    if action == "raise":
        raise ZeroDivisionError("in the job")
    if action == "hang":
        print("working", flush=True)
        until(lambda: False)
    return os.getpid()


def is_running(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True
