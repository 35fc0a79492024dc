"""Events that are known only to a step, such as a month or the instant at time 0.

With a the hazard of all causes over the step, such an event has the likelihood of an interval:

    (its own cause's share of a) * (1 - exp(-a))

The Poisson likelihood has it at risk for half the step, and so has ``exp(-a / 2) * a`` for the last
factor. What it lacks is, on the log scale,

    g(a) = log(sinh(a / 2) / (a / 2)),   about a^2 / 24

That is the same as being at risk for ``1 / a - 1 / (exp(a) - 1)`` of the step. The classes here add
g to the likelihood of one cause, with the other causes' hazards held fixed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..terms.bands import Bordered
from ..terms.designs import like
from .excess import ExcessLikelihood, ExcessState
from .links import TINY, capped
from .people_sums import PeopleSums
from .poisson import Moments, PoissonLikelihood, PoissonState
from .risk_sets import EventCounts, dense

# The limits of a. Below the first, g is 0 to rounding. Beyond the second it would cancel half a
# step at risk only inexactly, so it stays level and the likelihood falls.
LEAST_HAZARD, MOST_HAZARD = 1e-6, 1e3


@dataclass(frozen=True, kw_only=True)
class StepEvents(EventCounts):
    """The events of all causes, each known only to a ``step`` of that length."""

    step: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        arrays: dict[str, Any] = {
            name: getattr(self, name)[rows] for name in ("cell", "weight", "pattern", "step")
        }
        return replace(self, **arrays)


class Correction:
    """g and its derivatives in one cause's log-hazard, from its ``own`` hazard over each step and
    that of the ``others``.

    With p its share of a, the derivative of p is p (1 - p), and that of log a is p.
    """

    def __init__(self, own: np.ndarray, others: np.ndarray) -> None:
        self._total = np.clip(own + others, LEAST_HAZARD, MOST_HAZARD)
        self._risk = -np.expm1(-self._total)
        self.share = own / np.maximum(own + others, LEAST_HAZARD)

    @property
    def value(self) -> np.ndarray:
        return self._total / 2 + np.log(self._risk / self._total)

    @cached_property
    def _first(self) -> np.ndarray:
        """Of g in log a: ``(a / 2) coth(a / 2) - 1``."""
        return self._total * (1 / self._risk - 0.5) - 1

    @cached_property
    def _kept(self) -> np.ndarray:
        """``exp(-2 g)``: the share of an exact time's information that a step keeps."""
        return (1 - self._risk) * (self._total / self._risk) ** 2

    @cached_property
    def _second(self) -> np.ndarray:
        return self._first + 1 - self._kept

    def derivative(self, order: int) -> np.ndarray:
        p, first = self.share, self._first
        if order == 1:
            return p * first
        if order == 2:
            return p * (1 - p) * first + p**2 * self._second
        third = self._second + 2 * self._kept * first
        return p * (1 - p) * ((1 - 2 * p) * first + 3 * p * self._second) + p**3 * third

    def mixed_derivative(self, other_share: np.ndarray) -> np.ndarray:
        """The second one, in this cause's log-hazard and in another's."""
        return self.share * other_share * (self._second - self._first)


@dataclass(frozen=True, kw_only=True)
class StepsLikelihood(PoissonLikelihood):
    """That of the cause at ``place``, with the others' ``hazards`` (cause, event) held fixed."""

    steps: StepEvents
    place: int
    hazards: np.ndarray

    @property
    def observed_information(self) -> bool:
        return True

    def at(self, parameters: np.ndarray) -> "StepsState":
        return StepsState(self, parameters)

    @property
    def cost(self) -> int:
        return super().cost + len(self.steps.cell)

    @property
    def held(self) -> int:
        return super().held + len(self.steps.cell)

    @cached_property
    def step_rows(self) -> Any:
        """The terms' design matrix at the ``steps``: (event, p), perhaps sparse."""
        if self.people is None:
            return np.empty((len(self.steps.cell), 0))
        return self.people.rows(self.steps)

    @cached_property
    def _cells_of_steps(self) -> sparse.csr_array:
        count = len(self.steps.cell)
        entries = np.ones(count, np.float32), (self.steps.cell, np.arange(count))
        return sparse.csr_array(entries, (self.events.size, count))

    @cached_property
    def _others(self) -> np.ndarray:
        """The hazard over each step of the other causes, and of any background."""
        rate = np.delete(self.hazards, self.place, axis=0).sum(axis=0)
        if self.steps.background is not None:
            rate = rate + self.steps.background
        return rate * self.steps.step

    def at_steps(self, by_cell: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The log-hazards, or their changes, from those of the cells (..., cells) and the terms."""
        logs = by_cell.take(self.steps.cell, axis=-1)
        if beta.shape[-1]:
            logs += beta @ like(beta, self.step_rows).T
        return logs

    def hazard(self, log_rates: np.ndarray, beta: np.ndarray) -> np.ndarray:
        return np.exp(capped(self.at_steps(log_rates, beta) + float(self.level), 50.0))

    def correction(self, hazard: np.ndarray) -> Correction:
        return Correction(hazard * like(hazard, self.steps.step), like(hazard, self._others))

    def collected(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums of ``values`` (..., event) in each cell, and times each term's column."""
        return (self._cells_of_steps @ values.T).T, values @ like(values, self.step_rows)

    def event_part(self, log_rates: np.ndarray, beta: np.ndarray) -> tuple[Any, Any, Any]:
        value, by_cell, by_term = super().event_part(log_rates, beta)
        correction = self.correction(self.hazard(log_rates, beta))
        weight = like(beta, self.steps.weight)
        more_by_cell, more_by_term = self.collected(correction.derivative(1) * weight)
        return value + correction.value @ weight, by_cell + more_by_cell, by_term + more_by_term

    @cached_property
    def saturated(self) -> float:
        """Every cause's value has the whole of g. With this, their deviances count it once."""
        steps, causes = self.steps, len(self.hazards)
        held = self.correction(self.hazards[self.place]).value @ steps.weight
        # Where d events have the exposure E, and K of that lies before their steps, the best a is
        # log(1 + d step / K). With covariates each event is a cell of its own, with K = 0.
        half = steps.weight * steps.step / 2
        exposure = half if self.people is not None else self.exposure.take(steps.cell)
        known = np.maximum(exposure - half, 1e-12 * half)
        best = np.log1p(2 * half / known)
        gain = np.log(-np.expm1(-best) * exposure / (2 * half)) + 1 - best * known / (2 * half)
        return super().saturated + float((causes - 1) * held + gain @ steps.weight) / causes


class StepsState(PoissonState):
    """``means`` are those of the Poisson likelihood, with half of each step at risk."""

    likelihood: StepsLikelihood

    @cached_property
    def hazard(self) -> np.ndarray:
        """At each of the steps."""
        return self.likelihood.hazard(self.link.log_rate.ravel(), self.beta)

    @cached_property
    def _correction(self) -> Correction:
        return self.likelihood.correction(self.hazard)

    def _of_steps(self, order: int, along_s: np.ndarray | None = None) -> np.ndarray:
        """Each event's derivative of g, times its weight."""
        steps = self.likelihood.steps
        values = steps.weight * self._correction.derivative(order)
        return values if along_s is None else values * along_s[steps.cell % len(along_s)]

    def _moments(self, values: np.ndarray) -> Moments:
        likelihood = self.likelihood
        return likelihood.steps.moments(values, likelihood.step_rows, self.means.shape)

    @cached_property
    def _spared(self) -> np.ndarray:
        """By cell, how many fewer events are expected than with half of each step at risk."""
        return self.likelihood.collected(self._of_steps(1))[0].reshape(self.means.shape)

    @cached_property
    def residuals(self) -> np.ndarray:
        return super().residuals + self._spared

    def gradient(self) -> np.ndarray:
        gradient = super().gradient()
        gradient[self.likelihood.n :] += self._of_steps(1) @ self.likelihood.step_rows
        return gradient

    def derivative_weights(self, order: int, along_s: np.ndarray | None = None) -> Moments:
        means, slopes, corner = super().derivative_weights(order, along_s)
        less = self._moments(self._of_steps(order, along_s))
        return means - less[0], slopes - less[1], corner - less[2]

    def third_case_weights(self) -> np.ndarray:
        """The steps change each bin's third derivative by one factor, as if everyone were alike."""
        assert self.likelihood.cases is not None
        factors = self.derivative_weights(3)[0].sum(axis=0) / (self.means.sum(axis=0) + TINY)
        return super().third_case_weights() * factors[self.likelihood.cases.cell % len(factors)]

    def skewness(self, covariance: Bordered) -> np.ndarray:
        likelihood = self.likelihood
        listed = likelihood.steps, likelihood.step_rows, self._of_steps(3)
        return super().skewness(covariance) - self.skewness_of_events(*listed, covariance)

    def time_scores(self, along_s: np.ndarray) -> Moments:
        score, cross, own = super().time_scores(along_s)
        more = self._of_steps(1, along_s) @ self.likelihood.step_rows
        return score + more[: len(score)], cross, own

    def step_offsets(self) -> np.ndarray:
        return np.log(np.maximum(1 - self._spared / (self.means + TINY), TINY))

    def people_sums(self, parameters: np.ndarray, covariance: Bordered) -> PeopleSums | None:
        """The covariates' means are over the expected time at risk."""
        if (sums := super().people_sums(parameters, covariance)) is None:
            return None
        exposed, linear = self.likelihood.exposure > 0, self.likelihood.log_hazard.linear
        spared, spared_slopes, _ = self._moments(self._of_steps(1))
        expected = np.maximum(self.means - spared, TINY)
        change = (self.slopes * spared / (self.means + TINY) - spared_slopes) / expected
        scale = np.pad(linear.scale, (0, len(change) - linear.size), constant_values=1)
        x_mean = sums.x_mean + change[:, exposed].T * scale
        return replace(sums, x_mean=x_mean.astype(sums.x_mean.dtype))

    def distance(self, hazards: np.ndarray) -> float:
        """About how far these lie from the other causes' that are held, in sds and squared.

        A change e in a moves an event's gradient by ``p a e / 12``, where its information is p.
        """
        likelihood, steps = self.likelihood, self.likelihood.steps
        others = np.delete(hazards - likelihood.hazards, likelihood.place, axis=0).sum(axis=0)
        total = hazards.sum(axis=0) * steps.step
        moves = np.minimum(total, 3) * others * steps.step / np.maximum(total / 3, 1) / 12
        return float(steps.weight @ (self._correction.share * moves**2))

    def information_with(self, other: Self, directions: np.ndarray) -> np.ndarray:
        """Minus the change in the gradient when ``other``'s cause moves along ``directions``."""
        surface, beta = np.hsplit(directions, [other.likelihood.n])
        by_cell = other.link.times(surface).reshape(len(surface), -1)
        mixed = self._correction.mixed_derivative(other._correction.share)
        changes = other.likelihood.at_steps(by_cell, beta) * mixed * self.likelihood.steps.weight
        by_cell, by_term = self.likelihood.collected(-changes)
        grids = by_cell.reshape(len(by_cell), *self.means.shape)
        return np.hstack([self.link.transposed(grids), dense(by_term)])


@dataclass(frozen=True, kw_only=True)
class ExcessStepsLikelihood(StepsLikelihood, ExcessLikelihood):
    """The same for an excess hazard, whose background is one more cause."""

    def at(self, parameters: np.ndarray) -> "ExcessStepsState":
        return ExcessStepsState(self, parameters)


class ExcessStepsState(StepsState, ExcessState):
    likelihood: ExcessStepsLikelihood
