"""The draws of an average over many people, from a few who stand for their strata.

Everyone's log-hazard is taken at one time in every draw, which is cheap. A stratum's representative
is shifted, draw by draw, to have the stratum's mean hazard at that time. So however many covariates
and random levels there are, what they add to the log-hazard comes from everyone, and only its
course in time from the representative. The spread within strata enters to the second order. The
result is anchored to the exact average at the central coefficients.

Strata are split until, in some draws near the limits, a much finer set gives the same answer. If
that takes many, or the courses in time may differ much, the shift is made at several times.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..._numbers import batches
from ..._progress import progress
from ..._quantities import CRUDE, INSTANT
from ...inference.algebra.threads import one_thread
from ...results.predictive import spaced
from ..evaluation import in_threads
from .curves import Curves, People, Shift
from .strata import Round, Strata

# An average is computed in full with up to this many draws. In a small population, it is also so
# with up to this many different people times draws.
FEW_DRAWS, SMALL_POPULATION, SMALL_WORK = 60, 5_000, 500_000
# Representatives cost about as much as this many different people in full, and this share of all.
FIXED_COST, COST_PER_PERSON = 100, 0.01
FEWEST_STRATA, MOST_STRATA = 24, 700
# Strata are tried on this many draws, against those so many rounds later. The root mean square of
# the difference must be below this many posterior sds.
TRIED_DRAWS, LATER_ROUNDS, TOLERANCE = 40, 3, 0.03
# With more strata than this, it is quicker to take everyone's log-hazard at this many times.
MOST_FOR_ONE_TIME, KNOTS = 150, 6
# The most arms that share their strata, as each keeps its strata's means in every draw.
ARMS = 4
# Where the draws add more than this variance to the log-hazards within strata, terms beyond the
# second order matter, and the anchor is the exact average in this many draws.
WIDE, ANCHOR_DRAWS = 0.03, 8
# The shift of the log-hazard from which the second order is found.
NUDGE = 0.25
# Numbers in a block of everyone's log-hazards.
WORK = 200_000
# What is left of the whole when the causes have had their parts.
_REST_OF = {"survival": "cif", "rmst": "rmtl", "overall_survival": "crude_cif"}


def averages(arms: list[Curves], population: int) -> list[np.ndarray]:
    """The average (layer, time, width) of each arm: the same people, under some covariates and
    hazards. Arms share their strata, so that the errors cancel in a contrast.

    The people are among a ``population`` of this many.
    """
    first = arms[0]
    with one_thread():
        if all(_is_quick_in_full(arm, population) for arm in arms):
            return [arm.finished(arm.average()) for arm in arms]
        if first.quantity in _REST_OF and first.hazards.untypical.any():
            # Estimates are then means of the draws, which must keep their sums.
            parts = averages([replace(x, quantity=_REST_OF[x.quantity]) for x in arms], population)
            return [np.maximum(first.whole - x.sum(axis=0, keepdims=True), 0) for x in parts]
        parts_of_arms = (arms[some] for some in batches(len(arms), ARMS))
        return [x for some in parts_of_arms for x in _approximate(some) or _in_full(some)]


def _is_quick_in_full(curves: Curves, population: int) -> bool:
    width, different = curves.hazards.width, len(curves.lines[0]) * curves.cost
    small = population <= SMALL_POPULATION and different * width <= SMALL_WORK
    cheaper = different <= FIXED_COST + COST_PER_PERSON * len(curves.people.u)
    return width <= FEW_DRAWS or small or cheaper


def _in_full(arms: list[Curves]) -> list[np.ndarray]:
    with progress("Averaging", 100 * len(arms), True) as show:

        def bar(arm: int) -> Callable[[float], None]:
            once = cache(show)
            return lambda share: once(100 * arm + int(100 * share))

        return [x.finished(x.average(done=bar(k))) for k, x in enumerate(arms)]


def _approximate(arms: list[Curves]) -> list[np.ndarray] | None:
    """None if no strata are fine enough."""
    times, shares = _typical_times(arms[0]), arms[0].people.shares
    outer = arms[:: max(len(arms) - 1, 1)]
    strata = Strata(np.hstack([_features(arm, times) for arm in outer]), shares, MOST_STRATA)
    knots = arms[0].evaluator.spread_over(arms[0].times.max(), KNOTS)
    ways = [(times[1:2], MOST_FOR_ONE_TIME)] * all(map(_one_time_may_do, arms))
    for at, most in [*ways, (knots, MOST_STRATA)]:
        if found := _refined([_Levels(arm, strata, at, times[1]) for arm in arms], strata, most):
            return found
    return None


def _one_time_may_do(curves: Curves) -> bool:
    """Not if a measurement's effect varies in time, or the centre is not typical. The error then
    shrinks so slowly with more strata that comparing them does not show it.
    """
    x = curves.people.x[:, curves.hazards.varying_columns]
    binary = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all()
    return bool(binary) and not curves.hazards.untypical.any()


def _refined(levels: list["_Levels"], strata: Strata, most: int) -> list[np.ndarray] | None:
    """From the first round that is accurate enough, if it has at ``most`` so many strata."""
    arms, everyone_apart = [own.curves for own in levels], strata.leaf.max() + 1 < MOST_STRATA
    after, draws, last = (
        cache(strata.after),
        np.arange(arms[0].hazards.width),
        len(strata.rounds) - 1,
    )
    start = min(sum(x[-1] + 1 < FEWEST_STRATA for x in strata.rounds), last)

    def compared(found: list[np.ndarray]) -> np.ndarray:
        """Each arm's departures from its centre, and then each one's from the first arm's."""
        values = np.array([arm.finished(x) for arm, x in zip(arms, found, strict=True)])
        values = values[..., 1:] - values[..., :1]
        return np.concatenate([values, values[1:] - values[:1]])

    found = [own.average(after(start), draws) for own in levels]
    rough = compared(found)  # a few of its draws may be far off, so the sds come from its limits
    sds, tried = (
        np.ptp(np.quantile(rough, [0.025, 0.975], axis=-1), axis=0) / 3.92,
        _near_the_limits(rough),
    )
    in_tried = cache(lambda round: compared([own.average(after(round), tried) for own in levels]))
    for round in range(start, last + 1):
        if strata.rounds[round][-1] >= most:
            return None
        finer = min(round + LATER_ROUNDS, last)
        errors = np.sqrt(((in_tried(round) - in_tried(finer)) ** 2).mean(axis=-1))
        if (error := (errors / (sds + 1e-10)).max()) <= TOLERANCE:
            break
        if finer == last:  # whose own error is at most half of that
            if error > 2 * TOLERANCE and not everyone_apart:
                return None
            round = last
            break
    if round > start:
        found = [own.average(after(round), draws) for own in levels]
    return [own.anchored(after(round), x) for own, x in zip(levels, found, strict=True)]


def _near_the_limits(values: np.ndarray) -> np.ndarray:
    """The centre, and some draws that lie at the 95% limits of ``values`` (..., draw) somewhere.

    Errors are largest in the tails, which a few draws at random would miss.
    """
    order, tail = np.argsort(values.reshape(-1, values.shape[-1])), values.shape[-1] // 40
    ranks = tail + np.arange(TRIED_DRAWS // 2)
    ranks = np.column_stack([ranks, -1 - ranks]).ravel()
    nearest_first = order[spaced(len(order), TRIED_DRAWS // 2)][:, ranks].T
    return np.append(0, 1 + np.array([*dict.fromkeys(nearest_first.flat)][:TRIED_DRAWS]))


def _typical_times(curves: Curves) -> np.ndarray:
    """By when a tenth, half and nine tenths of the events up to the last time have happened."""
    grid = curves.given + (curves.times.max() - curves.given) * np.linspace(0, 1, 60) ** 3
    survival = replace(curves, quantity="survival", times=grid, only=[0])
    rows = spaced(len(curves.people.u), 64)
    lost = 1 - survival.total(curves.people.u[rows], rows, np.ones(len(rows)))[0, :, 0] / len(rows)
    return np.interp(np.array([0.1, 0.5, 0.9]) * lost[-1], lost, grid)


def _features(curves: Curves, times: np.ndarray) -> np.ndarray:
    """(person, feature): what a shift of the log-hazard cannot make up for.

    That is its level and how unsure that is, its course in time and how that varies between draws,
    and any background.
    """
    few, people = replace(curves, only=spaced(curves.hazards.width, 7)), curves.people

    def work(some: slice) -> np.ndarray:
        eta = few.log_hazards(np.arange(some.start, some.stop), times)
        eta[:, :, ::2] -= eta[:, :, 1:2]
        eta[..., 1:] -= eta[..., :1]
        return np.moveaxis(eta, 1, 0).astype(np.float32)

    eta = np.concatenate([x for _, x in in_threads(work, batches(len(people.u), 2048))])
    central, drawn = (x.reshape(len(eta), -1) for x in (eta[..., 0], eta[:, :, ::2, 1:]))
    central = np.hstack([central, 3 * np.abs(eta[:, :, 1, 1:]).max(axis=-1)])
    if curves.quantity in CRUDE:
        mortality = curves.evaluator.mortality
        left = mortality.survival(
            mortality.paths(people.u, people.x), np.append(curves.given, times)
        )
        central = np.hstack([central, np.log(1e-4 - np.log(left[:, 2:] + 1e-30))], dtype="f4")
    sizes = [np.sqrt(x.var(axis=0).sum()) + 1e-6 for x in (central, drawn)]
    return np.hstack([central / sizes[0], drawn / sizes[1]])


class _Levels:
    """One arm's log-hazards at some ``knots`` of s, averaged over each leaf of the strata.

    Their spread is taken at the knot nearest to the ``middle`` of the events.
    """

    def __init__(self, curves: Curves, strata: Strata, knots: np.ndarray, middle: float) -> None:
        self.curves, self._knots, self._middle = curves, knots, np.abs(knots - middle).argmin()
        width, people = curves.hazards.width, curves.people
        self._anchors = spaced(width, 1 + ANCHOR_DRAWS)
        order = np.argsort(strata.leaf, kind="stable")
        within = people.shares / np.bincount(strata.leaf, people.shares)[strata.leaf]

        def work(some: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows = order[some]
            leaf, eta = strata.leaf[rows], curves.log_hazards(rows, knots)
            weights = (leaf == np.arange(leaf[0], leaf[-1] + 1)[:, None]) * within[rows]
            hazards = eta.astype(np.float32).reshape(*eta.shape[:2], -1)
            np.exp(hazards.clip(-80, 80, out=hazards), out=hazards)
            return (
                weights @ eta[:, :, self._middle],
                weights.astype(np.float32) @ hazards,
                eta[..., self._anchors],
            )

        # Each leaf's mean log-hazard and mean hazards, and everyone's own in the anchors' draws.
        shape = len(curves.hazards.log_hazards), strata.leaf.max() + 1
        self._logs = np.zeros((*shape, width))
        self._hazards = np.zeros((*shape, len(knots), width), np.float32)
        self._own = np.empty((shape[0], len(order), len(knots), len(self._anchors)), np.float32)
        for some, (logs, hazards, own) in in_threads(
            work, batches(len(order), WORK // (width * len(knots)))
        ):
            first, last = strata.leaf[order[some][[0, -1]]]
            self._logs[:, first : last + 1] += logs
            self._hazards[:, first : last + 1] += hazards.reshape(*logs.shape[:2], -1, width)
            self._own[:, order[some]] = own
        self._varying = curves.hazards.varying_columns
        columns = [people.u, *people.x[:, self._varying].T]
        self._courses = np.column_stack([np.bincount(strata.leaf, within * x) for x in columns])

    def _representatives(self, strata: Round, draws: Any) -> Curves:
        """The central people, with their strata's means of whatever shapes the course in time."""
        x, means = self.curves.people.x[strata.central], strata.means @ self._courses
        x[:, self._varying] = means[:, 1:]
        people = People(means[:, 0], x, strata.shares)
        return replace(self.curves, people=people, only=draws, rough=True)

    def _of_strata(self, strata: Round, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean hazard (cause, stratum, knot, draw); and at the middle knot, the mean
        log-hazard less that, which is about minus half of the variance.
        """
        hazards = self._hazards[..., draws]
        means = [strata.means @ x.reshape(len(x), -1) for x in hazards]
        level = np.log(np.reshape(means, (len(hazards), -1, *hazards.shape[2:])))
        logs = np.array([strata.means @ x for x in self._logs[..., draws]])
        return level, logs - level[:, :, self._middle]

    def _shift(self, curves: Curves, level: np.ndarray) -> Shift:
        """What brings everyone's log-hazards at the knots to that ``level``."""
        rows = np.arange(len(curves.people.u))
        parts = [curves.log_hazards(rows[x], self._knots) for x in batches(len(rows), 2048)]
        return Shift(self._knots, level - np.concatenate(parts, axis=1))

    def _bends(self, strata: Round, level: np.ndarray) -> np.ndarray:
        """The b (layer, time, cause, stratum) with which values follow a shift x of one cause's
        log-hazard as ``a exp(x) + b x``, at the central coefficients.
        """
        causes, centre = len(level), self._representatives(strata, [0] * (1 + 2 * len(level)))
        nudges = NUDGE * np.hstack([np.zeros((causes, 1)), np.eye(causes), -np.eye(causes)])
        shift = self._shift(centre, level[..., :1] + nudges[:, None, None])
        each = centre.each(centre.people.u, np.arange(len(strata.shares)), shift)
        values = np.concatenate([x for _, x in each], axis=2).swapaxes(2, 3)
        up, down = np.split(values[:, :, 1:] - values[:, :, :1], 2, axis=2)
        return (up - (up + down) * np.expm1(NUDGE) / (2 * np.cosh(NUDGE) - 2)) / NUDGE

    def average(self, strata: Round, draws: np.ndarray) -> np.ndarray:
        """(layer, time, draw). The first of the ``draws`` is the centre."""
        level, spread = self._of_strata(strata, draws)
        own, rows = self._representatives(strata, draws), np.arange(len(strata.shares))
        total = own.total(own.people.u, rows, strata.shares, self._shift(own, level))
        second_order = np.tensordot(self._bends(strata, level), spread * strata.shares[:, None], 2)
        if self.curves.quantity in INSTANT:  # these must stay positive, however low a draw is
            return total * np.exp((second_order / (total[..., :1] + 1e-300)).clip(-5, 5))
        return total + second_order

    def anchored(self, strata: Round, average: np.ndarray) -> np.ndarray:
        """The finished ``average`` in every draw, less its error where that is known."""
        curves, spread, anchors = (
            self.curves,
            self._of_strata(strata, self._anchors)[1],
            self._anchors,
        )
        if (2 * (spread[..., 0] - spread[..., 1:].mean(axis=-1)) @ strata.shares).max() < WIDE:
            exact = curves.average(anchors := anchors[:1])
        else:  # shifted, as the effects of new random levels depend on which draws are taken
            few, people = replace(curves, only=anchors), curves.people
            shift = self._shift(few, self._own)
            shift.values[..., 0] = 0  # but not the centre, which single precision would blur
            exact = few.total(people.u, np.arange(len(people.u)), people.shares, shift)
        known, drawn = average[..., anchors], slice(len(anchors) > 1, None)
        if curves.quantity in INSTANT:
            ratios = (exact + 1e-300) / (known + 1e-300)
            average = average * np.median(ratios[..., drawn], axis=-1, keepdims=True)
        else:
            errors = np.median((exact - known)[..., drawn], axis=-1, keepdims=True)
            average = np.clip(average + errors, 0, curves.whole)
        average[..., 0] = exact[..., 0]
        return curves.finished(average)
