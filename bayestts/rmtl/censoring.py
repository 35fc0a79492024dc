"""Inverse probability of censoring weights, from a Kaplan-Meier curve in each stratum.

Someone censored before a horizon has an unknown time lost, so those whose time lost is known stand
in for them. With G(t-) the probability of being uncensored just before t, the weight at the horizon
l is 1 / G(T-) after any event at T < l, 1 / G(l-) for someone still followed at l, and 0 otherwise.

Events come before censorings at the same time, which makes the weights at every horizon add up to
the number of people. With sampling weights, each person counts that many times, also in G.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..records.times import count_before, distinct_times


@dataclass(frozen=True)
class Weights:
    """Every person's weight at every horizon, without the table of people by horizons."""

    after_exit: np.ndarray  # (people,) 1 / G(T-) after an event, and 0 after censoring
    at_horizon: np.ndarray  # (strata, horizons) 1 / G(l-); infinite if nobody can be followed
    stratum: np.ndarray  # (people,)
    horizons_reached: np.ndarray  # (people,) how many of the horizons they are followed up to
    frequency: np.ndarray | None  # (people,) how many times each counts, if not once

    def counts(self) -> np.ndarray:
        """How many times each person counts, before any weighting for censoring."""
        return np.ones(len(self.stratum)) if self.frequency is None else self.frequency

    def table(self, rows: slice = slice(None), horizons: slice = slice(None)) -> np.ndarray:
        """A block of the table of weights, (people, horizons)."""
        strata_count, horizon_count = self.at_horizon.shape
        still_followed = np.arange(horizon_count)[horizons] < self.horizons_reached[rows, None]
        if_followed = self.at_horizon[:, horizons]
        if strata_count > 1:  # the row of a single stratum broadcasts as it is
            if_followed = if_followed[self.stratum[rows]]
        table = np.where(still_followed, if_followed, self.after_exit[rows, None])
        return table if self.frequency is None else table * self.frequency[rows, None]


class Stratum(NamedTuple):
    """People who share a curve of censoring."""

    members: np.ndarray  # their rows in the sample
    steps: np.ndarray  # the distinct steps at which any of them leaves, in order
    exit_index: np.ndarray  # (members,) the position of each one's exit among those


class Censoring:
    """Follow-up that is sorted once, so that the weights can be estimated again in linear time.

    ``stratum`` counts from 0 without gaps, and ``horizons`` increase. Times are held as *steps*:
    positions among the sorted distinct ``times``, so that those equal but for rounding are tied.
    """

    def __init__(
        self, time: np.ndarray, censored: np.ndarray, stratum: np.ndarray, horizons: np.ndarray
    ) -> None:
        self.times, self.exit_step = distinct_times(time)
        self.censored = censored
        self._stratum_of_person = stratum
        self._horizon_steps = count_before(self.times, horizons)
        self._horizons_reached = np.searchsorted(self._horizon_steps, self.exit_step, side="right")

        by_stratum = np.argsort(stratum, kind="stable")
        self.strata = []
        for members in np.split(by_stratum, np.cumsum(np.bincount(stratum))[:-1]):
            steps, exit_index = np.unique(self.exit_step[members], return_inverse=True)
            self.strata.append(Stratum(members, steps, exit_index))

    def _inverse_curve(self, stratum: Stratum, frequency: np.ndarray | None) -> np.ndarray:
        """1 / G just before each of the stratum's steps, and then after the last.

        If c people are censored at a step and n are followed beyond it, G is multiplied by
        ``n / (n + c)``, and so 1 / G by ``1 + c / n``. Nobody is followed beyond the last step, so
        any censoring there makes 1 / G infinite.
        """
        members, steps, exit_index = stratum
        counts = np.ones(len(members)) if frequency is None else frequency[members]
        censored = np.bincount(exit_index, counts * self.censored[members], len(steps))
        exits = np.bincount(exit_index, counts, len(steps))
        followed_beyond = np.cumsum(exits[1:][::-1])[::-1]
        last_factor = np.inf if censored[-1] > 0 else 1
        factors = np.concatenate([[1], 1 + censored[:-1] / followed_beyond, [last_factor]])
        return np.cumprod(factors)

    def inverse_before(
        self, stratum: Stratum, steps: np.ndarray, frequency: np.ndarray | None
    ) -> np.ndarray:
        """A stratum's 1 / G(t-) at any ``steps``, which need not be its own."""
        return self._inverse_curve(stratum, frequency)[np.searchsorted(stratum.steps, steps)]

    def weights(self, frequency: np.ndarray | None = None) -> Weights:
        """The weights when each person counts ``frequency`` (positive) times, by default once."""
        after_exit = np.empty(len(self.exit_step))
        at_horizon = np.empty((len(self.strata), len(self._horizon_steps)))
        for k, stratum in enumerate(self.strata):
            inverse_curve = self._inverse_curve(stratum, frequency)
            after_exit[stratum.members] = inverse_curve[stratum.exit_index]
            at_horizon[k] = inverse_curve[np.searchsorted(stratum.steps, self._horizon_steps)]
        after_exit[self.censored] = 0
        return Weights(
            after_exit=after_exit,
            at_horizon=at_horizon,
            stratum=self._stratum_of_person,
            horizons_reached=self._horizons_reached,
            frequency=frequency,
        )
