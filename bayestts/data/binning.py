"""Where each record lies on the grid, and the rules that drop or cut it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..io.columns import Label
from ..records.censoring import CensoredRows
from ..records.groups import Groups
from ..records.intervals import RIGHT_UNUSED, STATUS_UNUSED
from ..records.outcomes import cause_codes
from ..records.rows import Columns, Records
from .bins.grid import ON_EDGE, Grid, UnequalBins

# A time within this share of a step from a visit is at that visit.
AT_VISIT = 0.02

BEFORE_VISITS = "censored before the first visit at which events are dated"
BETWEEN_VISITS = "censored between the visits at which events are dated"

# Each reason for a line of the report, in order, and what happens to such rows.
REASONS = {
    "weight of zero": "dropped",
    "never at risk: exit equals entry": "dropped",
    BEFORE_VISITS: "dropped",
    "u outside u_range": "dropped",
    "entry at or after the end of s_range": "dropped",
    "exit at or before the start of s_range": "dropped",
    BETWEEN_VISITS: "cut",
    "time before the start of s_range": "cut",
    "censored at the end of s_range": "cut",
    "censored, but with a later right end: censored at the left one": "adjusted",
    "an event without a right end: censored at the left one": "adjusted",
    "event at s = 0, counted in the first bin": "adjusted",
    "u above open_group, counted in it": "adjusted",
}


@dataclass(frozen=True)
class Placed:
    """Where people lie on the grid: entry and exit count bins; cause -1 is censoring.

    ``people`` is the ``weight``, divided among the rows of anyone who has several. If any event is
    incomplete, ``left`` and ``cause`` are as in ``FollowUp``.
    """

    position: np.ndarray
    group: np.ndarray
    row: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray
    weight: np.ndarray
    people: np.ndarray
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
        return replace(self, exit=self.left, cause=np.full(len(self.left), -1))


def last_seen(exit: np.ndarray, censored: np.ndarray, step: float) -> np.ndarray:
    """Where events are dated at visits a ``step`` apart, the censored leave at their last."""
    last = np.floor(exit / step + AT_VISIT) * step
    return np.where(censored & (exit - last > AT_VISIT * step), last, exit)


@dataclass(frozen=True)
class Binner:
    """The grid and the labels that the records in some ``columns`` are binned to.

    ``open_from`` is the start of an open group that lies outside the grid: those in it are left
    out, although the last bin is closed. ``fine`` are bins of s for a second tally, which the
    checks use, and ``step`` is what times were rounded up to, if they seem to be. If only the
    events were, they are dated at ``visits``, and none could be seen after someone's last.
    Events are ``incomplete`` if any lies in an interval or has an unknown cause.
    """

    columns: Columns
    grid: Grid
    causes: list[Label]
    censoring: CensoredRows
    groups: Groups
    open_from: float | None = None
    fine: UnequalBins | None = None
    step: float = 0.0
    visits: bool = False
    incomplete: bool = False

    def place(self, records: Records) -> tuple[Placed, np.ndarray]:
        """The people who count, and the rows, events and time lost for each of ``REASONS``."""
        bins, count = self.grid.s, len(records.s)
        cause = cause_codes(records.status, records.labels, self.causes, self.columns.unknown)
        weight = np.ones(count) if records.weight is None else records.weight
        origin, exit = float(bins.position(0.0)), bins.position(records.s)
        entry = np.full(count, origin) if records.entry is None else bins.position(records.entry)
        row, outside, above = self._rows(records.u, count)
        report = np.zeros((len(REASONS), 3))
        keep = np.ones(count, dtype=bool)
        lines = iter(report)

        def note(rows: np.ndarray, start: Any = 0, end: Any = 0, events: bool = False) -> None:
            line = next(lines)
            if not rows.any():
                return
            rows = np.flatnonzero(rows & keep)
            line[0] = len(rows)
            line[1] = weight[rows] @ (cause[rows] >= 0) * events
            start, end = (bins.at(np.broadcast_to(x, count)[rows]) for x in (start, end))
            line[2] = weight[rows] @ np.maximum(end - start, 0)

        time, left = np.maximum(exit - entry, 0), exit
        if self.visits and self.step:
            exit = bins.position(last_seen(records.s, cause < 0, self.step))
        at_zero = (exit == origin) & (cause >= 0)
        never, unseen = (time < ON_EDGE) & ~at_zero, (exit < left) & (exit <= entry)
        early = (exit <= 0) & (origin < 0)
        for rows in (weight == 0, never, unseen, outside, entry >= bins.reach, early):
            note(rows, entry, left, events=True)
            keep &= ~rows
        beyond = exit > bins.reach
        note(exit < left, exit, left)
        note(entry < 0, entry, 0)
        note(beyond, bins.reach, exit, events=True)
        for change in RIGHT_UNUSED, STATUS_UNUSED:
            note(np.asarray(records.changed == change))
        note(at_zero)
        note(above)
        cause[beyond] = -1
        clipped = np.maximum(entry, 0), np.minimum(exit, bins.reach)
        people = weight if records.share is None else weight * records.share
        placed = Placed(
            records.position, self.groups.codes(records), row, *clipped, cause, weight, people
        )
        if self.incomplete:
            start = exit if records.left is None else bins.position(records.left)
            placed = replace(placed, left=np.clip(start, *clipped))
        return (placed if keep.all() else placed.take(keep)), report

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
