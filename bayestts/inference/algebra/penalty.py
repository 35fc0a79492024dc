"""The prior as the solver uses it: a quadratic penalty, a normalizer and a hyperprior."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ...terms.bands import Arrow, Bordered
from ...terms.log_hazard import LogHazard
from ...terms.priors import Priors, power
from .banded import ArrowFactor, Factor, LevelsFactor


class Penalty:
    """The prior of a log-hazard's coefficients, given log rho.

    It is banded for the surface, and diagonal for the terms in the border. Without ``priors``,
    the unpenalized entries and the linear effects are flat, as in the papers.
    """

    def __init__(self, log_hazard: LogHazard, priors: Priors | None) -> None:
        self.log_hazard, self.priors = log_hazard, priors
        self.n, self._walks = log_hazard.surface.size, len(log_hazard.surface.axes)
        self._column, self._offset, self._entries = log_hazard.surface.penalty_entries()
        self._doubled = self._entries * (1 + (self._offset > 0))
        self._free = log_hazard.eigenvalues.sum(axis=0) == 0
        self._eigenvalues = log_hazard.eigenvalues[:, ~self._free]
        self._border = log_hazard.eigenvalues[:, self.n :]
        self._fixed, self._extra = np.zeros(log_hazard.size), None
        places = [place for _, place, _ in log_hazard.random_effects]
        self._levels = max(places, key=lambda x: x.stop - x.start, default=slice(0, 0))
        if priors is not None:
            self._fixed = log_hazard.fixed_precision(priors)
            self._null = self.trends / priors.unpenalized_sd
            # The prior on the trends is dense, and without it the band alone may be singular. So
            # the band gets weights on a few coefficients, which the correction takes away again.
            count = len(self._null)
            self._anchors = lapack.dgeqp3(self._null)[1][:count] - 1
            self._anchor_weight = 1 / min(priors.unpenalized_sd, 5.0) ** 2
            anchors = np.zeros((count, self.n))
            anchors[range(count), self._anchors] = np.sqrt(self._anchor_weight)
            self._extra = np.vstack([self._null, anchors]).T, np.repeat([1.0, -1.0], count)

    @cached_property
    def trends(self) -> np.ndarray:
        """Rows that measure each unpenalized trend, as a root mean square of the log-hazard."""
        free, surface = np.flatnonzero(self._free[: self.n]), self.log_hazard.surface
        units = np.zeros((len(free), self.n))
        units[range(len(free)), free] = np.sqrt(surface.leverage[free])
        return surface.from_eigen(units)

    def evaluate(self, x: np.ndarray, rho: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """``x'P x``, ``P x``, and the latter's part from each smoothing parameter."""
        coefficients, rest, walks = x[: self.n], x[self.n :], rho[: self._walks]
        rough, products = self.log_hazard.surface.penalize(coefficients)
        parts = np.zeros((len(rho), len(x)))
        parts[: self._walks, : self.n] = walks[:, None] * products
        parts[:, self.n :] = rho[:, None] * self._border * rest
        product = parts.sum(axis=0)
        product[self.n :] += self._fixed[self.n :] * rest
        value = float(walks @ rough + product[self.n :] @ rest)
        if self.priors is not None:
            trends = self._null @ coefficients
            value += float(trends @ trends)
            product[: self.n] += trends @ self._null
        return value, product, parts

    def precisions(self, rho: np.ndarray) -> np.ndarray:
        """The precision of each parameter, with the surface in its eigenbasis."""
        return rho @ self.log_hazard.eigenvalues + self._fixed

    def factor(self, information: Bordered | Arrow, rho: np.ndarray) -> Any:
        """Add the prior precision to ``information``, in place, and factorize the sum."""
        information.band[self._column, self._offset] += rho[: self._walks] @ self._entries
        if self._border.size:
            information.add_to_border(rho @ self._border + self._fixed[self.n :])
        if self.priors is not None:
            information.band[self._anchors, 0] += self._anchor_weight
        if isinstance(information, Arrow):
            return ArrowFactor(information, self._extra)
        if self._levels.stop - self._levels.start > self.n / 2 + 50:
            return LevelsFactor(information, self._extra, self._levels)
        return Factor(information, self._extra)

    def traces(self, covariance: Bordered | Arrow, rho: np.ndarray) -> np.ndarray:
        """``trace(covariance @ rho_k P_k)`` for each smoothing parameter."""
        traces = self._border @ covariance.border_diagonal
        traces[: self._walks] += self._doubled @ covariance.band[self._column, self._offset]
        return rho * traces

    def trend_variances(self, factor: Any) -> np.ndarray:
        """The posterior variance of each of ``trends``."""
        rows = np.pad(self.trends, ((0, 0), (0, self._border.shape[1])))
        return np.vecdot(factor.solve(rows), rows)

    def normalizer(self, rho: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-determinant of the penalized entries' precision, and its gradient in log rho."""
        precision = rho @ self._eigenvalues
        return float(np.log(precision).sum()), rho * (self._eigenvalues @ (1 / precision))

    def dimension_rates(self, rho: np.ndarray, events: float) -> np.ndarray:
        """How the log of each penalty's effective dimension changes with each log rho.

        Only roughly, to steer the search: as if the events were spread evenly over the grid.
        """
        parts = rho[:, None] * self._eigenvalues
        precision = parts.sum(axis=0)
        information = (events + 1) * self.log_hazard.leverage[~self._free]
        shares, kept = parts / precision, information / (information + precision)
        return np.eye(len(rho)) - (shares * kept * (2 - kept)) @ shares.T / (shares @ kept)[:, None]

    def hyperprior(self, log_rho: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-density of log rho, then ``h = (sd / scale) ** power`` and its derivative.

        The gradient of the log-density is ``(h - 1) / 2``.
        """
        assert self.priors is not None
        sd, exponent = self.log_hazard.to_sd(log_rho), power(self.priors)
        term = (sd / self.log_hazard.scales(self.priors)) ** exponent
        return float((np.log(sd) - term / exponent).sum()), term, -term * exponent / 2
