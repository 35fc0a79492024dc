"""Sums over the records, by bin: events, time at risk and any background, in O(people + bins)."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._numbers import batches
from ..io.columns import Label
from ..records.rows import Records, exit_rates, paths_of
from .background import DEATH
from .binning import REASONS, Binner, Placed
from .bins.grid import ON_EDGE, TimeBins, snapped

# Records are taken this many at a time, so that the temporaries stay in the processor's cache.
CHUNK = 16_384


@dataclass(frozen=True)
class Tally:
    """Sums over people, which add up over partitions. The arrays end in (u, s).

    ``entries`` and ``exits`` hold, by the bin in which they happen: the weight, the weighted
    fraction of the bin gone by, the number of people with time at risk, and the weight that is on
    the bin's edge (entering at its start; leaving event-free at its end). ``entrants``
    counts the people in each row, and ``on_round_times`` (group, time) those at risk then.
    ``steps`` has the number of events that are known only to a step, and those steps' time.
    If any event is incomplete, all are ``listed``, and the sums end where their intervals start.
    """

    events: np.ndarray
    steps: np.ndarray
    entries: np.ndarray
    exits: np.ndarray
    entrants: np.ndarray
    on_round_times: np.ndarray
    report: np.ndarray
    incomplete: Counter[str]
    by_status: Counter[Label]
    fine: Self | None
    background: "BackgroundTally | None"
    listed: list[Placed]

    @classmethod
    def of(cls, binner: Binner, *parts: Records, bins_only: bool = False) -> Self:
        """With the same on any ``fine`` bins, and any ``background``."""
        shape = len(binner.groups), *binner.grid.shape
        # Censoring is the last layer of events, which is where its code of -1 points.
        events = np.zeros((len(binner.causes) + 1, *shape))
        entries, exits = np.zeros((4, *shape)), np.zeros((4, *shape))
        steps = np.zeros((2, *shape))
        entrants, round_times = np.zeros(shape[:2]), RoundTimes(binner.grid.s)
        at_risk = np.zeros((shape[0], len(round_times.times)))
        background = None if bins_only else BackgroundTally.empty(binner)
        report, incomplete = np.zeros((len(REASONS), 3)), Counter[str]()
        listed = []
        for records in parts:
            incomplete.update(records.incomplete)
            for rows in batches(len(records.s), CHUNK):
                some = records.take(rows)
                placed, lost = binner.place(replace(some, position=np.arange(len(some.s))))
                report += lost
                if binner.incomplete:
                    listed.append(placed.take(placed.cause >= 0))
                    placed = placed.event_free()
                _count(placed, events, entries, exits)
                if bins_only:
                    continue
                _count_steps(placed, steps)
                at_risk += round_times.at_risk(placed, shape[0])
                np.add.at(entrants.reshape(-1), placed.group * shape[1] + placed.row, placed.people)
                if background is not None:
                    background.count(binner, some.take(placed.position), placed)
        by_group = np.ascontiguousarray(events[:-1].swapaxes(0, 1))
        fine = None
        if binner.fine is not None:
            finer = replace(binner, grid=replace(binner.grid, s=binner.fine), fine=None)
            fine = cls.of(finer, *parts, bins_only=True)
        by_status = sum((records.by_status() for records in parts), Counter[Label]())
        losses = report, incomplete, by_status
        return cls(
            by_group, steps, entries, exits, entrants, at_risk, *losses, fine, background, listed
        )

    def __add__(self, other: Self) -> "Tally":
        return Tally(
            self.events + other.events,
            self.steps + other.steps,
            self.entries + other.entries,
            self.exits + other.exits,
            self.entrants + other.entrants,
            self.on_round_times + other.on_round_times,
            self.report + other.report,
            self.incomplete + other.incomplete,
            self.by_status + other.by_status,
            self.fine and other.fine and self.fine + other.fine,
            self.background and other.background and self.background + other.background,
            self.listed + other.listed,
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


@dataclass(frozen=True)
class RoundTimes:
    """The multiples of a power of ten in the range of some ``bins``: from 100 to 1,000 of them."""

    bins: TimeBins

    @cached_property
    def step(self) -> float:
        return float(10 ** np.floor(np.log10((self.bins.high - self.bins.low) / 100) + 1e-9))

    @cached_property
    def _multiples(self) -> np.ndarray:
        low, high = snapped(np.array([self.bins.low, self.bins.high]) / self.step)
        return np.arange(np.ceil(low), np.floor(high) + 1)

    @property
    def times(self) -> np.ndarray:
        return self._multiples * self.step

    def at_risk(self, placed: Placed, groups: int) -> np.ndarray:
        """(group, time): those who entered before it, or at the very start, and had not left."""
        count, late = len(self._multiples), np.flatnonzero(placed.entry)
        offset = 1 + ON_EDGE - self._multiples[0]

        def passed(rows: np.ndarray | slice, position: np.ndarray) -> np.ndarray:
            after = (self.bins.at(position[rows]) / self.step + offset).astype(np.intp)
            cells = placed.group[rows] * (count + 1) + after
            found = np.bincount(cells, placed.weight[rows], groups * (count + 1))
            return np.cumsum(found.reshape(groups, -1)[:, :0:-1], axis=1)[:, ::-1]

        return passed(slice(None), placed.recorded) - passed(late, placed.entry)


def _onwards(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]


def _before(moves: np.ndarray) -> np.ndarray:
    """The time in each bin that comes before the moves."""
    time = moves[1].copy()
    time[..., :-1] += _onwards(moves[0])[..., 1:]
    return time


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


def _count_steps(placed: Placed, steps: np.ndarray) -> None:
    some = placed.take(np.flatnonzero(placed.step))
    cell = np.ravel_multi_index((some.group, some.row, some.exit_bin), steps.shape[1:])
    np.add.at(steps[0].reshape(-1), cell, some.weight)
    np.add.at(steps[1].reshape(-1), cell, some.weight * some.step)


@dataclass(frozen=True)
class BackgroundTally:
    """Sums that add up over partitions. ``sums`` are two arrays (group, u, s), on ``edges``.

    With a life table they are the steps in the rates within each bin, and those steps times the
    rest of the bin. Without one they are the people who leave in each bin, and their rates.
    """

    edges: np.ndarray
    sums: np.ndarray
    deaths: list[np.ndarray]
    notes: Counter[Any]

    def __add__(self, other: Self) -> "BackgroundTally":
        notes = self.notes + other.notes
        return BackgroundTally(
            self.edges, self.sums + other.sums, self.deaths + other.deaths, notes
        )

    @classmethod
    def empty(cls, binner: Binner) -> Self | None:
        """None, if the records have no background."""
        if binner.columns.matching is None and binner.columns.background is None:
            return None
        edges = np.union1d(binner.grid.s.edges, (binner.fine or binner.grid.s).edges)
        sums = np.zeros((2, len(binner.groups), binner.grid.shape[0], len(edges) - 1))
        return cls(edges, sums, [], Counter())

    def count(self, binner: Binner, records: Records, placed: Placed) -> None:
        """Add the ``records``, which are those that are ``placed``."""
        columns, bins = binner.columns, binner.grid.s
        entry, exit = bins.at(placed.entry), bins.at(placed.exit)
        died, rates = placed.cause >= 0, exit_rates(columns, records, exit)
        assert rates is not None
        fields = placed.group, placed.row * bins.count + placed.exit_bin, placed.weight, rates
        self.deaths.append(np.rec.fromarrays([x[died] for x in fields], dtype=DEATH))

        first, second = self.sums.reshape(2, -1)
        line = (placed.group * self.sums.shape[2] + placed.row) * self.sums.shape[3]
        if columns.matching is None:
            cell = line + np.searchsorted(self.edges[1:-1], exit)
            np.add.at(first, cell, placed.weight * (placed.exit > placed.entry))
            np.add.at(second, cell, placed.weight * (placed.exit > placed.entry) * rates)
            return
        paths = paths_of(columns.matching, records)
        self.notes.update(columns.matching.counts(paths, entry, exit))
        locate = _locator(self.edges)
        for person, s, step in columns.matching.table.changes(paths, entry, exit):
            bin, step = locate(s), step * placed.weight[person]
            cell = line[person] + bin
            np.add.at(first, cell, step)
            np.add.at(second, cell, step * (self.edges[1:][bin] - s))

    def expected(self, exact: bool, edges: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The expected deaths in the bins between some of the edges, which have ``exposure``."""
        first, second = self.sums
        if exact:
            deaths = (np.cumsum(first, axis=-1) - first) * np.diff(self.edges) + second
            return np.maximum(self._within(deaths, edges), 0) * (exposure > 0)
        # The mean rate of those who leave in a bin, or else of the next who do.
        people, rates = self._within(first, edges), self._within(second, edges)
        last = people.shape[-1] - 1
        source = np.where(people > 0, np.arange(last + 1), last)[..., ::-1]
        source = np.minimum.accumulate(source, axis=-1)[..., ::-1]
        return exposure * np.take_along_axis(rates / np.maximum(people, 1e-300), source, -1)

    def _within(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.searchsorted(self.edges, edges[:-1]), axis=-1)


def _locator(edges: np.ndarray, size: int = 4096) -> Callable[[np.ndarray], np.ndarray]:
    """Finds the bins of times in a table, and searches only for the few that lie near an edge."""
    inner, scale = edges[1:-1], size / edges[-1]
    table, ends = np.searchsorted(inner, np.arange(size + 1) / scale), np.append(inner, np.inf)

    def locate(s: np.ndarray) -> np.ndarray:
        bin = table.take((s * scale).astype(np.intp))
        beyond = np.flatnonzero(s > ends.take(bin))
        bin[beyond] = np.searchsorted(inner, s[beyond])
        return bin

    return locate
