"""Who counts, from when to when, and how it ended: the table that estimators and checks read."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError
from ..io.columns import Label, require_frame
from ..lifetables.life_table import Paths
from ..lifetables.matching import Matching
from .censoring import CensoredRows
from .groups import Groups
from .outcomes import cause_codes, require_one_cause, resolve_causes
from .rounding import Rounding
from .rows import ROUNDING, Columns, Records, read_records, require_known_cause, warn_of_fractions

UNKNOWN = "Unknown cause"
NEVER_AT_RISK, NO_WEIGHT = "never at risk", "zero weight"


@dataclass(frozen=True)
class FollowUp:
    """Rows that are at risk on (entry, exit].

    Attributes
    ----------
    position
        Each row's place in the whole frame.
    left
        The last time at which the person was known to be event-free. It is the ``exit``, but for
        an event in an interval, which ends then.
    cause, group
        Positions among ``causes`` and ``groups``. The cause of the censored is -1, and an unknown
        one lies past the last.
    person
        Numbers the people, some of whom may have several rows.
    u, stratum, year
        Their values at the origin, or 0 if they were not given.
    incomplete, dropped
        How many rows were left out: for a missing value by column, and for other reasons.
    """

    position: np.ndarray
    u: np.ndarray
    entry: np.ndarray
    left: np.ndarray
    exit: np.ndarray
    cause: np.ndarray
    group: np.ndarray
    weight: np.ndarray
    person: np.ndarray
    stratum: np.ndarray
    year: np.ndarray
    causes: tuple[Label, ...]
    groups: Groups
    incomplete: dict[str, int]
    dropped: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls, records: Records, cause: np.ndarray, causes: tuple[Label, ...], groups: Groups
    ) -> Self:
        """Every one of the records, with each one's ``cause``."""

        def given(values: np.ndarray | None, default: float = 0.0) -> np.ndarray:
            return np.broadcast_to(default, len(cause)) if values is None else values

        return cls(
            records.position,
            given(records.u),
            given(records.entry),
            records.s if records.left is None else records.left,
            records.s,
            cause,
            groups.codes(records) if groups.columns else given(None, 0),
            given(records.weight, 1.0),
            records.position if records.person is None else records.person,
            given(records.stratum, 0),
            given(records.year),
            causes,
            groups,
            records.incomplete,
        )

    def __len__(self) -> int:
        return len(self.exit)

    @property
    def is_complete(self) -> bool:
        """Whether every event has an exact time and a known cause."""
        return bool((self.left == self.exit).all() and (self.cause < len(self.causes)).all())

    def take(self, rows: np.ndarray) -> Self:
        """Only some of the rows, perhaps in another order."""
        count = int(rows.sum()) if rows.dtype == bool else len(rows)
        arrays: dict[str, Any] = {
            # A default is one value, held once.
            name: x[rows] if x.strides[0] else np.broadcast_to(x[:1], count)
            for name, x in vars(self).items()
            if isinstance(x, np.ndarray)
        }
        return replace(self, **arrays)

    def keep(self, rows: np.ndarray, reason: str) -> Self:
        """Only the ``rows`` of a mask; the others are counted under ``reason``."""
        if len(rows) and rows.all():
            return self
        kept = replace(self.take(rows), dropped=self.dropped | {reason: int((~rows).sum())})
        if not len(kept):
            raise DataError(f"No rows are left: {kept.losses}.")
        return kept

    def at_ends_of_steps(self, rounding: Rounding) -> Self:
        """With each rounded exit at the end of its step. A late entry moves with it."""
        exit = rounding.at_ends_of_steps(self.exit)
        entry = np.where(
            self.entry > rounding.start, rounding.at_ends_of_steps(self.entry), self.entry
        )
        return replace(
            self, entry=entry, left=np.where(self.left < self.exit, self.left, exit), exit=exit
        )

    def at_risk(self) -> Self:
        """The rows that carry information. An event at s = 0 does."""
        seen = (self.exit > self.entry * (1 + ROUNDING)) | (self.entry == 0)
        return self.keep(seen, NEVER_AT_RISK).keep(self.weight[seen] > 0, NO_WEIGHT)

    @property
    def losses(self) -> dict[str, int]:
        """The rows that were left out, by reason."""
        gaps = {f"missing value in {name!r}": count for name, count in self.incomplete.items()}
        return gaps | {reason: count for reason, count in self.dropped.items() if count}

    def by_group(self) -> Iterator[tuple[Self, str]]:
        """Each group's rows in order of exit, with the words that name it in a message."""
        order = np.argsort(self.exit)
        order = order[np.argsort(self.group[order], kind="stable")]
        starts = np.searchsorted(self.group[order], range(1, len(self.groups)))
        for label, rows in zip(self.groups.labels, np.split(order, starts), strict=True):
            where = f" in group {label!r}" if self.groups.columns else ""
            if not len(rows):
                raise DataError(f"Nobody is ever at risk{where}. Remove those rows.")
            yield self.take(rows), where

    def first_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each person's earliest row, and each row's position among the people."""
        order = np.lexsort((self.entry, self.person))
        persons, first = np.unique(self.person[order], return_index=True)
        return order[first], np.searchsorted(persons, self.person)

    def paths(self, matching: Matching) -> Paths:
        """Each row's way through a life table."""
        return matching.paths(self.stratum, self.u, self.year)

    def frame(self) -> pd.DataFrame:
        """With labels for ``cause`` and ``group``, for figures."""
        labels = {"cause": [*self.causes, UNKNOWN, None], "group": self.groups.labels}
        named = {k: pd.Series(x, dtype=object).to_numpy()[vars(self)[k]] for k, x in labels.items()}
        times = {"entry": self.entry, "s": self.exit, "u": self.u, "t": self.u + self.exit}
        return pd.DataFrame(times | named, self.position)


def read_outcomes(
    frame: Any, columns: Columns, causes: Any
) -> tuple[Records, CensoredRows, list[Label]]:
    """A frame's records, what is taken as censored in them, and the causes in their order."""
    records = read_records(require_frame(frame), columns)
    censoring = CensoredRows(columns.event, columns.censored, records.offered)
    censoring.warn_of_uneven_loss(records.by_status())
    labels = {
        *(records.labels if columns.right is None else records.by_status()),
        *censoring.labels,
    }
    require_known_cause(frame, columns, records.by_status())
    found = resolve_causes(labels, columns.event, columns.censored, causes, columns.unknown)
    if columns.matching is not None:
        require_one_cause(found, columns.event)
    return records, censoring, found


def read_follow_up(frame: Any, columns: Columns, causes: Any) -> tuple[FollowUp, dict[str, Any]]:
    """Those who are ever at risk; and for a result's ``attrs``, what was censored or dropped."""
    records, censoring, found = read_outcomes(frame, columns, causes)
    cause = cause_codes(records.status, records.labels, found, columns.unknown)
    people = FollowUp.of(records, cause, tuple(found), Groups.found(columns.by, records.keys))
    people = people.at_risk()
    if records.has_fractions:
        warn_of_fractions(columns.weights)
    words = {NEVER_AT_RISK: "exit equals entry", NO_WEIGHT: "zero weight"}
    lost = {f"{name} missing": count for name, count in people.incomplete.items()}
    lost |= {words[reason]: count for reason, count in people.dropped.items()}
    return people, {"censored": str(censoring), **{f"dropped: {k}": n for k, n in lost.items()}}
