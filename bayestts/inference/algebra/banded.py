"""Factorizations of matrices that are banded but for a border and a few dense directions."""

from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from ...terms.bands import Arrow, Bordered, to_dense


class NotPositiveDefinite(ArithmeticError):
    """The data and the prior leave some direction without information."""


@lru_cache(maxsize=16)
def _tiling(n: int, width: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Cut a band into square tiles of side m, on and just below the diagonal.

    Returns m; the index that gathers tiles (count, 2m, m) from the flat band followed by a 0
    and a 1 (for the identity that pads the last tile); and the index that gathers the band back.
    """
    m = min(n, max(width, 24))
    count = -(-n // m)
    tile, below, across = np.indices((count, 2 * m, m))
    column, offset = tile * m + across, below - across
    real = (offset >= 0) & (offset <= width) & (column + offset < n)
    padding = n * (width + 1) + ((offset == 0) & (column >= n))
    gather = np.where(real, column * (width + 1) + offset, padding)
    column, offset = np.indices((n, width + 1))
    return m, gather, (column // m * 2 * m + column % m + offset) * m + column % m


class Factor:
    """A factorization of a ``Bordered`` matrix plus ``directions @ diag(signs) @ directions.T``.

    The band gets a Cholesky factor L. The directions are a correction of low rank, which makes the
    top block ``L (I + Q (values - 1) Q') L'`` for a thin orthonormal Q. The border is eliminated
    through its Schur complement.
    """

    def __init__(
        self, matrix: Bordered, extra: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.n, self.p = matrix.cross.shape
        self._lower, failed = lapack.dpbtrf(matrix.band.T, lower=1)
        if failed:
            raise NotPositiveDefinite
        self._q, self._values = np.empty((self.n, 0)), np.empty(0)
        if extra is not None:
            self._correct(*extra)
        self.log_determinant = float(2 * np.log(self._lower[0]).sum() + np.log(self._values).sum())
        if self.p:
            self._ratio = self._back(self._triangular(matrix.cross, "N"), -1.0)
            self._root, more = _inverse_root(matrix.corner, matrix.cross.T @ self._ratio)
            self.log_determinant += more
        if not np.isfinite(self.log_determinant):
            raise NotPositiveDefinite

    def _correct(self, directions: np.ndarray, signs: np.ndarray) -> None:
        packed, tau, _, _ = lapack.dgeqrf(self._triangular(directions, "N"))
        q = lapack.dorgqr(packed[:, : len(tau)], tau)[0]
        r = packed[: len(tau)] * _upper(len(tau), len(signs))
        values, vectors, failed = lapack.dsyev((r * signs) @ r.T)
        if failed or not values[0] > 1e-13 - 1:
            raise NotPositiveDefinite
        self._q, self._values = q @ vectors, values + 1

    def _triangular(self, b: np.ndarray, transpose: str) -> np.ndarray:
        return lapack.dtbtrs(self._lower, b, uplo="L", trans=transpose)[0]

    def _back(self, z: np.ndarray, power: float) -> np.ndarray:
        if self._values.size:
            z = z + (self._q * (self._values**power - 1)) @ (self._q.T @ z)
        return self._triangular(z, "T")

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The inverse times each vector along the last axis of ``b``."""
        rows = b.reshape(-1, self.n + self.p)
        top = self._back(self._triangular(rows[:, : self.n].T, "N"), -1.0).T
        if self.p:
            reduced = rows[:, self.n :] - rows[:, : self.n] @ self._ratio
            top = self._with_border(top, reduced @ self._root.T)
        return top.reshape(b.shape)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        """Turn rows of standard normals into rows whose covariance is the inverse."""
        top = self._back(z[:, : self.n].T, -0.5).T
        return self._with_border(top, z[:, self.n :]) if self.p else top

    def _with_border(self, top: np.ndarray, white: np.ndarray) -> np.ndarray:
        border = white @ self._root
        return np.hstack([top - border @ self._ratio.T, border])

    def _correction(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The inverse: ``first @ second.T`` to add to that of ``L L'``, and the border."""
        y = self._triangular(self._q, "T") if self._values.size else self._q
        if not self.p:
            return y * (1 / self._values - 1), y, np.empty((self.n, 0)), np.empty((0, 0))
        w = self._ratio @ self._root.T
        first = np.hstack([y * (1 / self._values - 1), w])
        return first, np.hstack([y, w]), -w @ self._root, self._root.T @ self._root

    def inverse(self) -> np.ndarray:
        """The whole inverse."""
        upper = lapack.dpotri(to_dense(self._lower.T, symmetric=False).T, overwrite_c=1)[0]
        first, second, cross, corner = self._correction()
        top = upper + upper.T - np.diag(upper.diagonal()) + first @ second.T
        return np.block([[top, cross], [cross.T, corner]])

    @cached_property
    def selected_inverse(self) -> Bordered:
        """The inverse inside the band and the border, by Takahashi's recurrence on tiles."""
        m, gather, scatter = _tiling(self.n, len(self._lower) - 1)
        tiles = np.append(self._lower.T, (0.0, 1.0)).take(gather)
        following = np.zeros((m, m))
        for tile in tiles[::-1]:
            inverse = lapack.dtrtri(tile[:m].T)[0]  # of the diagonal tile, transposed
            ratio = tile[m:] @ inverse.T
            tile[m:] = -following @ ratio
            tile[:m] = following = inverse @ inverse.T - ratio.T @ tile[m:]
        first, second, cross, corner = self._correction()
        if first.size:
            padded = np.zeros((2, (len(tiles) + 1) * m, first.shape[1]))
            padded[:, : self.n] = first, second
            left, right = padded.reshape(2, len(tiles) + 1, m, -1)
            tiles += np.concatenate([left[:-1], left[1:]], axis=1) @ right[:-1].mT
        return Bordered(tiles.take(scatter), cross, corner)


class ArrowFactor:
    """The same for an ``Arrow``. Its blocks are eliminated first, so the cost is linear in them."""

    def __init__(self, matrix: Arrow, extra: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        roots, logs = zip(*(_inverse_root(block, 0.0) for block in matrix.blocks), strict=True)
        self._roots, n = np.array(roots), len(matrix.band)
        self._white = (self._roots @ matrix.cross).reshape(-1, matrix.cross.shape[-1])
        removed = Bordered.of(self._white.T @ self._white, n, n - 1)
        self._head = Factor(Bordered(*map(np.subtract, matrix.head, removed)), extra)
        self.log_determinant = self._head.log_determinant + sum(logs)

    def _by_block(self, rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        blocks = rows.reshape(len(rows), *matrices.shape[:2]).swapaxes(0, 1)
        return (blocks @ matrices).swapaxes(0, 1).reshape(rows.shape)

    def _with_blocks(self, head: np.ndarray, white: np.ndarray) -> np.ndarray:
        return np.hstack([head, self._by_block(white - head @ self._white.T, self._roots)])

    def solve(self, b: np.ndarray) -> np.ndarray:
        head, rest = np.hsplit(b.reshape(-1, b.shape[-1]), [self._white.shape[1]])
        white = self._by_block(rest, self._roots.mT)
        head = self._head.solve(head - white @ self._white)
        return self._with_blocks(head, white).reshape(b.shape)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        head, rest = np.hsplit(z, [self._white.shape[1]])
        return self._with_blocks(self._head.correlate(head), rest)

    @cached_property
    def selected_inverse(self) -> Arrow:
        head, n = self._head.inverse(), self._head.n
        ratio = self._roots.mT @ self._white.reshape(*self._roots.shape[:2], -1)
        cross = -ratio @ head
        blocks = self._roots.mT @ self._roots - cross @ ratio.mT
        return Arrow(Bordered.of(head, n, n - 1), cross, blocks)


class LevelsFactor:
    """The same where the parameters at ``place``, such as random intercepts, do not meet each
    other. They are eliminated first, so the cost is linear in them.
    """

    def __init__(
        self, matrix: Bordered, extra: tuple[np.ndarray, np.ndarray] | None, place: slice
    ) -> None:
        self._n, self._width = len(matrix.band), matrix.band.shape[1] - 1
        self._place, own = place, np.arange(place.start, place.stop) - self._n
        others = np.delete(np.arange(len(matrix.corner)), own)
        diagonal = matrix.border_diagonal[own]
        if not (diagonal > 0).all():
            raise NotPositiveDefinite
        self._roots = diagonal**-0.5
        cross = np.vstack([matrix.cross[:, own], matrix.corner[np.ix_(others, own)]])
        self._white = (cross * self._roots).T
        head = Bordered(matrix.band, matrix.cross[:, others], matrix.corner[np.ix_(others, others)])
        left = head.dense() - self._white.T @ self._white
        self._head = Factor(Bordered.of(left, self._n, self._n - 1), extra)
        self.log_determinant = self._head.log_determinant + float(np.log(diagonal).sum())

    def _with_levels(self, head: np.ndarray, white: np.ndarray | int) -> np.ndarray:
        before, after = np.split(head, [self._place.start], axis=-1)
        return np.concatenate([before, (white - head @ self._white.T) * self._roots, after], -1)

    def solve(self, b: np.ndarray) -> np.ndarray:
        white = b[..., self._place] * self._roots
        head = self._head.solve(np.delete(b, self._place, axis=-1) - white @ self._white)
        return self._with_levels(head, white)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        head = self._head.correlate(np.delete(z, self._place, axis=-1))
        return self._with_levels(head, z[:, self._place])

    def inverse(self) -> np.ndarray:
        whole = self._with_levels(self._with_levels(self._head.inverse(), 0).T, 0)
        np.einsum("ii->i", whole)[self._place] += self._roots**2
        return whole

    @cached_property
    def selected_inverse(self) -> Bordered:
        return Bordered.of(self.inverse(), self._n, self._width)


def _inverse_root(matrix: np.ndarray, removed: np.ndarray | float) -> tuple[np.ndarray, float]:
    """The inverse of the Cholesky factor of ``matrix - removed``, and its log-determinant."""
    lower, failed = lapack.dpotrf(matrix - removed, lower=1)
    if failed or not (lower.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all():
        raise NotPositiveDefinite
    return lapack.dtrtri(lower, lower=1)[0], 2 * float(np.log(lower.diagonal()).sum())


@lru_cache(maxsize=16)
def _upper(rows: int, columns: int) -> np.ndarray:
    return np.triu(np.ones((rows, columns)))
