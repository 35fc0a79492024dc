"""Products with T (patterns, cells), each covariate pattern's time at risk in each cell.

A likelihood needs two of them: ``T rates``, each pattern's cumulative hazard, and ``T' weights``,
each cell's weighted time at risk. With many people T is never made, but kept as ``T = D S``: D has
a few differences for each person, and S is a running sum along s. That sum costs the same however
few the people are. So with few, T is written out, and the cost falls with their number.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..terms.designs import like

# T is written out if a row of the grid has at most this many patterns at risk, on average. About
# there, a product with it takes as long as the running sums, which NumPy does not vectorize.
MAX_PATTERNS_PER_ROW = 30
# Before a late entry the differences cancel only to rounding, which is under this share of a line.
ROUNDING = 1e-13


class Lines(NamedTuple):
    """The time at risk by line, which is one ``pattern`` in one ``row`` of the grid.

    ``differences`` is (line, s). The lines are in the order of the rows.
    """

    row: np.ndarray
    pattern: np.ndarray
    differences: sparse.csr_array

    @classmethod
    def of(cls, time_differences: sparse.csr_array, bins: int) -> "Lines":
        """From ``RiskSets.time_differences``, on a grid with this many ``bins`` of s."""
        entries = time_differences.tocoo()
        patterns = entries.shape[0]
        # Number the distinct pairs (row of the grid, pattern), each packed into one integer.
        pairs = entries.col // bins * np.int64(patterns) + entries.row
        distinct_pairs, line = np.unique(pairs, return_inverse=True)
        row, pattern = np.divmod(distinct_pairs, patterns)
        positions = (line, entries.col % bins)
        return cls(row, pattern, sparse.csr_array((entries.data, positions), (len(row), bins)))


def summed_onwards(differences: np.ndarray) -> np.ndarray:
    """The time at risk (line, s) in bins: the sum of the ``differences`` from each bin onwards."""
    in_bins = np.cumsum(differences[:, ::-1], axis=1)[:, ::-1]
    in_bins[in_bins < ROUNDING * in_bins.max(axis=1, keepdims=True)] = 0
    return in_bins


@dataclass(frozen=True)
class AsDifferences:
    """T, whose ``matrix`` is D. ``occupied`` is that of ``RiskSets``."""

    matrix: sparse.csr_array
    occupied: np.ndarray

    def from_grids(self, rates: np.ndarray) -> np.ndarray:
        """``T rates = matrix @ from_grids(rates)``: from (k, u, s) to (cells, k).

        Here they are the integrals of the rates along s, up to the end of each cell.
        """
        integrals = np.cumsum(rates * like(rates, self.occupied), axis=-1)
        return np.ascontiguousarray(integrals.reshape(-1, self.occupied.size).T)

    def to_grids(self, sums: np.ndarray) -> np.ndarray:
        """``T' weights = to_grids(matrix.T @ weights)``: from (cells, k) to (k, u, s)."""
        grids = sums.T.reshape(-1, *self.occupied.shape)
        return np.cumsum(grids[..., ::-1], axis=-1)[..., ::-1] * like(grids, self.occupied)


@dataclass(frozen=True)
class WrittenOut:
    """T, whose ``matrix`` is T itself. The methods are those of ``AsDifferences``."""

    matrix: sparse.csr_array
    occupied: np.ndarray

    @classmethod
    def of(cls, lines: Lines, patterns: int, occupied: np.ndarray) -> "WrittenOut":
        times = summed_onwards(lines.differences.toarray()) * occupied[lines.row]
        line, bin = np.nonzero(times)
        cell = lines.row[line] * occupied.shape[1] + bin
        positions = (lines.pattern[line].astype(np.int32), cell.astype(np.int32))
        matrix = sparse.csr_array((times[line, bin], positions), (patterns, occupied.size))
        return cls(matrix, occupied)

    def from_grids(self, rates: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(rates.reshape(-1, self.occupied.size).T)

    def to_grids(self, sums: np.ndarray) -> np.ndarray:
        return sums.T.reshape(-1, *self.occupied.shape)


TimeAtRisk = AsDifferences | WrittenOut


def time_at_risk(time_differences: sparse.csr_array, occupied: np.ndarray) -> TimeAtRisk:
    """T in the form whose products are faster. The arguments are those of ``RiskSets``."""
    rows, bins = occupied.shape
    patterns = time_differences.shape[0]
    most_lines = MAX_PATTERNS_PER_ROW * rows
    if patterns <= most_lines:  # otherwise it is not worth counting the lines
        lines = Lines.of(time_differences, bins)
        if len(lines.row) <= most_lines:
            return WrittenOut.of(lines, patterns, occupied)
    return AsDifferences(time_differences, occupied)
