"""The likelihood of events that are known only to an interval, or whose cause is not known.

Time up to the start of an event's interval is ordinary exposure. The event itself adds the log of
its probability, which ``placement`` gives. That has the hazards of all causes in it, so each
cause's likelihood takes those of the competing causes as given, and ``tied/causes`` joins them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..terms.bands import Bordered, to_band, to_dense
from ..terms.designs import TensorDesign, like
from .candidates import Candidates
from .interval_totals import IntervalTotals
from .links import MAX_LOG_RATE, Composition, bounded_exp
from .people_sums import RecordedCounts, count_totals
from .placement import Placement, placements_of
from .poisson import Attributed, EventPart, Rates, TrendScores
from .ridge import IntervalRidge, Ridge
from .risk_sets import Moments, dense, scaled
from .tied.between import Between, SharingLikelihood, SharingState, given_each_other

# A candidate costs as much to evaluate as this many hazards.
CANDIDATE_COST = 15


@dataclass(frozen=True, kw_only=True)
class IncompleteLikelihood(SharingLikelihood):
    """The likelihood of one cause, given the ``hazards`` of the others at the ``candidates``.

    Three of the inherited fields differ. ``cases`` lists the candidates of all causes' events.
    ``exposure`` ends where the intervals start. ``events`` are spread evenly over their candidates,
    and serve only as a guide.

    ``allowed`` (cause, candidate) says whether a candidate's event may be of each cause.
    """

    candidates: Candidates
    allowed: np.ndarray

    @property
    def ridge(self) -> Ridge:
        return IntervalRidge() if self.candidates.span_bins else super().ridge

    def at(self, parameters: np.ndarray) -> "IncompleteState":
        if self.candidates.span_bins:
            return IntervalState(self, parameters)
        return IncompleteState(self, parameters)

    @cached_property
    def width(self) -> int:
        """An interval ties bins together that are far apart, so the band is the whole matrix."""
        return self.n - 1 if self.candidates.span_bins else super().width

    @property
    def cost(self) -> int:
        return super().cost + CANDIDATE_COST * self.candidates.size

    @property
    def working_size(self) -> int:
        return super().working_size + CANDIDATE_COST * self.candidates.size

    def with_offset(self, offset: np.ndarray) -> Self:
        """The same likelihood with an ``offset`` (fine u, s) added to the log-hazard."""
        rows, bins = offset.shape
        each_by_itself = Composition(np.eye(rows), np.eye(bins), weights=np.ones((rows, bins)))
        composition = each_by_itself if self.composition is None else self.composition
        weights = composition.weights * bounded_exp(offset)
        return replace(self, composition=replace(composition, weights=weights))

    @cached_property
    def interval_totals(self) -> IntervalTotals:
        return IntervalTotals(self.candidates, self.allowed[self.cause])

    def at_candidates(self, by_cell: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The candidates' log-hazards, from the cells' log-rates (..., cells) and ``beta``.

        Changes in those give changes in the log-hazards.
        """
        log_hazards = by_cell.take(self.candidates.cell, axis=-1)
        if beta.shape[-1]:
            log_hazards += beta @ self.case_rows.T
        return log_hazards

    def hazard(self, rates: Rates) -> np.ndarray:
        return self._hazard(rates.log_rates, rates.beta)

    def _hazard(self, log_rates: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """This cause's hazard at each candidate."""
        log_hazards = self.at_candidates(log_rates + float(self.level), beta)
        log_hazards.clip(-np.inf, MAX_LOG_RATE, out=log_hazards)
        return np.exp(log_hazards, out=log_hazards)

    def placements(self, hazard: np.ndarray) -> Iterator[tuple[Placement, slice]]:
        """Each block of events, if this cause has that ``hazard``, with its candidates' places."""
        for events, block in self.candidates.blocks:
            in_block = list(like(hazard, self.hazards[:, block]))
            in_block[self.cause] = hazard[..., block]
            yield placements_of(events, in_block, self.allowed[:, block])[self.cause], block

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> EventPart:
        value = np.zeros(beta.shape[:-1])
        hazard = self._hazard(log_rates, beta)
        score = hazard  # to save memory, each block's scores overwrite its hazards
        for placement, block in self.placements(hazard):
            value += placement.location.value
            score[..., block] = placement.score
        return self._event_part_from(value, score)

    def event_parts(self, causes: Sequence[Self], rates: Sequence[Rates]) -> list[EventPart]:
        hazards = list(map(IncompleteLikelihood.hazard, causes, rates))
        scores = hazards  # as in ``event_part``
        values = np.zeros((len(causes), *hazards[0].shape[:-1]))
        for placements, block in self.candidates_placed(hazards):
            values[0] += placements[0].location.value
            for score, placement in zip(scores, placements, strict=True):
                score[..., block] = placement.score
        return list(map(IncompleteLikelihood._event_part_from, causes, values, scores))

    def candidates_placed(
        self, hazards: Sequence[np.ndarray] | np.ndarray
    ) -> Iterator[tuple[list[Placement], slice]]:
        """As ``placements``, but for each of the causes, which have these ``hazards``."""
        for events, block in self.candidates.blocks:
            in_block = [hazard[..., block] for hazard in hazards]
            yield placements_of(events, in_block, self.allowed[:, block]), block

    def _event_part_from(self, value: np.ndarray, score: np.ndarray) -> EventPart:
        """``score`` (..., candidate) is that of one person, and is overwritten."""
        score *= like(score, self.candidates.frequency)
        by_term = score @ like(score, self.case_rows)
        return EventPart(value, by_cell=self.candidates.by_cell(score), by_term=by_term)

    @cached_property
    def saturated(self) -> float:
        """Every cause's value has the whole event part. This takes off all but one share of it, so
        that the causes' deviances add up to -2 times the joint log-likelihood.
        """
        placements = self.placements(self.hazards[self.cause])
        of_events = sum(placement.location.value for placement, _ in placements)
        return float(of_events * (1 - 1 / len(self.hazards)))

    @property
    def known_events(self) -> float:
        return float(self.candidates.weight @ (self.candidates.cause == self.cause))

    @property
    def observations(self) -> float:
        """A bin that only intervals reach has no ``exposure``, but counts too."""
        return max(super().observations, float(np.count_nonzero(self.exposure + self.events)))


class IncompleteState(SharingState):
    """An ``IncompleteLikelihood`` at one vector of parameters.

    The gradient is the Poisson one for the data as they are expected to be, were they complete. So
    ``attributed`` has the expected events, and ``expected_moments`` and ``means`` include the
    expected time at risk inside the intervals.

    The observed information has two parts. That on a change which is the same throughout each
    interval has the Poisson form, with a weight for each candidate. If every event has one bin,
    there is no other; ``IntervalState`` adds that on changes within an interval.
    """

    likelihood: IncompleteLikelihood

    def __init__(self, likelihood: IncompleteLikelihood, parameters: np.ndarray) -> None:
        super().__init__(likelihood, parameters)
        candidates = likelihood.candidates

        self._of_events = 0.0
        self._events = np.empty(candidates.size)
        level_information = np.empty(candidates.size)
        # For ``IntervalState``: the factors of the information between two bins of one event.
        self._if_earlier = np.empty(candidates.size)
        self._if_later = np.empty(candidates.size)
        for placement, block in likelihood.placements(self.hazard):
            frequency = candidates.frequency[block]
            self._of_events += float(placement.location.value)
            self._events[block] = placement.events * frequency
            same_change = np.ones(len(frequency))
            level_information[block] = placement.information_times(same_change, placement)
            self._if_earlier[block] = placement.cumulative + placement.score
            self._if_later[block] = placement.score * frequency
        self.value = float(self._of_events - self.means.sum())

        self._level_moments = self._moments_of_candidates(level_information)
        self._before_intervals = self.expected_moments
        inside_intervals = self._moments_of_candidates(self._events - self._if_later)
        self.expected_moments = self._before_intervals.plus(inside_intervals)
        self.means = self.expected_moments.total

    @property
    def hazard(self) -> np.ndarray:
        """By candidate. It is large and seldom needed, so it is not kept."""
        return self.likelihood.hazard(Rates(self.link, self.beta))

    @property
    def shared_value(self) -> float:
        return self._of_events

    def _moments_of_candidates(self, weights: np.ndarray) -> Moments:
        candidates = self.likelihood.candidates
        rows = self.likelihood.case_rows
        weighted_columns = scaled(rows, weights).T
        return Moments(
            total=candidates.by_cell(weights),
            first=candidates.by_cell(weighted_columns),
            second=dense(weighted_columns @ rows),
        )

    @cached_property
    def attributed(self) -> Attributed:
        return Attributed(self.likelihood.candidates.by_cell(self._events), self._events)

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        """Those of the second derivative serve for the third too, as they do for Poisson counts."""
        if along_s is None:
            return self._before_intervals.plus(self._level_moments)
        inside = self._level_information * along_s[self.likelihood.candidates.bin]
        return self._expected_at(self.rate * along_s).plus(self._moments_of_candidates(inside))

    def _information_times(self, changes: np.ndarray, other: Self | None = None) -> np.ndarray:
        """``Placement.information_times`` for all the candidates, with ``changes`` (k, candidate)
        in this cause's log-hazards, or else in the ``other``'s.
        """
        product = np.empty_like(changes)
        likelihood = self.likelihood
        if other is None:
            for placement, block in likelihood.placements(self.hazard):
                product[:, block] = placement.information_times(changes[:, block], placement)
            return product
        for placements, block in likelihood.candidates_placed(likelihood.hazards):
            changed = placements[other.likelihood.cause]
            product[:, block] = placements[likelihood.cause].information_times(
                changes[:, block], changed
            )
        return product

    def _to_parameters(self, gradients: np.ndarray) -> np.ndarray:
        """From ``gradients`` (k, candidate) in the log-hazards, those in the parameters."""
        by_cell = self.likelihood.candidates.by_cell(gradients)
        return np.hstack([self.link.transposed(by_cell), gradients @ self.likelihood.case_rows])

    @cached_property
    def _level_information(self) -> np.ndarray:
        """Most models need only its moments, so this large array is made again if asked for."""
        return self._level_information_with(None)

    def _level_information_with(self, other: Self | None) -> np.ndarray:
        """By candidate, the information with a change in the ``other``'s log-hazard, or else in
        this cause's, that is the same throughout the interval.
        """
        return self._information_times(np.ones((1, self.likelihood.candidates.size)), other)[0]

    def between(self, other: Self) -> Between:
        assert self.likelihood.cases is not None
        return Between.at_events(
            states=(self, other),
            events=self.likelihood.cases,
            rows=(self.likelihood.case_rows, other.likelihood.case_rows),
            weights=self._level_information_with(other),
        )

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> None:
        """None, as ``recorded_counts`` takes their place."""
        return None

    def recorded_counts(self, draws: np.ndarray) -> RecordedCounts:
        return self.scored_counts(draws)

    def recorded_events(self) -> np.ndarray:
        """Those of this cause, each in the bin in which its interval ends."""
        candidates = self.likelihood.candidates
        recorded = np.zeros(self.means.shape)
        of_this_cause = candidates.weight * (candidates.cause == self.likelihood.cause)
        np.add.at(recorded, (candidates.row, candidates.last_bin), of_this_cause)
        return recorded


class IntervalState(IncompleteState):
    """The state where events may lie in one of several bins.

    There is then information on changes within an interval too. For changes in the cells'
    log-rates, it is ``_between_bins`` (u, s, s): a matrix for each row of the grid.
    """

    @cached_property
    def _between_bins(self) -> np.ndarray:
        return self._within_intervals(self)

    def _within_intervals(self, other: Self) -> np.ndarray:
        """The information (u, s, s) between this cause's log-rates and the ``other``'s, which may
        be this cause itself. Its diagonal makes each row add up to 0, so that it gives nothing for
        a change that is the same throughout an interval.
        """
        of_two_bins = self.likelihood.candidates.of_two_bins
        above = of_two_bins(self._if_earlier, other._if_later)
        below = above if other is self else of_two_bins(other._if_earlier, self._if_later)
        matrices = above + below.mT
        np.einsum("uss->us", matrices)[:] = -matrices.sum(axis=-1)  # a view of the diagonals
        return matrices

    def between(self, other: Self) -> Between:
        """That of changes which are the same throughout each interval, completed for the rest."""
        level = super().between(other)
        first_terms = level.first_terms
        if len(first_terms):
            weights = other._level_information_with(self)
            first_terms = self._moments_of_candidates(weights).first
        varying, products = self._information_on_varying(other)
        level.second_terms[varying] = self.likelihood.candidates.by_cell(products)
        level.terms[:, varying] = (products @ self.likelihood.case_rows).T
        varying, products = other._information_on_varying(self)
        first_terms[varying] = self.likelihood.candidates.by_cell(products)
        cells = level.cells + self._within_intervals(other)
        return level._replace(cells=cells, first_terms=first_terms)

    def _information_on_varying(self, other: Self) -> tuple[slice, np.ndarray]:
        """Where the ``other``'s varying effects lie in its beta, and ``_information_times`` their
        columns.
        """
        people = other.likelihood.people
        if people is None or people.proportional:
            return slice(0), np.empty((0, self.likelihood.candidates.size))
        varying = slice(people.x.shape[1], None)
        columns = dense(other.likelihood.case_rows[:, varying]).T
        return varying, self._information_times(columns, other)

    def _within_by_cell(self, changes: np.ndarray) -> np.ndarray:
        """The information within intervals, times ``changes`` (k, u, s) in the cells' log-rates."""
        return (changes.swapaxes(0, 1) @ self._between_bins).swapaxes(0, 1)

    def _within_by_candidate(self, changes: np.ndarray) -> np.ndarray:
        """The same for ``changes`` (k, candidate), which may differ between people in a cell."""
        return self._information_times(changes) - self._level_information * changes

    def _within_by_coefficient(self) -> np.ndarray:
        """The information within intervals on the surface's coefficients: ``J' W J``, (n, n)."""
        likelihood = self.likelihood
        if isinstance(likelihood.design, TensorDesign) and likelihood.composition is None:
            # This is ten times as fast.
            return likelihood.design.gram_of_rows(self._between_bins, likelihood.design)
        jacobian = self.link.times(np.eye(likelihood.n))
        return self.link.transposed(self._within_by_cell(jacobian))

    def _information_by_cell(self, changes: np.ndarray) -> np.ndarray:
        return super()._information_by_cell(changes) + self._within_by_cell(changes)

    def information(self, observed: bool = False) -> Bordered:
        """A hazard ratio that is constant in time changes nothing within an interval. So of the
        terms, only the varying effects gain information here.
        """
        band, cross, corner = super().information(observed)
        if not observed:
            return Bordered(band, cross, corner)
        n = self.likelihood.n
        band += to_band(self._within_by_coefficient(), n - 1)
        people = self.likelihood.people
        if people is not None and not people.proportional:
            varying = slice(people.x.shape[1], None)
            columns = dense(self.likelihood.case_rows[:, varying]).T
            within = self._to_parameters(self._within_by_candidate(columns))
            cross[:, varying] += within[:, :n].T
            corner[varying, varying] += within[:, n:][:, varying]
        return Bordered(band, cross, corner)

    def time_scores(self, along_s: np.ndarray) -> TrendScores:
        trend = super().time_scores(along_s)
        linear_columns = dense(self.likelihood.case_rows[:, : len(trend.score)]).T
        new_columns = linear_columns * along_s[self.likelihood.candidates.bin]
        within = self._within_by_candidate(new_columns)
        return TrendScores(
            score=trend.score,
            cross=trend.cross + self._to_parameters(within),
            information=trend.information + within @ new_columns.T,
        )

    def as_data_see(self, changes: np.ndarray) -> np.ndarray:
        """The data tell only the mean of the changes over each interval."""
        return self.likelihood.interval_totals.averaged(self.link.rate, changes)

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        """That of any open group's cells, plus that of the intervals' totals."""
        likelihood = self.likelihood
        of_cells = 0.0 if likelihood.composition is None else super().nonlinearity(parameters)
        moves = parameters[:, : likelihood.n] - self.parameters[: likelihood.n]
        changes = self.link.times(moves.astype(np.float32)) + of_cells
        return of_cells + likelihood.interval_totals.nonlinearity(self.link.rate, changes)

    def _cell_variances(self, band: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """As for a composite link: the variances of the logs of the intervals' totals, and what the
        change in the bins' shares of those totals adds to the skewness.
        """
        variance, from_link = super()._cell_variances(band)
        jacobian = self.link.times(np.eye(len(band)))  # (n, u, s)
        with_coefficients = self.link.times(to_dense(band))
        covariances = jacobian.transpose(1, 2, 0) @ with_coefficients.swapaxes(0, 1)  # (u, s, s)
        # Average those over the intervals along one axis and then the other, and take the diagonal.
        averaged_once = self.as_data_see(covariances.swapaxes(0, 1)).swapaxes(0, 2)
        variance_of_totals = np.einsum("sus->us", self.as_data_see(averaged_once))
        unseen = self.observed_weights.total * (variance - variance_of_totals)
        from_shares = np.vecdot(self._between_bins, covariances) + unseen
        return variance_of_totals, from_link + 2 * self.link.transposed(from_shares)


def expected_records(
    likelihoods: Sequence[IncompleteLikelihood], draws: Sequence[np.ndarray], offsets: np.ndarray
) -> np.ndarray:
    """The ``RecordedCounts.expected`` (cause, draw, count) of one group, without any expansion.

    ``likelihoods`` and ``draws`` (draw, parameter) are by cause, and the ``offsets`` (draw, cause,
    fine u, s) are added to the log-hazards.
    """
    by_draw = []
    for of_draw, *parameters in zip(offsets, *draws, strict=True):
        shifted = list(map(IncompleteLikelihood.with_offset, likelihoods, of_draw))
        by_cause = []
        for likelihood, at in zip(given_each_other(shifted, parameters), parameters, strict=True):
            state = likelihood.at(at)
            by_cause.append(count_totals(state.recorded_events() - state.residuals))
        by_draw.append(by_cause)
    return np.swapaxes(by_draw, 0, 1)
