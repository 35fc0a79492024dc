"""The Gaussian at a penalized mode: its draws, and how the exact posterior departs from them.

A Poisson posterior is skewed: it falls off faster above the mode than below. So a draw is

    mode + shift + d + skew(d)

where the deviation d is normal with Laplace's covariance, Cov. The other two terms give it the
posterior's mean and third moments, to the first order. It is then bent onto any ``ridge``.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numbers import batches
from ...likelihoods.poisson import BATCH
from ..algebra.newton import Mode

# Beyond this cost of a likelihood, the check is made in single precision, at a third of the time.
SINGLE_PRECISION_COST = 300_000


class Draws(NamedTuple):
    """Joint draws of ``log_rho`` (draw, rho) and of the ``parameters`` (draw, parameter)."""

    log_rho: np.ndarray
    parameters: np.ndarray


class Comparison(NamedTuple):
    """Some draws beside the exact posterior. All but ``log_ratios`` are (draw, parameter).

    Attributes
    ----------
    draws, deviations, skews
        The draws, and their terms d and skew(d).
    log_ratios : (draw,)
        The exact log-posterior less the Gaussian's, before the skew is added.
    newton_gaps
        The Newton step that the exact posterior would take from there, less the Gaussian's own, and
        less what the skew allows for. They are 0 for a posterior that is Gaussian.
    """

    draws: np.ndarray
    deviations: np.ndarray
    skews: np.ndarray
    log_ratios: np.ndarray
    newton_gaps: np.ndarray


class Gaussian:
    """The Laplace approximation at ``mode``. Unless it is ``skewed``, it has no shift and no skew.

    The higher derivatives are taken at ``exact``. That is the same mode, unless ``mode`` comes from
    a quadratic expansion, which has none.
    """

    def __init__(self, mode: Mode, exact: Mode, skewed: bool = True) -> None:
        self.mode = mode
        self._exact = exact
        self._skewed = skewed
        self._batch = BATCH // exact.likelihood.groups[0].bins  # draws at a time

    @cached_property
    def _shift(self) -> np.ndarray:
        """The posterior mean less the mode, ``-Cov skewness / 2``.

        Where there are data, that lowers the log-hazard by half its variance.
        """
        if not self._skewed:
            return np.zeros_like(self.mode.parameters)
        return self._bounded_response(-self._exact.skewness / 2)

    def _bounded_response(self, gradients: np.ndarray) -> np.ndarray:
        """How far the mode would move under these ``gradients``, which is Cov times them.

        With few events an expansion overshoots, so no move is longer than a typical draw's.
        """
        moves = self.mode.factor.solve(gradients)
        squared_lengths = np.vecdot(moves, gradients)[..., None] / max(self._exact.ed, 2.0)
        return moves / np.sqrt(np.maximum(squared_lengths, 1.0))

    def _skews(self, deviations: np.ndarray) -> np.ndarray:
        """``skew(d) = -Cov B'(mu * (B d)^2) / 6 - shift / 3``, which shortens the upper tail.

        The first term's mean is a third of the shift, so a skew has the mean 0.
        """
        skews = np.zeros_like(deviations)
        if not self._skewed:
            return skews
        for rows in batches(len(skews), self._batch):
            third = self._exact.state.third_derivative(deviations[rows])
            skews[rows] = self._bounded_response(-third / 6) - self._shift / 3
        return skews

    def _on_ridge(self, draws: np.ndarray) -> np.ndarray:
        ridge = self._exact.likelihood.ridge
        return ridge.bend(self._exact.state, self.mode.factor.solve, draws, self._batch)

    def draws(self, z: np.ndarray) -> np.ndarray:
        """A draw of the parameters for each row of standard normals ``z``."""
        deviations = self.mode.factor.correlate(z)
        straight = self.mode.parameters + self._shift + deviations + self._skews(deviations)
        return self._on_ridge(straight)

    def cumulants(self, rows: np.ndarray) -> np.ndarray:
        """The mean, variance and third cumulant of each of ``rows`` times the draws: (3, row)."""
        covariances = self.mode.factor.solve(rows)
        mean = rows @ (self.mode.parameters + self._shift)
        variance = np.vecdot(covariances, rows)
        third = np.zeros(len(rows))
        if self._skewed:
            third = -np.vecdot(self._exact.state.third_derivative(covariances), covariances)
        return np.stack([mean, variance, third])

    def compared(self, z: np.ndarray) -> Comparison:
        """The draws for these standard normals, with the exact posterior at each."""
        mode = self.mode
        model = mode.penalty.log_hazard
        likelihood = self._exact.likelihood
        deviations = mode.factor.correlate(z)
        unskewed = self._on_ridge(mode.parameters + self._shift + deviations)
        skews = self._skews(deviations)

        entries = model.to_eigen(unskewed) - mode.penalty.mean  # whose prior precision is diagonal
        precisions = mode.penalty.precisions(mode.rho)
        dtype = np.float32 if likelihood.cost > SINGLE_PRECISION_COST else np.float64
        with np.errstate(all="ignore"):  # a wild draw may overflow, and then fails the check
            values, scores = likelihood.scores(unskewed.astype(dtype))
            log_ratios = values - mode.peak + (np.vecdot(z, z) - entries**2 @ precisions) / 2
            newton_steps = mode.factor.solve(scores - model.from_eigen(entries * precisions))
        return Comparison(
            draws=unskewed + skews,
            deviations=deviations,
            skews=skews,
            log_ratios=log_ratios,
            newton_gaps=newton_steps + deviations - 3 * skews,
        )


def ridge_offsets(mode: Mode, draws: np.ndarray) -> np.ndarray:
    """How far any ridge has moved these draws from a straight line."""
    batch = BATCH // mode.likelihood.bins
    return mode.likelihood.ridge.offsets(mode.state, mode.factor.solve, draws, batch)
