"""Coverage of the intervals for states with returns, in simulated cohorts of 500 people.

They start well or ill, and move back and forth. A gamma frailty with variance 1 multiplies each
person's hazard of falling ill, and the model is not told of it. Given the frailty the process is a
Markov chain, so the truth is a mean of matrix exponentials.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from _studies import options, spread
from _timing import target
from scipy.linalg import expm

import bayestts as bt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from state_cohorts import BACK_AND_FORTH, WITH_STATE, returning

STATES = ["well", "ill", "dead"]
TIMES = np.array([0.5, 1, 2, 3, 5, 7])
STARTS = {"observed": [0.6, 0.4, 0], "well": [1, 0, 0], "ill": [0, 1, 0]}
QUANTITIES = "occupation", "time_in_state", "mean_entries"


def truth(start: list[float]) -> np.ndarray:
    """(quantity, state, time), by Gauss-Laguerre quadrature over the frailty."""
    values = np.zeros((len(QUANTITIES), len(STATES), len(TIMES)))
    for frailty, weight in zip(*np.polynomial.laguerre.laggauss(60), strict=True):
        rates = BACK_AND_FORTH * [1, frailty, 1]
        generator = rates - np.diag(rates.sum(axis=1))
        with_areas = np.block([[generator, np.eye(3)], [np.zeros((3, 6))]])
        both = np.array([start @ expm(with_areas * time)[:3] for time in TIMES])
        occupation, time_in_state = np.hsplit(both, 2)
        values += weight * np.array([occupation.T, time_in_state.T, (time_in_state @ rates).T])
    return values


def limits(seed: int) -> tuple[np.ndarray, bool]:
    """The limits (start, quantity, lower or upper, state, time), and whether the fit warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = bt.MultiStateModel(returning(500, seed, frailty=1), **WITH_STATE)
        fit = model.fit(draws=500, random_seed=seed, cores=1)
    by_quantity = [
        getattr(fit, quantity)(s=TIMES, given=[None, "well", "ill"])
        .sel(state=STATES)[["lower", "upper"]]
        .to_dataarray()
        .transpose("given", ...)
        for quantity in QUANTITIES
    ]
    return np.stack(by_quantity, axis=1), bool(caught)


if __name__ == "__main__":
    chosen = options(__doc__, runs=100)
    runs = spread(limits, [(seed,) for seed in range(chosen.runs)], chosen.cores, chunk=1)
    lower, upper = np.moveaxis([run[0] for run in runs], 3, 0)
    true = np.array([truth(start) for start in STARTS.values()])
    coverage = ((lower <= true) & (true <= upper)).mean(axis=0)
    for start, by_quantity in zip(STARTS, coverage, strict=True):
        for quantity, covered in zip(QUANTITIES, by_quantity, strict=True):
            detail = f"worst {covered.min():.2f}"
            target(f"{start}, {quantity}", covered.mean(), at_least=0.93, detail=detail)
    print(f"warned: {np.mean([run[1] for run in runs]):.0%}")
