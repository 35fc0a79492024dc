"""The C-index for competing risks, weighted for censoring, in O(n log n) operations.

A *case* had the cause by the horizon, at T. It is compared with two kinds of *control*, and each
pair is weighted by the inverse of its probability of being uncensored (see ``censoring``):

- someone known to be event-free after T, with the weight ``1 / (G_case(T-) G_control(T-))``;
- someone with a competing event at T' <= T, with the weight ``1 / (G_case(T-) G_control(T'-))``.

The C-index is the weighted share of those pairs in which the case has the higher predicted risk.
Equal risks count half. With sampling weights, a pair also has the product of its two.
"""

import numpy as np

from .censoring import Censoring, Weights


def concordance(
    censoring: Censoring,
    weights: Weights,
    *,
    is_case: np.ndarray,
    is_competing: np.ndarray,
    risk: np.ndarray,
) -> float:
    """The C-index of ``risk``, or NaN if no pair can be compared.

    All the arrays are (people,).

    The controls of one kind are put in such an order that those of any case are the first so many.
    The pairs can then be counted without being listed.
    """
    _, rank = np.unique(risk, return_inverse=True)
    counts = weights.counts()
    exit_weight = counts * weights.after_exit
    step = censoring.exit_step
    case_step = step[is_case]
    case_rank = rank[is_case]
    case_weight = exit_weight[is_case]

    # Competing events, the earliest first.
    controls = np.flatnonzero(is_competing)
    controls = controls[np.argsort(step[controls])]
    control_count = np.searchsorted(step[controls], case_step, side="right")
    by_case = _weight_ranked_below(rank[controls], exit_weight[controls], control_count, case_rank)
    totals = by_case @ case_weight

    # Those who outlast the case, the latest first. The censored count as leaving half a step
    # later, since someone censored at a case's time outlasts the case.
    for stratum in censoring.strata:
        half_steps = 2 * step[stratum.members] + censoring.censored[stratum.members]
        latest_first = np.argsort(-half_steps)
        controls = stratum.members[latest_first]
        control_count = np.searchsorted(-half_steps[latest_first], -2 * case_step, side="left")
        # Where a case has no controls, their weight may be infinite.
        inverse_curve = censoring.inverse_before(stratum, case_step, weights.frequency)
        control_weight = np.where(control_count > 0, inverse_curve, 0)
        by_case = _weight_ranked_below(rank[controls], counts[controls], control_count, case_rank)
        totals += by_case @ (case_weight * control_weight)

    concordant, comparable = totals
    return float(concordant / comparable) if comparable > 0 else np.nan


def _weight_ranked_below(
    rank: np.ndarray, weight: np.ndarray, control_count: np.ndarray, case_rank: np.ndarray
) -> np.ndarray:
    """For each case, the weight of its controls that rank below it, and that of all its controls.

    ``rank`` and ``weight`` are the controls', of whom each case has the first ``control_count``.
    Equal ranks count half. The result is (2, cases).

    This is a wavelet matrix. It goes through the binary digits of the ranks from the highest, and
    each time moves the controls whose digit is 0 to the front, keeping their order. Those of a
    case's controls that agree with its rank in all digits so far then stay together, from ``start``
    to ``stop``. Where the case's digit is 1, those of them with a 0 rank below it.
    """
    cumulative = np.append(0, np.cumsum(weight))
    of_all_controls = cumulative[control_count]
    below = np.zeros(len(case_rank))
    start = np.zeros_like(control_count)
    stop = control_count

    highest_rank = int(max(rank.max(initial=0), case_rank.max(initial=0)))
    for digit in reversed(range(highest_rank.bit_length())):
        control_has_0 = ((rank >> digit) & 1) == 0
        case_has_1 = ((case_rank >> digit) & 1) == 1
        zeros_first = np.concatenate(
            [np.flatnonzero(control_has_0), np.flatnonzero(~control_has_0)]
        )
        rank = rank[zeros_first]
        weight = weight[zeros_first]
        cumulative = np.append(0, np.cumsum(weight))

        # Each case's stretch has split in two: one among the zeros, and one among the ones.
        zeros_before = np.append(0, np.cumsum(control_has_0))
        zeros_start = zeros_before[start]
        zeros_stop = zeros_before[stop]
        ones_start = zeros_before[-1] + start - zeros_start
        ones_stop = zeros_before[-1] + stop - zeros_stop

        below += np.where(case_has_1, cumulative[zeros_stop] - cumulative[zeros_start], 0)
        start = np.where(case_has_1, ones_start, zeros_start)
        stop = np.where(case_has_1, ones_stop, zeros_stop)

    tied = cumulative[stop] - cumulative[start]
    return np.stack([below + tied / 2, of_all_controls])
