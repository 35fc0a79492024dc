"""Every size in docs/limits.md, at the limit and just over it, in a process with 4 GB of memory.

At the limit the work runs. Over it, it is refused. A refusal must
come within seconds. The data are simulated.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from _timing import ONE_THREAD, peak_megabytes, target

import bayestts as bt

MEMORY, SECONDS = 4_096_000_000, 10
ROLES = {"s": "s", "event": "event"}
RANGES = {"u_range": (50, 90), "s_range": (0, 10)}


def people(n: int = 3000, causes: int = 1, **levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"u": rng.uniform(50, 90, n), "s": rng.exponential(8, n)})
    frame["event"] = (1 + np.arange(n) % causes) * (frame["s"] < 10)
    codes = {name: rng.permutation(n) % count for name, count in levels.items()}
    return frame.assign(s=frame["s"].clip(upper=10), x=rng.normal(size=n), **codes)


def binned(frame: pd.DataFrame, rows: int = 8, columns: int = 10, **how: Any) -> bt.LexisData:
    return bt.prepare(frame, u="u", **ROLES, **RANGES, width=(40 / rows, 10 / columns), **how)


def fitted(data: bt.LexisData | None = None, draws: int = 1000, **how: Any) -> bt.HazardFit:
    """Without draws the smoothing is fixed, to save time where the fit is not what is tried."""
    model = bt.HazardModel(data or binned(people()), **{"segments": 3} | how)
    return model.fit(smoothing="bayes" if draws else (1, 1), draws=draws, random_seed=1, cores=1)


def answered(*arguments: Any, **how: Any) -> object:
    fit = fitted(*arguments, **how)
    return fit.cif(u=70, s=5, covariates=fit._fitted.formulas.typical or None)


def with_life_table(strata: int, years: int) -> object:
    cells = [range(strata), range(100), range(2020 - years, 2020)]
    life = pd.MultiIndex.from_product(cells, names=["area", "age", "year"]).to_frame(index=False)
    life["rate"] = 5e-4 + 2e-5 * np.exp(0.1 * life["age"] + life["area"] / 2000)
    frame = people(area=500).assign(year=2005.5)
    fit = fitted(binned(frame, life_table=life, year="year", open_group=(85, 90)), ungroup="joint")
    return fit.standardize(frame, "crude_cif", s=5)


def with_terms(count: int) -> object:
    x = pd.DataFrame(np.random.default_rng(2).normal(size=(3000, count))).add_prefix("x")
    return answered(binned(people().join(x)), covariates=" + ".join(x))


def ungrouped(groups: int) -> object:
    """Its working array has groups x 50 columns x 100 splines x 50 bins."""
    counts = np.random.default_rng(1).poisson(50, (groups, 50))
    model = bt.PCLM(counts, 5 * np.arange(groups + 1), segments=(97, 5))
    return model.fit(draws=100, random_seed=1).counts()


def regression(horizons: int = 5, **how: Any) -> bt.RMTLFit:
    times = np.linspace(1, 9, horizons)
    return bt.RMTLRegression(
        people(), **ROLES, cause=1, horizons=times, covariates="x", **how
    ).fit()


def grid(points: int) -> dict[str, np.ndarray]:
    return {"u": np.linspace(50, 90, 1000), "s": np.linspace(0, 10, -(-points // 1000))}


def drawn(figure: Any) -> None:
    figure.savefig(os.devnull, format="png")


# Each limit, and the work at a size.
CASES: dict[str, tuple[int, Callable[[int], object]]] = {
    "bins along s": (2000, lambda n: answered(binned(people(), 8, n))),
    "bins along u": (2000, lambda n: answered(binned(people(), n, 10))),
    "bins in the grid": (500, lambda n: answered(binned(people(30_000), n, 500))),
    "bins in all": (80, lambda n: answered(binned(people(g=n), 500, 500, by="g"), 0, segments=1)),
    "causes": (30, lambda n: answered(binned(people(causes=n)))),
    "labels": (100, lambda n: binned(people(causes=n - 1), censored=[0, *range(3, n)])),
    "groups": (500, lambda n: answered(binned(people(50_000, g=n), by="g"))),
    "strata": (500, lambda n: with_life_table(n, 20)),
    "rates": (200, lambda n: with_life_table(500, n)),
    "segments": (200, lambda n: answered(binned(people(), 8, 400), segments=(3, n))),
    "coefficients": (47, lambda n: answered(binned(people(30_000), 80, 80), segments=(n, 57))),
    "degree": (5, lambda n: answered(degree=n)),
    "order": (4, lambda n: answered(order=n)),
    "terms": (100, with_terms),
    "levels of a factor": (101, lambda n: answered(binned(people(g=n)), covariates="C(g)")),
    "interaction": (
        6,
        lambda n: answered(covariates=":".join(f"I(x + {k})" for k in range(n))),
    ),
    "segments of tv()": (40, lambda n: answered(covariates=f"tv(x, segments={n})")),
    "segments of s()": (40, lambda n: answered(covariates=f"s(x, segments={n})")),
    "random levels": (2000, lambda n: answered(binned(people(6000, g=n)), covariates="(1 | g)")),
    "coefficients of terms": (
        1000,
        lambda n: answered(binned(people(6000, g=2000, h=n)), covariates="(1 | g) + (1 | h)"),
    ),
    "draws": (1_000_000, lambda n: answered(draws=n)),
    "numbers in draws": (22, lambda n: answered(draws=1_000_000, segments=(17, n))),
    "draws that fit in memory": (6, lambda n: answered(draws=1_000_000, segments=(5, n))),
    "PCLM": (200, ungrouped),
    "horizons": (1000, lambda n: regression(n).effects()),
    "degree of time lost": (5, lambda n: regression(9, degree=n).effects()),
    "points": (5_000_000, lambda n: fitted(draws=100).cif(**grid(n))),
    "numbers in an answer": (500_000, lambda n: fitted().draws("cif", **grid(n))),
    "an answer that fits in memory": (120_000, lambda n: fitted().draws("cif", **grid(n))),
    "a summary that fits in memory": (
        3_016_000,
        lambda n: fitted(binned(people(causes=10)), 0).hazard(**grid(n)),
    ),
    "predictions of time lost": (
        500_000,
        lambda n: regression().predict(people(n), horizon=np.linspace(1, 9, 100)),
    ),
    "aalen_johansen": (
        1_000_000,
        lambda n: bt.aalen_johansen(people(causes=20), **ROLES, at=np.linspace(0, 10, n)),
    ),
    "cells of a table": (1_000_000, lambda n: bt.table(fitted(draws=9).cif(**grid(n)))),
    "panels": (120, lambda n: drawn(fitted(binned(people(g=n), by="g"), 0).plot.surface())),
    "curves": (28, lambda n: drawn(fitted().plot.cif(u=np.linspace(50, 90, n)))),
    "curves of time lost": (20, lambda n: drawn(regression().plot.predict(people(n)))),
}
AT, OVER = 0, 1
# The two largest limits need more than 4 GB. So they are only exceeded, and what does fit is run.
SIDES = {
    "numbers in draws": [OVER],
    "numbers in an answer": [OVER],
    "draws that fit in memory": [AT],
    "an answer that fits in memory": [AT],
    "a summary that fits in memory": [AT],
}


def attempt(name: str, size: int) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    try:
        CASES[name][1](size)
        outcome = "ran"
    except bt.DataError as error:
        outcome = f"refused: {error}"
    print(f"{time.perf_counter() - start:.1f} {peak_megabytes():.0f} {outcome}")


def main(names: list[str]) -> None:
    faults = 0
    for name in names:
        for over in SIDES.get(name, (AT, OVER)):
            command = [sys.executable, __file__, name, "--size", str(CASES[name][0] + over)]
            done = subprocess.run(
                command, text=True, capture_output=True, env=os.environ | ONE_THREAD
            )
            last = done.stderr.strip().rpartition("\n")[2]
            took, peak, outcome = (done.stdout.strip() or f"nan nan {last}").split(" ", 2)
            in_time = outcome.startswith("refused") and float(took) < SECONDS
            sound = in_time if over else outcome == "ran"
            faults += not sound
            words = f"{name}, {'over' if over else 'at'} the limit: {took} s, {peak} MB, {outcome}"
            print("     " if sound else "FAULT", words[:200], flush=True)
    target("Limits that are untrue", faults, at_most=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--size", type=int, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.size is None:
        main(chosen.names)
    else:
        attempt(chosen.names[0], chosen.size)
