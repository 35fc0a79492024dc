"""Observed counts beside each draw's expected ones: what the checks, LOO and ArviZ start from.

``assessment/predictive`` makes these for a hazard fit, and a PCLM makes its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

# The cap on the log of an expected count, since NumPy cannot draw a Poisson count with a mean much
# beyond it. Only a draw from the prior gets there.
MAX_LOG_MEAN = 40.0


@dataclass(frozen=True)
class Predicted:
    """The counts of one surface, that is of one cause in one group, in the cells with exposure.

    Attributes
    ----------
    exposed : (u, s)
        Which cells those are.
    observed : (cell,)
        Their counts y.
    log_means : (draw, cell)
        The log of their expected counts m.
    log_shares : (draw, cell)
        With covariates, the log-likelihood of who it was that had a cell's events, relative to
        everyone being alike. Otherwise 0.
    """

    exposed: np.ndarray
    observed: np.ndarray
    log_means: np.ndarray
    log_shares: np.ndarray | float = 0.0

    @property
    def means(self) -> np.ndarray:
        """The expected counts (draw, cell)."""
        return np.exp(np.minimum(self.log_means, MAX_LOG_MEAN))

    def log_likelihood(self) -> np.ndarray:
        """By draw and cell: the Poisson ``y log(m) - m - log(y!)``, plus the ``log_shares``."""
        poisson = self.observed * self.log_means - self.means - gammaln(self.observed + 1)
        return poisson + self.log_shares


def spaced(total: int, most: int | None) -> np.ndarray:
    """Up to ``most`` evenly spaced positions among ``total``; with None or 0, all of them."""
    count = min(total, most) if most else total
    return np.linspace(0, total - 1, count).astype(np.intp)
