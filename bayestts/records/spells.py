"""People with several (entry, exit] rows, as when a covariate changes during follow-up.

Two rows of one person are *linked* if the later one starts just where the earlier one ends. The
earlier one then *hands over*, and the later one *takes over*. Such an exit is no real censoring,
and such an entry no real late entry.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

# Two times this close, relative to their size, are one, even if stored in single precision.
SAME = 1e-6
# So many of the earliest times at which rows are linked are kept in ``Changes``.
FIRST_CHANGES = 4
# It is added to each row's time at risk, so that a person without any still has shares.
_TINY_TIME = 1e-300


@dataclass(frozen=True)
class Neighbours:
    """The pairs of rows that follow each other when all are sorted by person, and then by time.

    Attributes
    ----------
    row_count
        The number of rows. Each array has one entry fewer.
    earlier, later
        The positions of each pair's two rows.
    is_same_person
        Whether the two are one person's.
    gap
        The later row's entry less the earlier one's exit. It is negative if they overlap.
    """

    row_count: int
    earlier: np.ndarray
    later: np.ndarray
    is_same_person: np.ndarray
    gap: np.ndarray

    @classmethod
    def of(cls, person: np.ndarray, entry: np.ndarray | None, exit: np.ndarray) -> Self:
        if entry is None:
            entry = np.zeros(len(exit))
        order = np.lexsort((entry + exit, person))
        earlier = order[:-1]
        later = order[1:]
        gap = entry[later] - exit[earlier]
        gap[np.abs(gap) <= SAME * entry[later]] = 0
        return cls(len(exit), earlier, later, person[earlier] == person[later], gap)

    @property
    def is_linked(self) -> np.ndarray:
        return self.is_same_person & (self.gap == 0)

    def links(self) -> np.ndarray:
        """(row, 2): whether each row takes over from another, and whether it hands over to one."""
        links = np.zeros((self.row_count, 2), dtype=bool)
        links[self.later, 0] = self.is_linked
        links[self.earlier, 1] = self.is_linked
        return links

    def runs(self, attributes: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last row of each run, in the order of the first.

        A run is a chain of linked rows, or a single row, along which none of the ``attributes``
        changes. Each of those has a value for every row.
        """
        if self.row_count < 2:
            return np.arange(self.row_count), np.arange(self.row_count)
        continues = self.is_linked
        for values in attributes:
            continues &= values[self.earlier] == values[self.later]
        first = np.append(self.earlier[0], self.later[~continues])
        last = np.append(self.earlier[~continues], self.later[-1])
        return np.sort(first), last[np.argsort(first)]


def time_shares(person: np.ndarray, entry: np.ndarray | None, exit: np.ndarray) -> np.ndarray:
    """Each row's share of its person's time at risk, so that every person counts once."""
    if entry is None:
        return np.ones(len(exit))
    time = exit - entry + _TINY_TIME
    return time / np.bincount(person, weights=time)[person]


@dataclass(frozen=True)
class Changes:
    """The evidence on whether the times at which rows are linked were rounded.

    ``first`` has the earliest few of those times. The flags say whether any row without length
    hands over, or takes over, since rounding leaves such rows. They add up over partitions.
    """

    first: tuple[float, ...] = ()
    empty_hands_over: bool = False
    empty_takes_over: bool = False

    @classmethod
    def of(cls, entry: np.ndarray | None, exit: np.ndarray, links: np.ndarray) -> Self:
        if entry is None:
            return cls()
        takes_over, hands_over = links.T
        is_empty = exit == entry
        return cls(
            first=tuple(np.unique(exit[hands_over])[:FIRST_CHANGES].tolist()),
            empty_hands_over=bool(hands_over[is_empty].any()),
            empty_takes_over=bool(takes_over[is_empty].any()),
        )

    def __add__(self, other: Self) -> "Changes":
        return Changes(
            first=tuple(sorted({*self.first, *other.first})[:FIRST_CHANGES]),
            empty_hands_over=self.empty_hands_over or other.empty_hands_over,
            empty_takes_over=self.empty_takes_over or other.empty_takes_over,
        )
