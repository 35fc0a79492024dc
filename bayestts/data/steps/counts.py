"""What the bins keep of the events that are known only to a step, such as a month.

The exposure has each of them at risk for half its step, which is nearly right where the hazard
over a step is small. These counts show where it is not, and give ``likelihoods/steps`` what it
needs for the exact likelihood there.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._saved_names import saved_as
from ...likelihoods.steps import StepEvents

# With a the hazard over a step, half a step at risk biases the log-hazard by a^2 / 12. The exact
# likelihood is used if, in any bin, that could be a tenth of a standard error for people with five
# times the crude hazard: that is, if a^2 times the root of the events exceeds this.
MOST_BIAS = 0.05
# It then covers the bins in which a exceeds this.
COARSE_HAZARD = 0.02


@saved_as("StepCounts")
@dataclass(frozen=True)
class StepCounts:
    """The number of ``events`` of any cause that are known only to a step, and the sum of the
    lengths of their steps, ``time``. Both are arrays (group, u, s).
    """

    events: np.ndarray
    time: np.ndarray

    def __add__(self, other: Self) -> "StepCounts":
        return StepCounts(self.events + other.events, self.time + other.time)

    def of_groups(self, rows: list[int]) -> Self:
        """Only the groups at these positions."""
        return type(self)(self.events[rows], self.time[rows])

    def coarse_bins(self, exposure: np.ndarray) -> np.ndarray:
        """Which bins (group, s) need the exact likelihood, given the ``exposure`` (group, u, s).

        With d events in steps of length h and an exposure E, summed over u, the hazard over a
        step is a = h d / E, which is ``time`` / E. Its standard error is a / sqrt(d).
        """
        events = self.events.sum(axis=1)
        step_hazard = self.time.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-300)
        # Two standard errors lower, so that a few chance events do not decide it.
        lower_limit = step_hazard * np.maximum(1 - 2 / np.sqrt(np.maximum(events, 1)), 0)
        is_biased = lower_limit**2 * np.sqrt(events) > MOST_BIAS
        return is_biased.any(axis=1, keepdims=True) & (step_hazard > COARSE_HAZARD)

    def by_cell(self, group: int, bins: np.ndarray) -> StepEvents:
        """A group's events in the bins of s that ``bins`` marks, for a model without covariates.

        Those of one cell of the grid are merged, and get the mean of their steps.
        """
        cell = np.flatnonzero(np.logical_and(self.events[group], bins))
        weight = self.events[group].take(cell)
        mean_step = self.time[group].take(cell) / weight
        return StepEvents(cell=cell, weight=weight, pattern=np.zeros_like(cell), step=mean_step)
