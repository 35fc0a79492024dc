"""From one row per person, with a time for each state, to a row per stay."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import as_list, is_sequence
from .._errors import DataError
from ..io.columns import column, label_array, listing, numbers, plain, require_frame, spelling
from ..io.notes import earlier_report, noted
from .histories import named_people
from .spells import SAME

CENSORED = "censored"


def stays(
    frame: pd.DataFrame, times: Mapping[Any, Any], *, final: Any, id: Hashable | None = None
) -> pd.DataFrame:
    """Turn one row per person into a row for each stay in a state.

    People move in the order of their times. Moves at the same time are all kept, in the order of
    ``times`` with any final state last, so the stays between them have length 0. Whatever is
    recorded after a final state is left out. Anyone else is censored at their latest time.

    Parameters
    ----------
    frame : DataFrame
    times : dict
        For each state but the first, the columns (time, flag). The flag is 1 or True if the state
        was entered at that time, and 0 or False if it had not been by then. For a column of times
        that is blank unless the state was entered, give its name alone. If both are blank, the
        state counts as not entered, and the report says so.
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
    read = [_read(frame, ids, *pair) for pair in pairs.values()]
    time, entered, blank = (np.column_stack(x) for x in zip(*read, strict=True))
    for k in range(1, len(pairs)):  # times that differ only by rounding are one
        for earlier in time.T[:k]:
            time[:, k] = np.where(np.isclose(time[:, k], earlier, SAME, 0), earlier, time[:, k])

    order = np.argsort(np.where(entered, time, np.inf), axis=1, kind="stable")
    stop, moves = (np.take_along_axis(x, order, 1) for x in (time, entered))
    ends = moves & (order >= len(pairs) - len(finals))
    too_late = moves & (np.cumsum(ends, axis=1) > ends)
    moves, alive = moves & ~too_late, ~ends.any(axis=1)
    if (unseen := alive & np.isnan(np.where(entered, np.nan, time)).all(axis=1)).any():
        raise DataError(
            f"The end of follow-up is not known for {named_people(ids[unseen])}. The final state "
            "needs a pair (time, flag), which for the living has when they were last seen, and 0."
        )
    latest = np.where(moves, stop, 0).max(axis=1)
    end = np.where(alive, np.nanmax(time, axis=1), latest)
    censored = alive & ((end > latest) | ~moves.any(axis=1))

    stop, kept = np.column_stack([stop, end]), np.column_stack([moves, censored])
    person, place = np.nonzero(kept)
    stop, later = stop[kept], np.diff(person, prepend=-1) == 0
    state = np.column_stack([order, np.full(len(frame), len(pairs))])[person, place]
    start, event = np.roll(stop, 1) * later, label_array([*pairs, CENSORED])[state]
    result = others.iloc[person].reset_index(drop=True)
    for position, named in enumerate(
        {"id": ids[person], "start": start, "stop": stop, "event": event}.items()
    ):
        result.insert(position, *named)

    report: list[Any] = earlier_report(frame)
    reason = "tie: two moves at the same time, kept in the order given with a final state last"
    report += noted(reason, "adjusted", (later & (start == stop)).sum())
    for k, name in enumerate(pairs):
        report += noted(f"{name!r} after a final state", "dropped", too_late[order == k].sum())
        reason = f"neither a time nor a flag for {name!r}: taken as not entered"
        report += noted(reason, "adjusted", blank[:, k].sum())
        unwatched = ~entered[:, k] & (time[:, k] < end)
        reason = f"follow-up for {name!r} ended before the rest: taken as not entered"
        report += noted(reason, "adjusted", unwatched.sum())
    result.attrs = frame.attrs | {"report": report}
    return result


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


def _read(
    frame: pd.DataFrame, ids: np.ndarray, name: Any, flag: Any = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A state's times, whether it was entered then, and where its two columns are both blank."""
    time = numbers(frame, name, "a time")
    flags, blank = 1.0 * ~np.isnan(time), np.zeros(len(time), dtype=bool)
    if flag is not None:
        values = column(frame, flag, "a flag")
        if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
            values = values.astype("boolean").astype(float)
        blank = values.isna().to_numpy() & np.isnan(time)
        flags = np.where(blank, 0, pd.to_numeric(values.astype(object), errors="coerce"))
    for words, faulty in (
        (f"{name!r} is negative", time < 0),
        (f"{flag!r} must be 1 or 0, or True or False, but is not", ~np.isin(flags, (0, 1))),
        (f"{name!r} is missing although {flag!r} is set", (flags == 1) & np.isnan(time)),
    ):
        if faulty.any():
            raise DataError(f"Column {words} for {named_people(ids[faulty])}. Correct those rows.")
    return time, flags == 1, blank
