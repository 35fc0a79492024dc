"""The prior as the solver uses it: a quadratic penalty, its normalizer, and a prior for rho.

Given the smoothing parameters rho, the parameters are normal with the mean 0 and the precision

    P = sum_k rho_k P_k + P_0

Each P_k measures one kind of roughness, such as that of the surface along u. P_0 is the weak, fixed
prior of what no P_k bears on: the surface's level and straight trends, and the linear effects.

A user may give a linear effect another prior mean. Wherever c meets P, it then stands for the
parameters less that mean.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...likelihoods.interface import BandedMatrix
from ...terms.bands import Arrow
from ...terms.log_hazard import LogHazard
from ...terms.priors import Priors, power
from ...terms.tied import TiedLogHazards
from .banded import ArrowFactor, Factor, Factorization, LevelsFactor, LowRank

# An anchor is at least as firm as a prior with this sd on its coefficient. See ``_anchor``.
MAX_ANCHOR_SD = 5.0


class Penalized(NamedTuple):
    """At parameters c: ``c'P c``, ``P c``, and each ``rho_k P_k c`` as (rho, parameter)."""

    value: float
    product: np.ndarray
    product_by_rho: np.ndarray


class Normalizer(NamedTuple):
    """The log-determinant of P over the penalized entries, and its gradient in log rho."""

    value: float
    gradient: np.ndarray


class Hyperprior(NamedTuple):
    """The ``log_density`` of log rho, whose gradient is ``(h - 1) / 2``; and h's own derivative."""

    log_density: float
    h: np.ndarray
    h_derivative: np.ndarray


class DiagonalPrior:
    """What follows from P being diagonal in the eigenbasis of the ``model``.

    Attributes
    ----------
    mean
        The parameters' prior mean, which is the same in the eigenbasis.
    scales, powers
        Those of each smoothing sd's hyperprior.
    is_flat
        Whether there are no ``Priors``, so that P_0 is 0.
    """

    mean: np.ndarray
    scales: np.ndarray
    powers: np.ndarray
    is_flat: bool
    _fixed_precision: np.ndarray

    def __init__(self, model: LogHazard | TiedLogHazards) -> None:
        self._model = model
        self._unpenalized = model.eigenvalues.sum(axis=0) == 0
        self._penalized_eigenvalues = model.eigenvalues[:, ~self._unpenalized]

    def precisions(self, rho: np.ndarray) -> np.ndarray:
        """The diagonal of P with the surface in its eigenbasis, where P has nothing else."""
        return rho @ self._model.eigenvalues + self._fixed_precision

    def normalizer(self, rho: np.ndarray) -> Normalizer:
        precision = rho @ self._penalized_eigenvalues
        gradient = rho * (self._penalized_eigenvalues @ (1 / precision))
        return Normalizer(float(np.log(precision).sum()), gradient)

    def dimension_rates(self, rho: np.ndarray, events: float) -> np.ndarray:
        """The derivative [k, l] of the log of penalty k's effective dimension in log rho_l.

        It is rough, and only steers the search. Were the events spread evenly over the grid, the
        information would be diagonal in the eigenbasis, as P is. The dimension would then be the
        sum over entries of the penalty's share of the prior precision, times the data's share of
        the posterior precision.
        """
        precision_by_rho = rho[:, None] * self._penalized_eigenvalues
        precision = precision_by_rho.sum(axis=0)
        information = (events + 1) * self._model.leverage[~self._unpenalized]
        penalty_share = precision_by_rho / precision
        data_share = information / (information + precision)
        dimensions = penalty_share @ data_share
        losses = (penalty_share * data_share * (2 - data_share)) @ penalty_share.T
        return np.eye(len(rho)) - losses / dimensions[:, None]

    def hyperprior(self, log_rho: np.ndarray) -> Hyperprior:
        """The prior of log rho, from those of the smoothing sds.

        An sd has the density ``exp(-h / power)``, with ``h = (sd / scale) ** power``. That is
        exponential for a power of 1 and half-normal for 2. As sd is proportional to
        ``rho ** -0.5``, the change to log rho multiplies the density by sd.
        """
        sd = self._model.to_sd(log_rho)
        h = (sd / self.scales) ** self.powers
        return Hyperprior(float((np.log(sd) - h / self.powers).sum()), h, -h * self.powers / 2)


class Penalty(DiagonalPrior):
    """The prior of a log-hazard's parameters.

    P is banded for the surface's n coefficients, and diagonal for the terms, which form the border.
    Without ``priors``, P_0 is 0, so that the unpenalized part has a flat prior, as in the papers.
    """

    def __init__(self, log_hazard: LogHazard, priors: Priors | None) -> None:
        super().__init__(log_hazard)
        self.log_hazard = log_hazard
        self.priors = priors
        self.is_flat = priors is None
        self.scales = log_hazard.scales(priors or Priors())
        self.powers = np.full(len(self.scales), power(priors or Priors()))
        self.n = log_hazard.surface.size
        # The surface's random walks come first among the smoothing parameters. Their P_k have
        # ``_band_entries`` (walk, entry), at these columns and offsets of the band.
        self._walks = len(log_hazard.surface.axes)
        self._column, self._offset, self._band_entries = log_hazard.surface.penalty_entries()
        self._border_eigenvalues = log_hazard.eigenvalues[:, self.n :]
        # Where the random term with the most levels lies.
        self.most_levels = max(
            (place for _, place, _ in log_hazard.random_effects),
            key=lambda place: place.stop - place.start,
            default=slice(0, 0),
        )
        self._fixed_precision = np.zeros(log_hazard.size)
        self.mean = np.zeros(log_hazard.size)
        self._low_rank: LowRank | None = None
        if priors is not None:
            self.mean = log_hazard.prior_mean(priors)
            self._fixed_precision = log_hazard.fixed_precision(priors)
            self._trend_root = self.trends / priors.unpenalized_sd  # R, where the surface has R'R
            self._anchor_precision = 1 / min(priors.unpenalized_sd, MAX_ANCHOR_SD) ** 2
            self._anchors, self._low_rank = self._anchor()

    def _anchor(self) -> tuple[np.ndarray, LowRank]:
        """The surface's P_0 is dense, and without it the band alone may be singular.

        So the band gets ``_anchor_precision`` on a few coefficients, the anchors, which a pivoted
        QR picks to pin the trends down. Returns those, and the matrix that adds P_0 and takes their
        precision away again.
        """
        count = len(self._trend_root)
        anchors = lapack.dgeqp3(self._trend_root)[1][:count] - 1  # LAPACK counts from 1
        anchor_root = np.zeros((count, self.n))
        anchor_root[range(count), anchors] = np.sqrt(self._anchor_precision)
        directions = np.vstack([self._trend_root, anchor_root]).T
        return anchors, LowRank(directions, signs=np.repeat([1.0, -1.0], count))

    @cached_property
    def trends(self) -> np.ndarray:
        """Rows (trend, n) that measure the surface's level and each of its unpenalized trends, as a
        root mean square of the log-hazard.
        """
        surface = self.log_hazard.surface
        entries = np.flatnonzero(self._unpenalized[: self.n])
        units = np.zeros((len(entries), self.n))
        units[range(len(entries)), entries] = np.sqrt(surface.leverage[entries])
        return surface.from_eigen(units)

    def evaluate(self, parameters: np.ndarray, rho: np.ndarray) -> Penalized:
        """The penalty at these ``parameters``. The log-prior is minus half of its value."""
        n = self.n
        coefficients = parameters[:n]
        beta = parameters[n:] - self.mean[n:]
        rho_of_walks = rho[: self._walks]
        roughness, walk_products = self.log_hazard.surface.penalize(coefficients)
        product_by_rho = np.zeros((len(rho), len(parameters)))
        product_by_rho[: self._walks, :n] = rho_of_walks[:, None] * walk_products
        product_by_rho[:, n:] = rho[:, None] * self._border_eigenvalues * beta
        product = product_by_rho.sum(axis=0)
        product[n:] += self._fixed_precision[n:] * beta
        value = float(rho_of_walks @ roughness + product[n:] @ beta)
        if self.priors is not None:
            trends = self._trend_root @ coefficients
            value += float(trends @ trends)
            product[:n] += trends @ self._trend_root
        return Penalized(value, product, product_by_rho)

    def factor(self, information: BandedMatrix, rho: np.ndarray) -> Factorization:
        """Factorize ``information + P``. This overwrites ``information``."""
        information.band[self._column, self._offset] += rho[: self._walks] @ self._band_entries
        if self._border_eigenvalues.size:
            diagonal = rho @ self._border_eigenvalues + self._fixed_precision[self.n :]
            information.add_to_border(diagonal)
        if self.priors is not None:
            information.band[self._anchors, 0] += self._anchor_precision
        if isinstance(information, Arrow):
            return ArrowFactor(information, self._low_rank)
        # Eliminating random levels first fills the band, so it pays only if they are many.
        if self.most_levels.stop - self.most_levels.start > self.n / 2 + 50:
            return LevelsFactor(information, self._low_rank, self.most_levels)
        return Factor(information, self._low_rank)

    def traces(self, covariance: BandedMatrix, rho: np.ndarray) -> np.ndarray:
        """``trace(covariance @ rho_k P_k)`` for each smoothing parameter."""
        traces = self._border_eigenvalues @ covariance.border_diagonal
        both_triangles = self._band_entries * np.where(self._offset > 0, 2, 1)
        traces[: self._walks] += both_triangles @ covariance.band[self._column, self._offset]
        return rho * traces

    def trend_variances(self, factor: Factorization) -> np.ndarray:
        """The posterior variance of each of ``trends``."""
        rows = np.pad(self.trends, ((0, 0), (0, self.log_hazard.size - self.n)))
        return np.vecdot(factor.solve(rows), rows)
