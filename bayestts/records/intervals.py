"""Events that are known only to lie in an interval (left, right], from ``s=(left, right)``.

Equal ends are an exact time. A blank left end is the person's entry, and a blank right end means
that they were censored at the left one. Other programs lay out such data differently, so those
layouts are recognized and refused. ``LastContacts`` finds where such follow-up must be cut.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from .._arguments import as_list, is_sequence
from .._errors import DataError
from .._types import ColumnName
from ..io.columns import Label, column, is_single, listing, numbers, rows_at_fault
from .censoring import (
    NO_RIGHT_END,
    censoring_labels,
    refuse_doubtful_default,
    sounds_censored,
    sounds_like_event,
)
from .columns import Columns
from .rounding import SAME_TIME
from .spells import SAME
from .times import ROUNDING

if TYPE_CHECKING:
    import dask.dataframe as dd

# A code of ``Intervals.changed``: the status says censored, so the right end was ignored.
RIGHT_UNUSED = 1
# The other: the row has no right end, so its status was ignored, though it names a cause.
STATUS_UNUSED = 2
# This many people at one time show that it is no coincidence.
SEVERAL = 5
_ENTRY_NAME = re.compile("start|entry|enter|begin", re.IGNORECASE)


class Intervals(NamedTuple):
    """Each row's ends, and its ``status`` as a position in ``labels``.

    The ends are equal for an exact time and for the censored, and NaN where they are missing.
    ``changed`` is ``RIGHT_UNUSED``, ``STATUS_UNUSED`` or 0, for the report.
    """

    left: np.ndarray
    right: np.ndarray
    status: np.ndarray
    labels: list[Label]
    changed: np.ndarray


@dataclass(frozen=True)
class Latest:
    """The latest of some times, and the number of ``people`` who have it.

    The sum of two is that of both their sets of times, so they add up over partitions.
    """

    time: float = -np.inf
    people: float = 0.0

    @classmethod
    def of(cls, times: np.ndarray, weight: np.ndarray) -> Self:
        if not len(times):
            return cls()
        latest = times.max()
        is_latest = times >= latest * (1 - SAME)
        return cls(time=float(latest), people=float(weight @ is_latest))

    def __add__(self, other: Self) -> "Latest":
        if not self.people:
            return other
        if not other.people:
            return self
        return Latest.of(np.array([self.time, other.time]), np.array([self.people, other.people]))


@dataclass(frozen=True)
class LastContacts:
    """How follow-up ends. It adds up over partitions.

    ``known`` is the latest of the exact times, which are those of censoring and of exact events.
    ``left`` and ``right`` are the latest of the true intervals' two ends.
    """

    known: Latest = Latest()
    left: Latest = Latest()
    right: Latest = Latest()

    @classmethod
    def of(cls, left: np.ndarray, right: np.ndarray, weight: np.ndarray | None) -> Self:
        if weight is None:
            weight = np.ones(len(left))
        is_interval = left < right
        return cls(
            known=Latest.of(left[~is_interval], weight[~is_interval]),
            left=Latest.of(left[is_interval], weight[is_interval]),
            right=Latest.of(right[is_interval], weight[is_interval]),
        )

    def __add__(self, other: Self) -> "LastContacts":
        return LastContacts(
            known=self.known + other.known,
            left=self.left + other.left,
            right=self.right + other.right,
        )

    def end_of_study(self) -> float | None:
        """The last exact time, if intervals run past it only because their ends were rounded.

        The sign of that is that several people share it, or share the last right end. Beyond it
        there would be events but no survivors, and so a risk of 1.
        """
        is_passed = self.left.time < self.known.time < self.right.time * (1 - SAME)
        is_shared = max(self.known.people, self.right.people) >= SEVERAL
        return self.known.time if is_passed and is_shared else None

    def end_of_survivors(self) -> float | None:
        """The last exact time, if a crowd is censored then and the last intervals start there.

        The only people who were seen after it were seen because they had an event. So those
        events say nothing of the risk.
        """
        starts_there = abs(self.left.time - self.known.time) <= SAME * self.known.time
        is_crowd = self.known.people >= max(SEVERAL, self.left.people / 2)
        return self.known.time if is_crowd and starts_there else None


def end_columns(
    s: ColumnName | Sequence[ColumnName], frame: "pd.DataFrame | dd.DataFrame"
) -> tuple[ColumnName, ColumnName | None]:
    """The argument ``s`` as the columns of the left and the right end, or as itself and None.

    A pair is one name after all if the frame has a column of that name, as with a MultiIndex.
    """
    ends = as_list(s)
    if not is_sequence(s) or len(ends) != 2 or any(map(is_sequence, ends)):
        return s, None
    if isinstance(s, tuple) and s in getattr(frame, "columns", ()):
        return s, None
    return ends[0], ends[1]


def read_intervals(
    frame: pd.DataFrame,
    columns: Columns,
    entry: np.ndarray | None,
    status: np.ndarray,
    labels: list[Label],
) -> Intervals:
    """Read and check the two ends, given each row's entry and its ``status`` among ``labels``.

    A row without a right end is censored. Unless its status says so, it gets ``NO_RIGHT_END``.
    """
    left = numbers(frame, columns.s, "s", blank=-np.inf)
    right = numbers(frame, columns.right, "s", blank=np.inf)
    if columns.censored is None:
        refuse_doubtful_default(labels, columns.event)
    censoring = [labels.index(label) for label in censoring_labels(labels, columns.censored)]
    is_censored = np.isin(status, censoring)
    has_no_right = np.isnan(right)
    has_event = ~has_no_right & ~is_censored

    if entry is None:
        entry = np.zeros(len(left))
    left = np.where(np.isnan(left) & has_event, entry, left)
    # Times that differ only by the precision of their columns are made equal.
    has_single_precision = is_single(frame[columns.s]) or is_single(frame[columns.right])
    tolerance = SAME if has_single_precision else ROUNDING
    left = np.where(np.abs(left - entry) <= SAME * entry, entry, left)
    right = np.where(np.abs(right - left) <= tolerance * left, left, right)

    _refuse_ends_out_of_order(frame, columns, entry=entry, left=left, right=right)
    _refuse_start_and_stop(frame, columns, is_censored=is_censored, has_length=right > left)
    _refuse_flag_of_exact_times(frame, columns, is_censored, left=left, right=right)
    _refuse_events_without_end(
        frame, columns, status, labels, is_censored=is_censored, has_no_right=has_no_right
    )

    changed = np.zeros(len(left), dtype=int)
    if columns.event is not None:
        names_a_cause = np.isin(status, status[has_event & (status >= 0)])
        changed[is_censored & (right > left)] = RIGHT_UNUSED
        changed[has_no_right & names_a_cause] = STATUS_UNUSED
    right = np.where(has_event & ~np.isnan(left), right, left)
    _refuse_limit_inside_interval(frame, columns, left=left, right=right)

    if (unlabelled := has_no_right & ~is_censored).any():
        status = np.where(unlabelled, len(labels), status)
        labels = [*labels, NO_RIGHT_END]
    return Intervals(left=left, right=right, status=status, labels=labels, changed=changed)


def _refuse_rows(frame: pd.DataFrame, faulty: np.ndarray, fault: str, remedy: str) -> None:
    if faulty.any():
        raise DataError(f"{fault} in {rows_at_fault(frame, faulty)}. {remedy}")


def _refuse_ends_out_of_order(
    frame: pd.DataFrame, columns: Columns, entry: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    """Require that the left end is neither negative, nor after the right, nor before the entry."""
    _refuse_rows(
        frame,
        left < 0,
        fault=f"Column {columns.s!r} is negative",
        remedy="Correct or remove those rows.",
    )
    _refuse_rows(
        frame,
        right < left,
        fault=f"The right end ({columns.right!r}) comes before the left ({columns.s!r})",
        remedy="Correct or remove those rows.",
    )
    _refuse_rows(
        frame,
        left < entry,
        fault=f"The interval starts ({columns.s!r}) before entry ({columns.entry!r})",
        remedy="People are event-free when they enter, so leave such a left end blank.",
    )


def _refuse_limit_inside_interval(
    frame: pd.DataFrame, columns: Columns, left: np.ndarray, right: np.ndarray
) -> None:
    """Refuse an event that could lie on either side of a limit of ``s_range``."""
    if columns.s_range is None:
        return
    for limit in columns.s_range:
        _refuse_rows(
            frame,
            (left < limit * (1 - SAME_TIME)) & (right > limit * (1 + SAME_TIME)),
            fault=f"The bins of s are limited at {limit:g}, but that lies inside the interval",
            remedy=(
                "Cutting there would bias the risks. Choose a time that no interval spans, or "
                "leave the range out; given= asks about those who are event-free at a later time."
            ),
        )


def _refuse_start_and_stop(
    frame: pd.DataFrame, columns: Columns, is_censored: np.ndarray, has_length: np.ndarray
) -> None:
    """Refuse periods of follow-up, as in R's ``Surv(start, stop, event)``, given as intervals.

    One sign is a person with several rows but no entry. Another is that even the censored rows
    have a length, while there is an id or the left end has a name such as "start".
    """
    if columns.entry is not None:
        return
    has_id = columns.id is not None
    has_several_rows = has_id and column(frame, columns.id, "id").duplicated().any()
    is_hinted = has_id or _ENTRY_NAME.search(str(columns.s))
    if has_several_rows or (is_hinted and is_censored.any() and has_length.all()):
        raise DataError(
            f"s=({columns.s!r}, {columns.right!r}) says that each event lies somewhere between "
            "those times, but the rows look like periods of follow-up. If they are, give "
            f"entry={columns.s!r} and s={columns.right!r}. With true intervals, leave the right "
            "end of the censored blank, and give entry= if people have several rows."
        )


def _refuse_flag_of_exact_times(
    frame: pd.DataFrame,
    columns: Columns,
    is_censored: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """Refuse a status like lifelines', which is 1 only for an exact time: its 0 is no censoring."""
    has_interval = (right > left) | (np.isnan(left) & ~np.isnan(right))
    has_exact_event = ((right == left) & ~is_censored).any()
    if has_exact_event and has_interval.any() and is_censored[has_interval].all():
        raise DataError(
            f"Column {columns.event!r} calls every row with an interval censored "
            f"({rows_at_fault(frame, has_interval)}), so it seems to mark the exact times and not "
            "the events. If so, leave out event=. If those people had no event, leave their "
            f"{columns.right!r} blank."
        )


def _refuse_events_without_end(
    frame: pd.DataFrame,
    columns: Columns,
    status: np.ndarray,
    labels: list[Label],
    is_censored: np.ndarray,
    has_no_right: np.ndarray,
) -> None:
    """Refuse a blank right end, which means censored, where the status clearly says otherwise."""
    if columns.event is None or has_no_right.all():
        return
    censoring_words = [code for code, label in enumerate(labels) if sounds_censored(label)]
    seems_censored = is_censored | np.isin(status, censoring_words)
    faulty = has_no_right & ~seems_censored & (status >= 0)
    if not seems_censored.any():
        # Then the status may only say which cause an event would have. It is doubted only if it
        # is a word such as "died" that no row with a right end has.
        event_words = [code for code, label in enumerate(labels) if sounds_like_event(label)]
        faulty &= np.isin(status, event_words) & ~np.isin(status, status[~has_no_right])
    if faulty.any():
        named = listing(labels[code] for code in np.unique(status[faulty]))
        raise DataError(
            f"Column {columns.event!r} has {named} in {rows_at_fault(frame, faulty)}, but "
            f"{columns.right!r} is blank there, which means censored. If those are events at an "
            f"exact time, copy {columns.s!r} into {columns.right!r}. If not, give them the "
            "censored status, or add their label to censored=."
        )
