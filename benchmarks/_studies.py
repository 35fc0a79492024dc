"""What the simulation studies share: their command line, and runs spread over the cores."""

import argparse
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
from _timing import run_r

import bayestts as bt

REGISTRY_SEGMENTS = 13, 7


def options(description: str | None, runs: int, methods: Sequence[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    if methods:
        parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    return parser.parse_args()


def spread(
    work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], cores: int, chunk: int = 4
) -> list[Any]:
    """``work(*job)`` for each job. Each job seeds itself, so ``cores`` changes nothing."""
    if cores == 1:
        return [work(*job) for job in jobs]
    with ProcessPoolExecutor(cores, mp_context=get_context("spawn")) as pool:
        return list(pool.map(work, *zip(*jobs, strict=True), chunksize=chunk))


def r_data(package: str, name: str) -> pd.DataFrame:
    """A data set of an R package. Only those of survival may be bundled."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        run_r(f'library({package}); data({name}); write.csv({name}, "{path}"); cat(0)')
        return pd.read_csv(path, index_col=0)


def registry_data(women: pd.DataFrame, **more: Any) -> bt.LexisData:
    """The simulated registry in the competing-risks paper's 50 x 21 bins."""
    bins = {"width": (1, 0.5), "u_range": (50, 100), "s_range": (0, 10.5)}
    return bt.prepare(women, u="age", s="years", event="outcome", censored="alive", **bins, **more)


def colon_data() -> bt.LexisData:
    """The colon data in the smooth-hazards paper's 77 x 91 bins."""
    columns = {"u": "recurrence_day", "s": "days_after", "event": "died"}
    bins = {"width": 30, "u_range": (0, 2310), "s_range": (0, 2730)}
    return bt.prepare(bt.datasets.colon_recurrence(), **columns, **bins)
