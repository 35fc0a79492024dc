"""Times that are known only to a step: rounded times, regular visits, and events at time 0.

Each is an event in a short interval. This file says which interval, and when the censored leave.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._saved_names import saved_as

# For each way of rounding, the share of its step that lies before the recorded time.
SHARE_BEFORE = {"up": 1.0, "nearest": 0.5, "down": 0.0}
READINGS = (*SHARE_BEFORE, "exact")
# A time within this share of a step from a whole one lies on it, as 0.08 years does for a month.
ON_STEP = 0.15
# Someone who is censored within this share of a step from a visit was seen at that visit.
AT_VISIT = 0.02
# A step is long if the follow-up holds fewer than this many.
LONG_STEP = 50
# Times that differ by less than this share of themselves are the same.
SAME_TIME = 1e-9


@dataclass(frozen=True)
class Timing:
    """Each row is at risk from ``entry``, and leaves in (``earliest``, ``latest``].

    The two are equal for the censored, and for an event at an exact time. ``is_cut_to_censored``
    marks the events that can only lie after the end of follow-up, and so are censored at that end.
    """

    entry: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray
    is_cut_to_censored: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return (self.earliest + self.latest) / 2


@saved_as("Rounding")
@dataclass(frozen=True)
class Rounding:
    """How the recorded times are to be read.

    Attributes
    ----------
    reading
        One of ``READINGS``.
    step, phase
        Rounded times are ``phase`` plus a multiple of ``step``. The step of exact times is 0.
    moves_censored
        Whether the times of censoring were rounded too.
    moves_changes
        Whether those at which a person's next row takes over were.
    shared
        Pairs of a time at which many are censored, and the share of those for whom it is the exact
        end of follow-up.
    end
        The end of the study, after which no event can lie; None if it is not known.
    visits
        If events were found at visits this far apart, the censored leave at their last. Else 0.
    late_entry
        A rounded entry is taken at the "end" of its step, by which the person had surely entered.
        It is taken at the "middle" if it goes on from a censored row, or else it is "exact".
    start
        A rounded entry up to this time is exact all the same: the origin, or a start that many
        share. It is negative if even an entry at 0 is rounded.
    instant
        An event that is recorded at this time or before happened at once, and lies somewhere in
        the first bin. None if there is no such event.
    first_bin
        The end of that bin.
    is_first_bin_short
        Whether it is so short that those who are censored at 0 outlast it.
    group_ends
        For each group, the time after which it has events but no survivors, or None. Follow-up
        is cut there, as those events say nothing of the risk. Empty if no group has such a time.
    """

    reading: str = "exact"
    step: float = 0.0
    phase: float = 0.0
    moves_censored: bool = False
    moves_changes: bool = False
    shared: tuple[tuple[float, float], ...] = ()
    end: float | None = None
    visits: float = 0.0
    late_entry: str = "exact"
    start: float = 0.0
    instant: float | None = None
    first_bin: float = 0.0
    is_first_bin_short: bool = False
    group_ends: tuple[float | None, ...] = ()

    def of_groups(self, positions: list[int]) -> Self:
        if not self.group_ends:
            return self
        return replace(self, group_ends=tuple(self.group_ends[group] for group in positions))

    def ends_of(self, group: np.ndarray) -> np.ndarray:
        """Where the follow-up of each row is cut, from its group; -1 is a group that has no fit."""
        if not self.group_ends:
            return np.full(len(group), self.end or np.inf)
        ends = [end or self.end or np.inf for end in self.group_ends]
        return np.append(ends, np.inf)[group]

    @property
    def first_edge(self) -> float:
        """The first edge between two steps, at or after 0."""
        if not self.step:
            return 0.0
        return (self.phase - SHARE_BEFORE[self.reading] * self.step) % self.step

    def is_on_step(self, times: np.ndarray) -> np.ndarray:
        turns = (times - self.phase) / self.step
        return np.abs(turns - np.rint(turns)) < ON_STEP

    def step_around(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start and the end of each recorded time's step."""
        whole = self.phase + self.step * np.rint((times - self.phase) / self.step)
        inside = whole + self.step * (0.5 - SHARE_BEFORE[self.reading])
        is_just_after_zero = (inside < 0) & (times > 0)  # a stand-in for 0, in the first step
        inside = np.where(self.is_on_step(times) & ~is_just_after_zero, inside, times * (1 - 1e-9))
        start = self.first_edge + self.step * np.floor((inside - self.first_edge) / self.step)
        return np.maximum(start, 0), start + self.step

    def whole_steps_within(self, low: float, high: float) -> tuple[float, float]:
        """A range narrowed to whole steps, as no event can be placed within a part of one."""
        if not self.step:
            return low, high

        def nearest_inside(limit: float, inwards: np.ufunc) -> float:
            turns = (limit - self.first_edge) / self.step
            if abs(turns - round(turns)) < ON_STEP:
                return limit
            return self.first_edge + self.step * float(inwards(turns))

        reaches_end = self.end is not None and high >= self.end
        return nearest_inside(low, np.ceil), high if reaches_end else nearest_inside(high, np.floor)

    def timing(
        self,
        entry: np.ndarray,
        left: np.ndarray,
        exit: np.ndarray,
        is_event: np.ndarray,
        links: np.ndarray | None = None,
        ends: np.ndarray | float = np.inf,
    ) -> Timing:
        """From the recorded times. ``left`` is the ``exit``, unless an event lies in an interval.

        ``links`` (row, 2) marks the entries and exits at which a person's next row takes over.
        Follow-up is cut at the ``ends``, which ``ends_of`` gives.
        """
        earliest, latest = left, exit
        is_censored = ~is_event if links is None else ~is_event & ~links[:, 1]
        if self.step:
            entry = self.entries(entry, False if links is None else links[:, 0])
            start, end = self.step_around(exit)
            start = np.maximum(start, entry)
            leaves = self._censored_at(exit, start, end)
            if links is not None:
                leaves = np.where(links[:, 1], self._changes_at(exit), leaves)
                entry = np.where(links[:, 0], self._changes_at(entry), entry)
                start = np.maximum(start, entry)
                leaves = np.where(links[:, 0], np.maximum(leaves, entry), leaves)
            earliest = np.where(is_event, start, leaves)
            latest = np.where(is_event, end, leaves)
        if self.visits:
            last_visit = np.floor(exit / self.visits + AT_VISIT) * self.visits
            is_between = is_censored & (exit - last_visit > AT_VISIT * self.visits)
            earliest = np.where(is_between, last_visit, earliest)
            latest = np.where(is_between, last_visit, latest)
        has_interval = is_event & (bool(self.step) | (left < exit))
        timing = Timing(
            entry=entry,
            earliest=np.minimum(earliest, ends),
            latest=np.minimum(latest, ends),
            is_cut_to_censored=has_interval & (earliest >= ends * (1 - SAME_TIME)),
        )
        return timing if self.instant is None else self._with_first_bin(timing, exit, is_event)

    def entries(self, entry: np.ndarray, is_linked: np.ndarray | bool = False) -> np.ndarray:
        """From when people count as at risk."""
        if self.late_entry == "exact":
            return entry
        start, end = self.step_around(entry)
        is_rounded = self.is_on_step(entry) & (entry > self.start) & np.logical_not(is_linked)
        return np.where(is_rounded, end if self.late_entry == "end" else (start + end) / 2, entry)

    def is_exact_censoring(self, time: float) -> bool:
        """Whether some who are censored at this time leave exactly then."""
        is_shared = any(abs(time - shared) < ON_STEP * self.step for shared, _ in self.shared)
        return is_shared or not (self.moves_censored and self.is_on_step(np.array(time)))

    def _changes_at(self, times: np.ndarray) -> np.ndarray:
        if not self.moves_changes:
            return times
        return np.where(self.is_on_step(times), np.add(*self.step_around(times)) / 2, times)

    def _censored_at(self, exit: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """On average, someone who was censored within a step was at risk for half of it."""
        if not self.moves_censored:
            return exit
        share_rounded = 1.0 * self.is_on_step(exit)
        for time, share_exact in self.shared:
            share_rounded[np.abs(exit - time) < ON_STEP * self.step] = 1 - share_exact
        # An exact entry can put the ``start`` after the ``end``, and then no time is at risk.
        middle = np.minimum((start + end) / 2, end)
        return exit + share_rounded * (middle - exit)

    def _with_first_bin(self, timing: Timing, exit: np.ndarray, is_event: np.ndarray) -> Timing:
        assert self.instant is not None
        entry = timing.entry
        earliest = timing.earliest
        latest = timing.latest
        is_at_start = (exit <= self.instant) & (entry < self.first_bin)
        is_at_start &= is_event | self.is_first_bin_short
        # The rest of a first step lies after that bin.
        outlasts = (earliest < self.first_bin) & (latest > self.first_bin) & bool(self.step)
        earliest = np.where(outlasts, self.first_bin, earliest)
        earliest = np.where(is_at_start, np.where(is_event, entry, self.first_bin), earliest)
        latest = np.where(is_at_start, self.first_bin, latest)
        return replace(timing, earliest=earliest, latest=latest)

    def at_ends_of_steps(self, times: np.ndarray) -> np.ndarray:
        """Recorded times as if they had been rounded up, which a step function needs to be right
        at the end of every step.
        """
        if not self.step or self.reading == "up":
            return times
        ends = np.where(self.is_on_step(times), self.step_around(times)[1], times)
        if self.end is None:
            return ends
        return np.where(times <= self.end, np.minimum(ends, self.end), ends)

    def is_unseen(self, times: np.ndarray | float, span: float) -> np.ndarray:
        """Which times lie inside a first step that is long beside the ``span`` of follow-up.

        The hazard may change fastest there, and the records say nothing of its course.
        """
        first = self.first_edge or self.step
        is_inside = (np.asarray(times) > self.first_bin) & (times < first * (1 - ON_STEP))
        return is_inside & (self.step > span / LONG_STEP)

    def in_words(self) -> str:
        """For printing; empty if the times are exact."""
        if not self.step:
            return ""
        if self.visits:
            return f"events found at visits {self.step:.4g} apart"
        how = "to the nearest of" if self.reading == "nearest" else f"{self.reading} to"
        return f"rounded {how} steps of {self.step:.4g}"
