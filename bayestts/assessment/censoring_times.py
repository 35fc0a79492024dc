"""When each person of a study would have been censored, had they had no event.

That is known for those who were censored. Anyone else would have been censored after their event,
at a time that is drawn from the reverse Kaplan-Meier estimate G, in which censoring is the event:

    P(C > c | C >= T) = G(c) / G(T-).

This is the conditional bootstrap of Davison and Hinkley (1997, section 3.5). Nobody is followed
for longer than anyone was.
"""

from typing import NamedTuple

import numpy as np

# A share of those at risk that is kept below 1, so that later entrants still have a G.
NEARLY_ALL = 1 - 1e-12


class Ends(NamedTuple):
    """When follow-up ends, and how that time would be ``recorded``."""

    time: np.ndarray
    recorded: np.ndarray


class CensoringTimes:
    """For people who were followed from ``entry`` to their ``ends``, in sets by ``stratum``."""

    def __init__(
        self,
        entry: np.ndarray,
        ends: Ends,
        is_censored: np.ndarray,
        weight: np.ndarray,
        stratum: np.ndarray,
    ) -> None:
        self._ends = ends
        self._strata = []
        for code in np.unique(stratum):
            members = np.flatnonzero(stratum == code)
            of_members = Ends(ends.time[members], ends.recorded[members])
            estimate = _ReverseKaplanMeier(
                entry[members], of_members, is_censored[members], weight[members]
            )
            self._strata.append((members[~is_censored[members]], estimate))

    def draw(self, count: int, rng: np.random.Generator) -> Ends:
        """Return everyone's time of censoring in so many replicates, as (replicate, person)."""
        ends = Ends(*(np.tile(times, (count, 1)) for times in self._ends))
        for with_events, estimate in self._strata:
            ends.time[:, with_events], ends.recorded[:, with_events] = estimate.draw(count, rng)
        return ends


class _ReverseKaplanMeier:
    """One stratum's G, as the cumulative hazard -log G at each person's end, in their order."""

    def __init__(
        self, entry: np.ndarray, ends: Ends, is_censored: np.ndarray, weight: np.ndarray
    ) -> None:
        zero = _zero_of_clock(entry, ends.time, is_censored)
        clock = ends.time - zero
        order = np.lexsort((is_censored, clock))  # at one time, the events come first
        still_to_end = np.cumsum(weight[order][::-1])[::-1]
        at_risk = still_to_end - _weight_still_to_enter(entry - zero, weight, clock[order])
        share = np.minimum(weight[order] / np.maximum(at_risk, weight[order]), NEARLY_ALL)
        self._cumulative = np.cumsum(-np.log1p(-share) * is_censored[order])
        self._on_clock = Ends(clock[order], (ends.recorded - zero)[order])
        self._latest = Ends(ends.time.max(), ends.recorded.max())

        # Of those who had an event: their zero, and the hazard of censoring that they had passed.
        self._zero = zero[~is_censored]
        self._passed = self._cumulative[np.argsort(order)][~is_censored]

    def draw(self, count: int, rng: np.random.Generator) -> Ends:
        """Return the times (replicate, person) of those who had an event."""
        target = self._passed + rng.standard_exponential((count, len(self._passed)))
        like = np.searchsorted(self._cumulative[:-1], target)
        return Ends(
            time=np.minimum(self._zero + self._on_clock.time[like], self._latest.time),
            recorded=np.minimum(self._zero + self._on_clock.recorded[like], self._latest.recorded),
        )


def _zero_of_clock(entry: np.ndarray, end: np.ndarray, is_censored: np.ndarray) -> np.ndarray:
    """The time from which each person's censoring is counted: the origin, or their own entry.

    Some studies follow everyone up to one value of s, and others for one length of time. So the
    clock is the one on which the times of censoring vary less.
    """
    if is_censored.any() and (end - entry)[is_censored].var() < end[is_censored].var():
        return entry
    return np.zeros(len(entry))


def _weight_still_to_enter(entry: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The weight of those who enter late, at each of the ``times`` or after."""
    late = np.flatnonzero(entry > 0)
    late = late[np.argsort(entry[late])]
    from_each_on = np.append(np.cumsum(weight[late][::-1])[::-1], 0)
    return from_each_on[np.searchsorted(entry[late], times)]
