"""The folder of compiled code, which holds no data and stays under a fixed size."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pytensor
from pytensor.link.numba import cache as numba_cache

MAX_BYTES = 500_000_000


@contextmanager
def cache_folder() -> Iterator[Path]:
    """Meanwhile PyTensor keeps its machine code there too, apart from that of other programs."""
    folder, before = Path(pytensor.config.base_compiledir, "bayestts"), numba_cache.NUMBA_CACHE_PATH
    folder.mkdir(parents=True, exist_ok=True)
    numba_cache.NUMBA_CACHE_PATH = folder
    try:
        yield folder
    finally:
        numba_cache.NUMBA_CACHE_PATH = before
        _trim(folder)


def _trim(folder: Path) -> None:
    """Keep the newest files. An earlier release's graphs, which could hold data, all go."""
    files, total = [], 0
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be trimming too
            found = path.stat()
            files.append((found.st_mtime, found.st_size, path))
    stale = list(folder.parent.glob("*/bayestts-*.pickle"))
    for _, size, path in sorted(files, reverse=True):
        total += size
        stale += [path] * (total > MAX_BYTES)
    for path in stale:
        with suppress(OSError):
            path.unlink()
