"""Events that are known only to an interval, or whose cause is not known."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..terms.bands import Bordered, to_band, to_dense
from ..terms.designs import TensorDesign, like
from .candidates import FAINT, Candidates, Placement
from .interval_totals import IntervalTotals
from .links import MAX_LOG_RATE, TINY
from .people_sums import RecordedCounts
from .poisson import Moments, PoissonLikelihood, PoissonState
from .risk_sets import dense, scaled

# A candidate costs as much as this many hazards.
COST = 15


@dataclass(frozen=True, kw_only=True)
class IncompleteLikelihood(PoissonLikelihood):
    """That of the cause at ``place``, with the others' ``hazards`` (cause, candidate) held fixed.

    ``cases`` lists the ``candidates`` of all causes' events, and ``exposure`` ends where their
    intervals start. ``events`` are spread evenly over the candidates, and serve only as a guide.
    """

    candidates: Candidates
    place: int
    hazards: np.ndarray

    @property
    def observed_information(self) -> bool:
        return True

    @property
    def has_intervals(self) -> bool:
        return self.candidates.size > len(self.candidates.row)

    def at(self, parameters: np.ndarray) -> "IncompleteState":
        return (IntervalState if self.has_intervals else IncompleteState)(self, parameters)

    @cached_property
    def width(self) -> int:
        return self.n - 1 if self.has_intervals else super().width

    @property
    def cost(self) -> int:
        return super().cost + COST * self.candidates.size

    @property
    def held(self) -> int:
        return super().held + COST * self.candidates.size

    @cached_property
    def _allowed(self) -> np.ndarray:
        count = len(self.hazards)
        return np.array([self.candidates.allows(cause, count) for cause in range(count)])

    @cached_property
    def _rivals(self) -> np.ndarray:
        others = self.hazards * (np.arange(len(self.hazards)) != self.place)[:, None]
        return np.array([others.sum(axis=0), (others * self._allowed).sum(axis=0)]) + FAINT

    @cached_property
    def totals(self) -> IntervalTotals:
        return IntervalTotals(self.candidates, self._allowed[self.place])

    def at_candidates(self, by_cell: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The log-hazards, or their changes, from those of the cells (..., cells) and the terms."""
        logs = by_cell.take(self.candidates.cell, axis=-1)
        if beta.shape[-1]:
            logs += beta @ self.case_rows.T
        return logs

    def hazard(self, log_rates: np.ndarray, beta: np.ndarray) -> np.ndarray:
        logs = self.at_candidates(log_rates + float(self.level), beta)
        return np.exp(logs.clip(-np.inf, MAX_LOG_RATE, out=logs), out=logs)

    def placements(self, hazard: np.ndarray) -> Iterator[tuple[Placement, slice]]:
        """Block by block, each with its candidates' places."""
        for events, own in self.candidates.blocks:
            given = self._allowed[self.place, own], like(hazard, self._rivals[:, own])
            yield Placement(events, hazard[..., own], *given), own

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> tuple[Any, Any, Any]:
        value = np.zeros(beta.shape[:-1])
        hazard = score = self.hazard(log_rates, beta)  # each block's score takes its hazards' place
        for placement, own in self.placements(hazard):
            value += placement.value
            score[..., own] = placement.score * like(hazard, self.candidates.frequency[own])
        return value, self.candidates.by_cell(score), score @ self.case_rows

    @cached_property
    def saturated(self) -> float:
        """With this, the causes' deviances add up to -2 times the joint log-likelihood."""
        value = sum(x.value for x, _ in self.placements(self.hazards[self.place]))
        return float(value * (1 - 1 / len(self.hazards)))

    @property
    def known_events(self) -> float:
        return float(self.candidates.weight @ (self.candidates.cause == self.place))

    @property
    def observations(self) -> float:
        return max(super().observations, float(np.count_nonzero(self.exposure + self.events)))


class IncompleteState(PoissonState):
    """``means`` and ``slopes`` include the expected time at risk inside the intervals.

    ``_on_level`` is, by candidate, the information on a change that is the same throughout each
    interval, which has the Poisson form. If every event has one bin, there is no other.
    """

    likelihood: IncompleteLikelihood

    def __init__(self, likelihood: IncompleteLikelihood, parameters: np.ndarray) -> None:
        super().__init__(likelihood, parameters)
        events, of_events = likelihood.candidates, 0.0
        self.hazard = likelihood.hazard(self.link.log_rate.ravel(), self.beta)
        self._events, self._on_level, score, passed = (np.empty(events.size) for _ in range(4))
        for x, own in likelihood.placements(self.hazard):
            of_events += float(x.value)
            self._events[own], score[own], passed[own] = x.events, x.score, x.passed
            self._on_level[own] = x.information_times(np.ones(len(x.score)))
        self.value = float(of_events - self.means.sum())
        if likelihood.has_intervals:  # made here, so that the scores need not be kept
            self._between_bins = events.between_bins(passed + score, score * events.frequency)
        self._events *= events.frequency
        self._known = self.means, self.slopes, self._corner
        inside = self._events - score * events.frequency
        self.means, self.slopes, self._corner = self._with(self._known, inside)

    def distance(self, hazards: np.ndarray) -> float:
        """About how far these lie from the other causes' that are held, in sds and squared."""
        held, candidates = self.likelihood.hazards, self.likelihood.candidates
        others = np.arange(len(held)) != self.likelihood.place
        squares = (hazards - held)[others] ** 2 / ((hazards + held)[others] + TINY)
        shares = 2 * squares.sum(axis=0) / (hazards.sum(axis=0) + TINY)
        return float(candidates.totals(shares) @ (candidates.weight / candidates.counts))

    def _with(self, moments: Moments, values: np.ndarray) -> Moments:
        """Add those of the candidates' ``values``."""
        by_cell, rows = self.likelihood.candidates.by_cell, self.likelihood.case_rows
        weighted = scaled(rows, values).T
        own = by_cell(values), by_cell(weighted), dense(weighted @ rows)
        return moments[0] + own[0], moments[1] + own[1], moments[2] + own[2]

    @cached_property
    def attributed(self) -> tuple[np.ndarray, np.ndarray]:
        return self.likelihood.candidates.by_cell(self._events), self._events

    def _information_times(self, changes: np.ndarray, other: Self | None = None) -> np.ndarray:
        """``Placement.information_times`` for all the candidates."""
        product = np.empty_like(changes)
        others = None if other is None else other.likelihood.placements(other.hazard)
        for x, own in self.likelihood.placements(self.hazard):
            rival = x if others is None else next(others)[0]
            product[:, own] = x.information_times(changes[:, own], rival)
        return product

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        if along_s is None:
            return self._with(self._known, self._on_level)
        inside = self._on_level * along_s[self.likelihood.candidates.bin]
        return self._with(self._expected(self.rate * along_s), inside)

    def _collected(self, values: np.ndarray) -> np.ndarray:
        """The gradient in the parameters, from that in the candidates' log-hazards."""
        by_cell = self.likelihood.candidates.by_cell(values)
        return np.hstack([self.link.transposed(by_cell), values @ self.likelihood.case_rows])

    def _changes(self, directions: np.ndarray) -> np.ndarray:
        """In the candidates' log-hazards."""
        surface, beta = np.hsplit(directions, [self.likelihood.n])
        by_cell = self.link.times(surface).reshape(len(surface), -1)
        return self.likelihood.at_candidates(by_cell, beta)

    def information_with(self, other: Self, directions: np.ndarray) -> np.ndarray:
        """Minus the change in the gradient when ``other``'s cause moves along ``directions``."""
        return self._collected(self._information_times(other._changes(directions), other))

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> None:
        return None

    def seen(self, draws: np.ndarray) -> RecordedCounts:
        likelihood, (rows, bins) = self.likelihood, self.means.shape
        events, linear = likelihood.candidates, likelihood.log_hazard.linear
        by_row, so_far = np.eye(rows)[..., None], np.tri(bins)[:, None]
        sums = np.vstack([np.broadcast_to(x, (len(x), rows, bins)) for x in (by_row, so_far)])
        recorded = np.zeros((rows, bins))
        own = events.weight * (events.cause == likelihood.place)
        np.add.at(recorded, (events.row, events.last_bin), own)
        # The posterior's mean score is about the mode's, though its mean parameters are not.
        moves = np.vstack([0 * self.parameters, draws - draws.sum(axis=0) / max(len(draws), 1)])
        expected = np.tensordot(sums, recorded - self.residuals) - moves @ self.score_change(sums).T

        columns = scaled(likelihood.case_rows[:, : linear.size], self._events).T
        at_risk = self.slopes[: linear.size].sum(axis=1) / (self.means.sum(axis=0) + TINY)
        schoenfeld = events.by_cell(columns).sum(axis=1) - self.attributed[0].sum(0) * at_risk
        return RecordedCounts(
            np.tensordot(sums, recorded),
            expected,
            np.tensordot(sums, self._information_by_cell(sums), ((1, 2), (1, 2))),
            schoenfeld.T * linear.scale if linear.size else None,
        )


class IntervalState(IncompleteState):
    """Where events may lie in one of several bins, there is also information on the changes within
    an interval: ``_between_bins``, for those in the cells' log-rates.
    """

    def _within_rows(self, changes: np.ndarray) -> np.ndarray:
        """That information, times ``changes`` (k, u, s) in the cells' log-rates."""
        return (changes.swapaxes(0, 1) @ self._between_bins).swapaxes(0, 1)

    def _within_intervals(self, changes: np.ndarray) -> np.ndarray:
        """The same for ``changes`` (k, candidate)."""
        return self._information_times(changes) - self._on_level * changes

    def _information_by_cell(self, changes: np.ndarray) -> np.ndarray:
        return super()._information_by_cell(changes) + self._within_rows(changes)

    def _between_coefficients(self) -> np.ndarray:
        likelihood = self.likelihood
        if isinstance(likelihood.design, TensorDesign) and not likelihood.is_composite:
            return likelihood.design.gram_of_rows(self._between_bins)  # ten times as fast
        return self.link.transposed(self._within_rows(self.link.times(np.eye(likelihood.n))))

    def information(self, observed: bool = False) -> Bordered:
        (band, cross, corner), n = super().information(observed), self.likelihood.n
        if observed:
            band += to_band(self._between_coefficients(), n - 1)
            if (people := self.likelihood.people) is not None and not people.proportional:
                varying = slice(people.x.shape[1], None)
                rows = dense(self.likelihood.case_rows[:, varying]).T
                rest = self._collected(self._within_intervals(rows))
                cross[:, varying] += rest[:, :n].T
                corner[varying, varying] += rest[:, n:][:, varying]
        return Bordered(band, cross, corner)

    def time_scores(self, along_s: np.ndarray) -> Moments:
        score, cross, own = super().time_scores(along_s)
        trends = dense(self.likelihood.case_rows[:, : len(score)]).T
        trends = trends * along_s[self.likelihood.candidates.bin]
        rest = self._within_intervals(trends)
        return score, cross + self._collected(rest), own + rest @ trends.T

    def blurred(self, changes: np.ndarray) -> np.ndarray:
        return self.likelihood.totals.blurred(self.link.rate, changes)

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        likelihood, n = self.likelihood, self.likelihood.n
        errors = super().nonlinearity(parameters) if likelihood.is_composite else 0.0
        changes = self.link.times((parameters[:, :n] - self.parameters[:n]).astype(np.float32))
        return errors + likelihood.totals.nonlinearity(self.link.rate, changes + errors)

    def _spread(self, band: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """As for a composite link: the totals' variances, and how their shares turn."""
        variance, bending = super()._spread(band)
        rows, with_rows = (self.link.times(x) for x in (np.eye(len(band)), to_dense(band)))
        covariances = rows.transpose(1, 2, 0) @ with_rows.swapaxes(0, 1)  # (u, s, s)
        halfway = self.blurred(covariances.swapaxes(0, 1)).swapaxes(0, 2)
        blurred = np.einsum("sus->us", self.blurred(halfway))
        weights = self.second_weights[0]
        turning = np.vecdot(self._between_bins, covariances) + weights * (variance - blurred)
        return blurred, bending + 2 * self.link.transposed(turning)
