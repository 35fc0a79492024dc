"""Events and time at risk by covariate pattern, for proportional hazards.

A pattern is one distinct row x_i of the terms' design matrix. With T_ic its time at risk in cell c,
the expected events in that cell are

    mu_c = rate_c * sum_i T_ic exp(x_i' beta)

The sum is called the weighted exposure. ``RiskSets`` computes it, and its derivatives in beta,
from the products with T that ``time_at_risk`` offers.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from .._numbers import batches
from .links import capped
from .time_at_risk import TimeAtRisk, time_at_risk

# Patterns are taken this many at a time, so that the temporaries stay in the processor's cache.
CHUNK = 8192
# Log hazard ratios are capped here. Anything larger only arises in a step that will be refused.
MAX_LOG_RATIO = 100.0

# Rows of the terms' design matrix. They are sparse if there are many random levels.
DesignRows: TypeAlias = np.ndarray | sparse.csr_array


class Moments(NamedTuple):
    """Sums of some weights w, such as expected events, over people with the design rows x.

    Attributes
    ----------
    total : (u, s)
        The sum of w in each cell.
    first : (p, u, s)
        The sum of ``w x`` in each cell.
    second : (p, p)
        The sum of ``w x x'`` over all cells.
    """

    total: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*map(np.add, self, other))

    def minus(self, other: "Moments") -> "Moments":
        return Moments(*map(np.subtract, self, other))


@dataclass(frozen=True)
class EventCounts:
    """A list of events, in which equal ones may be one entry.

    Attributes
    ----------
    cell, weight, pattern : (event,)
        Each entry's position in the flattened grid, its number of events, and its row of
        ``RiskSets.x``.
    constant
        The sum over events of the log of the person's own time in that cell, which only the
        deviance needs.
    background : (event,)
        For an excess hazard, the population's death rate at each event.
    """

    cell: np.ndarray
    weight: np.ndarray
    pattern: np.ndarray
    constant: float = 0.0
    background: np.ndarray | None = None

    def scaled(self, factor: float) -> Self:
        """The same events, each counted ``factor`` times as much."""
        return replace(self, weight=self.weight * factor, constant=self.constant * factor)

    def by_cell(self, weights: np.ndarray, rows: DesignRows, cells: int) -> np.ndarray:
        """The weighted sums of the events' ``rows`` (event, p) in each cell: (cells, p)."""
        events = np.arange(len(weights))
        return dense(sparse.csr_array((weights, (self.cell, events)), (cells, len(events))) @ rows)

    def cell_indicators(self, cells: int) -> sparse.csr_array:
        """The 0/1 matrix (cells, event) that adds up values of the events in each cell.

        It is in single precision, so that a product keeps the precision of the values.
        """
        count = len(self.cell)
        ones = np.ones(count, np.float32)
        return sparse.csr_array((ones, (self.cell, np.arange(count))), (cells, count))

    def moments(self, weights: np.ndarray, rows: DesignRows, shape: tuple[int, ...]) -> Moments:
        """The moments of the events' ``rows`` under ``weights``, on a grid of this ``shape``."""
        cells = shape[0] * shape[1]
        total = np.bincount(self.cell, weights, cells).reshape(shape)
        if not rows.shape[1]:
            return Moments(total, np.empty((0, *shape)), np.empty((0, 0)))
        first = self.by_cell(weights, rows, cells).T.reshape(-1, *shape)
        return Moments(total, first, dense(scaled(rows, weights).T @ rows))


class _Chunk(NamedTuple):
    """Some patterns' rows of x and of the time at risk's ``matrix``, and the latter transposed."""

    x: DesignRows
    to_patterns: sparse.csr_array
    to_cells: sparse.csc_array


@dataclass(frozen=True)
class RiskSets:
    """The distinct covariate patterns of one group, and when each was at risk.

    Attributes
    ----------
    x : (patterns, p)
        The design matrix of the terms that are constant in time, with ``Linear`` standardized.
    time_differences : sparse (patterns, cells)
        Time at risk, counted in bins, as differences along s: that in a cell is the sum of that row
        of the grid from the cell onwards. A person is at risk in a run of whole bins with a part of
        one at each end, and so needs at most four entries.
    occupied : (u, s)
        The width of each cell with time at risk, and 0 for the others, in which sums of
        differences leave rounding errors.
    cell_count
        The number of person-by-bin cells with time at risk, the n of the papers' BIC.
    """

    x: DesignRows
    time_differences: sparse.csr_array
    occupied: np.ndarray
    cell_count: float
    # Whether each pattern's hazard ratio is the same in every cell.
    proportional: ClassVar[bool] = True

    def scaled(self, factor: float) -> Self:
        """The same people, each counted ``factor`` times as much."""
        return replace(
            self,
            time_differences=self.time_differences * factor,
            cell_count=self.cell_count * factor,
        )

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.x.shape[1]

    @cached_property
    def cost(self) -> int:
        """About how many hazards one evaluation computes."""
        return self.x.shape[0]

    @property
    def working_size(self) -> int:
        """How many of those hazards are in memory at once."""
        return min(self.cost, CHUNK)

    @cached_property
    def _time(self) -> TimeAtRisk:
        return time_at_risk(self.time_differences, self.occupied)

    @cached_property
    def _chunks(self) -> list[_Chunk]:
        matrix = self._time.matrix
        if self.x.shape[0] <= CHUNK:  # a slice would be a second copy
            return [_Chunk(self.x, matrix, matrix.T)]
        chunks = []
        for rows in batches(self.x.shape[0], CHUNK):
            to_patterns = matrix[rows]
            chunks.append(_Chunk(self.x[rows], to_patterns, to_patterns.T))
        return chunks

    @cached_property
    def _single_precision_chunks(self) -> list[_Chunk]:
        chunks = []
        for chunk in self._chunks:
            to_patterns = chunk.to_patterns.astype(np.float32)
            chunks.append(_Chunk(chunk.x.astype(np.float32), to_patterns, to_patterns.T))
        return chunks

    def rows(self, events: EventCounts) -> DesignRows:
        """The terms' design matrix at the events: (event, p)."""
        return self.x[events.pattern]

    @cached_property
    def mean_of_last_row(self) -> np.ndarray:
        """The mean design row (s, p) of those at risk in the grid's last row: the open group."""
        time, first, _ = self.sums(np.zeros(self.size), np.zeros(self.occupied.shape))
        return (first[:, -1] / np.where(time[-1] > 0, time[-1], 1)).T

    def expected(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For many ``beta`` (k, p) and baseline rates (k, u, s): the expected events (k, u, s), and
        the gradient of their total in beta (k, p).
        """
        rates = self._time.from_grids(rate)
        by_cell = np.zeros_like(rates)
        gradient = np.zeros_like(beta.T)
        chunks = self._single_precision_chunks if beta.dtype == np.float32 else self._chunks
        for x, to_patterns, to_cells in chunks:
            ratio = hazard_ratio(x @ beta.T)
            by_cell += to_cells @ ratio
            expected_events = np.multiply(ratio, to_patterns @ rates, out=ratio)
            gradient += x.T @ expected_events
        return self._time.to_grids(by_cell) * rate, gradient.T

    def sums(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For one ``beta``: the weighted exposure (u, s), its gradient in beta (p, u, s), and the
        information in beta (p, p) at the baseline ``rate`` (u, s), which is

        ``sum_ic rate_c T_ic exp(x_i' beta) x_i x_i'``.
        """
        p = len(beta)
        rates = self._time.from_grids(rate)[:, 0]
        total = np.zeros(len(rates))
        first = np.zeros((len(rates), p))
        information = np.zeros((p, p))
        for x, to_patterns, to_cells in self._chunks:
            ratio = hazard_ratio(x @ beta)
            weighted_x = scaled(x, ratio)
            total += to_cells @ ratio
            first += dense(to_cells @ weighted_x)
            information += dense(scaled(weighted_x, to_patterns @ rates).T @ x)
        return self._time.to_grids(total)[0], self._time.to_grids(first), information

    def skewness_sums(
        self, beta: np.ndarray, rate: np.ndarray, with_cells: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The two sums in ``PoissonState.skewness`` that need each person.

        ``covariance`` (p, p) is that of beta, and ``with_cells`` (p, u, s) is beta's covariance
        with each cell's log-rate. With mu_ic a pattern's expected events in a cell, and
        ``v_i = x_i' covariance x_i`` the variance of its log hazard ratio, the sums are

            by cell (u, s):       sum_i  mu_ic v_i
            by coefficient (p,):  sum_ic mu_ic (v_i + 2 x_i' with_cells_c) x_i
        """
        rates = self._time.from_grids(rate)[:, 0]
        covariances = self._time.from_grids(2 * rate * with_cells)
        by_cell = np.zeros(len(rates))
        by_term = np.zeros(len(beta))
        for x, to_patterns, to_cells in self._chunks:
            ratio = hazard_ratio(x @ beta)
            variance = row_products(x, x @ covariance)
            by_cell += to_cells @ (ratio * variance)
            cross_term = row_products(x, to_patterns @ covariances)
            by_term += (ratio * (cross_term + variance * (to_patterns @ rates))) @ x
        return rate * self._time.to_grids(by_cell)[0], by_term

    def exposure_derivatives(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weighted exposure (u, s), its gradient (p, u, s) and its Hessian (p, p, u, s).

        All three are parts of ``sum_i T_ic exp(x_i' beta) z_i z_i'``, with ``z_i = (1, x_i)``.
        """
        p = len(beta)
        sums = np.zeros((p + 1, self.occupied.size, p + 1))
        for x, _, to_cells in self._chunks:
            weighted_z = np.column_stack([np.ones(len(x)), x]) * hazard_ratio(x @ beta)[:, None]
            sums[0] += to_cells @ weighted_z
            for k in range(1, p + 1):  # the upper triangle
                sums[k, :, k:] += to_cells @ (weighted_z[:, k:] * x[:, k - 1, None])
        for k in range(p):  # the lower one, by symmetry
            sums[k + 1 :, :, k] = sums[k, :, k + 1 :].T
        times = np.array([self._time.to_grids(block) for block in sums])
        return times[0, 0], times[0, 1:], times[1:, 1:]


def hazard_ratio(log_ratio: np.ndarray) -> np.ndarray:
    """``exp(log_ratio)``, capped."""
    ratio = capped(log_ratio, MAX_LOG_RATIO)
    return np.exp(ratio, out=ratio)


def dense(matrix: np.ndarray | sparse.sparray) -> np.ndarray:
    """A dense or sparse matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scaled(x: DesignRows, weights: np.ndarray) -> DesignRows:
    """Each row of ``x`` times its weight."""
    if isinstance(x, np.ndarray):
        return x * weights[:, None]
    values = x.data * np.repeat(weights, np.diff(x.indptr))
    return sparse.csr_array((values, x.indices, x.indptr), x.shape)


def row_products(x: DesignRows, other: np.ndarray) -> np.ndarray:
    """The inner product of each row of ``x`` with the same row of ``other``."""
    if isinstance(x, np.ndarray):
        return np.einsum("ij,ij->i", x, other)
    return (x * other).sum(axis=1)
