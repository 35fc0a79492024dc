"""How many enter each state in each step of time, when people may move again and again.

Let A_k(t) be the mean number of entries into the state k by the time t, and D_k(t) those of them
that are *direct*: the moves that end the present stay. With x_jm the entries into j in the step m,
and G_jk(t, m) the share of those who have moved on to k by t (see ``convolution``),

    A_k(t) = D_k(t) + sum over j and m of  x_jm G_jk(t, m).

At the end t of the step n, all the earlier x are known. So the step's own solve the small system

    x_kn = b_k + sum over j of  x_jn G_jk(t, n),

where b_k is what the direct moves and the earlier entrants add to A_k in the step. That passes on
those who move again within it, however often. An asked time is the end of a step that is cut short.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .convolution import Pairs
from .steps import Times


class Move(NamedTuple):
    """A move between two states that can be left, as positions among those.

    Its G (pair, column) is given for the pairs of the steps' ends, and for those of asked times.
    """

    origin: int
    to: int
    at_edges: np.ndarray
    at_asked: np.ndarray


class Schedule:
    """The pairs of a step of entry with the end of a later step, and with an asked time."""

    def __init__(self, times: Times) -> None:
        self.times = times
        self.of_edges = Pairs(times.edges, times.edges[1:])
        self.of_asked = Pairs(times.edges, times.asked)

    def entrants(self, direct: np.ndarray, moves: Sequence[Move]) -> np.ndarray:
        """The x (state, pair, column) for the asked times' pairs, from D (state, point, column)."""
        direct_at_edges, direct_at_asked = self.times.split(direct)
        pairs = self.of_asked
        whole_steps = self._in_whole_steps(direct_at_edges, moves)
        entered = np.cumsum(whole_steps, axis=1) - whole_steps if moves else direct_at_edges
        entrants = whole_steps[:, pairs.step]
        entrants[:, pairs.cut] = 0

        arrivals = direct_at_asked - entered[:, self.times.last_edges]
        for move in moves:
            arrivals[move.to] += pairs.totals(move.at_asked * entrants[move.origin])
        if moves:
            shares = [move.at_asked[pairs.cut] for move in moves]
            arrivals = np.einsum("kjtc,jtc->ktc", _resolvent(len(direct), moves, shares), arrivals)
        entrants[:, pairs.cut] = arrivals
        return entrants

    def _in_whole_steps(self, direct: np.ndarray, moves: Sequence[Move]) -> np.ndarray:
        """The x (state, step, column). That of the last step, which has no end yet, is 0."""
        if not moves:
            return np.diff(direct, axis=1, append=direct[:, -1:])
        pairs = self.of_edges
        resolvent = _resolvent(len(direct), moves, [move.at_edges[pairs.cut] for move in moves])
        entrants = np.zeros_like(direct)
        entered = np.zeros_like(direct[:, 0])
        for step, cut in enumerate(pairs.cut):
            arrivals = direct[:, step + 1] - entered
            for move in moves:
                moved_on = move.at_edges[cut - step : cut]
                arrivals[move.to] += np.einsum("mc,mc->c", moved_on, entrants[move.origin, :step])
            entrants[:, step] = np.einsum("kjc,jc->kc", resolvent[:, :, step], arrivals)
            entered += entrants[:, step]
        return entrants


def _resolvent(states: int, moves: Sequence[Move], shares: Sequence[np.ndarray]) -> np.ndarray:
    """The inverse (to, origin, ...) of I - G, from each move's ``shares`` within a step.

    This is Gauss-Jordan elimination in place, on all the small matrices at once. No pivots need
    choosing, since each state's shares add up to less than 1.
    """
    matrix = np.zeros((states, states, *shares[0].shape), shares[0].dtype)
    matrix[range(states), range(states)] = 1
    for move, share in zip(moves, shares, strict=True):
        matrix[move.to, move.origin] -= share
    for pivot in range(states):
        inverse = 1 / matrix[pivot, pivot]
        column = matrix[:, pivot].copy()
        column[pivot] = 0
        matrix[:, pivot] = 0
        matrix[pivot, pivot] = 1
        matrix[pivot] *= inverse
        matrix -= column[:, None] * matrix[pivot]
    return matrix
