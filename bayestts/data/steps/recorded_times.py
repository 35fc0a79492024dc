"""The recorded times, summarized so that their rounding can be recognized, and time 0 among them.

Time 0 needs care, because many programs refuse it, and so analysts write a small *stand-in* for
it: half a month for no completed month, or 0.001 for a death on the day of an operation.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._types import ColumnName
from ...records.intervals import Latest
from ...records.rounding import ON_STEP, SAME_TIME, Rounding
from ...records.spells import Changes
from ..bins.spacing import COARSER, MIN_TIED, Spread, Step, Ties

# The share of a column's times that must lie on the steps for it to count as rounded.
MOSTLY = 0.8
# A first time inside the first step is common if it has this share of the next time's events.
COMMON_FIRST_TIME = 1 / 4
# An event this soon, as a share of the follow-up, stands for time 0 if many share its time.
STAND_IN_FOR_ZERO = 1 / 4000
# It may be as late as this share of the follow-up if its crowd stands alone.
LATEST_STAND_IN = 1 / 300
# A crowd stands alone if it is this many times as large as any other.
LONE_CROWD = 10


@dataclass(frozen=True)
class RecordedTimes:
    """The times as the user's frame has them.

    Attributes
    ----------
    events, censored, entries
        The times of the events, of censoring, and of any late entry.
    exits
        The spread of all the times of exit.
    people
        The sum of the weights.
    name
        The column of exits, for messages.
    has_id
        Whether a person's rows are linked. The times at which a next row takes over are then no
        censoring and no entry, and ``changes`` describes them.
    last_event, last_censored
        The latest time of each kind, since ``Ties`` keep only the earliest ones.
    """

    events: Ties
    censored: Ties
    entries: Ties
    exits: Spread
    people: float
    name: ColumnName
    has_id: bool
    last_event: Latest
    last_censored: Latest
    changes: Changes = field(default_factory=Changes)

    def step(self) -> Step:
        """The step of most of the events if it is the coarser, or else that of all the exits.

        Deaths may be known only to the month, while censoring is known to the day.
        """
        of_events = self.events.step()
        of_all = self.exits.step()
        return of_events if of_events.size > COARSER * of_all.size else of_all

    @cached_property
    def with_true_zero(self) -> Self:
        """These times, with 0 in place of a first time that stands in for it.

        That is a common time inside the first step of all the others, as 0.5 is where it was
        written for no completed month. Left as it is, it would hide their step.
        """
        times = self.events.times
        counts = self.events.counts
        if len(times) < 3 or times[0] == 0 or counts[0] < max(COMMON_FIRST_TIME * counts[1], 2):
            return self
        stand_in = times[0]
        later_events = Ties(times[1:], counts[1:])
        step = later_events.step().size
        if not step or stand_in > step * (1 - ON_STEP):
            return self
        if not lie_mostly_on(Rounding(reading="up", step=step), later_events):
            return self

        def recoded(values: np.ndarray) -> np.ndarray:
            return np.where(values <= stand_in * (1 + SAME_TIME), 0.0, values)

        return replace(
            self,
            events=Ties(recoded(times), counts),
            censored=Ties.of(recoded(self.censored.times), self.censored.counts),
            exits=replace(Spread.of(recoded(self.exits.distinct)), high=self.exits.high),
        )

    def since_start(self) -> Self:
        """With the events and the last exit counted from entry, if everyone enters together.

        An event at that entry is then at time 0, which tells whether times were rounded up or down.
        """
        if len(self.entries.times) != 1 or self.entries.counts[0] < self.people * (1 - 1e-9):
            return self
        start = self.entries.times[0]
        return replace(
            self,
            events=Ties(np.maximum(self.events.times - start, 0), self.events.counts),
            exits=replace(self.exits, high=self.exits.high - start),
        )

    def instant(self) -> float | None:
        """The recorded time of the events that happened at once, or None if there are none.

        It is 0, or a tiny stand-in at which there is a crowd of events.
        """
        times = self.events.times
        counts = self.events.counts
        is_early = times <= STAND_IN_FOR_ZERO * self.exits.high
        is_early_crowd = is_early & (counts >= max(MIN_TIED, counts[is_early].sum() / 2))

        second_largest = np.sort(np.append(counts, [0, 0]))[-2]
        is_lone_crowd = counts >= max(MIN_TIED, LONE_CROWD * second_largest)
        is_lone_crowd &= times <= LATEST_STAND_IN * self.exits.high

        at_once = times[(times == 0) | is_early_crowd | is_lone_crowd]
        return float(at_once[-1]) if len(at_once) else None


def lie_mostly_on(steps: Rounding, ties: Ties) -> bool:
    """Whether most of these times lie on the steps.

    Each distinct time counts once, as one that many people share says nothing of the others.
    """
    return bool(steps.is_on_step(ties.times).sum() >= MOSTLY * len(ties.times))
