"""Events as sets of candidates: the bins in which they may lie, and the causes they may have."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..terms.designs import like
from .links import capped
from .risk_sets import dense

# Beyond this cumulative hazard within an interval, nobody is left for its later bins.
ALL_GONE = 40.0
# Next to nothing, even in single precision; and the candidates that are worked on at once.
FAINT, BLOCK = 1e-30, 8000
_BY_EVENT = "row", "left", "right", "cause", "pattern", "weight"


@dataclass(frozen=True)
class Candidates:
    """A group's events, each in (``left``, ``right``] of its ``row`` of the grid, counted in bins.

    Equal ends are an exact time, and a ``cause`` beyond the last is unknown. ``exposure`` (u, s) is
    everyone's time at risk up to their ``left``. Arrays by candidate have each event's bins in turn
    along their last axis.
    """

    row: np.ndarray
    left: np.ndarray
    right: np.ndarray
    cause: np.ndarray
    pattern: np.ndarray
    weight: np.ndarray
    exposure: np.ndarray
    widths: np.ndarray

    def _take(self, events: np.ndarray | slice, **changes: Any) -> Self:
        return replace(self, **{name: getattr(self, name)[events] for name in _BY_EVENT} | changes)

    def merged(self, roughly: bool = False) -> Self:
        """In order, with equal events as one; ``roughly``, all that have the same candidates."""
        ends = [
            bin + 0.5 if roughly else np.where(self.exact, bin + 0.5, end)
            for bin, end in ((self.last_bin, self.right), (self.first_bin, self.left))
        ]
        keys = np.array([self.pattern, self.exact, *ends, self.row, self.cause])
        order = np.lexsort(keys)
        starts = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(axis=0))
        weight = np.add.reduceat(self.weight[order], starts)
        left, right = (  # as departures from the first, so that equal ends stay as they are
            x[order[starts]]
            + np.add.reduceat(self.weight[order] * _since(x[order], starts), starts) / weight
            for x in (self.left, self.right)
        )
        return self._take(order[starts], left=left, right=right, weight=weight)

    @classmethod
    def along_s(cls, groups: Sequence[Self], factors: np.ndarray) -> Self:
        """All in one row, roughly, over as many bins as there are ``factors`` for their time."""
        own = {name: np.concatenate([getattr(x, name) for x in groups]) for name in _BY_EVENT}
        own["row"], own["pattern"] = 0 * own["row"], 0 * own["pattern"]
        exposure = np.sum([x.exposure for x in groups], axis=(0, 1))[None, : len(factors)]
        widths = groups[0].widths[: len(factors)] * factors
        return cls(**own, exposure=exposure * factors, widths=widths).merged(roughly=True)

    @cached_property
    def blocks(self) -> list[tuple[Self, slice]]:
        """Runs of events whose arrays stay in the processor's cache, with their candidates."""
        firsts = np.flatnonzero(np.diff(self.starts // BLOCK, prepend=-1))
        runs = [self._take(slice(*x)) for x in pairwise([*firsts, None])]
        return [
            (x, slice(at, at + x.size)) for x, at in zip(runs, self.starts[firsts], strict=True)
        ]

    @cached_property
    def exact(self) -> np.ndarray:
        return self.left == self.right

    @cached_property
    def last_bin(self) -> np.ndarray:
        return np.maximum(np.ceil(self.right).astype(np.intp) - 1, 0)

    @cached_property
    def first_bin(self) -> np.ndarray:
        return np.minimum(self.left.astype(np.intp), self.last_bin)

    @cached_property
    def counts(self) -> np.ndarray:
        return self.last_bin - self.first_bin + 1

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @property
    def size(self) -> int:
        return len(self.event)

    @cached_property
    def event(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.row)), self.counts)

    @cached_property
    def bin(self) -> np.ndarray:
        return np.arange(self.size) + self.each(self.first_bin - self.starts)

    @cached_property
    def cell(self) -> np.ndarray:
        return self.each(self.row) * len(self.widths) + self.bin

    @cached_property
    def overlap(self) -> np.ndarray:
        """The time that the interval shares with the bin."""
        ends = np.minimum(self.each(self.right), self.bin + 1)
        return (ends - np.maximum(self.each(self.left), self.bin)) * self.widths[self.bin]

    @cached_property
    def length(self) -> np.ndarray:
        """The ``overlap``, or 1 for an exact time, which has a density and no probability."""
        return self.overlap + self.each(self.exact)

    @property
    def spread(self) -> np.ndarray:
        """Each candidate's share of its event, if that is spread evenly over the interval."""
        return self.length / self.each(self.totals(self.length))

    @cached_property
    def frequency(self) -> np.ndarray:
        return self.each(self.weight)

    @cached_property
    def _cells(self) -> sparse.csc_array:
        entries = np.ones(self.size, np.float32), self.cell, np.arange(self.size + 1)
        return sparse.csc_array(entries, (self.exposure.size, self.size))

    def allows(self, cause: int, causes: int) -> np.ndarray:
        """Which candidates may be of this one of so many ``causes``."""
        return self.each((self.cause == cause) | (self.cause == causes))

    def each(self, values: np.ndarray) -> np.ndarray:
        """Each event's value, for each of its candidates."""
        return values.take(self.event, axis=-1)

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1)

    def before(self, values: np.ndarray) -> np.ndarray:
        """The sums over the same event's earlier candidates."""
        return _since(np.cumsum(values, axis=-1) - values, self.starts, self.event)

    def after(self, values: np.ndarray) -> np.ndarray:
        sums = np.cumsum(values, axis=-1)
        return self.each(sums.take(self.starts + self.counts - 1, axis=-1)) - sums

    def by_cell(self, values: Any) -> np.ndarray:
        """The sums (..., u, s) of a vector, or of the rows of a dense or sparse matrix."""
        return dense(self._cells @ values.T).T.reshape(*values.shape[:-1], *self.exposure.shape)

    def between_bins(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """(u, s, s): the products of the values at two bins of one event, added up. The diagonal
        makes the rows add up to 0, so a change that is the same throughout an interval gives none.
        """
        by_bin = np.zeros((len(self.row), len(self.widths)))
        by_bin[self.event, self.bin] = later
        entries = earlier, self.cell, np.append(self.starts, self.size)
        sums = sparse.csc_array(entries, (self.exposure.size, len(self.row))) @ by_bin
        upper = np.triu(sums.reshape(*self.exposure.shape, -1), 1)
        blocks = upper + upper.mT
        np.einsum("uss->us", blocks)[:] = -blocks.sum(axis=-1)
        return blocks


def _since(values: np.ndarray, starts: np.ndarray, run: np.ndarray | None = None) -> np.ndarray:
    """Each value less the first of its ``run``."""
    if run is None:
        run = np.searchsorted(starts, np.arange(len(values)), side="right") - 1
    return values - values.take(starts, axis=-1).take(run, axis=-1)


class Placement:
    """The ``candidates``' log-likelihood ``value``, and its derivatives in one cause's log-hazards.

    That cause has the ``hazard`` (..., candidate), which counts where it is ``allowed``. The
    ``rivals`` are the sum of the other causes' hazards, and the sum of those that are allowed.

    With t the cumulative hazard of all causes over the overlap, a candidate's probability is the
    survival over the earlier ones, times ``1 - exp(-t)``, times the allowed causes' share of the
    hazard. The derivatives are means and variances over the candidates (Louis, 1982).
    """

    def __init__(
        self, candidates: Candidates, hazard: np.ndarray, allowed: np.ndarray, rivals: np.ndarray
    ) -> None:
        self._candidates, self._hazard, self._own = candidates, hazard, hazard * allowed
        self._total, self._possible = hazard + rivals[0], self._own + rivals[1]
        self._t = t = like(hazard, candidates.overlap) * self._total + FAINT
        self._mean_survival = np.expm1(-t) / -t
        self._capped = capped(t, ALL_GONE)
        self._parts = np.exp(-candidates.before(self._capped))
        self._parts *= like(t, candidates.length) * self._possible * self._mean_survival
        self._totals = candidates.totals(self._parts)
        self.value = np.log(self._totals) @ candidates.weight

    @cached_property
    def _chance(self) -> np.ndarray:
        """That the event lies in this bin."""
        return self._parts / self._candidates.each(self._totals)

    @cached_property
    def _later(self) -> np.ndarray:
        return self._candidates.after(self._chance)

    @cached_property
    def _until_event(self) -> np.ndarray:
        """The mean cumulative hazard of all causes in a bin, up to an event that lies in it."""
        return 1 + self._t - 1 / self._mean_survival

    @cached_property
    def _share(self) -> np.ndarray:
        """That an event in this bin is of this cause."""
        return self._own / self._possible

    @cached_property
    def _weight(self) -> np.ndarray:
        """This cause's part of the hazard."""
        return self._hazard / self._total

    @cached_property
    def passed(self) -> np.ndarray:
        """This cause's cumulative hazard over the whole overlap."""
        return self._weight * self._capped

    @cached_property
    def events(self) -> np.ndarray:
        """The expected events of this cause, for one person."""
        return self._chance * self._share

    @cached_property
    def score(self) -> np.ndarray:
        """Those, less the expected cumulative hazard."""
        within = self._chance * self._weight * self._until_event
        return self.events - within - self.passed * self._later

    def _diagonal(self, other: Self) -> np.ndarray:
        """Of the Hessian in this cause's log-hazards and the ``other``'s."""
        mean = self._until_event
        here = self._weight * other._weight * (2 * mean - self._t * (1 - mean))
        here -= mean * (self._share * other._weight + other._share * self._weight)
        both = self._chance * here + self._later * self.passed * other.passed
        return both + self.score * ((other is self) - other.score)

    def information_times(self, changes: np.ndarray, other: Self | None = None) -> np.ndarray:
        """Minus the change in everyone's ``score`` for ``changes`` in this cause's log-hazards, or
        in the ``other``'s.
        """
        candidates, other = self._candidates, other or self
        product = (self.passed + self.score) * candidates.after(other.score * changes)
        product += self.score * candidates.before((other.passed + other.score) * changes)
        return (product - self._diagonal(other) * changes) * candidates.frequency
