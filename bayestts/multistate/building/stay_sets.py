"""Which stays share a model of their exits, and on which clock that model runs.

A person's *first* stay is under way when they are first seen. Its exits are smooth in u and the
time since the origin. A *later* stay begins with a move, and its exits are smooth in the time of
that entry and the time since. A state with both kinds has a model for each, unless one kind has too
few exits. Those stays then join the others, on their clock. If many people enter the study late in
a state, nobody knows since when they have been there. The long stays are then seen mostly among
those, so all the state's stays have the origin's clock.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...inference.smoother import FEW_EVENTS
from ...io.columns import Label
from .cohort import Cohort

Clock = Literal["origin", "entry"]
# Late entrants are many if they have this share of the time at risk in a state.
MUCH_LATE_ENTRY = 0.2


@dataclass(frozen=True)
class StaySet:
    """Some stays in one ``state``, whose exits have one model.

    Attributes
    ----------
    name
        What the user's ``transitions`` and tables call it.
    rows
        Their positions in the histories.
    is_rare
        Whether too few leave them for a second time scale, or for covariates.
    """

    name: Label
    state: int
    clock: Clock
    rows: np.ndarray
    is_rare: bool


def set_name(label: Label, is_second: bool) -> Label:
    """The name of a state's model. A second one is that of its later stays."""
    return f"{label} (later stays)" if is_second else label


def stay_sets(cohort: Cohort) -> list[StaySet]:
    """The sets of every state that anyone leaves, in the order of the states."""
    histories = cohort.histories
    exits = cohort.people_seen * (histories.rows.cause >= 0)
    time_at_risk = cohort.people_seen * (histories.rows.exit - histories.rows.entry)
    _, first_rows = np.unique(cohort.stays.number, return_index=True)
    is_late = histories.rows.entry[first_rows][cohort.stays.number] > cohort.end_of_start
    sets: list[StaySet] = []
    for state in np.flatnonzero(histories.moves().any(axis=1)).tolist():
        in_state = histories.state == state
        is_first = in_state & cohort.stays.is_first
        is_later = in_state & ~cohort.stays.is_first
        clocks = _clocks(exits[is_first].sum(), exits[is_later].sum(), is_main_start=state == 0)
        if time_at_risk[is_first & is_late].sum() > MUCH_LATE_ENTRY * time_at_risk[in_state].sum():
            clocks = ["origin"]
        members = [in_state] if len(clocks) == 1 else [is_first, is_later]
        for position, (clock, is_member) in enumerate(zip(clocks, members, strict=True)):
            stay_set = StaySet(
                name=set_name(histories.states[state], is_second=position > 0),
                state=state,
                clock=clock,
                rows=np.flatnonzero(is_member),
                is_rare=bool(sets) and bool(exits[is_member].sum() < FEW_EVENTS),
            )
            sets.append(stay_set)
    return sets


def _clocks(first_exits: float, later_exits: float, is_main_start: bool) -> list[Clock]:
    """The clocks of one state's models, from the numbers who leave its first and its later stays.

    The state that most people start in always has one on the origin's clock, since its u is that of
    all results.
    """
    if not is_main_start and first_exits < min(FEW_EVENTS, later_exits):
        return ["entry"]
    if first_exits and later_exits >= FEW_EVENTS:
        return ["origin", "entry"]
    return ["origin"]


def has_repeated_stays(cohort: Cohort, stay_set: StaySet) -> bool:
    """Whether anyone in the set has more than one stay in its state."""
    histories = cohort.histories
    person = histories.rows.person
    is_counted = (histories.state == stay_set.state) & np.isin(person, person[stay_set.rows])
    return len(np.unique(cohort.stays.number[is_counted])) > len(np.unique(person[is_counted]))
