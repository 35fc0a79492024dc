"""Records to events and time at risk on the grid, in O(people + bins)."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from .columns import Label
from .grid import Grid
from .groups import Groups
from .outcomes import cause_codes
from .records import Records

# Records are taken this many at a time, so that the temporaries stay in the processor's cache.
CHUNK = 65_536

# Each reason for a line of the report, in order, and what happens to such rows.
REASONS = {
    "weight of zero": "dropped",
    "never at risk: exit equals entry": "dropped",
    "u outside u_range": "dropped",
    "entry at or after the end of s_range": "dropped",
    "exit at or before the start of s_range": "dropped",
    "time before the start of s_range": "cut",
    "censored at the end of s_range": "cut",
    "event at s = 0, counted in the first bin": "adjusted",
    "u above open_group, counted in it": "adjusted",
}


@dataclass(frozen=True)
class Placed:
    """Where people lie on the grid: entry and exit are in bin widths; cause -1 is censoring."""

    position: np.ndarray
    group: np.ndarray
    row: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray
    weight: np.ndarray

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
    the bin's edge (entering at its start; leaving event-free at its end).
    """

    events: np.ndarray
    entries: np.ndarray
    exits: np.ndarray
    report: np.ndarray
    incomplete: dict[str, int]

    def __add__(self, other: Self) -> "Tally":
        lost = self.incomplete | other.incomplete
        return Tally(
            self.events + other.events,
            self.entries + other.entries,
            self.exits + other.exits,
            self.report + other.report,
            {name: self.incomplete.get(name, 0) + other.incomplete.get(name, 0) for name in lost},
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
    out, although the last bin is closed.
    """

    grid: Grid
    causes: list[Label]
    groups: Groups
    open_from: float | None = None

    def place(self, records: Records) -> tuple[Placed, np.ndarray]:
        """The people who count, and the rows, events and time lost for each of ``REASONS``."""
        bins, count = self.grid.s, len(records.s)
        cause = cause_codes(records.status, records.labels, self.causes)
        weight = np.ones(count) if records.weight is None else records.weight
        late = np.zeros(count) if records.entry is None else records.entry
        entry, exit = bins.position(late), bins.position(records.s)
        origin = float(bins.position(0.0))
        row, outside, above = self._rows(records.u, count)
        report = np.zeros((len(REASONS), 3))
        keep = np.ones(count, dtype=bool)
        lines = iter(report)

        def note(rows: np.ndarray, lost: np.ndarray | None = None, events: bool = False) -> None:
            rows, line = np.flatnonzero(rows & keep), next(lines)
            line[0] = len(rows)
            line[1] = weight[rows] @ (cause[rows] >= 0) * events
            line[2] = 0 if lost is None else weight[rows] @ lost[rows] * bins.width

        time = np.maximum(exit - entry, 0)
        at_zero = (exit == origin) & (cause >= 0)
        early = (exit <= 0) & (origin < 0)
        for rows in (weight == 0, (time < 1e-12) & ~at_zero, outside, entry >= bins.reach, early):
            note(rows, time, events=True)
            keep &= ~rows
        beyond = exit > bins.reach
        note(entry < 0, -entry)
        note(beyond, exit - bins.reach, events=True)
        note(at_zero)
        note(above)
        cause[beyond] = -1
        clipped = np.maximum(entry, 0), np.minimum(exit, bins.reach)
        placed = Placed(records.position, self.groups.codes(records), row, *clipped, cause, weight)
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

    def tally(self, records: Records) -> Tally:
        step = max(CHUNK, 4 * len(self.groups) * len(self.causes) * int(np.prod(self.grid.shape)))
        starts = range(0, max(len(records.s), 1), step)
        total = reduce(add, (self._tally(records.take(slice(i, i + step))) for i in starts))
        return replace(total, incomplete=records.incomplete)

    def _tally(self, records: Records) -> Tally:
        placed, report = self.place(records)
        shape = len(self.groups), *self.grid.shape
        size, weight = int(np.prod(shape)), placed.weight
        line = (placed.group * shape[1] + placed.row) * shape[2]
        timed = (placed.exit > placed.entry).astype(float)

        def sums(cell: np.ndarray, fraction: np.ndarray, on_edge: np.ndarray) -> np.ndarray:
            parts = weight, weight * fraction, timed, weight * on_edge
            return np.array([np.bincount(cell, x, size) for x in parts], float).reshape(4, *shape)

        first, last = placed.entry_bin, placed.exit_bin
        entries = sums(line + first, placed.entry - first, placed.entry == first)
        exits = sums(
            line + last, placed.exit - last, (placed.exit > last + 1 - 1e-12) & (placed.cause < 0)
        )
        layers = len(self.causes) + 1
        events = np.bincount((placed.cause + 1) * size + line + last, weight, layers * size)
        by_cause = events.astype(float).reshape(layers, *shape)[1:]
        return Tally(by_cause.swapaxes(0, 1), entries, exits, report, {})
