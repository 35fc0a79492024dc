"""``prepare`` on 1 and 10 million simulated rows: its time must grow no faster than the rows.

Run with ``python benchmarks/prepare_speed.py``.
"""

import statistics
from functools import partial

import numpy as np
import pandas as pd
from _timing import seconds, target

import bayestts as bt

ROLES = {"u": "age", "s": "years", "event": "outcome", "censored": "alive"}
CASES = {
    "plain": {},
    "late entry, weights and 12 groups": {"entry": "entry", "weights": "count", "by": "region"},
}


def simulated_rows(n: int, seed: int) -> pd.DataFrame:
    """Rows like a registry's, with constant hazards so that they are quick to make."""
    rng = np.random.default_rng(seed)
    exits = rng.exponential([[40], [25]], (2, n))
    times = np.vstack([exits, rng.uniform(4.5, 10.5, n)])
    years = times.min(axis=0)
    labels = pd.Categorical.from_codes(times.argmin(axis=0), ["cancer", "other", "alive"])
    return pd.DataFrame(
        {
            "age": 50 + 50 * rng.beta(1.3, 2.4, n),
            "years": years,
            "outcome": pd.Series(labels).astype(str),
            "entry": years * np.maximum(rng.uniform(-1, 1, n), 0),
            "count": rng.integers(1, 4, n),
            "region": rng.integers(12, size=n),
        }
    )


def main() -> None:
    frames = simulated_rows(1_000_000, 1), simulated_rows(10_000_000, 2)
    for name, options in CASES.items():
        calls = [partial(bt.prepare, frame, **ROLES, **options) for frame in frames]
        # In turns, so that a change in the machine's load falls on both sizes.
        rounds = [(seconds(calls[0], 5), seconds(calls[1], 1, warm=False)) for _ in range(5)]
        small, large = map(statistics.median, zip(*rounds, strict=True))
        detail = f"({small:.3f} s and {large:.3f} s)"
        target(f"10 million rows over 1 million, {name}", large / small, at_most=12, detail=detail)


if __name__ == "__main__":
    main()
