"""The second pass over the records: add up their events and their time at risk, by bin.

Nobody is followed through the bins one by one. Each record adds only to the cell of its entry and
to that of its exit, and cumulative sums along s then give the time at risk in every cell between.
So the cost is O(people + bins). The tallies of a Dask frame's partitions add up, with ``+``.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._numbers import batches
from ...io.columns import Label
from ...records.rows import Records
from ..bins.grid import ON_EDGE, TimeBins, snapped
from ..steps.counts import StepCounts
from ..weighting import WeightSums
from .background_tally import BackgroundTally
from .binner import Binner
from .placed import Placed
from .report import Losses

# Records are taken this many at a time, so that the temporaries stay in the processor's cache.
CHUNK = 16_384
# The numbers at risk are kept at no fewer round times than this, nor ten times as many.
FEWEST_ROUND_TIMES = 100


@dataclass(frozen=True)
class Moves:
    """Sums over the entries, or over the exits, by the cell (group, u, s) in which they happen.

    Attributes
    ----------
    weight
        The sum of the weights.
    elapsed
        The weighted sum of the fraction of the bin that had gone by.
    rows
        The number of records that have any time at risk. It has no rounding errors.
    on_edge
        The weight of those who enter at the very start of the bin, or who leave event-free at
        its very end.
    """

    weight: np.ndarray
    elapsed: np.ndarray
    rows: np.ndarray
    on_edge: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> Self:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape))

    def __add__(self, other: Self) -> "Moves":
        return Moves(
            weight=self.weight + other.weight,
            elapsed=self.elapsed + other.elapsed,
            rows=self.rows + other.rows,
            on_edge=self.on_edge + other.on_edge,
        )

    def count(
        self,
        *,
        cell: np.ndarray,
        weight: np.ndarray,
        fraction: np.ndarray,
        rows: np.ndarray,
        is_on_edge: np.ndarray,
    ) -> None:
        """Add some records' moves. Each ``cell`` is an index into the flattened arrays."""
        np.add.at(self.weight.reshape(-1), cell, weight)
        np.add.at(self.elapsed.reshape(-1), cell, weight * fraction)
        np.add.at(self.rows.reshape(-1), cell, rows)
        np.add.at(self.on_edge.reshape(-1), cell, np.where(is_on_edge, weight, 0.0))

    def time_before(self) -> np.ndarray:
        """The time in each bin that comes before the moves, in bin widths.

        That is a fraction for each move in the bin, and the whole bin for each later move.
        """
        time = self.elapsed.copy()
        time[..., :-1] += _sum_onwards(self.weight)[..., 1:]
        return time


@dataclass(frozen=True)
class BinSums:
    """The sums that give the events and the time at risk on one grid.

    ``outcomes`` (cause, group, u, s) has the exits by cause. Censoring is an extra last layer,
    which is where its code of -1 points.
    """

    outcomes: np.ndarray
    entries: Moves
    exits: Moves

    @classmethod
    def empty(cls, binner: Binner) -> Self:
        shape = (len(binner.groups), *binner.grid.shape)
        outcomes = np.zeros((len(binner.causes) + 1, *shape))
        return cls(outcomes, entries=Moves.empty(shape), exits=Moves.empty(shape))

    def __add__(self, other: Self) -> "BinSums":
        return BinSums(
            outcomes=self.outcomes + other.outcomes,
            entries=self.entries + other.entries,
            exits=self.exits + other.exits,
        )

    def count(self, placed: Placed) -> None:
        """Add some records, in a time that does not depend on the size of the grid."""
        _, _, u_bins, s_bins = self.outcomes.shape
        first_cell_of_row = (placed.group * u_bins + placed.row) * s_bins
        rows_with_time = (placed.exit > placed.entry).astype(float)

        entry_bin = placed.entry_bin
        entry_fraction = placed.entry - entry_bin
        self.entries.count(
            cell=first_cell_of_row + entry_bin,
            weight=placed.weight,
            fraction=entry_fraction,
            rows=rows_with_time,
            is_on_edge=entry_fraction == 0,
        )

        exit_bin = placed.exit_bin
        exit_fraction = placed.exit - exit_bin
        exit_cell = first_cell_of_row + exit_bin
        self.exits.count(
            cell=exit_cell,
            weight=placed.weight,
            fraction=exit_fraction,
            rows=rows_with_time,
            is_on_edge=(exit_fraction == 1) & ~placed.is_event,
        )
        layer_size = self.outcomes[0].size
        np.add.at(self.outcomes.reshape(-1), placed.cause * layer_size + exit_cell, placed.weight)

    def events(self) -> np.ndarray:
        """The events (group, cause, u, s)."""
        return np.ascontiguousarray(self.outcomes[:-1].swapaxes(0, 1))

    def exposure(self) -> np.ndarray:
        """The time at risk (group, u, s), in bin widths: that before exit, less before entry."""
        time = self.exits.time_before() - self.entries.time_before()
        # That difference leaves rounding errors, but must be exactly 0 where nobody passed.
        entering_later = _sum_onwards(self.entries.rows) - self.entries.rows
        passing = _sum_onwards(self.exits.rows) - entering_later
        return np.where(passing > 0, np.maximum(time, 0), 0)

    def at_risk(self) -> np.ndarray:
        """The number at risk (group, u, edge) just after each edge of the bins of s.

        At the last edge it is the number who reach it event-free.
        """
        entered_earlier = _sum_onwards(self.exits.weight) - _sum_onwards(self.entries.weight)
        at_starts = np.maximum(entered_earlier + self.entries.on_edge, 0)
        return np.concatenate([at_starts, self.exits.on_edge[..., -1:]], axis=-1)


@dataclass(frozen=True)
class Tally:
    """All the sums over the records.

    Attributes
    ----------
    sums, fine_sums
        Those on the grid, and those on any finer bins of s, which the checks use.
    steps
        The events that are known only to a step.
    entrants
        The number of people (group, u) in each row of the grid.
    on_round_times
        The number at risk (group, time) at each of the ``RoundTimes``, without sampling weights.
    weights
        The sums of the weights and of their squares, if there are any weights or clusters.
    background
        What gives the expected deaths, if there is a background rate.
    listed_events
        If any event is incomplete (in an interval, or of unknown cause), all events are listed
        here, chunk by chunk. The sums then have no events, and end where the intervals start.
    losses, missing
        What was dropped or cut, and the rows that were dropped for a missing value, by column.
    by_status
        The number of rows with each status, after those were dropped.
    """

    sums: BinSums
    fine_sums: BinSums | None
    steps: StepCounts
    entrants: np.ndarray
    on_round_times: np.ndarray
    weights: WeightSums
    background: BackgroundTally | None
    listed_events: list[Placed]
    losses: Losses
    missing: Counter[str]
    by_status: Counter[Label]

    @classmethod
    def of(cls, binner: Binner, slices: Sequence[Records]) -> Self:
        """Place the records, a chunk at a time, and add them up."""
        groups = len(binner.groups)
        u_bins, s_bins = binner.grid.shape
        sums = BinSums.empty(binner)
        steps = StepCounts(np.zeros((groups, u_bins, s_bins)), np.zeros((groups, u_bins, s_bins)))
        entrants = np.zeros((groups, u_bins))
        round_times = RoundTimes(binner.grid.s)
        on_round_times = np.zeros((groups, len(round_times.times)))
        background = BackgroundTally.empty(binner)
        weights = WeightSums.empty(groups, len(binner.causes))
        listed_events = []
        losses = Losses()

        for chunk in _chunks(slices):
            placed, lost = binner.place(chunk)
            losses += lost
            if binner.columns.is_weighted:
                weights = weights.plus(placed)
            if binner.incomplete:
                listed_events.append(placed.take(placed.is_event))
                placed = placed.event_free()
            sums.count(placed)
            _count_steps(steps, placed)
            np.add.at(entrants.reshape(-1), placed.group * u_bins + placed.row, placed.people)
            seen = binner.to_ends_of_range(chunk, binner.as_sampled(placed))
            on_round_times += round_times.at_risk(seen, groups)
            if background is not None:
                background.count(binner, chunk.take(placed.position), placed)

        return cls(
            sums=sums,
            fine_sums=_sums_on_fine_bins(binner, slices),
            steps=steps,
            entrants=entrants,
            on_round_times=on_round_times,
            weights=weights,
            background=background,
            listed_events=listed_events,
            losses=losses,
            missing=sum((Counter(records.lacking) for records in slices), Counter[str]()),
            by_status=sum((records.by_status() for records in slices), Counter[Label]()),
        )

    def __add__(self, other: Self) -> "Tally":
        fine_sums = None
        if self.fine_sums is not None and other.fine_sums is not None:
            fine_sums = self.fine_sums + other.fine_sums
        background = None
        if self.background is not None and other.background is not None:
            background = self.background + other.background
        return Tally(
            sums=self.sums + other.sums,
            fine_sums=fine_sums,
            steps=self.steps + other.steps,
            entrants=self.entrants + other.entrants,
            on_round_times=self.on_round_times + other.on_round_times,
            weights=self.weights + other.weights,
            background=background,
            listed_events=self.listed_events + other.listed_events,
            losses=self.losses + other.losses,
            missing=self.missing + other.missing,
            by_status=self.by_status + other.by_status,
        )


@dataclass(frozen=True)
class RoundTimes:
    """The multiples of a power of ten in the range of some ``bins``: from 100 to 1,000 of them.

    The numbers at risk are counted at these times, since a fit keeps no records, and a table or a
    figure may later ask for them at 1, 2 or 5 years.
    """

    bins: TimeBins

    @cached_property
    def step(self) -> float:
        """The power of ten."""
        longest = (self.bins.high - self.bins.low) / FEWEST_ROUND_TIMES
        return float(10 ** np.floor(np.log10(longest) + 1e-9))

    @cached_property
    def _multiples(self) -> np.ndarray:
        low, high = snapped(np.array([self.bins.low, self.bins.high]) / self.step)
        return np.arange(np.ceil(low), np.floor(high) + 1)

    @property
    def times(self) -> np.ndarray:
        return self._multiples * self.step

    def at_risk(self, placed: Placed, groups: int) -> np.ndarray:
        """How many (group, time) entered before it, or at the very start, and had not left."""
        late = np.flatnonzero(placed.entry)
        yet_to_leave = self._at_or_after(placed.recorded, placed.group, placed.weight, groups)
        yet_to_enter = self._at_or_after(
            placed.entry[late], placed.group[late], placed.weight[late], groups
        )
        return yet_to_leave - yet_to_enter

    def _at_or_after(
        self, position: np.ndarray, group: np.ndarray, weight: np.ndarray, groups: int
    ) -> np.ndarray:
        """The weight (group, time) of those whose ``position`` is at each round time or later."""
        offset = 1 + ON_EDGE - self._multiples[0]
        times_reached = (self.bins.at(position) / self.step + offset).astype(np.intp)
        columns = len(self._multiples) + 1  # the first is for those who reach none
        totals = np.bincount(group * columns + times_reached, weight, minlength=groups * columns)
        return _sum_onwards(totals.reshape(groups, columns)[:, 1:])


def _chunks(slices: Sequence[Records]) -> Iterator[Records]:
    """The records in chunks, in each of which ``position`` counts from 0."""
    for records in slices:
        for rows in batches(len(records.s), CHUNK):
            chunk = records.take(rows)
            yield replace(chunk, position=np.arange(len(chunk.s)))


def _sums_on_fine_bins(binner: Binner, slices: Sequence[Records]) -> BinSums | None:
    if binner.fine is None:
        return None
    fine_binner = replace(binner, grid=replace(binner.grid, s=binner.fine), fine=None)
    sums = BinSums.empty(fine_binner)
    for chunk in _chunks(slices):
        placed, _ = fine_binner.place(chunk)
        sums.count(placed)
    return sums


def _count_steps(steps: StepCounts, placed: Placed) -> None:
    """Add the events that are known only to a step."""
    events = placed.take(np.flatnonzero(placed.step))
    cell = np.ravel_multi_index((events.group, events.row, events.exit_bin), steps.events.shape)
    np.add.at(steps.events.reshape(-1), cell, events.weight)
    np.add.at(steps.time.reshape(-1), cell, events.weight * events.step)


def _sum_onwards(counts: np.ndarray) -> np.ndarray:
    """Along the last axis, the sum of each value and all later ones."""
    return np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]
