"""``bt.stays``: from one row per person, with a time for each state, to a row per stay.

The result is the layout that ``histories`` reads. A *final* state is one that nobody leaves.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..._arguments import as_list, is_sequence
from ..._errors import DataError
from ..._types import ColumnName
from ...io.columns import (
    Label,
    column,
    label_array,
    listing,
    matching,
    numbers,
    plain,
    require_frame,
    spelling,
)
from ...io.notes import Note, earlier_report, noted
from ..censoring import NamedLabels, read_flag
from ..spells import SAME
from .histories import named_people, tie_notes
from .unseen import LAST_SEEN, UNSEEN, StayRows, Watched, unseen_among

# The event of a stay that ends without a move.
CENSORED = "censored"
# Files often have 99, 999 or 9999.9 as the time of something that never happened.
_ALL_NINES = re.compile(r"99+(\.9+)?")
# Such a time lies apart from the others if it is more than this many times the next highest.
_FAR_BEYOND = 1.5
# A time of nines below this, such as 99, may also be a real end of follow-up.
_IMPLAUSIBLE_END = 999

# The type of the labels that the user gives the states.
StateLabel = TypeVar("StateLabel", bound=Hashable)


class State(NamedTuple):
    """A state's ``label``, and its columns as the user gave them. ``flag`` may be None.

    A state that is found only at visits has the column ``left`` of the last one without it. Its
    ``time`` is that of the first visit with it.
    """

    label: Label
    left: ColumnName | None
    time: ColumnName
    flag: ColumnName | None
    is_final: bool


class StateTimes(NamedTuple):
    """What the frame says of each (person, state), or of each person for a single state.

    Attributes
    ----------
    time
        When the state was entered, or else until when it had not been. NaN if it is not known.
    is_entered
        Whether the state was entered at that time.
    is_blank
        Whether both the time and the flag are missing.
    is_code
        Whether the time is a code for never, such as 999.
    absent_until
        The last time at which the state was known not to have been entered. It is infinite if that
        is taken to hold for good, and NaN if there was no visit without it.
    """

    time: np.ndarray
    is_entered: np.ndarray
    is_blank: np.ndarray
    is_code: np.ndarray
    absent_until: np.ndarray


class Moves(NamedTuple):
    """Arrays (person, rank), in which each person's states are ranked by when they entered them.

    ``state`` is the position among the states, and ``time`` is that state's. ``is_made`` marks the
    moves that count, and ``is_too_late`` those that are recorded after a final state.
    """

    state: np.ndarray
    time: np.ndarray
    is_made: np.ndarray
    is_too_late: np.ndarray


def stays(
    frame: pd.DataFrame,
    times: Mapping[StateLabel, ColumnName | Sequence[ColumnName]],
    *,
    final: NamedLabels,
    id: ColumnName | None = None,
    entry: ColumnName | None = None,
    initial: Label = "start",
) -> pd.DataFrame:
    """Turn one row per person into a row for each stay in a state.

    A stay is the time that one person spends in one state. ``bt.MultiStateModel`` and
    ``bt.aalen_johansen`` take such rows.

    People move in the order of their times. Moves at the same time are all kept, in the order of
    ``times`` with any final state last, so the stays between them have length 0. Whatever is
    recorded after a final state is left out. Anyone who reaches no final state is censored at the
    time given for the final state, or at their last move if that is later.

    Parameters
    ----------
    frame : DataFrame
        One row per person.
    times : dict
        For each state but the first, the names of two columns, (time, flag). The time counts from
        the origin. The flag is 1 or True if the state was entered at that time, and 0 or False if
        it had not been by then. For a column of times that is blank or infinite unless the state
        was entered, give its name alone. If both time and flag are blank, the state counts as not
        entered, and the report says so. For a state that is found only at visits, give three
        columns, (left, right, flag): the last visit without it, the first visit with it, and
        whether it was found. A blank ``left`` means the origin, or the entry.
    final : label or list of labels
        The states that nobody leaves, such as death.
    id : column, optional
        Identifies the person. By default it is the column ``id`` or, without one, the index.
    entry : column, optional
        The time of late entry. Moves up to and at that time decide the state that someone enters
        in. People whose follow-up is over by then are left out, and the report counts them.
    initial : label, default "start"
        With ``entry``, the name of the state that people are in before their first move.

    Returns
    -------
    DataFrame
        A row for each stay, with ``id``, ``start``, ``stop``, ``event`` and the columns that are
        not in ``times``. ``event`` is the state entered at ``stop``, or ``"censored"``.
        ``attrs["report"]`` counts the ties and what was left out, and ``MultiStateModel.report``
        shows it. With ``entry`` there is also the column ``state``, of the state that each row is
        in. Pass it on as ``state="state"``. If a state is found at visits, or its flag of 0 comes
        with a time before the end of follow-up, people may have entered it unseen. The column
        ``last_seen`` then has the last time at which they were known to be still in the row's
        state, and ``bt.MultiStateModel`` uses it by itself.

    Examples
    --------
    >>> times = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
    >>> rows = bt.stays(bt.datasets.colon(), times, final="death")
    >>> rows[["id", "start", "stop", "event"]].head(3).round(2)
       id  start  stop       event
    0   1   0.00  2.65  recurrence
    1   1   2.65  4.16       death
    2   2   0.00  8.45    censored
    """
    require_frame(frame)
    states = _read_arguments(times, final)
    ids = _read_ids(frame, id)
    other_columns = _other_columns(frame, states, id, entry)
    is_final = np.array([state.is_final for state in states])
    recorded = _read_states(frame, ids, states, is_final)
    moves = _moves_in_order(recorded, is_final)
    end, is_censored = _end_of_follow_up(recorded, moves, is_final, ids)

    rows = _rows_of_stays(moves, end, is_censored)
    labels = [state.label for state in states]
    entry_notes: list[Note] = []
    entry_time = np.zeros(len(ids))
    if entry is not None:
        _check_initial(initial, labels)
        entry_time = _read_entry(frame, entry, ids)
        rows, entry_notes = _after_entry(rows, entry_time)
    _refuse_visits_after_the_end(states, recorded, moves, is_final, end, ids)
    unseen = unseen_among(rows, _watched(states, recorded, entry_time), labels, ids)

    leading = {"id": ids[rows.person], "start": rows.start, "stop": rows.stop}
    if entry is not None:
        leading["state"] = label_array([*labels, plain(initial)])[rows.state]
    leading["event"] = label_array([*labels, CENSORED])[rows.event]
    if unseen is not None:
        _require_free_names(other_columns, [LAST_SEEN])
        _, leading[LAST_SEEN] = unseen
    result = other_columns.iloc[rows.person].reset_index(drop=True)
    for position, (name, values) in enumerate(leading.items()):
        result.insert(position, name, values)

    is_tie = (rows.state >= 0) & (rows.start == rows.stop)
    report = [
        *earlier_report(frame),
        *tie_notes(labels, first=rows.state[is_tie], second=rows.event[is_tie]),
        *_notes_by_state(states, recorded, moves, end, None if unseen is None else unseen[0]),
        *entry_notes,
    ]
    result.attrs = frame.attrs | {"report": report}
    if unseen is not None:
        result.attrs[UNSEEN] = labels[unseen[0]]
    return result


def _watched(states: list[State], recorded: StateTimes, entry: np.ndarray) -> Watched:
    """Without any visit at which a state was absent, it is known to have been so only at entry."""
    absent_until = np.where(np.isnan(recorded.absent_until), entry[:, None], recorded.absent_until)
    return Watched(
        absent_until=np.where([state.is_final for state in states], np.inf, absent_until),
        entered_by=np.where(recorded.is_entered, recorded.time, np.inf),
        at_visits=np.array([state.left is not None for state in states]),
    )


def _refuse_visits_after_the_end(
    states: list[State],
    recorded: StateTimes,
    moves: Moves,
    is_final: np.ndarray,
    end: np.ndarray,
    ids: np.ndarray,
) -> None:
    has_ended = (moves.is_made & is_final[moves.state]).any(axis=1)
    for state, last_visit in zip(states, recorded.time.T, strict=True):
        is_too_late = has_ended & (last_visit > end)
        if state.left is not None and is_too_late.any():
            raise DataError(
                f"A visit for {state.label!r} comes after a final state, such as death, for "
                f"{named_people(ids[is_too_late])}. Correct {state.left!r} or {state.time!r} in "
                "those rows."
            )


def _rows_of_stays(moves: Moves, end: np.ndarray, is_censored: np.ndarray) -> StayRows:
    """A person has a stay for each move, and then a last one if they are censored."""
    has_stay = np.column_stack([moves.is_made, is_censored])
    person, _ = np.nonzero(has_stay)
    stop = np.column_stack([moves.time, end])[has_stay]
    event = np.column_stack([moves.state, np.full(len(end), -1)])[has_stay]
    is_later_stay = np.diff(person, prepend=-1) == 0
    return StayRows(
        person=person,
        start=np.where(is_later_stay, np.roll(stop, 1), 0),
        stop=stop,
        state=np.where(is_later_stay, np.roll(event, 1), -1),
        event=event,
    )


def _check_initial(initial: Label, labels: list[Label]) -> None:
    """Refuse a name for the first state that is no label, or that has another meaning."""
    if not pd.api.types.is_scalar(initial) or pd.isna(initial) or not spelling(initial):
        raise DataError(f"initial must be one label for the first state, not {initial!r}.")
    if matching([*labels, CENSORED], initial):
        raise DataError(
            f"initial={initial!r} is also a state in times, or means censored. Give the first "
            "state another name."
        )


def _read_entry(frame: pd.DataFrame, entry: ColumnName, ids: np.ndarray) -> np.ndarray:
    """Each person's time of entry."""
    time = numbers(frame, entry, "entry")
    is_faulty = np.isnan(time) | (time < 0)
    if is_faulty.any():
        raise DataError(
            f"Column {entry!r} is missing or negative for {named_people(ids[is_faulty])}. Give 0 "
            "for those who are followed from the origin."
        )
    return time


def _after_entry(rows: StayRows, entry: np.ndarray) -> tuple[StayRows, list[Note]]:
    """The parts of the stays after each person's ``entry``, and the report's lines on the rest."""
    is_seen = rows.stop > entry[rows.person] * (1 + SAME)
    if not is_seen.any():
        raise DataError(
            "Nobody is followed after their entry. It must be a time since the origin, in the unit "
            "of the other times."
        )
    seen = StayRows(*(values[is_seen] for values in rows))
    is_first_row = np.diff(seen.person, prepend=-1) != 0
    start = np.where(is_first_row, entry[seen.person], seen.start)

    never_at_risk = len(entry) - is_first_row.sum()
    moved_before = (seen.state[is_first_row] >= 0).sum()
    notes = [
        *noted("never at risk: follow-up ends at or before entry", "dropped", never_at_risk),
        *noted("a move at or before entry: enters in the state reached", "adjusted", moved_before),
    ]
    return seen._replace(start=start), notes


def _read_arguments(
    times: Mapping[StateLabel, ColumnName | Sequence[ColumnName]], final: NamedLabels
) -> list[State]:
    """The states in the order of ``times``, but with the final ones last."""
    if not isinstance(times, Mapping) or not times:
        raise DataError("times must be a dict, such as {'death': ('years', 'died')}.")
    columns = {
        plain(label): [*as_list(names)] if is_sequence(names) else [names]
        for label, names in times.items()
    }
    finals = [plain(label) for label in as_list(final)]
    if wrong := [label for label, names in columns.items() if not 1 <= len(names) <= 3]:
        raise DataError(
            f"times must give {listing(wrong)} the columns (time, flag), or (left, right, flag)."
        )
    if not finals or any(label not in columns for label in finals):
        raise DataError(f"final must be among the states {listing(columns)}, not {final!r}.")
    if CENSORED in map(spelling, columns):
        raise DataError(f"No state can be called {CENSORED!r}. Give it another name.")
    states = []
    for label, names in columns.items():
        left = names.pop(0) if len(names) == 3 else None
        flag = names[1] if len(names) == 2 else None
        if left is not None and label in finals:
            raise DataError(
                f"The final state {label!r} needs an exact time. If it is the only event and is "
                "found at visits, give its intervals to bt.prepare."
            )
        states.append(State(label, left, time=names[0], flag=flag, is_final=label in finals))
    return sorted(states, key=lambda state: state.is_final)


def _read_ids(frame: pd.DataFrame, id: ColumnName | None) -> np.ndarray:
    """Each person's label: from the column ``id``, or else one called "id", or else the index."""
    if id is None and "id" in frame.columns:
        id = "id"
    ids = frame.index.to_flat_index() if id is None else column(frame, id, "id")
    if (faulty := np.asarray(pd.isna(ids) | ids.duplicated())).any():
        source = "The index" if id is None else f"Column {id!r}"
        raise DataError(
            f"{source} must name each person once, but repeats or lacks "
            f"{listing(ids[faulty].unique(), 5)}. Give one row per person."
        )
    return ids.to_numpy()


def _other_columns(
    frame: pd.DataFrame, states: list[State], id: ColumnName | None, entry: ColumnName | None
) -> pd.DataFrame:
    """The columns that are passed on unchanged, such as covariates."""
    used = [state.time for state in states]
    used += [name for state in states for name in (state.left, state.flag) if name is not None]
    if id in (None, "id"):
        used.append("id")
    needed = ["id", "start", "stop", "event"]
    if entry is not None:
        column(frame, entry, "entry")  # refuses a column that is not there
        used.append(entry)
        needed.append("state")
    others = frame.drop(columns=used, errors="ignore")
    _require_free_names(others, needed)
    return others


def _require_free_names(others: pd.DataFrame, needed: list[str]) -> None:
    if taken := [name for name in needed if name in others.columns]:
        raise DataError(f"The result needs the column name {listing(taken)}. Rename yours.")


def _read_states(
    frame: pd.DataFrame, ids: np.ndarray, states: list[State], is_final: np.ndarray
) -> StateTimes:
    """The columns of all the states as (person, state), with NaN in place of codes for never."""
    by_state = [_read_state(frame, ids, state) for state in states]
    time, is_entered, is_blank, is_code, absent_until = map(
        np.column_stack, zip(*by_state, strict=True)
    )

    # A final state's 99 is a plausible end of follow-up, unless another final state gives one.
    has_end = (~np.isnan(time) & ~is_code)[:, is_final].any(axis=1, keepdims=True)
    is_code[is_final & (time < _IMPLAUSIBLE_END) & ~has_end] = False
    time[is_code] = np.nan

    # Without a flag, a time of nines after the end of someone's follow-up can only be a code.
    end = np.fmax.reduce(time[:, is_final], axis=1)
    for state, state_time in zip(states, time.T, strict=True):
        if state.flag is None:
            _refuse_code_without_flag(
                state,
                state_time,
                ids,
                is_code=_is_highest_and_all_nines(state_time) & (state_time > end),
                evidence="after the end of their follow-up",
            )

    # Times of one person that differ only by rounding are made equal.
    for later in range(1, len(states)):
        for earlier in range(later):
            is_same = np.isclose(time[:, later], time[:, earlier], rtol=SAME, atol=0)
            time[is_same, later] = time[is_same, earlier]
    return StateTimes(time, is_entered, is_blank, is_code, absent_until)


def _read_state(frame: pd.DataFrame, ids: np.ndarray, state: State) -> StateTimes:
    """Read and check the columns of one state."""
    if state.left is not None:
        return _read_visits(frame, ids, state)
    time = numbers(frame, state.time, "a time", blank=np.inf)
    has_no_time = np.isnan(time)
    seems_code = _seems_code_for_never(time)
    if state.flag is None:
        _refuse_code_without_flag(
            state,
            time,
            ids,
            is_code=seems_code,
            evidence="far beyond its other times",
            alternative=" If it is a real time, give the state a flag too.",
        )
        flags = np.where(has_no_time, 0.0, 1.0)
    else:
        flags = read_flag(frame, state.flag)
    is_blank = np.isnan(flags) & has_no_time
    flags[is_blank] = 0
    is_entered = flags == 1
    _refuse_faulty_times(state, time, flags, ids)
    is_code = seems_code & ~is_entered
    absent_until = np.where(has_no_time | is_code, np.inf, time)
    return StateTimes(time, is_entered, is_blank, is_code, absent_until)


def _read_visits(frame: pd.DataFrame, ids: np.ndarray, state: State) -> StateTimes:
    """The same for a state that is found at visits. Its ``time`` is that of the last one."""
    assert state.left is not None and state.flag is not None
    left, right = (
        numbers(frame, name, "a time", blank=np.inf) for name in (state.left, state.time)
    )
    flags = read_flag(frame, state.flag)
    flags[np.isnan(flags) & np.isnan(right)] = 0
    is_found = flags == 1
    _refuse_faulty_times(state, right, flags, ids)
    _refuse(left < 0, f"{state.left!r} is negative", ids)
    _refuse(
        is_found & (left > right * (1 + SAME)),
        f"{state.left!r}, the last visit without {state.label!r}, is after {state.time!r}, the "
        "first with it,",
        ids,
    )
    nobody = np.zeros(len(ids), dtype=bool)
    return StateTimes(np.where(is_found, right, left), is_found, nobody, nobody, absent_until=left)


def _refuse_faulty_times(
    state: State, time: np.ndarray, flags: np.ndarray, ids: np.ndarray
) -> None:
    _refuse(time < 0, f"{state.time!r} is negative", ids)
    not_a_flag = f"{state.flag!r} must be 1 or 0, or True or False, but is not"
    _refuse(~np.isin(flags, (0, 1)), not_a_flag, ids)
    lacks_time = f"{state.time!r} is missing although {state.flag!r} is set"
    _refuse((flags == 1) & np.isnan(time), lacks_time, ids)


def _refuse(is_faulty: np.ndarray, fault: str, ids: np.ndarray) -> None:
    if is_faulty.any():
        raise DataError(f"Column {fault} for {named_people(ids[is_faulty])}. Correct those rows.")


def _is_highest_and_all_nines(time: np.ndarray) -> np.ndarray:
    """A mask of those who have the column's highest time, if that is written with nines alone."""
    highest = np.fmax.reduce(time, initial=0)
    if not _ALL_NINES.fullmatch(f"{highest:.10g}"):
        return np.zeros(len(time), dtype=bool)
    return time == highest


def _seems_code_for_never(time: np.ndarray) -> np.ndarray:
    """A mask of those with a time of nines that several share, and that is far beyond the rest."""
    is_nines = _is_highest_and_all_nines(time)
    is_apart = time > _FAR_BEYOND * np.fmax.reduce(time[~is_nines], initial=0)
    is_shared = is_nines.sum() > 1
    return is_nines & is_apart & is_shared


def _refuse_code_without_flag(
    state: State,
    time: np.ndarray,
    ids: np.ndarray,
    *,
    is_code: np.ndarray,
    evidence: str,
    alternative: str = "",
) -> None:
    """Refuse codes for never in a state without a flag, where they would count as entering it.

    ``evidence`` says why they seem to be codes, and ``alternative`` what to do if they are not.
    """
    if is_code.any():
        raise DataError(
            f"Column {state.time!r} is {time[is_code][0]:g} for {named_people(ids[is_code])}, "
            f"{evidence}. If that means never, set it to missing.{alternative}"
        )


def _moves_in_order(recorded: StateTimes, is_final: np.ndarray) -> Moves:
    """Each person's states sorted by time. Those that they did not enter come last."""
    time_of_entering = np.where(recorded.is_entered, recorded.time, np.inf)
    state = np.argsort(time_of_entering, axis=1, kind="stable")
    is_entered = np.take_along_axis(recorded.is_entered, state, axis=1)
    enters_final = is_entered & is_final[state]
    earlier_finals = np.cumsum(enters_final, axis=1) - enters_final
    return Moves(
        state=state,
        time=np.take_along_axis(recorded.time, state, axis=1),
        is_made=is_entered & (earlier_finals == 0),
        is_too_late=is_entered & (earlier_finals > 0),
    )


def _end_of_follow_up(
    recorded: StateTimes, moves: Moves, is_final: np.ndarray, ids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """When each person's follow-up ends, and whether it ends with a censored stay.

    It does unless they reach a final state, or their last move is the last that is known of them.
    """
    is_alive = ~(recorded.is_entered & is_final).any(axis=1)
    last_move = np.where(moves.is_made, moves.time, 0).max(axis=1)
    end = np.where(is_alive, np.maximum(_last_seen(recorded, is_final), last_move), last_move)
    if np.isnan(end).any():
        raise DataError(
            f"The end of follow-up is not known for {named_people(ids[np.isnan(end)])}. The final "
            "state needs a pair (time, flag), which for the living has when they were last seen, "
            "and 0."
        )
    never_moves = ~moves.is_made.any(axis=1)
    return end, is_alive & ((end > last_move) | never_moves)


def _last_seen(recorded: StateTimes, is_final: np.ndarray) -> np.ndarray:
    """When each person was last known to be in no final state; NaN if the columns do not say.

    The other states' times serve only where no final state has one.
    """
    not_entered_until = np.where(recorded.is_entered, np.nan, recorded.time)
    by_final: np.ndarray = np.fmax.reduce(not_entered_until[:, is_final], axis=1)
    by_any: np.ndarray = np.fmax.reduce(not_entered_until, axis=1)
    return np.where(np.isnan(by_final), by_any, by_final)


def _notes_by_state(
    states: list[State], recorded: StateTimes, moves: Moves, end: np.ndarray, unseen: int | None
) -> list[Note]:
    """The report's lines on moves that were left out, and on who is taken not to have moved."""
    ends_early = ~recorded.is_entered & (recorded.time < end[:, None])
    notes = []
    for position, state in enumerate(states):
        name = repr(state.label)
        too_late = moves.is_too_late[moves.state == position]
        notes += noted(f"{name} after a final state", "dropped", too_late.sum())
        unless_seen = (
            "may have been entered unseen" if position == unseen else "taken as not entered"
        )
        has_no_visit = np.isnan(recorded.absent_until)
        assumptions = {
            f"no visit without {name}: taken as absent only at the start": has_no_visit,
            f"neither a time nor a flag for {name}: taken as not entered": recorded.is_blank,
            f"a time of nines for {name}: taken as a code for not entered": recorded.is_code,
            f"follow-up for {name} ended before the rest: {unless_seen}": ends_early,
        }
        for reason, applies in assumptions.items():
            notes += noted(reason, "adjusted", applies[:, position].sum())
    return notes
