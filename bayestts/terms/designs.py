"""Products with the design matrix B of a surface on a grid of bins.

B has a row for each bin (u, s) and a column for each coefficient. A fit needs only a few products
with it: the log-hazard ``B x``, the score ``B'y``, the information ``B'WB`` and the variances
``diag(B V B')``. For a tensor product these follow from the two axes' small bases, without forming
B. That is the array algebra, or GLAM, of Currie, Durban and Eilers (2006).

Where only sums of bins are observed, as in the PCLM, the *composition matrices* ``cu``
(u groups, u bins) and ``cs`` (s groups, s bins) give the share of each bin that is in each group.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .bands import to_band, to_dense
from .surfaces import Sum, Surface, Tensor

T = TypeVar("T")
Constants = TypeVar("Constants", np.ndarray, sparse.csr_array)


def like(values: np.ndarray, constants: Constants) -> Constants:
    """``constants`` in single precision if ``values`` are, so that their products stay in it."""
    if values.dtype == np.float32:
        return constants.astype(np.float32, copy=False)
    return constants


def by_rows(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``stack @ matrix`` as one product, which is far faster than one for each of the stack."""
    leading = stack.shape[:-1]
    rows = stack.reshape(prod(leading), len(matrix)) @ like(stack, matrix)
    return rows.reshape(*leading, matrix.shape[1])


class _Layout(NamedTuple):
    """The sizes and degrees of a tensor's two axes, in the order of a coefficient vector.

    The *inner* axis changes fastest: spline i of the outer axis and spline j of the inner one have
    the coefficient ``i * inner_size + j``.
    """

    outer_size: int
    outer_degree: int
    inner_size: int
    inner_degree: int


class TensorDesign:
    """The design of the surface ``Bu A Bs'``, whose B is the Kronecker product of the two bases.

    ``bu`` is Bu (u bins, u splines), and ``bs`` is Bs (s bins, s splines). ``width`` is how far
    from the diagonal the penalized information ``B'WB + P`` reaches.
    """

    def __init__(self, surface: Tensor, u: np.ndarray, s: np.ndarray) -> None:
        self.surface = surface
        self.bu = surface.u.basis(u)
        self.bs = surface.s.basis(s)
        outer, inner = self._outer_first(surface.u, surface.s)
        outer_basis, inner_basis = self._outer_first(self.bu, self.bs)
        self._layout = _Layout(outer.size, outer.degree, inner.size, inner.degree)
        # Only the lower triangle of B'WB is needed, so the outer offsets are never negative.
        self._outer_pairs = _row_tensor(outer_basis, range(outer.degree + 1))
        self._inner_pairs = _row_tensor(inner_basis, range(-inner.degree, inner.degree + 1))

        reach_of_splines = outer.degree * inner.size + inner.degree
        reach_of_penalty = outer.order * inner.size
        self.width = min(max(reach_of_splines, reach_of_penalty), surface.size - 1)

    def _outer_first(self, of_u: T, of_s: T) -> tuple[T, T]:
        """Put two things that belong to u and s in the order (outer axis, inner axis)."""
        return (of_s, of_u) if self.surface.flipped else (of_u, of_s)

    def width_with(self, cu: np.ndarray, cs: np.ndarray) -> int:
        """``width`` when only groups of bins are observed, which ties all splines in a group."""
        outer_reach, inner_reach = self._outer_first(
            _reach_within_groups(cu, self.bu), _reach_within_groups(cs, self.bs)
        )
        reach = outer_reach * self._layout.inner_size + inner_reach
        return min(max(self.width, reach), self.surface.size - 1)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """``B x``, as ``Bu A Bs'``: from (..., size) to (..., u, s)."""
        along_u = like(vectors, self.bu) @ self.surface.unflatten(vectors)
        return by_rows(along_u, self.bs.T)

    def transposed(self, grids: np.ndarray) -> np.ndarray:
        """``B'y``, as ``Bu' Y Bs``: from (..., u, s) to (..., size)."""
        return self.surface.flatten(like(grids, self.bu).T @ by_rows(grids, self.bs))

    def gram(self, weights: np.ndarray, width: int) -> np.ndarray:
        """The band of ``B'WB``, where the diagonal of W has the ``weights`` (u, s).

        The entry between the coefficients (i, j) and (k, l) is the sum over all bins (u, s) of
        ``Bu[u, i] Bu[u, k] weights[u, s] Bs[s, j] Bs[s, l]``. So all entries come from one product
        of the weights with the two row tensors, and need only be moved to their places.
        """
        index = _band_index(self._layout, width)
        outer_by_inner = weights.T if self.surface.flipped else weights
        products = self._outer_pairs.T @ (outer_by_inner @ self._inner_pairs)
        band = np.zeros(self.surface.size * (width + 1))
        band[index.in_band] = products.take(index.in_products)
        return band.reshape(-1, width + 1)

    def variance(self, band: np.ndarray) -> np.ndarray:
        """The diagonal of ``B V B'`` as a grid (u, s), from the band of the covariance V.

        This is ``gram`` in reverse. The entries of V outside the band do not matter, since no bin
        has two splines that are so far apart.
        """
        index = _band_index(self._layout, band.shape[1] - 1)
        shape = (self._outer_pairs.shape[1], self._inner_pairs.shape[1])
        covariances = np.zeros(prod(shape))
        covariances[index.in_products] = band.take(index.in_band) * index.multiplicity
        outer_by_inner = self._outer_pairs @ covariances.reshape(shape) @ self._inner_pairs.T
        return outer_by_inner.T if self.surface.flipped else outer_by_inner

    def gram_of_rows(self, blocks: np.ndarray, other: "TensorDesign") -> np.ndarray:
        """``B'WC`` in full, where C is the ``other``'s design on the same grid, and W is block
        diagonal, with one of the ``blocks`` (u, s, s) for each u.

        The entry between the coefficients (i, j) and (k, l) is the sum over u of
        ``Bu[u, i] Cu[u, k] (Bs' blocks[u] Cs)[j, l]``.
        """
        u_pairs = self.bu[:, :, None] * other.bu[:, None]  # (u, i, k)
        s_pairs = self.bs.T @ blocks @ other.bs  # (u, j, l)
        products = np.tensordot(u_pairs, s_pairs, (0, 0)).swapaxes(1, 2)  # (i, j, k, l)
        half_flat = other.surface.flatten(products).transpose(2, 0, 1)  # (other's size, i, j)
        return self.surface.flatten(half_flat).T

    def group_sums(self, weights: np.ndarray, cu: np.ndarray, cs: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows of B in each group: (u groups, s groups, size).

        For the group (g, h) it is the sum over bins of ``cu[g, u] cs[h, s] weights[u, s] B[u, s]``.
        """
        over_u = (cu[:, None, :] * self.bu.T) @ weights  # (u groups, u splines, s bins)
        over_both = (over_u[:, None] * cs[:, None, :]) @ self.bs
        return self.surface.flatten(over_both)

    def spread(self, vectors: np.ndarray, cu: np.ndarray, cs: np.ndarray) -> np.ndarray:
        """``B x`` as a grid (u, s), where each group of bins has its own x.

        ``vectors`` is (u groups, s groups, size). A bin that lies in several groups takes its
        share of each. This is the transpose of ``group_sums``.
        """
        at_s = self.surface.unflatten(vectors) @ self.bs.T
        by_u_group = (at_s * cs[:, None, :]).sum(axis=1)  # (u groups, u splines, s bins)
        return ((cu[:, :, None] * self.bu) @ by_u_group).sum(axis=0)


def _reach_within_groups(composition: np.ndarray, basis: np.ndarray) -> int:
    """How many places apart two splines of one axis can be that bear on the same group."""
    bears_on_group = composition @ basis > 0  # (groups, splines)
    return int(bears_on_group.sum(axis=1).max()) - 1


def _row_tensor(basis: np.ndarray, offsets: range) -> np.ndarray:
    """The products of each spline with its neighbours, the only splines that it overlaps.

    For each of the ``offsets`` k in turn there are the columns ``basis[:, i] * basis[:, i + k]``,
    which are 0 where spline i + k does not exist. The result is (bins, offsets * splines).
    """
    size = basis.shape[1]
    margin = offsets[-1]
    padded = np.zeros((len(basis), size + 2 * margin))
    padded[:, margin : margin + size] = basis
    return np.hstack([basis * padded[:, margin + k : margin + k + size] for k in offsets])


class _BandIndex(NamedTuple):
    """Where each entry of the lower triangle of ``B'WB`` lies in two flattened arrays."""

    in_products: np.ndarray  # in the product of the outer and the inner row tensor
    in_band: np.ndarray
    multiplicity: np.ndarray  # how often the full matrix has it: 1 on the diagonal, otherwise 2


@lru_cache(maxsize=32)
def _band_index(layout: _Layout, width: int) -> _BandIndex:
    """Match the product of the row tensors with a band of this ``width``.

    Each entry of the product pairs the coefficient (i, j) with (i + outer_step, j + inner_step).
    """
    outer_size, outer_degree, inner_size, inner_degree = layout
    shape = (outer_degree + 1, outer_size, 2 * inner_degree + 1, inner_size)
    outer_step, i, inner_place, j = np.indices(shape)
    inner_step = inner_place - inner_degree

    column = i * inner_size + j
    below_diagonal = outer_step * inner_size + inner_step
    exists = (i + outer_step < outer_size) & (j + inner_step >= 0) & (j + inner_step < inner_size)
    is_stored = exists & (below_diagonal >= 0)
    return _BandIndex(
        in_products=np.flatnonzero(is_stored),
        in_band=(column * (width + 1) + below_diagonal)[is_stored],
        multiplicity=np.where(below_diagonal[is_stored] > 0, 2.0, 1.0),
    )


class DenseDesign:
    """The products of ``TensorDesign``, for a surface that is a sum of curves.

    Such a surface has few coefficients, so B is held as it is: ``rows`` is (u, s, size). Every
    coefficient may meet every other, so the band is the whole matrix.
    """

    def __init__(self, surface: Sum, u: np.ndarray, s: np.ndarray) -> None:
        self.surface = surface
        self.rows = surface.rows(u[:, None], s)
        self._matrix = self.rows.reshape(-1, surface.size)  # (bins, size)
        self.width = surface.size - 1

    def width_with(self, cu: np.ndarray, cs: np.ndarray) -> int:
        return self.width

    def times(self, vectors: np.ndarray) -> np.ndarray:
        by_bin = by_rows(vectors, self._matrix.T)
        return by_bin.reshape(*vectors.shape[:-1], *self.rows.shape[:2])

    def transposed(self, grids: np.ndarray) -> np.ndarray:
        by_bin = grids.reshape(*grids.shape[:-2], len(self._matrix))
        return by_rows(by_bin, self._matrix)

    def gram(self, weights: np.ndarray, width: int) -> np.ndarray:
        return to_band((self._matrix.T * weights.ravel()) @ self._matrix, width)

    def variance(self, band: np.ndarray) -> np.ndarray:
        return np.vecdot(self.rows @ to_dense(band), self.rows)

    def group_sums(self, weights: np.ndarray, cu: np.ndarray, cs: np.ndarray) -> np.ndarray:
        over_u = np.tensordot(cu, weights[..., None] * self.rows, 1)  # (u groups, s bins, size)
        return cs @ over_u

    def spread(self, vectors: np.ndarray, cu: np.ndarray, cs: np.ndarray) -> np.ndarray:
        vector_of_bin = np.tensordot(cu.T, cs.T @ vectors, 1)  # (u, s, size)
        return np.vecdot(vector_of_bin, self.rows)


GridDesign = TensorDesign | DenseDesign


def make_design(surface: Surface, u: np.ndarray, s: np.ndarray) -> GridDesign:
    """The surface's design at the bin midpoints ``u`` and ``s``."""
    if isinstance(surface, Tensor):
        return TensorDesign(surface, u, s)
    return DenseDesign(surface, u, s)
