"""From the incidence of an exit after each time of entry, to its mean over a step of entry.

Within a step [a, b] of the time since the origin, people enter at an even rate. By the time t, the
share of them who have taken the exit is

    G = 1 / (b - a)  integral from a to b of  F(v, t - v) dv,

where F(v, d) is its CIF after entering at v and staying for d. That is known on a table, and is
taken as linear in d between the table's edges. So it is a sum of *ramps*, each rising from 0 to 1
within one step of d, whose integrals are exact however short the stays are. In v it is taken at the
middle of the step, between the table's two nearest times of entry. All weights are positive, so
nobody leaves who has not entered.
"""

import numpy as np
from scipy import sparse

from ..._numbers import batches, step_of

# The pairs whose weights are held at once, before the zeros among them are left out.
PAIRS_PER_BATCH = 1024


class Pairs:
    """Each of some ``times`` with each step of entry up to it, in that order.

    The steps lie between the ``edges``. A time's last step is *cut*: it ends at that time.

    Attributes
    ----------
    time, step : (pair,)
        Their positions.
    cut : (time,)
        The position of each time's last pair.
    """

    def __init__(self, edges: np.ndarray, times: np.ndarray) -> None:
        last_step = step_of(edges, times)
        self.time, self.step = np.nonzero(np.arange(len(edges)) <= last_step[:, None])
        self.cut = np.cumsum(last_step + 1) - 1
        now = times[self.time]
        step_ends = edges.take(self.step + 1, mode="clip")
        step_ends[self.cut] = times
        self.middle = (edges[self.step] + step_ends) / 2
        self.shortest_stay = now - step_ends
        self.longest_stay = now - edges[self.step]
        self._adder = sparse.csr_array(
            (np.ones(len(now), np.float32), (self.time, np.arange(len(now)))),
            (len(times), len(now)),
        )

    def totals(self, by_pair: np.ndarray) -> np.ndarray:
        """Add up some values (pair, column) for each time."""
        return self._adder @ by_pair

    def weights(self, entries: np.ndarray, stays: np.ndarray) -> sparse.csr_array:
        """The matrix that gives G by pair from F, which is flattened from (stay, entry).

        F is known at the times of ``entries``, and at the ends of the steps between ``stays``.
        """
        by_batch = [
            sparse.coo_array(
                _along_stay(self.shortest_stay[batch], self.longest_stay[batch], stays)
            )
            for batch in batches(max(len(self.time), 1), PAIRS_PER_BATCH)
        ]
        along_stay = sparse.vstack(by_batch, format="coo")
        pair, stay = along_stay.coords
        position = np.interp(self.middle, entries, np.arange(len(entries)))[pair]
        neighbours = np.array([np.floor(position), np.ceil(position)], dtype=np.intp)
        weights = along_stay.data * np.array([1 - position % 1, position % 1])
        columns = stay * len(entries) + neighbours
        shape = (len(self.time), (len(stays) - 1) * len(entries))
        return sparse.csr_array((weights.ravel(), (np.tile(pair, 2), columns.ravel())), shape)


def _along_stay(shortest: np.ndarray, longest: np.ndarray, stays: np.ndarray) -> np.ndarray:
    """The weights (pair, stay) of F at the steps' ends: each ramp's mean less the next one's."""

    def area_under_ramps(until: np.ndarray) -> np.ndarray:
        rising = np.clip(until[:, None], stays[:-1], stays[1:]) - stays[:-1]
        return rising**2 / (2 * np.diff(stays)) + np.maximum(until[:, None] - stays[1:], 0)

    means = area_under_ramps(longest) - area_under_ramps(shortest)
    means /= np.maximum(longest - shortest, 1e-300)[:, None]
    means[shortest[:, None] >= stays[1:]] = 1  # exactly, so that most weights are 0
    return np.maximum(-np.diff(means, axis=1, append=0), 0)
