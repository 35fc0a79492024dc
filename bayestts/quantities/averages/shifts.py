"""The average over strata, from one representative each whose log-hazard is shifted to fit.

To take everyone's log-hazard eta_i at one time, or a few, in every draw is cheap. It is the
integrals that are dear. So a stratum's curve is computed for its representative alone, after a
shift, draw by draw, that gives it the stratum's mean hazard at those times:

    level = log(mean over the stratum of exp(eta_i)).

However many covariates and random levels there are, what they add to the log-hazard thus comes from
everyone. Only its course in time comes from the representative.

The spread within the stratum enters to the second order. Near the level, take the quantity to be

    Q(level + d) = Q(level) + a (exp(d) - 1) + b d,

with a and b from two small nudges of d. The people's d_i = eta_i - level have a mean exp(d) of 1.
So a drops out, and the stratum's mean Q is Q(level) + b mean(d), where mean(d) is about minus half
of their variance. With several causes, each has such a term.

Lastly the result is *anchored*: it is corrected by its error in a draw or a few, in which the
average is also computed from everyone.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._numbers import batches
from ..._quantities import CRUDE, INSTANT
from ...results.predictive import spaced
from ..evaluation import DrawPositions, in_threads
from .curves import TINY, Curves, People, Shift
from .features import PEOPLE_PER_BATCH
from .strata import Partition, Strata

# Where the draws add at least this variance to the log-hazards within strata, terms beyond the
# second order matter. The centre is then no guide to the error in the draws.
WIDE_VARIANCE = 0.03
# The anchor is then the exact average in this many draws.
ANCHOR_DRAWS = 8
# The shift of the log-hazard, up and down, from which the second order is found.
NUDGE = 0.25
# Numbers for each cause in a batch of everyone's log-hazards.
WORK_SIZE = 200_000
# Log-hazards are kept within this of 0, so that single precision can hold their exponentials.
MAX_LOG_HAZARD = 80
# The most that the second order may change the log of a hazard's layers.
MAX_LOG_CORRECTION = 5


class _LeafSums(NamedTuple):
    """What a batch of people adds to its leaves' means, and its log-hazards in the anchors."""

    log_hazards: np.ndarray
    hazards: np.ndarray
    in_anchors: np.ndarray


class ShiftedAverage:
    """The approximate average of one set of ``curves``, for any round of the ``strata``.

    The shift is made at the ``knots`` of s, and the spread is taken at the knot that is nearest to
    the ``middle`` of the events. One pass over everyone finds the leaves' means, which serve all
    the rounds.
    """

    def __init__(self, curves: Curves, strata: Strata, knots: np.ndarray, middle: float) -> None:
        self.curves = curves
        self._knots = knots
        self._middle_knot = np.abs(knots - middle).argmin()
        self._anchors = spaced(curves.hazards.width, 1 + ANCHOR_DRAWS)  # the centre comes first
        people = curves.people
        share_of_leaf = people.shares / np.bincount(strata.leaf, people.shares)[strata.leaf]

        causes = len(curves.hazards.log_hazards)
        width = curves.hazards.width
        # Each leaf's mean log-hazard at the middle knot, and its mean hazard at every knot.
        self._leaf_log_hazards = np.zeros((causes, strata.leaf_count, width), np.float32)
        self._leaf_hazards = np.zeros((causes, strata.leaf_count, len(knots), width), np.float32)
        # Everyone's own log-hazards in the anchors' draws, which only random levels need.
        self._has_levels = any(model.random_effects for model in curves.hazards.log_hazards)
        self._kept_draws = self._anchors if self._has_levels else self._anchors[:0]
        self._in_anchors = np.empty(
            (causes, len(people.u), len(knots), len(self._kept_draws)), np.float32
        )
        self._add_everyone(strata.leaf, share_of_leaf)

        # The leaves' means (leaf, column) of what shapes a log-hazard's course in time: first u,
        # and then the covariates whose effects vary.
        self._varying_columns = curves.hazards.varying_columns
        columns = [people.u, *people.x[:, self._varying_columns].T]
        self._leaf_courses = np.column_stack(
            [np.bincount(strata.leaf, share_of_leaf * column) for column in columns]
        )

    def _add_everyone(self, leaf: np.ndarray, share_of_leaf: np.ndarray) -> None:
        """Fill in the leaves' means. People go in order of leaf, so that a batch has few leaves."""
        order = np.argsort(leaf, kind="stable")
        width = self.curves.hazards.width

        def work(rows: np.ndarray) -> _LeafSums:
            log_hazards = self.curves.log_hazards(rows, self._knots)
            causes, people, knots, _ = log_hazards.shape
            leaves = np.arange(leaf[rows[0]], leaf[rows[-1]] + 1)
            weights = np.where(leaf[rows] == leaves[:, None], share_of_leaf[rows], 0.0)
            hazards = log_hazards.astype(np.float32).reshape(causes, people, -1)
            np.exp(hazards.clip(-MAX_LOG_HAZARD, MAX_LOG_HAZARD, out=hazards), out=hazards)
            return _LeafSums(
                log_hazards=weights.astype(log_hazards.dtype)
                @ log_hazards[:, :, self._middle_knot],
                hazards=(weights.astype(np.float32) @ hazards).reshape(causes, -1, knots, width),
                in_anchors=log_hazards[..., self._kept_draws],
            )

        batch_size = WORK_SIZE // (width * len(self._knots))
        tasks = [order[batch] for batch in batches(len(order), batch_size)]
        for rows, sums in in_threads(work, tasks):
            leaves = slice(leaf[rows[0]], leaf[rows[-1]] + 1)
            self._leaf_log_hazards[:, leaves] += sums.log_hazards
            self._leaf_hazards[:, leaves] += sums.hazards
            self._in_anchors[:, rows] = sums.in_anchors

    def average(self, strata: Partition, draws: np.ndarray) -> np.ndarray:
        """Return the average (layer, time, draw), not yet anchored. ``draws`` begins with 0."""
        level, mean_departure = self._level_and_mean_departure(strata, draws)
        representatives = self._representatives(strata, draws)
        at_level = representatives.total(
            representatives.people.u,
            np.arange(len(strata.shares)),
            strata.shares,
            self._shift_to(level, representatives),
        )
        # The sum over causes and strata of b times mean(d) times the stratum's share.
        weighted_departure = mean_departure * strata.shares[:, None]
        second_order = np.tensordot(self._linear_coefficients(strata, level), weighted_departure, 2)
        if self.curves.quantity in INSTANT:  # these must stay positive, however low a draw is
            relative = second_order / (at_level[..., :1] + TINY)
            return at_level * np.exp(relative.clip(-MAX_LOG_CORRECTION, MAX_LOG_CORRECTION))
        return at_level + second_order

    def anchored(self, strata: Partition, average: np.ndarray) -> np.ndarray:
        """Correct an ``average`` in every draw by its known error, and finish the quantity.

        The error is that at the centre or, if the draws spread the strata widely, the median of
        those in the anchors' draws. For a hazard it is a ratio. The centre itself becomes exact.
        """
        curves = self.curves
        if self._variance_added_by_draws(strata) < WIDE_VARIANCE:
            exact = self._exact_at_centre()
            exact_in_anchors = exact
            approximate = average[..., :1]
        else:
            exact = self._exact_in_anchors()
            exact_in_anchors = exact[..., 1:]
            approximate = average[..., self._anchors[1:]]

        if curves.quantity in INSTANT:
            ratios = (exact_in_anchors + TINY) / (approximate + TINY)
            corrected = average * np.median(ratios, axis=-1, keepdims=True)
        else:
            correction = np.median(exact_in_anchors - approximate, axis=-1, keepdims=True)
            corrected = np.clip(average + correction, 0, curves.whole)
        corrected[..., 0] = exact[..., 0]
        return curves.finished(corrected)

    def _level_and_mean_departure(
        self, strata: Partition, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the level (cause, stratum, knot, draw), and mean(d) (cause, stratum, draw)."""
        chosen = slice(None) if len(draws) == self.curves.hazards.width else draws  # spares a copy
        leaf_hazards = self._leaf_hazards[..., chosen]
        causes, leaves, knots, _ = leaf_hazards.shape
        hazards = [strata.of_leaves @ of_cause.reshape(leaves, -1) for of_cause in leaf_hazards]
        level = np.log(np.reshape(hazards, (causes, -1, knots, len(draws))))
        leaf_logs = self._leaf_log_hazards[..., chosen]
        mean_log = np.array([strata.of_leaves @ of_cause for of_cause in leaf_logs])
        return level, mean_log - level[:, :, self._middle_knot]

    def _representatives(self, strata: Partition, draws: DrawPositions) -> Curves:
        """Return the central people's curves, at their strata's mean u and varying covariates."""
        means = strata.of_leaves @ self._leaf_courses
        x = self.curves.people.x[strata.central]
        x[:, self._varying_columns] = means[:, 1:]
        people = People(u=means[:, 0], x=x, shares=strata.shares)
        return replace(self.curves, people=people, only=draws, rough=True)

    def _shift_to(self, target: np.ndarray, curves: Curves) -> Shift:
        """Return the shift that brings the log-hazards of all these curves to the ``target``."""
        rows = np.arange(len(curves.people.u))
        log_hazards = [
            curves.log_hazards(rows[batch], self._knots)
            for batch in batches(len(rows), PEOPLE_PER_BATCH)
        ]
        return Shift(self._knots, target - np.concatenate(log_hazards, axis=1))

    def _linear_coefficients(self, strata: Partition, level: np.ndarray) -> np.ndarray:
        """Return the b (layer, time, cause, stratum) of the second order, at the centre.

        Nudges of +n and -n change Q by up = a (exp(n) - 1) + b n and down = a (exp(-n) - 1) - b n.
        Their sum gives a, and then the first gives b.
        """
        causes = len(level)
        # Copies of the centre take the place of the draws: one as it is, then one with each cause
        # nudged up, and then one with each nudged down.
        nudges = NUDGE * np.hstack([np.zeros((causes, 1)), np.eye(causes), -np.eye(causes)])
        copies = self._representatives(strata, [0] * nudges.shape[1])
        shift = self._shift_to(level[..., :1] + nudges[:, None, None], copies)
        by_batch = copies.each(copies.people.u, np.arange(len(strata.shares)), shift)
        nudged = np.concatenate([values for _, values in by_batch], axis=2).swapaxes(2, 3)
        up, down = np.split(nudged[:, :, 1:] - nudged[:, :, :1], 2, axis=2)
        exponential_term = (up + down) * np.expm1(NUDGE) / (2 * np.cosh(NUDGE) - 2)
        return (up - exponential_term) / NUDGE

    def _variance_added_by_draws(self, strata: Partition) -> float:
        """Return by how much the variance within strata is larger in the draws than at the centre.

        That is the variance of the log-hazards, averaged over the strata, for the worst cause.
        """
        _, mean_departure = self._level_and_mean_departure(strata, self._anchors)
        added = 2 * (mean_departure[..., 0] - mean_departure[..., 1:].mean(axis=-1))
        return (added @ strata.shares).max()

    def _exact_at_centre(self) -> np.ndarray:
        """Return the average (layer, time, 1) of everyone."""
        if self.curves.quantity in CRUDE:
            return self.curves.average(self._anchors[:1])
        return replace(self.curves, only=self._anchors[:1]).anchor(*self.curves.lines)

    def _exact_in_anchors(self) -> np.ndarray:
        """Return the average (layer, time, anchor) of everyone, at the centre and in a few draws.

        The effects of new random levels depend on which draws are taken together. So each person
        is shifted to the log-hazards that they had when all the draws were.
        """
        people = self.curves.people
        in_anchors = replace(self.curves, only=self._anchors)
        shift = None
        if self._has_levels:
            shift = self._shift_to(self._in_anchors, in_anchors)
            shift.values[..., 0] = 0  # but not the centre, which single precision would blur
        return in_anchors.anchor(people.u, np.arange(len(people.u)), people.shares, shift)
