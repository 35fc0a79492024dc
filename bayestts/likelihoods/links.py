"""From the surface's coefficients to the rates of the cells in which events are counted.

Usually a cell is one bin, and its log-rate is ``eta = B @ coefficients``. In an open group or a
PCLM a cell adds up the rates of several bins, which is the composite link of Thompson and Baker.
The likelihoods need not know which it is: both links offer the same products with J, the Jacobian
of the cells' log-rates in the coefficients. For the direct link, J is B.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..terms.bands import to_band, to_dense
from ..terms.designs import GridDesign, like

# Log-rates are capped here so that exp() cannot overflow. Anything larger only arises in a step
# that will be refused.
MAX_LOG_RATE = 200.0
# Keeps a divisor, or the argument of a logarithm, above 0. Its square is still above 0.
TINY = 1e-150


def capped(logs: np.ndarray, most: float = MAX_LOG_RATE) -> np.ndarray:
    """The same as ``np.minimum(logs, most)``, which is several times slower."""
    return np.clip(logs, -np.inf, most)


def bounded_exp(logs: np.ndarray) -> np.ndarray:
    """``exp(logs)``, as rates that are neither 0 nor infinite."""
    return np.exp(np.clip(logs, -MAX_LOG_RATE, MAX_LOG_RATE))


@dataclass(frozen=True)
class Composition:
    """Which bins (j, k) each cell (g, h) adds up. The cell's rate is

        sum over j and k of  u[g, j] * s[h, k] * weights[j, k] * exp(eta[j, k])

    ``weights`` are a PCLM's exposures, or each age's share of an open group's time at risk.
    """

    u: np.ndarray
    s: np.ndarray
    weights: np.ndarray

    @cached_property
    def wide(self) -> np.ndarray:
        """The rows whose cells add up several bins. The other rows keep the plain array algebra."""
        groups_along_s = (np.count_nonzero(self.s, axis=1) > 1).any()
        return np.flatnonzero((np.count_nonzero(self.u, axis=1) > 1) | groups_along_s)

    @cached_property
    def _s_is_identity(self) -> bool:
        return np.array_equal(self.s, np.eye(len(self.s)))

    def add_up(self, bins: np.ndarray) -> np.ndarray:
        """Values by bin, summed within each cell, without the ``weights``."""
        cells = like(bins, self.u) @ bins
        return cells if self._s_is_identity else cells @ like(bins, self.s).T

    def disaggregate(self, cells: np.ndarray) -> np.ndarray:
        """Each cell's value, repeated in each of its bins: the transpose of ``add_up``."""
        bins = like(cells, self.u).T @ cells
        return bins if self._s_is_identity else bins @ like(cells, self.s)

    def divide(self, totals: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Divide each cell's total among its bins, in proportion to ``bins``."""
        sums = self.add_up(bins)
        return bins * self.disaggregate(totals / np.where(sums > 0, sums, 1))


class Direct:
    """The link where each cell is one bin, at given ``coefficients``.

    ``rate`` and ``log_rate`` are by cell (u, s), and lack the likelihood's ``level``. With leading
    axes on ``coefficients``, only those and ``transposed`` are defined.
    """

    def __init__(self, design: GridDesign, coefficients: np.ndarray) -> None:
        self._design = design
        self.log_rate = capped(design.times(coefficients))

    @cached_property
    def rate(self) -> np.ndarray:
        return np.exp(self.log_rate)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """``J x``: from changes (..., n) in the coefficients to those (..., u, s) in log-rates."""
        return self._design.times(vectors)

    def transposed(self, cells: np.ndarray) -> np.ndarray:
        """``J'y``: from a gradient (..., u, s) in the log-rates to one in the coefficients."""
        return self._design.transposed(cells)

    def gram(self, means: np.ndarray, width: int, residuals: np.ndarray | None) -> np.ndarray:
        """The band of the expected information, ``J' diag(means) J``.

        With the cells' ``residuals`` it is the observed information, which differs only if the
        log-rates are not linear in the coefficients.
        """
        return self._design.gram(means, width)

    def variances(
        self, band: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """From the ``band`` of the coefficients' covariance V: each cell's variance of the
        log-rate, ``diag(J V J')``, and what a change in J adds to ``PoissonState.skewness``.
        """
        return self._design.variance(band), 0.0


class Composite:
    """The link where cells add up bins. The methods are those of ``Direct``.

    With w_b a bin's share of its cell's rate, and B_b its row of B, the cell's row of J is the
    weighted mean ``J_c = sum_b w_b B_b``. The Hessian of its log-rate is the weighted covariance,
    ``H_c = sum_b w_b B_b'B_b - J_c'J_c``, which is 0 for a cell of one bin.
    """

    def __init__(
        self, design: GridDesign, coefficients: np.ndarray, composition: Composition
    ) -> None:
        self._design = design
        self._composition = composition
        eta = capped(design.times(coefficients))
        self._bin_rates = like(eta, composition.weights) * np.exp(eta)
        least_rate = max(TINY, np.finfo(eta.dtype).tiny)
        self.rate = np.maximum(composition.add_up(self._bin_rates), least_rate)
        self.log_rate = np.log(self.rate)

    def _among_bins(self, cells: np.ndarray) -> np.ndarray:
        """Each cell's value, divided among its bins by their shares w."""
        return self._bin_rates * self._composition.disaggregate(cells / self.rate)

    @cached_property
    def _wide_jacobian(self) -> np.ndarray:
        """J for the cells that add up several bins: (wide row, s, n)."""
        composition = self._composition
        wide = composition.wide
        sums = self._design.group_sums(self._bin_rates, composition.u[wide], composition.s)
        return sums / self.rate[wide, :, None]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self._composition.add_up(self._bin_rates * self._design.times(vectors)) / self.rate

    def transposed(self, cells: np.ndarray) -> np.ndarray:
        return self._design.transposed(self._among_bins(cells))

    def gram(self, means: np.ndarray, width: int, residuals: np.ndarray | None) -> np.ndarray:
        """A wide cell with the residual r adds ``mu J_c'J_c - r H_c``, which is

        ``(mu + r) J_c'J_c - r sum_b w_b B_b'B_b``.
        """
        wide = self._composition.wide
        wide_residuals = 0.0 if residuals is None else residuals[wide]
        # The sums over single bins have the form B'WB, as do the cells that are one bin.
        weights = means.copy()
        weights[wide] = -wide_residuals
        band = self._design.gram(self._among_bins(weights), width)

        jacobian = self._wide_jacobian.reshape(-1, len(band))
        used = np.flatnonzero(jacobian.any(axis=0))  # an open group has only the last splines
        if len(used):
            span = slice(used[0], used[-1] + 1)
            jacobian = jacobian[:, span]
            wide_weights = (means[wide] + wide_residuals).ravel()
            band[span] += to_band((jacobian.T * wide_weights) @ jacobian, width)
        return band

    def variances(
        self, band: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """The change in J adds ``2 sum_c mu_c H_c V J_c'`` to the skewness."""
        composition = self._composition
        wide = composition.wide
        covariances = self._wide_jacobian @ to_dense(band)  # J_c V
        variance = composition.add_up(self._bin_rates * self._design.variance(band)) / self.rate
        variance[wide] = np.vecdot(covariances, self._wide_jacobian)

        # By bin, mu_c w_b (B_b V J_c' - J_c V J_c').
        weighted_covariances = covariances * (means / self.rate)[wide, :, None]
        with_bins = self._design.spread(weighted_covariances, composition.u[wide], composition.s)
        weighted_variance = np.zeros_like(means)
        weighted_variance[wide] = (means * variance)[wide]
        by_bin = self._bin_rates * with_bins - self._among_bins(weighted_variance)
        return variance, 2 * self._design.transposed(by_bin)


Link = Direct | Composite


def link(design: GridDesign, coefficients: np.ndarray, composition: Composition | None) -> Link:
    """The link that suits the ``composition``, at these ``coefficients``."""
    if composition is None:
        return Direct(design, coefficients)
    return Composite(design, coefficients, composition)
