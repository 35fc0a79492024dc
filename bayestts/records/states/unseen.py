"""A state that can be entered unseen, as an illness can between two visits.

Rows of stays tell of it by one column: the last time at which the person was known to be still in
the row's state. A row is *uncertain* if that is before its end, and the unseen state can be entered
from the row's own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError, DataWarning, warn
from ..._types import ColumnName
from ...io.columns import Label, listing, matching, numbers, plain
from ..follow_up import FollowUp
from ..rounding import Rounding
from ..spells import SAME
from .histories import Histories, named_people

# The column that ``bt.stays`` writes, and the key of the frame's ``attrs`` that names the state.
LAST_SEEN = "last_seen"
UNSEEN = "unseen"


class Unseen(NamedTuple):
    """The ``state`` that can be entered unseen, and the column ``last_seen``."""

    state: Label
    last_seen: ColumnName


def declared_unseen(
    frame: pd.DataFrame, last_seen: ColumnName | None, unseen: Label | None, stop: ColumnName
) -> Unseen | None:
    """What the user's arguments say, or else ``bt.stays``. ``stop`` is the column of rows' ends."""
    if unseen is None and (last_seen is not None or LAST_SEEN in frame.columns):
        unseen = frame.attrs.get(UNSEEN)
    if unseen is not None and (last_seen is not None or LAST_SEEN in frame.columns):
        return Unseen(plain(unseen), LAST_SEEN if last_seen is None else last_seen)
    if unseen is not None:
        raise DataError(
            "unseen= needs last_seen=, the column of the last time at which each person was known "
            "to be still in the row's state."
        )
    if last_seen is not None:
        raise DataError("last_seen= needs unseen=, the state that can be entered unseen.")
    if _has_unseen_time(frame, stop):
        raise DataError(
            f"Column {LAST_SEEN!r} says that a state can be entered unseen, but the rows no longer "
            "say which, as happens after a merge or in a file. Name it with unseen=. If that "
            "column means something else, rename it."
        )
    return None


def warn_of_unseen_state(frame: pd.DataFrame, stop: ColumnName) -> None:
    """For an estimator that takes every move as seen when it was made."""
    if _has_unseen_time(frame, stop):
        warn(
            f"Column {LAST_SEEN!r} says that a state can be entered unseen. This estimate counts "
            "people in it only once they are found, so it is too low for that state and too high "
            "for those before it. It holds for final states. For the others, use "
            "bt.MultiStateModel.",
            DataWarning,
        )


def _has_unseen_time(frame: pd.DataFrame, stop: ColumnName) -> bool:
    """Whether the column of ``bt.stays`` is there: times up to the rows' ends, and some before."""
    names = [LAST_SEEN, stop]
    if not all(name in frame.columns and frame[name].dtype.kind in "iuf" for name in names):
        return False
    last_seen, end = (numbers(frame, name, "a time") for name in names)
    return bool((last_seen < end).any() and not (last_seen > end).any())


def with_onset_intervals(histories: Histories, frame: pd.DataFrame, unseen: Unseen) -> Histories:
    """The histories as they were read, with a ``left`` end for each move into the unseen state."""
    labels = matching(histories.states, unseen.state)
    if not labels:
        raise DataError(
            f"unseen={unseen.state!r} is none of the states {listing(histories.states)}. Name the "
            "state that is found at visits. If nobody is found in it, leave out "
            f"{unseen.last_seen!r}."
        )
    rows = histories.rows
    last_seen = numbers(frame, unseen.last_seen, "last_seen")[rows.position]
    is_onset = rows.cause == histories.states.index(labels[0])
    end = pd.Series(rows.exit).groupby(rows.person).transform("max").to_numpy()
    is_too_late = last_seen > np.where(is_onset, rows.exit, end) * (1 + SAME)
    if is_too_late.any():
        raise DataError(
            f"Column {unseen.last_seen!r} is after the end of follow-up, or after {unseen.state!r} "
            f"was found, for {histories.whom(is_too_late)}. It must be a time since the origin, in "
            "the unit of the other times."
        )
    is_in_interval = is_onset & (last_seen < rows.exit * (1 - SAME))
    return histories.changed(left=np.where(is_in_interval, last_seen, rows.exit))


def last_seen_in_stays(
    histories: Histories, unseen: int, recorded: np.ndarray, is_seen_to_end: np.ndarray
) -> np.ndarray:
    """For each row, the last time at which the person was known to be still in its stay.

    ``recorded`` is the user's column, and ``is_seen_to_end`` says where it reaches the row's end.
    Both are by the frame's rows. The histories' own times may have been cut or spread since.
    """
    rows = histories.rows
    leads_to_unseen = histories.moves()[histories.state, unseen] > 0
    can_be_unseen = leads_to_unseen & (histories.state != unseen)
    recorded = recorded[rows.position]
    if (is_lacking := can_be_unseen & np.isnan(recorded)).any():
        raise DataError(
            f"The time last seen is missing for {histories.whom(is_lacking)}. Give the row's start "
            "if they had no visit in it, or its end if they were seen until then."
        )
    is_certain = is_seen_to_end[rows.position] | ~can_be_unseen
    if histories.visit_rounding is not None:
        recorded = _within_steps(recorded, rows, histories.visit_rounding)
        # A visit in the same step as another move came some time before that move.
        is_certain &= np.isin(rows.cause, (-1, unseen)) | ~can_be_unseen
    by_row = pd.DataFrame(
        {
            "seen": np.where(is_certain, rows.exit, np.minimum(recorded, rows.exit)),
            "entry": rows.entry,
        }
    )
    by_stay = by_row.groupby(histories.stays().number)
    # A row in which nobody was seen may have its own start, which says nothing new.
    is_news = by_row["seen"] > by_row["entry"]
    latest = by_row["seen"].where(is_news).groupby(histories.stays().number).transform("max")
    return latest.fillna(by_stay["entry"].transform("min")).to_numpy()


def _within_steps(visits: np.ndarray, rows: FollowUp, rounding: Rounding) -> np.ndarray:
    """Each row's rounded visit, at the middle of the part of its step that lies before the exit.

    A visit in the step of the row's entry is taken to be that entry.
    """
    start, end = rounding.step_around(visits)
    middle = (start + np.minimum(end, rows.exit)) / 2
    is_entry = (start < rows.entry) | (visits <= rows.entry)
    return np.where(is_entry, rows.entry, np.where(rounding.is_on_step(visits), middle, visits))


class StayRows(NamedTuple):
    """Arrays by stay, in the order of person and time.

    ``person`` is a position in the frame. ``state`` and ``event`` are positions among the states,
    with -1 for the first state in the one and for censoring in the other.
    """

    person: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    state: np.ndarray
    event: np.ndarray


class Watched(NamedTuple):
    """For how long each (person, state) was watched.

    Attributes
    ----------
    absent_until
        The last time at which the state was known not to have been entered.
    entered_by
        The first time at which it was known to have been, or infinity.
    at_visits : (state,)
        Whether the state is found only at visits.
    """

    absent_until: np.ndarray
    entered_by: np.ndarray
    at_visits: np.ndarray


def unseen_among(
    rows: StayRows, watched: Watched, labels: Sequence[Label], ids: np.ndarray
) -> tuple[int, np.ndarray] | None:
    """The position of the one state that can be entered unseen, and each row's ``last_seen``.

    It is None if everything was seen.
    """
    last_seen = np.column_stack([_last_seen(rows, watched, state) for state in range(len(labels))])
    is_uncertain = last_seen < rows.stop[:, None]
    states = np.flatnonzero(is_uncertain.any(axis=0))
    if len(states) > 1:
        _refuse_two_states(rows, is_uncertain, [labels[state] for state in states.tolist()], ids)
    if not len(states):
        states = np.flatnonzero(watched.at_visits)
    if not len(states):
        return None
    state = int(states[0])
    _refuse_unknown_order(rows, is_uncertain[:, state], watched, state, labels[state], ids)
    _refuse_unknown_start(rows, is_uncertain[:, state], watched, state, labels[state], ids)
    return state, last_seen[:, state]


def _last_seen(rows: StayRows, watched: Watched, state: int) -> np.ndarray:
    """Each row's ``last_seen``, if this were the state that can be entered unseen."""
    absent_until = watched.absent_until[rows.person, state]
    is_before_it = rows.stop <= watched.entered_by[rows.person, state]
    leads_to_it = np.isin(rows.state, rows.state[rows.event == state])
    is_uncertain = is_before_it & leads_to_it & (absent_until < rows.stop * (1 - SAME))
    return np.where(is_uncertain, np.maximum(absent_until, rows.start), rows.stop)


def _refuse_two_states(
    rows: StayRows, is_uncertain: np.ndarray, labels: Sequence[Label], ids: np.ndarray
) -> None:
    """``is_uncertain`` (row, state) is true for some row in each of the states with ``labels``."""
    by_person = np.zeros((len(ids), is_uncertain.shape[1]), dtype=bool)
    np.logical_or.at(by_person, rows.person, is_uncertain)
    in_doubt = by_person.sum(axis=1)
    if in_doubt.max() > 1:
        fault = (
            f"{named_people(ids[in_doubt > 1])} could have passed through more than one of "
            f"{listing(labels)} unseen, and nothing tells in which order"
        )
    else:
        fault = (
            f"{listing(labels)} can each be entered unseen, by {named_people(ids[in_doubt > 0])}"
        )
    raise DataError(
        f"Only one state can be unseen, but {fault}. Merge those states, or end each person's "
        "follow-up when that of the second state ends. If a state is known not to have been "
        "entered, give it the time at which follow-up ends."
    )


def _refuse_unknown_order(
    rows: StayRows,
    is_uncertain: np.ndarray,
    watched: Watched,
    state: int,
    label: Label,
    ids: np.ndarray,
) -> None:
    is_found = np.isfinite(watched.entered_by[rows.person, state])
    moves_meanwhile = is_uncertain & is_found & (rows.event != state) & (rows.event >= 0)
    if moves_meanwhile.any():
        raise DataError(
            f"Another state is entered between the last visit without {label!r} and the first with "
            f"it, by {named_people(ids[rows.person[moves_meanwhile]])}, so the order of the two is "
            "not known. Narrow those intervals to one side of that move, or leave that state out."
        )


def _refuse_unknown_start(
    rows: StayRows,
    is_uncertain: np.ndarray,
    watched: Watched,
    state: int,
    label: Label,
    ids: np.ndarray,
) -> None:
    is_first_row = np.diff(rows.person, prepend=-1) != 0
    is_before_entry = watched.absent_until[rows.person, state] < rows.start * (1 - SAME)
    if (is_faulty := is_first_row & is_uncertain & is_before_entry).any():
        raise DataError(
            f"The last visit without {label!r} is before the entry of "
            f"{named_people(ids[rows.person[is_faulty]])}, so their state at entry is not known. "
            "Let people enter at a visit."
        )
