"""Deaths from a known background rate plus an excess hazard, which is what is fitted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..terms.bands import Bordered
from ..terms.designs import like
from .links import capped
from .people_sums import PeopleSums
from .poisson import Moments, PoissonLikelihood, PoissonState
from .risk_sets import EventCounts

# Keeps the logarithm of a rate finite.
LEAST_RATE = 1e-300


@dataclass(frozen=True)
class ExcessLikelihood(PoissonLikelihood):
    """``sum over deaths of log(background + hazard)``, less the expected excess deaths.

    ``cases`` lists the deaths with their ``background``, with or without covariates.
    """

    @cached_property
    def observed_information(self) -> bool:
        """A background of zero leaves the ordinary likelihood."""
        return bool(np.any(self.deaths.background))

    def at(self, parameters: np.ndarray) -> "ExcessState":
        return ExcessState(self, parameters)

    @property
    def deaths(self) -> EventCounts:
        assert self.cases is not None
        return self.cases

    @cached_property
    def background(self) -> np.ndarray:
        """The rate at each death, in units of ``exp(level)``."""
        assert self.deaths.background is not None
        return self.deaths.background * np.exp(-self.level) + LEAST_RATE

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The deaths' ``values``, added up on the grid."""
        return np.bincount(self.deaths.cell, values, self.events.size).reshape(self.events.shape)

    @cached_property
    def _cells_of_deaths(self) -> sparse.csr_array:
        count = len(self.deaths.cell)
        entries = np.ones(count, np.float32), (self.deaths.cell, np.arange(count))
        return sparse.csr_array(entries, (self.events.size, count))

    def at_deaths(self, log_rates: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The excess hazard at each death, in the unit of ``background``."""
        logs = log_rates.take(self.deaths.cell, axis=-1)
        if beta.shape[-1]:
            logs += beta @ like(beta, self.case_rows).T
        return np.exp(capped(logs))

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> tuple[Any, Any, Any]:
        excess, weight = self.at_deaths(log_rates, beta), like(beta, self.deaths.weight)
        both = excess + like(beta, self.background)
        shares = excess / both * weight
        by_cell = (self._cells_of_deaths @ shares.T).T
        return np.log(both) @ weight, by_cell, shares @ like(beta, self.case_rows)

    @cached_property
    def saturated(self) -> float:
        """Each cell's best excess x solves ``1 / sum(1 / (background + x)) = 1 / exposure``.

        That is nearly linear in x, so Newton's method needs few steps.
        """
        if self.people is not None:
            return super().saturated
        cell, weight, seen = self.deaths.cell, self.deaths.weight, self.events > 0
        excess = np.divide(self.events, self.expected, where=seen, out=np.zeros(seen.shape))
        for _ in range(4):
            inverse = 1 / np.maximum(excess.take(cell) + self.background, 1e-100)
            first, second = (self.by_cell(weight * inverse**k)[seen] for k in (1, 2))
            step = (first / self.expected[seen] - 1) * first / second
            excess[seen] = np.maximum(excess[seen] + step, excess[seen] * 1e-3)
        best = np.log(excess.take(cell) + self.background) @ weight
        return float(best - (excess * self.expected).sum())


class ExcessState(PoissonState):
    """With w the excess's share of the hazard at a death, the log of their sum has the
    derivatives w, ``w (1 - w)`` and ``w (1 - w) (1 - 2 w)`` in the log of the excess.
    """

    likelihood: ExcessLikelihood

    @cached_property
    def excess(self) -> np.ndarray:
        return self.likelihood.at_deaths(self.link.log_rate.ravel(), self.beta)

    @cached_property
    def _share(self) -> np.ndarray:
        return self.excess / (self.excess + self.likelihood.background)

    def _derivative(self, order: int) -> np.ndarray:
        w, values = self._share, self.attributed[1]
        return values * (1 - w) * (1 - 2 * w) if order == 3 else values * (1 - w)

    @cached_property
    def attributed(self) -> tuple[np.ndarray, np.ndarray]:
        weights = self.likelihood.deaths.weight * self._share
        return self.likelihood.by_cell(weights), weights

    def third_case_weights(self) -> np.ndarray:
        return self.attributed[1] - self._derivative(3)

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> PeopleSums | None:
        if (sums := super().people_sums(parameters, covariance)) is None:
            return None
        exposed = self.likelihood.exposure > 0
        attributed, offset = self.attributed[0][exposed], self._shares_offset()[exposed]
        return replace(sums, attributed=attributed, shares_offset=offset)

    def _shares_offset(self) -> np.ndarray:
        """By cell, the log-likelihood of who died, less its part that is linear in the covariates.

        It is relative to everyone having the cell's mean excess, and 0 without a background.
        """
        likelihood, cell = self.likelihood, self.likelihood.deaths.cell
        own = self.excess + LEAST_RATE
        mean = self.means.take(cell) / likelihood.expected.take(cell) + LEAST_RATE
        gain = np.log(own + likelihood.background) - np.log(mean + likelihood.background)
        linear = self._share * (np.log(own) - np.log(mean))
        return likelihood.by_cell(likelihood.deaths.weight * (gain - linear))

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        deaths, rows = self.likelihood.deaths, self.likelihood.case_rows
        own = self._derivative(order)
        if along_s is not None:
            own = own * along_s[deaths.cell % len(along_s)]
        means, slopes, corner = super().derivative_weights(order, along_s)
        less = deaths.moments(own, rows, means.shape)
        return means - less[0], slopes - less[1], corner - less[2]

    def skewness(self, covariance: Bordered) -> np.ndarray:
        listed = self.likelihood.deaths, self.likelihood.case_rows, self._derivative(3)
        return super().skewness(covariance) - self.skewness_of_events(*listed, covariance)


def condensed(deaths: EventCounts, level: float) -> EventCounts:
    """Fewer entries with the same likelihood, to about 1e-5 for each death.

    Deaths of one cell and pattern whose backgrounds lie within a factor of e give way to two, with
    the same first three moments of the log rate: the Gauss rule of their distribution.
    """
    assert deaths.background is not None
    if not len(deaths.cell):
        return deaths
    x = np.log(np.maximum(deaths.background * np.exp(-level), LEAST_RATE))
    band = np.clip(np.floor(x), -64, 63).astype(np.int64) + 64
    key = (deaths.cell * (deaths.pattern.max() + 1) + deaths.pattern) * 128 + band
    _, first, part = np.unique(key, return_index=True, return_inverse=True)
    weight = np.bincount(part, deaths.weight)

    def average(values: np.ndarray) -> np.ndarray:
        return np.bincount(part, deaths.weight * values) / weight

    mean = average(x)
    x -= mean[part]
    variance = average(x * x)
    varied = np.flatnonzero(variance > 1e-12)
    middle = average(x * x * x)[varied] / variance[varied] / 2
    reach = np.sqrt(middle**2 + variance[varied])
    upper, upper_weight = mean[varied] + middle + reach, weight[varied] * (1 - middle / reach) / 2
    mean[varied] += middle - reach
    weight[varied] -= upper_weight
    rows = np.append(first, first[varied])
    return replace(
        deaths,
        cell=deaths.cell[rows],
        pattern=deaths.pattern[rows],
        weight=np.append(weight, upper_weight),
        background=np.exp(np.append(mean, upper) + level) * (deaths.background[rows] > 0),
    )
