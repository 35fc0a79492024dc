"""What an excess hazard means among people who also die of the background.

With the fit's net survival S and the life table's expected survival E, the crude quantities are

    overall survival                    E S
    probability of dying of the excess  F = integral of E d(1 - S)
    ... and of the background           E(start) - E S - F
    time lost to each of the two        the area under its probability
    life lost                           integral of E (1 - S) ds

All of them are linear in E. So people who share an S can be added up first, and E(start), which is
1 for one person, is then their total weight.
"""

import numpy as np

from .._numbers import step_of
from .integrals import subdivided

# The longest step of integration, in years.
MAX_STEP = 1.0
# In a follow-up of more than this many such steps, the longest is this part of the follow-up.
MOST_STEPS = 200


class CrudeIntegrals:
    """Simpson's rule from ``given`` to each of the ``times``, with S and E known at the ``nodes``.

    The steps are a fit's own, between its ``edges``, so that an answer does not depend on which
    others are asked for. Each time then has a last, shorter step of its own. Along the axis *step*,
    all the whole steps come first, and then those last ones. The nodes are their ends and middles.
    """

    def __init__(self, edges: np.ndarray, given: float, times: np.ndarray) -> None:
        longest_step = max(MAX_STEP, edges[-1] / MOST_STEPS)
        edges = subdivided(edges, np.ceil(np.diff(edges) / longest_step))
        edges = np.append(given, edges[(edges > given) & (edges < times.max())])
        self._whole_steps = len(edges) - 1
        self._steps_before_times = step_of(edges, times)
        start = np.append(edges[:-1], edges[self._steps_before_times])
        end = np.append(edges[1:], times)
        self._widths = (end - start)[:, None]
        self.nodes, places = np.unique([start, (start + end) / 2, end], return_inverse=True)
        self._start_middle_end = places.reshape(3, -1)

    def values(self, quantity: str, expected: np.ndarray, net: np.ndarray) -> np.ndarray:
        """Return a crude quantity (layer, line, time, draw), from E and S (line, node, draw)."""
        # E and S at each step's start (0), middle (1) and end (2).
        e0, e1, e2 = (expected[:, place] for place in self._start_middle_end)
        s0, s1, s2 = (net[:, place] for place in self._start_middle_end)
        everyone = expected[:, :1]
        alive = (e2 * s2)[:, self._whole_steps :]
        if quantity == "overall_survival":
            return alive[None]
        if quantity == "life_lost":
            return self._area(e0 * (1 - s0), e1 * (1 - s1), e2 * (1 - s2))[None]

        # The integral of E d(1 - S) over each step is exact where both are parabolas.
        early_fall = s0 - s1
        late_fall = s1 - s2
        gains = (3 * e0 + 4 * e1 - e2) / 6 * early_fall + (3 * e2 + 4 * e1 - e0) / 6 * late_fall
        if quantity == "crude_cif":
            excess = self._sum_to_times(gains)
            total = everyone - alive
        else:
            # Simpson's rule needs F at the middle too, so this is the same over the first half.
            early_gains = (6 * e0 + 7 * e1 - e2) / 12 * early_fall + (e1 - e0) / 12 * late_fall
            at_start = self._sum_of_earlier(gains)
            excess = self._area(at_start, at_start + early_gains, at_start + gains)
            total = self._area(everyone - e0 * s0, everyone - e1 * s1, everyone - e2 * s2)
        return np.stack([excess, total - excess])

    def _area(self, start: np.ndarray, middle: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the area up to each time, under a curve that has these values in each step."""
        return self._sum_to_times((start + 4 * middle + end) * (self._widths / 6))

    def _sum_to_times(self, increments: np.ndarray) -> np.ndarray:
        """Add up ``increments`` (line, step, draw) to each of the times: (line, time, draw)."""
        return (self._sum_of_earlier(increments) + increments)[:, self._whole_steps :]

    def _sum_of_earlier(self, increments: np.ndarray) -> np.ndarray:
        """Return, for each step of (line, step, draw), the sum over the whole steps before it."""
        sums = np.zeros((len(increments), self._whole_steps + 1, increments.shape[-1]))
        np.cumsum(increments[:, : self._whole_steps], axis=1, out=sums[:, 1:])
        return sums[:, np.append(np.arange(self._whole_steps), self._steps_before_times)]
