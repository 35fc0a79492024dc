"""The Brier score and the AUC of predicted risks, weighted for censoring and late entry.

``Outcomes`` turns incomplete follow-up into weights for the people whose outcome at a time is
known. ``scores`` then treats them as a complete, weighted sample. ``assessment/validation`` puts
the two together, and gets its standard errors from ``Outcomes.influence``.
"""

import numpy as np

from .._errors import DataError
from ..records.times import count_until, distinct_times, entry_steps

# A time is the last of the exits if it is this close to it, relative to its size.
SAME_TIME = 1e-9
# A Kaplan-Meier estimate up to this is 0 but for rounding.
NO_SURVIVAL = 1e-12
# A sum of frequencies up to this is nobody but for rounding.
NOBODY = 1e-9


class Outcomes:
    """Rows that are followed on (entry, exit], each with a frequency or a sampling ``weight``.

    ``cause`` is -1 where follow-up ends without an event.

    The people whose state at a time is known share the Kaplan-Meier estimate's probability. Let
    t_j be the distinct exit times, with n_j at risk and d_j events of any cause, and let S be the
    Kaplan-Meier estimate. A row with the frequency f_i has the weight

        w_i = f_i S(t_j-) / n_j     if it has an event at t_j, up to that time,
        w_i = f_i S(time) / m       if it is one of the m people who are still followed then,

    and otherwise none. Without late entry these are the inverse probability of censoring weights,
    with events before censorings at the same time.
    """

    def __init__(
        self, entry: np.ndarray, exit: np.ndarray, cause: np.ndarray, weight: np.ndarray
    ) -> None:
        self._entry = entry
        self._cause = cause
        self._frequency = weight
        # A row is at risk at the times from its first step to its exit step, both included.
        self._times, self._exit_step = distinct_times(exit)
        self._first_step = entry_steps(self._times, entry, self._exit_step)

        steps = len(self._times)
        has_event = cause >= 0
        entering = np.bincount(self._first_step, weight, steps + 1)
        gone = np.bincount(self._exit_step + 1, weight, steps + 1)
        exiting = np.bincount(self._exit_step, weight, steps)
        events = np.bincount(self._exit_step, weight * has_event, steps)
        # Rounding in the running sum must not leave fewer at risk than exit.
        self._at_risk = np.maximum(np.cumsum(entering - gone)[:-1], exiting)
        self._survivors = self._at_risk - events
        # S just before each of the times, and then after the last.
        self._survival = np.append(1, np.cumprod(1 - events / self._at_risk))
        mass_per_event = self._survival[:-1] / self._at_risk
        self._event_weights = weight * has_event * mass_per_event[self._exit_step]

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's cause by ``time``, or -1, and its weight. The weights add up to one."""
        steps_passed = int(count_until(self._times, time))
        has_left = self._exit_step < steps_passed
        is_followed = ~has_left & (self._entry <= time)
        if not is_followed.any() and steps_passed:
            last_step = steps_passed - 1
            if np.isclose(self._times[last_step], time, rtol=SAME_TIME, atol=0):
                # The study ends just then, so those whom it censors are known to be event-free.
                is_followed = (self._exit_step == last_step) & (self._cause < 0)

        weights = np.where(has_left, self._event_weights, 0.0)
        survival = self._survival[steps_passed]
        if is_followed.any():
            frequencies = self._frequency[is_followed]
            weights[is_followed] = survival * frequencies / frequencies.sum()
        elif survival > NO_SURVIVAL:
            raise DataError(
                f"Nobody in the frame is followed at s = {time:g}. Ask for other times."
            )
        return np.where(has_left, self._cause, -1), weights

    def influence(self, time: float, slopes: np.ndarray) -> np.ndarray:
        """Return a score's derivative in each row's frequency, for the infinitesimal jackknife.

        The score is a function of the weights w at ``time``, and ``slopes`` (row) is its gradient
        in them. A row's frequency sets its own weight, but also moves everyone else's through S, n
        and m. With the class's symbols and the contributions c_k = slopes_k w_k, the chain rule is

            d score / d f_i = sum over rows k of  c_k  d log(w_k) / d f_i

                            = c_i / f_i                                         its own weight
                            + sum over j of (Y_ij - N_ij) L_j / (n_j - d_j)   as a survivor
                            - sum over j of Y_ij (L_j + E_j) / n_j            as one at risk
                            - C / m                                           if still followed

        The sums run over the t_j up to ``time``. Y_ij is 1 if row i is at risk at t_j, and N_ij if
        it has an event then. E_j is the sum of c over the events at t_j, C that over the rows
        still followed, and L_j that over these rows and the events after t_j.
        """
        steps = len(self._times)
        is_passed = np.arange(steps) < count_until(self._times, time)
        causes, weights = self.at(time)
        contributions = slopes * weights
        is_followed = (weights > 0) & (causes < 0)

        of_events = np.bincount(self._exit_step, contributions * ~is_followed, steps)  # E_j
        of_later = (contributions.sum() - np.cumsum(of_events)) * is_passed  # L_j
        per_survivor = np.divide(
            of_later, self._survivors, out=np.zeros(steps), where=self._survivors > NOBODY
        )
        per_person_at_risk = (of_later + of_events) / self._at_risk
        # The terms in Y_ij are the same for all who are at risk, so a running sum gives them.
        running = np.append(0, np.cumsum(per_survivor - per_person_at_risk))

        direct = contributions / self._frequency
        influence = direct + running[self._exit_step + 1] - running[self._first_step]
        influence -= per_survivor[self._exit_step] * (self._cause >= 0)
        if is_followed.any():
            of_followed = contributions[is_followed].sum()
            influence[is_followed] -= of_followed / self._frequency[is_followed].sum()
        return influence


def scores(case: np.ndarray, weights: np.ndarray, risk: np.ndarray) -> tuple[float, float, float]:
    """Return the Brier score of ``risk``, that of one risk for everyone, and the AUC.

    ``case`` marks the rows that have had the cause, and the ``weights`` w add up to one. Everyone
    else is a control, also after a competing event. With p the cases' share of the weight,

        Brier = sum over i of  w_i (case_i - risk_i)^2,  which is p (1 - p) if every risk is p,
        AUC = sum over cases i and controls k of  w_i w_k [risk_i > risk_k]  /  (p (1 - p)).

    Equal risks count half. Without cases or without controls the AUC is NaN.
    """
    brier = float(weights @ (case - risk) ** 2)
    case_share = float(weights @ case)
    null_brier = case_share * (1 - case_share)
    all_pairs = case_share * (weights @ ~case)
    if not all_pairs:
        return brier, null_brier, np.nan
    concordant_pairs = (weights * case) @ _concordant_weight(case, weights, risk)
    return brier, null_brier, float(concordant_pairs / all_pairs)


def auc_slopes(case: np.ndarray, weights: np.ndarray, risk: np.ndarray, auc: float) -> np.ndarray:
    """Return the AUC's derivative in each row's weight, or NaN if there is no AUC.

    The AUC is the weight of the concordant pairs over that of all pairs of a case and a control.
    So this is the quotient rule: a row adds its concordant partners to the first, and all of its
    partners to the second.
    """
    cases = weights @ case
    controls = weights @ ~case
    all_pairs = cases * controls
    if not all_pairs:
        return np.full(len(case), np.nan)
    partners = np.where(case, controls, cases)
    return (_concordant_weight(case, weights, risk) - auc * partners) / all_pairs


def _concordant_weight(case: np.ndarray, weights: np.ndarray, risk: np.ndarray) -> np.ndarray:
    """Return, for a case, the weight of the controls with a lower risk, and for a control, that of
    the cases with a higher one. Equal risks count half.
    """
    _, rank = np.unique(risk, return_inverse=True)
    cases = np.bincount(rank, weights * case)
    controls = np.bincount(rank, weights * ~case)
    controls_below = np.cumsum(controls) - controls / 2
    cases_above = cases.sum() - np.cumsum(cases) + cases / 2
    return np.where(case, controls_below[rank], cases_above[rank])
