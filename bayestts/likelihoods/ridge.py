"""The curved ridge of a posterior whose data tell only sums of the hazard over several bins.

The data fix the total of a wide group, or of an interval between visits, but hardly bound the slope
inside it. A Gaussian follows that slope in a straight line, along which the total grows, so its
draws leave the ridge on which the total is kept. Large counts make the ridge so thin that chains
could only creep along it. So Gaussian draws are bent back onto it.

Each likelihood has one of the three classes here as its ``ridge``.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._numbers import batches

# The most rounds of the iteration that bends a draw.
MAX_ROUNDS = 25
# A draw is on the ridge when its squared distance from it is under this, in posterior sds.
TOLERANCE = 0.05

# Multiplies each row of an array by the posterior covariance.
CovarianceTimes = Callable[[np.ndarray], np.ndarray]


class StateAtMode(Protocol):
    """As much of ``interface.State`` as a ridge needs."""

    parameters: np.ndarray
    means: np.ndarray

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray: ...

    def score_change(self, changes: np.ndarray) -> np.ndarray: ...


class Ridge:
    """The straight ridge of data that tell of each bin by itself, so that nothing needs bending.

    The methods take the ``state`` at the mode, and draws (draw, parameter), of which they work on
    ``batch`` at a time.
    """

    # Pooled groups follow the ridge of the highest rank that any of them has.
    rank = 0
    # Up to this Laplace gap, the likelihood's quadratic expansion at the mode may stand in for it
    # at other values of rho. See ``inference/draws/importance``.
    max_gap_of_expansion = np.inf

    def is_sharp(self, state: StateAtMode, deviations: np.ndarray) -> bool:
        """Whether straight ``deviations`` from the mode miss the ridge by much."""
        return False

    def bend(
        self, state: StateAtMode, covariance_times: CovarianceTimes, draws: np.ndarray, batch: int
    ) -> np.ndarray:
        """Straight Gaussian ``draws``, moved onto the ridge."""
        return draws

    def offsets(
        self, state: StateAtMode, covariance_times: CovarianceTimes, draws: np.ndarray, batch: int
    ) -> np.ndarray:
        """For ``draws`` on the ridge, how far ``bend`` has moved each."""
        return np.zeros_like(draws)


class GroupRidge(Ridge):
    """Cells add up several bins, as in an open group or a PCLM."""

    rank = 1

    def is_sharp(self, state: StateAtMode, deviations: np.ndarray) -> bool:
        """It is sharp if they miss it by a posterior sd, on average."""
        errors = state.nonlinearity(state.parameters + deviations)
        return bool((state.means * errors**2).sum() > len(errors))

    def bend(
        self, state: StateAtMode, covariance_times: CovarianceTimes, draws: np.ndarray, batch: int
    ) -> np.ndarray:
        bent = np.empty_like(draws)
        for rows in batches(len(draws), batch):
            bent[rows] = _onto_ridge(state, covariance_times, draws[rows])
        return bent

    def offsets(
        self, state: StateAtMode, covariance_times: CovarianceTimes, draws: np.ndarray, batch: int
    ) -> np.ndarray:
        offsets = np.empty_like(draws)
        for rows in batches(len(draws), batch):
            offsets[rows] = covariance_times(state.score_change(state.nonlinearity(draws[rows])))
        return offsets


class IntervalRidge(GroupRidge):
    """Events may lie in any of several bins of s. Such a ridge always counts as sharp."""

    rank = 2
    # Wide intervals leave the likelihood far from concave, so that the expansion fails at small
    # rho. Beyond this gap, exact modes are tried before chains.
    max_gap_of_expansion = 1.0

    def is_sharp(self, state: StateAtMode, deviations: np.ndarray) -> bool:
        return True


def _onto_ridge(
    state: StateAtMode, covariance_times: CovarianceTimes, straight: np.ndarray
) -> np.ndarray:
    """For each ``straight`` draw, the point x that solves

        x = straight + Cov score_change(e),   with   e = nonlinearity(x).

    The Gaussian takes the cells' log-rates to be linear in the parameters, and e (u, s) is its
    error in them. The last term is the mode's linear response to that error. The fixed point in e
    is found by a damped iteration, whose step length follows the secant method. A draw that does
    not converge is left at its best point so far.
    """

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Weighted by the expected events, so that lengths are in posterior sds."""
        return (state.means * a * b).sum(axis=(1, 2))

    best = straight.copy()
    # By draw: the e that is assumed so far, and what the true e at ``best`` has beyond that.
    residual = state.nonlinearity(straight)
    assumed = np.zeros_like(residual)
    misfit = inner(residual, residual)
    step_length = np.ones(len(residual))
    for _ in range(MAX_ROUNDS):
        rows = np.flatnonzero(misfit > TOLERANCE)
        if not len(rows):
            break
        guess = assumed[rows] + step_length[rows, None, None] * residual[rows]
        trial = straight[rows] + covariance_times(state.score_change(guess))
        trial_residual = state.nonlinearity(trial) - guess
        trial_misfit = inner(trial_residual, trial_residual)
        better = trial_misfit < misfit[rows]

        removed = residual[rows] - trial_residual
        secant = inner(residual[rows], removed) / np.maximum(inner(removed, removed), 1e-300)
        by_secant = np.clip(step_length[rows] * secant, 0.1, 5)
        step_length[rows] = np.where(better, by_secant, step_length[rows] / 3)

        improved = rows[better]
        best[improved] = trial[better]
        assumed[improved] = guess[better]
        residual[improved] = trial_residual[better]
        misfit[improved] = trial_misfit[better]
    return best
