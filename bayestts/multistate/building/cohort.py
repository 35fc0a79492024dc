"""A user's rows of stays, read and checked for a model of several states."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ..._arguments import one_of
from ..._errors import DataError
from ..._types import ColumnName
from ...data.bins.choice import ROUND_STARTS, round_start
from ...io.columns import Label, matching, numbers
from ...records.ages import is_completed
from ...records.censoring import NamedLabels
from ...records.columns import Columns
from ...records.rounding import READINGS
from ...records.spells import SAME
from ...records.states.histories import Histories, Stays, time_name
from ...records.states.reading import read_histories
from ...records.states.unseen import Unseen, last_seen_in_stays, with_onset_intervals
from .rounded_times import spread

# A covariate that changes at no more than this share of the moves does so by mistake, or by chance.
FEW_CHANGES = 0.02


@dataclass(frozen=True)
class Cohort:
    """A user's ``frame`` with its ``columns``, and the ``histories`` that they tell.

    Attributes
    ----------
    state_column
        The column of the state that each row is in, if there is one.
    has_completed_ages
        Whether u is in completed years.
    rounding
        The user's word on how the times were rounded.
    unseen
        Any state that can be entered unseen.
    is_blurred
        Whether the histories only stand in for ones that were mostly seen at visits, so that fine
        bins and many knots would be of no use.
    """

    frame: pd.DataFrame
    columns: Columns
    histories: Histories
    state_column: ColumnName | None
    has_completed_ages: bool
    rounding: str | None
    unseen: Unseen | None = None
    is_blurred: bool = False

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        columns: Columns,
        *,
        initial: Label | None,
        state: ColumnName | None,
        repeats: NamedLabels,
        completed_age: bool | None,
        rounding: str | None,
        unseen: Unseen | None,
    ) -> Self:
        """Check the rows. The keywords are those of ``MultiStateModel``."""
        if rounding is not None:
            one_of(rounding, "rounding", READINGS)

        def adjust_times(histories: Histories) -> Histories:
            if unseen is not None:
                histories = with_onset_intervals(histories, frame, unseen)
            return spread(histories, reading=rounding, name=columns.s)

        histories = read_histories(
            frame,
            columns,
            initial,
            adjust_times=adjust_times,
            state=state,
            repeats=repeats,
        )
        if message := histories.moves_after_the_end():
            raise DataError(message)
        if state is not None and columns.s_range is not None:
            histories = histories.after(columns.s_range[0])
        cohort = cls(
            frame=frame.copy(),
            columns=columns,
            histories=_without_rows_in_final_states(histories),
            state_column=state,
            has_completed_ages=is_completed(completed_age, frame, columns.u),
            rounding=rounding,
            unseen=unseen,
        )
        if cohort.unseen_state is None or not cohort.start or columns.s_range is None:
            return cohort
        return replace(cohort, histories=cohort._from_a_known_start())

    @cached_property
    def unseen_state(self) -> int | None:
        """The position of the state that can be entered unseen, if there is one."""
        if self.unseen is None:
            return None
        labels = matching(self.histories.states, self.unseen.state)
        return self.histories.states.index(labels[0]) if labels else None

    @cached_property
    def last_seen(self) -> np.ndarray:
        """By row, the last time at which the person was known to be still in that row's stay."""
        assert self.unseen is not None and self.unseen_state is not None
        recorded = numbers(self.frame, self.unseen.last_seen, "last_seen")
        is_seen_to_end = recorded >= numbers(self.frame, self.columns.s, "s") * (1 - SAME)
        return last_seen_in_stays(self.histories, self.unseen_state, recorded, is_seen_to_end)

    def _from_a_known_start(self) -> Histories:
        """The histories from the start of ``s_range``, at which everyone's state must be known."""
        rows = self.histories.rows
        is_in_doubt = (self.last_seen < self.start) & (rows.exit > self.start)
        if is_in_doubt.any():
            raise DataError(
                f"s_range starts after the last time at which {self.histories.whom(is_in_doubt)} "
                "were seen, so their state at that time is not known. Leave s_range out, and ask "
                "with given=."
            )
        return self.histories.after(self.start)

    @property
    def time(self) -> str:
        """What to call the time since the origin."""
        return time_name(self.columns.s)

    @cached_property
    def stays(self) -> Stays:
        return self.histories.stays()

    @cached_property
    def first_rows(self) -> np.ndarray:
        """The position of each person's first row among those of the histories."""
        return np.flatnonzero(~self.histories.continues)

    @cached_property
    def ages(self) -> np.ndarray:
        """Each row's exact u. Someone recorded as 70 is on average 70.5."""
        return self.histories.rows.u + 0.5 * self.has_completed_ages

    @cached_property
    def people_seen(self) -> np.ndarray:
        """How many people each row is in the sample, which sampling weights do not change."""
        weight = self.histories.rows.weight
        return weight if self.columns.weight_unit is None else np.ones(len(weight))

    @cached_property
    def start(self) -> float:
        """The time from which people are at risk: 0, unless all enter late or ``s_range`` says."""
        if self.columns.s_range is not None:
            return self.columns.s_range[0]
        entries = self.histories.rows.entry[self.first_rows]
        return round_start(
            first_entry=float(entries.min()),
            median_entry=float(np.quantile(entries, 0.5, method="lower")),
            last_exit=float(self.histories.rows.exit.max()),
        )

    @property
    def end_of_start(self) -> float:
        """Whoever enters by this time is there from the start."""
        return end_of_start(self.start, float(self.histories.rows.exit.max()))

    @cached_property
    def starters(self) -> np.ndarray:
        """The first rows of those who are at risk of the earliest move, as in R's ``survfit``."""
        rows = self.histories.rows
        earliest_move = rows.exit[rows.cause >= 0].min()
        entries = rows.entry[self.first_rows]
        return self.first_rows[(entries < earliest_move) | (entries == entries.min())]

    def rows(self, chosen: np.ndarray, *, exact_ages: bool) -> pd.DataFrame:
        """The frame's rows for some positions in the histories, without the reader's report."""
        frame = self.frame.iloc[self.histories.rows.position[chosen]].copy(deep=False)
        frame.attrs = {name: value for name, value in frame.attrs.items() if name != "report"}
        if exact_ages and self.columns.u is not None:
            frame[str(self.columns.u)] = self.ages[chosen]
        return frame

    def is_set_on_entry(self, name: str) -> bool:
        """Whether a covariate changes mostly when people move, as the site of a recurrence does."""
        rows = self.histories.rows
        values = self.frame[name].iloc[rows.position]
        if values.dtype.kind == "f":
            values = values.astype(np.float32)  # so that rounding errors are no change
        codes, _ = pd.factorize(values)
        is_pair = self.histories.continues & (codes >= 0) & (np.roll(codes, 1) >= 0)
        changes = is_pair & (codes != np.roll(codes, 1))
        moves = is_pair & (np.roll(rows.cause, 1) >= 0)
        at_moves = (changes & moves).sum()
        return bool(at_moves > max(changes.sum() / 2, FEW_CHANGES * moves.sum()))


def end_of_start(start: float, end: float) -> float:
    """The latest entry that is no late entry, for follow-up from ``start`` to ``end``."""
    return start + (end - start) / ROUND_STARTS


def _without_rows_in_final_states(histories: Histories) -> Histories:
    """Drop the rows in states that nobody leaves, but for those that people start in."""
    is_left = histories.moves().sum(axis=1) > 0
    if not is_left[0]:
        raise DataError(
            f"Nobody leaves {histories.states[0]!r}. Check event=, censored= and s_range."
        )
    for state in np.flatnonzero(~is_left):
        reason = f"in {histories.states[state]!r}, which nobody leaves, so it is taken as final"
        histories = histories.without((histories.state == state) & histories.continues, reason)
    return histories
