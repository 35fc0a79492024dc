"""The weighted estimating equation, its sandwich covariance and backward selection.

For person i and horizon l, let y be the time lost and w the censoring weight, times any sampling
weight. The coefficients beta solve

    sum over i and l of  w_il z_il (y_il - mean_il) = 0,    link(mean_il) = z_il' beta

where z_il has the intercept and the covariates, each times 1, l, l^2 and so on. So beta is an array
(terms, powers), flattened. The sums go through blocks of people, and the design z of the whole
table of people by horizons, a Kronecker product, is never formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .._numbers import batches
from .censoring import Weights
from .clusters import Clusters

# About how many numbers each array of a block of people holds.
BLOCK_NUMBERS = 2**16
# The fewest people in a block, however many horizons or coefficients there are.
FEWEST_IN_BLOCK = 256
# The most Newton steps, after which the root counts as infinite.
MAX_ITERATIONS = 100
# The most times that one step is halved.
MAX_HALVINGS = 60
# Newton's method stops at a step that moves no working coefficient by this much.
STEP_TOLERANCE = 1e-8
# A step may lower the quasi-likelihood by this share of it, which is put down to rounding.
OBJECTIVE_TOLERANCE = 1e-10
# The information is singular if its smallest eigenvalue is at most this share of its largest.
SINGULAR = 1e-12
# Under the log link, the log of a mean is cut off here, so that a wild step does not overflow.
MAX_LOG_MEAN = 300
# A covariate is blamed if a unit step in the undetermined direction moves its effect per sd so far.
AT_FAULT = 0.05


class Unidentified(Exception):
    """The equation has no single finite root. ``terms`` are the positions of those at fault."""

    def __init__(self, terms: list[int]) -> None:
        self.terms = terms


@dataclass(frozen=True)
class Coefficients:
    """A solution of the equation, with a square root R of its covariance ``R R'``.

    Variances of predictions lose half as many digits when computed from R as from the covariance.
    """

    coefficients: np.ndarray  # (terms, powers)
    kept: np.ndarray  # (terms, powers) False where selection has set the coefficient to 0
    covariance_root: np.ndarray  # (terms, powers, the number kept)


def wald_test(
    estimate: np.ndarray, sd: np.ndarray, freedom: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The statistic ``z = estimate / sd`` and its two-sided p-value. An estimate of 0 has z = 0.

    The p-value is from Student's t with these degrees of ``freedom``, and so by default normal.
    """
    with np.errstate(divide="ignore"):
        z = np.divide(estimate, sd, where=estimate != 0, out=np.zeros_like(estimate))
    return z, 2 * stdtr(freedom, -np.abs(z))


class _Block(NamedTuple):
    """What some of the people bring to the equation, at given coefficients."""

    x: np.ndarray  # (people, terms) the working covariates
    residual: np.ndarray  # (people, horizons) w (y - mean)
    slope: np.ndarray  # (people, horizons) w times the mean's derivative in the linear predictor
    quasi_likelihood: float  # the sum of w (y log(mean) - mean); 0 under the identity link


class _Sums(NamedTuple):
    """The equation at given working coefficients."""

    quasi_likelihood: float
    score: np.ndarray  # the equation's left side, which is the quasi-likelihood's gradient
    information: np.ndarray  # minus the score's derivative


class Equation:
    """The estimating equation for people with the covariates ``x`` (people, covariates).

    ``onset`` is the time of the event of interest, and infinite for everyone else. ``degree`` is
    that of the polynomials in the horizon, and the link is the logarithm if ``log``. Without
    ``clusters`` the people are independent.

    The work is done with orthonormal covariates and polynomials, so that no unit or origin affects
    its accuracy. Their coefficients are the *working* ones, theta, which are linear in beta.
    """

    def __init__(
        self,
        x: np.ndarray,
        onset: np.ndarray,
        horizons: np.ndarray,
        *,
        degree: int,
        log: bool,
        clusters: Clusters | None,
    ) -> None:
        self._onset = onset
        self._horizons = horizons
        self._log = log
        self._clusters = clusters
        self._shape = (x.shape[1] + 1, degree + 1)  # (terms, powers)

        # self._x is [1, x] @ self._x_change, and powers is self._polynomials @ triangle.
        self._x, self._x_change = _orthonormal_columns(x)
        powers = np.vander(horizons, degree + 1, increasing=True)
        self._polynomials, triangle = np.linalg.qr(powers)
        self._theta_to_beta = np.kron(self._x_change, np.linalg.inv(triangle))
        self._beta_to_theta = np.kron(np.linalg.inv(self._x_change), triangle)

        # The information is symmetric in the two polynomials, so each pair is needed only once.
        self._pairs = np.triu_indices(degree + 1)
        first, second = self._pairs
        self._pair_products = self._polynomials[:, first] * self._polynomials[:, second]

    def solve(self, weights: Weights, kept: np.ndarray | None = None) -> Coefficients:
        """Solve for the ``kept`` coefficients, by default all, with the others at 0.

        The covariance is the sandwich ``I^-1 M I^-1``. I is the information, and the meat M is the
        covariance of the sum of the people's scores. The weights are taken as known.
        """
        if kept is None:
            kept = np.ones(self._shape, dtype=bool)
        free = self._free_directions(kept)
        theta, information = self._newton(weights, free, self._start(weights))

        eigenvalues, eigenvectors = np.linalg.eigh(free.T @ self._meat(weights, theta) @ free)
        meat_root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        theta_root = free @ np.linalg.solve(information, meat_root)
        beta_root = (self._theta_to_beta @ theta_root).reshape(*self._shape, -1)
        beta_root[~kept] = 0  # exactly, and not only to rounding
        return Coefficients(self._beta(theta, kept), kept, covariance_root=beta_root)

    def select(self, weights: Weights, level: float) -> Coefficients:
        """Drop the coefficient of largest p and solve again, while that p is above ``level``."""
        solution = self.solve(weights)
        while True:
            sds = np.linalg.norm(solution.covariance_root, axis=-1)
            _, p = wald_test(solution.coefficients, sds)
            p[~solution.kept] = 0  # those that are gone already
            p[0, 0] = 0  # the constant of the intercept always stays
            if p.max() <= level:
                return solution
            kept = solution.kept.copy()
            kept.flat[p.argmax()] = False
            solution = self.solve(weights, kept)

    def solve_each(self, near: Coefficients, weightings: Iterator[Weights]) -> Iterator[np.ndarray]:
        """Yield beta under each of the ``weightings``, starting from a solution ``near`` them."""
        free = self._free_directions(near.kept)
        start = self._beta_to_theta @ near.coefficients.ravel()
        for weights in weightings:
            theta, _ = self._newton(weights, free, start)
            yield self._beta(theta, near.kept)

    def _beta(self, theta: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return np.where(kept, (self._theta_to_beta @ theta).reshape(self._shape), 0)

    def _free_directions(self, kept: np.ndarray) -> np.ndarray:
        """Orthonormal columns that span the theta whose beta is 0 wherever it is not ``kept``."""
        return np.linalg.qr(self._beta_to_theta[:, kept.ravel()]).Q

    def _start(self, weights: Weights) -> np.ndarray:
        """The first theta: 0, or under the log link a constant at the last horizon's mean."""
        if not self._log:
            return np.zeros(len(self._beta_to_theta))
        time_lost = np.maximum(self._horizons[-1] - self._onset, 0)
        mean = np.average(weights.after_exit * time_lost, weights=weights.frequency)
        constant_of_1 = self._beta_to_theta[:, 0]
        return constant_of_1 * np.log(mean)

    def _blocks(self, weights: Weights, theta: np.ndarray) -> Iterator[_Block]:
        effects = theta.reshape(self._shape) @ self._polynomials.T  # (terms, horizons)
        numbers_per_person = max(len(self._horizons), theta.size)
        block_size = max(BLOCK_NUMBERS // numbers_per_person, FEWEST_IN_BLOCK)
        for rows in batches(len(self._x), block_size):
            x = self._x[rows]
            weight = weights.table(rows)
            time_lost = np.maximum(self._horizons - self._onset[rows, None], 0)
            predictor = x @ effects
            if self._log:
                weighted_loss = np.multiply(time_lost, weight, out=time_lost)
                weighted_mean = weight * np.exp(np.minimum(predictor, MAX_LOG_MEAN))
                yield _Block(
                    x,
                    residual=weighted_loss - weighted_mean,
                    slope=weighted_mean,
                    quasi_likelihood=float(np.vdot(weighted_loss, predictor) - weighted_mean.sum()),
                )
            else:
                residual = weight * (time_lost - predictor)
                yield _Block(x, residual=residual, slope=weight, quasi_likelihood=0.0)

    def _scores(self, weights: Weights, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each block's scores (people, coefficients), added up over the horizons."""
        for block in self._blocks(weights, theta):
            by_polynomial = block.residual @ self._polynomials
            yield (block.x[:, :, None] * by_polynomial[:, None, :]).reshape(len(block.x), -1)

    def _meat(self, weights: Weights, theta: np.ndarray) -> np.ndarray:
        """The sum of the outer products of the people's scores, or the design's covariance."""
        if self._clusters is not None:
            return self._clusters.covariance(np.vstack(list(self._scores(weights, theta))))
        meat = np.zeros((theta.size, theta.size))
        for scores in self._scores(weights, theta):
            meat += scores.T @ scores
        return meat

    def _sums(self, weights: Weights, theta: np.ndarray) -> _Sums:
        """Add up the blocks.

        With P the polynomials at the horizons, the information between the coefficients (j, a) and
        (k, b) is the sum over people i of ``x_ij x_ik sum_l(slope_il P_la P_lb)``.
        """
        terms, powers = self._shape
        first, second = self._pairs
        quasi_likelihood = 0.0
        score = np.zeros(self._shape)
        by_pair = np.zeros((len(first), terms, terms))
        for block in self._blocks(weights, theta):
            quasi_likelihood += block.quasi_likelihood
            score += block.x.T @ (block.residual @ self._polynomials)
            over_horizons = self._pair_products.T @ block.slope.T  # (pairs, people)
            by_pair += (block.x.T * over_horizons[:, None, :]) @ block.x
        by_polynomials = np.empty((powers, powers, terms, terms))
        by_polynomials[first, second] = by_pair
        by_polynomials[second, first] = by_pair
        information = by_polynomials.transpose(2, 0, 3, 1).reshape(theta.size, -1)
        return _Sums(quasi_likelihood, score.ravel(), information)

    def _newton(
        self, weights: Weights, free: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the root by moving along the ``free`` directions; also return their information.

        Under the identity link the equation is linear, so one step is exact. Under the log link, a
        step is halved until it does not lower the quasi-likelihood.
        """
        sums = self._sums(weights, theta)
        for _ in range(MAX_ITERATIONS):
            information = free.T @ sums.information @ free
            eigenvalues, eigenvectors = np.linalg.eigh(information)
            if eigenvalues[0] <= SINGULAR * eigenvalues[-1]:
                break
            along_eigenvectors = eigenvectors.T @ (free.T @ sums.score) / eigenvalues
            step = free @ (eigenvectors @ along_eigenvectors)
            if not self._log or np.abs(step).max() < STEP_TOLERANCE:
                return theta + step, information

            acceptable = sums.quasi_likelihood - OBJECTIVE_TOLERANCE * abs(sums.quasi_likelihood)
            for _ in range(MAX_HALVINGS):
                sums = self._sums(weights, theta + step)
                if sums.quasi_likelihood >= acceptable:
                    break
                step /= 2
            theta = theta + step
        least_determined = free @ eigenvectors[:, 0]
        raise Unidentified(self._covariates_moved_by(least_determined))

    def _covariates_moved_by(self, direction: np.ndarray) -> list[int]:
        """The positions of the covariates whose effects change along a ``direction`` of theta."""
        covariate_sds = np.linalg.norm(np.linalg.inv(self._x_change)[1:, 1:], axis=0)
        effects = self._x_change @ direction.reshape(self._shape)  # (terms, polynomials)
        change_per_sd = np.linalg.norm(effects, axis=1)[1:] * covariate_sds
        return np.flatnonzero(change_per_sd > AT_FAULT).tolist()


def _orthonormal_columns(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``[1, x] @ change``, whose columns are uncorrelated and of mean square 1, and ``change``."""
    means = x.mean(axis=0)
    centred = x - means
    covariance = centred.T @ centred / len(x)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance).T)
    columns = np.ones((len(x), x.shape[1] + 1), order="F")
    np.matmul(centred, whitening, out=columns[:, 1:])
    change = np.eye(columns.shape[1])
    change[0, 1:] = -means @ whitening
    change[1:, 1:] = whitening
    return columns, change
