"""Factorizations of the posterior precision H, which is banded but for a few rows and columns.

B-splines overlap only their neighbours, so the surface's block of H is a band. The terms add a
dense border, and the prior on the unpenalized trends adds a few dense directions. ``Factor``
handles that. ``ArrowFactor`` and ``LevelsFactor`` first eliminate the many parameters of pooled
groups or of random intercepts, and leave the rest to a ``Factor``.

All three have ``log_determinant``, ``solve``, ``correlate`` and ``selected_inverse``.
"""

from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...terms.bands import Arrow, Bordered, to_dense

# A direction that keeps less than this share of its precision has lost it all to rounding.
LEAST_PIVOT = 1e-13
# The least side of the tiles into which a band is cut, so that a narrow one needs few of them.
MIN_TILE = 24


class NotPositiveDefinite(ArithmeticError):
    """The data and the prior leave some direction without information."""


class LowRank(NamedTuple):
    """The matrix ``directions @ diag(signs) @ directions.T``, with ``directions`` (n, few)."""

    directions: np.ndarray
    signs: np.ndarray


class _InverseBeyondBand(NamedTuple):
    """A ``Factor``'s inverse is ``[[(L L')^-1 + left @ right.T, cross], [cross', corner]]``."""

    left: np.ndarray
    right: np.ndarray
    cross: np.ndarray
    corner: np.ndarray


class Factor:
    """A factorization of ``H = [[A, C], [C', D]]``, where A (n, n) is a band plus ``low_rank``.

    The band gets a Cholesky factor L. With the part of low rank,

        A = L (I + Q diag(values - 1) Q') L'

    for a thin orthonormal Q, so that any power of the middle matrix is ``I + Q (values^power - 1)
    Q'``. The border of p parameters is eliminated through its Schur complement, ``D - C' A^-1 C``.

    Raises ``NotPositiveDefinite``.
    """

    def __init__(self, matrix: Bordered, low_rank: LowRank | None = None) -> None:
        self.n, self.p = matrix.cross.shape
        self._lower, failed = lapack.dpbtrf(matrix.band.T, lower=1)
        if failed:
            raise NotPositiveDefinite
        self._q, self._values = self._middle_eigenvectors(low_rank)
        self.log_determinant = float(2 * np.log(self._lower[0]).sum() + np.log(self._values).sum())
        if self.p:
            self._regression = self._solve_top(matrix.cross)  # A^-1 C
            self._border_root, of_border = inverse_root(
                matrix.corner, removed=matrix.cross.T @ self._regression
            )
            self.log_determinant += of_border
        if not np.isfinite(self.log_determinant):
            raise NotPositiveDefinite

    def _middle_eigenvectors(self, low_rank: LowRank | None) -> tuple[np.ndarray, np.ndarray]:
        """Q and the values, from the QR decomposition ``L^-1 directions = q r`` and the
        eigenvectors of ``r diag(signs) r'``.
        """
        if low_rank is None:
            return np.empty((self.n, 0)), np.empty(0)
        packed, tau, _, _ = lapack.dgeqrf(self._solve_lower(low_rank.directions, "N"))
        q = lapack.dorgqr(packed[:, : len(tau)], tau)[0]
        r = packed[: len(tau)] * _upper_triangle(len(tau), len(low_rank.signs))
        values, vectors, failed = lapack.dsyev((r * low_rank.signs) @ r.T)
        if failed or not values[0] > LEAST_PIVOT - 1:
            raise NotPositiveDefinite
        return q @ vectors, values + 1

    def _solve_lower(self, columns: np.ndarray, transpose: Literal["N", "T"]) -> np.ndarray:
        """``L^-1 columns``, or with "T" the same for L'."""
        return lapack.dtbtrs(self._lower, columns, uplo="L", trans=transpose)[0]

    def _middle_power(self, columns: np.ndarray, power: float) -> np.ndarray:
        if not self._values.size:
            return columns
        return columns + (self._q * (self._values**power - 1)) @ (self._q.T @ columns)

    def _solve_top(self, columns: np.ndarray) -> np.ndarray:
        """``A^-1 columns``."""
        return self._solve_lower(self._middle_power(self._solve_lower(columns, "N"), -1.0), "T")

    def _with_border(self, top: np.ndarray, white_border: np.ndarray) -> np.ndarray:
        """Whole rows, from the first n entries as they would be with the border at 0, and the
        border in the coordinates in which its Schur complement is the identity.
        """
        border = white_border @ self._border_root
        return np.hstack([top - border @ self._regression.T, border])

    def solve(self, b: np.ndarray) -> np.ndarray:
        """``H^-1`` times each vector along the last axis of ``b``."""
        rows = b.reshape(-1, self.n + self.p)
        top = self._solve_top(rows[:, : self.n].T).T
        if not self.p:
            return top.reshape(b.shape)
        reduced = rows[:, self.n :] - rows[:, : self.n] @ self._regression
        return self._with_border(top, reduced @ self._border_root.T).reshape(b.shape)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        """Turn rows of standard normals into rows whose covariance is ``H^-1``."""
        top = self._solve_lower(self._middle_power(z[:, : self.n].T, -0.5), "T").T
        return self._with_border(top, z[:, self.n :]) if self.p else top

    def _inverse_beyond_band(self) -> _InverseBeyondBand:
        directions = self._solve_lower(self._q, "T") if self._values.size else self._q
        weighted = directions * (1 / self._values - 1)
        if not self.p:
            return _InverseBeyondBand(weighted, directions, np.empty((self.n, 0)), np.empty((0, 0)))
        through_border = self._regression @ self._border_root.T
        return _InverseBeyondBand(
            left=np.hstack([weighted, through_border]),
            right=np.hstack([directions, through_border]),
            cross=-through_border @ self._border_root,
            corner=self._border_root.T @ self._border_root,
        )

    def inverse(self) -> np.ndarray:
        """The whole of ``H^-1``."""
        upper = lapack.dpotri(to_dense(self._lower.T, symmetric=False).T, overwrite_c=1)[0]
        left, right, cross, corner = self._inverse_beyond_band()
        top = upper + upper.T - np.diag(upper.diagonal()) + left @ right.T
        return np.block([[top, cross], [cross.T, corner]])

    @cached_property
    def selected_inverse(self) -> Bordered:
        """``H^-1`` inside the band and the border, which is all that traces and variances need.

        It is Takahashi's recurrence, on square tiles. Let L have the tile T on its diagonal and U
        below that, and put ``R = U T^-1``. If the next diagonal tile of ``(L L')^-1`` is Z, then
        its tile in the place of U is ``-Z R``, and in the place of T it is ``(T T')^-1 + R'Z R``.
        """
        side, to_tiles, to_band = _tiling(self.n, len(self._lower) - 1)
        tiles = np.append(self._lower.T, (0.0, 1.0)).take(to_tiles)
        next_diagonal = np.zeros((side, side))
        for tile in tiles[::-1]:  # the inverse overwrites L
            inverse_transposed = lapack.dtrtri(tile[:side].T)[0]
            ratio = tile[side:] @ inverse_transposed.T
            tile[side:] = -next_diagonal @ ratio
            next_diagonal = inverse_transposed @ inverse_transposed.T - ratio.T @ tile[side:]
            tile[:side] = next_diagonal

        beyond = self._inverse_beyond_band()
        if beyond.left.size:  # add the same tiles of left @ right.T
            padded = np.zeros((2, (len(tiles) + 1) * side, beyond.left.shape[1]))
            padded[:, : self.n] = [beyond.left, beyond.right]
            left, right = padded.reshape(2, len(tiles) + 1, side, -1)
            tiles += np.concatenate([left[:-1], left[1:]], axis=1) @ right[:-1].mT
        return Bordered(tiles.take(to_band), beyond.cross, beyond.corner)


class ArrowFactor:
    """A factorization of an ``Arrow``, whose blocks are the departures of pooled groups.

    The blocks are eliminated first, so the cost is linear in their number. With ``R_g'R_g`` the
    inverse of block g, and W the stack of ``R_g @ cross_g``, that leaves ``head - W'W``.
    The methods are those of ``Factor``.
    """

    def __init__(self, matrix: Arrow, low_rank: LowRank | None = None) -> None:
        n = len(matrix.band)
        roots, log_determinants = zip(*map(inverse_root, matrix.blocks), strict=True)
        self._roots = np.array(roots)
        self._white_cross = (self._roots @ matrix.cross).reshape(-1, matrix.cross.shape[-1])
        removed = Bordered.of(self._white_cross.T @ self._white_cross, n, n - 1)
        self._head = Factor(Bordered(*map(np.subtract, matrix.head, removed)), low_rank)
        self.log_determinant = self._head.log_determinant + sum(log_determinants)

    def _times_by_block(self, rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """``rows`` times the block diagonal matrix of these ``matrices``."""
        by_block = rows.reshape(len(rows), *matrices.shape[:2]).swapaxes(0, 1)
        return (by_block @ matrices).swapaxes(0, 1).reshape(rows.shape)

    def _with_blocks(self, head: np.ndarray, white_blocks: np.ndarray) -> np.ndarray:
        """Whole rows: the head, then each block's ``R_g'(white_g - W_g head)``."""
        blocks = self._times_by_block(white_blocks - head @ self._white_cross.T, self._roots)
        return np.hstack([head, blocks])

    def solve(self, b: np.ndarray) -> np.ndarray:
        b_head, b_blocks = np.hsplit(b.reshape(-1, b.shape[-1]), [self._white_cross.shape[1]])
        white_blocks = self._times_by_block(b_blocks, self._roots.mT)
        head = self._head.solve(b_head - white_blocks @ self._white_cross)
        return self._with_blocks(head, white_blocks).reshape(b.shape)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        z_head, z_blocks = np.hsplit(z, [self._white_cross.shape[1]])
        return self._with_blocks(self._head.correlate(z_head), z_blocks)

    @cached_property
    def selected_inverse(self) -> Arrow:
        """The inverse, without the covariances between different blocks."""
        n = self._head.n
        head = self._head.inverse()
        regression = self._roots.mT @ self._white_cross.reshape(*self._roots.shape[:2], -1)
        cross = -regression @ head
        blocks = self._roots.mT @ self._roots - cross @ regression.mT
        return Arrow(Bordered.of(head, n, n - 1), cross, blocks)


class LevelsFactor:
    """A factorization for when the parameters at ``place`` have a diagonal block.

    So have the levels of a random intercept, as nobody has two of them. They are eliminated first,
    as the blocks of ``ArrowFactor`` are, and the head is all the other parameters.
    The methods are those of ``Factor``.
    """

    def __init__(self, matrix: Bordered, low_rank: LowRank | None, place: slice) -> None:
        self._n = len(matrix.band)
        self._width = matrix.band.shape[1] - 1
        self._place = place
        levels = np.arange(place.start, place.stop) - self._n  # their positions in the border
        others = np.delete(np.arange(len(matrix.corner)), levels)
        diagonal = matrix.border_diagonal[levels]
        if not (diagonal > 0).all():
            raise NotPositiveDefinite
        self._roots = diagonal**-0.5
        cross = np.vstack([matrix.cross[:, levels], matrix.corner[np.ix_(others, levels)]])
        self._white_cross = (cross * self._roots).T
        head = Bordered(matrix.band, matrix.cross[:, others], matrix.corner[np.ix_(others, others)])
        reduced = head.dense() - self._white_cross.T @ self._white_cross
        self._head = Factor(Bordered.of(reduced, self._n, self._n - 1), low_rank)
        self.log_determinant = self._head.log_determinant + float(np.log(diagonal).sum())

    def _with_levels(self, head: np.ndarray, white_levels: np.ndarray | float = 0.0) -> np.ndarray:
        """Whole rows: the head, with the levels put in at their place."""
        levels = (white_levels - head @ self._white_cross.T) * self._roots
        before, after = np.split(head, [self._place.start], axis=-1)
        return np.concatenate([before, levels, after], axis=-1)

    def solve(self, b: np.ndarray) -> np.ndarray:
        white_levels = b[..., self._place] * self._roots
        b_head = np.delete(b, self._place, axis=-1)
        head = self._head.solve(b_head - white_levels @ self._white_cross)
        return self._with_levels(head, white_levels)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        head = self._head.correlate(np.delete(z, self._place, axis=-1))
        return self._with_levels(head, z[:, self._place])

    def inverse(self) -> np.ndarray:
        """What the head's covariance implies for all, plus the levels' variances given the head."""
        with_head = self._with_levels(self._head.inverse())
        whole = self._with_levels(with_head.T)
        np.einsum("ii->i", whole)[self._place] += self._roots**2  # a view of the diagonal
        return whole

    @cached_property
    def selected_inverse(self) -> Bordered:
        return Bordered.of(self.inverse(), self._n, self._width)


Factorization = Factor | ArrowFactor | LevelsFactor


def inverse_root(matrix: np.ndarray, removed: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
    """For ``matrix - removed``: the inverse R of its Cholesky factor, so that its own inverse is
    ``R'R``; and its log-determinant.
    """
    lower, failed = lapack.dpotrf(matrix - removed, lower=1)
    if failed or not (lower.diagonal() ** 2 > LEAST_PIVOT * matrix.diagonal()).all():
        raise NotPositiveDefinite
    return lapack.dtrtri(lower, lower=1)[0], 2 * float(np.log(lower.diagonal()).sum())


@lru_cache(maxsize=16)
def _tiling(n: int, width: int) -> tuple[int, np.ndarray, np.ndarray]:
    """How to cut a band into square tiles, each on the diagonal with the one below it.

    Returns the tiles' side, and two indices for ``take``. The first gathers tiles (count, 2 * side,
    side) from the flat band followed by a 0 and a 1, with which the identity pads the last tile.
    The second gathers the band back from the tiles.
    """
    side = min(n, max(width, MIN_TILE))
    count = (n + side - 1) // side
    tile, row_in_tile, column_in_tile = np.indices((count, 2 * side, side))
    column = tile * side + column_in_tile
    offset = row_in_tile - column_in_tile  # below the diagonal
    in_band = (offset >= 0) & (offset <= width) & (column + offset < n)
    place_of_zero = n * (width + 1)
    padding = np.where((offset == 0) & (column >= n), place_of_zero + 1, place_of_zero)
    to_tiles = np.where(in_band, column * (width + 1) + offset, padding)

    column, offset = np.indices((n, width + 1))
    tile, column_in_tile = np.divmod(column, side)
    to_band = (tile * 2 * side + column_in_tile + offset) * side + column_in_tile
    return side, to_tiles, to_band


@lru_cache(maxsize=16)
def _upper_triangle(rows: int, columns: int) -> np.ndarray:
    """Ones on and above the diagonal, and zeros below it."""
    return np.triu(np.ones((rows, columns)))
