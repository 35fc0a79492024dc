"""A first look at the records, which adds up over partitions: labels, ranges and spacing."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from ..._errors import DataWarning, warn
from ...io.columns import Label
from ...lifetables.matching import all_whole
from ...records.rows import Records

# With more distinct values than this, a time is as good as continuous.
MAX_DISTINCT = 1_000
MIN_TIED = 10
_TOP = 4
T = TypeVar("T")


class Step(NamedTuple):
    """The step that times were recorded in, such as 1/12 for months, or 0.

    ``at_end`` says that they are multiples of it, which they exceed by at most ``slack``.
    """

    size: float = 0.0
    at_end: bool = False
    slack: float = 0.0


@dataclass(frozen=True)
class Spread:
    """The extremes of a column, and its lowest distinct values: one more than ``MAX_DISTINCT``."""

    low: float = np.inf
    high: float = -np.inf
    distinct: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, values: np.ndarray | None) -> Self:
        if values is None or not len(values):
            return cls()
        some = _lowest(values[: 8 * MAX_DISTINCT])  # its top spares sorting most of the rest
        rest = values[values <= some[-1]] if len(some) > MAX_DISTINCT else values
        return cls(float(values.min()), float(values.max()), _lowest(pd.unique(rest)))

    def __add__(self, other: Self) -> "Spread":
        lowest = _lowest(np.append(self.distinct, other.distinct))
        return Spread(min(self.low, other.low), max(self.high, other.high), lowest)

    def resolution(self) -> float:
        """The step between a modest number of values that all keep to it exactly, or else 0."""
        values, gaps = self.distinct, np.diff(self.distinct)
        if len(values) > MAX_DISTINCT:
            return 0.0
        if len(gaps) < 7:
            return float(len(gaps) > 0 and np.allclose(values, np.rint(values), 1e-10, 0))
        multiples = gaps / gaps.min()
        regular = np.abs(multiples - np.rint(multiples)).max() < 1e-4
        return float(f"{gaps.sum() / np.rint(multiples).sum():.13g}") if regular else 0.0

    def step(self) -> Step:
        """The step that most of the lowest values keep to."""
        return _step(self.distinct, 0.8 if len(self.distinct) > 15 else 1 - 1e-6)


@dataclass(frozen=True)
class Ties:
    """The lowest distinct ``times``, as for ``Spread``, and the number of people at each."""

    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    counts: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, times: np.ndarray, counts: np.ndarray | None) -> Self:
        lowest = Spread.of(times).distinct
        if not len(lowest):
            return cls()
        low = times <= lowest[-1] * (1 + 1e-10)
        codes, values = pd.factorize(times[low])
        place = np.searchsorted(lowest, values, side="right") - 1
        each = np.bincount(codes, None if counts is None else counts[low])
        return cls(lowest, np.bincount(place, each))

    def __add__(self, other: Self) -> "Ties":
        return Ties.of(np.append(self.times, other.times), np.append(self.counts, other.counts))

    def step(self) -> Step:
        """The coarsest step that most of the tied times keep to, if most times are tied."""
        tied = self.counts >= 2
        times, counts = self.times[tied], self.counts[tied]
        if counts.sum() < max(self.counts.sum() / 2, MIN_TIED):
            return Step()
        order, steps = np.argsort(-counts, kind="stable"), [Step()]
        before = (np.cumsum(counts[order]) - counts[order]) / counts.sum()
        for share in 1, 0.95, 0.85, 0.7:  # ever fewer of the rarer times
            common = np.sort(times[order[before < share]])
            if (step := _step(common, 0.8 if len(common) > 15 else 0.98)).size:
                turns = (times - common[0]) / step.size
                if counts @ (np.abs(turns - np.rint(turns)) < 0.15) >= 0.8 * counts.sum():
                    steps.append(step)
        coarsest = max(step.size for step in steps)
        return next(step for step in steps if step.size >= coarsest / 1.2)


def _step(values: np.ndarray, agreement: float) -> Step:
    """The step between sorted values, even if they were rounded afterwards.

    A typical gap is refined by ever longer ones. It is the step if the values' phases agree.
    """
    gaps = np.diff(values)
    for size in np.quantile(gaps, [0.5, 0.25, 0.1, 0], method="lower") if len(gaps) else ():
        for longest, tolerance in (1, 0.2), (4, 0.2), (np.inf, 0.2), (np.inf, 1e-6):
            multiples = np.rint(gaps / size)
            whole = (np.abs(gaps / size - multiples) < tolerance) & (multiples >= 1)
            if (whole := whole & (multiples <= longest)).any():
                size = gaps[whole].sum() / multiples[whole].sum()
        phase = np.exp(2j * np.pi * values / size).mean()
        if abs(phase) > agreement:
            over = values / size - np.rint(values / size)
            slack = over[np.abs(over) < 0.15].max(initial=0)
            return Step(size, bool(phase.real > 0.7), size * slack * (slack > 1e-10))
    return Step()


def _lowest(values: np.ndarray) -> np.ndarray:
    """The lowest distinct values, sorted. Those that differ only by rounding are one."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-10 * values][: MAX_DISTINCT + 1]


@dataclass(frozen=True)
class ColumnSummary:
    """``labels`` has every status. Rows of weight 0 stand for nobody, and set no range or step.

    ``top`` has the numbers of people and of rows at each of the highest few values of u, and
    ``offered`` the rows by status before any was dropped. ``exits`` has the exact times of each
    status. ``rights`` are the right ends of intervals, and ``lengths`` has their number and sum.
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
        u, s = Spread.of(records.u), Spread.of(records.s)
        rest = _top(records), records.offered, _exits(exact), records.has_fractions, dated
        return cls(labels, weighed, keys, u, s, *rest, rights, lengths)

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
        )

    def event_step(self, causes: list[Label]) -> Step:
        """The step of most of the events, if it is coarser than that of all times."""
        step = self._exact_times(causes).step()
        return step if self.lengths[0] or step.size > 1.2 * self.s.step().size else Step()

    def _exact_times(self, causes: list[Label]) -> Ties:
        return sum((self.exits.get(cause, Ties()) for cause in causes), Ties())

    def finest_bins(self, causes: list[Label]) -> tuple[float, float]:
        """The least widths, early and late, that the events could tell apart: a quarter of the
        first and of the mean interval, unless several events have exact times.
        """
        if not self.lengths[0] or self._exact_times(causes).counts.sum() >= MIN_TIED:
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
                f"'{value:g} or more', say so with open_group=({value:g}, upper limit).",
                DataWarning,
            )


def _present(labels: list[T], codes: np.ndarray | None) -> frozenset[T]:
    if codes is None:
        return frozenset()
    return frozenset(labels[code] for code in np.flatnonzero(np.bincount(codes)))


def _exits(records: Records) -> dict[Label, Ties]:
    found, weight = {}, records.weight
    for code in np.flatnonzero(np.bincount(records.status)):
        own = np.flatnonzero(records.status == code)
        found[records.labels[code]] = Ties.of(
            records.s[own], None if weight is None else weight[own]
        )
    return found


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
