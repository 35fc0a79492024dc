"""The clusters of a regression's people: the meat of their sandwich, and their Bayesian bootstrap.

With sampling weights or strata but no column of clusters, each person is a cluster.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..records.sampling import SampleDesign, adding_matrix

# The least Dirichlet concentration, which a stratum of two clusters gets. Its sd is 1% too small.
MIN_CONCENTRATION = 0.01
# The least multiple of its weight that a cluster keeps in a draw, so that every draw has everyone.
MIN_MULTIPLE = 1e-6


@dataclass(frozen=True)
class Clusters:
    """The clusters of the ``design`` that have anyone in the regression."""

    design: SampleDesign
    present: np.ndarray  # their numbers in the design
    of_person: np.ndarray  # (people,) each one's position among those

    @classmethod
    def of(cls, design: SampleDesign, position: np.ndarray) -> Self:
        """Those of the rows at this ``position`` in the frame. Refuses too few for an interval."""
        present, of_person = np.unique(design.cluster[position], return_inverse=True)
        design.require_enough(present)
        return cls(design, present, of_person)

    def covariance(self, scores: np.ndarray) -> np.ndarray:
        """The covariance (k, k) of the sum of the people's ``scores`` (people, k)."""
        totals = adding_matrix(self.of_person, len(self.present)) @ scores
        return self.design.covariance(totals, self.present)

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the multiple (people,) of each one's weight for one Bayesian bootstrap.

        The m clusters of a stratum get m times a Dirichlet's shares, of concentration a each. A sum
        of the clusters' totals t then has the variance ``m / (m a + 1) sum of (t - their mean)^2``.
        The design's has m / (m - 1), so a is (m - 2) / m. The usual a = 1 would give only a third
        of the variance in a survey with two clusters to a stratum.
        """
        stratum = self.design.stratum
        size = self.design.sizes[stratum]
        concentration = np.maximum((size - 2) / size, MIN_CONCENTRATION)
        # A gamma of so small a shape can underflow to 0.
        gammas = np.maximum(rng.standard_gamma(concentration), np.finfo(float).tiny)
        multiple = size * gammas / np.bincount(stratum, gammas)[stratum]
        return np.maximum(multiple, MIN_MULTIPLE)[self.present][self.of_person]
