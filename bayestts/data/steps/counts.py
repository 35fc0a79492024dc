"""What the bins keep of the events that are known only to a step."""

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
    """Over (group, u, s): the number of such ``events``, of any cause, and their steps' ``time``.

    The exposure has each of them at risk for half its step.
    """

    events: np.ndarray
    time: np.ndarray

    def of_groups(self, rows: list[int]) -> Self:
        return type(self)(self.events[rows], self.time[rows])

    def coarse_bins(self, exposure: np.ndarray) -> np.ndarray:
        """Which bins (group, s) need the exact likelihood of a step."""
        events, time, exposure = (x.sum(axis=1) for x in (self.events, self.time, exposure))
        hazard = time / np.maximum(exposure, 1e-300)
        surely = hazard * np.maximum(1 - 2 / np.sqrt(np.maximum(events, 1)), 0)
        matters = (surely**2 * np.sqrt(events) > MOST_BIAS).any(axis=1, keepdims=True)
        return matters & (hazard > COARSE_HAZARD)

    def by_cell(self, group: int, bins: np.ndarray) -> StepEvents:
        """A group's events in some ``bins`` of s, for a model without covariates."""
        cell = np.flatnonzero(self.events[group] * bins)
        weight = self.events[group].take(cell)
        return StepEvents(cell, weight, 0 * cell, step=self.time[group].take(cell) / weight)
