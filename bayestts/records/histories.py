"""People's ways through several states, from rows that each end in a move or in censoring.

A row does not say which state the person is in during it. That follows from their earlier rows,
so the rows are sorted by person and time, and much of this file compares a row with the one before.
A *stay* is the time from entering a state to leaving it, and may span several rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import DataError
from .._types import ColumnName
from ..io.columns import Label, labelled, listing, matching, plain, rows_at_fault, spelling
from ..io.notes import Action, Note, noted
from .censoring import CensoredRows, NamedLabels, is_blank, named_labels
from .columns import Columns
from .follow_up import FollowUp, read_outcomes
from .groups import Groups
from .outcomes import cause_codes
from .spells import SAME

# A state looks final if follow-up ends on entering it for at least this share of those who do.
FINAL_SHARE = 0.75
# So does a state with one of these names.
_WORDS_FOR_DEATH = "dead", "death", "died", "deceased"


def named_people(ids: ArrayLike) -> str:
    """Words for a message, such as "3 people with id 4, 7, 9"."""
    distinct = pd.unique(np.asarray(ids, dtype=object))
    whom = "the person" if len(distinct) == 1 else f"{len(distinct):,} people"
    return f"{whom} with id {listing(distinct, 5)}"


def time_name(s: ColumnName) -> str:
    """What figures and tables call the time scale, whose column may only say "stop"."""
    return "time" if str(s).lower() in ("stop", "tstop") else str(s)


def _of_previous_row(values: np.ndarray) -> np.ndarray:
    """For each row, the value of the one before. The first row gets the last one's."""
    return np.roll(values, 1)


def _of_next_row(values: np.ndarray) -> np.ndarray:
    """For each row, the value of the one after. The last row gets the first one's."""
    return np.roll(values, -1)


def _start_of_run(starts_run: np.ndarray) -> np.ndarray:
    """For each position, the latest one up to it at which ``starts_run`` is true, or else 0."""
    return np.maximum.accumulate(np.where(starts_run, np.arange(len(starts_run)), 0))


@dataclass(frozen=True)
class Histories:
    """Everyone's moves between states.

    Attributes
    ----------
    rows
        In the order of person and time. Their ``causes`` are the states, of which the first is the
        initial one. A row's ``cause`` is the state that it moves to, or -1 if there is no move.
    ids
        Each person's label.
    censoring
        What was taken as censored.
    report
        What was dropped or adjusted so far.
    """

    rows: FollowUp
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

    def stays(self) -> tuple[np.ndarray, np.ndarray]:
        """The state that each row is in, and since when. A first stay is in state 0, since 0."""
        rows = self.rows
        continues = self.continues
        follows_move = _of_previous_row(rows.cause) >= 0
        first_row = _start_of_run(~continues | follows_move)
        is_later_stay = continues[first_row]
        state = np.where(is_later_stay, rows.cause[first_row - 1], 0)
        since = np.where(is_later_stay, rows.exit[first_row - 1], 0.0)
        return state, since

    def moves(self) -> np.ndarray:
        """The weighted number of moves, as (from state, to state)."""
        state, _ = self.stays()
        # The cause -1 counts in a last column, which is then left off.
        counts = np.zeros((len(self.states), len(self.states) + 1))
        np.add.at(counts, (state, self.rows.cause), self.rows.weight)
        return counts[:, :-1]

    def whom(self, rows: np.ndarray) -> str:
        """The people who have these ``rows``, in words for a message."""
        return named_people(self.ids[self.rows.person[rows]])

    def noting(self, rows: np.ndarray, reason: str, action: Action) -> Self:
        """The same, with a line in the report on the ``rows`` of a mask if there are any."""
        return replace(self, report=(*self.report, *noted(reason, action, rows.sum())))

    def without(self, rows: np.ndarray, reason: str, action: Action = "dropped") -> Self:
        """The same without the ``rows`` of a mask, which the report counts."""
        if rows.all():
            raise DataError(f"No rows are left. The last {len(rows):,} were dropped for: {reason}.")
        return replace(self.noting(rows, reason, action), rows=self.rows.take(~rows))

    def changed(self, **arrays: np.ndarray) -> Self:
        """The same with new values for some arrays of the rows, such as ``exit``."""
        fields = vars(self.rows).copy()
        fields.update(arrays)
        return replace(self, rows=FollowUp(**fields))

    def after(self, start: float) -> Self:
        """The follow-up from ``start`` on, of those who are still in the initial state then.

        A start of 0 keeps everyone, even those who move at 0.
        """
        rows = self.rows
        ends_early = (rows.exit <= start) & (start > 0)
        moved_early = np.isin(rows.person, rows.person[ends_early & (rows.cause >= 0)])
        kept = self.without(ends_early | moved_early, "before the start")
        return kept.changed(entry=kept.rows.entry.clip(min=start))

    def refuse_cycles(self) -> None:
        """Refuse moves that could lead back to a state, and name those who make the rarest."""
        moves = self.moves()
        try:
            _state_sorter(moves).prepare()
        except CycleError as error:
            cycle = error.args[1]
            origin, target = min(pairwise(cycle), key=lambda move: moves[move])
            state, _ = self.stays()
            path = " -> ".join(repr(self.states[position]) for position in cycle)
            raise DataError(
                f"The states have a cycle, {path}, but nobody may return to a state. Its rarest "
                f"move, from {self.states[origin]!r} to {self.states[target]!r}, is made by "
                f"{self.whom((state == origin) & (self.rows.cause == target))}. Remove such rows "
                "if they are mistakes, or give a second visit a state of its own. A row that only "
                "changes a covariate has the censored status."
            ) from None

    def moves_after_the_end(self) -> str:
        """A message if a state looks final but is left, or else "".

        A few stray rows after death would bring all of the dead back to life, since they would be
        the only ones at risk in that state.
        """
        row_state, _ = self.stays()
        target = self.rows.cause
        is_last_row = ~_of_next_row(self.continues)
        departures = self.moves().sum(axis=1)
        for state in range(1, len(self.states)):
            if not departures[state]:
                continue
            label = self.states[state]
            entered = np.count_nonzero(target == state)
            ended = np.count_nonzero(is_last_row & (target == state))
            if ended >= FINAL_SHARE * entered or spelling(label) in _WORDS_FOR_DEATH:
                return (
                    f"{label!r} seems to be a final state, but is left by "
                    f"{self.whom((row_state == state) & (target >= 0))}. Follow-up ends there for "
                    f"{ended:,} of the {entered:,} who enter it. Remove the rows after it; or if "
                    "it is not final, give everyone a row for their time in it, and do not call it "
                    "death."
                )
        return ""


def read_histories(
    frame: pd.DataFrame,
    columns: Columns,
    initial: Label,
    order: NamedLabels = None,
    adjust_times: Callable[[Histories], Histories] = lambda histories: histories,
) -> Histories:
    """Read and check a frame of stays, in which everyone starts in the state ``initial``.

    ``order`` is the user's order of the states, if they gave one. ``adjust_times`` may move the
    times of the sorted rows, as for rounding, before they are cut at the end of any ``s_range``.
    """
    if not pd.api.types.is_scalar(initial) or is_blank(initial):
        raise DataError(f"initial must be one label for the first state, not {initial!r}.")
    histories = _read_unsorted(frame, columns, initial, order)
    histories = _sorted_by_person_and_time(histories, has_entry=columns.entry is not None)
    _refuse_rows_that_conflict(histories, columns.id)
    histories = histories.without(histories.rows.weight == 0, "weight of zero")
    histories = adjust_times(histories)
    if columns.s_range is not None:
        histories = _cut_at(histories, end=columns.s_range[1])
    histories = _without_needless_rows(histories)
    histories = _noting_awkward_rows(histories)
    return _with_states_sorted(histories) if order is None else histories


def _read_unsorted(
    frame: pd.DataFrame, columns: Columns, initial: Label, order: NamedLabels
) -> Histories:
    """The rows in the frame's order.

    A history with a hole in it would be misread, so a missing value drops all of a person's rows.
    """
    # With the id, rows that go on after an event would be refused.
    records, censoring, entered = read_outcomes(frame, replace(columns, id=None), order)
    if named_labels(censoring.labels, initial):
        raise DataError(f"initial={initial!r} also means censored. Give the state another name.")
    matches = matching(entered, initial)
    first_state = matches[0] if matches else plain(initial)
    states = [first_state, *(label for label in entered if label != first_state)]

    person, ids = _read_people(frame, columns.id)
    rows = FollowUp.of(
        replace(records, person=person[records.position]),
        cause=cause_codes(records.status, records.labels, states),
        causes=tuple(states),
        groups=Groups.found(columns.by, records.keys),
        design=columns.design,
    )
    report = []
    for name, count in rows.lacking.items():
        report += noted(f"missing value in {name!r}", "dropped", count)
    histories = Histories(rows, ids, censoring, tuple(report))
    people_with_holes = np.delete(person, rows.position)
    return histories.without(
        np.isin(rows.person, people_with_holes), "another row of the person has a missing value"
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
    rows = unsorted.take(np.lexsort((unsorted.entry + unsorted.exit, unsorted.person)))
    histories = replace(histories, rows=rows)
    continues = histories.continues
    entry = rows.entry if has_entry else np.where(continues, _of_previous_row(rows.exit), 0.0)

    # All the times in turn: the first row's entry and exit, the second row's, and so on.
    times = np.column_stack([entry, rows.exit]).ravel()
    repeats_last_time = np.isclose(times, np.roll(times, 1), rtol=SAME, atol=0)
    repeats_last_time[0::2] &= continues
    times = times[_start_of_run(~repeats_last_time)]
    exit = times[1::2]
    return histories.changed(entry=times[0::2], left=exit, exit=exit)


def _refuse_rows_that_conflict(histories: Histories, id: ColumnName | None) -> None:
    """Refuse sorted rows with the same ``id`` that cannot be one person's."""
    rows = histories.rows
    continues = histories.continues

    def refuse(differs_from_previous: np.ndarray, fault: str) -> None:
        faulty = differs_from_previous & continues
        if faulty.any():
            raise DataError(f"Rows with the same {id!r} {fault}. See {histories.whom(faulty)}.")

    refuse(
        rows.entry < _of_previous_row(rows.exit),
        "overlap in time. Each row starts no earlier than the last one ends",
    )
    refuse(
        ~np.isclose(rows.u, _of_previous_row(rows.u), rtol=SAME, atol=0),
        "differ in u, which is the value at the origin",
    )
    refuse(rows.weight != _of_previous_row(rows.weight), "differ in their weights")
    refuse(rows.group != _of_previous_row(rows.group), "differ in their by= columns")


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
    is_linked = histories.continues & (rows.entry == _of_previous_row(rows.exit))
    follows_no_move = _of_previous_row(rows.cause) < 0
    gives_up_move = (rows.entry == rows.exit) & is_linked & follows_no_move
    cause = np.where(_of_next_row(gives_up_move), _of_next_row(rows.cause), rows.cause)
    reason = "a move on a row without length: counted at the end of the row before"
    return histories.changed(cause=cause).without(gives_up_move, reason, "adjusted")


def _noting_awkward_rows(histories: Histories) -> Histories:
    """Say in the report how the rows are read whose meaning is not obvious. None is changed."""
    rows = histories.rows
    continues = histories.continues
    moves_at_zero = (rows.exit == 0) & (rows.cause >= 0)
    enters_late = ~continues & (rows.entry > 0)
    follows_gap = continues & (rows.entry > _of_previous_row(rows.exit))
    moves_again = continues & ~follows_gap & (rows.entry == rows.exit)
    readings = {
        "a move at time 0: counted there": moves_at_zero,
        "late entry: in the initial state until then": enters_late,
        "a second move at the same time: kept, after a stay of length 0": moves_again,
        "a gap before the row: in the same state, but not at risk meanwhile": follows_gap,
    }
    for reason, applies in readings.items():
        histories = histories.noting(applies, reason, "adjusted")
    return histories


def _state_sorter(moves: np.ndarray) -> TopologicalSorter[int]:
    """A sorter that puts each state after those from which any of the ``moves`` lead to it."""
    origins = {state: np.flatnonzero(arrivals).tolist() for state, arrivals in enumerate(moves.T)}
    return TopologicalSorter(origins)


def _with_states_sorted(histories: Histories) -> Histories:
    """Put each state after those that lead to it, with the initial one first and final ones last.

    States that nobody enters are left out. With a cycle, the others keep the order that they had.
    """
    moves = histories.moves()
    state_count = len(histories.states)
    depth = np.zeros(state_count)  # the number of states on the longest way to each
    try:
        for state in _state_sorter(moves).static_order():
            depth[state] = depth[moves[:, state] > 0].max(initial=0) + 1
    except CycleError:
        depth[:] = 1
    depth[~moves.any(axis=1)] = np.inf
    depth[0] = 0

    ranked = np.argsort(depth, kind="stable")
    order = [state for state in ranked if state == 0 or moves[:, state].any()]
    new_position = np.full(state_count + 1, -1)  # its last entry is for the cause -1
    new_position[order] = range(len(order))
    rows = replace(
        histories.rows,
        cause=new_position[histories.rows.cause],
        causes=tuple(histories.states[state] for state in order),
    )
    return replace(histories, rows=rows)
