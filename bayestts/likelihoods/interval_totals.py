"""What intervals tell of a hazard: its totals over them, whose logs are not linear in its own."""

import numpy as np
from scipy import sparse

from ..terms.designs import by_rows, like
from .candidates import Candidates

# Rates and changes in their logs are kept within these, so that single precision can hold them.
RATES, MAX_CHANGE = (1e-12, 1e12), 30


class IntervalTotals:
    """For the commonest intervals of the ``allowed`` candidates' events, taken as alike at all u.

    The methods take the cells' ``rate`` (u, s) and ``changes`` (..., u, s) in its log.
    """

    def __init__(self, events: Candidates, allowed: np.ndarray) -> None:
        bins = len(events.widths)
        run = np.unique(events.first_bin * bins + events.last_bin, return_inverse=True)[1]
        parts = events.frequency * allowed * events.spread
        sums = sparse.csr_array((parts, (events.each(run), events.bin)), (len(run), bins))
        counts = sums.sum(axis=1)
        kept = np.argsort(-counts)[: min(2 * bins, np.count_nonzero(counts))]
        by_bin = sums[kept].toarray().T
        self._shares = by_bin / counts[kept]  # (s, interval)
        self._in_common = self._shares @ by_bin.T  # (s, s)
        self._in_common += np.diag(1e-3 * self._in_common.diagonal() + 1e-9)
        self._to_bins = np.linalg.solve(self._in_common, by_bin).T  # by least squares

    def blurred(self, rate: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """To the first order, the change in the log of the totals that a cell is a part of."""
        rate = rate.clip(*RATES)
        return by_rows(rate * changes, self._in_common) / (rate @ self._in_common)

    def nonlinearity(self, rate: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Changes in the cells that give the logs of the totals what their tangents lack."""
        rate, changes = like(changes, rate.clip(*RATES)), changes.clip(-MAX_CHANGE, MAX_CHANGE)
        totals = by_rows(rate, self._shares)
        exact = totals * np.log(by_rows(rate * np.exp(changes), self._shares) / totals)
        return by_rows(exact - by_rows(rate * changes, self._shares), self._to_bins) / rate
