"""The present stay of those who are in a state at some time t, whenever they entered it.

They are a mixture: some have been there from the start, and the others entered in one of the steps
before t. With L_k(s) the share of everyone who is among those and has moved on to k by s, and P the
share who are there at t, the CIF of that move from t on is

    (L_k(s) - L_k(t)) / P.
"""

import numpy as np

from .convolution import Pairs
from .evaluator import Batch
from .later_stays import LaterStays
from .passage import parts_of
from .present import UNSUPPORTED, Leaving
from .steps import Times, areas

# So many are added to each step's entrants. Someone who cannot be in the state then has an answer.
FEWEST_ENTRANTS = 1e-9


class EarlierEntrants:
    """Those who entered the state of a ``table`` in the steps between some ``edges`` up to t.

    t is the first of the ``times``' own edges.
    """

    def __init__(self, table: LaterStays, edges: np.ndarray, times: Times) -> None:
        self._table = table
        self._times = times
        self._pairs = Pairs(edges, times.both)
        self._weights = self._pairs.weights(table.entries, table.stays)

    def leaving(self, quantity: str, batch: Batch, entrants: np.ndarray) -> Leaving:
        """L by point for the ``entrants`` (step, person, draw), all of whom are its ``share``."""
        table = self._table
        is_stopped = quantity == UNSUPPORTED
        to = (*table.exits.to, -1) if is_stopped else table.exits.to
        entrants = entrants + FEWEST_ENTRANTS
        with_none_after = np.concatenate([entrants, np.zeros_like(entrants[:1])])
        incidences = table.incidences(batch, stop_without_data=is_stopped)
        moved = np.empty((len(to), len(self._times.both), *entrants.shape[1:]))
        for part in parts_of(entrants.shape[1:], table.size):
            by_pair = with_none_after[self._pairs.step, part.people, part.draws]
            for cif, of_move in zip(incidences(part), moved, strict=True):
                totals = self._pairs.totals(self._weights @ cif * by_pair.reshape(len(by_pair), -1))
                of_move[:, part.people, part.draws] = totals.reshape(-1, *by_pair.shape[1:])
        return Leaving(table.exits.state, entrants.sum(axis=0), to, moved, time_lost=None)


def still_there(kinds: list[Leaving], times: Times) -> Leaving:
    """Condition some ``kinds`` of stay in one state on lasting until the first of the ``times``."""
    to = tuple(dict.fromkeys(state for kind in kinds for state in kind.to))
    moved = np.zeros((len(to), *kinds[0].moved.shape[1:]))
    for kind in kinds:
        moved[[to.index(state) for state in kind.to]] += kind.moved
    present = sum(kind.share for kind in kinds) - moved[:, 0].sum(axis=0)
    cifs = np.maximum(moved - moved[:, :1], 0)
    cifs /= np.maximum(present, cifs.sum(axis=0).max(axis=0)) + 1e-300  # against rounding
    return Leaving(kinds[0].state, np.ones_like(cifs[0, 0]), to, cifs, _time_lost(cifs, times))


def _time_lost(cifs: np.ndarray, times: Times) -> np.ndarray:
    """The areas under the ``cifs`` (to, point, ...) up to the asked times, by trapezoids."""
    at_edges, at_asked = times.split(cifs)
    to_edges = np.zeros_like(at_edges)
    to_edges[:, 1:] = [areas(cif[1:], times.edges) for cif in at_edges]
    last = times.last_edges
    rest = (times.asked - times.edges[last])[:, None, None]
    return to_edges[:, last] + rest * (at_edges[:, last] + at_asked) / 2
