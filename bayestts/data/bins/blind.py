"""The *blind* stretches of s, of which events that were seen only at visits tell nothing.

Intervals show how many events happened between two visits, but not when. So the hazard's course
before the first visits, in a long gap between visits, or after the last survivor was seen comes
from the prior. Results at such times are flagged.

The stretches are saved even with a fit that is shared without its data. Their ends are therefore
rounded, so that none is somebody's own time.
"""

import numpy as np

from ..._numbers import round_step, to_step
from ...likelihoods.candidates import Candidates
from .grid import TimeBins, snapped

# The visits start to tell once this share of the intervals' ends has passed,
FIRST_SHARE = 0.025
# but not before this many have,
FEWEST_FIRST_ENDS = 3
# and at the latest when this many have.
MOST_FIRST_ENDS = 25
# They tell nothing further than this share of the range of s from any end.
REACH = 1 / 8
# A left end is the visit at baseline unless it is later than the right end divided by this.
BASELINE_RATIO = 5
# The ends of a stretch are rounded to a step of at most the range of s divided by this.
ROUND_ENDS = 200

Stretch = tuple[float, float]


def blind_stretches(events: Candidates, bins: TimeBins, *, start_together: bool) -> list[Stretch]:
    """One group's stretches (start, end), in order. They may overlap.

    If people do not ``start_together``, their first intervals are spread out too, and those show
    the hazard's course from the start.
    """
    step = round_step((bins.high - bins.low) / ROUND_ENDS)
    stretches = set(_after_last_survivor(events, bins, step))
    for cause in _causes_seen_at_visits(events):
        times = _telling_times(events, cause, bins)
        unrounded = _long_gaps(times, reach=REACH * (bins.high - bins.low))
        if start_together:
            unrounded.append((bins.low, times[0]))
        for start, end in unrounded:
            round_start = to_step(start, step)
            round_end = to_step(step * np.floor(snapped(end / step)), step)
            if round_start < round_end:
                stretches.add((round_start, round_end))
    return sorted(stretches)


def _causes_seen_at_visits(events: Candidates) -> list[int]:
    """The causes of which at least half the events lie in intervals."""
    in_interval = ~events.exact
    causes = []
    for cause in np.unique(events.cause[in_interval]):
        weight = np.where(events.cause == cause, events.weight, 0.0)
        if weight @ in_interval >= weight.sum() / 2:
            causes.append(cause)
    return causes


def _telling_times(events: Candidates, cause: int, bins: TimeBins) -> np.ndarray:
    """The sorted times that tell of the course of one cause's hazard.

    They are the visits, which the ends of any cause's intervals show, and this cause's exact
    events. The visit at baseline does not count, and nor do the first few stray ends.
    """
    in_interval = ~events.exact
    left_since_start = bins.at(events.left) - bins.low
    right_since_start = bins.at(events.right) - bins.low
    is_after_baseline = left_since_start > right_since_start / BASELINE_RATIO
    left_weights = np.where(in_interval & is_after_baseline, events.weight, 0.0)
    right_weights = np.where(in_interval | (events.cause == cause), events.weight, 0.0)

    ends = np.append(events.left, events.right)
    weights = np.append(left_weights, right_weights)
    order = np.argsort(ends)
    order = order[weights[order] > 0]
    enough = np.clip(FIRST_SHARE * weights.sum(), FEWEST_FIRST_ENDS, MOST_FIRST_ENDS)
    first = min(np.cumsum(weights[order]).searchsorted(enough), len(order) - 1)
    return bins.at(ends[order[first:]])


def _long_gaps(times: np.ndarray, reach: float) -> list[Stretch]:
    """The stretches between sorted ``times`` that are further than ``reach`` from any of them."""
    starts = times[:-1] + reach
    ends = times[1:] - reach
    is_long = starts < ends
    return list(zip(starts[is_long], ends[is_long], strict=True))


def _after_last_survivor(events: Candidates, bins: TimeBins, step: float) -> list[Stretch]:
    """All after the last bin in which anyone was known to be event-free, if intervals go on."""
    with_survivors = np.flatnonzero(events.exposure.any(axis=0))
    if not len(with_survivors):
        return []
    last_edge = with_survivors[-1] + 1
    if not (events.right > last_edge).any():
        return []
    start = to_step(step * np.ceil(snapped(bins.edges[last_edge] / step)), step)
    return [(start, 2 * bins.high)]  # an end well beyond the bins
