"""The baseline log-hazard over the two time scales, with its random-walk penalties.

A ``Tensor`` may have any smooth shape, and a ``Sum`` is one of three simpler ones. Both have the
same methods, which ``Tensor`` documents. A model with one time scale is a ``Tensor`` whose other
axis is ``FLAT``.

A surface has a penalty ``P_k`` and a smoothing parameter ``rho_k`` for each of its ``axes``. In its
*eigenbasis* all the penalties are diagonal at once, so the prior's entries there are independent,
with the precisions ``rho @ eigenvalues``. The solver and the PyMC graphs both read that from here.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .._saved_names import saved_as
from .basis import FLAT, Axis, Walk

KINDS = ("tensor", "additive", "two_way", "varying")


class PenaltyEntries(NamedTuple):
    """The entries of the penalties' lower triangles, at the places where any of them is not 0.

    ``band[columns, offsets] += rho @ values`` adds the whole penalty to a band: see ``bands``.
    """

    columns: np.ndarray  # (entries,)
    offsets: np.ndarray  # (entries,) how far below the diagonal
    values: np.ndarray  # (penalties, entries)


@saved_as("Tensor")
@dataclass(frozen=True)
class Tensor:
    """The tensor product ``Bu A Bs'``, with the penalty ``rho_u |Du A|^2 + rho_s |A Ds'|^2``.

    Bu and Bs are the axes' B-splines, Du and Ds their matrices of differences, and A is the array
    of coefficients (u splines, s splines). With Vu and Vs the eigenvectors of the axes' penalties,
    the entries in the eigenbasis are ``Vu' A Vs``, and entry (i, j) has the prior precision
    ``rho_u * u's eigenvalue i + rho_s * s's eigenvalue j``.

    A coefficient vector is A flattened so that its shorter axis changes fastest.
    """

    u: Axis
    s: Axis
    kind = "tensor"

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of A."""
        return self.u.size, self.s.size

    @cached_property
    def size(self) -> int:
        return self.u.size * self.s.size

    @cached_property
    def flipped(self) -> bool:
        """Whether u changes fastest in a coefficient vector, which then narrows the band."""
        return self.u.size < self.s.size

    @cached_property
    def penalized_axes(self) -> dict[str, Axis]:
        """The axes that are not ``FLAT``, under the names "u" and "s"."""
        return {name: axis for name, axis in (("u", self.u), ("s", self.s)) if axis != FLAT}

    @cached_property
    def axes(self) -> tuple[str, ...]:
        """The names of the smoothing parameters."""
        return tuple(self.penalized_axes)

    def unflatten(self, vectors: np.ndarray) -> np.ndarray:
        """Coefficient vectors (..., size) as arrays (..., *shape)."""
        leading = vectors.shape[:-1]
        if self.flipped:
            return vectors.reshape(*leading, self.s.size, self.u.size).mT
        return vectors.reshape(*leading, *self.shape)

    def flatten(self, arrays: np.ndarray) -> np.ndarray:
        """Arrays (..., *shape) as coefficient vectors (..., size)."""
        ordered = arrays.mT if self.flipped else arrays
        return ordered.reshape(*arrays.shape[:-2], self.size)

    def repeat_along_other_axis(self, name: str, values: np.ndarray) -> np.ndarray:
        """A vector (size,) from ``values`` that depend only on the position along "u" or "s"."""
        along_axis = values[:, None] if name == "u" else values
        return self.flatten(np.broadcast_to(along_axis, self.shape))

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The diagonal of each penalty in the eigenbasis: (axes, size)."""
        return np.array(
            [
                self.repeat_along_other_axis(name, axis.spectrum.values)
                for name, axis in self.penalized_axes.items()
            ]
        )

    @cached_property
    def variances(self) -> np.ndarray:
        """The squared smoothing sds when rho is 1.

        Each is the walk's typical variance over the number of splines along the other axis, since
        a bend that is the same all along the other axis is penalized that many times.
        """
        axes = self.penalized_axes.values()
        return np.array([axis.spectrum.variance * axis.size / self.size for axis in axes])

    @cached_property
    def leverage(self) -> np.ndarray:
        """About the mean square of the log-hazard that a unit of each eigenbasis entry makes.

        An eigenvector has length 1, and the surface lies close to its coefficients.
        """
        return np.full(self.size, 1 / self.size)

    @property
    def free_degree(self) -> int:
        """The degree of the polynomials in u that no penalty bears on."""
        return self.u.order - 1

    @cached_property
    def constant(self) -> np.ndarray:
        """The coefficients of a surface that is 1 everywhere."""
        return np.ones(self.size)

    def to_eigen(self, vectors: np.ndarray) -> np.ndarray:
        """Coefficient vectors (..., size) as their entries in the eigenbasis, ``Vu' A Vs``."""
        rotated = self.u.spectrum.vectors.T @ self.unflatten(vectors) @ self.s.spectrum.vectors
        return self.flatten(rotated)

    def from_eigen(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of ``to_eigen``."""
        rotated = self.u.spectrum.vectors @ self.unflatten(vectors) @ self.s.spectrum.vectors.T
        return self.flatten(rotated)

    def penalize(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the coefficients a and each penalty P: ``a'P a`` (axes,), and ``P a`` (axes, size).

        Both are computed from the differences of a, and not from P itself, since rho may be huge
        and would magnify the rounding errors.
        """
        coefficients = self.unflatten(vector)
        roughness = np.empty(len(self.axes))
        products = np.empty((len(self.axes), self.size))
        for k, (name, axis) in enumerate(self.penalized_axes.items()):
            differences = axis.spectrum.differences
            if name == "u":
                steps = differences @ coefficients
                product = differences.T @ steps
            else:
                steps = coefficients @ differences.T
                product = steps @ differences
            roughness[k] = np.vdot(steps, steps)
            products[k] = self.flatten(product)
        return roughness, products

    def penalty_entries(self) -> PenaltyEntries:
        """The penalties on a coefficient vector, in the form that is added to a band."""
        return _tensor_penalty_entries(self.u.walk, self.s.walk)

    def rows(self, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The design matrix (..., size) at points whose ``u`` and ``s`` broadcast."""
        return self.flatten(self.u.basis(u)[..., :, None] * self.s.basis(s)[..., None, :])

    def along(self, draws: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The surface (u, s, draws) at every pair of u and s, from ``draws`` (*shape, draws)."""
        if 2 * len(s) < self.s.size:  # with so few times, it is quicker to apply Bs first
            return np.tensordot(self.u.basis(u), self.s.basis(s) @ draws, 1)
        at_u = self.u.basis(u) @ draws.reshape(self.u.size, -1)
        return self.s.basis(s) @ at_u.reshape(len(u), self.s.size, -1)


@lru_cache(maxsize=32)
def _tensor_penalty_entries(u_walk: Walk, s_walk: Walk) -> PenaltyEntries:
    """Lay ``Du'Du`` over each column of A, and ``Ds'Ds`` over each row, in a vector's order."""
    size = u_walk.size * s_walk.size
    # position[i, j] is where A[i, j] lies in a coefficient vector, as in Tensor.unflatten.
    if u_walk.size < s_walk.size:
        position = np.arange(size).reshape(s_walk.size, u_walk.size).T
    else:
        position = np.arange(size).reshape(u_walk.size, s_walk.size)

    # An entry's key is column * size + offset: one number, by which the penalties are merged.
    keys = []
    values = []
    for walk, positions in ((u_walk, position), (s_walk, position.T)):
        differences = walk.differences()
        if not len(differences):  # a FLAT axis
            continue
        penalty = np.tril(differences.T @ differences)
        later, earlier = np.nonzero(penalty)
        columns = positions[earlier]  # (entries of one walk, splines of the other axis)
        offsets = positions[later] - columns
        keys.append((columns * size + offsets).ravel())
        values.append(np.repeat(penalty[later, earlier], positions.shape[1]))

    all_keys = np.unique(np.concatenate(keys))
    table = np.zeros((len(keys), len(all_keys)))
    for k in range(len(keys)):
        table[k, np.searchsorted(all_keys, keys[k])] = values[k]
    return PenaltyEntries(columns=all_keys // size, offsets=all_keys % size, values=table)


@saved_as("Sum")
@dataclass(frozen=True)
class Sum:
    """A curve along s plus a second curve, which depends on the ``kind``.

    - "additive": ``h(s) + f(u)``
    - "two_way": ``h(s) + f(t)``, where t = u + s
    - "varying": ``h(s) + u g(s)``, with u standardized over its range

    The coefficients are those of h and then those of the second curve, each in the eigenbasis of
    its penalty already. The second curve's smoothing parameter takes the place of that for u.
    ``Tensor`` documents the methods.
    """

    kind: str
    u: Axis
    s: Axis
    axes = ("u", "s")

    @cached_property
    def _second_axis(self) -> Axis:
        """The splines of the second curve: along u, t or s."""
        if self.kind == "additive":
            return self.u
        if self.kind == "varying":
            return self.s
        return Axis(
            low=self.u.low + self.s.low,
            high=self.u.high + self.s.high,
            segments=self.u.segments,
            degree=self.u.degree,
            order=self.u.order,
        )

    @cached_property
    def _first_eigenvector(self) -> int:
        """Where the second curve's eigenvectors start: f gives up its constant, which h has."""
        return 0 if self.kind == "varying" else 1

    @cached_property
    def size(self) -> int:
        return self.s.size + self._second_axis.size - self._first_eigenvector

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def unflatten(self, vectors: np.ndarray) -> np.ndarray:
        return vectors

    # The coefficients are flat and in the eigenbasis as they are, so none of these changes them.
    flatten = unflatten
    to_eigen = unflatten
    from_eigen = unflatten

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        of_second_curve = self._second_axis.spectrum.values[self._first_eigenvector :]
        eigenvalues = np.zeros((2, self.size))
        eigenvalues[0, self.s.size :] = of_second_curve
        eigenvalues[1, : self.s.size] = self.s.spectrum.values
        return eigenvalues

    @cached_property
    def variances(self) -> np.ndarray:
        return np.array([self._second_axis.spectrum.variance, self.s.spectrum.variance])

    @cached_property
    def leverage(self) -> np.ndarray:
        in_first_curve = np.arange(self.size) < self.s.size
        return np.where(in_first_curve, 1 / self.s.size, 1 / self._second_axis.size)

    @property
    def free_degree(self) -> int:
        if self.kind == "varying":
            return 1
        if self.kind == "two_way":
            # A line in t less a line in s is a line in u, but higher powers of t mix u with s.
            return min(self.u.order - 1, 1)
        return self.u.order - 1

    @cached_property
    def constant(self) -> np.ndarray:
        """The first eigenvector of h is ``1 / sqrt(splines)`` everywhere."""
        coefficients = np.zeros(self.size)
        coefficients[0] = np.sqrt(self.s.size)
        return coefficients

    def penalize(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products = self.eigenvalues * vector
        return products @ vector, products

    def penalty_entries(self) -> PenaltyEntries:
        on_diagonal = np.zeros(self.size, dtype=int)
        return PenaltyEntries(np.arange(self.size), offsets=on_diagonal, values=self.eigenvalues)

    def rows(self, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        u, s = np.broadcast_arrays(u, s)
        first_curve = self.s.basis(s) @ self.s.spectrum.vectors
        if self.kind == "varying":
            # A uniform u then has mean 0 and variance 1, as one on [0, 1] has variance 1 / 12.
            share_of_range = (u - self.u.low) / (self.u.high - self.u.low)
            standardized_u = np.sqrt(12) * (share_of_range - 0.5)
            second_curve = standardized_u[..., None] * first_curve
        else:
            axis = self._second_axis
            splines = axis.basis(u if self.kind == "additive" else u + s)
            second_curve = splines @ axis.spectrum.vectors[:, self._first_eigenvector :]
        return np.concatenate([first_curve, second_curve], axis=-1)

    def along(self, draws: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return self.rows(u[:, None], s) @ draws


Surface = Tensor | Sum


def make_surface(kind: str, u: Axis, s: Axis) -> Surface:
    """The surface of one of the ``KINDS``."""
    return Tensor(u, s) if kind == "tensor" else Sum(kind, u, s)
