"""A first look at the records, which adds up over partitions: labels, ranges and spacing."""

from collections import Counter
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from ..._errors import DataWarning, warn
from ...io.columns import Label
from ...lifetables.matching import all_whole
from ...records.intervals import LastContacts
from ...records.rows import Records
from ...records.spells import Changes
from .spacing import MIN_TIED, Spread, Ties

_TOP = 4
T = TypeVar("T")
Key = tuple[Label, ...]


@dataclass(frozen=True)
class ColumnSummary:
    """``labels`` has every status. Rows of weight 0 stand for nobody, and set no range or step.

    ``top`` has the numbers of people and of rows at each of the highest few values of u, and
    ``offered`` the rows by status before any was dropped. ``exits`` has the exact times of each
    status, and ``entries`` those of late entry; both leave out the times at which a person's next
    row takes over. ``rights`` are the right ends of intervals, and ``lengths`` has their number and
    sum. ``people`` is the sum of the weights, and ``first_entry`` is by the key of each group.
    ``last_contacts`` is by that key and the status.
    """

    labels: frozenset[Label]
    weighed_labels: frozenset[Label]
    keys: frozenset[tuple[Label, ...]]
    u: Spread
    s: Spread
    top: dict[float, np.ndarray]
    offered: Counter[Label]
    exits: dict[Label, Ties]
    fractional_weights: bool
    fractional_years: bool
    rights: Spread
    lengths: np.ndarray
    last_contacts: dict[tuple[Key, Label], LastContacts]
    changes: Changes
    entries: Ties
    first_entry: dict[tuple[Label, ...], float]
    people: float

    @classmethod
    def of(cls, records: Records) -> Self:
        labels = weighed = _present(records.labels, records.status)
        dated = records.year is not None and not all_whole(records.year)
        if records.weight is not None and not records.weight.all():
            records = records.take(records.weight > 0)
            weighed = _present(records.labels, records.status)
        keys = _present(records.keys, records.group)
        exact, rights, lengths = records, Spread(), np.zeros(2)
        if records.left is not None:
            timed = records.left < records.s
            exact, rights = records.take(~timed), Spread.of(records.s[timed])
            weight = timed * (1.0 if records.weight is None else records.weight)
            lengths = np.array([weight.sum(), weight @ (records.s - records.left)])
        return cls(
            labels=labels,
            weighed_labels=weighed,
            keys=keys,
            u=Spread.of(records.u),
            s=Spread.of(records.s),
            top=_top(records),
            offered=records.offered,
            exits=_exits(exact),
            fractional_weights=records.has_fractions,
            fractional_years=dated,
            rights=rights,
            lengths=lengths,
            last_contacts=_last_contacts(records),
            changes=records.changes,
            entries=_late_entries(records),
            first_entry=_first_entries(records),
            people=_people(records),
        )

    def __add__(self, other: Self) -> "ColumnSummary":
        highest = sorted(self.top | other.top)[-_TOP:]
        return ColumnSummary(
            self.labels | other.labels,
            self.weighed_labels | other.weighed_labels,
            self.keys | other.keys,
            self.u + other.u,
            self.s + other.s,
            {u: np.add(self.top.get(u, 0), other.top.get(u, 0)) for u in highest},
            self.offered + other.offered,
            {
                label: self.exits.get(label, Ties()) + other.exits.get(label, Ties())
                for label in self.exits | other.exits
            },
            self.fractional_weights or other.fractional_weights,
            self.fractional_years or other.fractional_years,
            self.rights + other.rights,
            self.lengths + other.lengths,
            {
                key: self.last_contacts.get(key, LastContacts())
                + other.last_contacts.get(key, LastContacts())
                for key in self.last_contacts | other.last_contacts
            },
            self.changes + other.changes,
            self.entries + other.entries,
            {
                key: min(self.first_entry.get(key, np.inf), other.first_entry.get(key, np.inf))
                for key in self.first_entry | other.first_entry
            },
            self.people + other.people,
        )

    @property
    def has_intervals(self) -> bool:
        return bool(self.lengths[0])

    def exact_times(self, labels: list[Label]) -> Ties:
        return sum((self.exits.get(label, Ties()) for label in labels), Ties())

    def last_seen(self, labels: list[Label], key: Key | None = None) -> LastContacts:
        """Of those with some statuses, in one group or in all."""
        keys = (self.keys or {()}) if key is None else {key}
        found = (self.last_contacts.get((k, x), LastContacts()) for k in keys for x in labels)
        return sum(found, LastContacts())

    def finest_bins(self, causes: list[Label]) -> tuple[float, float]:
        """The least widths, early and late, that the events could tell apart: a quarter of the
        first and of the mean interval, unless several events have exact times.
        """
        if not self.lengths[0] or self.exact_times(causes).counts.sum() >= MIN_TIED:
            return 0.0, 0.0
        return self.rights.low / 4, self.lengths[1] / self.lengths[0] / 4

    def warn_of_pile(self, name: str, added: float) -> None:
        """Ages thin out toward the top, so a crowd at the very highest one is a code for "90+".

        ``added`` is what the ages have gained since the user saw them.
        """
        if len(self.top) < _TOP:
            return
        *below, value = sorted(self.top)
        (pile, rows), usual = self.top[value], max(self.top[u][0] for u in below)
        # One row with a large weight is no crowd.
        if rows >= 3 and pile >= 10 and pile > max(1.5 * usual, usual + 4 * np.sqrt(usual)):
            value -= added
            warn(
                f"{pile:,.0f} people have the highest value of {name!r}, {value:g}, against at "
                f"most {usual:,.0f} at each of the values below. If it stands for "
                f"'{value:g} or more', it is an open group, which a model of competing risks "
                f"takes as open_group=({value:g}, upper limit).",
                DataWarning,
            )


def _present(labels: list[T], codes: np.ndarray | None) -> frozenset[T]:
    if codes is None:
        return frozenset()
    return frozenset(labels[code] for code in np.flatnonzero(np.bincount(codes)))


def _exits(records: Records) -> dict[Label, Ties]:
    if records.links is not None:
        records = records.take(~records.links[:, 1])
    by_status = {}
    for code in np.flatnonzero(np.bincount(records.status)):
        rows = np.flatnonzero(records.status == code)
        weight = None if records.weight is None else records.weight[rows]
        by_status[records.labels[code]] = Ties.of(records.s[rows], weight)
    return by_status


def _last_contacts(records: Records) -> dict[tuple[Key, Label], LastContacts]:
    left = records.s if records.left is None else records.left
    count, keys = len(records.labels), [()] if records.group is None else records.keys
    codes = records.status + count * (0 if records.group is None else records.group.astype(int))
    return {
        (keys[code // count], records.labels[code % count]): LastContacts.of(
            left[rows], records.s[rows], None if records.weight is None else records.weight[rows]
        )
        for code, rows in pd.Series(codes).groupby(codes).indices.items()
    }


def _is_first_row(records: Records) -> np.ndarray:
    """Whether each row does not take over from one before it."""
    return np.ones(len(records.s), dtype=bool) if records.links is None else ~records.links[:, 0]


def _people(records: Records) -> float:
    is_first = _is_first_row(records)
    return float(is_first.sum() if records.weight is None else records.weight @ is_first)


def _late_entries(records: Records) -> Ties:
    if records.entry is None:
        return Ties()
    rows = _is_first_row(records) & (records.entry > 0)
    return Ties.of(records.entry[rows], None if records.weight is None else records.weight[rows])


def _first_entries(records: Records) -> dict[tuple[Label, ...], float]:
    if records.entry is None or not len(records.entry):
        return {}
    if records.group is None:
        return {(): float(records.entry.min())}
    first = np.full(len(records.keys), np.inf)
    np.minimum.at(first, records.group, records.entry)
    return {
        key: time for key, time in zip(records.keys, first.tolist(), strict=True) if time < np.inf
    }


def _top(records: Records) -> dict[float, np.ndarray]:
    if records.u is None or not len(records.u):
        return {}
    # Single precision, because u may be a difference t - s whose last digits are noise. A
    # sample of the rows sets a floor that spares sorting the rest.
    with np.errstate(over="ignore"):
        u = records.u.astype(np.float32)
    sample = np.unique(u[:: 1 + len(u) // 1000])
    high = np.flatnonzero(u >= sample[-_TOP]) if len(sample) >= _TOP else slice(None)
    values, codes, rows = np.unique(u[high], return_inverse=True, return_counts=True)
    people = rows if records.weight is None else np.bincount(codes, records.weight[high])
    return dict(zip(values[-_TOP:].tolist(), np.column_stack([people, rows])[-_TOP:], strict=True))
