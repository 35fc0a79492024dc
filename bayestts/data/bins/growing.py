"""The default bins of s, which start narrow and grow, as a hazard changes fastest near the origin.

If times were recorded in steps, such as months, every bin holds whole steps: a bin that no
recorded time can fall in would look like a hazard of zero. Events that happened *at once*, at
time 0, get a short first bin. The checks of a fit use bins of the same kind, but finer.
"""

from typing import NamedTuple

import numpy as np

from ..._numbers import round_step, to_step
from ...records.rounding import ON_STEP, Rounding
from .equal import DEFAULT_BINS
from .grid import TimeBins, UnequalBins, snapped
from .spacing import Step

# A growing bin's width, as a share of the time at which it starts.
GROWTH = 1 / 4
# Its least width, as a share of the follow-up. Its greatest is 1 / DEFAULT_BINS of that.
NARROWEST = 1 / 4000
# Long intervals make the bins wider, but no wider than the follow-up divided by this.
FEWEST_BINS = 24
# Events at 0 share the first step if that is at most this many times the narrowest bin.
SHORT_STEP = 8
# The bins of the checks are this many times as fine as the default ones.
FINENESS_OF_CHECKS = 2


class LeastWidths(NamedTuple):
    """The narrowest bins that the data could tell apart, ``early`` and ``late`` in follow-up."""

    early: float = 0.0
    late: float = 0.0


# With exact times, the data set no limit.
ANY_WIDTH = LeastWidths()


def default_bins(
    *,
    start: float,
    last_exit: float,
    end: float,
    instant: float | None,
    step: Step,
    least: LeastWidths,
) -> UnequalBins:
    """Bins that grow from ``start`` to ``last_exit``, and an empty one up to any later ``end``.

    ``instant`` is the recorded time of any events that happened at once.
    """
    first_edges = [start]
    if instant is not None and start == 0:
        first_edges.append(_end_of_first_bin(instant, last_exit, step))
    return _continued(first_edges, last_exit=last_exit, end=end, step=step, least=least)


def finer_bins(bins: TimeBins, rounding: Rounding, step: Step) -> UnequalBins:
    """Bins for the checks: about half as wide as the default ones, unless that splits a step."""
    _, last_exit = rounding.whole_steps_within(bins.low, bins.limit)
    first_edges = [bins.low]
    if rounding.instant is not None and bins.low < rounding.first_bin < last_exit:
        first_edges.append(rounding.first_bin)
    return _continued(
        first_edges, last_exit=last_exit, end=bins.limit, step=step, fineness=FINENESS_OF_CHECKS
    )


def growing_bins(
    low: float, high: float, step: Step, fineness: int = 1, least: LeastWidths = ANY_WIDTH
) -> UnequalBins:
    """Bins from ``low`` to ``high``, each a share of its start wide, within limits.

    A ``fineness`` of 2 halves their widths. The first and the last bins are no narrower than
    ``least`` says, if that leaves enough of them.
    """
    span = high - low
    widest = span * (1 / DEFAULT_BINS) / fineness
    widest = max(widest, min(least.late, span / FEWEST_BINS))
    narrowest = span * NARROWEST / fineness
    narrowest = max(narrowest, min(least.early, widest))
    edges = [low]
    while True:
        start = edges[-1]
        width = np.clip(start * GROWTH / fineness, narrowest, widest)
        if step.size:
            fewest_steps, most_steps = np.ceil(snapped(np.array([narrowest, widest]) / step.size))
            nearest_steps = np.ceil(snapped(width / step.size - 0.5))
            width = step.size * np.clip(nearest_steps, fewest_steps, most_steps)
        elif width == widest:  # the bins have stopped growing, and share the rest equally
            width = (high - start) / np.ceil(snapped((high - start) / width))
        end = next_edge_of_step(start + width, step)
        # A remainder of less than half a bin, or than a step, joins this bin.
        least_remainder = max(width / 2, (1 - ON_STEP) * step.size)
        if snapped((high - end) / least_remainder) < 1:
            return UnequalBins((*edges, high))
        edges.append(end)


def next_edge_of_step(time: float, step: Step) -> float:
    """The first edge between two steps at or after ``time``. Without steps it is that time."""
    if step.size:
        time = step.slack + step.size * np.ceil(snapped((time - step.slack) / step.size))
    return float(f"{time:.14g}")  # without the rounding errors in its last digits


def _end_of_first_bin(instant: float, last_exit: float, step: Step) -> float:
    """Where the bin of the events that happened at once ends: at a round time or a whole step."""
    narrowest = round_step(last_exit * NARROWEST)
    if step.size and step.size <= SHORT_STEP * narrowest:
        return next_edge_of_step(max(narrowest, instant, step.size), step)
    # Twice the time that stands in for 0, so that those events lie near the middle of the bin.
    return max(narrowest, to_step(2 * instant, narrowest))


def _continued(
    first_edges: list[float],
    *,
    last_exit: float,
    end: float,
    step: Step,
    fineness: int = 1,
    least: LeastWidths = ANY_WIDTH,
) -> UnequalBins:
    """Continue the ``first_edges`` with a bin for the rest of their step, with bins that grow up
    to ``last_exit``, and with an empty one up to ``end``. The first and last only where needed.
    """
    edges = list(first_edges)
    end_of_step = next_edge_of_step(edges[-1], step)
    negligible = max(ON_STEP * step.size, (last_exit - edges[0]) * NARROWEST)
    if end_of_step - edges[-1] > negligible and end_of_step < last_exit:
        edges.append(end_of_step)
    edges += growing_bins(edges[-1], last_exit, step, fineness, least).breaks[1:]
    last_width = last_exit - edges[-2]
    if snapped((end - last_exit) / last_width) > 0:
        edges.append(end)
    return UnequalBins(tuple(edges))
