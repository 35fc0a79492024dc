"""The penalized mode at given smoothing parameters, and the criteria by which those are chosen.

The mode maximizes the objective ``loglik(c) - c'P c / 2`` over the parameters c, where P is the
prior precision at rho. With I the likelihood's information there, Laplace's approximation to the
posterior is the normal distribution around the mode with the precision ``H = I + P``.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from scipy.special import exprel

from ...likelihoods.interface import BandedMatrix, Likelihood
from ...terms.bands import Bordered
from .banded import Factorization, NotPositiveDefinite
from .penalty import Normalizer, Penalty

# The most steps of Newton's method, and the most halvings of one step.
MAX_STEPS = 100
MAX_HALVINGS = 40

# Bounds on the Newton decrement, which is the squared distance to the mode in posterior sds.
# For a mode that is reported.
EXACT = 1e-15
# For a mode that is only a stage on the way.
SEARCH = 1e-9
# Below this, a decrement that no longer halves has reached the floor that rounding sets.
ROUNDING_FLOOR = 1e-8
# Below this, a mode counts as found even though no step improves on it.
ROUGH = 1e-3

# Beyond this rho, double precision cannot tell the data from the penalty. A prior that asks for
# more is followed in log rho alone, as the mode no longer changes.
MAX_RHO = 1e11
# The step in log rho of the finite differences of AIC and BIC.
DIFFERENCE_STEP = 1e-3


class CriterionSlope(NamedTuple):
    """A criterion's gradient in log rho, and a stand-in for its Hessian if there is one."""

    gradient: np.ndarray
    hessian: np.ndarray | None


class Mode:
    """The mode at one ``log_rho``. It does not change once it is made.

    It is found by Newton's method with step halving, from ``start`` until the decrement is under
    ``tolerance``. Raises ``NotPositiveDefinite`` if the problem has no unique mode.

    Attributes
    ----------
    state
        The likelihood at the last point of the iteration, which is one small step short of
        ``parameters``. The information and the higher derivatives are taken there.
    converged
        Whether the iteration reached the mode.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        penalty: Penalty,
        log_rho: np.ndarray,
        start: np.ndarray,
        tolerance: float = EXACT,
    ) -> None:
        self.likelihood = likelihood
        self.penalty = penalty
        self.log_rho = log_rho
        self.rho = np.exp(log_rho)
        if not penalty.is_flat:
            self.rho = np.minimum(self.rho, MAX_RHO)
        self.tolerance = tolerance
        self._criteria: dict[str, float] = {}
        self._move_to(start)
        self.converged = self._iterate()

    def _move_to(self, parameters: np.ndarray) -> None:
        self.state = self.likelihood.at(parameters)
        self._penalized = self.penalty.evaluate(parameters, self.rho)
        self._objective = self.state.value - self._penalized.value / 2

    def _iterate(self) -> bool:
        """Take Newton's steps, ``H^-1 gradient``, and say whether they converged."""
        previous_decrement = np.inf
        for _ in range(MAX_STEPS):
            gradient = self.state.gradient() - self._penalized.product
            self._newton_factor, self._newton_is_observed = self._factorize()
            self._step = self._newton_factor.solve(gradient)
            self._decrement = float(gradient @ self._step)
            stalled = previous_decrement / 2 < self._decrement < ROUNDING_FLOOR
            if self._decrement < self.tolerance or stalled:
                return True
            if not self._take_step():
                return self._decrement < ROUGH
            previous_decrement = self._decrement
        return False

    def _factorize(self) -> tuple[Factorization, bool]:
        """H for the next step, and whether it has the observed information.

        Where the objective is not concave, the expected information takes that one's place, which
        is Fisher's scoring.
        """
        observed = self.state.newton_information()
        if observed is not None:
            with suppress(NotPositiveDefinite):
                return self.penalty.factor(observed, self.rho), True
        return self.penalty.factor(self.state.information(), self.rho), False

    def _take_step(self) -> bool:
        """Halve the step until it does not lower the objective. False if none is so short."""
        origin = self.state.parameters
        least_objective = self._objective - 1e-11 * (1 + abs(self._objective))  # for rounding
        for halvings in range(MAX_HALVINGS):
            del self.state  # which may be large, so that it should go before the next is made
            self._move_to(origin + self._step * 0.5**halvings)
            if self._objective >= least_objective:
                return True
        self._move_to(origin)
        return False

    def at(
        self, log_rho: np.ndarray, tolerance: float = EXACT, start: np.ndarray | None = None
    ) -> Self:
        """The mode at other smoothing parameters, by default started from a prediction of it."""
        if start is None:
            # A coefficient is a sigmoid in log rho, so the tangent must not be followed far.
            start = self.parameters + 2 * np.tanh((log_rho - self.log_rho) / 2) @ self.tangent
        return type(self)(self.likelihood, self.penalty, log_rho, start, tolerance)

    # The mode and its Gaussian.

    @cached_property
    def parameters(self) -> np.ndarray:
        """The mode, with the last small step taken."""
        return self.state.parameters + self._step if self.converged else self.state.parameters

    @property
    def peak(self) -> float:
        """The objective at ``parameters``."""
        return self._objective + self._decrement / 2 if self.converged else self._objective

    @property
    def observed(self) -> bool:
        """Whether ``information`` is the observed one."""
        return self._newton_is_observed and self.likelihood.observed_information

    @cached_property
    def information(self) -> BandedMatrix:
        """The I of Laplace's approximation."""
        return self.state.information(self.observed)

    @cached_property
    def factor(self) -> Factorization:
        """The factorization of its precision H. It too may raise ``NotPositiveDefinite``."""
        if self.observed == self._newton_is_observed:
            return self._newton_factor
        return self.penalty.factor(self.information.copy(), self.rho)

    @property
    def beta_variances(self) -> np.ndarray:
        """The posterior variances of the linear effects, for standardized covariates."""
        return self.factor.selected_inverse.border_diagonal[: self.penalty.log_hazard.linear.size]

    @cached_property
    def tangent(self) -> np.ndarray:
        """The derivative of the mode in each log rho, ``-H^-1 rho_k P_k c``: (rho, parameter)."""
        return -self._newton_factor.solve(self._penalized.product_by_rho)

    @cached_property
    def skewness(self) -> np.ndarray:
        """The gradient of ``log det H`` in the parameters. See ``PoissonState.skewness``."""
        groups = self.state.by_group(self.factor.selected_inverse)
        return self.likelihood.collect([state.skewness(covariance) for state, covariance in groups])

    # Measures of fit, and the criteria.

    @cached_property
    def ed(self) -> float:
        """The effective dimension, ``trace(H^-1 I)``.

        Were it computed through the penalty instead, a large rho would swamp it with rounding.
        """
        return _trace_of_product(self.factor.selected_inverse, self.information)

    @property
    def deviance(self) -> float:
        value = self.state.value
        if self.converged:  # so near the mode, the likelihood's gradient is P c
            value += float(self._penalized.product @ self._step)
        return 2 * (self.likelihood.saturated - value)

    @cached_property
    def _normalizer(self) -> Normalizer:
        return self.penalty.normalizer(self.rho)

    def criterion(self, name: str) -> float:
        """What each choice of smoothing minimizes, on the scale of a deviance:

        "aic"     deviance + 2 ed
        "bic"     deviance + log(observations) ed
        "reml"    deviance + c'P c + log det H - log det P, from Laplace's marginal likelihood
        "bayes"   that, less twice the log-prior of log rho
        """
        if name not in self._criteria:
            self._criteria[name] = self._criterion(name)
        return self._criteria[name]

    def _criterion(self, name: str) -> float:
        if name in ("aic", "bic"):
            return float(self.deviance + cost_of_dimension(name, self.likelihood) * self.ed)
        value = 2 * (self.likelihood.saturated - self.peak)
        value += self.factor.log_determinant - self._normalizer.value
        value += self._log_determinant_change()
        if name == "bayes":
            value -= 2 * self.penalty.hyperprior(self.log_rho).log_density
        return value

    def _log_determinant_change(self) -> float:
        """What ``log det H`` lacks, in a subclass whose information is from other parameters."""
        return 0.0

    @property
    def criterion_error(self) -> float:
        """About how far a criterion may be off, because the iteration stopped early."""
        return 0.3 * float(np.sqrt(max(self._decrement, 0.0)))

    def gradient(self, name: str) -> CriterionSlope:
        """A criterion's slope: exact for "reml" and "bayes", and by differences for the others."""
        if name in ("reml", "bayes"):
            return self._marginal_slope(with_hyperprior=name == "bayes")
        nudges = DIFFERENCE_STEP * np.eye(len(self.rho))
        nudged = [self.at(self.log_rho + nudge, 1e-11).criterion(name) for nudge in nudges]
        return CriterionSlope((np.array(nudged) - self.criterion(name)) / DIFFERENCE_STEP, None)

    def _marginal_slope(self, with_hyperprior: bool) -> CriterionSlope:
        """The gradient in log rho_k is ``roughness_k - dimension_k``, with

            roughness_k = rho_k c'P_k c + (the change in log det H as the mode moves)
            dimension_k = trace(P^-1 rho_k P_k) - trace(H^-1 rho_k P_k)

        The hyperprior adds 1 to the first, and its h to the second.
        """
        product_by_rho = self._penalized.product_by_rho
        roughness = product_by_rho @ (self.state.parameters + 2 * self._step)
        traces = self.penalty.traces(self.factor.selected_inverse, self.rho)
        dimension = self._normalizer.gradient - traces
        # Their derivatives in log rho, roughly.
        roughness_change = np.diag(roughness) + 2 * product_by_rho @ self.tangent.T
        rates = self.penalty.dimension_rates(self.rho, self.state.means.sum())
        dimension_change = dimension[:, None] * rates
        roughness += self.tangent @ self.skewness
        if with_hyperprior:
            hyperprior = self.penalty.hyperprior(self.log_rho)
            roughness += 1
            dimension += hyperprior.h
            dimension_change += np.diag(hyperprior.h_derivative)
        gradient = roughness - dimension

        # Both are close to exponential in log rho, so Newton's method goes much further on the log
        # of their ratio. That amounts to a Hessian which is that log's Jacobian, scaled by their
        # logarithmic mean.
        roughness = np.maximum(roughness, 1e-9)
        dimension = np.maximum(dimension, 1e-9)
        jacobian = roughness_change / roughness[:, None] - dimension_change / dimension[:, None]
        logarithmic_mean = dimension * exprel(np.log(roughness / dimension))
        return CriterionSlope(gradient, logarithmic_mean[:, None] * _with_strong_diagonal(jacobian))


def cost_of_dimension(name: str, likelihood: Likelihood) -> float:
    """What "aic" or "bic" adds to the deviance for each effective dimension."""
    return 2.0 if name == "aic" else float(np.log(max(likelihood.observations, 1)))


def _trace_of_product(first: BandedMatrix, second: BandedMatrix) -> float:
    """For two matrices of the same kind."""
    return cast(Bordered, first).trace_with(cast(Bordered, second))


def _with_strong_diagonal(jacobian: np.ndarray) -> np.ndarray:
    """The matrix with its diagonal made positive and larger than the rest, as at a minimum."""
    diagonal = np.clip(jacobian.diagonal(), 0.1, 2.0)
    limit = 0.7 * np.sqrt(np.outer(diagonal, diagonal))
    result = np.clip(jacobian, -limit, limit)
    np.fill_diagonal(result, diagonal)
    return result
