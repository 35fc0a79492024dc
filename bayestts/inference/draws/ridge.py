"""Bring draws back to the curved ridge on which groups of bins, or intervals, keep their totals.

The data hardly bound the slope inside a wide group, and a Gaussian follows that direction in a
straight line, along which the group's total grows. Large counts make the ridge so thin that chains
could only creep along it.
"""

from typing import Any

import numpy as np

from ...likelihoods.interface import State

# The misfit is a squared distance in posterior sds.
ROUNDS, TOLERANCE = 25, 0.05


def is_curved(state: State, deviations: np.ndarray) -> bool:
    """Whether these straight moves from the mode miss the ridge by a posterior sd, on average."""
    errors = state.nonlinearity(state.parameters + deviations)
    return bool((state.means * errors**2).sum() > len(errors))


def onto_ridge(state: State, factor: Any, straight: np.ndarray) -> np.ndarray:
    """Solve ``x = straight + Cov score_change(e)`` with ``e = nonlinearity(x)`` for each draw.

    That is the mode's linear response to the error e in the cells' log-rates. The fixed point in e
    is found by a damped iteration, whose step length follows the secant method.
    """
    best = straight.copy()

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (state.means * a * b).sum(axis=(1, 2))

    gap = state.nonlinearity(straight)
    assumed, misfit, pace = np.zeros_like(gap), inner(gap, gap), np.ones(len(gap))
    for _ in range(ROUNDS):
        if not len(rows := np.flatnonzero(misfit > TOLERANCE)):
            break
        guess = assumed[rows] + pace[rows, None, None] * gap[rows]
        trial = straight[rows] + factor.solve(state.score_change(guess))
        left = state.nonlinearity(trial) - guess
        closed, found = gap[rows] - left, inner(left, left)
        secant = inner(gap[rows], closed) / np.maximum(inner(closed, closed), 1e-300)
        better = found < misfit[rows]
        pace[rows] = np.where(better, np.clip(pace[rows] * secant, 0.1, 5), pace[rows] / 3)
        rows = rows[better]
        best[rows], assumed[rows] = trial[better], guess[better]
        gap[rows], misfit[rows] = left[better], found[better]
    return best
