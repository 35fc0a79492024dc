"""The draws of an average over many people, from a few who stand for their strata.

Everyone's log-hazard is taken at one time in every draw, which is cheap. A stratum's representative
is shifted, draw by draw, to have the stratum's mean hazard at that time. So however many covariates
and random levels there are, what they add to the log-hazard comes from everyone, and only its
course in time from the representative. The spread within strata enters to the second order. The
result is anchored to the exact average at the central coefficients.

Strata are split until, for some of the draws, a much finer set gives the same answer.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..._numbers import batches
from ..._progress import progress
from ..._quantities import CRUDE, INSTANT, PROBABILITIES
from ...inference.algebra.threads import one_thread
from ...results.predictive import spaced
from ..evaluation import in_threads
from .curves import Curves
from .strata import Strata

# An average is computed in full with up to this many draws. In a small population, it is also so
# with up to this many different people times draws.
FEW_DRAWS, SMALL_POPULATION, SMALL_WORK = 60, 5_000, 500_000
# Representatives cost about as much as this many different people in full, and this share of all.
FIXED_COST, COST_PER_PERSON = 100, 0.01
FEWEST_STRATA, MOST_STRATA = 24, 2_000
# Strata are tried on this many draws, against those so many rounds later. The root mean square of
# the difference must be below this many posterior sds.
TRIED_DRAWS, LATER_ROUNDS, TOLERANCE = 40, 3, 0.03
# Where the draws add more than this variance to the log-hazards within strata, terms beyond the
# second order matter, and the anchor is the exact average in this many draws.
WIDE, ANCHOR_DRAWS = 0.03, 8
# The shift of the log-hazard from which the second order is found.
NUDGE = 0.25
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
            return [np.maximum(_whole(first) - x.sum(axis=0, keepdims=True), 0) for x in parts]
        return _approximate(arms) or _in_full(arms)


def _is_quick_in_full(curves: Curves, population: int) -> bool:
    width, different = curves.hazards.width, len(curves.lines[0])
    small = population <= SMALL_POPULATION and different * width <= SMALL_WORK
    cheaper = different <= FIXED_COST + COST_PER_PERSON * len(curves.people.u)
    return width <= FEW_DRAWS or small or cheaper


def _whole(curves: Curves) -> np.ndarray | float:
    return 1.0 if curves.quantity in PROBABILITIES else (curves.times - curves.given)[:, None]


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
    levels = [_Levels(arm, strata, times[1:2]) for arm in arms]
    tried, last = spaced(arms[0].hazards.width, TRIED_DRAWS), len(strata.rounds) - 1
    after = cache(strata.after)

    @cache
    def departures(round: int) -> np.ndarray:
        """Each arm's from its centre, and then each one's from the first arm's."""
        found = np.array([own.curves.finished(own.average(after(round), tried)) for own in levels])
        found = found[..., 1:] - found[..., :1]
        return np.concatenate([found, found[1:] - found[:1]])

    for round, of_leaf in enumerate(strata.rounds):
        if of_leaf[-1] + 1 < FEWEST_STRATA and round < last:
            continue
        if round + LATER_ROUNDS > last and strata.leaf.max() + 1 >= MOST_STRATA:
            return None
        rough, fine = departures(round), departures(min(round + LATER_ROUNDS, last))
        errors, sds = np.sqrt(((rough - fine) ** 2).mean(axis=-1)), fine.std(axis=-1)
        if (errors <= TOLERANCE * sds + 1e-12).all():
            break
    return [own.anchored(after(round)) for own in levels]


def _typical_times(curves: Curves) -> np.ndarray:
    """By when a tenth, half and nine tenths of the events up to the last time have happened."""
    grid = curves.given + (curves.times.max() - curves.given) * np.linspace(0, 1, 60) ** 3
    survival = replace(curves, quantity="survival", times=grid, only=[0])
    rows = spaced(len(curves.people.u), 64)
    lost = 1 - survival.total(curves.people.u[rows], rows, np.ones(len(rows)))[0, :, 0] / len(rows)
    return np.interp(np.array([0.1, 0.5, 0.9]) * lost[-1], lost, grid)


def _features(curves: Curves, times: np.ndarray) -> np.ndarray:
    """(person, feature): what a shift of the log-hazard cannot make up for.

    That is its level, its course in time, how that course varies between draws, and any background.
    """
    few, people = curves.at_draws(spaced(curves.hazards.width, 7)), curves.people

    def work(some: slice) -> np.ndarray:
        eta = few.log_hazards(np.arange(some.start, some.stop), times)
        eta[:, :, ::2] -= eta[:, :, 1:2]
        eta[..., 1:] -= eta[..., :1]
        return np.moveaxis(eta, 1, 0).astype(np.float32)

    eta = np.concatenate([x for _, x in in_threads(work, batches(len(people.u), 2048))])
    central, drawn = (x.reshape(len(eta), -1) for x in (eta[..., 0], eta[:, :, ::2, 1:]))
    if curves.quantity in CRUDE:
        mortality = curves.evaluator.mortality
        left = mortality.survival(
            mortality.paths(people.u, people.x), np.append(curves.given, times)
        )
        central = np.hstack([central, np.log(1e-4 - np.log(left[:, 2:] + 1e-30)) / 2], dtype="f4")
    sizes = [np.sqrt(x.var(axis=0).sum()) + 1e-6 for x in (central, drawn)]
    return np.hstack([central / sizes[0], drawn / sizes[1]])


class _Levels:
    """One arm's log-hazards at one ``time``, averaged over each leaf of the strata."""

    def __init__(self, curves: Curves, strata: Strata, time: np.ndarray) -> None:
        self.curves, self._time = curves, time
        width, shares = curves.hazards.width, curves.people.shares
        self._anchors = spaced(width, 1 + ANCHOR_DRAWS)
        order = np.argsort(strata.leaf, kind="stable")
        within = shares / np.bincount(strata.leaf, shares)[strata.leaf]

        def work(some: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows = order[some]
            leaf, eta = strata.leaf[rows], curves.log_hazards(rows, time)[:, :, 0]
            weights = (leaf == np.arange(leaf[0], leaf[-1] + 1)[:, None]) * within[rows]
            hazards = np.exp(eta.astype(np.float32).clip(-80, 80))
            return weights @ eta, weights.astype(np.float32) @ hazards, eta[..., self._anchors]

        # The means of the log-hazards and of the hazards, and everyone's own in the anchors' draws.
        causes = len(curves.hazards.table.causes)
        self._means = np.zeros((2, causes, strata.leaf.max() + 1, width))
        self._own = np.empty((causes, len(order), len(self._anchors)))
        for some, (*sums, own) in in_threads(work, batches(len(order), 128_000 // width)):
            first, last = strata.leaf[order[some][[0, -1]]]
            self._means[:, :, first : last + 1] += sums
            self._own[:, order[some]] = own

    def _of_strata(self, means: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean hazard (cause, stratum, draw), and the mean log-hazard less that.

        The latter is about minus half of the variance.
        """
        logs, hazards = (np.array([means @ x[:, draws] for x in own]) for own in self._means)
        return np.log(hazards), logs - np.log(hazards)

    def _shift(self, curves: Curves, rows: np.ndarray, level: np.ndarray) -> np.ndarray:
        parts = [curves.log_hazards(rows[x], self._time) for x in batches(len(rows), 2048)]
        return level - np.concatenate(parts, axis=1)[:, :, 0]

    def _bends(self, rows: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The b (layer, time, cause, person) with which values follow a shift x of one cause's
        log-hazard as ``a exp(x) + b x``, at the central coefficients.
        """
        causes, centre = len(level), self.curves.at_draws([0] * (1 + 2 * len(level)))
        nudges = NUDGE * np.hstack([np.zeros((causes, 1)), np.eye(causes), -np.eye(causes)])
        shift = self._shift(centre, rows, level[..., :1]) + nudges[:, None]
        each = centre.each(self.curves.people.u[rows], rows, shift)
        values = np.concatenate([x for _, x in each], axis=2).swapaxes(2, 3)
        up, down = np.split(values[:, :, 1:] - values[:, :, :1], 2, axis=2)
        return (up - (up + down) * np.expm1(NUDGE) / (2 * np.cosh(NUDGE) - 2)) / NUDGE

    def average(self, strata: tuple[np.ndarray, ...], draws: np.ndarray) -> np.ndarray:
        """(layer, time, draw), from ``Strata.after``. The first of the ``draws`` is the centre."""
        (rows, shares, means), curves = strata, self.curves.at_draws(draws)
        level, spread = self._of_strata(means, draws)
        total = curves.total(curves.people.u[rows], rows, shares, self._shift(curves, rows, level))
        second_order = np.tensordot(self._bends(rows, level), spread * shares[:, None], 2)
        if curves.quantity in INSTANT:  # these must stay positive, however low a draw is
            return total * np.exp((second_order / (total[..., :1] + 1e-300)).clip(-5, 5))
        return total + second_order

    def anchored(self, strata: tuple[np.ndarray, ...]) -> np.ndarray:
        """The finished ``average`` in every draw, less its error where that is known."""
        curves, everyone = self.curves, np.arange(len(self.curves.people.u))
        found = self.average(strata, np.arange(curves.hazards.width))
        spread, anchors = self._of_strata(strata[2], self._anchors)[1], self._anchors[:1]
        if (2 * (spread[..., 0] - spread[..., 1:].mean(axis=-1)) @ strata[1]).max() < WIDE:
            exact = curves.average(anchors)
        else:
            anchors, few = self._anchors, curves.at_draws(self._anchors)
            shift = self._shift(few, everyone, self._own)  # new random levels are drawn anew
            exact = few.total(curves.people.u, everyone, curves.people.shares, shift)
        known, drawn = found[..., anchors], slice(len(anchors) > 1, None)
        if curves.quantity in INSTANT:
            found *= ((exact + 1e-300) / (known + 1e-300))[..., drawn].mean(axis=-1, keepdims=True)
        else:
            found += (exact - known)[..., drawn].mean(axis=-1, keepdims=True)
            found = np.clip(found, 0, _whole(curves))
        found[..., 0] = exact[..., 0]
        return curves.finished(found)
