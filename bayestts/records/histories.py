"""People's ways through several states, from rows that each end in a move or in censoring.

The state that a row is in is given by a column, or else follows from the person's earlier rows. So
the rows are sorted by person and time, and much of this file compares a row with the one before.
A *stay* is the time from entering a state to leaving it, and may span several rows. A row is
*linked* if it starts where the person's last one ended.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import DataError
from .._types import ColumnName
from ..io.columns import Label, labelled, listing, rows_at_fault, spelling
from ..io.notes import Action, Note, noted
from .censoring import CensoredRows, NamedLabels
from .columns import Columns
from .follow_up import FollowUp
from .groups import Groups
from .history_checks import (
    refuse_ambiguous_zero,
    refuse_broken_links,
    refuse_moves_into_the_initial_state,
    refuse_rows_that_conflict,
)
from .outcomes import cause_codes
from .rows import complete_rows
from .spells import SAME
from .state_labels import (
    LabelledRows,
    read_with_initial,
    read_with_state_column,
    repeating_states,
)
from .state_order import natural_order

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


def _of_previous_row(values: np.ndarray) -> np.ndarray:
    """For each row, the value of the one before. The first row gets the last one's."""
    return np.roll(values, 1)


def _of_next_row(values: np.ndarray) -> np.ndarray:
    """For each row, the value of the one after. The last row gets the first one's."""
    return np.roll(values, -1)


def _start_of_run(starts_run: np.ndarray) -> np.ndarray:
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
    """

    rows: FollowUp
    state: np.ndarray
    has_state_column: bool
    ids: np.ndarray
    censoring: CensoredRows
    report: tuple[Note, ...] = ()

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
        return ~_of_next_row(self.continues)

    @property
    def is_linked(self) -> np.ndarray:
        """Whether each row starts where the person's last one ended."""
        return self.continues & (self.rows.entry == _of_previous_row(self.rows.exit))

    @property
    def state_at_exit(self) -> np.ndarray:
        """The state that each row leads to, which is its own if there is no move."""
        return np.where(self.rows.cause >= 0, self.rows.cause, self.state)

    def stays(self) -> Stays:
        """The stay that each row is a part of."""
        rows = self.rows
        is_unexplained = ~self.continues | (self.state != _of_previous_row(self.state_at_exit))
        starts_stay = is_unexplained | (_of_previous_row(rows.cause) >= 0)
        first_row = _start_of_run(starts_stay)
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


def read_histories(
    frame: pd.DataFrame,
    columns: Columns,
    initial: Label | None,
    order: NamedLabels = None,
    adjust_times: Callable[[Histories], Histories] = lambda histories: histories,
    *,
    state: ColumnName | None = None,
    repeats: NamedLabels = None,
) -> Histories:
    """Read and check a frame of stays.

    Everyone starts in the state ``initial``, unless ``state`` names the column of the state that
    each row is in. ``repeats`` names the states that can be entered from themselves. ``order`` is
    the user's order of the states, if they gave one. ``adjust_times`` may move the times of the
    sorted rows, as for rounding, before they are cut at the end of any ``s_range``.
    """
    if state is None:
        labels = read_with_initial(frame, columns, initial, order)
    else:
        labels = read_with_state_column(frame, columns, state, order, repeats)
    histories = _unsorted(frame, columns, labels, state)
    histories = _sorted_by_person_and_time(histories, has_entry=columns.entry is not None)
    refuse_rows_that_conflict(histories, columns.id)

    if state is None:
        histories = _with_states_from_moves(histories)
    repeating = repeating_states(histories.states, repeats)
    is_unchanged = (histories.rows.cause == histories.state) & ~np.isin(histories.state, repeating)
    if state is None:
        refuse_moves_into_the_initial_state(histories, is_unchanged, frame, columns)
    else:
        if columns.censored is None:
            refuse_ambiguous_zero(histories, is_unchanged, state)
        refuse_broken_links(histories, state)
    histories = _without_moves_to_the_same_state(histories, is_unchanged)

    histories = histories.without(histories.rows.weight == 0, "weight of zero")
    end = np.inf if columns.s_range is None else columns.s_range[1]
    histories = _noting_ties(histories, end)
    histories = adjust_times(histories)
    histories = _cut_at(histories, end)
    histories = _without_needless_rows(histories)
    histories = _noting_awkward_rows(histories)
    return _with_states_sorted(histories) if order is None else histories


def _unsorted(
    frame: pd.DataFrame, columns: Columns, labels: LabelledRows, state: ColumnName | None
) -> Histories:
    """The rows in the frame's order.

    A history with a hole in it would be misread, so a missing value drops all of a person's rows.
    """
    records = labels.records
    person, ids = _read_people(frame, columns.id)
    entered = cause_codes(records.status, records.labels, labels.entered)
    position_of_entered = np.array([*map(labels.states.index, labels.entered), -1])
    rows = FollowUp.of(
        replace(records, person=person[records.position]),
        cause=position_of_entered[entered],
        causes=tuple(labels.states),
        groups=Groups.found(columns.by, records.keys),
        design=columns.design,
    )
    report = []
    for name, count in rows.lacking.items():
        report += noted(f"missing value in {name!r}", "dropped", count)
    histories = Histories(
        rows=rows,
        state=labels.state[rows.position],
        has_state_column=state is not None,
        ids=ids,
        censoring=labels.censoring,
        report=tuple(report),
    )
    has_state, _ = complete_rows(frame, [(state, labels.state < 0)], columns.missing)
    histories = histories.without(~has_state[rows.position], f"missing value in {state!r}")
    people_with_holes = np.delete(person, histories.rows.position)
    return histories.without(
        np.isin(histories.rows.person, people_with_holes),
        "another row of the person has a missing value",
    )


def _read_people(frame: pd.DataFrame, id: ColumnName | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the people, and their labels. Without an id, a row is a person."""
    if id is None:
        person = np.arange(len(frame))
        labels = list(frame.index)
    else:
        person, labels = labelled(frame, id, "id", len(frame))
    if (person < 0).any():
        raise DataError(
            f"Column {id!r} is missing in {rows_at_fault(frame, person < 0)}. Fill it in: "
            "without that row, somebody's history would be misread."
        )
    return person, pd.Series(labels, dtype=object).to_numpy()


def _sorted_by_person_and_time(histories: Histories, has_entry: bool) -> Histories:
    """Sort the rows, and make equal any consecutive times that are apart only by rounding.

    Rows that start and end together stay in the frame's order. Without a column of entry, each
    row starts where the person's last one ended.
    """
    unsorted = histories.rows
    histories = histories.take(np.lexsort((unsorted.entry + unsorted.exit, unsorted.person)))
    rows = histories.rows
    continues = histories.continues
    entry = rows.entry if has_entry else np.where(continues, _of_previous_row(rows.exit), 0.0)

    # All the times in turn: the first row's entry and exit, the second row's, and so on.
    times = np.column_stack([entry, rows.exit]).ravel()
    repeats_last_time = np.isclose(times, np.roll(times, 1), rtol=SAME, atol=0)
    repeats_last_time[0::2] &= continues
    times = times[_start_of_run(~repeats_last_time)]
    exit = times[1::2]
    return histories.changed(entry=times[0::2], left=exit, exit=exit)


def _with_states_from_moves(histories: Histories) -> Histories:
    """Put each row in the state of the person's last move, or else in the initial one."""
    continues = histories.continues
    entered = np.where(continues, _of_previous_row(histories.rows.cause), 0)
    return histories.changed(state=entered[_start_of_run(entered >= 0)])


def _without_moves_to_the_same_state(histories: Histories, is_unchanged: np.ndarray) -> Histories:
    """Take a row that ends in its own state as no move, unless other rows say that differently."""
    cause = histories.rows.cause
    if is_unchanged.any() and (cause < 0).any():
        labels = [histories.states[state] for state in np.unique(cause[is_unchanged])]
        repeats = labels[0] if len(labels) == 1 else labels
        raise DataError(
            f"Rows in {listing(labels)} end in that same state, for "
            f"{histories.whom(is_unchanged)}, while other rows have the censored status "
            f"({histories.censoring}). If the event can happen again, as an infection can, pass "
            f"repeats={repeats!r}. If those rows are no move, give them the censored status too."
        )
    histories = histories.changed(cause=np.where(is_unchanged, -1, cause))
    return histories.noting(is_unchanged, "a row that ends in its own state: no move", "adjusted")


def _noting_ties(histories: Histories, end: float) -> Histories:
    """Count the moves up to ``end`` that are recorded at the same time as the one before."""
    rows = histories.rows
    stays = histories.stays()
    is_tie = (rows.cause >= 0) & ~stays.is_first & (rows.exit == stays.since) & (rows.exit <= end)
    notes = tie_notes(histories.states, first=stays.state[is_tie], second=rows.cause[is_tie])
    return replace(histories, report=(*histories.report, *notes))


def _cut_at(histories: Histories, end: float) -> Histories:
    """Censor everyone at ``end``. A move at that very time still counts."""
    starts_too_late = (histories.rows.entry >= end) & (histories.rows.exit > end)
    histories = histories.without(starts_too_late, "entry at or after the end of s_range")
    rows = histories.rows
    is_cut = rows.exit > end
    exit = rows.exit.clip(max=end)
    histories = histories.changed(left=exit, exit=exit, cause=np.where(is_cut, -1, rows.cause))
    return histories.noting(is_cut, "censored at the end of s_range", "cut")


def _without_needless_rows(histories: Histories) -> Histories:
    """Drop the rows without length that have no move, or whose move the row before can take."""
    rows = histories.rows
    is_empty = (rows.entry == rows.exit) & (rows.cause < 0)
    is_first_row_at_zero = ~histories.continues & (rows.exit == 0)  # that person still counts
    histories = histories.without(
        is_empty & ~is_first_row_at_zero, "never at risk: exit equals entry"
    )

    rows = histories.rows
    follows_no_move = _of_previous_row(rows.cause) < 0
    gives_up_move = (rows.entry == rows.exit) & histories.is_linked & follows_no_move
    cause = np.where(_of_next_row(gives_up_move), _of_next_row(rows.cause), rows.cause)
    reason = "a move on a row without length: counted at the end of the row before"
    return histories.changed(cause=cause).without(gives_up_move, reason, "adjusted")


def _noting_awkward_rows(histories: Histories) -> Histories:
    """Say in the report how the rows are read whose meaning is not obvious. None is changed."""
    rows = histories.rows
    continues = histories.continues
    moves_at_zero = (rows.exit == 0) & (rows.cause >= 0)
    enters_late = ~continues & (rows.entry > 0)
    follows_gap = continues & ~histories.is_linked
    is_in_same_state = histories.state == _of_previous_row(histories.state_at_exit)
    if histories.has_state_column:
        late_entry = "late entry: at risk from then on, in the state of the row"
    else:
        late_entry = "late entry: in the initial state until then"
    same_state = "a gap before the row: in the same state, but not at risk meanwhile"
    other_state = "another state after a gap: no move is counted, as its time is not known"
    readings = {
        "a move at time 0: counted there": moves_at_zero,
        late_entry: enters_late,
        same_state: follows_gap & is_in_same_state,
        other_state: follows_gap & ~is_in_same_state,
    }
    for reason, applies in readings.items():
        histories = histories.noting(applies, reason, "adjusted")
    return histories


def _with_states_sorted(histories: Histories) -> Histories:
    """Put the states in their ``natural_order``, without any that nobody is in or enters."""
    rows = histories.rows
    state_count = len(histories.states)
    if histories.has_state_column:
        is_first_row = ~histories.continues
        starting = np.bincount(histories.state, rows.weight * is_first_row, state_count)
    else:
        starting = np.eye(state_count)[0]
    ranked = natural_order(histories.moves(), starting)
    is_used = np.isin(ranked, histories.state) | np.isin(ranked, rows.cause)
    order = ranked[is_used | (starting[ranked] > 0)]

    new_position = np.full(state_count + 1, -1)  # its last entry is for the cause -1
    new_position[order] = range(len(order))
    states = tuple(histories.states[state] for state in order)
    rows = replace(rows, cause=new_position[rows.cause], causes=states)
    return replace(histories, rows=rows, state=new_position[histories.state])
