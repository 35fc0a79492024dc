"""Rounded times in several states, spread evenly over their steps.

At the middles of their steps, every stay would last a whole number of steps, and one that starts
and ends in the same step would have no length. So each time gets a place of its own in its step,
by a rule that depends on the records but not on the order of the rows.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._numbers import WEYL_ROOTS
from ..._types import ColumnName
from ...data.bins.spacing import MAX_DISTINCT, Spread, Ties
from ...data.steps.reading import RecordedTimes, end_of_follow_up, read_rounding
from ...records.intervals import Latest
from ...records.rounding import ON_STEP, Rounding
from ...records.states.histories import Histories

# Up to this share of those who are found at a visit may truly move on that same day.
BY_CHANCE = 0.02


def spread(histories: Histories, reading: str | None, name: ColumnName) -> Histories:
    """Give each rounded time a place in its step, and say so in the report.

    ``reading`` is the user's ``rounding=``, and ``name`` their column of times. By default, steps
    so many that the times are as good as continuous are left alone.
    """
    if not has_later_states(histories):
        return histories
    times = _recorded_times(histories, name)
    rounding = read_rounding(times, reading, keep_if_harmless=False)
    if not rounding.step:
        return histories
    if reading is None and times.exits.high > MAX_DISTINCT * rounding.step:
        return histories
    rounding = _with_end(rounding, times)
    if _has_rounded_visits(histories):
        histories = replace(histories.changed(left=histories.rows.exit), visit_rounding=rounding)
    histories = _with_last_stays(histories)
    entry, exit = _placed_times(histories, rounding)
    is_moved = exit != histories.rows.exit
    reason = f"times {rounding.in_words()}: spread evenly over their steps"
    return histories.changed(entry=entry, left=exit, exit=exit).noting(is_moved, reason, "adjusted")


def has_later_states(histories: Histories) -> bool:
    """Whether anyone leaves a stay that is not a first stay."""
    is_move = histories.rows.cause >= 0
    return bool((is_move & ~histories.stays().is_first).any())


def _is_censored(histories: Histories) -> np.ndarray:
    """Whether observation stops at the end of each row without a move, if only for a gap."""
    is_taken_over = np.roll(histories.is_linked, -1)
    return (histories.rows.cause < 0) & ~is_taken_over


def _is_found_at_visit(histories: Histories) -> np.ndarray:
    """Whether each row ends with a move that lies in an interval, whose end is then no rounding."""
    return (histories.rows.cause >= 0) & (histories.rows.left < histories.rows.exit)


def _has_rounded_visits(histories: Histories) -> bool:
    """Whether the visits were rounded like the moves, and not just held at round times.

    Rounding shows in people who make their next move at the very time of the visit that finds them.
    """
    rows = histories.rows
    is_found = _is_found_at_visit(histories)
    is_instant = histories.is_linked & (rows.cause >= 0) & (rows.exit == rows.entry)
    moves_on_at_once = is_found & np.roll(is_instant, -1)
    return bool(rows.weight @ moves_on_at_once > BY_CHANCE * (rows.weight @ is_found))


def _recorded_times(histories: Histories, name: ColumnName) -> RecordedTimes:
    """The summary of the times from which their rounding is told."""
    rows = histories.rows
    is_entry = ~histories.is_linked
    moves = rows.take((rows.cause >= 0) & ~_is_found_at_visit(histories))
    censored = rows.take(_is_censored(histories))
    late = rows.take(is_entry & (rows.entry > 0))
    return RecordedTimes(
        events=Ties.of(moves.exit, moves.weight),
        censored=Ties.of(censored.exit, censored.weight),
        entries=Ties.of(late.entry, late.weight),
        exits=Spread.of(rows.exit),
        people=float(rows.weight @ is_entry),
        name=name,
        has_id=True,
        last_event=Latest.of(moves.exit, moves.weight),
        last_censored=Latest.of(censored.exit, censored.weight),
    )


def _with_end(rounding: Rounding, times: RecordedTimes) -> Rounding:
    """Keep moves from being spread to times at which no survivor is seen.

    If the step of the last move lies wholly after the end of follow-up, those who were censored
    then were at risk for a part of that step too, so their time is no longer taken as exact.
    """
    end = end_of_follow_up(rounding, times.last_censored, times.last_event)
    if end is None:
        return rounding
    start_of_last_step, _ = rounding.step_around(np.array(times.last_event.time))
    if start_of_last_step < end - ON_STEP * rounding.step:
        return replace(rounding, end=end)
    return replace(rounding, shared=rounding.shared[:-1])


def _with_last_stays(histories: Histories) -> Histories:
    """Add a censored row without length after a person's last move, unless its state is final.

    Someone who was censored in the step of their last move has no row after it. Yet they were at
    risk for a part of that step, as those who moved on in it were.
    """
    cause = histories.rows.cause
    can_be_left = histories.moves().sum(axis=1) > 0
    lacks_row = histories.is_last & (cause >= 0) & can_be_left[cause]
    position = np.repeat(np.arange(len(cause)), np.where(lacks_row, 2, 1))
    is_new = np.diff(position, prepend=-1) == 0
    copied = histories.take(position)
    rows = copied.rows
    return copied.changed(
        entry=np.where(is_new, rows.exit, rows.entry),
        state=np.where(is_new, rows.cause, copied.state),
        cause=np.where(is_new, -1, rows.cause),
    )


def _placed_times(histories: Histories, rounding: Rounding) -> tuple[np.ndarray, np.ndarray]:
    """Each row's entry and exit, at their places in their steps.

    A person's *moments* are their exits, and those of their entries that are not also an exit.
    """
    rows = histories.rows
    is_linked = histories.is_linked
    times = np.column_stack([rows.entry, _exits_at_visits(histories, rounding)])
    is_moment = np.column_stack([~is_linked, np.ones(len(rows), dtype=bool)])
    row_of_moment, _ = np.nonzero(is_moment)
    placed = np.full(is_moment.shape, np.nan)
    placed[is_moment] = _places(
        time=times[is_moment],
        is_rounded=_is_rounded(histories, rounding)[is_moment],
        rank=_ranks(histories)[row_of_moment],
        rounding=rounding,
    )
    exit = placed[:, 1]
    entry = np.where(is_linked, np.roll(exit, 1), placed[:, 0])
    return entry, exit


def _exits_at_visits(histories: Histories, rounding: Rounding) -> np.ndarray:
    """The exits as recorded or, if moves are found only at visits, at the visits that they mean."""
    rows = histories.rows
    if not rounding.visits:
        return rows.exit
    visits = Rounding(visits=rounding.visits)
    at_visit = visits.timing(rows.entry, rows.exit, rows.exit, ~_is_censored(histories)).latest
    return np.maximum(at_visit, rows.entry)


def _is_rounded(histories: Histories, rounding: Rounding) -> np.ndarray:
    """Whether the entry and the exit stand for their steps, as (row, 2)."""
    rows = histories.rows
    is_late = rows.entry > rounding.start
    entry_is_rounded = rounding.is_on_step(rows.entry) & is_late & (rounding.late_entry != "exact")

    is_exact_if_censored = np.full(len(rows), not rounding.moves_censored)
    for shared_end, _ in rounding.shared:
        is_exact_if_censored |= np.abs(rows.exit - shared_end) < ON_STEP * rounding.step
    is_exact = (is_exact_if_censored & (rows.cause < 0)) | _is_found_at_visit(histories)
    exit_is_rounded = rounding.is_on_step(rows.exit) & ~is_exact
    return np.column_stack([entry_is_rounded, exit_is_rounded])


def _ranks(histories: Histories) -> np.ndarray:
    """For each row, its person's place in an order that puts similar histories side by side."""
    is_first_row = ~histories.continues
    first = histories.rows.take(is_first_row)
    last = histories.rows.take(histories.is_last)
    ids = histories.ids[first.person].astype(str)
    start = histories.state[is_first_row]
    order = np.lexsort((ids, first.u, last.exit, last.cause, first.exit, first.cause, start))
    return np.argsort(order)[np.cumsum(is_first_row) - 1]


def _places(
    time: np.ndarray, is_rounded: np.ndarray, rank: np.ndarray, rounding: Rounding
) -> np.ndarray:
    """Each rounded moment's place in its step, between any exact times of the same person.

    The arrays are by moment, in the order of person and time. The k-th moment of the person with
    the ``rank`` r is placed at

        start + (end - start) * fractional part of ((r + 1/2) * WEYL_ROOTS[k]).
    """
    exact_times = pd.Series(time).mask(is_rounded).groupby(rank)
    start, end = rounding.step_around(time)
    start = np.fmax(start, exact_times.ffill().to_numpy())
    end = np.fmin(end, exact_times.bfill().to_numpy())
    if rounding.end is not None:
        end = np.fmin(end, rounding.end)

    root = WEYL_ROOTS.take(exact_times.cumcount().to_numpy(), mode="wrap")
    share = ((rank + 0.5) * root) % 1
    places = np.where(is_rounded, start + share * np.maximum(end - start, 0), time)
    # Sorting a person's places keeps their moves in order within a step.
    person = np.cumsum(np.diff(rank, prepend=-1) != 0)
    return places[np.lexsort((places, person))]
