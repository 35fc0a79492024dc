"""The Poisson likelihood that every model here shares, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from .._numbers import batches
from ..terms.bands import Bordered
from ..terms.designs import GridDesign, like
from ..terms.log_hazard import LogHazard
from ..terms.term import Term
from .links import TINY, Composition, link
from .people_sums import PeopleSums, RecordedCounts
from .risk_sets import EventCounts, RiskSets, row_products

# A sum by cell (u, s), the same of each covariate (p, u, s), and of their products (p, p).
Moments = tuple[np.ndarray, np.ndarray, np.ndarray]
# The numbers in an array over many parameter vectors, which should stay in the processor's cache.
BATCH = 130_000
# The most events that stand in for the people in the third derivative.
CASES = 2000


@dataclass(frozen=True)
class PoissonLikelihood:
    """``events ~ Poisson(exposure * rate)`` on a grid of cells. See ``interface.Likelihood``.

    The parameters are the surface's coefficients, then those of the ``terms``. The surface is the
    log-rate less ``level``, so the numbers that the solver sees have no time unit. With
    ``people``, the exposure is weighted by each person's hazard ratio.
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
        return self.design.surface.size

    @property
    def is_composite(self) -> bool:
        return self.composition is not None

    @property
    def has_intervals(self) -> bool:
        return False

    @property
    def has_ridge(self) -> bool:
        return self.is_composite or self.has_intervals

    @property
    def groups(self) -> Sequence["PoissonLikelihood"]:
        return (self,)

    def split(self, parameters: np.ndarray) -> list[np.ndarray]:
        return [parameters]

    def own(self, parameters: np.ndarray) -> list[np.ndarray]:
        return [parameters]

    def collect(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        return gradients[0]

    @property
    def bins(self) -> int:
        return (self.events if self.composition is None else self.composition.weights).size

    @property
    def cost(self) -> int:
        return self.bins + (0 if self.people is None else self.people.cost)

    @property
    def held(self) -> int:
        """How many hazards one evaluation holds at once."""
        return self.bins + (0 if self.people is None else self.people.held)

    @cached_property
    def width(self) -> int:
        if self.composition is None:
            return self.design.width
        return self.design.width_with(self.composition.u, self.composition.s)

    @cached_property
    def expected(self) -> np.ndarray:
        """The expected events where the surface is 0."""
        return self.exposure * np.exp(self.level)

    @cached_property
    def case_rows(self) -> Any:
        """The terms' design matrix at the events: (event, p), perhaps sparse."""
        assert self.cases is not None
        if self.people is None:
            return np.empty((len(self.cases.cell), 0))
        return self.people.rows(self.cases)

    @cached_property
    def case_sums(self) -> np.ndarray:
        return np.empty(0) if self.cases is None else self.cases.weight @ self.case_rows

    @cached_property
    def saturated(self) -> float:
        total = float(self.events.sum())
        if self.people is not None and self.cases is not None:
            return -self.cases.constant - total * (self.level + 1)
        seen = self.events > 0
        events = self.events[seen]
        return float(xlogy(events, events / self.expected[seen]).sum()) - total

    @property
    def known_events(self) -> float:
        return float(self.events.sum())

    @property
    def observations(self) -> float:
        return float((self.exposure > 0).sum()) if self.people is None else self.people.cell_count

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> tuple[Any, Any, Any]:
        """The sum over events of their log-hazards, from (..., cells) and (..., p), and its
        gradients in each of those.
        """
        events, sums = like(log_rates, self.events.ravel()), like(beta, self.case_sums)
        return log_rates @ events + beta @ sums, events, sums

    def scores(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = np.empty(len(parameters)), np.empty_like(parameters)
        for rows in batches(len(values), max(4, BATCH // self.held)):
            beta = parameters[rows, self.n :]
            own = link(self.design, parameters[rows, : self.n], self.composition)
            if self.people is None:
                means, slopes = own.rate * like(beta, self.expected), beta
            else:
                means, slopes = self.people.expected(beta, own.rate * float(np.exp(self.level)))
            total, by_cell, by_term = self.event_part(own.log_rate.reshape(len(beta), -1), beta)
            values[rows] = total - means.sum(axis=(1, 2))
            residuals = np.subtract(by_cell.reshape(-1, *means.shape[1:]), means, out=means)
            gradients[rows] = np.hstack([own.transposed(residuals), by_term - slopes])
        return values, gradients


class PoissonState:
    """See ``interface.State``. ``slopes`` (p, u, s) are the covariates' sums over mu."""

    def __init__(self, likelihood: PoissonLikelihood, parameters: np.ndarray) -> None:
        self.likelihood, self.parameters = likelihood, parameters
        self.beta = parameters[likelihood.n :]
        self.link = link(likelihood.design, parameters[: likelihood.n], likelihood.composition)
        self.rate = self.link.rate * np.exp(likelihood.level)
        self.means, self.slopes, self._corner = self._expected(self.rate)

    @property
    def groups(self) -> Sequence["PoissonState"]:
        return (self,)

    @cached_property
    def value(self) -> float:
        of_events = self.likelihood.event_part(self.link.log_rate.ravel(), self.beta)[0]
        return float(of_events - self.means.sum())

    def _expected(self, rate: np.ndarray) -> Moments:
        if (people := self.likelihood.people) is None:
            return self.likelihood.exposure * rate, np.empty((0, *rate.shape)), np.empty((0, 0))
        exposure, slopes, corner = people.sums(self.beta, rate)
        return exposure * rate, slopes * rate, corner

    @cached_property
    def attributed(self) -> tuple[np.ndarray, np.ndarray]:
        """The events that this hazard accounts for: by cell, and as the cases' weights."""
        cases = self.likelihood.cases
        return self.likelihood.events, np.empty(0) if cases is None else cases.weight

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        """Minus the second or third derivative in the log-hazard, perhaps weighted along s."""
        if along_s is None:
            return self.means, self.slopes, self._corner
        return self._expected(self.rate * along_s)

    @cached_property
    def second_weights(self) -> Moments:
        """Those of the observed information."""
        return self.derivative_weights(2)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The gradient in the cells' log-rates."""
        return self.attributed[0] - self.means

    def gradient(self) -> np.ndarray:
        weights, gradient = self.attributed[1], self.link.transposed(self.residuals)
        if self.likelihood.people is None:
            return gradient
        return np.append(gradient, weights @ self.likelihood.case_rows - self.slopes.sum((1, 2)))

    def information(self, observed: bool = False) -> Bordered:
        own = self.means, self.slopes, self._corner
        weights, slopes, corner = self.second_weights if observed else own
        residuals = self.residuals if observed else None
        band = self.link.gram(weights, self.likelihood.width, residuals)
        cross = self.link.transposed(slopes).T if len(slopes) else np.empty((len(band), 0))
        return Bordered(band, cross, corner.copy())

    def third_derivative(self, directions: np.ndarray) -> np.ndarray:
        """For what the covariates add, some who had the event stand in for everyone at risk."""
        n, (means, cells, rows, weights) = self.likelihood.n, self._third_weights
        change = self.blurred(self.link.times(directions[:, :n]))
        if self.likelihood.people is None:
            change *= change
            change *= means
            return self.link.transposed(change)
        alone = change.reshape(len(change), -1) @ cells
        squares = weights * (alone + directions[:, n:] @ rows.T) ** 2
        added = ((squares - weights * alone**2) @ cells.T).reshape(change.shape)
        return np.hstack([self.link.transposed(means * change**2 + added), squares @ rows])

    def blurred(self, changes: np.ndarray) -> np.ndarray:
        """What the data can tell of ``changes`` (..., u, s) in the cells' log-rates."""
        return changes

    def third_case_weights(self) -> np.ndarray:
        """What each event stands for in minus the third derivative."""
        return self.attributed[1]

    @cached_property
    def _third_weights(self) -> tuple[np.ndarray, Any, Any, Any]:
        """By cell; then some events' cells (cell, event), design rows and weights. An event's
        chance of being among them grows with its leverage, so a rare level's are all there.
        """
        means, cases = self.derivative_weights(3)[0], self.likelihood.cases
        if self.likelihood.people is None or cases is None:
            return means, None, None, None
        rows, weights = self.likelihood.case_rows, self.third_case_weights()
        sizes = np.abs(weights) * (rows**2 @ (1 / (self._corner.diagonal() + 1))) ** 1.5
        chances = np.minimum(CASES * sizes / (sizes.sum() + TINY) + (len(sizes) <= CASES), 1)
        some = np.flatnonzero(np.diff(np.rint(np.cumsum(chances)), prepend=0))
        place = cases.cell[some], np.arange(len(some))
        cells = sparse.csr_array((np.ones(len(some)), place), (means.size, len(some)))
        return means, cells, rows[some], weights[some] / chances[some]

    def nonlinearity(self, parameters: np.ndarray) -> np.ndarray:
        likelihood, coefficients = self.likelihood, parameters[:, : self.likelihood.n]
        exact = link(likelihood.design, coefficients, likelihood.composition).log_rate
        change = self.link.times(coefficients - self.parameters[: likelihood.n])
        return exact - self.link.log_rate - change

    def _information_by_cell(self, changes: np.ndarray) -> np.ndarray:
        """The observed information on the cells' log-rates, times ``changes`` (k, u, s) in them."""
        return self.second_weights[0] * changes

    def score_change(self, changes: np.ndarray) -> np.ndarray:
        by_term = np.tensordot(changes, self.second_weights[1], ((1, 2), (1, 2)))
        return -np.hstack([self.link.transposed(self._information_by_cell(changes)), by_term])

    def skewness(self, covariance: Bordered) -> np.ndarray:
        """The small terms with both a composite link's curvature and covariates are left out."""
        variance, bending = self._spread(covariance.band)
        weights, by_term = self.means * variance, np.empty(0)
        if (people := self.likelihood.people) is not None:
            with_cells = self.link.times(covariance.cross.T)
            by_cell, by_term = people.third_sums(
                self.beta, self.rate, with_cells, covariance.corner
            )
            weights += by_cell + 2 * (self.slopes * with_cells).sum(axis=0)
            by_term += (self.slopes * variance).sum(axis=(1, 2))
        return np.append(self.link.transposed(weights) + bending, by_term)

    def skewness_of_events(
        self, events: EventCounts, rows: Any, third: np.ndarray, covariance: Bordered
    ) -> np.ndarray:
        """The same for a sum over ``events``, with the design ``rows``, of a function of each one's
        log-hazard whose ``third`` derivative this is.
        """
        variance = self.link.spread(covariance.band, self.means)[0].take(events.cell)
        if rows.shape[1]:
            with_cells = self.link.times(covariance.cross.T).reshape(rows.shape[1], -1).T
            crossed = 2 * with_cells[events.cell] + rows @ covariance.corner
            variance = variance + row_products(rows, crossed)
        weights = third * variance
        by_cell = np.bincount(events.cell, weights, self.means.size).reshape(self.means.shape)
        return np.append(self.link.transposed(by_cell), weights @ rows)

    def _spread(self, band: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        return self.link.spread(band, self.means)

    def time_scores(self, along_s: np.ndarray) -> Moments:
        likelihood, q = self.likelihood, self.likelihood.log_hazard.linear.size
        assert likelihood.cases is not None
        events = self.attributed[1] * along_s[likelihood.cases.cell % len(along_s)]
        score = events @ likelihood.case_rows - self.slopes.sum(axis=1) @ along_s
        _, slopes, corner = self.derivative_weights(2, along_s)
        cross = np.hstack([self.link.transposed(slopes[:q]), corner[:q]])
        return score[:q], cross, self.derivative_weights(2, along_s**2)[2][:q, :q]

    def by_group(self, covariance: Bordered) -> list[tuple["PoissonState", Bordered]]:
        return [(self, covariance)]

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> PeopleSums | None:
        """What a fit keeps in place of the people, around ``parameters``."""
        likelihood, people, cases = self.likelihood, self.likelihood.people, self.likelihood.cases
        if people is None or cases is None:
            return None
        exposed, linear = likelihood.exposure > 0, likelihood.log_hazard.linear
        beta = parameters[likelihood.n : likelihood.n + people.size]
        events, weights = self.attributed
        of_events = cases.by_cell(weights, likelihood.case_rows, exposed.size)[exposed.ravel()]
        sums = PeopleSums.of(people, beta, covariance.corner, exposed, of_events)
        if likelihood.is_composite:
            sums = replace(sums, open_x=people.mean_of_last_row)
        return sums.in_user_units(linear, beta, events[exposed])

    def step_offsets(self) -> np.ndarray | None:
        """By cell, the log of the expected events over ``means``, where steps make them differ."""
        return None

    def seen(self, draws: np.ndarray) -> RecordedCounts | None:
        """What a fit keeps for its checks, if the counts by cell were not seen."""
        return None
