"""People's ways through several states, from rows that each end in a move or in censoring."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError
from ..io.columns import (
    Label,
    labelled,
    listing,
    matching,
    plain,
    rows_at_fault,
    spelling,
)
from ..io.notes import Action, Note, noted
from .censoring import CensoredRows, is_blank, named_labels
from .follow_up import FollowUp, read_outcomes
from .groups import Groups
from .outcomes import cause_codes
from .rows import Columns, warn_of_fractions
from .spells import SAME

# A state looks final if follow-up ends on entering it for at least this share of those who do,
# or if it is called death.
ENDED = 0.75
_DEATH = "dead", "death", "died", "deceased"


def named_people(ids: Any) -> str:
    """For a message."""
    distinct = pd.unique(np.asarray(ids, dtype=object))
    whom = "the person" if len(distinct) == 1 else f"{len(distinct):,} people"
    return f"{whom} with id {listing(distinct, 5)}"


def time_name(s: Any) -> str:
    """What figures and tables call the time scale, whose column may only say "stop"."""
    return "time" if str(s).lower() in ("stop", "tstop") else str(s)


@dataclass(frozen=True)
class Histories:
    """The ``rows`` in the order of person and time. Their ``causes`` are the states, of which the
    first is the initial one, and a row's ``cause`` is the state that it moves to.

    ``ids`` has each person's label, and ``censoring`` says what was taken as censored.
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
        """The state that each row is in, and since when."""
        rows, index = self.rows, np.arange(len(self.rows))
        first = np.maximum.accumulate(index * (~self.continues | (np.roll(rows.cause, 1) >= 0)))
        moved = self.continues[first]
        return moved * rows.cause[first - 1], moved * rows.exit[first - 1]

    def moves(self) -> np.ndarray:
        """How many go (from, to)."""
        rows, counts = self.rows, np.zeros((len(self.states), len(self.states) + 1))
        np.add.at(counts, (self.stays()[0], rows.cause), rows.weight)
        return counts[:, :-1]

    def whom(self, rows: np.ndarray) -> str:
        return named_people(self.ids[self.rows.person[rows]])

    def noting(self, rows: np.ndarray, reason: str, action: Action) -> Self:
        return replace(self, report=(*self.report, *noted(reason, action, rows.sum())))

    def without(self, rows: np.ndarray, reason: str, action: Action = "dropped") -> Self:
        if rows.all():
            raise DataError(f"No rows are left. The last {len(rows):,} were dropped for: {reason}.")
        return replace(self.noting(rows, reason, action), rows=self.rows.take(~rows))

    def changed(self, **arrays: Any) -> Self:
        return replace(self, rows=replace(self.rows, **arrays))

    def after(self, start: float) -> Self:
        """The same without the moves up to a ``start`` above 0, and without those who made them."""
        rows = self.rows
        early = (rows.exit <= start) & (start > 0)
        gone = early | np.isin(rows.person, rows.person[early & (rows.cause >= 0)])
        kept = self.without(gone, "before the start")
        return kept.changed(entry=kept.rows.entry.clip(min=start))

    def refuse_cycles(self) -> None:
        moves, state = self.moves(), self.stays()[0]
        try:
            _sorter(moves).prepare()
        except CycleError as error:
            cycle = error.args[1]
            start, end = min(pairwise(cycle), key=moves.__getitem__)
            path = " -> ".join(repr(self.states[k]) for k in cycle)
            raise DataError(
                f"The states have a cycle, {path}, but nobody may return to a state. Its rarest "
                f"move, from {self.states[start]!r} to {self.states[end]!r}, is made by "
                f"{self.whom((state == start) & (self.rows.cause == end))}. Remove such rows if "
                "they are mistakes, or give a second visit a state of its own. A row that only "
                "changes a covariate has the censored status."
            ) from None

    def moves_after_the_end(self) -> str:
        """A message if a state looks final but is left: a few stray rows after death would bring
        all of the dead back to life.
        """
        state, to = self.stays()[0], self.rows.cause
        last = ~np.roll(self.continues, -1)
        for k in np.flatnonzero(self.moves().any(axis=1)):
            ended, entered = np.count_nonzero(last & (to == k)), np.count_nonzero(to == k)
            if k and (ended >= ENDED * entered or spelling(self.states[k]) in _DEATH):
                return (
                    f"{self.states[k]!r} seems to be a final state, but is left by "
                    f"{self.whom((state == k) & (to >= 0))}. Follow-up ends there for {ended:,} of "
                    f"the {entered:,} who enter it. Remove the rows after it; or if it is not "
                    "final, give everyone a row for their time in it, and do not call it death."
                )
        return ""


def read_histories(
    frame: Any,
    columns: Columns,
    initial: Any,
    order: Any = None,
    adjust_times: Callable[[Histories], Histories] = lambda histories: histories,
) -> Histories:
    """``order`` is the user's for the states. Follow-up is cut at the end of any ``s_range``, once
    the times have been adjusted.
    """
    if not pd.api.types.is_scalar(initial) or is_blank(initial):
        raise DataError(f"initial must be one label for the first state, not {initial!r}.")
    found = adjust_times(_in_order(_read(frame, columns, initial, order), columns))
    if columns.s_range is not None:
        rows, end = found.rows, columns.s_range[1]
        late = (rows.entry >= end) & (rows.exit > end)
        found = found.without(late, "entry at or after the end of s_range")
        rows, beyond = found.rows, found.rows.exit > end
        exit = rows.exit.clip(max=end)
        found = found.changed(left=exit, exit=exit, cause=np.where(beyond, -1, rows.cause))
        found = found.noting(beyond, "censored at the end of s_range", "cut")
    found = _with_rules(found)
    return found if order is not None else _with_states_sorted(found)


def _read(frame: pd.DataFrame, columns: Columns, initial: Any, order: Any) -> Histories:
    """A history with a hole in it would be misread, so a gap drops all of that person's rows."""
    records, censoring, entered = read_outcomes(frame, replace(columns, id=None), order)
    if records.has_fractions:
        warn_of_fractions(columns.weights)
    if named_labels(censoring.labels, initial):
        raise DataError(f"initial={initial!r} also means censored. Give the state another name.")
    first = (matching(entered, initial) or [plain(initial)])[0]
    states = [first, *(x for x in entered if x != first)]

    person, ids = np.arange(len(frame)), list(frame.index)
    if columns.id is not None:
        person, ids = labelled(frame, columns.id, "id", len(frame))
    if (person < 0).any():
        raise DataError(
            f"Column {columns.id!r} is missing in {rows_at_fault(frame, person < 0)}. Fill it in: "
            "without that row, somebody's history would be misread."
        )
    cause = cause_codes(records.status, records.labels, states)
    records = replace(records, person=person[records.position])
    rows = FollowUp.of(records, cause, tuple(states), Groups.found(columns.by, records.keys))
    lost = [noted(f"missing value in {k!r}", "dropped", n)[0] for k, n in rows.incomplete.items()]
    found = Histories(rows, pd.Series(ids, dtype=object).to_numpy(), censoring, tuple(lost))
    broken = np.isin(rows.person, np.delete(person, rows.position))
    return found.without(broken, "another row of the person has a missing value")


def _in_order(found: Histories, columns: Columns) -> Histories:
    """Rows that start and end together stay in the frame's order. Without a column of entry, each
    starts where the last one ended.
    """
    rows = found.rows.take(np.lexsort((found.rows.entry + found.rows.exit, found.rows.person)))
    later, earlier = replace(found, rows=rows).continues, rows.take(np.arange(len(rows)) - 1)
    times = np.column_stack(
        [later * earlier.exit if columns.entry is None else rows.entry, rows.exit]
    )
    same = np.isclose(times, np.roll(times, 1), SAME, 0)  # apart only by rounding
    same[:, 0] &= later
    entry, exit = (
        times.flat[np.maximum.accumulate(np.arange(times.size) * ~same.ravel())].reshape(-1, 2).T
    )
    found = replace(found, rows=replace(rows, entry=entry, left=exit, exit=exit))
    faults = {
        "overlap in time. Each row starts no earlier than the last one ends": entry
        < np.roll(exit, 1),
        "differ in u, which is the value at the origin": ~np.isclose(rows.u, earlier.u, SAME, 0),
        "differ in their weights": rows.weight != earlier.weight,
        "differ in their by= columns": rows.group != earlier.group,
    }
    for words, faulty in faults.items():
        if (faulty & later).any():
            whom = found.whom(faulty & later)
            raise DataError(f"Rows with the same {columns.id!r} {words}. See {whom}.")
    return found.without(rows.weight == 0, "weight of zero")


def _with_rules(found: Histories) -> Histories:
    """Leave only the rows that say something, and report the awkward ones."""
    rows = found.rows
    idle = (rows.entry == rows.exit) & (rows.cause < 0) & (found.continues | (rows.exit > 0))
    found = found.without(idle, "never at risk: exit equals entry")

    rows, instant = found.rows, found.rows.entry == found.rows.exit
    joined = found.continues & (rows.entry == np.roll(rows.exit, 1))
    ends_last = instant & joined & (np.roll(rows.cause, 1) < 0)
    cause = np.where(np.roll(ends_last, -1), np.roll(rows.cause, -1), rows.cause)
    reason = "a move on a row without length: counted at the end of the row before"
    found = found.changed(cause=cause).without(ends_last, reason, "adjusted")

    rows, later = found.rows, found.continues
    gap = later & (rows.entry > np.roll(rows.exit, 1))
    instant = later & ~gap & (rows.entry == rows.exit)
    for marked, reason in (
        ((rows.exit == 0) & (rows.cause >= 0), "a move at time 0: counted there"),
        (~later & (rows.entry > 0), "late entry: in the initial state until then"),
        (instant, "a second move at the same time: kept, after a stay of length 0"),
        (gap, "a gap before the row: in the same state, but not at risk meanwhile"),
    ):
        found = found.noting(marked, reason, "adjusted")
    return found


def _sorter(moves: np.ndarray) -> TopologicalSorter[int]:
    return TopologicalSorter({k: np.flatnonzero(x).tolist() for k, x in enumerate(moves.T)})


def _with_states_sorted(found: Histories) -> Histories:
    """Those that anyone enters: each after the states that lead to it, and the final ones last."""
    moves, depth = found.moves(), np.zeros(len(found.states))
    try:
        for k in _sorter(moves).static_order():
            depth[k] = depth[moves[:, k] > 0].max(initial=0) + 1
    except CycleError:
        depth[:] = 1
    depth[~moves.any(axis=1)], depth[0] = np.inf, 0
    order = [k for k in np.argsort(depth, kind="stable") if k == 0 or moves[:, k].any()]
    place = np.full(len(depth) + 1, -1)
    place[order] = range(len(order))
    states = tuple(found.states[k] for k in order)
    return found.changed(cause=place[found.rows.cause], causes=states)
