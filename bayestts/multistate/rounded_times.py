"""Rounded times in several states, spread evenly over their steps.

At the middles of their steps, every stay would last a whole number of steps, and one that starts
and ends in the same step would have no length. So each time gets a place of its own in its step,
by a rule that depends on the records but not on the order of the rows.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.bins.spacing import MAX_DISTINCT, Spread, Ties
from ..data.steps.reading import RecordedTimes, end_of_follow_up, read_rounding
from ..records.histories import Histories
from ..records.intervals import Latest
from ..records.rounding import ON_STEP, Rounding

# Multiples of these square roots have fractional parts that are even and unrelated (Weyl, 1916).
_ROOTS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37])


def spread(histories: Histories, reading: str | None, name: object) -> Histories:
    """``reading`` is the argument ``rounding``, and ``name`` the column of times.

    By default, steps so many that the times are as good as continuous are left alone.
    """
    if not has_later_states(histories):
        return histories
    times = _recorded_times(histories, name)
    rounding = read_rounding(times, reading, keep_if_harmless=False)
    if not rounding.step or (reading is None and times.exits.high > MAX_DISTINCT * rounding.step):
        return histories
    rounding = _with_end(rounding, times)
    histories = _with_last_stays(histories)
    rows, is_linked = histories.rows, _is_linked(histories)
    exit = rows.exit
    if rounding.visits:
        is_last = ~np.roll(is_linked, -1) & (rows.cause < 0)
        at_visit = Rounding(visits=rounding.visits).timing(rows.entry, exit, exit, ~is_last).latest
        exit = np.maximum(at_visit, rows.entry)

    # Each person's distinct moments in order: an entry that takes over from an exit is that exit.
    is_moment = np.column_stack([~is_linked, np.ones(len(rows), dtype=bool)])
    moments = pd.DataFrame(
        {
            "person": np.repeat(_ranks(histories), 2)[is_moment.ravel()],
            "time": np.column_stack([rows.entry, exit])[is_moment],
            "is_rounded": _is_rounded(histories, rounding)[is_moment],
        }
    )
    placed = np.full(is_moment.shape, np.nan)
    placed[is_moment] = _places(moments, rounding)
    entry = np.where(is_linked, np.roll(placed[:, 1], 1), placed[:, 0])
    changed = histories.changed(entry=entry, left=placed[:, 1], exit=placed[:, 1])
    reason = f"times {rounding.in_words()}: spread evenly over their steps"
    return changed.noting(placed[:, 1] != rows.exit, reason, "adjusted")


def has_later_states(histories: Histories) -> bool:
    """Whether anyone leaves a state other than the initial one."""
    return bool(histories.moves()[1:].any())


def _with_end(rounding: Rounding, times: RecordedTimes) -> Rounding:
    """Moves must not be spread to times at which no survivor is seen. If the last of them lie
    wholly after the end, those censored then were at risk for a part of that step too.
    """
    end = end_of_follow_up(rounding, times.last_censored, times.last_event)
    if end is None:
        return rounding
    last_step = rounding.step_around(np.array(times.last_event.time))[0]
    if last_step < end - ON_STEP * rounding.step:
        return replace(rounding, end=end)
    return replace(rounding, shared=rounding.shared[:-1])


def _is_linked(histories: Histories) -> np.ndarray:
    """Whether each row starts where the person's last one ended."""
    return histories.continues & (histories.rows.entry == np.roll(histories.rows.exit, 1))


def _recorded_times(histories: Histories, name: object) -> RecordedTimes:
    rows, is_linked = histories.rows, _is_linked(histories)
    moves = rows.cause >= 0
    ends = ~moves & ~np.roll(is_linked, -1)
    late = ~is_linked & (rows.entry > 0)
    return RecordedTimes(
        events=Ties.of(rows.exit[moves], rows.weight[moves]),
        censored=Ties.of(rows.exit[ends], rows.weight[ends]),
        entries=Ties.of(rows.entry[late], rows.weight[late]),
        exits=Spread.of(rows.exit),
        people=float(rows.weight @ ~is_linked),
        name=name,
        has_id=True,
        last_event=Latest.of(rows.exit[moves], rows.weight[moves]),
        last_censored=Latest.of(rows.exit[ends], rows.weight[ends]),
    )


def _with_last_stays(histories: Histories) -> Histories:
    """Someone who was censored in the step of their last move has no row after it. Yet they were
    at risk for a part of that step, as those who moved on in it were.
    """
    rows = histories.rows
    can_be_left = np.append(histories.moves().any(axis=1), False)
    lacks_row = ~np.roll(histories.continues, -1) & can_be_left[rows.cause]
    position = np.repeat(np.arange(len(rows)), 1 + lacks_row)
    is_new = np.diff(position, prepend=-1) == 0
    rows = rows.take(position)
    entry, cause = np.where(is_new, rows.exit, rows.entry), np.where(is_new, -1, rows.cause)
    return replace(histories, rows=replace(rows, entry=entry, cause=cause))


def _is_rounded(histories: Histories, rounding: Rounding) -> np.ndarray:
    """(row, 2): whether the entry and the exit stand for their steps."""
    rows = histories.rows
    entry = rounding.is_on_step(rows.entry) & (rows.entry > rounding.start)
    is_exact_end = np.full(len(rows), not rounding.moves_censored)
    for time, _ in rounding.shared:
        is_exact_end |= np.abs(rows.exit - time) < ON_STEP * rounding.step
    exit = rounding.is_on_step(rows.exit) & ((rows.cause >= 0) | ~is_exact_end)
    return np.column_stack([entry & (rounding.late_entry != "exact"), exit])


def _ranks(histories: Histories) -> np.ndarray:
    """For each row, its person's place in an order that puts similar histories side by side."""
    rows, is_first = histories.rows, ~histories.continues
    first, last = rows.take(is_first), rows.take(np.roll(is_first, -1))
    ids = histories.ids[first.person].astype(str)
    order = np.lexsort((ids, first.u, last.exit, last.cause, first.exit, first.cause))
    return np.argsort(order)[np.cumsum(is_first) - 1]


def _places(moments: pd.DataFrame, rounding: Rounding) -> np.ndarray:
    """Each rounded time's place in its step, between any exact times of the same person."""
    time, by_person = moments["time"].to_numpy(), moments.groupby("person")
    start, end = rounding.step_around(time)
    exact = moments["time"].mask(moments["is_rounded"]).groupby(moments["person"])
    start = np.fmax(start, exact.ffill())
    end = np.fmin(np.fmin(end, exact.bfill()), np.inf if rounding.end is None else rounding.end)
    root = _ROOTS.take(by_person.cumcount(), mode="wrap")
    share = ((moments["person"] + 0.5) * root) % 1
    places = np.where(moments["is_rounded"], start + share * np.maximum(end - start, 0), time)
    # Sorting a person's places keeps their moves in order within a step.
    run = np.cumsum(np.diff(moments["person"], prepend=-1) != 0)
    return places[np.lexsort((places, run))]
