"""What intervals between visits tell of a hazard: its totals over them, but not its course inside.

The log of such a total is not linear in the log-hazard, just as for a cell that adds up bins.
``IntervalState`` uses the totals here to skew its draws, and to bend them onto the ``ridge``. They
only shape the draws, which are checked afterwards, so a rough set of intervals is enough.
"""

import numpy as np
from scipy import sparse

from ..terms.designs import by_rows, like
from .candidates import Candidates

# Rates are kept within these limits, so that single precision can hold them.
RATE_LIMITS = (1e-12, 1e12)
# For the same reason, a change in a log-rate is kept below this.
MAX_CHANGE = 30


class IntervalTotals:
    """The commonest intervals of the events that ``allowed`` marks, taken as alike at all u.

    Events with the same first and last bin count as one interval. At most twice as many intervals
    are kept as there are bins of s. With S (s, interval) each bin's share of each interval, their
    totals are ``rate @ S``.

    The methods take the cells' ``rate`` (u, s), and ``changes`` (..., u, s) in its log.
    """

    def __init__(self, events: Candidates, allowed: np.ndarray) -> None:
        bins = len(events.widths)
        _, interval = np.unique(events.first_bin * bins + events.last_bin, return_inverse=True)
        spread_events = events.frequency * allowed * events.spread
        positions = (events.each(interval), events.bin)
        by_interval = sparse.csr_array((spread_events, positions), (len(interval), bins))
        counts = by_interval.sum(axis=1)
        commonest = np.argsort(-counts)[: min(2 * bins, np.count_nonzero(counts))]
        events_by_bin = by_interval[commonest].toarray().T  # (s, interval)
        self._shares = events_by_bin / counts[commonest]
        # S diag(counts) S': how much each two bins share intervals. A little more on the diagonal
        # makes it invertible.
        self._in_common = self._shares @ events_by_bin.T
        self._in_common += np.diag(1e-3 * self._in_common.diagonal() + 1e-9)
        # From totals to the rates by bin that give them most nearly, by weighted least squares.
        self._to_bins = np.linalg.solve(self._in_common, events_by_bin).T

    def averaged(self, rate: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """To the first order, the change in the log of the totals that each cell is a part of."""
        rate = rate.clip(*RATE_LIMITS)
        return by_rows(rate * changes, self._in_common) / (rate @ self._in_common)

    def nonlinearity(self, rate: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """How far the logs of the totals lie above their tangents, as changes in the cells'
        log-rates that would move the totals as much.
        """
        rate = like(changes, rate.clip(*RATE_LIMITS))
        changes = changes.clip(-MAX_CHANGE, MAX_CHANGE)
        totals = by_rows(rate, self._shares)
        # Both changes in the log of a total are multiplied by that total.
        exact = totals * np.log(by_rows(rate * np.exp(changes), self._shares) / totals)
        tangent = by_rows(rate * changes, self._shares)
        return by_rows(exact - tangent, self._to_bins) / rate
