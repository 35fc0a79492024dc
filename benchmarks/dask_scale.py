"""``prepare`` on 100 million simulated rows of Parquet, through Dask, in under 2 GB.

Run with ``python benchmarks/dask_scale.py``. It needs about 2.5 GB in the temporary folder.
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import dask.dataframe as dd
from _timing import peak_megabytes, target
from prepare_speed import ROLES, simulated_rows

import bayestts as bt

FILES, ROWS = 100, 1_000_000
# Each thread holds one partition, so the peak grows with their number and not with the rows.
THREADS = 2


def write(folder: str) -> tuple[int, float]:
    """Write the files, and return their deaths and person-time."""
    deaths, years = 0, 0.0
    for number in range(FILES):
        rows = simulated_rows(ROWS, number)[["age", "years", "outcome", "entry"]]
        rows.to_parquet(Path(folder, f"{number:03}.parquet"))
        deaths += int((rows["outcome"] != "alive").sum())
        years += (rows["years"] - rows["entry"]).sum()
    return deaths, years


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # Another process writes them, so that the peak is that of reading and binning.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as writer:
            deaths, years = writer.submit(write, folder).result()
        start = time.perf_counter()
        with dask.config.set(scheduler="threads", num_workers=THREADS):
            data = bt.prepare(dd.read_parquet(folder), **ROLES, entry="entry")
        elapsed = time.perf_counter() - start
    detail = f"({FILES * ROWS:,} rows in {elapsed:.0f} s, {THREADS} threads)"
    target("Peak memory, MB", peak_megabytes(), at_most=2000, detail=detail)
    lost = data.report[["events", "person_time"]].sum()
    target(
        "Deaths unaccounted for", abs(deaths - data.events.sum().item() - lost.events), at_most=0
    )
    error = abs((data.exposure.sum().item() + lost.person_time) / years - 1)
    target("Relative error in person-time", error, at_most=1e-10)


if __name__ == "__main__":
    main()
