"""The order in which tables and figures show the states, if the user gives none."""

import numpy as np
from scipy.sparse.csgraph import shortest_path


def natural_order(moves: np.ndarray, starting: np.ndarray) -> np.ndarray:
    """The positions of the states, sorted from the start to the end of a history.

    ``moves`` (from, to) counts the moves, and ``starting`` (state) the people who start in each
    state. The commonest start comes first and the other starts next. Then each state follows those
    that lead to it, and the states that nobody leaves are last, in the order that they had.
    """
    leads_to = moves > 0
    fewest_moves = shortest_path(leads_to.astype(float), unweighted=True)  # (from, to)
    can_reach = np.isfinite(fewest_moves)
    can_be_undone = leads_to & can_reach.T

    # A state's depth is the most moves without a way back that lie on any way to it.
    depth = np.zeros(len(moves))
    for _ in range(len(moves)):
        by_origin = np.where(leads_to, depth[:, None] + ~can_be_undone, 0)
        depth = by_origin.max(axis=0)

    # The states of a cycle have one depth, so the nearest to the start comes first.
    first = starting.argmax()
    distance = np.where(can_be_undone.any(axis=1), fewest_moves[first], 0)

    def rank(state: int) -> tuple[int, float, float]:
        if state == first:
            return 0, 0, 0
        if not leads_to[state].any():
            return 3, 0, 0
        return (1 if starting[state] else 2), depth[state], distance[state]

    return np.array(sorted(range(len(moves)), key=rank))
