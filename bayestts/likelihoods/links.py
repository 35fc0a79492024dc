"""From coefficients to the rates of the observed cells: bin by bin, or added up in groups.

A link at given coefficients offers products with J, the Jacobian of the cells' log-rates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..terms.bands import to_band, to_dense
from ..terms.designs import GridDesign, like

# exp() of anything larger only arises in a step that will be refused.
MAX_LOG_RATE = 200.0
TINY = 1e-150


def capped(logs: np.ndarray, most: float = MAX_LOG_RATE) -> np.ndarray:
    """``np.minimum``, which is several times slower."""
    return np.clip(logs, -np.inf, most)


def bounded_exp(logs: np.ndarray) -> np.ndarray:
    """Rates that are neither 0 nor infinite."""
    return np.exp(np.clip(logs, -MAX_LOG_RATE, MAX_LOG_RATE))


@dataclass(frozen=True)
class Composition:
    """Cell (g, h) has the rate ``sum_jk u[g, j] s[h, k] weights[j, k] exp(eta[j, k])``."""

    u: np.ndarray
    s: np.ndarray
    weights: np.ndarray

    @cached_property
    def wide(self) -> np.ndarray:
        """The rows of cells that add up bins. The other rows keep the plain array algebra."""
        sums_s = (np.count_nonzero(self.s, axis=1) > 1).any()
        return np.flatnonzero((np.count_nonzero(self.u, axis=1) > 1) | sums_s)

    @cached_property
    def _keeps_s(self) -> bool:
        return np.array_equal(self.s, np.eye(len(self.s)))

    def add_up(self, bins: np.ndarray) -> np.ndarray:
        cells = like(bins, self.u) @ bins
        return cells if self._keeps_s else cells @ like(bins, self.s).T

    def disaggregate(self, cells: np.ndarray) -> np.ndarray:
        bins = like(cells, self.u).T @ cells
        return bins if self._keeps_s else bins @ like(cells, self.s)

    def divide(self, totals: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Divide each cell's total among its bins, in proportion to ``bins``."""
        sums = self.add_up(bins)
        return bins * self.disaggregate(totals / np.where(sums > 0, sums, 1))


class Direct:
    """Each cell is one bin.

    With leading axes on ``coefficients``, only the rates and ``transposed`` are defined.
    """

    def __init__(self, design: GridDesign, coefficients: np.ndarray) -> None:
        self._design = design
        self.log_rate = capped(design.times(coefficients))

    @cached_property
    def rate(self) -> np.ndarray:
        return np.exp(self.log_rate)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """``J x``."""
        return self._design.times(vectors)

    def transposed(self, cells: np.ndarray) -> np.ndarray:
        """``J'y``."""
        return self._design.transposed(cells)

    def gram(self, means: np.ndarray, width: int, residuals: np.ndarray | None) -> np.ndarray:
        """The band of the expected information, or with ``residuals`` of the observed."""
        return self._design.gram(means, width)

    def spread(self, band: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """From the band of the coefficients' covariance: each cell's variance of the log-rate,
        and what the link's own curvature adds to ``PoissonState.skewness``.
        """
        return self._design.variance(band), 0.0


class Composite:
    """The composite link. The methods are those of ``Direct``."""

    def __init__(
        self, design: GridDesign, coefficients: np.ndarray, composition: Composition
    ) -> None:
        self._design, self._composition = design, composition
        eta = capped(design.times(coefficients))
        self._bins = like(eta, composition.weights) * np.exp(eta)
        self.rate = np.maximum(composition.add_up(self._bins), max(TINY, np.finfo(eta.dtype).tiny))
        self.log_rate = np.log(self.rate)

    def _shared(self, cells: np.ndarray) -> np.ndarray:
        """Divide each cell's value among its bins in proportion to their rates."""
        return self._bins * self._composition.disaggregate(cells / self.rate)

    @cached_property
    def _wide_rows(self) -> np.ndarray:
        c = self._composition
        return self._design.group_sums(self._bins, c.u[c.wide], c.s) / self.rate[c.wide, :, None]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self._composition.add_up(self._bins * self._design.times(vectors)) / self.rate

    def transposed(self, cells: np.ndarray) -> np.ndarray:
        return self._design.transposed(self._shared(cells))

    def gram(self, means: np.ndarray, width: int, residuals: np.ndarray | None) -> np.ndarray:
        wide = self._composition.wide
        surprise = 0.0 if residuals is None else residuals[wide]
        by_bin = means.copy()
        by_bin[wide] = -surprise
        band = self._design.gram(self._shared(by_bin), width)
        rows = self._wide_rows.reshape(-1, len(band))
        if len(used := np.flatnonzero(rows.any(axis=0))):  # an open group has only the last splines
            span = slice(used[0], used[-1] + 1)
            rows = rows[:, span]
            band[span] += to_band((rows.T * (means[wide] + surprise).ravel()) @ rows, width)
        return band

    def spread(self, band: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        c, covariances = self._composition, self._wide_rows @ to_dense(band)
        variance = c.add_up(self._bins * self._design.variance(band)) / self.rate
        variance[c.wide] = np.vecdot(covariances, self._wide_rows)
        scaled = covariances * (means / self.rate)[c.wide, :, None]
        in_wide = np.zeros_like(means)
        in_wide[c.wide] = (means * variance)[c.wide]
        turning = self._bins * self._design.spread(scaled, c.u[c.wide], c.s) - self._shared(in_wide)
        return variance, 2 * self._design.transposed(turning)


Link = Direct | Composite


def link(design: GridDesign, coefficients: np.ndarray, composition: Composition | None) -> Link:
    if composition is None:
        return Direct(design, coefficients)
    return Composite(design, coefficients, composition)
