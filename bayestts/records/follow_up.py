"""Who counts, from when to when, and how it ended: the table that estimators and checks read.

A ``FollowUp`` is made from ``Records`` once their causes and groups are settled. Unlike those, it
has every array, with a default where the user gave no column.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from .._errors import DataError
from ..io.columns import Label, require_frame
from ..lifetables.life_table import Paths
from ..lifetables.matching import Matching
from .censoring import CensoredRows, NamedLabels
from .checked import Records
from .columns import Columns
from .groups import Groups
from .outcomes import cause_codes, require_one_cause, resolve_causes
from .rounding import Rounding
from .rows import read_records, require_known_cause
from .sampling import SampleDesign
from .times import ROUNDING

# What figures call an event of unknown cause.
UNKNOWN = "Unknown cause"
# The two reasons for which a complete row carries no information.
NEVER_AT_RISK = "never at risk"
NO_WEIGHT = "zero weight"


@dataclass(frozen=True)
class FollowUp:
    """Rows that are at risk on (entry, exit].

    Attributes
    ----------
    position
        Each row's place in the whole frame.
    left
        The last time at which the person was known to be event-free. That is the ``exit``, unless
        their event is known only to lie in the interval (left, exit].
    cause, group
        Positions among ``causes`` and ``groups``. The cause of the censored is -1, and an unknown
        one is ``len(causes)``.
    person
        Numbers the people, some of whom may have several rows.
    u, stratum, year
        The other time scale, the life table's stratum and the date, all at the origin. They are 0
        if they were not given.
    design
        How the whole frame was sampled, if the rows are not simply independent people.
    lacking, dropped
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
    lacking: dict[str, int]
    dropped: dict[str, int] = field(default_factory=dict)
    design: SampleDesign | None = None

    @classmethod
    def of(
        cls,
        records: Records,
        cause: np.ndarray,
        causes: tuple[Label, ...],
        groups: Groups,
        design: SampleDesign | None = None,
    ) -> Self:
        """Every one of the records, with each one's ``cause``."""

        def or_default(values: np.ndarray | None, default: float) -> np.ndarray:
            # A default is one value that is broadcast, and so takes no memory.
            return np.broadcast_to(default, len(cause)) if values is None else values

        group = groups.codes(records) if groups.columns else None
        return cls(
            position=records.position,
            u=or_default(records.u, 0.0),
            entry=or_default(records.entry, 0.0),
            left=records.s if records.left is None else records.left,
            exit=records.s,
            cause=cause,
            group=or_default(group, 0),
            weight=or_default(records.weight, 1.0),
            person=records.position if records.person is None else records.person,
            stratum=or_default(records.stratum, 0),
            year=or_default(records.year, 0.0),
            causes=causes,
            groups=groups,
            lacking=records.lacking,
            design=design,
        )

    def __len__(self) -> int:
        return len(self.exit)

    @property
    def is_complete(self) -> bool:
        """Whether every event has an exact time and a known cause."""
        return bool((self.left == self.exit).all() and (self.cause < len(self.causes)).all())

    def take(self, rows: np.ndarray) -> Self:
        """Only the ``rows`` of a mask, or those at some positions in that order."""
        count = int(rows.sum()) if rows.dtype == bool else len(rows)
        fields = vars(self).copy()
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                is_broadcast = value.strides[0] == 0
                fields[name] = np.broadcast_to(value[:1], count) if is_broadcast else value[rows]
        return type(self)(**fields)

    def keep(self, rows: np.ndarray, reason: str) -> Self:
        """Only the ``rows`` of a mask. The others are counted as dropped for that ``reason``."""
        if len(rows) and rows.all():
            return self
        kept = replace(self.take(rows), dropped=self.dropped | {reason: int((~rows).sum())})
        if not len(kept):
            raise DataError(f"No rows are left: {kept.losses}.")
        return kept

    def at_ends_of_steps(self, rounding: Rounding) -> Self:
        """The same with each rounded exit, and each rounded late entry, at the end of its step."""
        exit = rounding.at_ends_of_steps(self.exit)
        is_late = self.entry > rounding.start
        entry = np.where(is_late, rounding.at_ends_of_steps(self.entry), self.entry)
        left = np.where(self.left < self.exit, self.left, exit)
        return replace(self, entry=entry, left=left, exit=exit)

    def at_risk(self) -> Self:
        """The rows that carry information. One that ends at s = 0 does, unlike other empty ones."""
        is_at_risk = (self.exit > self.entry * (1 + ROUNDING)) | (self.entry == 0)
        at_risk = self.keep(is_at_risk, NEVER_AT_RISK)
        return at_risk.keep(at_risk.weight > 0, NO_WEIGHT)

    @property
    def losses(self) -> dict[str, int]:
        """The number of rows that were left out, by reason."""
        gaps = {f"missing value in {name!r}": count for name, count in self.lacking.items()}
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
        """Each row's path through a life table."""
        return matching.paths(self.stratum, self.u, self.year)

    def frame(self) -> pd.DataFrame:
        """The rows as a frame for figures, with labels. The cause of the censored is None."""
        columns = {
            "entry": self.entry,
            "s": self.exit,
            "u": self.u,
            "t": self.u + self.exit,
            "cause": _labels_at([*self.causes, UNKNOWN, None], self.cause),
            "group": _labels_at(self.groups.labels, self.group),
        }
        return pd.DataFrame(columns, index=self.position)


def _labels_at(labels: Sequence[Label | None], positions: np.ndarray) -> np.ndarray:
    return pd.Series(labels, dtype=object).to_numpy()[positions]


def read_outcomes(
    frame: pd.DataFrame, columns: Columns, causes: NamedLabels
) -> tuple[Records, CensoredRows, list[Label]]:
    """A frame's records, what is taken as censored in them, and the causes in their order."""
    records = read_records(require_frame(frame), columns)
    censoring = CensoredRows(columns.event, columns.censored, records.offered)
    kept = records.by_status()
    censoring.warn_of_uneven_loss(kept)
    require_known_cause(frame, columns, kept)
    # A label may be only on intervals without a right end, which are censored. It is then no cause.
    labels = records.labels if columns.right is None else list(kept)
    cause_labels = resolve_causes(
        {*labels, *censoring.labels},
        columns.event,
        censored=columns.censored,
        causes=causes,
        unknown=columns.unknown,
    )
    if columns.matching is not None:
        require_one_cause(cause_labels, columns.event)
    return records, censoring, cause_labels


def read_follow_up(
    frame: pd.DataFrame, columns: Columns, causes: NamedLabels
) -> tuple[FollowUp, dict[str, str | int]]:
    """The rows that are ever at risk, and for a result's ``attrs`` what was censored or dropped."""
    records, censoring, cause_labels = read_outcomes(frame, columns, causes)
    cause = cause_codes(records.status, records.labels, cause_labels, columns.unknown)
    groups = Groups.found(columns.by, records.keys)
    people = FollowUp.of(records, cause, tuple(cause_labels), groups, columns.design).at_risk()

    attrs: dict[str, str | int] = {"censored": str(censoring)}
    for name, count in people.lacking.items():
        attrs[f"dropped: {name} missing"] = count
    words = {NEVER_AT_RISK: "exit equals entry", NO_WEIGHT: "zero weight"}
    for reason, count in people.dropped.items():
        attrs[f"dropped: {words[reason]}"] = count
    return people, attrs
