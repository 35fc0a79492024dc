"""Records to events and time at risk on the grid, in O(people + bins)."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._numbers import batches
from ..io.columns import Label
from ..records.censoring import CensoredRows
from ..records.groups import Groups
from ..records.outcomes import cause_codes
from ..records.rows import Records
from .grid import ON_EDGE, Grid, UnequalBins

# Records are taken this many at a time, so that the temporaries stay in the processor's cache.
CHUNK = 16_384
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
    "event at s = 0, counted in the first bin": "adjusted",
    "u above open_group, counted in it": "adjusted",
}


@dataclass(frozen=True)
class Placed:
    """Where people lie on the grid: entry and exit count bins; cause -1 is censoring.

    ``people`` is the ``weight``, divided among the rows of anyone who has several.
    """

    position: np.ndarray
    group: np.ndarray
    row: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray
    weight: np.ndarray
    people: np.ndarray

    @property
    def entry_bin(self) -> np.ndarray:
        return self.entry.astype(np.intp)

    @property
    def exit_bin(self) -> np.ndarray:
        return np.maximum(np.ceil(self.exit).astype(np.intp) - 1, 0)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})


@dataclass(frozen=True)
class Tally:
    """Sums over people, which add up over partitions. The arrays end in (u, s).

    ``entries`` and ``exits`` hold, by the bin in which they happen: the weight, the weighted
    fraction of the bin gone by, the number of people with time at risk, and the weight that is on
    the bin's edge (entering at its start; leaving event-free at its end). ``entrants``
    counts the people in each row.
    """

    events: np.ndarray
    entries: np.ndarray
    exits: np.ndarray
    entrants: np.ndarray
    report: np.ndarray
    incomplete: dict[str, int]
    by_status: Counter[Label]
    fine: Self | None = None

    def __add__(self, other: Self) -> "Tally":
        lost = self.incomplete | other.incomplete
        return Tally(
            self.events + other.events,
            self.entries + other.entries,
            self.exits + other.exits,
            self.entrants + other.entrants,
            self.report + other.report,
            {name: self.incomplete.get(name, 0) + other.incomplete.get(name, 0) for name in lost},
            self.by_status + other.by_status,
            self.fine and other.fine and self.fine + other.fine,
        )

    def exposure(self) -> np.ndarray:
        """In bin widths."""
        time = _before(self.exits) - _before(self.entries)
        people = _onwards(self.exits[2]) - _onwards(self.entries[2]) + self.entries[2]
        return np.where(people > 0, np.maximum(time, 0), 0)  # exactly 0 where nobody passed

    def waiting(self) -> np.ndarray:
        """The time before late entry, in bin widths."""
        return _before(self.entries)

    def at_risk(self) -> np.ndarray:
        """The number at risk just after each edge of the s bins, the last edge included."""
        inside = _onwards(self.exits[0]) - _onwards(self.entries[0]) + self.entries[3]
        return np.concatenate([np.maximum(inside, 0), self.exits[3, ..., -1:]], axis=-1)


def last_seen(exit: np.ndarray, censored: np.ndarray, step: float) -> np.ndarray:
    """Where events are dated at visits a ``step`` apart, the censored leave at their last."""
    last = np.floor(exit / step + AT_VISIT) * step
    return np.where(censored & (exit - last > AT_VISIT * step), last, exit)


def _onwards(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]


def _before(moves: np.ndarray) -> np.ndarray:
    """The time in each bin that comes before the moves."""
    time = moves[1].copy()
    time[..., :-1] += _onwards(moves[0])[..., 1:]
    return time


@dataclass(frozen=True)
class Binner:
    """The grid and the labels that every partition is binned to.

    ``open_from`` is the start of an open group that lies outside the grid: those in it are left
    out, although the last bin is closed. ``fine`` are bins of s for a second tally, which the
    checks use, and ``step`` is what times were rounded up to, if they seem to be. If only the
    events were, they are dated at ``visits``, and none could be seen after someone's last.
    """

    grid: Grid
    causes: list[Label]
    censoring: CensoredRows
    groups: Groups
    open_from: float | None = None
    fine: UnequalBins | None = None
    step: float = 0.0
    visits: bool = False

    def place(self, records: Records) -> tuple[Placed, np.ndarray]:
        """The people who count, and the rows, events and time lost for each of ``REASONS``."""
        bins, count = self.grid.s, len(records.s)
        cause = cause_codes(records.status, records.labels, self.causes)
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
        note(at_zero)
        note(above)
        cause[beyond] = -1
        clipped = np.maximum(entry, 0), np.minimum(exit, bins.reach)
        people = weight if records.share is None else weight * records.share
        placed = Placed(
            records.position, self.groups.codes(records), row, *clipped, cause, weight, people
        )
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

    def tally(self, *parts: Records) -> Tally:
        shape = len(self.groups), *self.grid.shape
        # Censoring is the last layer of events, which is where its code of -1 points.
        events = np.zeros((len(self.causes) + 1, *shape))
        entries, exits = np.zeros((4, *shape)), np.zeros((4, *shape))
        entrants = np.zeros(shape[:2])
        report, incomplete = np.zeros((len(REASONS), 3)), Counter[str]()
        for records in parts:
            incomplete.update(records.incomplete)
            for rows in batches(len(records.s), CHUNK):
                placed, lost = self.place(records.take(rows))
                report += lost
                _count(placed, events, entries, exits)
                np.add.at(entrants.reshape(-1), placed.group * shape[1] + placed.row, placed.people)
        by_group = np.ascontiguousarray(events[:-1].swapaxes(0, 1))
        fine = None
        if self.fine is not None:
            fine = replace(self, grid=replace(self.grid, s=self.fine), fine=None).tally(*parts)
        by_status = sum((records.by_status() for records in parts), Counter[Label]())
        return Tally(by_group, entries, exits, entrants, report, dict(incomplete), by_status, fine)


def _count(placed: Placed, events: np.ndarray, entries: np.ndarray, exits: np.ndarray) -> None:
    """Add people to the arrays of a tally, in a time that does not depend on the arrays' size."""
    _, _, rows, columns = events.shape
    line, weight = (placed.group * rows + placed.row) * columns, placed.weight
    timed = (placed.exit > placed.entry).astype(float)

    def add(moves: np.ndarray, cell: np.ndarray, fraction: np.ndarray, on_edge: np.ndarray) -> None:
        parts = weight, weight * fraction, timed, weight * on_edge
        for total, part in zip(moves.reshape(4, -1), parts, strict=True):
            np.add.at(total, cell, part)

    first, last = placed.entry_bin, placed.exit_bin
    into, until, cell = placed.entry - first, placed.exit - last, line + last
    add(entries, line + first, into, into == 0)
    add(exits, cell, until, (until == 1) & (placed.cause < 0))
    np.add.at(events.reshape(-1), placed.cause * events[0].size + cell, weight)
