"""What the benchmarks share: clocks, peak memory, R as a peer, and a line per target."""

import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

# R gets the same single BLAS thread as our solver; on problems this small, more only slow it.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def seconds(work: Callable[[], object], repeats: int = 5, warm: bool = True) -> float:
    """The median wall time of ``work``, after one untimed call if ``warm``."""
    if warm:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_megabytes() -> float:
    """The largest resident size that this process has had (Linux).

    ``getrusage`` would give at least the parent's, for a process that a benchmark started.
    """
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def run_r(code: str) -> list[float]:
    """Run R code, and return the numbers on the last line that it prints."""
    if shutil.which("Rscript") is None:
        raise SystemExit("This needs R. On Debian: r-cran-mgcv r-cran-survival r-cran-geepack.")
    done = subprocess.run(
        ["Rscript", "-"], input=code, text=True, capture_output=True, env=os.environ | ONE_THREAD
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def print_blas() -> None:
    """R's times depend much on its library of linear algebra, so a study says which were in use."""
    from threadpoolctl import threadpool_info

    ours = {f"{each['internal_api']} {each['version']}" for each in threadpool_info()}
    of_r = subprocess.check_output(["Rscript", "-e", "cat(sessionInfo()$BLAS)"], text=True)
    print(f"BLAS in Python: {', '.join(sorted(ours))}. In R: {of_r}")


def target(
    name: str,
    value: float,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    detail: str = "",
) -> None:
    """Print a measured figure beside its target."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    bounds = [f"{sign} {x:g}" for sign, x in ((">=", at_least), ("<=", at_most)) if x is not None]
    verdict = "met   " if met else "MISSED"
    print(f"{verdict} {name}: {value:.4g} (target {' and '.join(bounds)}) {detail}", flush=True)
