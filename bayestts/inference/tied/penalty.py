"""The prior of tied log-hazards: their own priors side by side, as one diagonal precision P."""

from collections.abc import Sequence

import numpy as np

from ...likelihoods.tied.together import Dense
from ...terms.tied import TiedLogHazards
from ..algebra.penalty import DiagonalPrior, Penalized, Penalty
from .factor import BlocksFactor, Covariance, DenseFactor, factorize


class TiedPenalty(DiagonalPrior):
    """The penalties of the ``members``, with the methods of ``Penalty`` that the solver needs."""

    def __init__(self, members: Sequence[Penalty]) -> None:
        self.members = members
        self.log_hazard = TiedLogHazards(tuple(member.log_hazard for member in members))
        super().__init__(self.log_hazard)
        self.mean = np.concatenate([member.mean for member in members])
        self.scales = np.concatenate([member.scales for member in members])
        self.powers = np.concatenate([member.powers for member in members])
        self.is_flat = all(member.is_flat for member in members)
        self._fixed_precision = np.concatenate([member._fixed_precision for member in members])

        is_among_many = np.zeros(self.log_hazard.size, dtype=bool)
        for member, place in zip(members, self.log_hazard.places, strict=True):
            pooling = member.log_hazard.pooling
            is_among_many[place][member.most_levels if pooling is None else pooling.place] = True
        self._many = np.flatnonzero(is_among_many)

    def evaluate(self, entries: np.ndarray, rho: np.ndarray) -> Penalized:
        departures = entries - self.mean
        product = self.precisions(rho) * departures
        product_by_rho = rho[:, None] * self.log_hazard.eigenvalues * departures
        return Penalized(float(product @ departures), product, product_by_rho)

    def factor(self, information: Dense, rho: np.ndarray) -> DenseFactor | BlocksFactor:
        return factorize(information.matrix, self.precisions(rho), self._many)

    def traces(self, covariance: Covariance, rho: np.ndarray) -> np.ndarray:
        return rho * (self.log_hazard.eigenvalues @ covariance.variances)
