"""The range of a column, its ties, and the step that its values were recorded in."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

# With more distinct values than this, a time is as good as continuous.
MAX_DISTINCT = 1_000
MIN_TIED = 10


class Step(NamedTuple):
    """The step that times were recorded in, such as 1/12 for months, or 0.

    Edges of bins lie ``slack`` above its multiples, so that no recorded time is just beyond one.
    """

    size: float = 0.0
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

    def until(self, times: np.ndarray) -> np.ndarray:
        """The number of people up to and including each of the ``times``."""
        return np.append(0, np.cumsum(self.counts))[np.searchsorted(self.times, times, "right")]

    def step(self) -> Step:
        """The coarsest step that most of the tied times keep to, if most times are tied.

        A crowd at one time lies on any step. So time 0 is left out, and the largest crowd counts
        only as the next does.
        """
        later = self.times > 0
        times, counts = self.times[later], self.counts[later]
        if len(times) < 2:
            return Step()
        counts = np.minimum(counts, np.sort(counts)[-2])
        tied = counts >= 2
        if counts[tied].sum() < max(counts.sum() / 2, MIN_TIED):
            return Step()
        times, counts = times[tied], counts[tied]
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
            return Step(size, size * slack * (slack > 1e-10))
    return Step()


def _lowest(values: np.ndarray) -> np.ndarray:
    """The lowest distinct values, sorted. Those that differ only by rounding are one."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-10 * values][: MAX_DISTINCT + 1]
