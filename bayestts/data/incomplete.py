"""What the bins keep of events that lie in an interval, or whose cause is unknown."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._arguments import require_size
from .._display import amount
from .._errors import DataError
from .._numbers import round_step, to_step
from ..io.columns import Label, listing
from ..likelihoods.candidates import Candidates
from ..records.groups import Groups
from .binning import Placed
from .bins.grid import TimeBins, snapped

# The visits start to tell once this share of the intervals' ends has passed, within these numbers.
FIRST_SHARE, FIRST_ENDS = 0.025, (3, 25)
# They tell nothing further than this share of the range of s from any end.
REACH = 1 / 8

Stretch = Sequence[float]


def candidates_of(
    placed: Placed, pattern: np.ndarray, exposure: np.ndarray, widths: np.ndarray
) -> Candidates:
    """Those of one group's people, who have these covariate patterns."""
    assert placed.left is not None
    by_row = placed.row, placed.left, placed.exit, placed.cause, pattern, placed.weight
    row, left, right, cause, pattern, weight = (x[placed.cause >= 0] for x in by_row)
    return Candidates(row, left, right, cause, pattern, weight, exposure, widths).merged()


@dataclass(frozen=True)
class Incomplete:
    """By group: the ``blind`` stretches (start, end) of s, of which the visits tell nothing; the
    events ``recorded`` for each cause, then those of unknown cause; and how many are in intervals.

    The ``candidates`` are not saved, and a model to share has no counts.
    """

    blind: Sequence[Sequence[Stretch]]
    recorded: Sequence[Sequence[float]] = ()
    in_intervals: Sequence[float] = ()
    candidates: Sequence[Candidates] = ()

    @classmethod
    def of(
        cls,
        parts: Sequence[Placed],
        exposure: np.ndarray,
        bins: TimeBins,
        causes: int,
        groups: Groups,
    ) -> tuple[Self, np.ndarray, np.ndarray]:
        """From the events and the known ``exposure`` (group, u, s); with the events and exposure
        that spreading each event evenly over its candidates gives.
        """
        size = sum(exposure.shape[1:]) * exposure[0].size
        require_size(size, "Incomplete events on so many bins", "Use a larger width.")
        events = Placed(
            *(np.concatenate(x) for x in zip(*(vars(x).values() for x in parts), strict=True))
        )
        spread = np.zeros((len(exposure), causes + 1, *exposure.shape[1:]))
        found, blind = [], []
        for group, (known, counts) in enumerate(zip(exposure, spread, strict=True)):
            own = events.take(events.group == group)
            found.append(x := candidates_of(own, 0 * own.row, known, bins.widths))
            stretches = *_between_visits(x, bins, _start_together(own)), *_after_all(x, bins)
            blind.append(sorted(set(stretches)))
            by_cause = np.equal.outer(range(causes + 1), x.each(x.cause))
            counts += x.by_cell(by_cause * x.spread * x.frequency)
        inside = [x.by_cell(_time_inside(x)) for x in found]
        recorded, exposure = spread.sum(axis=(2, 3)), exposure + inside
        labelled = recorded[:, :-1].sum(axis=1, keepdims=True)
        if (lacking := (labelled[:, 0] == 0) & (recorded[:, -1] > 0)).any():
            names = np.array(groups.labels, dtype=object)[lacking]
            where = f" in the groups {listing(names)}" if groups.columns else ""
            raise DataError(
                f"No event{where} has a known cause, so those of unknown cause cannot be shared "
                "out. Merge the groups or widen the ranges."
            )
        shares = recorded[:, :-1] / np.maximum(labelled, 1e-300)
        spread = spread[:, :-1] + shares[..., None, None] * spread[:, -1:]
        result = cls(
            blind,
            recorded.tolist(),
            [float(x.weight @ ~x.exact) for x in found],
            found,
        )
        return result, spread, exposure

    def of_groups(self, positions: Sequence[int]) -> Self:
        return type(self)(*([x[k] for k in positions] if x else () for x in vars(self).values()))

    def to_spec(self) -> dict[str, Any]:
        return {"blind": self.blind, "recorded": self.recorded, "in_intervals": self.in_intervals}

    def is_blind(self, group: int, s: Any) -> Any:
        inside = ((s > a * (1 + 1e-9)) & (s < b * (1 - 1e-9)) for a, b in self.blind[group])
        return sum(inside, np.zeros(np.shape(s), bool))

    def in_words(self, causes: Sequence[Label]) -> str:
        *known, unknown = np.sum(self.recorded, axis=0)
        words = [f"{cause}: {amount(x)}" for cause, x in zip(causes, known, strict=True)]
        words += [f"of unknown cause: {amount(unknown)}"] * bool(unknown)
        timed = sum(self.in_intervals)
        return ", ".join(words) + f" ({amount(timed)} known only to an interval)" * bool(timed)


def _time_inside(events: Candidates) -> np.ndarray:
    """The mean time at risk in each candidate bin, of an event that is spread evenly."""
    left = events.after(events.overlap) + events.overlap / 2
    return events.spread * left * events.frequency


def _start_together(events: Placed) -> bool:
    """Whether most of them came under observation in one bin. If their entries are spread out, so
    are their first intervals, and those show the hazard's course from the start.
    """
    by_bin = np.bincount(events.entry_bin, events.weight, 1)
    return bool(by_bin.max() >= by_bin.sum() / 2)


def _after_all(events: Candidates, bins: TimeBins) -> Iterator[tuple[float, float]]:
    """From the last bin in which anyone was known to be event-free, if intervals go on after it."""
    known = np.flatnonzero(events.exposure.any(axis=0))
    if len(known) and (events.right > known[-1] + 1).any():
        step = round_step((bins.high - bins.low) / 200)
        yield (
            to_step(step * np.ceil(snapped(bins.edges[known[-1] + 1] / step)), step),
            2 * bins.high,
        )


def _between_visits(
    events: Candidates, bins: TimeBins, start_together: bool
) -> Iterator[tuple[float, float]]:
    """For each cause that is mostly seen at visits: up to the first of those, and in long gaps."""
    span, timed = bins.high - bins.low, ~events.exact
    step = round_step(span / 200)  # so that no end is somebody's own time
    # A left end just after the origin is the visit at baseline.
    later = bins.at(events.left) - bins.low > (bins.at(events.right) - bins.low) / 5
    for cause in np.unique(events.cause[timed]):
        own = events.weight * (events.cause == cause)
        if own @ timed < own.sum() / 2:
            continue
        ends = np.append(events.left, events.right)
        weights = np.append(events.weight * timed * later, np.where(timed, events.weight, own))
        order = np.argsort(ends)
        order = order[weights[order] > 0]
        enough = np.clip(FIRST_SHARE * weights.sum(), *FIRST_ENDS)
        first = min(np.cumsum(weights[order]).searchsorted(enough), len(order) - 1)
        times = bins.at(ends[order[first:]])
        gaps = np.column_stack([times[:-1] + REACH * span, times[1:] - REACH * span])
        before = [(bins.low, times[0])] if start_together else []
        for start, end in [*before, *gaps[gaps[:, 0] < gaps[:, 1]]]:
            start, end = to_step(start, step), to_step(step * np.floor(snapped(end / step)), step)
            yield from [(start, end)] * (start < end)
