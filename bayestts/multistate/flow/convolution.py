"""From when people enter a state, and the incidences of its exits, to when they leave it.

Within each step of the time since the origin, people enter at an even rate. An exit's cumulative
incidence is linear between the steps of the stay, and between the times of entry at which it is
known. The integral over the time of entry is then exact, however short the stays are. All its
weights are positive, so nobody leaves who has not entered.
"""

import numpy as np
from scipy import sparse

from .._numbers import step_of

# Half of the steps are equal, and half are equal in log(s + c), with c this share of the range.
SHARE = 0.002


def time_steps(start: float, end: float, count: int) -> np.ndarray:
    """The edges of the steps."""
    shares = np.append(0, np.geomspace(SHARE / 100, 1, 2000))
    position = shares + np.log1p(shares / SHARE) / np.log1p(1 / SHARE)
    return start + (end - start) * np.interp(np.linspace(0, 2, count + 1), position, shares)


class Convolution:
    """At some ``times``, each of which cuts short the step between two ``edges`` that it lies in.

    Incidences are known for some times of ``entry``, at the ends of the steps between ``stays``.
    """

    def __init__(
        self, edges: np.ndarray, times: np.ndarray, entry: np.ndarray, stays: np.ndarray
    ) -> None:
        # A pair is a time and one of the steps up to it.
        self._last = step_of(edges, times)
        time, step = np.nonzero(np.arange(len(edges)) <= self._last[:, None])
        cut, now = step == self._last[time], times[time]
        low, high = edges[step], np.where(cut, now, edges.take(step + 1, mode="clip"))
        self._part = np.where(cut, len(edges) - 1 + time, step)
        self._sum = sparse.csr_array((np.ones(len(time)), (time, np.arange(len(time)))))

        def area(stay: np.ndarray) -> np.ndarray:
            """Up to ``stay``, under each of the ramps that rise from 0 to 1 within a step."""
            inside = np.clip(stay[:, None], stays[:-1], stays[1:]) - stays[:-1]
            return inside**2 / (2 * np.diff(stays)) + np.maximum(stay[:, None] - stays[1:], 0)

        ramps = (area(now - low) - area(now - high)) / np.maximum(high - low, 1e-300)[:, None]
        ramps[(now - high)[:, None] >= stays[1:]] = 1
        along_stay = sparse.coo_array(np.maximum(-np.diff(ramps, axis=1, append=0), 0))
        pair, stay = along_stay.coords
        position = np.interp((low + high) / 2, entry, np.arange(len(entry)))[pair]
        near = np.array([np.floor(position), np.ceil(position)], dtype=np.intp)
        weights = along_stay.data * np.array([1 - position % 1, position % 1])
        self._kernel = sparse.csr_array(
            (weights.ravel(), (np.tile(pair, 2), (stay * len(entry) + near).ravel())),
            (len(time), (len(stays) - 1) * len(entry)),
        )

    def __len__(self) -> int:
        return len(self._last)

    def entrants(self, at_edges: np.ndarray, at_times: np.ndarray) -> np.ndarray:
        """Those of each pair (pair, column), from the shares that have entered by then."""
        parts = np.concatenate([np.diff(at_edges, axis=0), at_times - at_edges[self._last]])
        return parts.reshape(len(parts), -1)[self._part]

    def __call__(self, entrants: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum (time, ...) over the ``entrants`` of some ``values`` (stay, entry, ...)."""
        each = self._kernel @ values.reshape(self._kernel.shape[1], -1)
        each *= entrants
        return (self._sum @ each).reshape(-1, *values.shape[2:])
