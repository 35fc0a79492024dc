"""The report of the rows that were dropped, cut or adjusted on their way into the bins.

Users see it as ``LexisData.report``, which has a line for each reason that applied to any row.
"""

from dataclasses import dataclass, field
from enum import Enum
from typing import Self

import numpy as np

REPORT_COLUMNS = ("reason", "action", "rows", "events", "person_time")
# A line of the report by those columns, as it is saved. It has the last two, which are what the
# bins lack as a result, only if they are known.
ReportLine = dict[str, str | int | float]


class Reason(Enum):
    """Each reason's words, and what happens to such rows. The report lists them in this order."""

    ZERO_WEIGHT = ("weight of zero", "dropped")
    NEVER_AT_RISK = ("never at risk: exit equals entry", "dropped")
    LEFT_IN_STEP_OF_ENTRY = ("left in the step of a rounded entry", "dropped")
    BEFORE_FIRST_VISIT = ("censored before the first visit at which events are dated", "dropped")
    OUTSIDE_U_RANGE = ("u outside u_range", "dropped")
    ENTRY_AFTER_RANGE = ("entry at or after the end of s_range", "dropped")
    EXIT_BEFORE_RANGE = ("exit at or before the start of s_range", "dropped")
    BETWEEN_VISITS = ("censored between the visits at which events are dated", "cut")
    INTERVAL_PAST_END = ("an interval that ends after the study did", "cut")
    ENTRY_BEFORE_RANGE = ("time before the start of s_range", "cut")
    EXIT_AFTER_RANGE = ("censored at the end of s_range", "cut")
    RIGHT_END_UNUSED = (
        "censored, but with a later right end: censored at the left one",
        "adjusted",
    )
    NO_RIGHT_END = ("an event without a right end: censored at the left one", "adjusted")
    EVENT_AT_ZERO = ("event at s = 0, counted in the first bin", "adjusted")
    KNOWN_TO_STEP = ("times are rounded: the time at risk allows for that", "adjusted")
    ABOVE_OPEN_GROUP = ("u above open_group, counted in it", "adjusted")
    AFTER_LAST_SURVIVOR = (
        "an event after the last time at which any survivor was seen: censored then",
        "cut",
    )


@dataclass(frozen=True)
class Loss:
    """The ``rows`` that one reason applied to, and the weighted events and time that they lost."""

    rows: int = 0
    events: float = 0.0
    person_time: float = 0.0

    def __add__(self, other: Self) -> "Loss":
        return Loss(
            rows=self.rows + other.rows,
            events=self.events + other.events,
            person_time=self.person_time + other.person_time,
        )


@dataclass(frozen=True)
class Losses:
    """The loss for each reason that applied to any row. Those of several chunks add up."""

    by_reason: dict[Reason, Loss] = field(default_factory=dict)

    def __add__(self, other: Self) -> "Losses":
        totals = dict(self.by_reason)
        for reason, loss in other.by_reason.items():
            totals[reason] = totals.get(reason, Loss()) + loss
        return Losses(totals)

    def lines(self) -> list[ReportLine]:
        """The report's lines, in the order of ``Reason``."""
        lines = []
        for reason in Reason:
            if reason not in self.by_reason:
                continue
            words, action = reason.value
            loss = self.by_reason[reason]
            line = ReportLine(
                reason=words,
                action=action,
                rows=loss.rows,
                events=loss.events,
                person_time=loss.person_time,
            )
            lines.append(line)
        return lines


class Ledger:
    """Collects the ``losses`` of one chunk of records, and marks the rows that are ``kept``.

    A row that has been dropped counts under no later reason.
    """

    def __init__(self, weight: np.ndarray, is_event: np.ndarray) -> None:
        self._weight = weight
        self._is_event = is_event
        self.losses = Losses()
        self.kept = np.ones(len(weight), dtype=bool)

    def note(
        self,
        reason: Reason,
        applies: np.ndarray,
        time_lost: np.ndarray | None = None,
        *,
        loses_events: bool = False,
    ) -> None:
        """Count the rows that a reason ``applies`` to. Both arrays have a value for every row."""
        rows = np.flatnonzero(applies & self.kept)
        if not len(rows):
            return
        weight = self._weight[rows]
        self.losses.by_reason[reason] = Loss(
            rows=len(rows),
            events=float(weight @ self._is_event[rows]) if loses_events else 0.0,
            person_time=0.0 if time_lost is None else float(weight @ time_lost[rows]),
        )

    def drop(self, reason: Reason, applies: np.ndarray, time_lost: np.ndarray) -> None:
        """Count those rows with their events, and keep them out of the bins."""
        self.note(reason, applies, time_lost, loses_events=True)
        self.kept &= ~applies
