"""``fit()`` beside ``sample()`` where the posterior is far from a Gaussian.

The distance is the mean, over the estimates and 95% limits of risks and log hazard ratios, in
posterior sds. ``sample()`` makes its first two attempts at most, so its time is a lower bound.
Where it diverges, its own error can exceed that of ``fit()``; ``--long`` gives a better reference.
"""

import argparse
import os
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from _hard_cases import CASES, answers
from _studies import spread
from _timing import target


def distance(found: dict[str, np.ndarray], exact: dict[str, np.ndarray]) -> float:
    errors = [np.abs(found[name] - x)[[0, 2, 3]] / x[1] for name, x in exact.items()]
    return float(np.hstack(errors).mean())


def run(name: str, long: bool) -> dict[str, Any]:
    """Times are CPU seconds, with the chains on one core."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case, start = CASES[name](), time.process_time()
        fit = case.model.fit(random_seed=1)
        row = {"fit, s": time.process_time() - start, **fit.summary().iloc[0]}
        warned = any("sample()" in str(x.message) for x in caught)
        how = {"cores": 1, "progressbar": False, "random_seed": 1}
        case.model.sample(draws=4, tune=1, chains=1, target_accept=0.8, **how)  # compiles
        start = time.process_time()
        for accept, draws in [(0.99, 6000)] if long else [(0.8, 1000), (0.95, 1000)]:
            exact = case.model.sample(draws=draws, target_accept=accept, **how)
            if not exact.summary()["divergences"].any():
                break
        seconds = time.process_time() - start
        row = {key: row[key] for key in ("events", "laplace_gap", "sweeps", "fit, s")} | {
            "sample, s": seconds,
            "its ESS": exact.summary()["ess_bulk"].min(),
            "divergences": exact.summary()["divergences"].max(),
            "warned": warned,
            "distance": distance(answers(fit, case), answers(exact, case)),
        }
    print(name, {key: round(float(x), 2) for key, x in row.items()}, flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--long", action="store_true")
    chosen = parser.parse_args()
    rows = spread(run, [(name, chosen.long) for name in chosen.cases], chosen.cores, chunk=1)
    table = pd.DataFrame(rows, chosen.cases)
    print(table.round(2).to_string())
    target("The worst distance", table.query("not warned")["distance"].max(), at_most=0.15)
    target("The share that warn", table["warned"].mean(), at_most=0.1)
    # sample() can share its chains among the cores, and fit() cannot.
    shares = table["fit, s"] / (table["sample, s"] / min(os.cpu_count() or 1, 4))
    target("The time over sample()'s, at worst", shares.max(), at_most=0.5, detail=shares.idxmax())
