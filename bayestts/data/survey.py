"""A first look at the records, which adds up over partitions: labels, ranges and spacing."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._errors import DataWarning, warn
from .columns import Label
from .records import Records

# With more distinct values than this, a time is as good as continuous.
MAX_DISTINCT = 1_000
_TOP = 4


@dataclass(frozen=True)
class Spread:
    """The extremes of a column, and its distinct values unless there are many."""

    low: float = np.inf
    high: float = -np.inf
    distinct: frozenset[float] | None = frozenset()

    @classmethod
    def of(cls, values: np.ndarray | None) -> Self:
        if values is None or not len(values):
            return cls()
        distinct = pd.unique(values[: 5 * MAX_DISTINCT])
        if len(distinct) <= MAX_DISTINCT:
            distinct = pd.unique(values)
        few = frozenset(distinct.tolist()) if len(distinct) <= MAX_DISTINCT else None
        return cls(float(values.min()), float(values.max()), few)

    def __add__(self, other: Self) -> "Spread":
        both = None
        if self.distinct is not None and other.distinct is not None:
            both = self.distinct | other.distinct
        few = both if both is not None and len(both) <= MAX_DISTINCT else None
        return Spread(min(self.low, other.low), max(self.high, other.high), few)

    def resolution(self) -> float:
        """The step that the values were recorded in, such as 1/12 for months; 0 if none shows."""
        if self.distinct is None:
            return 0.0
        values = np.array(sorted(self.distinct))
        gaps = np.diff(values)
        gaps = gaps[gaps > 1e-9 * self.high]
        if len(gaps) < 7:
            return float(len(gaps) > 0 and (values == np.rint(values)).all())
        multiples = gaps / gaps.min()
        regular = np.abs(multiples - np.rint(multiples)).max() < 1e-4
        return float(f"{gaps.sum() / np.rint(multiples).sum():.13g}") if regular else 0.0


@dataclass(frozen=True)
class Survey:
    """``top`` has the number of people at each of the highest few values of u."""

    labels: frozenset[Label]
    keys: frozenset[tuple[Label, ...]]
    u: Spread
    s: Spread
    top: Counter[float]

    @classmethod
    def of(cls, records: Records) -> Self:
        used = np.flatnonzero(np.bincount(records.status))
        groups = [] if records.group is None else np.flatnonzero(np.bincount(records.group))
        return cls(
            frozenset(records.labels[code] for code in used),
            frozenset(records.keys[code] for code in groups),
            Spread.of(records.u),
            Spread.of(records.s),
            _top(records),
        )

    def __add__(self, other: Self) -> "Survey":
        return Survey(
            self.labels | other.labels,
            self.keys | other.keys,
            self.u + other.u,
            self.s + other.s,
            Counter(dict(sorted((self.top + other.top).items())[-_TOP:])),
        )

    def warn_of_pile(self, name: str) -> None:
        """Ages thin out toward the top, so a crowd at the very highest one is a code for "90+"."""
        if len(self.top) < _TOP:
            return
        *below, (value, pile) = sorted(self.top.items())
        usual = max(count for _, count in below)
        if pile >= 10 and pile > max(1.5 * usual, usual + 4 * np.sqrt(usual)):
            warn(
                f"{pile:,.0f} people have the highest value of {name!r}, {value:g}, against at "
                f"most {usual:,.0f} at each of the values below. If it stands for "
                f"'{value:g} or more', say so with open_group=({value:g}, upper limit).",
                DataWarning,
            )


def _top(records: Records) -> Counter[float]:
    top: Counter[float] = Counter()
    if records.u is None or not len(records.u):
        return top
    # Single precision, because u may be a difference t - s whose last digits are noise. The
    # first rows set a floor that spares sorting the rest.
    first = np.unique(records.u[:1000].astype(np.float32))
    high = records.u > float(first[-_TOP - 1]) if len(first) > _TOP else slice(None)
    values, codes = np.unique(records.u[high].astype(np.float32), return_inverse=True)
    counts = np.bincount(codes, None if records.weight is None else records.weight[high])
    top.update(dict(zip(values[-_TOP:].tolist(), counts[-_TOP:].tolist(), strict=True)))
    return top
