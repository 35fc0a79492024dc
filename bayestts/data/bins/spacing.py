"""The range of a column, its ties, and the step that its values were recorded in.

Times are often recorded in whole months or years. The bins must respect that *step*, and the
likelihood must allow for it, so it is inferred here from the gaps between the distinct values.
Only the lowest of those values are kept. They are enough to show a step, and they can be merged
over the partitions of a Dask frame, with ``+``.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...records.rounding import ON_STEP

# With more distinct values than this, a time is as good as continuous.
MAX_DISTINCT = 1_000
# The fewest people whose times are taken as evidence of a step or of a crowd.
MIN_TIED = 10
# Values that differ by less than this share of themselves are one value, computed in two ways.
SAME_VALUE = 1e-10
# With fewer gaps than this, the only resolution that is believed is that of whole numbers.
FEWEST_GAPS = 7
# A gap within this share of the smallest gap from a multiple of it is exactly that multiple.
EXACT_MULTIPLE = 1e-4
# The agreement (see ``_common_step``) that shows a step among more than FEW_VALUES values.
AGREEMENT = 0.8
# So few values can agree by chance, and must agree more closely.
FEW_VALUES = 15
AGREEMENT_OF_FEW_VALUES = 1 - 1e-6
AGREEMENT_OF_FEW_TIES = 0.98
# The share of the people at tied times who must lie on a step.
MOST_ON_STEP = 0.8
# A step is sought among the commonest tied times that hold each of these shares of the people.
COMMONEST_SHARES = (1, 0.95, 0.85, 0.7)
# One step is coarser than another if it is more than this many times as long.
COARSER = 1.2
# The quantiles of the gaps that are tried as the step, in turn.
TRIAL_QUANTILES = (0.5, 0.25, 0.1, 0)
# The rounds that refine a trial step. Each has the longest gap that it uses, and how far a gap
# may be from a whole number of steps. Both are in steps.
REFINEMENTS = ((1, 0.2), (4, 0.2), (np.inf, 0.2), (np.inf, 1e-6))


class Step(NamedTuple):
    """The step that times were recorded in. Its ``size`` is 1/12 for months, or 0 for no step.

    Edges of bins lie ``slack`` above its multiples, so that no recorded time is just beyond one,
    as 0.17 years would be beyond the end of the second month.
    """

    size: float = 0.0
    slack: float = 0.0


@dataclass(frozen=True)
class Spread:
    """The extremes of a column, and its lowest ``distinct`` values in order.

    One more than ``MAX_DISTINCT`` are kept, which shows whether there were more than that.
    """

    low: float = np.inf
    high: float = -np.inf
    distinct: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, values: np.ndarray | None) -> Self:
        if values is None or not len(values):
            return cls()
        # If the first rows have enough distinct values, no higher value can be among the lowest.
        # That spares sorting most of a long column.
        of_first_rows = _lowest_distinct(values[: 8 * MAX_DISTINCT])
        contenders = values
        if len(of_first_rows) > MAX_DISTINCT:
            contenders = values[values <= of_first_rows[-1]]
        return cls(
            low=float(values.min()),
            high=float(values.max()),
            distinct=_lowest_distinct(pd.unique(contenders)),
        )

    def __add__(self, other: Self) -> "Spread":
        return Spread(
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            distinct=_lowest_distinct(np.append(self.distinct, other.distinct)),
        )

    def resolution(self) -> float:
        """The step that every value keeps to exactly, or 0 if there is none or they are too many.

        Equal bins are a multiple of this wide. ``step`` is more forgiving.
        """
        values = self.distinct
        if not 1 < len(values) <= MAX_DISTINCT:
            return 0.0
        gaps = np.diff(values)
        if len(gaps) < FEWEST_GAPS:
            are_whole = np.allclose(values, np.rint(values), rtol=SAME_VALUE, atol=0)
            return 1.0 if are_whole else 0.0
        multiples = gaps / gaps.min()
        if np.abs(multiples - np.rint(multiples)).max() < EXACT_MULTIPLE:
            mean_step = gaps.sum() / np.rint(multiples).sum()
            return float(f"{mean_step:.13g}")  # without the rounding errors in its last digits
        return 0.0

    def step(self) -> Step:
        """The step that most of the lowest values keep to, at least roughly."""
        agreement = AGREEMENT if len(self.distinct) > FEW_VALUES else AGREEMENT_OF_FEW_VALUES
        if len(self.distinct) == 2:  # any two values lie one step apart, so 0 must keep to it too
            return _common_step(np.union1d(0, self.distinct), agreement)
        return _common_step(self.distinct, agreement)


@dataclass(frozen=True)
class Ties:
    """The lowest distinct ``times``, as in ``Spread``, and the ``counts`` of people at each."""

    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    counts: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, times: np.ndarray, counts: np.ndarray | None) -> Self:
        """From each row's time and weight. Without weights, each row is one person."""
        lowest = Spread.of(times).distinct
        if not len(lowest):
            return cls()
        is_kept = times <= lowest[-1] * (1 + SAME_VALUE)
        codes, values = pd.factorize(times[is_kept])
        count_by_value = np.bincount(codes, None if counts is None else counts[is_kept])
        # Values that differ only by a rounding error go to the lowest of them.
        tie_of_value = np.searchsorted(lowest, values, side="right") - 1
        return cls(lowest, np.bincount(tie_of_value, count_by_value))

    def __add__(self, other: Self) -> "Ties":
        return Ties.of(np.append(self.times, other.times), np.append(self.counts, other.counts))

    def until(self, times: np.ndarray) -> np.ndarray:
        """The number of people up to and including each of the ``times``."""
        cumulative = np.append(0, np.cumsum(self.counts))
        return cumulative[np.searchsorted(self.times, times, side="right")]

    def step(self) -> Step:
        """The coarsest step that most of the tied times keep to, if most people's times are tied.

        A crowd at one time lies on any step. So time 0 is left out, and the largest crowd counts
        only as the next does.
        """
        is_after_zero = self.times > 0
        times = self.times[is_after_zero]
        counts = self.counts[is_after_zero]
        if len(times) < 2:
            return Step()
        second_largest = np.sort(counts)[-2]
        counts = np.minimum(counts, second_largest)
        is_tied = counts >= 2
        if counts[is_tied].sum() < max(counts.sum() / 2, MIN_TIED):
            return Step()
        steps = _steps_of_commonest(times[is_tied], counts[is_tied])
        if not steps:
            return Step()
        # Of those that are about as coarse as any, the first rests on the most times.
        coarsest = max(step.size for step in steps)
        return next(step for step in steps if step.size >= coarsest / COARSER)


def _steps_of_commonest(times: np.ndarray, counts: np.ndarray) -> list[Step]:
    """The steps that appear as ever more of the rarer times are left out.

    A few odd times between the usual ones would hide the step. Each step that is returned still
    holds most of the people, the rarer times included.
    """
    commonest_first = np.argsort(-counts, kind="stable")
    ranked = counts[commonest_first]
    share_at_commoner_times = (np.cumsum(ranked) - ranked) / counts.sum()
    steps = []
    for share in COMMONEST_SHARES:
        common = np.sort(times[commonest_first[share_at_commoner_times < share]])
        agreement = AGREEMENT if len(common) > FEW_VALUES else AGREEMENT_OF_FEW_TIES
        step = _common_step(common, agreement)
        if not step.size:
            continue
        in_steps = (times - common[0]) / step.size
        is_on_step = np.abs(in_steps - np.rint(in_steps)) < ON_STEP
        if counts @ is_on_step >= MOST_ON_STEP * counts.sum():
            steps.append(step)
    return steps


def _common_step(values: np.ndarray, least_agreement: float) -> Step:
    """The step between sorted values, even if they were rounded afterwards, as months are to 0.08.

    Typical gaps are tried in turn. For a step h, wrap the values v around a circle of that length.
    Their *agreement* is the mean resultant length

        | mean(exp(2 pi i v / h)) |

    which is 1 if all lie a whole number of steps apart, and near 0 if they lie anywhere.
    """
    gaps = np.diff(values)
    if not len(gaps):
        return Step()
    for typical_gap in np.quantile(gaps, TRIAL_QUANTILES, method="lower"):
        size = _refined_step(typical_gap, gaps)
        agreement = abs(np.exp(2j * np.pi * values / size).mean())
        if agreement > least_agreement:
            overshoot = values / size - np.rint(values / size)
            most = overshoot[np.abs(overshoot) < ON_STEP].max(initial=0)
            return Step(size, slack=size * most if most > SAME_VALUE else 0.0)
    return Step()


def _refined_step(size: float, gaps: np.ndarray) -> float:
    """Improve a trial step, as the sum of the gaps that fit it over the steps that they hold.

    Short gaps come first, since a rough step would miscount the steps in a long one.
    """
    for longest, tolerance in REFINEMENTS:
        multiples = np.rint(gaps / size)
        fits = np.abs(gaps / size - multiples) < tolerance
        fits &= (multiples >= 1) & (multiples <= longest)
        if fits.any():
            size = gaps[fits].sum() / multiples[fits].sum()
    return size


def _lowest_distinct(values: np.ndarray) -> np.ndarray:
    """The lowest distinct values, sorted. Those that differ only by a rounding error are one."""
    values = np.sort(values)
    is_new = np.diff(values, prepend=-np.inf) > SAME_VALUE * values
    return values[is_new][: MAX_DISTINCT + 1]
