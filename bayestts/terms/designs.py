"""A surface on a grid of bins: products with its design matrix B, in array form (GLAM)."""

from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from .bands import to_band, to_dense
from .surfaces import Sum, Surface, Tensor


def like(values: np.ndarray, constants: Any) -> Any:
    """``constants`` in single precision if ``values`` are, so that their products stay in it."""
    return constants.astype(np.float32, copy=False) if values.dtype == np.float32 else constants


class TensorDesign:
    """``B = Bs (x) Bu``, which is never formed. ``width`` is the half-width of ``B'WB + P``."""

    def __init__(self, surface: Tensor, u: np.ndarray, s: np.ndarray) -> None:
        self.surface = surface
        self.bu, self.bs = surface.u.basis(u), surface.s.basis(s)
        sides = [(surface.u, self.bu), (surface.s, self.bs)]
        (outer, b_outer), (inner, b_inner) = sides[::-1] if surface.flipped else sides
        self._outer = _row_tensor(b_outer, range(outer.degree + 1))
        self._inner = _row_tensor(b_inner, range(-inner.degree, inner.degree + 1))
        self._pattern = outer.size, outer.degree, inner.size, inner.degree
        reach = max(outer.degree * inner.size + inner.degree, outer.order * inner.size)
        self.width = min(reach, surface.size - 1)

    def width_with(self, cu: np.ndarray, cs: np.ndarray) -> int:
        """The half-width when bins are added up by the composition matrices ``cu`` and ``cs``."""
        spans = []
        for touched in (cu @ self.bu > 0, cs @ self.bs > 0):
            spans.append(int(touched.sum(axis=1).max()) - 1)
        outer, inner = spans[::-1] if self.surface.flipped else spans
        return min(max(self.width, outer * self._pattern[2] + inner), self.surface.size - 1)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """``B x``: (..., size) to (..., u, s)."""
        along_u = like(vectors, self.bu) @ self.surface.unflatten(vectors)
        return by_rows(along_u, self.bs.T)

    def transposed(self, grids: np.ndarray) -> np.ndarray:
        """``B'y``: (..., u, s) to (..., size)."""
        return self.surface.flatten(like(grids, self.bu).T @ by_rows(grids, self.bs))

    def gram(self, weights: np.ndarray, width: int) -> np.ndarray:
        """The band of ``B'WB``."""
        source, target, _ = _band_index(*self._pattern, width)
        products = self._outer.T @ ((weights.T if self.surface.flipped else weights) @ self._inner)
        band = np.zeros(self.surface.size * (width + 1))
        band[target] = products.take(source)
        return band.reshape(-1, width + 1)

    def variance(self, band: np.ndarray) -> np.ndarray:
        """The diagonal of ``B V B'`` on the grid, from the band of V."""
        source, target, count = _band_index(*self._pattern, band.shape[1] - 1)
        arranged = np.zeros(self._outer.shape[1] * self._inner.shape[1])
        arranged[source] = band.take(target) * count
        grid = self._outer @ arranged.reshape(self._outer.shape[1], -1) @ self._inner.T
        return grid.T if self.surface.flipped else grid

    def gram_of_rows(self, blocks: np.ndarray) -> np.ndarray:
        """``B'WB`` in full, where W has one of the ``blocks`` (u, s, s) for each row of u."""
        pairs, flatten = self.bu[:, :, None] * self.bu[:, None], self.surface.flatten
        products = np.tensordot(pairs, self.bs.T @ blocks @ self.bs, (0, 0))
        return flatten(flatten(products.swapaxes(1, 2)).transpose(2, 0, 1))

    def group_sums(self, weights: np.ndarray, cu: np.ndarray, cs: np.ndarray) -> np.ndarray:
        """Weighted sums of the rows of B within groups: (u groups, s groups, size)."""
        along_u = (cu[:, None, :] * self.bu.T) @ weights
        return self.surface.flatten((along_u[:, None] * cs[:, None, :]) @ self.bs)

    def spread(self, vectors: np.ndarray, cu: np.ndarray, cs: np.ndarray) -> np.ndarray:
        """``B x`` where each group of bins has its own x: the transpose of ``group_sums``."""
        along_s = (self.surface.unflatten(vectors) @ self.bs.T * cs[:, None, :]).sum(axis=1)
        return ((cu[:, :, None] * self.bu) @ along_s).sum(axis=0)


def by_rows(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``stack @ matrix`` as one product, which is far faster than one for each of the stack."""
    rows = stack.reshape(prod(stack.shape[:-1]), len(matrix)) @ like(stack, matrix)
    return rows.reshape(*stack.shape[:-1], matrix.shape[1])


def _row_tensor(basis: np.ndarray, offsets: range) -> np.ndarray:
    """Products of each spline with its neighbours, the only ones that it overlaps."""
    size, reach = basis.shape[1], offsets[-1]
    padded = np.zeros((len(basis), size + 2 * reach))
    padded[:, reach : reach + size] = basis
    return np.hstack([basis * padded[:, reach + k : reach + k + size] for k in offsets])


@lru_cache(maxsize=32)
def _band_index(
    outer: int, outer_degree: int, inner: int, inner_degree: int, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matching places in the row tensors' product and in the band, and each one's multiplicity."""
    a, i, b, j = np.indices((outer_degree + 1, outer, 2 * inner_degree + 1, inner))
    b = b - inner_degree
    offset = a * inner + b
    real = (i + a < outer) & (j + b >= 0) & (j + b < inner) & (offset >= 0)
    target = (i * inner + j) * (width + 1) + offset
    return np.flatnonzero(real), target[real], 1.0 + (offset[real] > 0)


class DenseDesign:
    """The same products for a sum of curves, whose few columns are held as they are."""

    def __init__(self, surface: Sum, u: np.ndarray, s: np.ndarray) -> None:
        self.surface = surface
        self.rows = surface.rows(u[:, None], s)
        self._matrix = self.rows.reshape(-1, surface.size)
        self.width = surface.size - 1

    def width_with(self, cu: np.ndarray, cs: np.ndarray) -> int:
        return self.width

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return by_rows(vectors, self._matrix.T).reshape(*vectors.shape[:-1], *self.rows.shape[:2])

    def transposed(self, grids: np.ndarray) -> np.ndarray:
        return by_rows(grids.reshape(*grids.shape[:-2], len(self._matrix)), self._matrix)

    def gram(self, weights: np.ndarray, width: int) -> np.ndarray:
        return to_band((self._matrix.T * weights.ravel()) @ self._matrix, width)

    def variance(self, band: np.ndarray) -> np.ndarray:
        return np.vecdot(self.rows @ to_dense(band), self.rows)

    def group_sums(self, weights: np.ndarray, cu: np.ndarray, cs: np.ndarray) -> np.ndarray:
        return cs @ np.tensordot(cu, weights[..., None] * self.rows, 1)

    def spread(self, vectors: np.ndarray, cu: np.ndarray, cs: np.ndarray) -> np.ndarray:
        return np.vecdot(np.tensordot(cu.T, cs.T @ vectors, 1), self.rows)


GridDesign = TensorDesign | DenseDesign


def make_design(surface: Surface, u: np.ndarray, s: np.ndarray) -> GridDesign:
    """The surface's design at the bin midpoints ``u`` and ``s``."""
    if isinstance(surface, Tensor):
        return TensorDesign(surface, u, s)
    return DenseDesign(surface, u, s)
