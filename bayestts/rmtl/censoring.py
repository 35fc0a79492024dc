"""Inverse probability of censoring weights, from a Kaplan-Meier curve in each stratum.

G(t-) is the probability of being uncensored just before t. Events come before censorings at the
same time, which makes the weights at every horizon add up to the number of people.
"""

from dataclasses import dataclass

import numpy as np

from ..records.times import count_before, distinct_times


@dataclass(frozen=True)
class Weights:
    """Every person's weight at every horizon, without the people x horizons table."""

    own: np.ndarray  # (people,) 1 / G(T-) after an event, and 0 after censoring
    at_horizon: np.ndarray  # (strata, horizons) 1 / G(l-); infinite if nobody can be followed
    stratum: np.ndarray  # (people,)
    reached: np.ndarray  # (people,) how many of the horizons they are followed up to
    frequency: np.ndarray | None

    def table(self, rows: slice = slice(None), horizons: slice = slice(None)) -> np.ndarray:
        """A block of the (people, horizons) table."""
        followed = np.arange(self.at_horizon.shape[1])[horizons] < self.reached[rows, None]
        limit = self.at_horizon[:, horizons]
        table = np.where(
            followed, limit if len(limit) == 1 else limit[self.stratum[rows]], self.own[rows, None]
        )
        return table if self.frequency is None else table * self.frequency[rows, None]


class Censoring:
    """Follow-up sorted once, so that the weights can be estimated again in linear time.

    ``stratum`` counts from 0 without gaps, and ``horizons`` increase.
    """

    def __init__(
        self, time: np.ndarray, censored: np.ndarray, stratum: np.ndarray, horizons: np.ndarray
    ) -> None:
        self.times, self.step = distinct_times(time)
        self.censored, self.stratum = censored, stratum
        self.horizon_steps = count_before(self.times, horizons)
        self.reached = np.searchsorted(self.horizon_steps, self.step, side="right")
        order = np.argsort(stratum, kind="stable")
        self.members = np.split(order, np.cumsum(np.bincount(stratum))[:-1])
        self._steps = [np.unique(self.step[rows], return_inverse=True) for rows in self.members]

    def _curve(self, stratum: int, frequency: np.ndarray | None) -> np.ndarray:
        """1 / G just before each of the stratum's own times, and after the last."""
        rows, (steps, index) = self.members[stratum], self._steps[stratum]
        weight = np.ones(len(rows)) if frequency is None else frequency[rows]
        lost = np.bincount(index, weight * self.censored[rows], len(steps))
        later = np.cumsum(np.bincount(index, weight, len(steps))[:0:-1])[::-1]
        factors = np.concatenate([[1], 1 + lost[:-1] / later, [np.inf if lost[-1] else 1]])
        return np.cumprod(factors)

    def inverse_before(self, stratum: int, steps: np.ndarray) -> np.ndarray:
        """A stratum's 1 / G(t-), at positions among ``times``."""
        return self._curve(stratum, None)[np.searchsorted(self._steps[stratum][0], steps)]

    def weights(self, frequency: np.ndarray | None = None) -> Weights:
        """The weights when each person counts ``frequency`` (positive) times."""
        own = np.empty(len(self.step))
        at_horizon = np.empty((len(self.members), len(self.horizon_steps)))
        for k, (rows, (steps, index)) in enumerate(zip(self.members, self._steps, strict=True)):
            curve = self._curve(k, frequency)
            own[rows] = curve[index]
            at_horizon[k] = curve[np.searchsorted(steps, self.horizon_steps)]
        own[self.censored] = 0
        return Weights(own, at_horizon, self.stratum, self.reached, frequency)
