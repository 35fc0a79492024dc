"""From one row per person, with a time for each state, to a row per stay."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arguments import as_list, is_sequence
from .._errors import DataError
from ..io.columns import column, label_array, listing, numbers, plain, require_frame, spelling
from ..io.notes import Note, earlier_report, noted
from .censoring import read_flag
from .histories import named_people
from .spells import SAME

CENSORED = "censored"
# Files often have 99, 999 or 9999.9 as the time of something that never happened.
_CODE_FOR_NEVER = re.compile(r"99+(\.9+)?")


class StateTimes(NamedTuple):
    """By person, and then by state: its ``time``, whether it was ``entered`` then, and whether both
    of its columns are ``blank``. A time that is ``coded`` for never is NaN.
    """

    time: np.ndarray
    entered: np.ndarray
    blank: np.ndarray
    coded: np.ndarray


def stays(
    frame: pd.DataFrame, times: Mapping[Any, Any], *, final: Any, id: Hashable | None = None
) -> pd.DataFrame:
    """Turn one row per person into a row for each stay in a state.

    People move in the order of their times. Moves at the same time are all kept, in the order of
    ``times`` with any final state last, so the stays between them have length 0. Whatever is
    recorded after a final state is left out. Anyone else is censored at the time given for the
    final state, or at their last move if that is later.

    Parameters
    ----------
    frame : DataFrame
    times : dict
        For each state but the first, the columns (time, flag). The flag is 1 or True if the state
        was entered at that time, and 0 or False if it had not been by then. For a column of times
        that is blank or infinite unless the state was entered, give its name alone. If both are
        blank, the state counts as not entered, and the report says so.
    final : label or list of labels
        The states that nobody leaves, such as death.
    id : column, optional
        By default the column ``id`` or, without one, the index.

    Returns
    -------
    DataFrame
        ``id``, ``start``, ``stop``, ``event`` and the columns that are not in ``times``. ``event``
        is the state entered at ``stop``, or ``"censored"``. ``attrs["report"]`` counts the ties
        and what was left out, and a ``MultiStateModel`` shows it.

    Examples
    --------
    >>> times = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
    >>> rows = bt.stays(bt.datasets.colon(), times, final="death")
    >>> rows["event"].head(3).tolist()
    ['recurrence', 'death', 'censored']
    """
    require_frame(frame)
    pairs, finals = _checked(times, final)
    ids = _ids(frame, id)
    others = frame.drop(columns=[x for pair in pairs.values() for x in pair], errors="ignore")
    others = others.drop(columns=["id"] * (id in (None, "id")), errors="ignore")
    if taken := [name for name in ("id", "start", "stop", "event") if name in others.columns]:
        raise DataError(f"The result needs the column name {listing(taken)}. Rename yours.")
    is_final = np.array([name in finals for name in pairs])
    states = _read_states(frame, ids, pairs, is_final)

    # From here on, each person's states are in the order in which they were entered.
    order = np.argsort(np.where(states.entered, states.time, np.inf), axis=1, kind="stable")
    stop = np.take_along_axis(states.time, order, 1)
    moves = np.take_along_axis(states.entered, order, 1)
    ends = moves & is_final[order]
    too_late = moves & (np.cumsum(ends, axis=1) > ends)
    moves &= ~too_late
    alive = ~ends.any(axis=1)
    last_move = np.where(moves, stop, 0).max(axis=1)
    end = np.where(alive, np.maximum(_last_seen(states, is_final), last_move), last_move)
    if np.isnan(end).any():
        raise DataError(
            f"The end of follow-up is not known for {named_people(ids[np.isnan(end)])}. The final "
            "state needs a pair (time, flag), which for the living has when they were last seen, "
            "and 0."
        )
    censored = alive & ((end > last_move) | ~moves.any(axis=1))

    kept = np.column_stack([moves, censored])
    person = np.nonzero(kept)[0]
    stop = np.column_stack([stop, end])[kept]
    state = np.column_stack([order, np.full(len(frame), len(pairs))])[kept]
    continues = np.diff(person, prepend=-1) == 0
    start = np.where(continues, np.roll(stop, 1), 0)
    event = label_array([*pairs, CENSORED])[state]
    result = others.iloc[person].reset_index(drop=True)
    leading = {"id": ids[person], "start": start, "stop": stop, "event": event}
    for position, (name, values) in enumerate(leading.items()):
        result.insert(position, name, values)

    reason = "tie: two moves at the same time, kept in the order given with a final state last"
    report = noted(reason, "adjusted", (continues & (start == stop)).sum())
    for k, name in enumerate(pairs):
        report += noted(f"{name!r} after a final state", "dropped", too_late[order == k].sum())
        report += _assumptions(name, StateTimes(*(x[:, k] for x in states)), end)
    result.attrs = frame.attrs | {"report": [*earlier_report(frame), *report]}
    return result


def _last_seen(states: StateTimes, is_final: np.ndarray) -> np.ndarray:
    """When each person was last known to be in no final state; NaN if the columns do not say.

    The other states' times serve only where no final state has one.
    """
    not_entered = np.where(states.entered, np.nan, states.time)
    by_final: np.ndarray = np.fmax.reduce(not_entered[:, is_final], axis=1)
    by_any: np.ndarray = np.fmax.reduce(not_entered, axis=1)
    return np.where(np.isnan(by_final), by_any, by_final)


def _assumptions(name: Any, state: StateTimes, end: np.ndarray) -> list[Note]:
    """The report's lines on those who are taken not to have entered one state."""
    unwatched = ~state.entered & (state.time < end)
    counts = {
        f"neither a time nor a flag for {name!r}: taken as not entered": state.blank,
        f"a time of nines for {name!r}: taken as a code for not entered": state.coded,
        f"follow-up for {name!r} ended before the rest: taken as not entered": unwatched,
    }
    return [note for text, rows in counts.items() for note in noted(text, "adjusted", rows.sum())]


def _checked(times: Any, final: Any) -> tuple[dict[Any, tuple[Any, ...]], list[Any]]:
    """Each state's columns with the final states last, and those states."""
    if not isinstance(times, Mapping) or not times:
        raise DataError("times must be a dict, such as {'death': ('years', 'died')}.")
    pairs = {plain(k): tuple(x) if is_sequence(x) else (x,) for k, x in times.items()}
    finals = [plain(x) for x in as_list(final)]
    if wrong := [name for name, pair in pairs.items() if len(pair) not in (1, 2)]:
        raise DataError(f"times must give {listing(wrong)} the columns (time, flag).")
    if not finals or any(x not in pairs for x in finals):
        raise DataError(f"final must be among the states {listing(pairs)}, not {final!r}.")
    if CENSORED in map(spelling, pairs):
        raise DataError(f"No state can be called {CENSORED!r}. Give it another name.")
    ranked = sorted(pairs, key=finals.__contains__)
    return {name: pairs[name] for name in ranked}, [name for name in ranked if name in finals]


def _ids(frame: pd.DataFrame, id: Any) -> np.ndarray:
    name = "id" if id is None and "id" in frame.columns else id
    ids = frame.index.to_flat_index() if name is None else column(frame, name, "id")
    if (faulty := np.asarray(pd.isna(ids) | ids.duplicated())).any():
        raise DataError(
            f"{'The index' if name is None else f'Column {name!r}'} must name each person once, "
            f"but repeats or lacks {listing(ids[faulty].unique(), 5)}. Give one row per person."
        )
    return ids.to_numpy()


def _read_states(
    frame: pd.DataFrame, ids: np.ndarray, pairs: dict[Any, tuple[Any, ...]], is_final: np.ndarray
) -> StateTimes:
    by_state = [_read_state(frame, ids, *pair) for pair in pairs.values()]
    states = StateTimes(*map(np.column_stack, zip(*by_state, strict=True)))
    time = states.time
    # A final state's 99 is a plausible end of follow-up, unless another final state gives one.
    has_end = (~np.isnan(time) & ~states.coded)[:, is_final].any(axis=1, keepdims=True)
    states.coded[is_final & (time < 999) & ~has_end] = False
    time[states.coded] = np.nan
    _refuse_code_after_final(states, is_final, ids, pairs)
    for k in range(1, len(pairs)):  # times that differ only by rounding are one
        for earlier in time.T[:k]:
            time[:, k] = np.where(np.isclose(time[:, k], earlier, SAME, 0), earlier, time[:, k])
    return states


def _read_state(frame: pd.DataFrame, ids: np.ndarray, name: Any, flag: Any = None) -> StateTimes:
    time = numbers(frame, name, "a time", blank=np.inf)
    if flag is None:
        flags = 1.0 * ~np.isnan(time)
        _refuse_code_for_never(time, ids, name)
    else:
        flags = read_flag(frame, flag)
    blank = np.isnan(flags) & np.isnan(time)
    flags[blank] = 0
    for words, faulty in (
        (f"{name!r} is negative", time < 0),
        (f"{flag!r} must be 1 or 0, or True or False, but is not", ~np.isin(flags, (0, 1))),
        (f"{name!r} is missing although {flag!r} is set", (flags == 1) & np.isnan(time)),
    ):
        if faulty.any():
            raise DataError(f"Column {words} for {named_people(ids[faulty])}. Correct those rows.")
    entered = flags == 1
    coded = _is_code_for_never(time) & ~entered
    return StateTimes(time, entered, blank, coded)


def _is_code_for_never(time: np.ndarray) -> np.ndarray:
    """Several share the highest time, which is all nines and lies far beyond the others."""
    highest = np.fmax.reduce(time, initial=0)
    rows = time == highest
    is_apart = highest > 1.5 * np.fmax.reduce(time[~rows], initial=0)
    return rows & bool(_CODE_FOR_NEVER.fullmatch(f"{highest:.10g}") and is_apart and rows.sum() > 1)


def _refuse_code_for_never(time: np.ndarray, ids: np.ndarray, name: Any) -> None:
    """Without a flag, such a time would count as entering the state."""
    if (coded := _is_code_for_never(time)).any():
        raise DataError(
            f"Column {name!r} is {time[coded][0]:g} for {named_people(ids[coded])}, far beyond "
            "its other times. If that means never, set it to missing. If it is a real time, give "
            "the state a flag too."
        )


def _refuse_code_after_final(
    states: StateTimes, is_final: np.ndarray, ids: np.ndarray, pairs: dict[Any, tuple[Any, ...]]
) -> None:
    """Without a flag, a time of nines after the end of someone's follow-up can only be a code."""
    end = np.fmax.reduce(states.time[:, is_final], axis=1)
    for time, (name, *flag) in zip(states.time.T, pairs.values(), strict=True):
        highest = np.fmax.reduce(time, initial=0)
        coded = (time == highest) & (time > end)
        if not flag and coded.any() and _CODE_FOR_NEVER.fullmatch(f"{highest:.10g}"):
            raise DataError(
                f"Column {name!r} is {highest:g} for {named_people(ids[coded])}, after the end of "
                "their follow-up. If that means never, set it to missing."
            )
