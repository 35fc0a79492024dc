"""The weighted estimating equation, its sandwich covariance and backward selection.

Coefficients are a (terms, powers) array, flattened. The sums over people and horizons go through
blocks of people, and the design of the stacked table, a Kronecker product, is never formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._numbers import batches
from .censoring import Weights

_CELLS = 2**16
_ITERATIONS = 100
_SINGULAR = 1e-12


class Unidentified(Exception):
    """The equation has no single finite root; ``terms`` are the positions of those at fault."""

    def __init__(self, terms: list[int]) -> None:
        self.terms = terms


@dataclass(frozen=True)
class Coefficients:
    """Coefficients (terms, powers), which of them are ``kept``, and a root of their covariance.

    ``root`` is (terms, powers, kept). Variances of predictions lose half as many digits when
    computed from it as from the covariance itself.
    """

    coefficients: np.ndarray
    kept: np.ndarray
    root: np.ndarray


def two_sided_p(estimate: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Wald statistic and its p-value."""
    with np.errstate(divide="ignore"):
        z = np.divide(estimate, sd, where=estimate != 0, out=np.zeros_like(estimate))
    return z, 2 * ndtr(-np.abs(z))


class Equation:
    """The sum of ``weight * design * (time lost - mean)`` over people and horizons.

    ``onset`` is the time of the event of interest, and infinite for everyone else. Work is done
    with orthonormal covariates and polynomials, so that no unit or origin affects its accuracy.
    """

    def __init__(
        self, x: np.ndarray, onset: np.ndarray, horizons: np.ndarray, degree: int, log: bool
    ) -> None:
        self.onset, self.horizons, self.log = onset, horizons, log
        self.shape = (x.shape[1] + 1, degree + 1)
        self.x, self._from_x = _orthonormal(x)
        powers = np.vander(horizons, degree + 1, increasing=True)
        self.basis, triangle = np.linalg.qr(powers)
        self._to_raw = np.kron(self._from_x, np.linalg.inv(triangle))
        self._from_raw = np.kron(np.linalg.inv(self._from_x), triangle)
        self._pairs = np.triu_indices(degree + 1)
        self._products = self.basis[:, self._pairs[0]] * self.basis[:, self._pairs[1]]

    def solve(self, weights: Weights, kept: np.ndarray | None = None) -> Coefficients:
        """The root with only the ``kept`` coefficients free, and its covariance by person."""
        kept = np.ones(self.shape, dtype=bool) if kept is None else kept
        free = self._free(kept)
        theta, information = self._newton(weights, free, self._start(weights, free))
        meat = np.zeros((theta.size, theta.size))
        for x, residual, _, _ in self._blocks(weights, theta):
            scores = (x[:, :, None] * (residual @ self.basis)[:, None, :]).reshape(len(x), -1)
            meat += scores.T @ scores
        values, vectors = np.linalg.eigh(free.T @ meat @ free)
        root = free @ np.linalg.solve(information, vectors * np.sqrt(np.maximum(values, 0)))
        root = (self._to_raw @ root).reshape(*self.shape, -1) * kept[:, :, None]
        return Coefficients(self._raw(theta, kept), kept, root)

    def select(self, weights: Weights, level: float) -> Coefficients:
        """Drop the coefficient of largest p and refit, while that p is above ``level``."""
        solution = self.solve(weights)
        while True:
            p = two_sided_p(solution.coefficients, np.linalg.norm(solution.root, axis=-1))[1]
            p[~solution.kept] = p[0, 0] = 0  # the constant of the intercept always stays
            if p.max() <= level:
                return solution
            kept = solution.kept.copy()
            kept.flat[p.argmax()] = False
            solution = self.solve(weights, kept)

    def resolve(self, near: Coefficients, weightings: Iterator[Weights]) -> Iterator[np.ndarray]:
        """The coefficients under each of other sets of weights."""
        free, start = self._free(near.kept), self._from_raw @ near.coefficients.ravel()
        for weights in weightings:
            yield self._raw(self._newton(weights, free, start)[0], near.kept)

    def _raw(self, theta: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return np.where(kept, (self._to_raw @ theta).reshape(self.shape), 0)

    def _free(self, kept: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the working coefficients that leave the others at zero."""
        return np.linalg.qr(self._from_raw[:, kept.ravel()])[0]

    def _start(self, weights: Weights, free: np.ndarray) -> np.ndarray:
        if not self.log:
            return np.zeros(len(free))
        lost = np.maximum(self.horizons[-1] - self.onset, 0)
        return self._from_raw[:, 0] * np.log(np.mean(weights.own * lost))

    def _blocks(
        self, weights: Weights, theta: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
        """Covariates, weighted residuals, weighted slopes of the mean, and quasi-likelihood."""
        effects = theta.reshape(self.shape) @ self.basis.T
        size = max(_CELLS // max(len(self.horizons), theta.size), 256)
        for rows in batches(len(self.x), size):
            x, weight = self.x[rows], weights.table(rows)
            lost = np.maximum(self.horizons - self.onset[rows, None], 0)
            linear = x @ effects
            if self.log:
                lost *= weight
                slope = weight * np.exp(np.minimum(linear, 300))
                yield x, lost - slope, slope, float(np.vdot(lost, linear) - slope.sum())
            else:
                yield x, weight * (lost - linear), weight, 0.0

    def _sums(self, weights: Weights, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The quasi-likelihood, the equation's value, and minus its derivative."""
        terms, powers = self.shape
        total, score = 0.0, np.zeros(self.shape)
        by_pair = np.zeros((len(self._pairs[0]), terms, terms))
        for x, residual, slope, objective in self._blocks(weights, theta):
            total += objective
            score += x.T @ (residual @ self.basis)
            by_pair += (x.T * (self._products.T @ slope.T)[:, None, :]) @ x
        information = np.empty((powers, powers, terms, terms))
        information[self._pairs] = information[self._pairs[::-1]] = by_pair
        return total, score.ravel(), information.transpose(2, 0, 3, 1).reshape(theta.size, -1)

    def _newton(
        self, weights: Weights, free: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The root, and the information about the free coefficients there."""
        objective, score, full = self._sums(weights, theta)
        for _ in range(_ITERATIONS):
            information = free.T @ full @ free
            values, vectors = np.linalg.eigh(information)
            if values[0] <= _SINGULAR * values[-1]:
                break
            step = free @ (vectors @ (vectors.T @ (free.T @ score) / values))
            if not self.log or np.abs(step).max() < 1e-8:
                return theta + step, information
            for _ in range(60):
                trial = self._sums(weights, theta + step)
                if trial[0] >= objective - 1e-10 * abs(objective):
                    break
                step /= 2
            theta, (objective, score, full) = theta + step, trial
        raise Unidentified(self._at_fault(free @ vectors[:, 0]))

    def _at_fault(self, direction: np.ndarray) -> list[int]:
        """The covariates that move along a direction which the data do not determine."""
        sd = np.linalg.norm(np.linalg.inv(self._from_x)[1:, 1:], axis=0)
        size = np.linalg.norm(self._from_x @ direction.reshape(self.shape), axis=1)[1:] * sd
        return np.flatnonzero(size > 0.05).tolist()


def _orthonormal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``[1, x] @ change``, whose columns are uncorrelated and of mean square 1, and ``change``."""
    mean = x.mean(axis=0)
    centred = x - mean
    whiten = np.linalg.inv(np.linalg.cholesky(centred.T @ centred / len(x)).T)
    result = np.ones((len(x), x.shape[1] + 1), order="F")
    np.matmul(centred, whiten, out=result[:, 1:])
    change = np.eye(result.shape[1])
    change[0, 1:], change[1:, 1:] = -mean @ whiten, whiten
    return result, change
