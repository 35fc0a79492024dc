"""The factorization of a dense posterior precision H, with the methods of ``banded.Factor``."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import connected_components

from ...likelihoods.tied.together import Dense
from ..algebra.banded import NotPositiveDefinite, inverse_root

# With fewer random levels and departures of pooled groups, it does not pay to eliminate them first.
MANY = 200


class DenseFactor:
    """The Cholesky factor L of ``H = information + diag(prior)``.

    Raises ``NotPositiveDefinite``.
    """

    def __init__(self, information: np.ndarray, prior: np.ndarray) -> None:
        matrix = information.copy()
        matrix.flat[:: len(prior) + 1] += prior
        self._lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failed:
            raise NotPositiveDefinite
        self.log_determinant = 2 * float(np.log(self._lower.diagonal()).sum())
        if not np.isfinite(self.log_determinant):
            raise NotPositiveDefinite

    def solve(self, b: np.ndarray) -> np.ndarray:
        rows = b.reshape(-1, b.shape[-1])
        return lapack.dpotrs(self._lower, rows.T, lower=1)[0].T.reshape(b.shape)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        return blas.dtrsm(1.0, self._lower, z.T, lower=1, trans_a=1).T

    @cached_property
    def root(self) -> np.ndarray:
        """``L^-1``, so that the covariance is ``root.T @ root``."""
        return lapack.dtrtri(self._lower, lower=1)[0]

    @cached_property
    def selected_inverse(self) -> "Covariance":
        return Covariance(self.root)


class BlocksFactor:
    """A factorization that first eliminates the entries at the positions ``many``.

    They are random levels, or the departures of pooled groups. Each meets only a few of the others,
    such as the same level of the other log-hazards, so that they fall into small blocks. With
    ``R'R`` the inverse of those blocks, and ``W = R H[many, head]``, that leaves
    ``H[head, head] - W'W``.
    """

    def __init__(self, information: np.ndarray, prior: np.ndarray, many: np.ndarray) -> None:
        among_many = sparse.csr_array(information[np.ix_(many, many)])
        count, block_of = connected_components(among_many, directed=False)
        blocks = [many[block_of == block] for block in range(count)]
        roots, log_determinants = zip(
            *(inverse_root(information[np.ix_(b, b)] + np.diag(prior[b])) for b in blocks),
            strict=True,
        )
        self._many = np.concatenate(blocks)
        self._head = np.setdiff1d(np.arange(len(prior)), many)
        self._roots = sparse.block_diag(list(map(sparse.csr_array, roots)), "csr")
        of_head = information[:, self._head]
        self._white_cross = self._roots @ of_head[self._many]
        reduced = of_head[self._head] - self._white_cross.T @ self._white_cross
        self._of_head = DenseFactor(reduced, prior[self._head])
        self.log_determinant = self._of_head.log_determinant + sum(log_determinants)

    def _with_blocks(self, head: np.ndarray, white_blocks: np.ndarray | float) -> np.ndarray:
        """Whole rows: the head, and ``R'(white - W head)`` for the others."""
        rows = np.empty((len(head), len(self._head) + len(self._many)))
        rows[:, self._head] = head
        rows[:, self._many] = (white_blocks - head @ self._white_cross.T) @ self._roots
        return rows

    def solve(self, b: np.ndarray) -> np.ndarray:
        rows = b.reshape(-1, b.shape[-1])
        white_blocks = rows[:, self._many] @ self._roots.T
        head = self._of_head.solve(rows[:, self._head] - white_blocks @ self._white_cross)
        return self._with_blocks(head, white_blocks).reshape(b.shape)

    def correlate(self, z: np.ndarray) -> np.ndarray:
        return self._with_blocks(self._of_head.correlate(z[:, self._head]), z[:, self._many])

    @cached_property
    def selected_inverse(self) -> "Covariance":
        """What the head's covariance implies for all, plus that of the blocks given the head."""
        given_head = _GivenHead(self._many, sparse.coo_array(self._roots.T @ self._roots))
        return Covariance(self._with_blocks(self._of_head.root, 0.0), given_head)


class _GivenHead(NamedTuple):
    """The ``covariance`` of the entries at some ``positions``, given all the others."""

    positions: np.ndarray
    covariance: sparse.coo_array


class Covariance:
    """``H^-1``, as ``root.T @ root`` plus any part that is ``given_head``.

    The choice of rho mostly needs only its diagonal, which is much cheaper than the whole.
    """

    def __init__(self, root: np.ndarray, given_head: _GivenHead | None = None) -> None:
        self._root = root
        self._given_head = given_head

    @cached_property
    def variances(self) -> np.ndarray:
        variances = np.einsum("ij,ij->j", self._root, self._root)
        if self._given_head is not None:
            variances[self._given_head.positions] += self._given_head.covariance.diagonal()
        return variances

    @cached_property
    def matrix(self) -> np.ndarray:
        matrix = self._root.T @ self._root
        if self._given_head is not None:
            positions, covariance = self._given_head
            matrix[positions[covariance.row], positions[covariance.col]] += covariance.data
        return matrix

    def trace_with(self, other: Dense) -> float:
        return float(np.vdot(self.matrix, other.matrix))


def factorize(
    information: np.ndarray, prior: np.ndarray, many: np.ndarray
) -> DenseFactor | BlocksFactor:
    """The faster of the two. ``many`` is as for ``BlocksFactor``."""
    if len(many) < MANY:
        return DenseFactor(information, prior)
    return BlocksFactor(information, prior, many)
