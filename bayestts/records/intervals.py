"""Times that are known only to lie in an interval (left, right]."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._arguments import is_sequence
from .._errors import DataError
from ..io.columns import Label, column, is_single, listing, numbers, rows_at_fault
from .censoring import (
    NO_RIGHT_END,
    censoring_labels,
    refuse_doubtful_default,
    sounds_censored,
    sounds_like_event,
)
from .spells import SAME

# What was done to a row, as the codes of ``Intervals.changed``.
RIGHT_UNUSED, STATUS_UNUSED = 1, 2
# This many people at one time show that it is no coincidence.
SEVERAL = 5
_ENTRY_NAME = re.compile("start|entry|enter|begin", re.IGNORECASE)


class Intervals(NamedTuple):
    """The ends are equal for an exact time and for the censored, and NaN where they are missing."""

    left: np.ndarray
    right: np.ndarray
    status: np.ndarray
    labels: list[Label]
    changed: np.ndarray


@dataclass(frozen=True)
class Latest:
    """The latest of some times, and the number of ``people`` who have it."""

    time: float = -np.inf
    people: float = 0.0

    @classmethod
    def of(cls, times: np.ndarray, weight: np.ndarray) -> Self:
        if not len(times):
            return cls()
        return cls(float(times.max()), float(weight @ (times >= times.max() * (1 - SAME))))

    def __add__(self, other: Self) -> "Latest":
        if not other.people or not self.people:
            return self if self.people else other
        return Latest.of(np.array([self.time, other.time]), np.array([self.people, other.people]))


@dataclass(frozen=True)
class LastContacts:
    """The latest of the times that are ``known`` (censoring, or an exact event), and of the
    intervals' ``left`` and ``right`` ends. They add up over partitions.
    """

    known: Latest = Latest()
    left: Latest = Latest()
    right: Latest = Latest()

    @classmethod
    def of(cls, left: np.ndarray, right: np.ndarray, weight: np.ndarray | None) -> Self:
        weight = np.ones(len(left)) if weight is None else weight
        timed = left < right
        return cls(
            Latest.of(left[~timed], weight[~timed]),
            Latest.of(left[timed], weight[timed]),
            Latest.of(right[timed], weight[timed]),
        )

    def __add__(self, other: Self) -> "LastContacts":
        return LastContacts(
            self.known + other.known, self.left + other.left, self.right + other.right
        )

    def end_of_study(self) -> float | None:
        """The last time at which anyone was known to be event-free, if intervals run past it only
        because their ends were rounded: several people share it, or share the last right end.

        Beyond it there would be events but no survivors, and so a risk of 1.
        """
        is_passed = self.left.time < self.known.time < self.right.time * (1 - SAME)
        is_shared = max(self.known.people, self.right.people) >= SEVERAL
        return self.known.time if is_passed and is_shared else None

    def end_of_survivors(self) -> float | None:
        """The time at which a crowd is censored, if the only ones seen after it had an event in an
        interval that starts there. They were seen because of it, so it says nothing of the risk.
        """
        starts_there = abs(self.left.time - self.known.time) <= SAME * self.known.time
        is_crowd = self.known.people >= max(SEVERAL, self.left.people / 2)
        return self.known.time if is_crowd and starts_there else None


def end_columns(s: Any, frame: Any) -> tuple[Any, Any]:
    """The argument ``s`` as the columns of the left and the right end, or as itself and None."""
    if not is_sequence(s) or len(s) != 2 or any(map(is_sequence, s)):
        return s, None
    is_name = isinstance(s, tuple) and s in getattr(frame, "columns", ())
    return (s, None) if is_name else (s[0], s[1])


def read_intervals(
    frame: pd.DataFrame,
    columns: Any,
    entry: np.ndarray | None,
    status: np.ndarray,
    labels: list[Label],
) -> Intervals:
    """Rows without a right end get a label for the censored, unless their status is one."""
    names = columns.s, columns.right
    left, right = (
        numbers(frame, x, "s", blank=end) for x, end in zip(names, (-np.inf, np.inf), strict=True)
    )
    if columns.censored is None:
        refuse_doubtful_default(labels, columns.event)
    censoring = [labels.index(x) for x in censoring_labels(labels, columns.censored)]
    censored, no_right, no_left = np.isin(status, censoring), np.isnan(right), np.isnan(left)
    start = np.zeros(len(left)) if entry is None else entry
    left = np.where(no_left & ~no_right & ~censored, start, left)
    tolerance = SAME if any(is_single(frame[x]) for x in names) else 1e-12
    left = np.where(np.abs(left - start) <= SAME * start, start, left)
    right = np.where(np.abs(right - left) <= tolerance * left, left, right)

    def refuse(faulty: np.ndarray, fault: str, remedy: str) -> None:
        if faulty.any():
            raise DataError(f"{fault} in {rows_at_fault(frame, faulty)}. {remedy}")

    correct = "Correct or remove those rows."
    refuse(left < 0, f"Column {names[0]!r} is negative", correct)
    refuse(
        right < left, f"The right end ({names[1]!r}) comes before the left ({names[0]!r})", correct
    )
    refuse(
        left < start,
        f"The interval starts ({names[0]!r}) before entry ({columns.entry!r})",
        "People are event-free when they enter, so leave such a left end blank.",
    )
    _refuse_start_and_stop(frame, columns, censored, right > left)
    _refuse_flag_of_exact_times(frame, columns, censored, left, right)
    _refuse_events_without_end(frame, columns, status, labels, censored, no_right)
    causes = np.isin(status, status[~no_right & ~censored & (status >= 0)])
    changed = RIGHT_UNUSED * (censored & (right > left)) + STATUS_UNUSED * (no_right & causes)
    right = np.where(no_right | censored | np.isnan(left), left, right)
    for limit in columns.s_range or ():
        refuse(
            (left < limit * (1 - 1e-9)) & (right > limit * (1 + 1e-9)),
            f"The bins of s are limited at {limit:g}, but that lies inside the interval",
            "Cutting there would bias the risks. Choose a time that no interval spans, or leave "
            "the range out; given= asks about those who are event-free at a later time.",
        )
    if (unlabelled := no_right & ~censored).any():
        status, labels = np.where(unlabelled, len(labels), status), [*labels, NO_RIGHT_END]
    return Intervals(left, right, status, labels, changed * (columns.event is not None))


def _refuse_start_and_stop(
    frame: pd.DataFrame, columns: Any, censored: np.ndarray, has_length: np.ndarray
) -> None:
    """R's ``Surv(start, stop, event)`` is easily taken for ``s=(start, stop)``."""
    if columns.entry is not None:
        return
    several_rows = columns.id is not None and column(frame, columns.id, "id").duplicated().any()
    hinted = columns.id is not None or _ENTRY_NAME.search(str(columns.s))
    if several_rows or (hinted and censored.any() and has_length.all()):
        raise DataError(
            f"s=({columns.s!r}, {columns.right!r}) says that each event lies somewhere between "
            "those times, but the rows look like periods of follow-up. If they are, give "
            f"entry={columns.s!r} and s={columns.right!r}. With true intervals, leave the right "
            "end of the censored blank, and give entry= if people have several rows."
        )


def _refuse_flag_of_exact_times(
    frame: pd.DataFrame, columns: Any, censored: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    """lifelines' flag is 1 only for an exact time, so its 0 does not mean event-free."""
    has_interval = (right > left) | (np.isnan(left) & ~np.isnan(right))
    has_exact_event = ((right == left) & ~censored).any()
    if has_exact_event and has_interval.any() and censored[has_interval].all():
        raise DataError(
            f"Column {columns.event!r} calls every row with an interval censored "
            f"({rows_at_fault(frame, has_interval)}), so it seems to mark the exact times and not "
            "the events. If so, leave out event=. If those people had no event, leave their "
            f"{columns.right!r} blank."
        )


def _refuse_events_without_end(
    frame: pd.DataFrame,
    columns: Any,
    status: np.ndarray,
    labels: list[Label],
    censored: np.ndarray,
    no_right: np.ndarray,
) -> None:
    """A blank right end means censored, unless the status clearly says that there was an event."""
    worded = [code for code, label in enumerate(labels) if sounds_censored(label)]
    censored = censored | np.isin(status, worded)
    faulty = no_right & ~censored & (status >= 0)
    if not censored.any():  # then the status may only say which cause an event would have
        events = [code for code, label in enumerate(labels) if sounds_like_event(label)]
        faulty &= np.isin(status, events) & ~np.isin(status, status[~no_right])
    if columns.event is not None and faulty.any() and not no_right.all():
        named = listing(labels[code] for code in np.unique(status[faulty]))
        raise DataError(
            f"Column {columns.event!r} has {named} in {rows_at_fault(frame, faulty)}, but "
            f"{columns.right!r} is blank there, which means censored. If those are events at an "
            f"exact time, copy {columns.s!r} into {columns.right!r}. If not, give them the "
            "censored status, or add their label to censored=."
        )
