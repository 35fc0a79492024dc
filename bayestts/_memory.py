"""Refuse at once what this process could never hold, and not after minutes of work."""

import os
from contextlib import suppress
from pathlib import Path

from ._errors import DataError

# What Python, the libraries and the data may take beside the large arrays.
_RESERVE = 1.2e9


def memory_limit() -> float:
    """In bytes: the least of the machine's, its container's and the process's, where known."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has neither of these
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in "memory.max", "memory/memory.limit_in_bytes":
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(x for x in limits if x > 0)


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """``numbers`` counts the working copies too."""
    needed = 8 * numbers + _RESERVE
    if needed > 1.25 * _RESERVE and needed > (limit := memory_limit()):
        raise DataError(
            f"{what} would take about {needed / 1e9:.1f} GB of memory, and there are "
            f"{limit / 1e9:.1f}. {remedy}"
        )
