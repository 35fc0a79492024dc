"""From a frame of stays to checked ``Histories``, by the rules for rows that are awkward."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..._types import ColumnName
from ...io.columns import Label, labelled, listing, rows_at_fault
from ...io.notes import noted
from ..censoring import NamedLabels
from ..columns import Columns
from ..follow_up import FollowUp
from ..groups import Groups
from ..outcomes import cause_codes
from ..rows import complete_rows
from ..spells import SAME
from .checks import (
    refuse_ambiguous_zero,
    refuse_broken_links,
    refuse_moves_into_the_initial_state,
    refuse_rows_that_conflict,
)
from .histories import Histories, of_next_row, of_previous_row, start_of_run, tie_notes
from .labels import (
    LabelledRows,
    read_with_initial,
    read_with_state_column,
    repeating_states,
)
from .order import natural_order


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
    histories = without_needless_rows(histories)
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
    entry = rows.entry if has_entry else np.where(continues, of_previous_row(rows.exit), 0.0)

    # All the times in turn: the first row's entry and exit, the second row's, and so on.
    times = np.column_stack([entry, rows.exit]).ravel()
    repeats_last_time = np.isclose(times, np.roll(times, 1), rtol=SAME, atol=0)
    repeats_last_time[0::2] &= continues
    times = times[start_of_run(~repeats_last_time)]
    exit = times[1::2]
    return histories.changed(entry=times[0::2], left=exit, exit=exit)


def _with_states_from_moves(histories: Histories) -> Histories:
    """Put each row in the state of the person's last move, or else in the initial one."""
    continues = histories.continues
    entered = np.where(continues, of_previous_row(histories.rows.cause), 0)
    return histories.changed(state=entered[start_of_run(entered >= 0)])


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


def without_needless_rows(histories: Histories) -> Histories:
    """Drop the rows without length that have no move, or whose move the row before can take."""
    rows = histories.rows
    is_empty = (rows.entry == rows.exit) & (rows.cause < 0)
    is_first_row_at_zero = ~histories.continues & (rows.exit == 0)  # that person still counts
    histories = histories.without(
        is_empty & ~is_first_row_at_zero, "never at risk: exit equals entry"
    )

    rows = histories.rows
    follows_no_move = of_previous_row(rows.cause) < 0
    gives_up_move = (rows.entry == rows.exit) & histories.is_linked & follows_no_move
    cause = np.where(of_next_row(gives_up_move), of_next_row(rows.cause), rows.cause)
    reason = "a move on a row without length: counted at the end of the row before"
    return histories.changed(cause=cause).without(gives_up_move, reason, "adjusted")


def _noting_awkward_rows(histories: Histories) -> Histories:
    """Say in the report how the rows are read whose meaning is not obvious. None is changed."""
    rows = histories.rows
    continues = histories.continues
    moves_at_zero = (rows.exit == 0) & (rows.cause >= 0)
    enters_late = ~continues & (rows.entry > 0)
    follows_gap = continues & ~histories.is_linked
    is_in_same_state = histories.state == of_previous_row(histories.state_at_exit)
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
