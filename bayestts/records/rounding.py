"""Times that are known only to a step: rounded times, regular visits, and events at time 0.

A death after 3 completed months happened between months 3 and 4. So each such event is one in a
short interval, its *step*, and one rule serves them all. This file says which interval that is,
and when the censored leave and late entrants arrive. ``data/steps`` works out from the recorded
times which ``Rounding`` they have.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._saved_names import saved_as

# For each way of rounding, the share of its step that lies before the recorded time.
SHARE_BEFORE = {"up": 1.0, "nearest": 0.5, "down": 0.0}
# The values of the argument ``rounding=``.
READINGS = (*SHARE_BEFORE, "exact")
# A time within this share of a step from a whole one lies on it, as 0.08 years does for a month.
ON_STEP = 0.15
# Someone who is censored within this share of a step from a visit was seen at that visit.
AT_VISIT = 0.02
# A step is long if the follow-up holds fewer than this many.
LONG_STEP = 50
# Times that differ by less than this share of themselves are the same.
SAME_TIME = 1e-9
# The steps that have a name, and how many of each make a year.
PARTS_OF_A_YEAR = {"a day": 365.25, "a week": 365.25 / 7, "a month": 12}


@dataclass(frozen=True)
class Timing:
    """What the recorded times mean: each row is at risk from ``entry``, and leaves in an interval.

    That is (``earliest``, ``latest``], and the two are equal for the censored and for an event at
    an exact time. ``is_cut_to_censored`` marks the events that can only lie after the end of
    follow-up, and so are censored at that end.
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
        Whether the times were rounded "up", "down" or to the "nearest" step, or are "exact".
    step, phase
        Rounded times are ``phase`` plus a multiple of ``step``. The step of exact times is 0.
    moves_censored
        Whether the times of censoring were rounded too.
    moves_changes
        Whether the times at which a person's next row takes over were rounded too.
    shared
        Pairs of a time at which many are censored, and the share of those for whom it is the exact
        end of follow-up.
    end
        The end of the study, after which no event can lie; None if it is not known.
    visits
        The time between the regular visits at which events were found, or 0 without visits. The
        censored then leave at their last visit, since a later event would not have been found.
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
        The time at which that bin ends.
    is_first_bin_short
        Whether that bin is so short that those who are censored at 0 outlast it.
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
        """The same for only the groups at these positions."""
        if not self.group_ends:
            return self
        return replace(self, group_ends=tuple(self.group_ends[group] for group in positions))

    def ends_of(self, group: np.ndarray) -> np.ndarray:
        """Where each row's follow-up is cut: at its group's end, or else at the study's, if any.

        A ``group`` of -1 is one that has no fit.
        """
        end_of_study = self.end if self.end else np.inf
        if not self.group_ends:
            return np.full(len(group), end_of_study)
        ends = [end if end else end_of_study for end in self.group_ends]
        return np.append(ends, np.inf)[group]

    @property
    def first_edge(self) -> float:
        """The first edge between two steps, at or after 0. The others are ``step`` apart."""
        if not self.step:
            return 0.0
        return (self.phase - SHARE_BEFORE[self.reading] * self.step) % self.step

    def is_on_step(self, times: np.ndarray) -> np.ndarray:
        """Whether each time is one that the rounding gives: ``phase`` plus whole steps."""
        steps = (times - self.phase) / self.step
        return np.abs(steps - np.rint(steps)) < ON_STEP

    def step_around(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start and the end of the step that each recorded time stands for.

        With a step of 1, the time 3 stands for 2 to 3 if it was rounded up, 2.5 to 3.5 if to the
        nearest, and 3 to 4 if down. A time that was not rounded stands for the step that it is in.
        """
        rounded = self.phase + self.step * np.rint((times - self.phase) / self.step)
        middle = rounded + self.step * (0.5 - SHARE_BEFORE[self.reading])
        is_just_after_zero = (middle < 0) & (times > 0)  # a stand-in for 0, in the first step
        is_rounded = self.is_on_step(times) & ~is_just_after_zero
        # An unrounded time that is on an edge belongs to the step before it.
        inside = np.where(is_rounded, middle, times * (1 - SAME_TIME))
        start = self.first_edge + self.step * np.floor((inside - self.first_edge) / self.step)
        return np.maximum(start, 0), start + self.step

    def whole_steps_within(self, low: float, high: float) -> tuple[float, float]:
        """A range narrowed to whole steps, as no event can be placed within a part of one.

        A range that reaches the end of the study keeps its upper limit.
        """
        if not self.step:
            return low, high

        def edge_inside(limit: float, round_inwards: np.ufunc) -> float:
            steps = (limit - self.first_edge) / self.step
            if abs(steps - round(steps)) < ON_STEP:
                return limit
            return self.first_edge + self.step * float(round_inwards(steps))

        low = edge_inside(low, np.ceil)
        if self.end is None or high < self.end:
            high = edge_inside(high, np.floor)
        return low, high

    def timing(
        self,
        entry: np.ndarray,
        left: np.ndarray,
        exit: np.ndarray,
        is_event: np.ndarray,
        links: np.ndarray | None = None,
        ends: np.ndarray | float = np.inf,
    ) -> Timing:
        """When each row is at risk and when it leaves, from its recorded times.

        ``left`` is the ``exit``, unless the user gave the event an interval. ``links`` (row, 2)
        marks the entries and the exits at which one of a person's rows takes over from another.
        Follow-up is cut at the ``ends``, which ``ends_of`` gives.
        """
        if self.step:
            entry, earliest, latest = self._read_rounded_times(entry, exit, is_event, links)
            has_interval = is_event
        else:
            earliest = left
            latest = exit
            has_interval = is_event & (left < exit)
        if self.visits:
            is_censored = ~is_event if links is None else ~is_event & ~links[:, 1]
            last_visit = np.floor(exit / self.visits + AT_VISIT) * self.visits
            is_between_visits = is_censored & (exit - last_visit > AT_VISIT * self.visits)
            earliest = np.where(is_between_visits, last_visit, earliest)
            latest = np.where(is_between_visits, last_visit, latest)
        timing = Timing(
            entry=entry,
            earliest=np.minimum(earliest, ends),
            latest=np.minimum(latest, ends),
            is_cut_to_censored=has_interval & (earliest >= ends * (1 - SAME_TIME)),
        )
        return timing if self.instant is None else self._with_first_bin(timing, exit, is_event)

    def _read_rounded_times(
        self, entry: np.ndarray, exit: np.ndarray, is_event: np.ndarray, links: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's entry, and the earliest and the latest time at which it leaves.

        An event lies in the part of its step that follows the entry. Other rows leave at one time.
        """
        entry = self.entries(entry, is_linked=False if links is None else links[:, 0])
        step_start, step_end = self.step_around(exit)
        step_start = np.maximum(step_start, entry)
        leaves_at = self._time_of_censoring(exit, step_start, step_end)
        if links is not None:
            takes_over, hands_over = links.T
            entry = np.where(takes_over, self._time_of_change(entry), entry)
            step_start = np.maximum(step_start, entry)
            leaves_at = np.where(hands_over, self._time_of_change(exit), leaves_at)
            leaves_at = np.where(takes_over, np.maximum(leaves_at, entry), leaves_at)
        earliest = np.where(is_event, step_start, leaves_at)
        latest = np.where(is_event, step_end, leaves_at)
        return entry, earliest, latest

    def entries(self, entry: np.ndarray, is_linked: np.ndarray | bool = False) -> np.ndarray:
        """The times from which people count as at risk, as ``late_entry`` and ``start`` say.

        A row that ``is_linked`` takes over from another, so it is no late entry and is not moved.
        """
        if self.late_entry == "exact":
            return entry
        step_start, step_end = self.step_around(entry)
        moved = step_end if self.late_entry == "end" else (step_start + step_end) / 2
        is_rounded = self.is_on_step(entry) & (entry > self.start) & np.logical_not(is_linked)
        return np.where(is_rounded, moved, entry)

    def is_exact_censoring(self, time: float) -> bool:
        """Whether some who are censored at this recorded time leave exactly then."""
        is_shared = any(abs(time - shared) < ON_STEP * self.step for shared, _ in self.shared)
        return is_shared or not (self.moves_censored and self.is_on_step(np.array(time)))

    def _time_of_change(self, times: np.ndarray) -> np.ndarray:
        """When a person's next row takes over: in the middle of the step, if that was rounded."""
        if not self.moves_changes:
            return times
        step_start, step_end = self.step_around(times)
        return np.where(self.is_on_step(times), (step_start + step_end) / 2, times)

    def _time_of_censoring(
        self, exit: np.ndarray, step_start: np.ndarray, step_end: np.ndarray
    ) -> np.ndarray:
        """The expected time at which someone leaves who is recorded as censored at ``exit``.

        If that time was rounded, they were on average at risk for half of its step. So with p the
        probability that it was rounded, they leave at ``exit + p (middle - exit)``.
        """
        if not self.moves_censored:
            return exit
        share_rounded = self.is_on_step(exit).astype(float)
        for time, share_exact in self.shared:
            share_rounded[np.abs(exit - time) < ON_STEP * self.step] = 1 - share_exact
        # An exact entry can put the start after the end, and then no time is at risk.
        middle = np.minimum((step_start + step_end) / 2, step_end)
        return exit + share_rounded * (middle - exit)

    def _with_first_bin(self, timing: Timing, exit: np.ndarray, is_event: np.ndarray) -> Timing:
        """The ``timing`` with the events that happened at once placed in the first bin.

        Any other event of the first step then lies after that bin. If the bin is short, those who
        are censored at once leave at its end.
        """
        assert self.instant is not None
        earliest = timing.earliest
        if self.step:
            spans_end_of_bin = (earliest < self.first_bin) & (timing.latest > self.first_bin)
            earliest = np.where(spans_end_of_bin, self.first_bin, earliest)

        leaves_at_once = (exit <= self.instant) & (timing.entry < self.first_bin)
        if not self.is_first_bin_short:
            leaves_at_once &= is_event
        earliest_if_at_once = np.where(is_event, timing.entry, self.first_bin)
        return replace(
            timing,
            earliest=np.where(leaves_at_once, earliest_if_at_once, earliest),
            latest=np.where(leaves_at_once, self.first_bin, timing.latest),
        )

    def at_ends_of_steps(self, times: np.ndarray) -> np.ndarray:
        """Recorded times as if they had been rounded up, but not past the end of the study.

        An estimate that is a step function needs that, to be right at the end of every step.
        """
        if not self.step or self.reading == "up":
            return times
        _, step_end = self.step_around(times)
        moved = np.where(self.is_on_step(times), step_end, times)
        if self.end is None:
            return moved
        return np.where(times <= self.end, np.minimum(moved, self.end), moved)

    def as_recorded(self, times: np.ndarray) -> np.ndarray:
        """How events at these exact times would have been written down."""
        recorded = times
        if self.step:
            step_start = self.first_edge + self.step * np.floor(
                (times - self.first_edge) / self.step
            )
            recorded = np.maximum(step_start + SHARE_BEFORE[self.reading] * self.step, 0)
        if self.instant is None or not self.is_first_bin_short:
            return recorded
        return np.where(times <= self.first_bin, self.instant, recorded)

    def is_unseen(self, times: np.ndarray | float, span: float) -> np.ndarray:
        """Which times lie inside a first step that is long beside the ``span`` of follow-up.

        The hazard may change fastest there, and the records say nothing of its course.
        """
        first_step_end = self.first_edge if self.first_edge else self.step
        is_inside = (np.asarray(times) > self.first_bin) & (times < first_step_end * (1 - ON_STEP))
        return is_inside & (self.step > span / LONG_STEP)

    def in_words(self) -> str:
        """The rounding for printing, or "" if the times are exact."""
        if not self.step:
            return ""
        if self.visits:
            return f"events found at visits {_step_in_words(self.step)} apart"
        direction = "to the nearest of" if self.reading == "nearest" else f"{self.reading} to"
        return f"rounded {direction} steps of {_step_in_words(self.step)}"


def _step_in_words(step: float) -> str:
    """A step, with its name if it is a familiar part of a year, as in "0.002738 (a day)"."""
    for name, per_year in PARTS_OF_A_YEAR.items():
        if np.isclose(step * per_year, 1, rtol=0.005):
            return f"{step:.4g} ({name})"
    return f"{step:.4g}"
