"""The Poisson likelihood of events and time at risk, which every other likelihood here varies.

For a hazard that is constant within each cell c, the log-likelihood is

    sum over events of (eta_c + x' beta)  -  sum over cells of mu_c

with eta_c the cell's log-rate, x the covariates of the person who had the event, and mu_c the
expected events: the rate times the time at risk, which is weighted by each person's hazard ratio.
A subclass changes the first sum, which is called the event part, and its derivatives.

``interface`` defines the symbols, and documents the methods that have no docstring here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from .._numbers import batches
from ..terms.bands import Arrow, Bordered
from ..terms.designs import GridDesign, like
from ..terms.log_hazard import LogHazard
from ..terms.term import Term
from .links import TINY, Composition, Link, link
from .people_sums import PeopleSums, RecordedCounts, count_totals
from .ridge import GroupRidge, Ridge
from .risk_sets import DesignRows, EventCounts, Moments, RiskSets, row_products

# How many numbers an array over many parameter vectors may hold, to stay in the processor's cache.
BATCH = 130_000
# The most events that stand in for the people in the third derivative.
MAX_SAMPLED_CASES = 2000


class Rates(NamedTuple):
    """A log-hazard at parameters (..., parameter): its ``cells``' rates, and its ``beta``."""

    cells: Link
    beta: np.ndarray

    @property
    def log_rates(self) -> np.ndarray:
        """(..., cells)."""
        return self.cells.log_rate.reshape(*self.beta.shape[:-1], -1)


class EventPart(NamedTuple):
    """The events' part of the log-likelihood, and its gradients in the cells' log-rates and in
    beta. The gradients lack any leading axes along which they are the same.
    """

    value: np.ndarray
    by_cell: np.ndarray
    by_term: np.ndarray


class Attributed(NamedTuple):
    """The events that a hazard accounts for: by cell (u, s), and for each of the ``cases``.

    They are all the events, unless some may be due to a background or to another cause.
    """

    by_cell: np.ndarray
    by_case: np.ndarray


class TrendScores(NamedTuple):
    """Derivatives in q new coefficients, all at 0: of each linear column times a function of s.

    They are the ``score`` (q,), the information with the parameters, ``cross`` (q, parameter), and
    the ``information`` (q, q) among themselves.
    """

    score: np.ndarray
    cross: np.ndarray
    information: np.ndarray


class _SampledCases(NamedTuple):
    """A sample of the events: each one's ``cell``, design row and weight.

    The 0/1 matrix ``to_distinct`` (distinct cell, event) adds them up in the ``distinct_cells``.
    """

    cell: np.ndarray
    rows: DesignRows
    weights: np.ndarray
    distinct_cells: np.ndarray
    to_distinct: sparse.csr_array


@dataclass(frozen=True)
class PoissonLikelihood:
    """``events ~ Poisson(exposure * rate)`` on a grid of cells. It is an ``interface.Likelihood``.

    Attributes
    ----------
    design
        The surface's design matrix B, at the midpoints of the bins.
    events, exposure : (u, s)
        The events and the time at risk, by cell.
    level
        The surface is the log-rate less this, so that the solver's numbers have no time unit.
    composition
        How bins add up to cells, if they are not the same.
    people, cases
        With covariates: who was at risk when, and who had the events.
    terms
        What the log-hazard has beside the surface.
    """

    design: GridDesign
    events: np.ndarray
    exposure: np.ndarray
    level: float
    composition: Composition | None = None
    people: RiskSets | None = None
    cases: EventCounts | None = None
    terms: tuple[Term, ...] = ()

    @property
    def observed_information(self) -> bool:
        return False

    def at(self, parameters: np.ndarray) -> "PoissonState":
        return PoissonState(self, parameters)

    @cached_property
    def log_hazard(self) -> LogHazard:
        return LogHazard(self.design.surface, self.terms)

    @cached_property
    def n(self) -> int:
        """The number of the surface's coefficients, which come first among the parameters."""
        return self.design.surface.size

    @property
    def ridge(self) -> Ridge:
        return Ridge() if self.composition is None else GroupRidge()

    # Without pooling there is one group, whose parameters are all the parameters.

    @property
    def groups(self) -> Sequence["PoissonLikelihood"]:
        return (self,)

    def split(self, parameters: np.ndarray) -> list[np.ndarray]:
        return [parameters]

    def join(self, by_group: Sequence[np.ndarray]) -> np.ndarray:
        return by_group[0]

    def group_parameters(self, parameters: np.ndarray) -> list[np.ndarray]:
        return [parameters]

    def collect(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        return gradients[0]

    @property
    def bins(self) -> int:
        return self.events.size if self.composition is None else self.composition.weights.size

    @property
    def border(self) -> int:
        return self.log_hazard.size - self.n

    @property
    def cost(self) -> int:
        return self.bins + (0 if self.people is None else self.people.cost)

    @property
    def working_size(self) -> int:
        """How many hazards one evaluation has in memory at once."""
        return self.bins + (0 if self.people is None else self.people.working_size)

    @cached_property
    def width(self) -> int:
        """The half-width of the band that holds the surface's information and penalty."""
        if self.composition is None:
            return self.design.width
        return self.design.width_with(self.composition.u, self.composition.s)

    @cached_property
    def expected(self) -> np.ndarray:
        """The expected events (u, s) where all the parameters are 0."""
        return self.exposure * np.exp(self.level)

    def design_rows(self, events: EventCounts) -> DesignRows:
        """The terms' design matrix at some ``events``: (event, p)."""
        if self.people is None:
            return np.empty((len(events.cell), 0))
        return self.people.rows(events)

    @cached_property
    def case_rows(self) -> DesignRows:
        """The terms' design matrix at the ``cases``."""
        assert self.cases is not None
        return self.design_rows(self.cases)

    @cached_property
    def _case_sums(self) -> np.ndarray:
        """The sum of x over the events: (p,)."""
        return np.empty(0) if self.cases is None else self.cases.weight @ self.case_rows

    @cached_property
    def saturated(self) -> float:
        """The best mean for a count is that count. With covariates, each person's time in each cell
        has a count of its own, which is 0 or 1.
        """
        total = float(self.events.sum())
        if self.people is not None and self.cases is not None:
            return -self.cases.constant - total * (self.level + 1)
        has_events = self.events > 0
        events = self.events[has_events]
        return float(xlogy(events, events / self.expected[has_events]).sum()) - total

    @property
    def known_events(self) -> float:
        return float(self.events.sum())

    @property
    def observations(self) -> float:
        return float((self.exposure > 0).sum()) if self.people is None else self.people.cell_count

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> EventPart:
        """The sum of the events' log-hazards, from ``log_rates`` (..., cells) and ``beta``."""
        events = like(log_rates, self.events.ravel())
        case_sums = like(beta, self._case_sums)
        return EventPart(log_rates @ events + beta @ case_sums, by_cell=events, by_term=case_sums)

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.empty(len(parameters))
        gradients = np.empty_like(parameters)
        for rows in batches(len(values), max(4, BATCH // self.working_size)):
            rates = self.rates_at(parameters[rows])
            of_events = self.event_part(rates.log_rates, rates.beta)
            values[rows], gradients[rows] = self.less_expected_events(rates, of_events)
        return values, gradients

    def rates_at(self, parameters: np.ndarray) -> Rates:
        cells = link(self.design, parameters[..., : self.n], self.composition)
        return Rates(cells, beta=parameters[..., self.n :])

    def less_expected_events(
        self, rates: Rates, of_events: EventPart
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ``scores`` at several ``rates``, from the event part there."""
        cells, beta = rates
        if self.people is None:
            means = cells.rate * like(beta, self.expected)
            expected_x = np.zeros_like(beta)
        else:
            means, expected_x = self.people.expected(beta, cells.rate * float(np.exp(self.level)))
        values = of_events.value - means.sum(axis=(1, 2))
        events = of_events.by_cell.reshape(-1, *means.shape[1:])
        residuals = np.subtract(events, means, out=means)
        return values, np.hstack([cells.transposed(residuals), of_events.by_term - expected_x])


def at_events(
    by_cell: np.ndarray, beta: np.ndarray, events: EventCounts, rows: DesignRows
) -> np.ndarray:
    """``eta_c + x' beta`` for each of the ``events``, whose design is ``rows``: (..., event).

    ``by_cell`` (..., cells) has eta. Changes in eta and beta give changes in the log-hazards.
    """
    log_hazards = by_cell.take(events.cell, axis=-1)
    if beta.shape[-1]:
        log_hazards += beta @ like(beta, rows).T
    return log_hazards


class PoissonState:
    """A ``PoissonLikelihood`` at one vector of parameters. It is an ``interface.State``.

    Attributes
    ----------
    link
        The cells' log-rates without the level, and their Jacobian J.
    rate : (u, s)
        The hazard where x is 0.
    expected_moments
        The moments of x under the expected events. They are also the Poisson information: on each
        cell's log-rate, between that and beta, and on beta.
    means : (u, s)
        The expected events mu, which are ``expected_moments.total``.
    """

    def __init__(self, likelihood: PoissonLikelihood, parameters: np.ndarray) -> None:
        self.likelihood = likelihood
        self.parameters = parameters
        self.beta = parameters[likelihood.n :]
        self.link = link(likelihood.design, parameters[: likelihood.n], likelihood.composition)
        self.rate = self.link.rate * np.exp(likelihood.level)
        self.expected_moments = self._expected_at(self.rate)
        self.means = self.expected_moments.total

    def _expected_at(self, rate: np.ndarray) -> Moments:
        """The moments of x under the events that a baseline ``rate`` (u, s) would bring."""
        people = self.likelihood.people
        if people is None:
            means = self.likelihood.exposure * rate
            return Moments(means, first=np.empty((0, *rate.shape)), second=np.empty((0, 0)))
        exposure, exposure_gradient, information = people.sums(self.beta, rate)
        return Moments(exposure * rate, first=exposure_gradient * rate, second=information)

    @property
    def groups(self) -> Sequence["PoissonState"]:
        return (self,)

    def by_group(self, covariance: Bordered | Arrow) -> list[tuple["PoissonState", Bordered]]:
        assert isinstance(covariance, Bordered)
        return [(self, covariance)]

    # The value, the gradient and the information.

    @cached_property
    def value(self) -> float:
        of_events = self.likelihood.event_part(self.link.log_rate.ravel(), self.beta)
        return float(of_events.value - self.means.sum())

    @cached_property
    def attributed(self) -> Attributed:
        cases = self.likelihood.cases
        return Attributed(self.likelihood.events, np.empty(0) if cases is None else cases.weight)

    @cached_property
    def residuals(self) -> np.ndarray:
        """Events less expected events (u, s), which is the gradient in the cells' log-rates."""
        return self.attributed.by_cell - self.means

    def gradient(self) -> np.ndarray:
        """``J' residuals`` for the surface. For beta, the events' sum of x less that expected."""
        by_surface = self.link.transposed(self.residuals)
        if self.likelihood.people is None:
            return by_surface
        observed_x = self.attributed.by_case @ self.likelihood.case_rows
        return np.append(by_surface, observed_x - self.expected_moments.first.sum((1, 2)))

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        """The moments of x under minus the second or third derivative of the log-likelihood, in
        each person's log-hazard in each cell. ``along_s`` (s,) multiplies those weights.

        For Poisson counts, both derivatives are the expected events.
        """
        if along_s is None:
            return self.expected_moments
        return self._expected_at(self.rate * along_s)

    @cached_property
    def observed_weights(self) -> Moments:
        """The moments that make up the observed information."""
        return self.derivative_weights(2)

    def information(self, observed: bool = False) -> Bordered:
        """``[[J' diag(total) J, J' first], [first' J, second]]``, from the weights' moments."""
        weights = self.observed_weights if observed else self.expected_moments
        residuals = self.residuals if observed else None
        band = self.link.gram(weights.total, self.likelihood.width, residuals)
        if len(weights.first):
            cross = self.link.transposed(weights.first).T
        else:
            cross = np.empty((len(band), 0))
        return Bordered(band, cross, weights.second.copy())

    def newton_information(self) -> Bordered | None:
        if self.likelihood.composition is None and not self.likelihood.observed_information:
            return None
        return self.information(observed=True)

    # How the posterior departs from a Gaussian.

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        """The sum over people and cells of ``mu (d_c + x'd)^2 (J_c, x)``.

        Here d_c is the direction's change in the cell's log-rate, and x'd that in the log hazard
        ratio. The term in d_c alone is summed exactly, by cell. For what the covariates add, some
        who had the event stand in for everyone at risk, as events fall in proportion to mu.
        """
        n = self.likelihood.n
        in_cells = self.as_data_see(self.link.times(directions[:, :n]))
        if self.likelihood.people is None:
            return self.link.transposed(self._weighted_squares(in_cells))
        cases = self._sampled_cases
        in_cell_of_case = in_cells.reshape(len(in_cells), -1).take(cases.cell, axis=1)
        squares = cases.weights * (in_cell_of_case + directions[:, n:] @ cases.rows.T) ** 2
        from_covariates = squares - cases.weights * in_cell_of_case**2
        by_cell = self._weighted_squares(in_cells)
        u, s = np.divmod(cases.distinct_cells, by_cell.shape[-1])
        by_cell[:, u, s] += (cases.to_distinct @ from_covariates.T).T
        return np.hstack([self.link.transposed(by_cell), squares @ cases.rows])

    def _weighted_squares(self, in_cells: np.ndarray) -> np.ndarray:
        """``mu d_c^2``. It overwrites d_c, as that array is large."""
        in_cells *= in_cells
        in_cells *= self._third_weights
        return in_cells

    def as_data_see(self, changes: np.ndarray) -> np.ndarray:
        """What the data can tell of ``changes`` (..., u, s) in the cells' log-rates: here, all."""
        return changes

    @cached_property
    def _third_weights(self) -> np.ndarray:
        return self.derivative_weights(3).total

    def third_case_weights(self) -> np.ndarray:
        """How much of minus the third derivative each of the ``cases`` stands for."""
        return self.attributed.by_case

    @cached_property
    def _sampled_cases(self) -> _SampledCases:
        """A systematic sample of the events, weighted by the inverse of each one's chance.

        That chance grows with the event's leverage, so those of a rare level are all there.
        """
        cases = self.likelihood.cases
        assert cases is not None
        rows = self.likelihood.case_rows
        weights = self.third_case_weights()
        if len(weights) <= MAX_SAMPLED_CASES:
            chances = np.ones(len(weights))
        else:
            rough_variances = 1 / (self.expected_moments.second.diagonal() + 1)  # of beta
            sizes = np.abs(weights) * (rows**2 @ rough_variances) ** 1.5
            chances = np.minimum(MAX_SAMPLED_CASES * sizes / (sizes.sum() + TINY), 1)
        chosen = np.flatnonzero(np.diff(np.rint(np.cumsum(chances)), prepend=0))
        count = len(chosen)
        distinct_cells, among_distinct = np.unique(cases.cell[chosen], return_inverse=True)
        positions = (among_distinct, np.arange(count))
        return _SampledCases(
            cell=cases.cell[chosen],
            rows=rows[chosen],
            weights=weights[chosen] / chances[chosen],
            distinct_cells=distinct_cells,
            to_distinct=sparse.csr_array((np.ones(count), positions), (len(distinct_cells), count)),
        )

    def skewness(self, covariance: Bordered) -> np.ndarray:
        """The gradient of ``trace(covariance @ information)`` in the parameters.

        With the posterior covariance, it is the gradient of the posterior precision's
        log-determinant. For plain counts it is ``B'(mu * var(eta))``. A person's log-hazard has the
        variance ``var(eta_c) + 2 cov(eta_c, x' beta) + var(x' beta)``.

        The small terms with both a composite link's curvature and covariates are left out.
        """
        variance, from_link = self._cell_variances(covariance.band)
        by_cell = self.means * variance
        by_term = np.empty(0)
        if (people := self.likelihood.people) is not None:
            with_cells = self.link.times(covariance.cross.T)
            from_people, by_term = people.skewness_sums(
                self.beta, self.rate, with_cells, covariance.corner
            )
            by_cell += from_people + 2 * (self.expected_moments.first * with_cells).sum(axis=0)
            by_term += (self.expected_moments.first * variance).sum(axis=(1, 2))
        return np.append(self.link.transposed(by_cell) + from_link, by_term)

    def _cell_variances(self, band: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """See ``Direct.variances``."""
        return self.link.variances(band, self.means)

    def skewness_of_events(
        self, events: EventCounts, rows: DesignRows, third: np.ndarray, covariance: Bordered
    ) -> np.ndarray:
        """The sum over ``events`` of ``third * var(log-hazard) * (J_c, x)``, with x in ``rows``.

        A subclass whose log-likelihood has a function of each event's log-hazard, with this
        ``third`` derivative, takes the sum off its ``skewness``.
        """
        cell_variance, _ = self.link.variances(covariance.band, self.means)
        variance = cell_variance.take(events.cell)
        if rows.shape[1]:
            with_cells = self.link.times(covariance.cross.T).reshape(rows.shape[1], -1).T
            times_x = 2 * with_cells[events.cell] + rows @ covariance.corner
            variance = variance + row_products(rows, times_x)
        weights = third * variance
        by_cell = np.bincount(events.cell, weights, self.means.size).reshape(self.means.shape)
        return np.append(self.link.transposed(by_cell), weights @ rows)

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        likelihood = self.likelihood
        coefficients = parameters[:, : likelihood.n]
        exact = link(likelihood.design, coefficients, likelihood.composition).log_rate
        along_tangent = self.link.times(coefficients - self.parameters[: likelihood.n])
        return exact - self.link.log_rate - along_tangent

    def _information_by_cell(self, changes: np.ndarray) -> np.ndarray:
        """The observed information on the cells' log-rates, times ``changes`` (k, u, s) in them."""
        return self.observed_weights.total * changes

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        by_surface = self.link.transposed(self._information_by_cell(changes))
        by_term = np.tensordot(changes, self.observed_weights.first, ((1, 2), (1, 2)))
        return -np.hstack([by_surface, by_term])

    # What a fit keeps for its checks.

    def time_scores(self, along_s: np.ndarray) -> TrendScores:
        """The new columns are ``x * along_s``, so these are beta's derivatives with each bin
        weighted by ``along_s``, once or twice.
        """
        likelihood = self.likelihood
        assert likelihood.cases is not None
        q = likelihood.log_hazard.linear.size
        weighted_events = self.attributed.by_case * along_s[likelihood.cases.cell % len(along_s)]
        score = (
            weighted_events @ likelihood.case_rows
            - self.expected_moments.first.sum(axis=1) @ along_s
        )
        once = self.derivative_weights(2, along_s)
        twice = self.derivative_weights(2, along_s**2)
        return TrendScores(
            score=score[:q],
            cross=np.hstack([self.link.transposed(once.first[:q]), once.second[:q]]),
            information=twice.second[:q, :q],
        )

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> PeopleSums | None:
        """What a fit keeps in place of the people, around ``parameters``; None without any."""
        likelihood = self.likelihood
        people = likelihood.people
        if people is None or likelihood.cases is None:
            return None
        exposed = likelihood.exposure > 0
        beta = parameters[likelihood.n : likelihood.n + people.size]
        events = self.attributed
        x_of_events = likelihood.cases.by_cell(events.by_case, likelihood.case_rows, exposed.size)
        sums = PeopleSums.of(people, beta, covariance.corner, exposed, x_of_events[exposed.ravel()])
        if likelihood.composition is not None:
            sums = replace(sums, open_x=people.mean_of_last_row)
        return sums.in_user_units(likelihood.log_hazard.linear, beta, events.by_cell[exposed])

    def step_offsets(self) -> np.ndarray | None:
        """By cell, the log of the expected events over ``means``, where steps make them differ."""
        return None

    def recorded_counts(self, draws: np.ndarray) -> RecordedCounts | None:
        """What a fit keeps for its checks, if its events cannot be counted by cell."""
        return None

    def recorded_events(self) -> np.ndarray:
        """The events (u, s) as they were recorded."""
        return self.likelihood.events

    def scored_counts(self, draws: np.ndarray) -> RecordedCounts:
        """See ``RecordedCounts``. The scores at the ``draws`` are taken to the first order."""
        rows, bins = self.means.shape
        # Which cells each count covers, (count, u, s): each row of u, then all up to each bin of s.
        each_row = np.broadcast_to(np.eye(rows)[..., None], (rows, rows, bins))
        so_far = np.broadcast_to(np.tri(bins)[:, None], (bins, rows, bins))
        regions = np.vstack([each_row, so_far])

        # The posterior's mean score is about the mode's, though its mean parameters are not. So the
        # draws' moves are taken from their own mean.
        moves = draws - draws.sum(axis=0) / max(len(draws), 1)
        moves = np.vstack([np.zeros_like(self.parameters), moves])
        recorded = self.recorded_events()
        return RecordedCounts(
            counts=count_totals(recorded),
            expected=count_totals(recorded - self.residuals) - moves @ self.score_change(regions).T,
            covariance=count_totals(self._information_by_cell(regions)),
            schoenfeld=self.schoenfeld_sums(),
        )

    def schoenfeld_sums(self) -> np.ndarray | None:
        """By bin of s and linear effect, in the user's units: the sum over the attributed events of
        x less its mean among those at risk.
        """
        likelihood = self.likelihood
        linear = likelihood.log_hazard.linear
        if not linear.size:
            return None
        assert likelihood.cases is not None
        events = self.attributed
        columns = likelihood.case_rows[:, : linear.size]
        by_cell = likelihood.cases.by_cell(events.by_case, columns, self.means.size)
        x_of_events = by_cell.reshape(*self.means.shape, -1).sum(axis=0)
        expected_x = self.expected_moments.first[: linear.size].sum(axis=1)
        mean_x = expected_x / (self.means.sum(axis=0) + TINY)
        return (x_of_events - (events.by_cell.sum(axis=0) * mean_x).T) * linear.scale
