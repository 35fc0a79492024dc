"""A cohort's follow-up as spells, and the exact histories that each of them may have had.

A *spell* is a stay. But if the stay ends with the unseen state being found, the stay in that state
belongs to the same spell, as nobody knows when the one ended and the other began. That time is the
*onset*. It lies in the spell's *window*, from when the person was last seen until the first stay's
recorded end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._display import amount
from ..._errors import DataError
from ..._numbers import runs
from ..building.cohort import Cohort


class HistoryRows(NamedTuple):
    """The rows of some exact histories, in the order of history and time.

    Attributes
    ----------
    history
        Whose row it is.
    source
        The position of the cohort's row that has its covariates.
    state, entry, exit, cause
        As in ``Histories``.
    since, is_first
        As in ``Stays``.
    """

    history: np.ndarray
    source: np.ndarray
    state: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray
    since: np.ndarray
    is_first: np.ndarray

    def take(self, chosen: np.ndarray) -> "HistoryRows":
        return HistoryRows(*(values[chosen] for values in self))

    @classmethod
    def joined(cls, *parts: "HistoryRows") -> "HistoryRows":
        """Each history's rows of the first part come before those of the next."""
        rows = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return rows.take(np.argsort(rows.history, kind="stable"))


@dataclass(frozen=True)
class Spells:
    """The spells of a ``cohort``, whose unseen state has the position ``unseen``.

    Attributes
    ----------
    first_row, row_count
        Where each spell's rows lie among those of the cohort.
    left, right
        Its window, which has no length if all was seen.
    state, cause
        The state of its first stay, and the move that ends that stay, or -1.
    """

    cohort: Cohort
    unseen: int
    first_row: np.ndarray
    row_count: np.ndarray
    left: np.ndarray
    right: np.ndarray
    state: np.ndarray
    cause: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort) -> Self | None:
        """None if nobody can have entered a state unseen."""
        unseen = cohort.unseen_state
        if unseen is None:
            return None
        histories = cohort.histories
        stays = cohort.stays
        first_row = np.flatnonzero(np.diff(stays.number, prepend=-1))
        last_row = np.append(first_row[1:], len(stays.number)) - 1
        state = histories.state[first_row]
        cause = histories.rows.cause[last_row]
        right = histories.rows.exit[last_row]
        left = cohort.last_seen[last_row]
        if not (left < right).any():
            return None
        _require_exits(cohort, unseen)

        follows_finding = np.roll((left < right) & (cause == unseen), 1)
        starts_spell = ~follows_finding | stays.is_first[first_row]
        spells = cls(
            cohort,
            unseen,
            first_row=first_row[starts_spell],
            row_count=np.diff(first_row[starts_spell], append=len(stays.number)),
            left=left[starts_spell],
            right=right[starts_spell],
            state=state[starts_spell],
            cause=cause[starts_spell],
        )
        spells._refuse_gaps()
        return spells

    def __len__(self) -> int:
        return len(self.left)

    @cached_property
    def of_row(self) -> np.ndarray:
        """The spell of each of the cohort's rows."""
        return np.repeat(np.arange(len(self)), self.row_count)

    @cached_property
    def weight(self) -> np.ndarray:
        return self.cohort.histories.rows.weight[self.first_row]

    @cached_property
    def is_found(self) -> np.ndarray:
        """Whether the unseen state was found."""
        return self.cause == self.unseen

    @cached_property
    def typical_window(self) -> float:
        """The median length of the windows in which the unseen state was found."""
        return float(np.median((self.right - self.left)[self.is_found]))

    @cached_property
    def is_uncertain(self) -> np.ndarray:
        """Whether the spell can have an onset in its window.

        A move that nobody was seen to make has no hazard, so it cannot have ended an unseen stay.
        """
        leaves_unseen_for = np.append(self.cohort.histories.moves()[self.unseen] > 0, True)
        return (self.left < self.right) & (self.is_found | leaves_unseen_for[self.cause])

    @cached_property
    def rank(self) -> np.ndarray:
        """Each spell's place, from 1/2 on, in an order that puts alike ones side by side.

        It depends on the records, but not on the order of the frame's rows.
        """
        histories = self.cohort.histories
        rows = histories.rows
        ids = histories.ids[rows.person[self.first_row]].astype(str)
        end = rows.exit[self.first_row + self.row_count - 1]
        keys = (ids, rows.u[self.first_row], end, self.right, self.left, self.cause)
        return np.argsort(np.lexsort(keys)) + 0.5

    def in_words(self) -> str:
        """For printing a model."""
        people = self.cohort.people_seen[self.first_row] * self.is_uncertain
        return (
            f"{self.cohort.histories.states[self.unseen]!r}, which is known only to an interval "
            f"for {amount(people @ self.is_found)} people, and may have been missed in "
            f"{amount(people @ ~self.is_found)}"
        )

    def _refuse_gaps(self) -> None:
        histories = self.cohort.histories
        spell = self.of_row
        is_in_window = (histories.rows.entry > self.left[spell]) & (
            histories.rows.entry < self.right[spell]
        )
        if (follows_gap := is_in_window & ~histories.is_linked).any():
            raise DataError(
                f"There is a gap in the rows of {histories.whom(follows_gap)}, after they were "
                "last seen. Fill it in, or end their follow-up before it."
            )

    def histories(self, spell: np.ndarray, onset: np.ndarray) -> HistoryRows:
        """The rows of each ``spell`` if it had this ``onset``, which is infinite for none."""
        history, offset = runs(self.row_count[spell])
        source = self.first_row[spell][history] + offset
        rows = self.cohort.histories.rows
        stays = self.cohort.stays
        recorded = HistoryRows(
            history,
            source,
            state=stays.state[source],
            entry=rows.entry[source],
            exit=rows.exit[source],
            cause=rows.cause[source],
            since=stays.since[source],
            is_first=stays.is_first[source],
        )
        onset = onset[history]
        is_in_first_stay = stays.number[source] == stays.number[self.first_row[spell]][history]
        has_onset = np.isfinite(onset)

        before = recorded._replace(
            exit=np.minimum(recorded.exit, onset),
            cause=np.where(onset <= recorded.exit, self.unseen, recorded.cause),
        )
        is_finding = is_in_first_stay & (recorded.cause == self.unseen)
        after = recorded._replace(
            state=np.full(len(source), self.unseen),
            entry=np.maximum(recorded.entry, onset),
            cause=np.where(is_finding, -1, recorded.cause),
            since=onset,
            is_first=np.zeros(len(source), dtype=bool),
        )
        is_before = ~has_onset | (is_in_first_stay & (recorded.entry < onset))
        is_after = has_onset & (~is_in_first_stay | (recorded.exit > onset))
        return HistoryRows.joined(before.take(is_before), after.take(is_after))


def _require_exits(cohort: Cohort, unseen: int) -> None:
    """Refuse a cohort that cannot tell what happens in the unseen state."""
    histories = cohort.histories
    if not histories.moves()[unseen].any():
        label = histories.states[unseen]
        raise DataError(
            f"{label!r} can be entered unseen, but nobody is seen to leave it. So nothing tells "
            "how many passed through it between visits. Follow people on after it is found. If it "
            "competes with nothing, give its intervals to bt.prepare."
        )
