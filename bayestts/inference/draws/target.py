"""The exact joint posterior in coordinates that make it close to standard normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..._numbers import batches
from ...terms.priors import Priors, power
from ..algebra.newton import Mode
from .whitening import whiten

# The triangular system is solved this many rows at a time. Within such a block, a row whose
# coupling to the others is weaker than this is left uncoupled: any triangular map is exact.
BLOCK, WEAK = 24, 0.05
# With fewer events, single precision holds the log-likelihood to about 0.001.
SINGLE_PRECISION_EVENTS = 10_000


class Point(NamedTuple):
    """Points by column. The densities are those of the ``coordinates``, and ``log_prior`` takes the
    sds to be exponential.
    """

    coordinates: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    log_prior: np.ndarray
    log_rho: np.ndarray
    parameters: np.ndarray


class Target:
    """The coordinates are the ``whitening``'s z, and then each smoothing sd's normal score under
    an exponential distribution. If ``held``, rho stays at the mode's, and there are no scores.
    """

    def __init__(self, mode: Mode, held: bool) -> None:
        self._mode, self._model, self._held = mode, mode.penalty.log_hazard, held
        w, self.size = whiten(mode), self._model.size
        self._order = np.append(w.top, np.setdiff1d(range(self.size), w.top))
        self._back, self._coupling = np.argsort(self._order), w.coupling[:, self._order]
        self._information = w.information[self._order, None]
        self._eigenvalues = self._model.eigenvalues[:, self._order]
        self._fixed = mode.penalty.precisions(0 * mode.rho)[self._order, None]
        diagonal = self._information[:, 0] + mode.penalty.precisions(mode.rho)[self._order]
        self._blocks = []
        for own in batches(len(w.top), BLOCK):
            inside = self._coupling[own, own]
            strong = (inside**2 / np.outer(diagonal[own], diagonal[own])).sum(axis=1) > WEAK**2
            inside[~strong] = 0
            self._blocks.append((own, own.start + np.flatnonzero(strong)))
        self._shift = self._times(w.centre[self._order, None], diagonal[:, None])
        few = mode.likelihood.events.sum() < SINGLE_PRECISION_EVENTS
        self._precision = np.float32 if few else np.float64
        priors = mode.penalty.priors or Priors()
        self._scales, self._power = self._model.scales(priors)[:, None], power(priors)

    def _times(self, entries: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        product = diagonal * entries
        product[: len(self._coupling)] += self._coupling @ entries
        return product

    def _solve(self, b: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        x = b / diagonal
        for own, coupled in reversed(self._blocks):
            x[own] -= self._coupling[own, own.stop :] @ x[own.stop :] / diagonal[own]
            for k in coupled[::-1]:
                x[k] -= self._coupling[k, own] @ x[own] / diagonal[k]
        return x

    def _solve_transposed(self, b: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        x, top = b / diagonal, len(self._coupling)
        for own, coupled in self._blocks:
            x[own] -= self._coupling[: own.start, own].T @ x[: own.start] / diagonal[own]
            for k in range(coupled[0] + 1, own.stop) if len(coupled) else ():
                x[k] -= self._coupling[own, k] @ x[own] / diagonal[k]
        x[top:] -= self._coupling[:, top:].T @ x[:top] / diagonal[top:]
        return x

    def _log_rho(self, scores: np.ndarray) -> np.ndarray:
        if self._held:
            return np.tile(self._mode.log_rho, (scores.shape[1], 1))
        return self._model.to_log_rho((-log_ndtr(-scores) * self._scales).T)

    def _precisions(self, log_rho: np.ndarray) -> np.ndarray:
        return self._eigenvalues.T @ np.exp(log_rho.T) + self._fixed

    def coordinates(self, log_rho: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """From draws (draw, axis) and (draw, parameter)."""
        diagonal = self._information + self._precisions(log_rho)
        entries = self._model.to_eigen(parameters).T[self._order]
        z = (self._times(entries, diagonal) - self._shift) / np.sqrt(diagonal)
        if self._held:
            return z
        return np.vstack([z, -ndtri_exp(-self._model.to_sd(log_rho).T / self._scales)])

    def as_prior(self, normals: np.ndarray) -> np.ndarray:
        """Turn standard normals into coordinates that follow ``Point.log_prior``."""
        z, scores = np.split(normals, [self.size])
        prior = self._precisions(self._log_rho(scores))
        diagonal = self._information + prior
        z = (self._times(z / np.sqrt(prior), diagonal) - self._shift) / np.sqrt(diagonal)
        return np.vstack([z, scores])

    @np.errstate(all="ignore")
    def at(self, coordinates: np.ndarray) -> Point:
        z, scores = np.split(coordinates, [self.size])
        log_rho = self._log_rho(scores)
        prior = self._precisions(log_rho)
        diagonal = self._information + prior
        root, share = np.sqrt(diagonal), np.where(prior > 0, prior / diagonal, 1)
        entries = self._solve(self._shift + root * z, diagonal)
        parameters = self._model.from_eigen(entries[self._back].T)
        value, score = self._mode.likelihood.scores(parameters.astype(self._precision, "C"))
        value[~np.isfinite(value)] = -np.inf  # only hazards that the data rule out overflow
        pull = prior * entries
        adjoint = self._solve_transposed(
            self._model.to_eigen(score).T[self._order] - pull, diagonal
        )
        log_prior = ((np.log(share) - pull * entries).sum(axis=0) - (scores**2).sum(axis=0)) / 2
        gradient = root * adjoint
        if not self._held:
            sd = -log_ndtr(-scores)  # over its scale
            value += (sd - sd**self._power / self._power).sum(axis=0)
            by_prior = adjoint * (z / root - 2 * entries) + (1 - share) / prior - entries**2
            by_sd = -np.exp(log_rho.T) * (self._eigenvalues @ by_prior) / sd
            by_sd += 1 - sd ** (self._power - 1)
            by_score = by_sd * np.exp(sd - scores**2 / 2) / np.sqrt(2 * np.pi) - scores
            gradient = np.vstack([gradient, by_score])
        return Point(coordinates, value + log_prior, gradient, log_prior, log_rho.T, parameters.T)
