"""Each draw's expected events in the observed bins, with replicates and log-likelihoods."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

# Beyond this, NumPy cannot draw a Poisson count. Only a prior draw gets there.
MAX_LOG_MEAN = 40.0


@dataclass(frozen=True)
class Predicted:
    """One surface's counts in the cells where ``exposed`` holds.

    ``log_means`` is (draw, cell). With covariates, ``log_shares`` is the log-likelihood of who it
    was that had a cell's events, relative to everyone being alike.
    """

    exposed: np.ndarray
    observed: np.ndarray
    log_means: np.ndarray
    log_shares: np.ndarray | float = 0.0

    @property
    def means(self) -> np.ndarray:
        return np.exp(np.minimum(self.log_means, MAX_LOG_MEAN))

    def log_likelihood(self) -> np.ndarray:
        poisson = self.observed * self.log_means - self.means - gammaln(self.observed + 1)
        return poisson + self.log_shares


def spaced(total: int, most: int | None) -> np.ndarray:
    """Up to ``most`` evenly spaced positions among ``total`` draws."""
    return np.linspace(0, total - 1, min(total, most or total)).astype(np.intp)
