"""From the arguments of ``prepare`` and a summary of the records to a grid of bins.

This file checks the arguments and decides which kind of bins each time scale gets. ``equal`` and
``growing`` then make them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import as_list, finite_number, is_sequence, number_pair
from ..._errors import DataError
from ..._numbers import round_step, to_step
from ...io.columns import listing
from ...records.rounding import Rounding
from .entry import UBins
from .equal import DEFAULT_BINS, Range, equal_s_bins, offset_in_bins, u_bins, u_bins_with_open_group
from .grid import Bins, Grid, TimeBins, UnequalBins, snapped
from .growing import LeastWidths, default_bins, next_edge_of_step
from .spacing import Spread, Step
from .summaries import ColumnSummary

# A late start of the bins is rounded to a step of at most the follow-up divided by this.
ROUND_STARTS = 100
# Coarse bins are at most this many along u, and grow to the follow-up divided by this along s.
# Each segment of the default splines then still has about two.
COARSE_U_BINS = 30
COARSE_S_BINS = 40

# The argument ``width``: one number for both time scales, or one each for u and s.
Width = float | tuple[float | None, float | None] | None


@dataclass(frozen=True)
class BinChoice:
    """The checked arguments of ``prepare`` that concern the bins. None leaves a choice to the data.

    ``du`` and ``ds`` are the widths along u and s. A model of several states also sets the
    ``start`` of the bins of s and the ``u_bins``, and asks for fewer bins if it ``is_coarse``.
    """

    two_scales: bool
    du: float | None
    ds: float | None
    u_range: Range | None
    s_range: Range | None
    open_group: Range | None
    s_edges: UnequalBins | None = None
    start: float | None = None
    u_bins: UBins | None = None
    is_coarse: bool = False

    @classmethod
    def of(
        cls,
        two_scales: bool,
        width: Width,
        u_range: Range | None,
        s_range: Range | None,
        open_group: Range | None,
        s_edges: ArrayLike | None,
    ) -> Self:
        """Check the user's arguments, each alone and against the others."""
        for name, limits in {"u_range": u_range, "open_group": open_group}.items():
            if limits is not None and not two_scales:
                raise DataError(f"{name} needs a second time scale. Give u=, or leave out {name}.")
        du, ds = _checked_widths(width, two_scales=two_scales, has_s_edges=s_edges is not None)
        u_range = _checked_range(u_range, "u_range")
        s_range = _checked_range(s_range, "s_range")
        open_group = _checked_range(open_group, "open_group")
        s_bins = None
        if s_edges is not None:
            s_bins = unequal_bins(s_edges, "s_edges")
            range_of_edges = (s_bins.low, s_bins.high)
            if ds is not None or s_range not in (None, range_of_edges):
                raise DataError(
                    "s_edges sets the bins of s and their range. Leave out s_range and the "
                    "width along s; with two time scales, one width is that along u."
                )
            s_range = range_of_edges
        return cls(
            two_scales=two_scales,
            du=du,
            ds=ds,
            u_range=u_range,
            s_range=s_range,
            open_group=open_group,
            s_edges=s_bins,
        )

    @property
    def has_own_s_bins(self) -> bool:
        """Whether the user chose the bins of s, by their width or their edges."""
        return self.ds is not None or self.s_edges is not None

    @property
    def excludes_open_group(self) -> bool:
        """Whether ``u_range`` ends where the open group starts, or before."""
        if self.open_group is None or self.u_range is None:
            return False
        return self.u_range[1] <= self.open_group[0]

    def grid(
        self,
        summary: ColumnSummary,
        rounding: Rounding,
        step: Step,
        least: LeastWidths,
        start: float,
    ) -> Grid:
        """The bins of both time scales.

        The default bins of s hold whole multiples of ``step``, are no narrower than ``least``
        says, and begin at ``start``, before which nobody is at risk.
        """
        if self.start is not None:
            start = self.start
        if self.is_coarse:
            least = least._replace(late=max(least.late, (summary.s.high - start) / COARSE_S_BINS))
        s = self._s_bins(summary.s, rounding, step, least, start)
        if not self.two_scales:
            return Grid(u=None, s=s)
        if self.u_bins is not None:
            bins, shift = self.u_bins
            offset = offset_in_bins(bins, summary.u) if isinstance(bins, Bins) else 0.0
            return Grid(u=bins, s=s, u_offset=offset, u_shift=shift)
        if self.open_group is None or self.excludes_open_group:
            u = self.default_u_bins(summary.u)
            open_rows = None
        else:
            u, open_rows = u_bins_with_open_group(summary.u, self.du, self.u_range, self.open_group)
        return Grid(u=u, s=s, open=open_rows, u_offset=offset_in_bins(u, summary.u))

    def default_u_bins(self, u: Spread) -> Bins:
        """The equal bins of these values of u, without an open group."""
        return u_bins(u, self.du, self.u_range, COARSE_U_BINS if self.is_coarse else DEFAULT_BINS)

    def _s_bins(
        self, exits: Spread, rounding: Rounding, step: Step, least: LeastWidths, start: float
    ) -> TimeBins:
        """The user's edges, or equal bins of the user's width, or by default bins that grow."""
        if self.s_edges is not None:
            return self.s_edges
        # A time that was rounded down may lie as late as the end of its step.
        last_exit = max(exits.high, float(rounding.at_ends_of_steps(np.array(exits.high))))
        equal = equal_s_bins(
            exits, start=start, last_exit=last_exit, width=self.ds, s_range=self.s_range
        )
        if self.ds is not None:
            return equal

        # The default bins grow up to the last exit, so that they scale with the unit of time. An
        # empty one then takes the range to the round time at which equal bins would have ended.
        if self.s_range is not None:
            _, last_exit = rounding.whole_steps_within(*self.s_range)
            end = equal.limit
        elif rounding.step and rounding.end:
            last_exit = rounding.end
            end = equal.high
        else:
            last_exit = next_edge_of_step(last_exit, step)
            end = next_edge_of_step(equal.high, step)
        if last_exit <= equal.low:
            raise DataError(f"s_range={self.s_range} holds no whole step of the times. Widen it.")
        return default_bins(
            start=equal.low,
            last_exit=last_exit,
            end=end,
            instant=rounding.instant,
            step=step,
            least=least,
        )


def round_start(*, first_entry: float, median_entry: float, last_exit: float) -> float:
    """Where the bins start if everyone enters late.

    That is a round time just before the first entry, which is one person's own time. If most
    people share that entry, it is the entry itself.
    """
    if not 0 < first_entry < min(median_entry, last_exit):
        return first_entry
    step = round_step(min((last_exit - first_entry) / ROUND_STARTS, median_entry - first_entry))
    return to_step(step * np.floor(snapped(first_entry / step)), step)


def unequal_bins(edges: ArrayLike, name: str) -> UnequalBins:
    """Check a user's edges of bins. ``name`` says in a message where they came from."""
    if not is_sequence(edges) and not isinstance(edges, range):
        raise DataError(f"{name} must be a list of increasing times, not {edges!r}.")
    times = [finite_number(edge, f"Each of {name}") for edge in as_list(edges)]
    if len(times) < 2 or times[0] < 0 or np.diff(times).min() <= 1e-9 * times[-1]:
        raise DataError(
            f"{name} must be two or more increasing times from 0 or later, not {listing(times)}."
        )
    return UnequalBins(tuple(times))


def _checked_widths(
    width: Width, *, two_scales: bool, has_s_edges: bool
) -> tuple[float | None, float | None]:
    """The argument ``width`` as the widths along u and s."""
    if is_sequence(width):
        if not two_scales:
            raise DataError(f"With one time scale, width is one number, not {width!r}.")
        widths = as_list(width)
        if len(widths) != 2:
            raise DataError(f"width must be a pair (du, ds), not {width!r}.")
    elif two_scales and has_s_edges:
        widths = [width, None]
    else:
        widths = [width, width]
    du, ds = (
        None if value is None else finite_number(value, "width", positive=True) for value in widths
    )
    return du, ds


def _checked_range(value: Range | None, name: str) -> Range | None:
    if value is None:
        return None
    low, high = number_pair(value, name, "(low, high)")
    if not low < high:
        raise DataError(f"{name} must be (low, high) with low < high, not {value!r}.")
    if name == "s_range" and low < 0:
        raise DataError(f"s_range={value!r} starts before the origin. Start it at 0 or later.")
    return low, high
