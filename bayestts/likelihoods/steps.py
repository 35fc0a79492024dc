"""Events that are known only to a step, such as a month or the instant at time 0.

With a the hazard of all causes over the step, such an event has the likelihood of an interval:

    (its own cause's share of a) * (1 - exp(-a))

The Poisson likelihood has it at risk for half the step, and so has ``exp(-a / 2) * a`` for the last
factor. What it lacks is, on the log scale,

    g(a) = log(sinh(a / 2) / (a / 2)),   about a^2 / 24

That is the same as being at risk for ``1 / a - 1 / (exp(a) - 1)`` of the step. The classes here add
g to the likelihood of one cause, with the competing causes' hazards held fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ..terms.bands import Bordered
from ..terms.designs import like
from .excess import ExcessLikelihood, ExcessState
from .links import TINY, capped
from .people_sums import PeopleSums
from .poisson import EventPart, Rates, TrendScores, at_events
from .risk_sets import DesignRows, EventCounts, Moments
from .tied.between import Between, SharingLikelihood, SharingState

# The least a. Below it, g is 0 to rounding.
LEAST_HAZARD = 1e-6
# The largest a. Beyond it, g would cancel half a step at risk only inexactly, so it stays level and
# the likelihood falls.
MOST_HAZARD = 1e3
# Log-hazards are capped here, so that hazards stay finite in single precision.
MAX_LOG_HAZARD = 50.0


@dataclass(frozen=True, kw_only=True)
class StepEvents(EventCounts):
    """The events of all causes that are known only to a step. ``step`` is each one's length."""

    step: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        """Some of the events. Any ``background`` is to be added afterwards."""
        return replace(
            self,
            cell=self.cell[rows],
            weight=self.weight[rows],
            pattern=self.pattern[rows],
            step=self.step[rows],
        )


class Correction:
    """g for each event, and its derivatives in one cause's log-hazard.

    It takes that cause's hazard over each step, and that of the ``competing`` causes, whose sum is
    a. Write g', g'' and g''' for the derivatives of g in log a, and p for the cause's ``share`` of
    a. In the cause's log-hazard, log a has the derivative p, and p has ``p (1 - p)``. The rest is
    the chain rule.
    """

    def __init__(self, of_cause: np.ndarray, competing: np.ndarray) -> None:
        self._a = np.clip(of_cause + competing, LEAST_HAZARD, MOST_HAZARD)
        self._risk = -np.expm1(-self._a)
        self.share = of_cause / np.maximum(of_cause + competing, LEAST_HAZARD)

    @property
    def value(self) -> np.ndarray:
        return self._a / 2 + np.log(self._risk / self._a)

    @cached_property
    def _first(self) -> np.ndarray:
        """``g' = (a / 2) coth(a / 2) - 1``."""
        return self._a * (1 / self._risk - 0.5) - 1

    @cached_property
    def _information_kept(self) -> np.ndarray:
        """``exp(-2 g)``: the share of an exact time's information that a step keeps."""
        return (1 - self._risk) * (self._a / self._risk) ** 2

    @cached_property
    def _second(self) -> np.ndarray:
        """``g'' = g' + 1 - exp(-2 g)``."""
        return self._first + 1 - self._information_kept

    def derivative(self, order: int) -> np.ndarray:
        """The first, second or third derivative of g in the cause's log-hazard."""
        p = self.share
        first = self._first
        if order == 1:
            return p * first
        if order == 2:
            return p * (1 - p) * first + p**2 * self._second
        third = self._second + 2 * self._information_kept * first
        return p * (1 - p) * ((1 - 2 * p) * first + 3 * p * self._second) + p**3 * third

    def mixed_derivative(self, other_share: np.ndarray) -> np.ndarray:
        """The second derivative, once in this cause's log-hazard and once in another's."""
        return self.share * other_share * (self._second - self._first)


@dataclass(frozen=True, kw_only=True)
class StepsLikelihood(SharingLikelihood):
    """The Poisson likelihood of one cause, plus g for each of the ``steps`` of any cause.

    The competing causes have the ``hazards`` at those events.
    """

    steps: StepEvents

    def at(self, parameters: np.ndarray) -> "StepsState":
        return StepsState(self, parameters)

    @property
    def cost(self) -> int:
        return super().cost + len(self.steps.cell)

    @property
    def working_size(self) -> int:
        return super().working_size + len(self.steps.cell)

    @cached_property
    def step_rows(self) -> DesignRows:
        """The terms' design matrix at the ``steps``: (event, p)."""
        return self.design_rows(self.steps)

    @cached_property
    def _cells_of_steps(self) -> sparse.csr_array:
        return self.steps.cell_indicators(self.events.size)

    @cached_property
    def _competing(self) -> np.ndarray:
        """The hazard over each step of the competing causes, and of any background."""
        rate = np.delete(self.hazards, self.cause, axis=0).sum(axis=0)
        if self.steps.background is not None:
            rate = rate + self.steps.background
        return rate * self.steps.step

    def hazard(self, rates: Rates) -> np.ndarray:
        return self._hazard(rates.log_rates, rates.beta)

    def _hazard(self, log_rates: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """This cause's hazard at each of the ``steps``."""
        log_hazard = at_events(log_rates, beta, self.steps, self.step_rows) + float(self.level)
        return np.exp(capped(log_hazard, MAX_LOG_HAZARD))

    def correction(self, hazard: np.ndarray) -> Correction:
        """g at each of the ``steps``, if this cause has that ``hazard`` there."""
        return Correction(hazard * like(hazard, self.steps.step), like(hazard, self._competing))

    def by_cell_and_term(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a gradient (..., event) in the steps' log-hazards, those in the cells' log-rates
        (..., cells) and in beta (..., p).
        """
        return (self._cells_of_steps @ values.T).T, values @ like(values, self.step_rows)

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> EventPart:
        g = self.correction(self._hazard(log_rates, beta))
        return self._event_part_with(g, log_rates, beta, value_of_g=g.value)

    def event_parts(self, causes: Sequence[Self], rates: Sequence[Rates]) -> list[EventPart]:
        """Several causes have no background."""
        step = like(rates[0].beta, self.steps.step)
        over_steps = [hazard * step for hazard in map(StepsLikelihood.hazard, causes, rates)]
        of_all = np.sum(over_steps, axis=0)
        parts: list[EventPart] = []
        for cause, of_cause, at in zip(causes, over_steps, rates, strict=True):
            g = Correction(of_cause, of_all - of_cause)
            value_of_g = np.zeros_like(of_all) if parts else g.value
            parts.append(cause._event_part_with(g, at.log_rates, at.beta, value_of_g))
        return parts

    def _event_part_with(
        self, g: Correction, log_rates: np.ndarray, beta: np.ndarray, value_of_g: np.ndarray
    ) -> EventPart:
        poisson = super().event_part(log_rates, beta)
        weight = like(beta, self.steps.weight)
        g_by_cell, g_by_term = self.by_cell_and_term(g.derivative(1) * weight)
        return EventPart(
            value=poisson.value + value_of_g @ weight,
            by_cell=poisson.by_cell + g_by_cell,
            by_term=poisson.by_term + g_by_term,
        )

    @cached_property
    def saturated(self) -> float:
        """Every cause's value has the whole of g. With this, their deviances count it once.

        Where d events have the exposure E, of which K lies outside their own steps, the best a is
        ``log(1 + d step / K)``. With covariates each event is a cell of its own, with K = 0.
        """
        steps = self.steps
        causes = len(self.hazards)
        g = self.correction(self.hazards[self.cause]).value @ steps.weight
        half_steps = steps.weight * steps.step / 2
        exposure = half_steps if self.people is not None else self.exposure.take(steps.cell)
        outside = np.maximum(exposure - half_steps, 1e-12 * half_steps)
        best_a = np.log1p(2 * half_steps / outside)
        # For each event, the best exact log-likelihood less the best Poisson one.
        gain = (
            np.log(-np.expm1(-best_a) * exposure / (2 * half_steps))
            + 1
            - best_a * outside / (2 * half_steps)
        )
        return super().saturated + float((causes - 1) * g + gain @ steps.weight) / causes


class StepsState(SharingState):
    """Each derivative is the Poisson one plus that of g.

    ``means`` are those of the Poisson likelihood, with half of each step at risk.
    """

    likelihood: StepsLikelihood

    @cached_property
    def hazard(self) -> np.ndarray:
        """This cause's hazard at each of the steps."""
        return self.likelihood.hazard(Rates(self.link, self.beta))

    @cached_property
    def _correction(self) -> Correction:
        return self.likelihood.correction(self.hazard)

    def _g_derivative(self, order: int, along_s: np.ndarray | None = None) -> np.ndarray:
        """Each event's derivative of g, times its weight, and times any ``along_s`` in its bin."""
        steps = self.likelihood.steps
        values = steps.weight * self._correction.derivative(order)
        return values if along_s is None else values * along_s[steps.cell % len(along_s)]

    def _moments_of_steps(self, weights: np.ndarray) -> Moments:
        likelihood = self.likelihood
        return likelihood.steps.moments(weights, likelihood.step_rows, self.means.shape)

    @cached_property
    def _overcount(self) -> np.ndarray:
        """By cell, how many events ``means`` has too many, as an event comes on average before the
        middle of its step. It is the gradient of g in the cell's log-rate.
        """
        by_cell, _ = self.likelihood.by_cell_and_term(self._g_derivative(1))
        return by_cell.reshape(self.means.shape)

    @cached_property
    def residuals(self) -> np.ndarray:
        return super().residuals + self._overcount

    def gradient(self) -> np.ndarray:
        gradient = super().gradient()  # whose surface has g already, through the residuals
        gradient[self.likelihood.n :] += self._g_derivative(1) @ self.likelihood.step_rows
        return gradient

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        of_g = self._moments_of_steps(self._g_derivative(order, along_s))
        return super().derivative_weights(order, along_s).minus(of_g)

    def third_case_weights(self) -> np.ndarray:
        """The steps change each bin's third derivative by one factor, as if everyone were alike."""
        assert self.likelihood.cases is not None
        factors = self.derivative_weights(3).total.sum(axis=0) / (self.means.sum(axis=0) + TINY)
        return super().third_case_weights() * factors[self.likelihood.cases.cell % len(factors)]

    def skewness(self, covariance: Bordered) -> np.ndarray:
        likelihood = self.likelihood
        of_g = self.skewness_of_events(
            likelihood.steps, likelihood.step_rows, self._g_derivative(3), covariance
        )
        return super().skewness(covariance) - of_g

    def time_scores(self, along_s: np.ndarray) -> TrendScores:
        trend = super().time_scores(along_s)  # whose information has g already
        of_g = self._g_derivative(1, along_s) @ self.likelihood.step_rows
        return trend._replace(score=trend.score + of_g[: len(trend.score)])

    def step_offsets(self) -> np.ndarray:
        return np.log(np.maximum(1 - self._overcount / (self.means + TINY), TINY))

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> PeopleSums | None:
        """The covariates' means are over the expected time at risk, and not over half steps."""
        sums = super().people_sums(parameters, covariance)
        if sums is None:
            return None
        overcount, overcount_x, _ = self._moments_of_steps(self._g_derivative(1))
        events = np.maximum(self.means - overcount, TINY)
        # Taking the overcount away moves the mean of x by this much, in the solver's units.
        change = (
            self.expected_moments.first * overcount / (self.means + TINY) - overcount_x
        ) / events
        linear = self.likelihood.log_hazard.linear
        scale = np.pad(linear.scale, (0, len(change) - linear.size), constant_values=1)
        x_mean = sums.x_mean + change[:, self.likelihood.exposure > 0].T * scale
        return replace(sums, x_mean=x_mean.astype(sums.x_mean.dtype))

    @property
    def shared_value(self) -> float:
        return float(self._correction.value @ self.likelihood.steps.weight)

    def between(self, other: Self) -> Between:
        """Only g has both causes in it."""
        steps = self.likelihood.steps
        return Between.at_events(
            states=(self, other),
            events=steps,
            rows=(self.likelihood.step_rows, other.likelihood.step_rows),
            weights=-steps.weight * self._correction.mixed_derivative(other._correction.share),
        )


@dataclass(frozen=True, kw_only=True)
class ExcessStepsLikelihood(StepsLikelihood, ExcessLikelihood):
    """An excess hazard's likelihood plus g, in which the background is one more competing cause."""

    def at(self, parameters: np.ndarray) -> "ExcessStepsState":
        return ExcessStepsState(self, parameters)


class ExcessStepsState(StepsState, ExcessState):
    """``StepsState`` adds g to whatever ``super()`` gives, which here is ``ExcessState``."""

    likelihood: ExcessStepsLikelihood
