"""Time at risk by covariate pattern, for proportional hazards, without a people x bins array."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._numbers import batches
from ..terms.designs import like
from .links import capped

# Patterns are taken this many at a time, so that the temporaries stay in the processor's cache.
CHUNK = 8192


@dataclass(frozen=True)
class EventCounts:
    """One cause's events: each one's ``cell`` of the flat grid, ``weight`` and ``pattern``.

    ``constant`` is the sum over events of the log of the person's own time in that cell, which
    only the deviance needs. ``background`` is the population's death rate at each event.
    """

    cell: np.ndarray
    weight: np.ndarray
    pattern: np.ndarray
    constant: float = 0.0
    background: np.ndarray | None = None

    def by_cell(self, weights: np.ndarray, rows: Any, cells: int) -> np.ndarray:
        """The weighted sums of the events' ``rows`` (event, p) in each cell: (cells, p)."""
        events = np.arange(len(weights))
        return dense(sparse.csr_array((weights, (self.cell, events)), (cells, len(events))) @ rows)

    def moments(
        self, weights: np.ndarray, rows: Any, shape: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On a grid of this ``shape``: the ``weights``' sums (u, s), their sums times each column
        of ``rows`` (p, u, s), and over all cells times each product of two columns (p, p).
        """
        cells = shape[0] * shape[1]
        sums = np.bincount(self.cell, weights, cells).reshape(shape)
        if not rows.shape[1]:
            return sums, np.empty((0, *shape)), np.empty((0, 0))
        by_column = self.by_cell(weights, rows, cells).T.reshape(-1, *shape)
        return sums, by_column, dense(scaled(rows, weights).T @ rows)


@dataclass(frozen=True)
class RiskSets:
    """The distinct covariate patterns of one group, and when each was at risk.

    Attributes
    ----------
    x : (patterns, p), sparse if there are many random levels
        The design matrix of the terms that are constant in time, with ``Linear`` standardized.
    steps : sparse (patterns, cells)
        Time at risk in bins, as differences along s: that in a cell is the sum of that row of the
        grid from the cell onwards. A person needs at most four entries.
    occupied : (u, s)
        The width of each cell with time at risk, and 0 for the others, in which sums of
        differences leave rounding errors.
    cell_count
        The number of person-by-bin cells with time at risk, the n of the papers' BIC.
    """

    x: Any
    steps: sparse.csr_array
    occupied: np.ndarray
    cell_count: float
    # Whether each pattern's hazard ratio is the same in every cell.
    proportional: ClassVar[bool] = True

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.x.shape[1]

    @cached_property
    def cost(self) -> int:
        """About how many hazards one evaluation takes."""
        return self.x.shape[0]

    @property
    def held(self) -> int:
        """How many of them it holds at once."""
        return min(self.cost, CHUNK)

    @cached_property
    def chunks(self) -> list[tuple[Any, sparse.csr_array, sparse.csc_array]]:
        """Each chunk's ``x``, ``steps`` and transposed ``steps``."""
        parts = [(self.x[rows], self.steps[rows]) for rows in batches(self.x.shape[0], CHUNK)]
        return [(x, steps, steps.T) for x, steps in parts]

    @cached_property
    def _single_precision(self) -> list[Any]:
        return [[part.astype(np.float32) for part in chunk] for chunk in self.chunks]

    def rows(self, events: EventCounts) -> Any:
        """The design matrix of the events."""
        return self.x[events.pattern]

    @cached_property
    def mean_of_last_row(self) -> np.ndarray:
        """The mean design row (s, p) of those at risk in the last row of the grid."""
        total, first, _ = self.sums(np.zeros(self.size), np.zeros(self.occupied.shape))
        return (first[:, -1] / np.where(total[-1] > 0, total[-1], 1)).T

    def times_from(self, differences: np.ndarray) -> np.ndarray:
        """(cells, k) sums of ``steps`` as (k, u, s) times at risk."""
        grids = differences.T.reshape(-1, *self.occupied.shape)
        return np.cumsum(grids[..., ::-1], axis=-1)[..., ::-1] * like(grids, self.occupied)

    def accumulate(self, rates: np.ndarray) -> np.ndarray:
        """(k, u, s) rates as the (cells, k) array that ``steps`` turns into cumulative hazards."""
        sums = np.cumsum(rates * like(rates, self.occupied), axis=-1)
        return np.ascontiguousarray(sums.reshape(-1, self.occupied.size).T)

    def expected(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (k, p) coefficients and (k, u, s) rates: the expected events (k, u, s), and the sums
        of their design rows (k, p).
        """
        cumulative = self.accumulate(rate)
        total, slopes = np.zeros_like(cumulative), np.zeros_like(beta.T)
        for x, steps, back in self._single_precision if beta.dtype == np.float32 else self.chunks:
            ratio = hazard_ratio(x @ beta.T)
            total += back @ ratio
            ratio *= steps @ cumulative
            slopes += x.T @ ratio
        return self.times_from(total) * rate, slopes.T

    def sums(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weighted exposure (u, s), its gradient (p, u, s), and the information in ``beta``."""
        p = len(beta)
        cumulative = self.accumulate(rate)[:, 0]
        total, first = np.zeros(len(cumulative)), np.zeros((len(cumulative), p))
        information = np.zeros((p, p))
        for x, steps, back in self.chunks:
            ratio = hazard_ratio(x @ beta)
            weighted = scaled(x, ratio)
            total += back @ ratio
            first += dense(back @ weighted)
            information += dense(scaled(weighted, steps @ cumulative).T @ x)
        return self.times_from(total)[0], self.times_from(first), information

    def third_sums(
        self, beta: np.ndarray, rate: np.ndarray, with_cells: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parts of the skewness that need each person: one by cell, one by coefficient.

        They weight each person's expected events by the variance of their log hazard ratio, the
        second also by twice its covariance with the cell's log-rate, ``with_cells`` (p, u, s).
        """
        cumulative, covaried = self.accumulate(rate)[:, 0], self.accumulate(2 * rate * with_cells)
        by_cell, by_term = np.zeros(len(cumulative)), np.zeros(len(beta))
        for x, steps, back in self.chunks:
            ratio, variance = hazard_ratio(x @ beta), row_products(x, x @ covariance)
            by_cell += back @ (ratio * variance)
            crossed = row_products(x, steps @ covaried)
            by_term += (ratio * (crossed + variance * (steps @ cumulative))) @ x
        return rate * self.times_from(by_cell)[0], by_term

    def moments(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weighted exposure (u, s) and its first (p, u, s) and second (p, p, u, s) derivatives."""
        p = len(beta)
        sums = np.zeros((p + 1, self.occupied.size, p + 1))
        for x, _, back in self.chunks:
            weighted = np.column_stack([np.ones(len(x)), x]) * hazard_ratio(x @ beta)[:, None]
            sums[0] += back @ weighted
            for k in range(1, p + 1):
                sums[k, :, k:] += back @ (weighted[:, k:] * x[:, k - 1, None])
        for k in range(p):
            sums[k + 1 :, :, k] = sums[k, :, k + 1 :].T
        times = np.array([self.times_from(block) for block in sums])
        return times[0, 0], times[0, 1:], times[1:, 1:]

    def near(self, beta: np.ndarray, rate: np.ndarray, covariance: np.ndarray) -> "TaylorRiskSets":
        """A stand-in that needs no pass over the people, for coefficients close to ``beta``."""
        third = self.third_sums(beta, rate, np.zeros((len(beta), *rate.shape)), covariance)[1]
        own = {field.name: getattr(self, field.name) for field in fields(RiskSets)}
        return TaylorRiskSets(**own, beta=beta, series=self.moments(beta), third=third)


@dataclass(frozen=True)
class TaylorRiskSets(RiskSets):
    """The people's sums by Taylor's series around ``beta``, to the second order.

    With many people, beta moves by a small part of its already small sd when rho changes.
    ``third`` is their share of the skewness at ``beta``.
    """

    beta: np.ndarray
    series: tuple[np.ndarray, np.ndarray, np.ndarray]
    third: np.ndarray

    def expected(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (total, first, second), delta = self.series, beta - self.beta
        change = np.tensordot(delta, second, 1)
        total = total + np.einsum("kp,kpus->kus", delta, first + change / 2)
        return total * rate, np.einsum("kpus,kus->kp", first + change, rate)

    def sums(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (total, first, second), delta = self.series, beta - self.beta
        change = np.tensordot(delta, second, 1)
        total = total + np.tensordot(delta, first + change / 2, 1)
        return total, first + change, np.tensordot(second, rate, 2)

    def third_sums(
        self, beta: np.ndarray, rate: np.ndarray, with_cells: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        second = self.series[2]
        by_term = self.third + np.tensordot(second, 2 * rate * with_cells, 3)
        return rate * np.tensordot(covariance, second, 2), by_term


def hazard_ratio(log_ratio: np.ndarray) -> np.ndarray:
    ratio = capped(log_ratio, 100.0)
    return np.exp(ratio, out=ratio)


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def scaled(x: Any, weights: np.ndarray) -> Any:
    """Each row of a dense or CSR matrix times its weight."""
    if not sparse.issparse(x):
        return x * weights[:, None]
    values = x.data * np.repeat(weights, np.diff(x.indptr))
    return sparse.csr_array((values, x.indices, x.indptr), x.shape)


def row_products(x: Any, other: np.ndarray) -> np.ndarray:
    """The inner product of each row of a dense or CSR matrix with that of a dense one."""
    return (x * other).sum(axis=1) if sparse.issparse(x) else np.einsum("ij,ij->i", x, other)
