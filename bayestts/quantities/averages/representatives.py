"""The draws of an average over many people, from a few who stand for their strata.

To integrate everyone's hazards in every draw can take minutes. So people who are alike
(``features``) are put in strata (``strata``), and each stratum's curve comes from one
representative (``shifts``, which has the formulas). The estimate at the centre stays exact.

This module decides when to do that, and with how many strata. They are split until, in some draws
near the limits, a much finer set gives the same answer. The shift is first made at one time. If
that takes many strata, or the courses in time may differ much, it is made at several times. If that
fails too, everyone is used after all.

An *arm* is one set of ``Curves`` to be averaged. The arms of a question are the same people under
different covariates or hazards, such as the two sides of a contrast.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..._numbers import batches
from ..._progress import progress
from ...inference.algebra.threads import one_thread
from ...results.predictive import spaced
from .curves import Curves
from .features import MIDDLE, features_of, typical_times
from .shifts import ShiftedAverage
from .strata import Strata

# With up to this many positions along the width, an average is computed in full.
FEW_DRAWS = 60
# A population of up to this many people is a small one.
SMALL_POPULATION = 5_000
# In a small population, an average is computed in full up to this many lines times draws.
SMALL_WORK = 500_000
# Representatives cost about as much as this many lines in full.
FIXED_COST = 100
# For each person of the population, they also cost this share of a line in full.
COST_PER_PERSON = 0.01

# The first round of strata that is tried has at least this many.
FEWEST_STRATA = 24
# The splitting stops once there are this many strata.
MOST_STRATA = 700
# With more strata than this for a shift at one time, it is quicker to shift at several.
MOST_FOR_ONE_TIME = 150
# The number of those several times.
KNOTS = 6
# The most arms that share their strata, as each keeps its leaves' means in every draw.
MOST_ARMS = 4

# A round of strata is tried in this many draws.
TRIED_DRAWS = 40
# It is compared with the one this many rounds later, which has about three times the strata.
LATER_ROUNDS = 3
# The root mean square of their difference may be at most this many posterior sds.
TOLERANCE = 0.03
# The width of a normal 95% interval, in sds.
SDS_IN_95_PERCENT = 3.92

# Each of these quantities is what is left of the whole when the causes have had their parts of
# the other.
_COMPLEMENT = {"survival": "cif", "rmst": "rmtl", "overall_survival": "crude_cif"}


def averages(arms: list[Curves], population: int) -> list[np.ndarray]:
    """Return each arm's finished average (layer, time, width), exactly where that is quick.

    Arms share their strata, so that the errors cancel in a contrast. Their people may be a subset,
    and ``population`` is the number in the whole.
    """
    with one_thread():
        if all(_is_quick_in_full(arm, population) for arm in arms):
            return [arm.finished(arm.average()) for arm in arms]
        if arms[0].quantity in _COMPLEMENT and arms[0].hazards.untypical.any():
            return _as_complements(arms, population)
        results = []
        for batch in batches(len(arms), MOST_ARMS):
            approximate = _from_representatives(arms[batch])
            results += _in_full(arms[batch]) if approximate is None else approximate
        return results


def _is_quick_in_full(curves: Curves, population: int) -> bool:
    """Whether the exact average takes little time, or no more than representatives would."""
    width = curves.hazards.width
    lines = len(curves.lines.u) * curves.cost
    is_small = population <= SMALL_POPULATION and lines * width <= SMALL_WORK
    is_cheaper = lines <= FIXED_COST + COST_PER_PERSON * len(curves.people.u)
    return width <= FEW_DRAWS or is_small or is_cheaper


def _as_complements(arms: list[Curves], population: int) -> list[np.ndarray]:
    """Find survival, say, as 1 less the CIFs.

    Where the centre is untypical, estimates are means of the draws. So the approximate draws must
    keep their sums, which they would not do if each quantity were anchored by itself.
    """
    complements = [replace(arm, quantity=_COMPLEMENT[arm.quantity]) for arm in arms]
    return [
        np.maximum(arms[0].whole - by_cause.sum(axis=0, keepdims=True), 0)
        for by_cause in averages(complements, population)
    ]


def _in_full(arms: list[Curves]) -> list[np.ndarray]:
    """Average everyone in every draw, with a progress bar, as it may take minutes."""
    with progress("Averaging", 100 * len(arms), True) as show:
        show_if_new = cache(show)

        def done(arms_finished: int, fraction: float) -> None:
            show_if_new(100 * arms_finished + int(100 * fraction))

        return [
            arm.finished(arm.average(done=partial(done, position)))
            for position, arm in enumerate(arms)
        ]


def _from_representatives(arms: list[Curves]) -> list[np.ndarray] | None:
    """Return the arms' approximate averages, or None if no strata are fine enough."""
    first = arms[0]
    times = typical_times(first)
    outer_arms = [first, arms[-1]] if len(arms) > 1 else [first]
    features = np.hstack([features_of(arm, times) for arm in outer_arms])
    strata = Strata(features, first.people.shares, MOST_STRATA)

    def with_shifts_at(knots: np.ndarray, most_strata: int) -> list[np.ndarray] | None:
        shifted = [ShiftedAverage(arm, strata, knots, times[MIDDLE]) for arm in arms]
        return _with_enough_strata(shifted, strata, most_strata)

    if all(_one_time_may_do(arm) for arm in arms):
        result = with_shifts_at(times[[MIDDLE]], MOST_FOR_ONE_TIME)
        if result is not None:
            return result
    return with_shifts_at(first.evaluator.spread_over(first.times.max(), KNOTS), MOST_STRATA)


def _one_time_may_do(curves: Curves) -> bool:
    """Whether a shift at one time is worth trying.

    It is not if a measurement's effect varies in time, or if the centre is untypical. The error
    then shrinks so slowly with more strata that comparing them does not show it.
    """
    x = curves.people.x[:, curves.hazards.varying_columns]
    all_are_binary = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all()
    return bool(all_are_binary) and not curves.hazards.untypical.any()


def _with_enough_strata(
    arms: list[ShiftedAverage], strata: Strata, most_strata: int
) -> list[np.ndarray] | None:
    """Return the anchored averages from the first round that is accurate enough, if there is one.

    The coarsest round is computed in the pilot draws. That tells the posterior sds, and which draws
    lie near the limits. The rounds are then compared in those draws alone.
    """
    partition_after = cache(strata.after)
    all_draws = np.arange(arms[0].curves.hazards.width)

    def averages_after(round: int, draws: np.ndarray) -> list[np.ndarray]:
        return [arm.average(partition_after(round), draws) for arm in arms]

    first_round = _first_round(strata)
    pilot = all_draws[: arms[0].curves.pilot_draws]
    in_pilot = averages_after(first_round, pilot)
    rough = _departures(arms, in_pilot)
    # A few of these draws may be far off, so the sds come from the limits.
    sds = np.ptp(np.quantile(rough, [0.025, 0.975], axis=-1), axis=0) / SDS_IN_95_PERCENT
    tried_draws = _near_the_limits(rough)

    @cache
    def in_tried_draws(round: int) -> np.ndarray:
        return _departures(arms, averages_after(round, tried_draws))

    def difference_in_sds(round: int, finer_round: int) -> float:
        differences = in_tried_draws(round) - in_tried_draws(finer_round)
        root_mean_squares = np.sqrt((differences**2).mean(axis=-1))
        return (root_mean_squares / (sds + 1e-10)).max()  # at the start of time, the sd is 0

    chosen = _accurate_round(strata, first_round, most_strata, difference_in_sds)
    if chosen is None:
        return None
    is_done = chosen == first_round and len(pilot) == len(all_draws)
    in_all_draws = in_pilot if is_done else averages_after(chosen, all_draws)
    return [
        arm.anchored(partition_after(chosen), average)
        for arm, average in zip(arms, in_all_draws, strict=True)
    ]


def _first_round(strata: Strata) -> int:
    """Return the first round that has ``FEWEST_STRATA``, or else the last."""
    last_round = len(strata.rounds) - 1
    for round in range(last_round):
        if strata.count_after(round) >= FEWEST_STRATA:
            return round
    return last_round


def _accurate_round(
    strata: Strata,
    first_round: int,
    most_strata: int,
    difference_in_sds: Callable[[int, int], float],
) -> int | None:
    """Return the first round that agrees with a much finer one, unless it has too many strata."""
    last_round = len(strata.rounds) - 1
    for round in range(first_round, last_round + 1):
        if strata.count_after(round) > most_strata:
            break
        finer_round = min(round + LATER_ROUNDS, last_round)
        difference = difference_in_sds(round, finer_round)
        if difference <= TOLERANCE:
            return round
        # The error falls at best in proportion to the strata. A later attempt may do better.
        at_best = difference * strata.count_after(round) / most_strata
        if at_best > TOLERANCE and most_strata < MOST_STRATA:
            break
        if finer_round == last_round:
            # The last round's own error is at most half of that difference. And it has none if the
            # splitting stopped because no stratum had people who differ.
            leaves_are_uniform = strata.leaf_count < MOST_STRATA
            if difference > 2 * TOLERANCE and not leaves_are_uniform:
                break
            return last_round
    return None


def _departures(arms: list[ShiftedAverage], averages: list[np.ndarray]) -> np.ndarray:
    """Return what the strata must get right, as (comparison, layer, time, draw).

    That is each arm's departures from its centre, and then the later arms' from the first arm's,
    which decide a contrast. The centre is left out of the draws, as the anchor makes it exact.
    """
    pairs = zip(arms, averages, strict=True)
    values = np.array([arm.curves.finished(average) for arm, average in pairs])
    from_centre = values[..., 1:] - values[..., :1]
    return np.concatenate([from_centre, from_centre[1:] - from_centre[:1]])


def _near_the_limits(departures: np.ndarray) -> np.ndarray:
    """Return the positions of the centre, and of draws that lie at some value's 95% limits.

    Errors are largest in the tails, which a few draws at random would miss.
    """
    draw_count = departures.shape[-1]
    per_tail = TRIED_DRAWS // 2
    draws_by_rank = np.argsort(departures.reshape(-1, draw_count))
    of_sampled_values = draws_by_rank[spaced(len(draws_by_rank), per_tail)]
    # From the ranks of the 2.5% and the 97.5% limit, move inwards in both tails by turns.
    lower_ranks = draw_count // 40 + np.arange(per_tail)
    ranks = np.column_stack([lower_ranks, -1 - lower_ranks]).ravel()
    nearest_first = of_sampled_values[:, ranks].T.ravel()
    distinct = np.array(list(dict.fromkeys(nearest_first)))
    return np.append(0, 1 + distinct[:TRIED_DRAWS])
