"""The sums over the records that give the deaths expected from the general population's rates.

With a life table, each person's rate is known all through follow-up, and the expected deaths are
its integral. With only a column of rates at exit, they are estimated from the mean rate of those
who leave in each bin, which ``excess`` then corrects. Either way each death's own rate is listed,
since the likelihood of the excess hazard needs it.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...lifetables.matching import Matching
from ...records.rows import Records, exit_rates, paths_of
from ..background import DEATH
from .binner import Binner
from .placed import Placed

# The number of equal slots in the table that finds a time's bin without a search.
LOOKUP_SLOTS = 4096


@dataclass(frozen=True)
class BackgroundTally:
    """Sums over people, which add up over partitions. The four arrays are (group, u, s).

    Attributes
    ----------
    edges
        Those of the grid's bins of s and of the finer bins together, so that the sums serve both.
    jumps, after_jumps
        For a life table. A person's rate is a step function of s: it jumps up from 0 at entry,
        changes at birthdays and new years, and falls to 0 at exit. These are the weighted sums of
        the jumps in each bin, and of each jump times the rest of its bin.
    leavers, leavers_rates
        For a column of rates: the people who leave in each bin, and the sum of their rates.
    deaths
        Arrays of ``DEATH``, one for each chunk of records.
    assumptions
        For how many people the matching to the life table had to assume something, by kind.
    """

    edges: np.ndarray
    jumps: np.ndarray
    after_jumps: np.ndarray
    leavers: np.ndarray
    leavers_rates: np.ndarray
    deaths: list[np.ndarray]
    assumptions: Counter

    @classmethod
    def empty(cls, binner: Binner) -> Self | None:
        """A tally of nobody, or None if the records have no background."""
        if binner.columns.matching is None and binner.columns.background is None:
            return None
        fine = binner.grid.s if binner.fine is None else binner.fine
        edges = np.union1d(binner.grid.s.edges, fine.edges)
        shape = (len(binner.groups), binner.grid.shape[0], len(edges) - 1)
        return cls(
            edges=edges,
            jumps=np.zeros(shape),
            after_jumps=np.zeros(shape),
            leavers=np.zeros(shape),
            leavers_rates=np.zeros(shape),
            deaths=[],
            assumptions=Counter(),
        )

    def __add__(self, other: Self) -> "BackgroundTally":
        return BackgroundTally(
            edges=self.edges,
            jumps=self.jumps + other.jumps,
            after_jumps=self.after_jumps + other.after_jumps,
            leavers=self.leavers + other.leavers,
            leavers_rates=self.leavers_rates + other.leavers_rates,
            deaths=self.deaths + other.deaths,
            assumptions=self.assumptions + other.assumptions,
        )

    def count(self, binner: Binner, records: Records, placed: Placed) -> None:
        """Add the ``records``, which are those that are ``placed``."""
        bins = binner.grid.s
        exit = bins.at(placed.exit)
        rates = exit_rates(binner.columns, records, exit)
        assert rates is not None

        died = placed.is_event
        deaths = np.empty(np.count_nonzero(died), DEATH)
        deaths["group"] = placed.group[died]
        deaths["cell"] = (placed.row * bins.count + placed.exit_bin)[died]
        deaths["weight"] = placed.weight[died]
        deaths["rate"] = rates[died]
        self.deaths.append(deaths)

        if binner.columns.matching is None:
            self._count_leavers(placed, exit, rates)
        else:
            entry = bins.at(placed.entry)
            self._count_jumps(binner.columns.matching, records, placed, entry=entry, exit=exit)

    def _first_cell_of_row(self, placed: Placed) -> np.ndarray:
        """Where each record's row of the grid starts in the flattened arrays."""
        _, u_bins, s_bins = self.jumps.shape
        return (placed.group * u_bins + placed.row) * s_bins

    def _count_leavers(self, placed: Placed, exit: np.ndarray, rates: np.ndarray) -> None:
        cell = self._first_cell_of_row(placed) + np.searchsorted(self.edges[1:-1], exit)
        weight = np.where(placed.exit > placed.entry, placed.weight, 0.0)
        np.add.at(self.leavers.reshape(-1), cell, weight)
        np.add.at(self.leavers_rates.reshape(-1), cell, weight * rates)

    def _count_jumps(
        self,
        matching: Matching,
        records: Records,
        placed: Placed,
        *,
        entry: np.ndarray,
        exit: np.ndarray,
    ) -> None:
        paths = paths_of(matching, records)
        self.assumptions.update(matching.counts(paths, entry, exit))
        first_cell_of_row = self._first_cell_of_row(placed)
        finder = _BinFinder(self.edges)
        ends_of_bins = self.edges[1:]
        for person, s, change_of_rate in matching.table.changes(paths, entry, exit):
            bin = finder.bin_of(s)
            cell = first_cell_of_row[person] + bin
            jump = change_of_rate * placed.weight[person]
            np.add.at(self.jumps.reshape(-1), cell, jump)
            np.add.at(self.after_jumps.reshape(-1), cell, jump * (ends_of_bins[bin] - s))

    def expected_by_life_table(self, edges: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The expected deaths (group, u, s) between some of the edges, which have ``exposure``.

        In a bin they are the summed rate at its start times its width, plus ``after_jumps``.
        """
        rate_at_start = np.cumsum(self.jumps, axis=-1) - self.jumps
        expected = self._merged(rate_at_start * np.diff(self.edges) + self.after_jumps, edges)
        # Jumps up and down cancel only to a rounding error.
        return np.where(exposure > 0, np.maximum(expected, 0), 0.0)

    def expected_by_exit_rates(self, edges: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """Rough expected deaths (group, u, s): the ``exposure`` between some of the edges, times
        the mean rate of those who leave in that bin, or else of the next who do.
        """
        leavers = self._merged(self.leavers, edges)
        mean_rates = self._merged(self.leavers_rates, edges) / np.maximum(leavers, 1e-300)
        last_bin = leavers.shape[-1] - 1
        bins_with_leavers = np.where(leavers > 0, np.arange(last_bin + 1), last_bin)
        next_with_leavers = np.minimum.accumulate(bins_with_leavers[..., ::-1], axis=-1)[..., ::-1]
        return exposure * np.take_along_axis(mean_rates, next_with_leavers, axis=-1)

    def _merged(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Add up ``values`` along s into the wider bins between some of the edges."""
        return np.add.reduceat(values, np.searchsorted(self.edges, edges[:-1]), axis=-1)


class _BinFinder:
    """Finds the bins of many times, as ``searchsorted`` would, but faster.

    The range is cut into equal slots, and a table has the bin in which each slot starts. Only the
    few times that lie beyond that bin need a search.
    """

    def __init__(self, edges: np.ndarray) -> None:
        self._inner_edges = edges[1:-1]
        self._ends_of_bins = np.append(self._inner_edges, np.inf)
        self._slots_per_unit = LOOKUP_SLOTS / edges[-1]
        starts_of_slots = np.arange(LOOKUP_SLOTS + 1) / self._slots_per_unit
        self._bin_of_slot = np.searchsorted(self._inner_edges, starts_of_slots)

    def bin_of(self, s: np.ndarray) -> np.ndarray:
        bin = self._bin_of_slot.take((s * self._slots_per_unit).astype(np.intp))
        beyond = np.flatnonzero(s > self._ends_of_bins.take(bin))
        bin[beyond] = np.searchsorted(self._inner_edges, s[beyond])
        return bin
