"""People's ways through several states, from rows that each end in a move or in censoring.

The state that a row is in is given by a column, or else follows from the person's earlier rows. So
the rows are sorted by person and time, and much of this file compares a row with the one before.
A *stay* is the time from entering a state to leaving it, and may span several rows. A row is
*linked* if it starts where the person's last one ended.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._errors import DataError
from ..._types import ColumnName
from ...io.columns import Label, listing, spelling
from ...io.notes import Action, Note, noted
from ..censoring import CensoredRows
from ..follow_up import FollowUp
from ..rounding import Rounding

# A state looks final if follow-up ends on entering it for at least this share of those who do.
FINAL_SHARE = 0.75
# With a row for each visit the share must be higher, as any state may be found at the last visit.
FINAL_SHARE_WITH_VISITS = 0.95
# A state with one of these names looks final whatever the share.
_WORDS_FOR_DEATH = "dead", "death", "died", "deceased"
# The names of columns that say only that a row ends, such as "Tstop", "t.stop" and "time2".
_NAME_OF_AN_END = re.compile(r"(t|time)?[._ ]?(stop|end|exit)([._ ]?time)?|time2", re.IGNORECASE)


def named_people(ids: ArrayLike) -> str:
    """Words for a message, such as "3 people with id 4, 7, 9"."""
    distinct = pd.unique(np.asarray(ids, dtype=object))
    whom = "the person" if len(distinct) == 1 else f"{len(distinct):,} people"
    return f"{whom} with id {listing(distinct, 5)}"


def time_name(s: ColumnName) -> str:
    """What figures and tables call the time scale, whose column may only say "stop"."""
    return "time" if _NAME_OF_AN_END.fullmatch(str(s)) else str(s)


def tie_notes(states: Sequence[Label], first: np.ndarray, second: np.ndarray) -> list[Note]:
    """The report's lines on two moves at one time, by the ``first`` and ``second`` state entered.

    Both arrays have a position among the ``states`` for each such pair of moves.
    """
    counts = Counter(zip(first.tolist(), second.tolist(), strict=True))
    notes = []
    for (origin, destination), count in sorted(counts.items()):
        moves = f"to {states[origin]!r} and on to {states[destination]!r}"
        notes += noted(f"two moves at the same time, {moves}: both count", "adjusted", count)
    return notes


def of_previous_row(values: np.ndarray) -> np.ndarray:
    """For each row, the value of the one before. The first row gets the last one's."""
    return np.roll(values, 1)


def of_next_row(values: np.ndarray) -> np.ndarray:
    """For each row, the value of the one after. The last row gets the first one's."""
    return np.roll(values, -1)


def start_of_run(starts_run: np.ndarray) -> np.ndarray:
    """For each position, the latest one up to it at which ``starts_run`` is true, or else 0."""
    return np.maximum.accumulate(np.where(starts_run, np.arange(len(starts_run)), 0))


class Stays(NamedTuple):
    """The stay that each row is a part of, as arrays by row.

    Attributes
    ----------
    state
        Its position among the states.
    since
        When it began, or 0 if that was not seen.
    is_first
        Whether its beginning was not seen. That holds for a person's first stay, and for one that
        is found in another state after a gap.
    number
        Numbers the stays of all the people consecutively, from 0.
    """

    state: np.ndarray
    since: np.ndarray
    is_first: np.ndarray
    number: np.ndarray


@dataclass(frozen=True)
class Histories:
    """Everyone's moves between states.

    Attributes
    ----------
    rows
        In the order of person and time. Their ``causes`` are the states. A row's ``cause`` is the
        state that it moves to, or -1 if there is no move. It is the row's own state only if that
        is one which repeats.
    state
        The position among the states of the one that each row is in.
    has_state_column
        Whether the frame gave those. If not, everyone starts in state 0.
    ids
        Each person's label.
    censoring
        What was taken as censored.
    report
        What was dropped or adjusted so far.
    visit_rounding
        How the times of visits were rounded, if they were and the rows' times have been spread.
    """

    rows: FollowUp
    state: np.ndarray
    has_state_column: bool
    ids: np.ndarray
    censoring: CensoredRows
    report: tuple[Note, ...] = ()
    visit_rounding: Rounding | None = None

    @property
    def states(self) -> tuple[Label, ...]:
        return self.rows.causes

    @property
    def continues(self) -> np.ndarray:
        """Whether each row is the same person's as the one before."""
        return np.diff(self.rows.person, prepend=-1) == 0

    @property
    def is_last(self) -> np.ndarray:
        """Whether each row is its person's last."""
        return ~of_next_row(self.continues)

    @property
    def is_linked(self) -> np.ndarray:
        """Whether each row starts where the person's last one ended."""
        return self.continues & (self.rows.entry == of_previous_row(self.rows.exit))

    @property
    def state_at_exit(self) -> np.ndarray:
        """The state that each row leads to, which is its own if there is no move."""
        return np.where(self.rows.cause >= 0, self.rows.cause, self.state)

    def stays(self) -> Stays:
        """The stay that each row is a part of."""
        rows = self.rows
        is_unexplained = ~self.continues | (self.state != of_previous_row(self.state_at_exit))
        starts_stay = is_unexplained | (of_previous_row(rows.cause) >= 0)
        first_row = start_of_run(starts_stay)
        is_first = is_unexplained[first_row]
        return Stays(
            state=self.state,
            since=np.where(is_first, 0.0, rows.exit[first_row - 1]),
            is_first=is_first,
            number=np.cumsum(starts_stay) - 1,
        )

    def moves(self) -> np.ndarray:
        """The weighted number of moves, as (from state, to state)."""
        # The cause -1 counts in a last column, which is then left off.
        counts = np.zeros((len(self.states), len(self.states) + 1))
        np.add.at(counts, (self.state, self.rows.cause), self.rows.weight)
        return counts[:, :-1]

    def whom(self, rows: np.ndarray) -> str:
        """The people who have these ``rows``, in words for a message."""
        return named_people(self.ids[self.rows.person[rows]])

    def noting(self, rows: np.ndarray, reason: str, action: Action) -> Self:
        """The same, with a line in the report on the ``rows`` of a mask if there are any."""
        return replace(self, report=(*self.report, *noted(reason, action, rows.sum())))

    def take(self, rows: np.ndarray) -> Self:
        """Only the ``rows`` of a mask, or those at some positions in that order."""
        return replace(self, rows=self.rows.take(rows), state=self.state[rows])

    def without(self, rows: np.ndarray, reason: str, action: Action = "dropped") -> Self:
        """The same without the ``rows`` of a mask, which the report counts."""
        if rows.all():
            raise DataError(f"No rows are left. The last {len(rows):,} were dropped for: {reason}.")
        return self.noting(rows, reason, action).take(~rows)

    def changed(self, **arrays: np.ndarray) -> Self:
        """The same with new values for some arrays of the rows, such as ``exit`` or ``state``."""
        state = arrays.pop("state", self.state)
        fields = vars(self.rows).copy()
        fields.update(arrays)
        return replace(self, rows=FollowUp(**fields), state=state)

    def after(self, start: float) -> Self:
        """The follow-up from ``start`` on. A start of 0 keeps everyone, even those who move at 0.

        Without a column of states, only those who have not moved by then are kept.
        """
        rows = self.rows
        is_left_out = (rows.exit <= start) & (start > 0)
        if not self.has_state_column:
            is_left_out |= np.isin(rows.person, rows.person[is_left_out & (rows.cause >= 0)])
        kept = self.without(is_left_out, "before the start")
        return kept.changed(entry=kept.rows.entry.clip(min=start))

    def moves_after_the_end(self) -> str:
        """A message if a state looks final but is left, or else "".

        A few stray rows after death would bring all of the dead back to life, since they would be
        the only ones at risk in that state.
        """
        destination = self.rows.cause
        is_last = self.is_last
        stays = self.stays()
        starts_stay = np.diff(stays.number, prepend=-1) > 0
        found_in = self.state[starts_stay & stays.is_first]
        has_visits = (self.is_linked & ~starts_stay).any()
        final_share = FINAL_SHARE_WITH_VISITS if has_visits else FINAL_SHARE

        for state, label in enumerate(self.states):
            leaves = (self.state == state) & (destination >= 0)
            ended = np.count_nonzero(is_last & (destination == state))
            if not leaves.any() or (state == 0 and not self.has_state_column):
                continue
            entered = np.count_nonzero(destination == state) + np.count_nonzero(found_in == state)
            repeats = (destination[leaves] == state).any()
            mostly_ends = ended >= final_share * entered and not repeats
            if mostly_ends or spelling(label) in _WORDS_FOR_DEATH:
                return (
                    f"{label!r} seems to be a final state, but is left by {self.whom(leaves)}. "
                    f"Follow-up ends there for {ended:,} of the {entered:,} who enter it. Remove "
                    "the rows after it; or if it is not final, give everyone a row for their time "
                    "in it, and do not call it death."
                )
        return ""
