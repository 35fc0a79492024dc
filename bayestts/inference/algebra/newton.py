"""The penalized mode at given smoothing parameters, and what follows from it."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import exprel

from ...likelihoods.interface import Likelihood
from .banded import NotPositiveDefinite
from .penalty import Penalty

MAX_STEPS = 100
# Bounds on the Newton decrement, the squared distance to the mode in posterior sds.
EXACT, SEARCH, ROUGH = 1e-15, 1e-9, 1e-3
# Beyond this, double precision cannot tell the data from the penalty. A prior that asks for more
# is followed in log rho alone, as the mode no longer changes.
MAX_RHO = 1e11


class Mode:
    """Newton's method with step halving, from ``start`` until the decrement is under ``tolerance``.

    Raises ``NotPositiveDefinite`` if the problem has no unique mode.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        penalty: Penalty,
        log_rho: np.ndarray,
        start: np.ndarray,
        tolerance: float = EXACT,
    ) -> None:
        self.likelihood, self.penalty = likelihood, penalty
        self.log_rho, self.rho, self.tolerance = log_rho, np.exp(log_rho), tolerance
        if penalty.priors is not None:
            self.rho = np.minimum(self.rho, MAX_RHO)
        self._criteria: dict[str, float] = {}
        self._move_to(start)
        self.converged, previous = False, np.inf
        for _ in range(MAX_STEPS):
            gradient = self.state.gradient() - self._penalty_gradient
            self._curvature = self._factorize()
            self._step = self._curvature.solve(gradient)
            self._decrement = float(gradient @ self._step)
            stalled = previous / 2 < self._decrement < 1e-8  # at the floor that rounding sets
            if self._decrement < tolerance or stalled:
                self.converged = True
                break
            previous = self._decrement
            if not self._advance():
                self.converged = self._decrement < ROUGH
                break

    def _move_to(self, parameters: np.ndarray) -> None:
        self.state = self.likelihood.at(parameters)
        size, self._penalty_gradient, self._parts = self.penalty.evaluate(parameters, self.rho)
        self.objective = self.state.value - size / 2

    def _factorize(self) -> Any:
        """Where the likelihood is not concave, a scoring step takes the place of Newton's."""
        if self.likelihood.is_composite or self.likelihood.observed_information:
            with suppress(NotPositiveDefinite):
                self._observed = True
                return self.penalty.factor(self.state.information(observed=True), self.rho)
        self._observed = False
        return self.penalty.factor(self.state.information(), self.rho)

    def _advance(self) -> bool:
        origin, floor = self.state.parameters, self.objective - 1e-11 * (1 + abs(self.objective))
        for halvings in range(40):
            self._move_to(origin + self._step * 0.5**halvings)
            if self.objective >= floor:
                return True
        self._move_to(origin)
        return False

    @cached_property
    def parameters(self) -> np.ndarray:
        """The mode, with the last small step taken."""
        return self.state.parameters + self._step * self.converged

    @property
    def peak(self) -> float:
        """The ``objective`` after that step."""
        return self.objective + self._decrement / 2 * self.converged

    @property
    def observed(self) -> bool:
        """Whether ``information`` is the observed one."""
        return self._observed and self.likelihood.observed_information

    @cached_property
    def information(self) -> Any:
        return self.state.information(self.observed)

    @cached_property
    def factor(self) -> Any:
        """Of ``information`` plus the penalty: the Laplace approximation's precision."""
        if self.observed == self._observed:
            return self._curvature
        return self.penalty.factor(self.information.copy(), self.rho)

    @cached_property
    def tangent(self) -> np.ndarray:
        """The derivative of the mode in each log rho."""
        return -self._curvature.solve(self._parts)

    @cached_property
    def skewness(self) -> np.ndarray:
        return self.state.skewness(self.factor.selected_inverse)

    @cached_property
    def ed(self) -> float:
        """The trace of the hat matrix. Through the penalty instead, a large rho would swamp it."""
        return self.factor.selected_inverse.trace_with(self.information)

    @property
    def deviance(self) -> float:
        value = self.state.value + float(self._penalty_gradient @ self._step) * self.converged
        return 2 * (self.likelihood.saturated - value)

    @cached_property
    def _normalizer(self) -> tuple[float, np.ndarray]:
        return self.penalty.normalizer(self.rho)

    def criterion(self, name: str) -> float:
        """What each choice of smoothing minimizes, all on the scale of a deviance."""
        if name not in self._criteria:
            self._criteria[name] = self._criterion(name)
        return self._criteria[name]

    def _criterion(self, name: str) -> float:
        if name in ("aic", "bic"):
            cost = 2.0 if name == "aic" else np.log(max(self.likelihood.observations, 1))
            return float(self.deviance + cost * self.ed)
        value = 2 * (self.likelihood.saturated - self.peak)
        value += self.factor.log_determinant - self._normalizer[0]
        value += self._log_determinant_change()
        return value - 2 * self.penalty.hyperprior(self.log_rho)[0] if name == "bayes" else value

    def _log_determinant_change(self) -> float:
        """What ``factor`` lacks, if its information was taken at other parameters."""
        return 0.0

    @property
    def criterion_error(self) -> float:
        """About how far a criterion may be off, because the iteration stopped early."""
        return 0.3 * float(np.sqrt(max(self._decrement, 0.0)))

    def gradient(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The criterion's gradient in log rho, and a stand-in for its Hessian if there is one.

        The marginal likelihood's gradient is exact; AIC's and BIC's are finite differences.
        """
        if name in ("aic", "bic"):
            nudges = 1e-3 * np.eye(len(self.rho))
            beside = [self.at(self.log_rho + nudge, 1e-11).criterion(name) for nudge in nudges]
            return (np.array(beside) - self.criterion(name)) / 1e-3, None
        # The gradient is each penalty's quadratic form less its effective dimension.
        rough = self._parts @ (self.state.parameters + 2 * self._step)
        traces = self.penalty.traces(self.factor.selected_inverse, self.rho)
        penalty_edf = self._normalizer[1] - traces
        rough_change = np.diag(rough) + 2 * self._parts @ self.tangent.T
        rates = self.penalty.dimension_rates(self.rho, self.state.means.sum())
        edf_change = penalty_edf[:, None] * rates
        rough += self.tangent @ self.skewness
        if name == "bayes":
            _, hyperprior_term, rate = self.penalty.hyperprior(self.log_rho)
            rough += 1
            penalty_edf += hyperprior_term
            edf_change += np.diag(rate)
        # Both parts are close to exponential in log rho, so Newton's method goes much further on
        # the log of their ratio. That is a Hessian scaled by their logarithmic mean.
        b, a = np.maximum(rough, 1e-9), np.maximum(penalty_edf, 1e-9)
        jacobian = rough_change / b[:, None] - edf_change / a[:, None]
        return rough - penalty_edf, (a * exprel(np.log(b / a)))[:, None] * _dominant(jacobian)

    def at(
        self, log_rho: np.ndarray, tolerance: float = EXACT, start: np.ndarray | None = None
    ) -> "Mode":
        """The mode at other smoothing parameters, by default started from a prediction of it."""
        if start is None:
            # A coefficient is a sigmoid in log rho, so the tangent must not be followed far.
            start = self.parameters + 2 * np.tanh((log_rho - self.log_rho) / 2) @ self.tangent
        return type(self)(self.likelihood, self.penalty, log_rho, start, tolerance)


def _dominant(jacobian: np.ndarray) -> np.ndarray:
    """Make the diagonal positive and larger than the rest, as it is at a minimum."""
    diagonal = np.clip(jacobian.diagonal(), 0.1, 2.0)
    limit = 0.7 * np.sqrt(np.outer(diagonal, diagonal))
    result = np.clip(jacobian, -limit, limit)
    np.fill_diagonal(result, diagonal)
    return result
