"""Events that are known only to an interval, or whose cause is not known."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from ..terms.bands import Bordered, to_band
from .candidates import Candidates, Placement
from .links import TINY, capped
from .people_sums import Seen
from .poisson import Moments, PoissonLikelihood, PoissonState
from .risk_sets import dense, scaled

# A candidate costs as much as this many hazards.
COST = 5
# The third derivative comes from this many candidates, by differences over this share of a change.
THIRD_CANDIDATES, NUDGE = 2000, 0.05
# The skewness is the mean third derivative along this many draws.
DIRECTIONS = 64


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
        return IncompleteState(self, parameters)

    @cached_property
    def width(self) -> int:
        return self.n - 1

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
        return np.array([others.sum(axis=0), (others * self._allowed).sum(axis=0)]) + TINY

    def at_candidates(self, by_cell: np.ndarray, beta: np.ndarray, some: Any = None) -> np.ndarray:
        """The log-hazards, or their changes, from those of the cells (..., cells) and the terms."""
        cell, rows = self.candidates.cell, self.case_rows
        if some is not None:
            cell, rows = cell[some], rows[some]
        logs = by_cell.astype(float).take(cell, axis=-1)
        return logs + beta @ rows.T if beta.shape[-1] else logs

    def hazard(self, log_rates: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return np.exp(capped(self.at_candidates(log_rates + self.level, beta)))

    def placement(
        self, hazard: np.ndarray, few: Candidates | None = None, some: Any = ...
    ) -> Placement:
        """Of all the candidates, or of a ``few`` that are at ``some`` places among them."""
        given = self._allowed[self.place, some], self._rivals[:, some]
        return Placement(few or self.candidates, hazard, *given)

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> tuple[Any, Any, Any]:
        placement = self.placement(self.hazard(log_rates, beta))
        score = placement.score * self.candidates.frequency
        return placement.value, self.candidates.by_cell(score), score @ self.case_rows

    @cached_property
    def saturated(self) -> float:
        """With this, the causes' deviances add up to -2 times the joint log-likelihood."""
        return float(self.placement(self.hazards[self.place]).value * (1 - 1 / len(self.hazards)))

    @property
    def observations(self) -> float:
        return max(super().observations, float(np.count_nonzero(self.exposure + self.events)))


class IncompleteState(PoissonState):
    """``means`` and ``slopes`` include the expected time at risk inside the intervals.

    The information is split in two: that on a change which is the same throughout each interval,
    which has the Poisson form, and the rest.
    """

    likelihood: IncompleteLikelihood

    def __init__(self, likelihood: IncompleteLikelihood, parameters: np.ndarray) -> None:
        super().__init__(likelihood, parameters)
        self._known = self.means, self.slopes, self._corner
        frequency = likelihood.candidates.frequency
        self._events = self.placement.events * frequency
        inside = self._events - self.placement.score * frequency
        self.means, self.slopes, self._corner = self._with(self._known, inside)

    @cached_property
    def hazard(self) -> np.ndarray:
        """At each candidate."""
        return self.likelihood.hazard(self.link.log_rate.ravel(), self.beta)

    @cached_property
    def placement(self) -> Placement:
        return self.likelihood.placement(self.hazard)

    def distance(self, hazards: np.ndarray) -> float:
        """About how far these lie from the other causes' that are held, in sds and squared."""
        held, candidates = self.likelihood.hazards, self.likelihood.candidates
        others = np.arange(len(held)) != self.likelihood.place
        squares = (hazards - held)[others] ** 2 / ((hazards + held)[others] + TINY)
        shares = 2 * squares.sum(axis=0) / (hazards.sum(axis=0) + TINY)
        return float(candidates.totals(shares) @ (candidates.weight / candidates.counts))

    def _event_value(self) -> float:
        return float(self.placement.value)

    def _with(self, moments: Moments, values: np.ndarray) -> Moments:
        """Add those of the candidates' ``values``."""
        by_cell, rows = self.likelihood.candidates.by_cell, self.likelihood.case_rows
        weighted = scaled(rows, values).T
        own = by_cell(values), by_cell(weighted), dense(weighted @ rows)
        return moments[0] + own[0], moments[1] + own[1], moments[2] + own[2]

    def attributed(self) -> tuple[np.ndarray, np.ndarray]:
        return self.likelihood.candidates.by_cell(self._events), self._events

    @cached_property
    def _on_level(self) -> np.ndarray:
        """Each candidate's information on a change that is the same throughout its interval."""
        return self.placement.information_times(np.ones(len(self._events)))

    @cached_property
    def _between_bins(self) -> np.ndarray:
        return self.placement.between_bins()

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        if along_s is None:
            return self._with(self._known, self._on_level)
        inside = self._on_level * along_s[self.likelihood.candidates.bin]
        return self._with(self._expected(self.rate * along_s), inside)

    def _within_rows(self, changes: np.ndarray) -> np.ndarray:
        """The rest of the information, times ``changes`` (k, u, s) in the cells' log-rates."""
        return (changes.swapaxes(0, 1) @ self._between_bins).swapaxes(0, 1)

    def _within_intervals(self, changes: np.ndarray) -> np.ndarray:
        """The same for ``changes`` (k, candidate)."""
        return self.placement.information_times(changes) - self._on_level * changes

    def _collected(self, values: np.ndarray) -> np.ndarray:
        """The gradient in the parameters, from that in the candidates' log-hazards."""
        by_cell = self.likelihood.candidates.by_cell(values)
        return np.hstack([self.link.transposed(by_cell), values @ self.likelihood.case_rows])

    def _changes(self, directions: np.ndarray, some: Any = None) -> np.ndarray:
        """In the candidates' log-hazards."""
        surface, beta = np.hsplit(directions, [self.likelihood.n])
        by_cell = self.link.times(surface).reshape(len(surface), -1)
        return self.likelihood.at_candidates(by_cell, beta, some)

    def information(self, observed: bool = False) -> Bordered:
        (band, cross, corner), n = super().information(observed), self.likelihood.n
        if observed and self.likelihood.has_intervals:
            cells = self._within_rows(self.link.times(np.eye(n)))
            band += to_band(self.link.transposed(cells), n - 1)
            if (people := self.likelihood.people) is not None and not people.proportional:
                varying = slice(people.x.shape[1], None)
                rows = dense(self.likelihood.case_rows[:, varying]).T
                rest = self._collected(self._within_intervals(rows))
                cross[:, varying] += rest[:, :n].T
                corner[varying, varying] += rest[:, n:][:, varying]
        return Bordered(band, cross, corner)

    def information_with(self, other: Self, directions: np.ndarray) -> np.ndarray:
        """Minus the change in the gradient when ``other``'s cause moves along ``directions``."""
        changes = other._changes(directions)
        return self._collected(self.placement.information_times(changes, other.placement))

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        result = super().score_change(changes)
        result[:, : self.likelihood.n] -= self.link.transposed(self._within_rows(changes))
        return result

    def time_scores(self, along_s: np.ndarray) -> Moments:
        score, cross, own = super().time_scores(along_s)
        trends = dense(self.likelihood.case_rows[:, : len(score)]).T
        trends = trends * along_s[self.likelihood.candidates.bin]
        rest = self._within_intervals(trends)
        return score, cross + self._collected(rest), own + rest @ trends.T

    @cached_property
    def _few(self) -> tuple[Candidates, np.ndarray]:
        return self.likelihood.candidates.thinned(THIRD_CANDIDATES)

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        """A few events stand for all, and for as much of the exposure as balances their score."""
        likelihood, (few, some) = self.likelihood, self._few
        changes, hazard = self._changes(directions, some), self.hazard[some]
        factors = np.exp(np.clip(NUDGE * changes, -5, 5))
        up, middle, down = (
            likelihood.placement(x, few, some).score
            for x in (hazard * factors, hazard, hazard / factors)
        )
        values = (middle * changes**2 - (up - 2 * middle + down) / NUDGE**2) * few.frequency
        squares = self.link.times(directions[:, : likelihood.n]) ** 2
        by_cell = few.by_cell(values) + (self.means - self.attributed()[0]) * squares
        return np.hstack([self.link.transposed(by_cell), values @ likelihood.case_rows[some]])

    def skewness(self, covariance: Bordered) -> np.ndarray:
        packed, order, rank, _ = lapack.dpstrf(covariance.dense(), lower=1)
        z = np.random.default_rng(0).choice([-1.0, 1.0], (DIRECTIONS, len(order)))
        draws = z[:, order[:rank] - 1] @ np.tril(packed)[np.argsort(order), :rank].T
        return self.third_derivative(draws).mean(axis=0)

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> None:
        return None

    def seen(self, draws: np.ndarray) -> Seen:
        likelihood, (rows, bins) = self.likelihood, self.means.shape
        events, linear = likelihood.candidates, likelihood.log_hazard.linear
        by_row, so_far = np.eye(rows)[..., None], np.tri(bins)[:, None]
        sums = np.vstack([np.broadcast_to(x, (len(x), rows, bins)) for x in (by_row, so_far)])
        recorded = np.zeros((rows, bins))
        own = events.weight * (events.cause == likelihood.place)
        np.add.at(recorded, (events.row, events.last_bin), own)
        residuals = self.attributed()[0] - self.means
        # The posterior's mean score is about the mode's, though its mean parameters are not.
        moves = np.vstack([0 * self.parameters, draws - draws.sum(axis=0) / max(len(draws), 1)])
        expected = np.tensordot(sums, recorded - residuals) - moves @ self.score_change(sums).T
        information = self.derivative_weights(2)[0] * sums + self._within_rows(sums)

        columns = scaled(likelihood.case_rows[:, : linear.size], self._events).T
        at_risk = self.slopes[: linear.size].sum(axis=1) / (self.means.sum(axis=0) + TINY)
        schoenfeld = events.by_cell(columns).sum(axis=1) - self.attributed()[0].sum(0) * at_risk
        return Seen(
            np.tensordot(sums, recorded),
            expected,
            np.tensordot(sums, information, ((1, 2), (1, 2))),
            schoenfeld.T * linear.scale if linear.size else None,
        )
