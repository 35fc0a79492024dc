"""Simulated states: the time of a fit by the size of the cohort, and of questions against the fit.

The questions are at the default times, with the default 1,000 draws.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from _states import ROLES, cohort
from _timing import peak_megabytes, target

import bayestts as bt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from state_cohorts import markov, returning

# Five states, in which four of the moves are rare: 400 people make each about six times.
RARE_MOVES = np.array(
    [
        [0, 0.2, 0.004, 0.05, 0.02],
        [0, 0, 0.1, 0.008, 0.1],
        [0, 0, 0, 0.025, 0.3],
        [0, 0, 0.03, 0, 0.2],
        [0, 0, 0, 0, 0],
    ]
)
QUANTITIES = "occupation", "time_in_state", "ever_entered", "mean_entries"


class Design(NamedTuple):
    """A function from a number of people to their ``rows``, and where they start."""

    rows: Callable[[int], pd.DataFrame]
    start: dict[str, str]


DESIGNS = {
    "illness and death": Design(lambda n: cohort(n, 0, effects=True), {"initial": "well"}),
    "returns": Design(
        lambda n: returning(n, frailty=0.5).assign(arm=lambda rows: rows["id"] % 2),
        {"state": "from"},
    ),
    "rare moves": Design(
        lambda n: markov(n, rates=RARE_MOVES, names=["start", *"abc", "end"]).assign(
            arm=lambda rows: rows["id"] % 2
        ),
        {},
    ),
}


def timed_fit(design: Design, rows: pd.DataFrame) -> tuple[bt.MultiStateFit, float]:
    began = time.perf_counter()
    model = bt.MultiStateModel(rows, **ROLES, **design.start, u="age", covariates="arm + x")
    return model.fit(random_seed=1), time.perf_counter() - began


def contrast_seconds(fit: bt.MultiStateFit, rows: pd.DataFrame, quantity: str) -> float:
    began = time.perf_counter()
    fit.contrast(quantity, {"arm": 1}, {"arm": 0}, population=rows)
    return time.perf_counter() - began


def measure(name: str, design: Design, people: int) -> None:
    _, of_tenth = timed_fit(design, design.rows(people // 10))
    rows = design.rows(people)
    fit, of_fit = timed_fit(design, rows)
    detail = f"{of_tenth:.1f} s and {of_fit:.1f} s"
    target(f"{name}: a tenth over the whole", of_tenth / of_fit, at_most=1, detail=detail)
    of_contrasts = [contrast_seconds(fit, rows, quantity) for quantity in QUANTITIES]
    detail = ", ".join(f"{seconds:.1f}" for seconds in of_contrasts) + " s"
    target("  slowest contrast over the fit", max(of_contrasts) / of_fit, at_most=3, detail=detail)

    rows = design.rows(10 * people)
    fit, of_larger_fit = timed_fit(design, rows)
    of_larger_contrast = contrast_seconds(fit, rows, QUANTITIES[0])
    ratio = (of_larger_fit + of_larger_contrast) / (of_fit + of_contrasts[0])
    detail = f"{of_larger_fit:.1f} s and {of_larger_contrast:.1f} s"
    target("  ten times the people, fit and contrast", ratio, at_most=12, detail=detail)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timed_fit(DESIGNS["returns"], DESIGNS["returns"].rows(300))  # which loads all the code
    for name, design in DESIGNS.items():
        measure(name, design, people=4000 if name == "rare moves" else 3000)
    target("peak MB", peak_megabytes(), at_most=1000)
