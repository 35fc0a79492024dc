"""The Gaussian at a penalized mode: its draws, and how the exact posterior departs from them."""

from functools import cached_property

import numpy as np

from ..._numbers import batches
from ...likelihoods.poisson import BATCH
from ..algebra.newton import Mode
from .ridge import onto_ridge

# Beyond this cost of a likelihood, the check is made in single precision, at a third of the time.
COSTLY = 300_000


class Gaussian:
    """The Laplace approximation at ``mode``, with the higher derivatives taken at ``exact``.

    If ``skewed``, its draws take on the posterior's skewness, to the first order.
    """

    def __init__(self, mode: Mode, exact: Mode, skewed: bool = True) -> None:
        self.mode, self.exact, self._skewed = mode, exact, skewed

    @cached_property
    def shift(self) -> np.ndarray:
        """A Poisson posterior's mean lies below its mode, by half the variance where data are."""
        if not self._skewed:
            return np.zeros_like(self.mode.parameters)
        return self._covariance_times(-self.exact.skewness / 2)

    def _covariance_times(self, gradients: np.ndarray) -> np.ndarray:
        """How far the mode would move under these ``gradients``, but no further than a typical draw
        lies from it: with few events an expansion overshoots.
        """
        moves = self.mode.factor.solve(gradients)
        squares = np.vecdot(moves, gradients)[..., None] / max(self.exact.ed, 2.0)
        return moves / np.sqrt(np.maximum(squares, 1.0))

    def _batches(self, count: int) -> list[slice]:
        return batches(count, BATCH // self.exact.likelihood.groups[0].bins)

    def _skews(self, deviations: np.ndarray) -> np.ndarray:
        """To the first order, a deviation d moves by ``-Cov B'(mu (B d)^2) / 6``, which shortens
        the upper tail. On average that is a third of ``shift``, so that much is taken off.
        """
        skews, third = np.zeros_like(deviations), self.exact.state.third_derivative
        for rows in self._batches(len(skews)) if self._skewed else ():
            skews[rows] = self._covariance_times(-third(deviations[rows]) / 6) - self.shift / 3
        return skews

    def _on_ridge(self, draws: np.ndarray) -> np.ndarray:
        for rows in self._batches(len(draws)) if self.exact.likelihood.has_ridge else ():
            draws[rows] = onto_ridge(self.exact.state, self.mode.factor, draws[rows])
        return draws

    def draws(self, z: np.ndarray) -> np.ndarray:
        """From rows of standard normals."""
        deviations = self.mode.factor.correlate(z)
        straight = self.mode.parameters + self.shift + deviations + self._skews(deviations)
        return self._on_ridge(straight)

    def cumulants(self, rows: np.ndarray) -> np.ndarray:
        """The mean, variance and third cumulant of each of ``rows`` times the draws."""
        columns = self.mode.factor.solve(rows)
        third = -np.vecdot(self.exact.state.third_derivative(columns), columns) * self._skewed
        return np.stack(
            [rows @ (self.mode.parameters + self.shift), np.vecdot(columns, rows), third]
        )

    def check(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """``draws``; the exact log-posterior less the Gaussian's, before the skew; the deviations
        and skews; and how far the exact posterior pulls them, beyond what the skew allows for.
        """
        mode, deviations = self.mode, self.mode.factor.correlate(z)
        x = self._on_ridge(mode.parameters + self.shift + deviations)
        skews = self._skews(deviations)
        model, precisions = mode.penalty.log_hazard, mode.penalty.precisions(mode.rho)
        entries = model.to_eigen(x)
        with np.errstate(all="ignore"):
            precision = np.float32 if self.exact.likelihood.cost > COSTLY else np.float64
            values, scores = self.exact.likelihood.scores(x.astype(precision))
            log_ratio = values - mode.peak + (np.vecdot(z, z) - entries**2 @ precisions) / 2
            pulls = mode.factor.solve(scores - model.from_eigen(entries * precisions))
        return x + skews, log_ratio, deviations, skews, pulls + deviations - 3 * skews
