"""Events that are known only to an interval, or whose cause is unknown, as sets of candidates.

An event's candidates are the bins of s in which it may lie: one for an exact time, and otherwise
each bin that its interval overlaps. This module lists them and adds values up over them.
``placement`` has their probabilities, and ``incomplete`` the likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse

from .risk_sets import EventCounts, dense

# About this many candidates are worked on at once, so that they stay in the processor's cache.
BLOCK = 8000
# The fields of ``Candidates`` that have a value for each event.
_BY_EVENT = ("row", "left", "right", "cause", "pattern", "weight")


@dataclass(frozen=True)
class Candidates:
    """One group's events of all causes, each in an interval (``left``, ``right``] of s.

    An array by candidate has the first event's bins, then the second's, and so on, along its last
    axis.

    Attributes
    ----------
    row : (event,)
        The row of the grid.
    left, right : (event,)
        The interval's ends, counted in bins. Equal ends are an exact time.
    cause : (event,)
        The cause's position. One beyond the last means that it is unknown.
    pattern, weight : (event,)
        The row of ``RiskSets.x``, and how many such events there are.
    exposure : (u, s)
        Everyone's time at risk, which for an event ends at its ``left``.
    widths : (s,)
        The widths of the bins.
    """

    row: np.ndarray
    left: np.ndarray
    right: np.ndarray
    cause: np.ndarray
    pattern: np.ndarray
    weight: np.ndarray
    exposure: np.ndarray
    widths: np.ndarray

    def _take(self, events: np.ndarray | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[events] for name in _BY_EVENT})

    def scaled(self, factor: float) -> Self:
        """The same events and time at risk, counted ``factor`` times as much."""
        return replace(self, weight=self.weight * factor, exposure=self.exposure * factor)

    def merged(self, roughly: bool = False) -> Self:
        """The events in order, with equal ones as one entry.

        Exact times count as equal if they share a bin. With ``roughly``, so do intervals that have
        the same candidates. An entry gets the mean ends of its events.
        """
        left_key = self.first_bin + 0.5
        right_key = self.last_bin + 0.5
        if not roughly:
            left_key = np.where(self.exact, left_key, self.left)
            right_key = np.where(self.exact, right_key, self.right)
        keys = np.array([self.pattern, self.exact, right_key, left_key, self.row, self.cause])
        order = np.lexsort(keys)
        is_first = np.diff(keys[:, order], prepend=-1).any(axis=0)
        starts = np.flatnonzero(is_first)
        entry = np.cumsum(is_first) - 1
        weight = np.add.reduceat(self.weight[order], starts)

        def mean_by_entry(ends: np.ndarray) -> np.ndarray:
            """By departures from the first, so that equal ends stay exactly as they are."""
            first = ends[order[starts]]
            departures = ends[order] - first[entry]
            return first + np.add.reduceat(self.weight[order] * departures, starts) / weight

        return replace(
            self._take(order[starts]),
            left=mean_by_entry(self.left),
            right=mean_by_entry(self.right),
            weight=weight,
        )

    @classmethod
    def along_s(cls, groups: Sequence[Self], factors: np.ndarray) -> Self:
        """The events of all ``groups`` in one row, without covariates, and merged roughly.

        This is for ``inference/time_scale``, which chooses the scale of s from a fit without u. It
        has as many bins as there are ``factors``: the time at risk adjusted for u, over the
        unadjusted. They scale the widths too, so that time inside an interval is adjusted alike.
        """
        bins = len(factors)
        by_event = {
            name: np.concatenate([getattr(group, name) for group in groups]) for name in _BY_EVENT
        }
        by_event["row"] = np.zeros_like(by_event["row"])
        by_event["pattern"] = np.zeros_like(by_event["pattern"])
        exposure = np.sum([group.exposure for group in groups], axis=(0, 1))[None, :bins]
        widths = groups[0].widths[:bins]
        events = cls(**by_event, exposure=exposure * factors, widths=widths * factors)
        return events.merged(roughly=True)

    @cached_property
    def blocks(self) -> list[tuple[Self, slice]]:
        """Runs of events with about ``BLOCK`` candidates, each with its candidates' positions."""
        first_events = np.flatnonzero(np.diff(self.starts // BLOCK, prepend=-1))
        blocks = []
        for first, stop in pairwise([*first_events, len(self.row)]):
            events = self._take(slice(first, stop))
            start = self.starts[first]
            blocks.append((events, slice(start, start + events.size)))
        return blocks

    # Arrays by event.

    @cached_property
    def exact(self) -> np.ndarray:
        """Whether the event's time is known."""
        return self.left == self.right

    @cached_property
    def last_bin(self) -> np.ndarray:
        """The bin in which the interval ends. A bin includes its right edge."""
        return np.maximum(np.ceil(self.right).astype(np.intp) - 1, 0)

    @cached_property
    def first_bin(self) -> np.ndarray:
        return np.minimum(self.left.astype(np.intp), self.last_bin)

    @cached_property
    def counts(self) -> np.ndarray:
        """How many candidates the event has."""
        return self.last_bin - self.first_bin + 1

    @cached_property
    def starts(self) -> np.ndarray:
        """The position of the event's first candidate."""
        return np.cumsum(self.counts) - self.counts

    # Arrays by candidate.

    @property
    def size(self) -> int:
        """The number of candidates."""
        return len(self.event)

    @property
    def span_bins(self) -> bool:
        """Whether any event has more than one candidate."""
        return self.size > len(self.row)

    @cached_property
    def event(self) -> np.ndarray:
        """The event that the candidate belongs to."""
        return np.repeat(np.arange(len(self.row)), self.counts)

    @cached_property
    def bin(self) -> np.ndarray:
        """The candidate's bin of s."""
        return np.arange(self.size) + self.each(self.first_bin - self.starts)

    @cached_property
    def cell(self) -> np.ndarray:
        """The candidate's position in the flattened grid."""
        return self.each(self.row) * len(self.widths) + self.bin

    @cached_property
    def overlap(self) -> np.ndarray:
        """The time that the event's interval shares with the candidate's bin."""
        start = np.maximum(self.each(self.left), self.bin)
        end = np.minimum(self.each(self.right), self.bin + 1)
        return (end - start) * self.widths[self.bin]

    @cached_property
    def length(self) -> np.ndarray:
        """The ``overlap``, or 1 for an exact time, which has a density and no probability."""
        return np.where(self.each(self.exact), 1.0, self.overlap)

    @property
    def spread(self) -> np.ndarray:
        """The candidate's share of its event, if that is spread evenly over the interval."""
        return self.length / self.each(self.totals(self.length))

    @cached_property
    def frequency(self) -> np.ndarray:
        """The ``weight`` of the candidate's event."""
        return self.each(self.weight)

    @cached_property
    def as_events(self) -> EventCounts:
        """Each candidate as if its event lay there. All the causes share this."""
        return EventCounts(self.cell, self.frequency, self.each(self.pattern))

    def allowed(self, causes: int) -> np.ndarray:
        """Whether its event may be of each of so many ``causes``: (cause, candidate)."""
        is_unknown = self.cause == causes
        return self.each(np.equal.outer(range(causes), self.cause) | is_unknown)

    # Sums. The ``values`` may have leading axes.

    def each(self, values: np.ndarray) -> np.ndarray:
        """From ``values`` by event, each event's value for each of its candidates."""
        return values.take(self.event, axis=-1)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """From ``values`` by candidate, their sum for each event."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def before(self, values: np.ndarray) -> np.ndarray:
        """For each candidate, the sum of ``values`` over its event's earlier candidates."""
        sums = np.cumsum(values, axis=-1) - values
        return sums - self.each(sums.take(self.starts, axis=-1))

    def after(self, values: np.ndarray) -> np.ndarray:
        """For each candidate, the sum of ``values`` over its event's later candidates."""
        sums = np.cumsum(values, axis=-1)
        return self.each(sums.take(self.starts + self.counts - 1, axis=-1)) - sums

    @cached_property
    def _cell_indicators(self) -> sparse.csc_array:
        """The 0/1 matrix (cell, candidate)."""
        ones = np.ones(self.size, np.float32)
        column_starts = np.arange(self.size + 1)
        return sparse.csc_array((ones, self.cell, column_starts), (self.exposure.size, self.size))

    def by_cell(self, values: np.ndarray | sparse.sparray) -> np.ndarray:
        """From ``values`` (candidate,) or (k, candidate), their sums in each cell: (..., u, s)."""
        sums = dense(self._cell_indicators @ values.T).T
        return sums.reshape(*values.shape[:-1], *self.exposure.shape)

    def of_two_bins(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """For the bins j < k of each row of the grid, the sum over its events of
        ``earlier[j] * later[k]``: (u, s, s), with zeros on and below the diagonal.

        By Louis's formula, the information between two bins of one event is such a product.
        """
        events = len(self.row)
        later_by_bin = np.zeros((events, len(self.widths)))
        later_by_bin[self.event, self.bin] = later
        column_starts = np.append(self.starts, self.size)
        earlier_by_cell = sparse.csc_array(
            (earlier, self.cell, column_starts), (self.exposure.size, events)
        )
        products = (earlier_by_cell @ later_by_bin).reshape(*self.exposure.shape, -1)
        return np.triu(products, 1)
