"""The exact joint posterior of the parameters and rho, as the chains see it.

Its coordinates make it close to standard normal. They are the z of ``whitening``, whose symbols c,
U and d are used here, and then a normal score w for each smoothing sd:

    sd / scale = -log(1 - Phi(w))

So w is standard normal if the sd has an exponential prior. With m and p the entries' prior means
and precisions, and the Jacobian of the whitening, the log-density is then

    loglik(c) + sum(log(p / d) - p (c - m)^2) / 2 - sum(w^2) / 2
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..._numbers import batches
from ..algebra.newton import Mode
from .whitening import whiten

# The triangular system is solved this many rows at a time.
BLOCK = 24
# Within such a block, a row whose coupling to the others is weaker than this is left uncoupled,
# which saves a step of the loop. Any triangular map gives the exact posterior.
WEAK_COUPLING = 0.05
# With fewer events, single precision holds the log-likelihood to about 0.001.
SINGLE_PRECISION_EVENTS = 10_000


class Point(NamedTuple):
    """A point for each chain, along the last axis of each array.

    ``log_density`` and its ``gradient`` are the posterior's, in the ``coordinates``. ``log_prior``
    is the density of ``Target.as_prior``, which takes the sds' priors to be exponential.
    """

    coordinates: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    log_prior: np.ndarray
    log_rho: np.ndarray
    parameters: np.ndarray


class _Block(NamedTuple):
    """Some top ``rows`` of U, and those of them that are ``coupled`` to others in the block."""

    rows: slice
    coupled: np.ndarray


class Target:
    """The posterior around ``mode``. With ``fixed_rho``, rho is the mode's, and there is no w.

    ``size`` is the number of parameters, and so of z. Inside this class, arrays are (entry, chain),
    with the top entries first so that U is upper triangular. Each chain has its own rho, and so its
    own diagonal d.
    """

    def __init__(self, mode: Mode, fixed_rho: bool) -> None:
        self._mode = mode
        self._model = mode.penalty.log_hazard
        self._fixed_rho = fixed_rho
        self.size = self._model.size

        whitening = whiten(mode)
        order = np.append(whitening.top, np.setdiff1d(range(self.size), whitening.top))
        self._order = order
        self._unsorted = np.argsort(order)
        self._information = whitening.information[order, None]
        self._eigenvalues = self._model.eigenvalues[:, order]
        self._fixed_precision = mode.penalty.precisions(np.zeros_like(mode.rho))[order, None]
        self._prior_mean = mode.penalty.mean[order, None]
        diagonal = self._information[:, 0] + mode.penalty.precisions(mode.rho)[order]
        self._coupling, self._blocks = _in_blocks(whitening.coupling[:, order], diagonal)
        self._shift = self._times(whitening.centre[order, None], diagonal[:, None])

        has_few_events = mode.likelihood.events.sum() < SINGLE_PRECISION_EVENTS
        self._dtype = np.float32 if has_few_events else np.float64
        self._scales = mode.penalty.scales[:, None]
        self._power = mode.penalty.powers[:, None]

    # Products and solves with U.

    def _times(self, entries: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """``U entries``."""
        product = diagonal * entries
        product[: len(self._coupling)] += self._coupling @ entries
        return product

    def _solve(self, b: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """``U^-1 b``, by back substitution."""
        coupling = self._coupling
        solution = b / diagonal
        for rows, coupled in reversed(self._blocks):
            later = slice(rows.stop, None)
            solution[rows] -= coupling[rows, later] @ solution[later] / diagonal[rows]
            for row in coupled[::-1]:
                solution[row] -= coupling[row, rows] @ solution[rows] / diagonal[row]
        return solution

    def _solve_transposed(self, b: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """``U'^-1 b``, by forward substitution."""
        coupling = self._coupling
        solution = b / diagonal
        for rows, coupled in self._blocks:
            earlier = slice(rows.start)
            solution[rows] -= coupling[earlier, rows].T @ solution[earlier] / diagonal[rows]
            if len(coupled):
                for row in range(coupled[0] + 1, rows.stop):
                    solution[row] -= coupling[rows, row] @ solution[rows] / diagonal[row]
        top = len(coupling)
        solution[top:] -= coupling[:, top:].T @ solution[:top] / diagonal[top:]
        return solution

    # To and from the coordinates.

    def _log_rho(self, w: np.ndarray) -> np.ndarray:
        """log rho (chain, rho), from the sds' normal scores (rho, chain)."""
        if self._fixed_rho:
            return np.tile(self._mode.log_rho, (w.shape[1], 1))
        return self._model.to_log_rho((-log_ndtr(-w) * self._scales).T)

    def _prior_precisions(self, log_rho: np.ndarray) -> np.ndarray:
        return self._eigenvalues.T @ np.exp(log_rho.T) + self._fixed_precision

    def _z_of(self, entries: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """``(U c - shift) / sqrt(d)``, at these ``prior`` precisions."""
        diagonal = self._information + prior
        return (self._times(entries, diagonal) - self._shift) / np.sqrt(diagonal)

    def coordinates(self, log_rho: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The coordinates of draws of ``log_rho`` (draw, rho) and of the ``parameters``."""
        entries = self._model.to_eigen(parameters).T[self._order]
        z = self._z_of(entries, self._prior_precisions(log_rho))
        if self._fixed_rho:
            return z
        w = -ndtri_exp(-self._model.to_sd(log_rho).T / self._scales)
        return np.vstack([z, w])

    def as_prior(self, normals: np.ndarray) -> np.ndarray:
        """Turn standard normals into the coordinates of draws from the prior."""
        standard_entries, w = np.split(normals, [self.size])
        prior = self._prior_precisions(self._log_rho(w))
        entries = self._prior_mean + standard_entries / np.sqrt(prior)
        return np.vstack([self._z_of(entries, prior), w])

    @np.errstate(all="ignore")
    def at(self, coordinates: np.ndarray) -> Point:
        """The log-density and its gradient at each column of ``coordinates``."""
        z, w = np.split(coordinates, [self.size])
        log_rho = self._log_rho(w)
        prior = self._prior_precisions(log_rho)
        diagonal = self._information + prior
        root = np.sqrt(diagonal)
        entries = self._solve(self._shift + root * z, diagonal)
        parameters = self._model.from_eigen(entries[self._unsorted].T)

        value, score = self._mode.likelihood.scores(parameters.astype(self._dtype, order="C"))
        value[~np.isfinite(value)] = -np.inf  # only hazards that the data rule out overflow
        prior_share = np.where(prior > 0, prior / diagonal, 1)  # a flat prior adds nothing
        departures = entries - self._prior_mean
        shrinkage = prior * departures
        of_entries = (np.log(prior_share) - shrinkage * departures).sum(axis=0)
        log_prior = (of_entries - (w**2).sum(axis=0)) / 2

        # The gradient in c, taken back through the solve with U.
        by_entry = self._model.to_eigen(score).T[self._order] - shrinkage
        adjoint = self._solve_transposed(by_entry, diagonal)
        gradient = root * adjoint
        if not self._fixed_rho:
            # A half-normal prior, whose power is 2, differs from the exponential by this factor.
            sd = -log_ndtr(-w)  # over its scale
            value += (sd - sd**self._power / self._power).sum(axis=0)
            # Twice the gradient in p: through c at a fixed z, then directly.
            by_precision = adjoint * (z / root - 2 * entries) + (1 - prior_share) / prior
            by_precision -= departures**2
            # On to w: p is linear in rho, which is proportional to 1 / sd^2.
            by_sd = -np.exp(log_rho.T) * (self._eigenvalues @ by_precision) / sd
            by_sd += 1 - sd ** (self._power - 1)
            by_w = by_sd * np.exp(sd - w**2 / 2) / np.sqrt(2 * np.pi) - w
            gradient = np.vstack([gradient, by_w])
        return Point(
            coordinates=coordinates,
            log_density=value + log_prior,
            gradient=gradient,
            log_prior=log_prior,
            log_rho=log_rho.T,
            parameters=parameters.T,
        )


def _in_blocks(coupling: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, list[_Block]]:
    """Cut the top rows of U into blocks, and zero the weak ``coupling`` within each, in place."""
    blocks = []
    for rows in batches(len(coupling), BLOCK):
        within = coupling[rows, rows]
        strength = (within**2 / np.outer(diagonal[rows], diagonal[rows])).sum(axis=1)
        is_strong = strength > WEAK_COUPLING**2
        within[~is_strong] = 0
        blocks.append(_Block(rows, rows.start + np.flatnonzero(is_strong)))
    return coupling, blocks
