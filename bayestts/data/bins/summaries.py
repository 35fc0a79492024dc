"""The first pass over the records: their labels, their ranges and the spacing of their times.

``plan`` chooses the bins from this summary alone. It stays small however many rows there are, and
the summaries of a Dask frame's partitions add up, with ``+``, to that of the whole frame.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import add
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from ..._errors import DataWarning, warn
from ...io.columns import Label
from ...lifetables.matching import all_whole
from ...records.intervals import LastContacts
from ...records.rows import Records
from ...records.spells import Changes
from .growing import LeastWidths
from .spacing import MIN_TIED, Spread, Ties

# The people are counted at this many of the highest values of u, to find a pile at the top.
TOP_VALUES = 4
# About this many rows are sampled to find a floor below those values.
TOP_SAMPLE = 1000
# A pile has at least this many rows, as one row with a large weight is no crowd.
PILE_ROWS = 3
# It has at least this many people.
PILE_PEOPLE = 10
# It exceeds the counts just below it by this factor, and by this many Poisson sds.
PILE_RATIO = 1.5
PILE_SDS = 4
# Without exact times, no bin is narrower than an interval divided by this.
BINS_PER_INTERVAL = 4

Key = TypeVar("Key")
Value = TypeVar("Value")
# A group's values of the ``by`` columns. It is empty if there are no such columns.
GroupKey = tuple[Label, ...]


@dataclass(frozen=True)
class Headcount:
    """A number of ``rows``, and the sum of their weights, which is the number of ``people``."""

    people: float
    rows: int

    def __add__(self, other: Self) -> "Headcount":
        return Headcount(self.people + other.people, self.rows + other.rows)


@dataclass(frozen=True)
class IntervalSums:
    """The events that lie in intervals: their ``right_ends``, and the sums of their weights
    (``people``) and of their weighted lengths (``time``).
    """

    right_ends: Spread = field(default_factory=Spread)
    people: float = 0.0
    time: float = 0.0

    def __add__(self, other: Self) -> "IntervalSums":
        return IntervalSums(
            right_ends=self.right_ends + other.right_ends,
            people=self.people + other.people,
            time=self.time + other.time,
        )


@dataclass(frozen=True)
class ColumnSummary:
    """What must be known of the records before they can be binned.

    Rows of weight 0 stand for nobody, and set no range or step.

    Attributes
    ----------
    labels, weighed_labels
        Every status that occurs, and those that occur with a weight above 0.
    offered
        The number of rows by status, before any was dropped for a missing value.
    keys
        The groups that occur.
    people
        The sum of the weights, in which a person with consecutive rows counts once.
    u, s
        The spread of u, and that of the exits.
    highest_u
        The headcount at each of the highest few values of u.
    exits, entries
        The exact times of exit by status, and the times of late entry. Both leave out the times
        at which a person's next row takes over, which ``changes`` describes.
    first_entry
        Each group's earliest entry. It is empty if there is no column of entries.
    last_contacts
        The latest times by group and status, which show where the study ended.
    fractional_weights, fractional_years
        Whether any weight, or any calendar year, is not a whole number.
    """

    labels: frozenset[Label]
    weighed_labels: frozenset[Label]
    offered: Counter[Label]
    keys: frozenset[GroupKey]
    people: float
    u: Spread
    s: Spread
    highest_u: dict[float, Headcount]
    exits: dict[Label, Ties]
    entries: Ties
    changes: Changes
    intervals: IntervalSums
    first_entry: dict[GroupKey, float]
    last_contacts: dict[tuple[GroupKey, Label], LastContacts]
    fractional_weights: bool
    fractional_years: bool

    @classmethod
    def of(cls, records: Records) -> Self:
        labels = _occurring(records.labels, records.status)
        fractional_years = records.year is not None and not all_whole(records.year)
        weighed_labels = labels
        if records.weight is not None and not records.weight.all():
            records = records.take(records.weight > 0)
            weighed_labels = _occurring(records.labels, records.status)
        return cls(
            labels=labels,
            weighed_labels=weighed_labels,
            offered=records.offered,
            keys=_occurring(records.keys, records.group),
            people=_count_people(records),
            u=Spread.of(records.u),
            s=Spread.of(records.s),
            highest_u=_highest_u(records),
            exits=_exact_exits(records),
            entries=_late_entries(records),
            changes=records.changes,
            intervals=_interval_sums(records),
            first_entry=_first_entries(records),
            last_contacts=_last_contacts(records),
            fractional_weights=records.has_fractions,
            fractional_years=fractional_years,
        )

    def __add__(self, other: Self) -> "ColumnSummary":
        headcounts = _merged(self.highest_u, other.highest_u, add, Headcount(0, 0))
        return ColumnSummary(
            labels=self.labels | other.labels,
            weighed_labels=self.weighed_labels | other.weighed_labels,
            offered=self.offered + other.offered,
            keys=self.keys | other.keys,
            people=self.people + other.people,
            u=self.u + other.u,
            s=self.s + other.s,
            highest_u={u: headcounts[u] for u in sorted(headcounts)[-TOP_VALUES:]},
            exits=_merged(self.exits, other.exits, add, Ties()),
            entries=self.entries + other.entries,
            changes=self.changes + other.changes,
            intervals=self.intervals + other.intervals,
            first_entry=_merged(self.first_entry, other.first_entry, min, np.inf),
            last_contacts=_merged(self.last_contacts, other.last_contacts, add, LastContacts()),
            fractional_weights=self.fractional_weights or other.fractional_weights,
            fractional_years=self.fractional_years or other.fractional_years,
        )

    @property
    def has_intervals(self) -> bool:
        return bool(self.intervals.people)

    def exact_times(self, labels: list[Label]) -> Ties:
        """The exact times of exit of those who have any of these statuses."""
        return sum((self.exits.get(label, Ties()) for label in labels), Ties())

    def last_seen(self, labels: list[Label], group: GroupKey | None = None) -> LastContacts:
        """The latest times of those who have any of these statuses, in one ``group`` or in all."""
        groups: frozenset[GroupKey]
        if group is not None:
            groups = frozenset([group])
        elif self.keys:
            groups = self.keys
        else:
            groups = frozenset([()])
        latest = LastContacts()
        for key in groups:
            for label in labels:
                latest += self.last_contacts.get((key, label), LastContacts())
        return latest

    def least_widths(self, event_labels: list[Label]) -> LeastWidths:
        """The narrowest bins that the events could tell apart.

        Intervals say little of the hazard's course inside them, so the bins are at least a share
        of the first interval early on, and of the mean one later. Several exact times lift that.
        """
        if not self.has_intervals or self.exact_times(event_labels).counts.sum() >= MIN_TIED:
            return LeastWidths()
        mean_length = self.intervals.time / self.intervals.people
        return LeastWidths(
            early=self.intervals.right_ends.low / BINS_PER_INTERVAL,
            late=mean_length / BINS_PER_INTERVAL,
        )

    def warn_of_pile(self, name: str, added: float) -> None:
        """Warn of a pile of people at the highest u, which is probably a code for "90 or more".

        True ages thin out toward the top. ``name`` is the column of u, and ``added`` is what its
        values have gained since the user saw them: half a year, if they were completed years.
        """
        if len(self.highest_u) < TOP_VALUES:
            return
        *below, highest = sorted(self.highest_u)
        pile = self.highest_u[highest]
        usual = max(self.highest_u[u].people for u in below)
        is_crowd = pile.rows >= PILE_ROWS and pile.people >= PILE_PEOPLE
        if is_crowd and pile.people > max(PILE_RATIO * usual, usual + PILE_SDS * np.sqrt(usual)):
            value = highest - added
            warn(
                f"{pile.people:,.0f} people have the highest value of {name!r}, {value:g}, against "
                f"at most {usual:,.0f} at each of the values below. If it stands for "
                f"'{value:g} or more', it is an open group, which a model of competing risks "
                f"takes as open_group=({value:g}, upper limit).",
                DataWarning,
            )


def _merged(
    first: dict[Key, Value],
    second: dict[Key, Value],
    combine: Callable[[Value, Value], Value],
    absent: Value,
) -> dict[Key, Value]:
    """Combine two dicts key by key. ``absent`` stands in where one of them lacks a key."""
    return {key: combine(first.get(key, absent), second.get(key, absent)) for key in first | second}


def _occurring(labels: list[Value], codes: np.ndarray | None) -> frozenset[Value]:
    """The ``labels`` that any of the ``codes`` points to."""
    if codes is None:
        return frozenset()
    return frozenset(labels[code] for code in np.flatnonzero(np.bincount(codes)))


def _weights(records: Records, rows: np.ndarray) -> np.ndarray | None:
    return None if records.weight is None else records.weight[rows]


def _is_first_row(records: Records) -> np.ndarray:
    """Which rows do not take over from an earlier row of the same person."""
    if records.links is None:
        return np.ones(len(records.s), dtype=bool)
    takes_over, _ = records.links.T
    return ~takes_over


def _count_people(records: Records) -> float:
    is_first = _is_first_row(records)
    return float(is_first.sum() if records.weight is None else records.weight @ is_first)


def _exact_exits(records: Records) -> dict[Label, Ties]:
    """By status, the exits that are neither in an interval nor the start of a person's next row."""
    if records.left is not None:
        records = records.take(~(records.left < records.s))
    if records.links is not None:
        _, hands_over = records.links.T
        records = records.take(~hands_over)
    by_status = {}
    for code in np.flatnonzero(np.bincount(records.status)):
        rows = np.flatnonzero(records.status == code)
        by_status[records.labels[code]] = Ties.of(records.s[rows], _weights(records, rows))
    return by_status


def _late_entries(records: Records) -> Ties:
    if records.entry is None:
        return Ties()
    is_late = _is_first_row(records) & (records.entry > 0)
    return Ties.of(records.entry[is_late], _weights(records, is_late))


def _interval_sums(records: Records) -> IntervalSums:
    if records.left is None:
        return IntervalSums()
    is_interval = records.left < records.s
    weight = np.where(is_interval, 1.0 if records.weight is None else records.weight, 0.0)
    return IntervalSums(
        right_ends=Spread.of(records.s[is_interval]),
        people=weight.sum(),
        time=weight @ (records.s - records.left),
    )


def _first_entries(records: Records) -> dict[GroupKey, float]:
    if records.entry is None or not len(records.entry):
        return {}
    if records.group is None:
        return {(): float(records.entry.min())}
    first = np.full(len(records.keys), np.inf)
    np.minimum.at(first, records.group, records.entry)
    by_group = zip(records.keys, first.tolist(), strict=True)
    return {key: time for key, time in by_group if time < np.inf}


def _last_contacts(records: Records) -> dict[tuple[GroupKey, Label], LastContacts]:
    left = records.s if records.left is None else records.left
    statuses = len(records.labels)
    keys: list[GroupKey] = [()]
    codes = records.status  # one code for each pair of a group and a status
    if records.group is not None:
        keys = records.keys
        codes = records.status + statuses * records.group.astype(int)
    contacts = {}
    for code, rows in pd.Series(codes).groupby(codes).indices.items():
        group, status = divmod(code, statuses)
        latest = LastContacts.of(left[rows], records.s[rows], _weights(records, rows))
        contacts[keys[group], records.labels[status]] = latest
    return contacts


def _highest_u(records: Records) -> dict[float, Headcount]:
    if records.u is None or not len(records.u):
        return {}
    # Single precision, because u may be a difference t - s whose last digits are noise.
    with np.errstate(over="ignore"):
        u = records.u.astype(np.float32)
    # A sample of the rows sets a floor, which spares sorting the rest.
    sample = np.unique(u[:: 1 + len(u) // TOP_SAMPLE])
    floor = sample[-TOP_VALUES] if len(sample) >= TOP_VALUES else -np.inf
    high = np.flatnonzero(u >= floor)
    values, codes, rows = np.unique(u[high], return_inverse=True, return_counts=True)
    people = np.bincount(codes, _weights(records, high))
    return {
        float(values[k]): Headcount(people=float(people[k]), rows=int(rows[k]))
        for k in range(len(values))[-TOP_VALUES:]
    }
