"""Where each record lies on the grid, and the rules that drop or cut it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._errors import DataError
from ..io.columns import Label
from ..records.censoring import CensoredRows
from ..records.groups import Groups
from ..records.intervals import RIGHT_UNUSED, STATUS_UNUSED
from ..records.outcomes import cause_codes
from ..records.rounding import Rounding, Timing
from ..records.rows import Columns, Records
from .bins.grid import ON_EDGE, Grid, UnequalBins

# Each reason for a line of the report, in order, and what happens to such rows.
REASONS = {
    "weight of zero": "dropped",
    "never at risk: exit equals entry": "dropped",
    "left in the step of a rounded entry": "dropped",
    "censored before the first visit at which events are dated": "dropped",
    "u outside u_range": "dropped",
    "entry at or after the end of s_range": "dropped",
    "exit at or before the start of s_range": "dropped",
    "censored between the visits at which events are dated": "cut",
    "an interval that ends after the study did": "cut",
    "time before the start of s_range": "cut",
    "censored at the end of s_range": "cut",
    "censored, but with a later right end: censored at the left one": "adjusted",
    "an event without a right end: censored at the left one": "adjusted",
    "event at s = 0, counted in the first bin": "adjusted",
    "a time known only to a step: at risk for a part of it": "adjusted",
    "u above open_group, counted in it": "adjusted",
    "an event after the last time at which any survivor was seen: censored then": "cut",
}


@dataclass(frozen=True)
class Placed:
    """Where people lie on the grid: entry and exit count bins; cause -1 is censoring.

    ``people`` is the ``weight``, divided among the rows of anyone who has several. If any event is
    incomplete, ``left`` and ``cause`` are as in ``FollowUp``. Otherwise an event that is known only
    to a ``step`` of time has its exit at the middle of that. ``recorded`` is the exit as the frame
    has it, or where follow-up was cut.
    """

    position: np.ndarray
    group: np.ndarray
    row: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray
    weight: np.ndarray
    people: np.ndarray
    step: np.ndarray
    recorded: np.ndarray
    left: np.ndarray | None = None

    @property
    def entry_bin(self) -> np.ndarray:
        return self.entry.astype(np.intp)

    @property
    def exit_bin(self) -> np.ndarray:
        return np.maximum(np.ceil(self.exit).astype(np.intp) - 1, 0)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, **{k: x[rows] for k, x in vars(self).items() if x is not None})

    def event_free(self) -> Self:
        """If any event is incomplete, only the time for which people are known to have had none."""
        if self.left is None:
            return self
        return replace(self, exit=self.left, recorded=self.left, cause=np.full(len(self.left), -1))


class _Report:
    """The rows, events and time lost for each of ``REASONS`` in turn, and the rows ``kept``."""

    def __init__(self, weight: np.ndarray, is_event: np.ndarray) -> None:
        self._weight, self._is_event = weight, is_event
        self.lines: list[tuple[float, float, float]] = []
        self.kept = np.ones(len(weight), dtype=bool)

    def note(self, rows: np.ndarray, time: Any = 0.0, *, loses_events: bool = False) -> None:
        rows = np.flatnonzero(rows & self.kept)
        weight = self._weight[rows]
        events = weight @ self._is_event[rows] if loses_events else 0.0
        self.lines.append((len(rows), events, weight @ np.broadcast_to(time, len(self.kept))[rows]))

    def drop(self, rows: np.ndarray, time: np.ndarray) -> None:
        self.note(rows, time, loses_events=True)
        self.kept &= ~rows


@dataclass(frozen=True)
class Binner:
    """The grid and the labels that the records in some ``columns`` are binned to.

    ``open_from`` is the start of an open group that lies outside the grid: those in it are left
    out, although the last bin is closed. ``fine`` are bins of s for a second tally, which the
    checks use. Events are ``incomplete`` if any has an unknown cause, or may lie in several bins.
    """

    columns: Columns
    grid: Grid
    causes: list[Label]
    censoring: CensoredRows
    groups: Groups
    open_from: float | None
    fine: UnequalBins | None
    rounding: Rounding
    incomplete: bool

    def place(self, records: Records) -> tuple[Placed, np.ndarray]:
        """The people who count, and the rows, events and time lost for each of ``REASONS``."""
        bins, count = self.grid.s, len(records.s)
        cause = cause_codes(records.status, records.labels, self.causes, self.columns.unknown)
        is_event = cause >= 0
        weight = np.ones(count) if records.weight is None else records.weight
        entered = np.zeros(count) if records.entry is None else records.entry
        left = records.s if records.left is None else records.left
        group = self.groups.codes(records)
        ends = self.rounding.ends_of(group)
        timing = self.rounding.timing(entered, left, records.s, is_event, records.links, ends)
        row, outside, above = self._rows(records.u, count)

        _refuse_exit_before_entry(self.columns, self.rounding, entered, records.s)

        # From here on, times count bins.
        limits = np.array(self.rounding.whole_steps_within(bins.low, bins.limit))
        first_edge, stop = bins.position(limits)
        entry = bins.position(timing.entry)
        start = np.where(entry < 0, first_edge, entry)
        exit_time = timing.latest if self.incomplete else timing.middle
        exit = bins.position(exit_time)
        is_cut_to_visit = ~is_event & (exit_time < records.s) & bool(self.rounding.visits)
        has_no_time = exit - entry < ON_EDGE
        is_beyond = exit > stop

        report = _Report(weight, is_event)
        recorded_time = np.maximum(records.s - entered, 0)
        for rows in (
            weight == 0,
            has_no_time & (recorded_time <= ON_EDGE * bins.widths.min()),
            has_no_time & ~is_cut_to_visit,
            has_no_time,
            outside,
            start >= stop,
            exit <= start,
        ):
            report.drop(rows, recorded_time)
        self._note_changes(report, records, timing, limits, is_cut_to_visit, entry < 0, is_beyond)
        report.note(above)
        report.note(timing.is_cut_to_censored & ~is_beyond, loses_events=True)

        cause[is_beyond | timing.is_cut_to_censored] = -1
        entry, exit = start, np.minimum(exit, stop)
        recorded = exit
        if self.rounding != Rounding() and not self.incomplete:
            as_recorded = np.clip(bins.position(records.s), entry, stop)
            recorded = np.where(is_cut_to_visit, exit, as_recorded)
        placed = Placed(
            position=records.position,
            group=group,
            row=row,
            entry=entry,
            exit=exit,
            cause=cause,
            weight=weight,
            people=weight if records.share is None else weight * records.share,
            step=(timing.latest - timing.earliest) * (~is_beyond & (not self.incomplete)),
            recorded=recorded,
            left=np.clip(bins.position(timing.earliest), entry, exit) if self.incomplete else None,
        )
        return (placed if report.kept.all() else placed.take(report.kept)), np.array(report.lines)

    def _note_changes(
        self,
        report: _Report,
        records: Records,
        timing: Timing,
        limits: np.ndarray,
        is_cut_to_visit: np.ndarray,
        is_early: np.ndarray,
        is_beyond: np.ndarray,
    ) -> None:
        """The report's lines on rows that stay. ``limits`` are those of the follow-up."""
        low, high = limits
        entered = 0.0 if records.entry is None else records.entry
        is_interval = np.asarray(records.left is not None and records.left < records.s)
        exit = np.where(is_interval, records.s, timing.middle)
        is_at_once = (records.s == 0) & (timing.earliest < timing.latest)
        is_at_once &= self.rounding.instant is not None
        moved = records.s - exit + timing.entry - entered
        is_moved = np.abs(moved) > ON_EDGE * records.s
        report.note(is_cut_to_visit, moved)
        report.note(is_interval & (timing.earliest < timing.latest) & (timing.latest < records.s))
        report.note(is_early, low - timing.entry)
        report.note(is_beyond, exit - high, loses_events=True)
        for change in RIGHT_UNUSED, STATUS_UNUSED:
            report.note(np.asarray(records.changed == change))
        report.note(is_at_once, moved)
        report.note(is_moved & ~is_cut_to_visit & ~is_at_once, moved)

    def _rows(self, u: np.ndarray | None, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each person's row, and who lies outside the grid or above the open group."""
        nobody, bins = np.zeros(count, dtype=bool), self.grid.u
        if u is None or bins is None:
            return np.zeros(count, dtype=np.intp), nobody, nobody
        position = bins.position(u)
        row = np.clip(position, 0, self.grid.shape[0] - 1).astype(np.intp)
        if self.grid.open:
            return row, position < 0, position > self.grid.open[1]
        outside = (position < 0) | (position > bins.reach)
        if self.open_from is not None:
            outside |= position >= bins.position(self.open_from)
        return row, outside, nobody


def _refuse_exit_before_entry(
    columns: Columns, rounding: Rounding, entry: np.ndarray, exit: np.ndarray
) -> None:
    """A time that was rounded down may come before an exact entry, but its whole step may not."""
    if columns.may_round_down and (faulty := rounding.step_around(exit)[1] < entry).any():
        raise DataError(
            f"Exit ({columns.s!r}) comes before entry ({columns.entry!r}) by more than rounding "
            f"explains, as at {exit[faulty][0]:g} after {entry[faulty][0]:g}. Both must be times "
            "since the origin; correct or remove those rows."
        )
