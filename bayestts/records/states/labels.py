"""Which labels of a frame of stays are states, and which mean censoring.

The states come from the status column, from ``initial=`` and from the column ``state=``. In each
function, ``state`` is the name of that column.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arguments import as_list
from ..._errors import DataError
from ..._types import ColumnName
from ...io.columns import Label, column, labelled, listing, matching, ordered, plain, require_frame
from ..censoring import (
    MAX_STATUS_LABELS,
    CensoredRows,
    NamedLabels,
    censoring_labels,
    is_blank,
    named_labels,
    sounds_censored,
)
from ..checked import Records
from ..columns import Columns
from ..follow_up import read_outcomes

STATE_ADVICE = (
    "If people start in different states, give state= the column of the state that each row is "
    "in, and leave out initial=."
)


class LabelledRows(NamedTuple):
    """A frame's ``records``, what is taken as censored in them, and the ``states``.

    ``entered`` has the labels of the status column that are states. ``state`` has, for each row of
    the whole frame, the position among ``states`` of the one that it is in, or -1 for a blank.
    """

    records: Records
    censoring: CensoredRows
    entered: list[Label]
    states: list[Label]
    state: np.ndarray


def read_with_initial(
    frame: pd.DataFrame, columns: Columns, initial: Label | None, order: NamedLabels
) -> LabelledRows:
    """Read rows that do not say their state. For now, each is put in the ``initial`` one."""
    if initial is None or not pd.api.types.is_scalar(initial) or is_blank(initial):
        raise DataError(f"initial must be one label for the first state, not {initial!r}.")
    # With the id, rows that go on after an event would be refused.
    records, censoring, entered = read_outcomes(frame, replace(columns, id=None), order)
    if named_labels(censoring.labels, initial):
        raise DataError(
            f"initial={initial!r} also means censored. Give the state another name, or pass "
            "censored=[] if the status is the state at the end of each row."
        )
    matches = matching(entered, initial)
    if not matches and _is_column_of_labels(frame, columns, initial, entered):
        raise DataError(
            f"initial={initial!r} is the name of a column, but initial= takes the label of the one "
            f"state that everyone starts in. {STATE_ADVICE} Otherwise give the first state another "
            "name."
        )
    first_state = matches[0] if matches else plain(initial)
    states = [first_state, *(label for label in entered if label != first_state)]
    return LabelledRows(records, censoring, entered, states, np.zeros(len(frame), dtype=np.intp))


def _is_column_of_labels(
    frame: pd.DataFrame, columns: Columns, name: Label, entered: list[Label]
) -> bool:
    """Whether ``name`` is a column without a role that holds words, or codes of ``entered``."""
    has_role = any(name == used for role, used in columns.named() if role != "by")
    if not isinstance(name, str) or name not in frame.columns or has_role:
        return False
    values = column(frame, name, "initial")
    if values.dtype.kind not in "iufbmM":
        return True
    codes = values.dropna().unique()
    return len(codes) <= MAX_STATUS_LABELS and any(matching(entered, code) for code in codes)


def read_with_state_column(
    frame: pd.DataFrame,
    columns: Columns,
    state: ColumnName,
    order: NamedLabels,
    repeats: NamedLabels,
) -> LabelledRows:
    """Read rows that each say their state. A label is spelled as in the status column."""
    column(require_frame(frame), state, "state")  # refuses a wrong name in words that suit it
    for role, name in columns.named():
        if name == state and role in ("s", "event", "entry", "id"):
            raise DataError(
                f"Column {state!r} is given as both state and {role}. Each needs a column of its "
                "own: state= is where a row is spent, and event= is how it ends."
            )
    codes, occupied = labelled(frame, state, "event", MAX_STATUS_LABELS)
    ordered(occupied, state)  # refuses two spellings of one label
    if columns.censored is None:
        columns = replace(columns, censored=_default_censored(frame, columns, state, repeats))

    # A state that nobody enters may share its code with censoring, as 0 often does.
    causes = None
    if order is not None:
        causes = [label for label in as_list(order) if not named_labels([label], columns.censored)]
    records, censoring, entered = read_outcomes(frame, replace(columns, id=None), causes)

    statuses = [label for label in records.labels if label not in censoring.labels]
    spelled = [plain((matching([*statuses, *entered], label) or [label])[0]) for label in occupied]
    never_entered = [label for label in ordered(spelled, state) if label not in entered]
    states = _in_order([*never_entered, *entered], order)
    positions = np.array([*map(states.index, spelled), -1])  # a blank has the code -1
    return LabelledRows(records, censoring, entered, states, positions[codes])


def _default_censored(
    frame: pd.DataFrame, columns: Columns, state: ColumnName, repeats: NamedLabels
) -> NamedLabels:
    """What stands for ``censored=`` if it is left out: no label, or None for the usual default.

    No label is needed if rows end in their own state, and 0 is none if it is a state.
    """
    state_codes, occupied = labelled(frame, state, "event", MAX_STATUS_LABELS)
    status_codes, statuses = labelled(frame, columns.event, "event", MAX_STATUS_LABELS)
    of_states = [status for label in occupied for status in matching(statuses, label)]
    others = [status for status in statuses if status not in of_states]
    zeros = censoring_labels(statuses, None)

    if any(zero in of_states for zero in zeros):
        if words := [status for status in others if sounds_censored(status)]:
            raise DataError(
                f"Which label in column {columns.event!r} means censored? By default "
                f"{listing(zeros)} would, but it is a state in column {state!r}. Name it, as with "
                f"censored={plain(words[0])!r}."
            )
        return []
    if zeros or any(map(sounds_censored, others)):
        return None
    for code, label in enumerate(occupied):
        own_codes = [statuses.index(status) for status in matching(statuses, label)]
        ends_in_own_state = np.isin(status_codes[state_codes == code], own_codes).any()
        if ends_in_own_state and not named_labels([label], repeats):
            return []
    return None


def _in_order(states: list[Label], order: NamedLabels) -> list[Label]:
    """The ``states`` in the user's ``order``, after any that it leaves out."""
    listed = [state for label in as_list(order) for state in matching(states, label)]
    return [*(state for state in states if state not in listed), *dict.fromkeys(listed)]


def repeating_states(states: tuple[Label, ...], repeats: NamedLabels) -> list[int]:
    """The positions among the ``states`` of those that ``repeats=`` names."""
    positions = []
    for label in as_list(repeats):
        matches = matching(states, plain(label))
        if not matches:
            raise DataError(f"repeats={label!r} is not among the states, {listing(states)}.")
        positions.append(states.index(matches[0]))
    return positions
