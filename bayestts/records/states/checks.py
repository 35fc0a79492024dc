"""Rows of stays that contradict each other, or that would be misread, are refused here.

The rows are sorted by person and time, so ``np.roll(values, 1)`` has those of the row before.
``is_unchanged`` marks the rows that end in their own state, if that is not one which repeats.
"""

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..._types import ColumnName
from ...io.columns import spelling
from ..censoring import censoring_labels
from ..columns import Columns
from ..spells import SAME
from .histories import Histories
from .labels import STATE_ADVICE


def refuse_rows_that_conflict(histories: Histories, id: ColumnName | None) -> None:
    """Refuse sorted rows with the same ``id`` that cannot be one person's."""
    rows = histories.rows
    continues = histories.continues

    def refuse(differs_from_previous: np.ndarray, fault: str) -> None:
        faulty = differs_from_previous & continues
        if faulty.any():
            raise DataError(f"Rows with the same {id!r} {fault}. See {histories.whom(faulty)}.")

    has_same_entry = rows.entry == np.roll(rows.entry, 1)
    has_same_exit = rows.exit == np.roll(rows.exit, 1)
    refuse(
        has_same_entry & has_same_exit & (rows.entry < rows.exit),
        "overlap in time, with the same start and end. If they come from mstate's msprep or "
        "Stata's msset, which give a row for each possible move, keep one row for each stay: the "
        'one whose move was made, or else any, as censored. "Rows of stays" in the manual shows '
        "how. Otherwise remove the duplicates",
    )
    refuse(
        rows.entry < np.roll(rows.exit, 1),
        "overlap in time. Each row starts no earlier than the last one ends",
    )
    refuse(
        ~np.isclose(rows.u, np.roll(rows.u, 1), rtol=SAME, atol=0),
        "differ in u, which is the value at the origin",
    )
    refuse(rows.weight != np.roll(rows.weight, 1), "differ in their weights")
    refuse(rows.group != np.roll(rows.group, 1), "differ in their by= columns")


def refuse_moves_into_the_initial_state(
    histories: Histories, is_unchanged: np.ndarray, frame: pd.DataFrame, columns: Columns
) -> None:
    """Refuse first rows that end in the initial state, if they seem to have started elsewhere.

    In Lexis or panel rows they only say that nothing has changed. But such files have unchanged
    states on other rows too, and no other column that says otherwise.
    """
    rows = histories.rows
    is_first_of_several = ~histories.continues & ~histories.is_last
    is_suspect = is_unchanged & is_first_of_several & (rows.exit > rows.entry)
    if not is_suspect.any():
        return
    if (is_unchanged & ~is_suspect).any():
        is_suspect &= _starts_elsewhere_by_a_column(histories, frame, columns)
    if is_suspect.any():
        initial = histories.states[0]
        raise DataError(
            f"Everyone is taken to start in {initial!r}, but the first row ends in a move to "
            f"{initial!r} for {histories.whom(is_suspect)}. {STATE_ADVICE} If those rows are no "
            f"move, give them a censored status; if the event repeats, pass repeats={initial!r}."
        )


def _starts_elsewhere_by_a_column(
    histories: Histories, frame: pd.DataFrame, columns: Columns
) -> np.ndarray:
    """A mask of the rows that an unnamed column of states puts outside the initial one.

    A column is taken as one of states if it agrees with all the rows but each person's first.
    """
    continues = histories.continues
    position_of_state = {spelling(label): state for state, label in enumerate(histories.states)}
    named = [name for _, name in columns.named()]
    for name, values in frame.items():
        if name in named:
            continue
        codes, texts = pd.factorize(values.astype(str))
        if len(texts) > 2 * len(histories.states):  # too many to be these states and their starts
            continue
        states = [position_of_state.get(spelling(text), -1) for text in texts]
        state = np.array([*states, -1])[codes[histories.rows.position]]
        if (state == histories.state)[continues].all():
            is_known = values.notna().to_numpy()[histories.rows.position]
            return is_known & (state != 0)
    return np.zeros(len(continues), dtype=bool)


def refuse_ambiguous_zero(
    histories: Histories, is_unchanged: np.ndarray, state: ColumnName
) -> None:
    """Without ``censored=``, refuse a status of 0 that may be either a move or censoring.

    It is a move if the person has another row, or if other states show censoring by being
    unchanged.
    """
    for zero in censoring_labels(histories.states, None):
        position = histories.states.index(zero)
        is_elsewhere = histories.state != position
        is_doubtful = is_elsewhere & (histories.rows.cause == position) & histories.is_last
        if is_doubtful.any() and not (is_unchanged & is_elsewhere).any():
            raise DataError(
                f"{zero!r} is a state in column {state!r}, so in column "
                f"{histories.censoring.column!r} it may mean a move to that state, or censoring. "
                f"See {histories.whom(is_doubtful)}. Pass censored={zero!r} if it means censored, "
                "or censored=[] if it is a move."
            )


def refuse_broken_links(histories: Histories, state: ColumnName) -> None:
    """Refuse a linked row that is not in the state to which the last one led."""
    expected = np.roll(histories.state_at_exit, 1)
    is_broken = histories.is_linked & (histories.state != expected)
    if is_broken.any():
        row = is_broken.argmax()
        raise DataError(
            f"Column {state!r} is not the state that the row before led to, for "
            f"{histories.whom(is_broken)}. At time {histories.rows.entry[row]:g}, one row ends in "
            f"{histories.states[expected[row]]!r} and the next is in "
            f"{histories.states[histories.state[row]]!r}. state= is where a row is spent, and "
            "event= is the state entered at its end. Correct those rows, or check censored=."
        )
