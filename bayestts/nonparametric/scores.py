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
        self._first, self._at_risk, self._left = first, at_risk, at_risk - events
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

    def influence(self, time: float, slopes: np.ndarray) -> np.ndarray:
        """By row, the derivative in its frequency of a score that has these ``slopes`` in the
        weights of ``at``. It includes the row's part in everyone else's weights.
        """
        passed, size = int(count_until(self._times, time)), len(self._times)
        causes, weights = self.at(time)
        parts, followed = slopes * weights, (weights > 0) & (causes < 0)
        at_step = np.bincount(self._exit, parts * ~followed, size)
        early = np.arange(size) < passed
        later = (parts.sum() - np.cumsum(at_step)) * early
        per_event = np.divide(later, self._left, out=np.zeros(size), where=self._left > 1e-9)
        so_far = np.append(0, np.cumsum(per_event - (later + at_step) / self._at_risk))
        result = parts / self._weight + so_far[self._exit + 1] - so_far[self._first]
        result -= per_event[self._exit] * (self._cause >= 0)
        if followed.any():
            result[followed] -= parts[followed].sum() / self._weight[followed].sum()
        return result


def scores(case: np.ndarray, weights: np.ndarray, risk: np.ndarray) -> tuple[float, float, float]:
    """The Brier score of ``risk``, that of one risk for everyone, and the AUC.

    Everyone but the cases is a control, also after a competing event. Equal risks count half.
    """
    share = float(weights @ case)
    pairs = share * (weights @ ~case)
    auc = weights * case @ _concordant(case, weights, risk) / pairs if pairs else np.nan
    return float(weights @ (case - risk) ** 2), share * (1 - share), float(auc)


def _concordant(case: np.ndarray, weights: np.ndarray, risk: np.ndarray) -> np.ndarray:
    """For a case, the weight of the controls below it; for a control, that of the cases above."""
    rank = np.unique(risk, return_inverse=True)[1]
    cases, controls = np.bincount(rank, weights * case), np.bincount(rank, weights * ~case)
    below, above = np.cumsum(controls) - controls / 2, cases.sum() - np.cumsum(cases) + cases / 2
    return np.where(case, below[rank], above[rank])


def auc_slopes(case: np.ndarray, weights: np.ndarray, risk: np.ndarray, auc: float) -> np.ndarray:
    """The AUC's derivative in each row's weight."""
    cases, controls = weights @ case, weights @ ~case
    others = np.where(case, controls, cases)
    return (_concordant(case, weights, risk) - auc * others) / (cases * controls or np.nan)
