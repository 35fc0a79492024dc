"""From the arguments of ``prepare`` and a summary of the records to a grid of bins."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._arguments import finite_number, is_sequence, number_pair
from ..._errors import DataError
from ..._numbers import round_step, to_step
from ...io.columns import listing
from ...records.rounding import ON_STEP, Rounding
from .grid import Bins, Grid, TimeBins, UnequalBins, snapped
from .spacing import Spread, Step
from .summaries import ColumnSummary

DEFAULT_BINS, FEWEST_BINS = 80, 24
# A growing bin's width as a share of its start, and at least as a share of the follow-up.
GROWTH, NARROWEST = 1 / 4, 1 / 4000
# Events at 0 share the first step if that is at most this many times the narrowest bin.
SHORT_STEP = 8
# In a bin that holds more recorded values than this, their spacing no longer matters.
MANY_STEPS = 12
# If the range of u holds this many recorded values, half their spacing is of no account.
FINE_VALUES = 120
Pair = tuple[float, float]


@dataclass(frozen=True)
class BinChoice:
    """The checked arguments of ``prepare`` that concern the bins."""

    two_scales: bool
    du: float | None
    ds: float | None
    u_range: Pair | None
    s_range: Pair | None
    open_group: Pair | None
    s_edges: UnequalBins | None = None

    @classmethod
    def of(
        cls, two_scales: bool, width: Any, u_range: Any, s_range: Any, open_group: Any, s_edges: Any
    ) -> Self:
        if not two_scales and (u_range is not None or open_group is not None):
            raise DataError("u_range and open_group need a second time scale: give u= or t=.")
        if is_sequence(width):
            if not two_scales:
                raise DataError(f"With one time scale, width is one number, not {width!r}.")
            if len(width) != 2:
                raise DataError(f"width must be a pair (du, ds), not {width!r}.")
        else:
            width = width, None if two_scales and s_edges is not None else width
        du, ds = (None if x is None else finite_number(x, "width", positive=True) for x in width)
        ranges = {"u_range": u_range, "s_range": s_range, "open_group": open_group}
        u_range, s_range, open_group = (_range(value, name) for name, value in ranges.items())
        if s_edges is not None:
            s_edges = unequal_bins(s_edges, "s_edges")
            if ds is not None or s_range not in (None, (s_edges.low, s_edges.high)):
                raise DataError(
                    "s_edges sets the bins of s and their range. Leave out s_range and the "
                    "width along s; with two time scales, one width is that along u."
                )
            s_range = s_edges.low, s_edges.high
        return cls(two_scales, du, ds, u_range, s_range, open_group, s_edges)

    @property
    def has_own_s_bins(self) -> bool:
        return self.ds is not None or self.s_edges is not None

    def grid(
        self, summary: ColumnSummary, rounding: Rounding, step: Step, finest: Pair, start: float
    ) -> Grid:
        """``step`` is the spacing of the recorded times. Nobody is at risk before ``start``."""
        s = self._s_bins(summary.s, rounding, step, finest, start)
        if not self.two_scales:
            return Grid(None, s)
        if self.open_group is None or self.excludes_open_group:
            grid = Grid(self._u_bins(summary.u), s)
        else:
            grid = self._open_grid(summary.u, s, *self.open_group)
        assert grid.u is not None
        return replace(grid, u_offset=_offset_in_bins(grid.u, summary.u))

    @property
    def excludes_open_group(self) -> bool:
        """Whether ``u_range`` ends where the open group starts, or before."""
        return bool(self.open_group and self.u_range and self.u_range[1] <= self.open_group[0])

    def _s_bins(
        self, spread: Spread, rounding: Rounding, step: Step, finest: Pair, start: float
    ) -> TimeBins:
        if self.s_edges is not None:
            return self.s_edges
        last = max(spread.high, float(rounding.at_ends_of_steps(np.array(spread.high))))
        equal = self._equal_s_bins(spread, start, last)
        if self.ds is not None:
            return equal
        # Up to the last exit the bins scale with the time unit. An empty one ends on a round time.
        if self.s_range is not None:
            last, end = rounding.whole_steps_within(*self.s_range)[1], equal.limit
        elif rounding.step and rounding.end:
            last, end = rounding.end, equal.high
        else:
            last, end = _whole_steps(last, step), _whole_steps(equal.high, step)
        if last <= equal.low:
            raise DataError(f"s_range={self.s_range} holds no whole step of the times. Widen it.")
        first = [equal.low]
        if rounding.instant is not None and equal.low == 0:
            first.append(_end_of_instant(rounding.instant, last, step))
        return _grown(first, last, end, step, finest=finest)

    def _equal_s_bins(self, spread: Spread, start: float, last: float) -> Bins:
        if self.s_range is not None:
            span = self.s_range[1] - self.s_range[0]
            return Bins(*self.s_range, self.ds or _round_width(span, spread, fits=span))
        if last <= start:
            raise DataError("Nobody has any time at risk: every value of s is 0, or the entry.")
        width = self.ds or _round_width(last - start, spread)
        if self.ds is None:
            return Bins(start, width * float(np.ceil(snapped(last / width))), width)
        count = max(1.0, float(np.ceil(snapped((last - start) / width))))
        return Bins(start, start + width * count, width)

    def _u_bins(self, spread: Spread) -> Bins:
        if self.u_range is not None:
            span = self.u_range[1] - self.u_range[0]
            return Bins(*self.u_range, self.du or _round_width(span, spread, fits=span))
        if spread.high - spread.low <= 1e-9 * spread.high:
            raise DataError(
                f"u has only one value ({spread.high:g}), so there is only one time scale. Leave "
                "out u= and t=."
            )
        width = self.du or _round_width(spread.high - spread.low, spread)
        first, last = np.floor(snapped(np.array([spread.low, spread.high]) / width)).tolist()
        return Bins(first * width, (last + 1) * width, width)

    def _open_grid(self, spread: Spread, s: TimeBins, start: float, end: float) -> Grid:
        low, high = self.u_range or (spread.low, end)
        if low >= start:
            raise DataError(
                f"Nobody has u below open_group={self.open_group}: there is nothing to ungroup it "
                "from. Check the unit of u and u_range."
            )
        if high < end:
            raise DataError(
                f"u_range={self.u_range} ends inside open_group={self.open_group}. End it at "
                f"{end:g} to keep the group, or at {start:g} to leave it out."
            )
        fits = [end - start, *([start - low] if self.u_range else [])]
        width = self.du or _round_width(high - low, spread, fits=fits)
        if self.u_range is None:
            low = start - width * float(np.ceil(snapped((start - low) / width)))
        bins = Bins(low, high, width)
        first, stop = bins.position(np.array([start, end])).tolist()
        if not (first.is_integer() and stop.is_integer()):
            raise DataError(
                f"open_group={self.open_group} must start and end on edges of the u bins ({bins}). "
                "Change width, u_range or the group's upper limit."
            )
        return Grid(bins, s, (int(first), int(stop)))


def round_start(first_entry: float, usual_entry: float, last: float) -> float:
    """Where the bins start: at a round time just before the first entry, which is somebody's own,
    or at that entry itself if it is the usual one.
    """
    if not 0 < first_entry < min(usual_entry, last):
        return first_entry
    step = round_step(min((last - first_entry) / 100, usual_entry - first_entry))
    return to_step(step * np.floor(snapped(first_entry / step)), step)


def finer_bins(bins: TimeBins, rounding: Rounding, step: Step) -> UnequalBins:
    """Bins for the checks: about half as wide as the default ones, unless that splits a step."""
    last = rounding.whole_steps_within(bins.low, bins.limit)[1]
    first = [bins.low]
    if rounding.instant is not None and bins.low < rounding.first_bin < last:
        first.append(rounding.first_bin)
    return _grown(first, last, bins.limit, step, fineness=2)


def _end_of_instant(instant: float, last: float, step: Step) -> float:
    """Of the bin for the events that happened at once. It is a round time or a whole step."""
    short = round_step(last * NARROWEST)
    if step.size and step.size <= SHORT_STEP * short:
        return _whole_steps(max(short, instant, step.size), step)
    return max(short, to_step(2 * instant, short))


def _grown(
    first: list[float],
    last: float,
    end: float,
    step: Step,
    fineness: int = 1,
    finest: Pair = (0, 0),
) -> UnequalBins:
    """After the ``first`` edges: the rest of that step, bins that grow up to ``last``, and an empty
    one up to ``end``.
    """
    edges, rest = list(first), _whole_steps(first[-1], step)
    if rest - first[-1] > max(ON_STEP * step.size, (last - first[0]) * NARROWEST) and rest < last:
        edges.append(rest)
    edges += growing_bins(edges[-1], last, step, fineness, finest).breaks[1:]
    if snapped((end - last) / (last - edges[-2])) > 0:
        edges.append(end)
    return UnequalBins(tuple(edges))


def unequal_bins(edges: Any, name: str) -> UnequalBins:
    """A user's edges of the bins of s."""
    if not is_sequence(edges) and not isinstance(edges, range):
        raise DataError(f"{name} must be a list of increasing times, not {edges!r}.")
    values = [finite_number(x, f"Each of {name}") for x in edges]
    if len(values) < 2 or values[0] < 0 or np.diff(values).min() <= 1e-9 * values[-1]:
        raise DataError(
            f"{name} must be two or more increasing times from 0 or later, not {listing(values)}."
        )
    return UnequalBins(tuple(values))


def growing_bins(
    low: float, high: float, step: Step, fineness: int = 1, finest: Pair = (0, 0)
) -> UnequalBins:
    """Bins that start narrow and grow with s, as a hazard changes fastest near the origin.

    Each holds whole steps: a bin that no recorded time can fall in looks like a hazard of zero.
    The first and the last are no narrower than ``finest``, if that leaves enough of them.
    """
    narrowest, widest = (high - low) * np.array([NARROWEST, 1 / DEFAULT_BINS]) / fineness
    widest = max(widest, min(finest[1], (high - low) / FEWEST_BINS))
    narrowest = max(narrowest, min(finest[0], widest))
    edges = [low]
    while True:
        start = edges[-1]
        width = np.clip(start * GROWTH / fineness, narrowest, widest)
        if step.size:
            limits = np.ceil(snapped(np.array([narrowest, widest]) / step.size))
            width = step.size * np.clip(np.ceil(snapped(width / step.size - 0.5)), *limits)
        elif width == widest:
            width = (high - start) / np.ceil(snapped((high - start) / width))
        end = _whole_steps(start + width, step)
        if snapped((high - end) / max(width / 2, (1 - ON_STEP) * step.size)) < 1:
            return UnequalBins((*edges, high))
        edges.append(end)


def _whole_steps(time: float, step: Step) -> float:
    """The first edge between two steps at or after ``time``."""
    if step.size:
        time = step.slack + step.size * np.ceil(snapped((time - step.slack) / step.size))
    return float(f"{time:.14g}")


def _range(value: Any, name: str) -> Pair | None:
    if value is None:
        return None
    low, high = number_pair(value, name, "(low, high)")
    if not low < high:
        raise DataError(f"{name} must be (low, high) with low < high, not {value!r}.")
    if name == "s_range" and low < 0:
        raise DataError(f"s_range={value!r} starts before the origin. Start it at 0 or later.")
    return low, high


def _offset_in_bins(bins: Bins, spread: Spread) -> float:
    """The mean of the values that a bin can hold, less its midpoint.

    With values a ``step`` apart, the first of them ``lead`` steps above the lower edge, that is
    ``step * (lead - 1 / 2)`` however many the bin holds.
    """
    step = spread.resolution()
    if step * FINE_VALUES <= spread.high - spread.low or snapped(bins.width / step) % 1:
        return 0.0
    lead = round(float((spread.low - bins.low) / step), 6) % 1
    return step * (lead - 0.5)


def _round_width(span: float, spread: Spread, fits: Any = ()) -> float:
    """A round width that gives up to ``DEFAULT_BINS`` bins and goes evenly into ``fits``.

    It is a multiple of the step that the data were recorded in. Otherwise bins would hold two
    and three months in turn, which looks like noise in the hazard.
    """
    step, lengths = spread.resolution(), np.atleast_1d(fits)
    least = max(span / DEFAULT_BINS, min(step, span)) * (1 - 1e-9)
    exponent = math.floor(math.log10(least))
    rounds = [float(f"{m}e{e}") for e in (exponent, exponent + 1) for m in (1, 2, 2.5, 5)]
    options = [width for width in rounds if least <= width <= 2.6 * least]
    if step:
        options += [step * (math.ceil(least / step) + more) for more in range(8)]
    for width in options:
        in_step = (
            not step or width > MANY_STEPS * step or abs(width / step - round(width / step)) < 1e-6
        )
        if in_step and not (snapped(lengths / width) % 1).any():
            return width
    return float(lengths[0] / max(1, lengths[0] // least)) if lengths.size else options[0]
