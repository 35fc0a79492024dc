"""Compact storage for the symmetric matrices of a fit, such as its information.

A B-spline overlaps only its neighbours, so the block of the surface's n coefficients is banded: it
is 0 more than ``width`` places from the diagonal. The other coefficients, such as the effects of
covariates, add a dense border to it. ``inference/algebra`` factorizes these matrices.

A *band* is an array of shape (n, width + 1) whose entry [j, d] is the matrix's [j + d, j], so its
column 0 is the diagonal. Its transpose is LAPACK's lower band storage.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, block_diag


class Bordered(NamedTuple):
    """The symmetric matrix ``[[band, cross], [cross', corner]]``.

    Its first n rows belong to spline coefficients, and its last p, the border, to the others.
    """

    band: np.ndarray  # (n, width + 1)
    cross: np.ndarray  # (n, p)
    corner: np.ndarray  # (p, p)

    def copy(self) -> "Bordered":
        return Bordered(np.copy(self.band), np.copy(self.cross), np.copy(self.corner))

    @classmethod
    def of(cls, dense: np.ndarray, n: int, width: int) -> "Bordered":
        """Split a full matrix whose first ``n`` rows and columns are banded with this ``width``."""
        return cls(band=to_band(dense[:n, :n], width), cross=dense[:n, n:], corner=dense[n:, n:])

    def dense(self) -> np.ndarray:
        """The full matrix, (n + p, n + p)."""
        return np.block([[to_dense(self.band), self.cross], [self.cross.T, self.corner]])

    @property
    def border_diagonal(self) -> np.ndarray:
        """The last p entries of the diagonal."""
        return self.corner.diagonal()

    def add_to_border(self, diagonal: np.ndarray) -> None:
        """Add to the last p entries of the diagonal, in place."""
        self.corner.flat[:: len(diagonal) + 1] += diagonal

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with the vector ``x``, (n + p,)."""
        splines, border = np.split(x, [len(self.band)])
        width = self.band.shape[1] - 1
        band_product = blas.dsbmv(width, 1.0, self.band.T, splines, lower=1)
        spline_rows = band_product + self.cross @ border
        border_rows = splines @ self.cross + self.corner @ border
        return np.append(spline_rows, border_rows)

    def trace_with(self, other: "Bordered") -> float:
        """The trace of the product with a matrix of the same shape.

        For symmetric matrices, ``trace(A B)`` is the sum of ``A * B``. So what is stored for only
        one side of the diagonal counts twice, and the band's diagonal is then taken off once.
        """
        one_side = np.vdot(self.band, other.band) + np.vdot(self.cross, other.cross)
        diagonal = self.band[:, 0] @ other.band[:, 0]
        return float(2 * one_side - diagonal + np.vdot(self.corner, other.corner))


class Arrow(NamedTuple):
    """The symmetric matrix of partially pooled groups, with the methods of ``Bordered``.

    The ``head`` belongs to the h parameters that the groups share. Each group's m departures meet
    the head but not another group's, which gives the matrix the shape of an arrow::

        head      cross[0]'   cross[1]'
        cross[0]  blocks[0]   0
        cross[1]  0           blocks[1]

    The border is all that follows the head's band.
    """

    head: Bordered
    cross: np.ndarray  # (groups, m, h)
    blocks: np.ndarray  # (groups, m, m)

    def copy(self) -> "Arrow":
        """A copy to which a penalty can be added. That leaves ``cross`` alone, so it is shared."""
        return Arrow(self.head.copy(), self.cross, self.blocks.copy())

    @property
    def band(self) -> np.ndarray:
        return self.head.band

    def dense(self) -> np.ndarray:
        cross = self.cross.reshape(-1, self.cross.shape[-1])
        return np.block([[self.head.dense(), cross.T], [cross, block_diag(*self.blocks)]])

    def _block_diagonals(self) -> np.ndarray:
        """A writable view of each block's diagonal, (groups, m)."""
        return np.einsum("gii->gi", self.blocks)

    @property
    def border_diagonal(self) -> np.ndarray:
        return np.append(self.head.border_diagonal, self._block_diagonals())

    def add_to_border(self, diagonal: np.ndarray) -> None:
        for_head, for_blocks = np.split(diagonal, [len(self.head.corner)])
        self.head.add_to_border(for_head)
        self._block_diagonals()[:] += for_blocks.reshape(len(self.blocks), -1)

    def times(self, x: np.ndarray) -> np.ndarray:
        common, departures = np.split(x, [self.cross.shape[-1]])
        by_group = departures.reshape(len(self.blocks), -1)
        head_rows = self.head.times(common) + np.tensordot(by_group, self.cross, 2)
        group_rows = self.cross @ common + np.vecdot(self.blocks, by_group[:, None])
        return np.append(head_rows, group_rows)

    def trace_with(self, other: "Arrow") -> float:
        of_groups = 2 * np.vdot(self.cross, other.cross) + np.vdot(self.blocks, other.blocks)
        return self.head.trace_with(other.head) + float(of_groups)


class _Positions(NamedTuple):
    """Where each entry of a band lies in the flattened full matrix. Each has the band's shape."""

    below: np.ndarray  # in the lower triangle
    above: np.ndarray  # its mirror image in the upper triangle
    inside: np.ndarray  # False for the band's last entries, which would lie beyond row n


@lru_cache(maxsize=16)
def _positions(n: int, width: int) -> _Positions:
    column, offset = np.indices((n, width + 1))
    inside = column + offset < n
    row = np.where(inside, column + offset, column)
    return _Positions(below=row * n + column, above=column * n + row, inside=inside)


def to_band(dense: np.ndarray, width: int) -> np.ndarray:
    """The band of a symmetric matrix. Its entries beyond the matrix's last row are 0."""
    positions = _positions(len(dense), width)
    return dense.take(positions.above) * positions.inside


def to_dense(band: np.ndarray, *, symmetric: bool = True) -> np.ndarray:
    """A band as a full matrix, or with ``symmetric=False`` as a lower triangular one."""
    n = len(band)
    below, above, inside = _positions(n, band.shape[1] - 1)
    dense = np.zeros(n * n)
    dense[below[inside]] = band[inside]
    if symmetric:
        dense[above[inside]] = band[inside]
    return dense.reshape(n, n)
