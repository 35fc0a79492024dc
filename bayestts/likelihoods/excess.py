"""Deaths from a known background rate plus an excess hazard, which is what is fitted.

This is the likelihood of relative survival. Nobody's cause of death is known, so it is

    sum over deaths of log(background + excess)  -  the expected excess deaths

The expected background deaths have no parameters, and are left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..terms.bands import Bordered
from ..terms.designs import like
from .links import capped
from .people_sums import PeopleSums
from .poisson import Attributed, EventPart, PoissonLikelihood, PoissonState, at_events
from .risk_sets import EventCounts, Moments

# Keeps the logarithm of a rate finite.
LEAST_RATE = 1e-300
# ``condensed`` sorts log background rates into this many classes of width 1, centred on the level.
RATE_CLASSES = 128


@dataclass(frozen=True)
class ExcessLikelihood(PoissonLikelihood):
    """Its ``cases`` list the deaths with their ``background``, with or without covariates."""

    @cached_property
    def observed_information(self) -> bool:
        """True, unless the background is zero, which leaves the ordinary likelihood."""
        return bool(np.any(self.deaths.background))

    def at(self, parameters: np.ndarray) -> "ExcessState":
        return ExcessState(self, parameters)

    @property
    def deaths(self) -> EventCounts:
        assert self.cases is not None
        return self.cases

    @cached_property
    def background(self) -> np.ndarray:
        """The background rate at each death, in units of ``exp(level)``."""
        assert self.deaths.background is not None
        return self.deaths.background * np.exp(-self.level) + LEAST_RATE

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The deaths' ``values``, added up on the grid (u, s)."""
        return np.bincount(self.deaths.cell, values, self.events.size).reshape(self.events.shape)

    @cached_property
    def _cells_of_deaths(self) -> sparse.csr_array:
        return self.deaths.cell_indicators(self.events.size)

    def excess_at_deaths(self, log_rates: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The excess hazard at each death, in the unit of ``background``."""
        return np.exp(capped(at_events(log_rates, beta, self.deaths, self.case_rows)))

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> EventPart:
        weight = like(beta, self.deaths.weight)
        excess = self.excess_at_deaths(log_rates, beta)
        total = excess + like(beta, self.background)
        attributed = excess / total * weight
        return EventPart(
            value=np.log(total) @ weight,
            by_cell=(self._cells_of_deaths @ attributed.T).T,
            by_term=attributed @ like(beta, self.case_rows),
        )

    @cached_property
    def saturated(self) -> float:
        """The value at each cell's best excess e, which is at least 0.

        With ``S(e)`` the sum over the cell's deaths of ``1 / (background + e)``, that solves
        ``1 / S(e) = 1 / exposure``. The left side is nearly linear in e, so Newton's method needs
        few steps.
        """
        if self.people is not None:
            return super().saturated
        cell = self.deaths.cell
        weight = self.deaths.weight
        has_deaths = self.events > 0
        excess = np.zeros(self.events.shape)
        np.divide(self.events, self.expected, where=has_deaths, out=excess)
        for _ in range(4):
            inverse = 1 / np.maximum(excess.take(cell) + self.background, 1e-100)
            sums = self.by_cell(weight * inverse)[has_deaths]
            squares = self.by_cell(weight * inverse**2)[has_deaths]  # minus the derivative of S
            step = (sums / self.expected[has_deaths] - 1) * sums / squares
            excess[has_deaths] = np.maximum(excess[has_deaths] + step, excess[has_deaths] * 1e-3)
        of_deaths = np.log(excess.take(cell) + self.background) @ weight
        return float(of_deaths - (excess * self.expected).sum())


class ExcessState(PoissonState):
    """An ``ExcessLikelihood`` at one vector of parameters.

    Let w be the excess's share of the hazard at a death. In the log of the excess,
    ``log(background + excess)`` has the derivatives w, ``w (1 - w)`` and ``w (1 - w) (1 - 2 w)``.
    So the gradient is the Poisson one with each death counted w times, and the higher derivatives
    are the Poisson ones plus a sum over the deaths.
    """

    likelihood: ExcessLikelihood

    @cached_property
    def _excess(self) -> np.ndarray:
        return self.likelihood.excess_at_deaths(self.link.log_rate.ravel(), self.beta)

    @cached_property
    def _excess_share(self) -> np.ndarray:
        return self._excess / (self._excess + self.likelihood.background)

    @cached_property
    def attributed(self) -> Attributed:
        by_death = self.likelihood.deaths.weight * self._excess_share
        return Attributed(self.likelihood.by_cell(by_death), by_death)

    def _derivative_at_deaths(self, order: int) -> np.ndarray:
        """Each death's second or third derivative, times its weight."""
        w = self._excess_share
        second = self.attributed.by_case * (1 - w)
        return second * (1 - 2 * w) if order == 3 else second

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        deaths = self.likelihood.deaths
        by_death = self._derivative_at_deaths(order)
        if along_s is not None:
            by_death = by_death * along_s[deaths.cell % len(along_s)]
        of_deaths = deaths.moments(by_death, self.likelihood.case_rows, self.means.shape)
        return super().derivative_weights(order, along_s).minus(of_deaths)

    def third_case_weights(self) -> np.ndarray:
        return self.attributed.by_case - self._derivative_at_deaths(3)

    def skewness(self, covariance: Bordered) -> np.ndarray:
        likelihood = self.likelihood
        of_deaths = self.skewness_of_events(
            likelihood.deaths, likelihood.case_rows, self._derivative_at_deaths(3), covariance
        )
        return super().skewness(covariance) - of_deaths

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> PeopleSums | None:
        sums = super().people_sums(parameters, covariance)
        if sums is None:
            return None
        exposed = self.likelihood.exposure > 0
        return replace(
            sums,
            attributed=self.attributed.by_cell[exposed],
            shares_offset=self._shares_offset()[exposed],
        )

    def _shares_offset(self) -> np.ndarray:
        """By cell, the log-likelihood of who died, less its part that is linear in the covariates.

        It is relative to everyone having the cell's mean excess, and 0 without a background.
        """
        likelihood = self.likelihood
        cell = likelihood.deaths.cell
        excess = self._excess + LEAST_RATE
        mean_excess = self.means.take(cell) / likelihood.expected.take(cell) + LEAST_RATE
        exact = np.log(excess + likelihood.background) - np.log(mean_excess + likelihood.background)
        linear = self._excess_share * (np.log(excess) - np.log(mean_excess))
        return likelihood.by_cell(likelihood.deaths.weight * (exact - linear))


def condensed(deaths: EventCounts, level: float) -> EventCounts:
    """The deaths as fewer entries with the same likelihood, to about 1e-5 for each death.

    Deaths of one cell and pattern whose backgrounds lie within a factor of e form a class. It gives
    way to two entries with the same first three moments of the log rate: the Gauss rule of their
    distribution. With the mean m, the variance v and the third central moment t, those lie at

        m + c - r  and  m + c + r,   where  c = t / (2 v)  and  r = sqrt(c^2 + v),

    and the upper one has ``(1 - c / r) / 2`` of the weight. A class of equal rates needs only one.
    """
    assert deaths.background is not None
    if not len(deaths.cell):
        return deaths
    log_rate = np.log(np.maximum(deaths.background * np.exp(-level), LEAST_RATE))
    half = RATE_CLASSES // 2
    rate_class = np.clip(np.floor(log_rate), -half, half - 1).astype(np.int64) + half
    cell_and_pattern = deaths.cell * (deaths.pattern.max() + 1) + deaths.pattern
    _, first_death, class_of_death = np.unique(
        cell_and_pattern * RATE_CLASSES + rate_class, return_index=True, return_inverse=True
    )
    weight = np.bincount(class_of_death, deaths.weight)

    def class_means(values: np.ndarray) -> np.ndarray:
        return np.bincount(class_of_death, deaths.weight * values) / weight

    mean = class_means(log_rate)
    centred = log_rate - mean[class_of_death]
    variance = class_means(centred * centred)
    varied = np.flatnonzero(variance > 1e-12)
    c = class_means(centred * centred * centred)[varied] / variance[varied] / 2
    r = np.sqrt(c**2 + variance[varied])

    upper = mean[varied] + c + r
    upper_weight = weight[varied] * (1 - c / r) / 2
    lower = mean.copy()
    lower[varied] += c - r
    lower_weight = weight.copy()
    lower_weight[varied] -= upper_weight

    examples = np.append(first_death, first_death[varied])
    background = np.exp(np.append(lower, upper) + level)
    return replace(
        deaths,
        cell=deaths.cell[examples],
        pattern=deaths.pattern[examples],
        weight=np.append(lower_weight, upper_weight),
        background=np.where(deaths.background[examples] > 0, background, 0.0),
    )
