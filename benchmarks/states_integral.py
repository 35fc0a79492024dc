"""The probabilities of the states, against a very fine integral of the same fit's hazards.

The simulated cohorts have skewed times of entry and skewed stays. Half have returns, and a third
have moves that come at once.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from _studies import options, spread
from _timing import target

import bayestts as bt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from state_cohorts import ROLES, at_centre, skewed, slow_occupation

TIMES = np.array([0.002, 0.01, 0.03, 0.1, 0.25, 0.5, 1, 2, 4, 8, 12])


def largest_error(seed: int) -> float:
    rows = skewed(seed)
    with warnings.catch_warnings(action="ignore"):
        fit = at_centre(bt.MultiStateModel(rows, **ROLES).fit(draws=0, random_seed=seed, cores=1))
    times = TIMES[rows["stop"].max() > TIMES]
    return float(abs(fit.occupation(s=times)["estimate"] - slow_occupation(fit, times)).max())


if __name__ == "__main__":
    chosen = options(__doc__, runs=50)
    errors = spread(largest_error, [(seed,) for seed in range(chosen.runs)], chosen.cores, chunk=1)
    detail = f"in cohort {np.argmax(errors)}; median {np.median(errors):.5f}"
    target("the largest error", max(errors), at_most=0.002, detail=detail)
