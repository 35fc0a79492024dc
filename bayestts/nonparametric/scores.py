"""The Brier score and the AUC of predicted risks, weighted for censoring and late entry."""

import numpy as np

from .._errors import DataError
from ..records.times import count_until, distinct_times, entry_steps


class Outcomes:
    """Follow-up on (entry, exit]. ``cause`` is -1 where it ends without an event.

    The people whose state at a time is known share the Kaplan-Meier estimate's probability: an
    event at T has S(T-) / n(T), with n at risk, and those still followed divide S(time). Without
    late entry these are the inverse probability of censoring weights, with events before
    censorings at the same time.
    """

    def __init__(
        self, entry: np.ndarray, exit: np.ndarray, cause: np.ndarray, weight: np.ndarray
    ) -> None:
        self._times, self._exit = distinct_times(exit)
        self._entry, self._cause, self._weight = entry, cause, weight
        size, ended = len(self._times), cause >= 0
        first = entry_steps(self._times, entry, self._exit)
        change = np.bincount(first, weight, size + 1) - np.bincount(
            self._exit + 1, weight, size + 1
        )
        events = np.bincount(self._exit, weight * ended, size)
        at_risk = np.maximum(np.cumsum(change)[:-1], np.bincount(self._exit, weight, size))
        self._survival = np.append(1, np.cumprod(1 - events / at_risk))
        self._shares = weight * ended * (self._survival[:-1] / at_risk)[self._exit]

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's cause by ``time``, or -1, and its weight. The weights add up to one."""
        passed = int(count_until(self._times, time))
        over = self._exit < passed
        followed = ~over & (self._entry <= time)
        if not followed.any() and passed and np.isclose(self._times[passed - 1], time, 1e-9, 0):
            followed = (self._exit == passed - 1) & (self._cause < 0)  # the study ends just then
        weights = np.where(over, self._shares, 0.0)
        if followed.any():
            own = self._weight[followed]
            weights[followed] = self._survival[passed] * own / own.sum()
        elif self._survival[passed] > 1e-12:
            raise DataError(
                f"Nobody in the frame is followed at s = {time:g}. Ask for other times."
            )
        return np.where(over, self._cause, -1), weights


def scores(case: np.ndarray, weights: np.ndarray, risk: np.ndarray) -> tuple[float, float, float]:
    """The Brier score of ``risk``, that of one risk for everyone, and the AUC.

    Everyone but the cases is a control, also after a competing event. Equal risks count half.
    """
    share, rank = float(weights @ case), np.unique(risk, return_inverse=True)[1]
    cases, controls = np.bincount(rank, weights * case), np.bincount(rank, weights * ~case)
    pairs = cases.sum() * controls.sum()
    auc = cases @ (np.cumsum(controls) - controls / 2) / pairs if pairs else np.nan
    return float(weights @ (case - risk) ** 2), share * (1 - share), float(auc)
