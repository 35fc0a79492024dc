"""The shapes that a log-hazard can take, each with its random-walk penalties.

In a surface's eigenbasis all its penalties are diagonal, so the prior's entries are independent
with precision ``rho @ eigenvalues``. The solver and the PyMC graphs both read the prior from here.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .._saved_names import saved_as
from .basis import FLAT, Axis, differences_of

KINDS = ("tensor", "additive", "two_way", "varying")


@saved_as("Tensor")
@dataclass(frozen=True)
class Tensor:
    """``Bu A Bs'``. A coefficient vector is A flattened with its shorter axis inside."""

    u: Axis
    s: Axis
    kind = "tensor"

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self.u.size, self.s.size

    @cached_property
    def size(self) -> int:
        return self.u.size * self.s.size

    @cached_property
    def flipped(self) -> bool:
        """Whether u runs fastest in a coefficient vector, which narrows the band."""
        return self.u.size < self.s.size

    @cached_property
    def axes(self) -> tuple[str, ...]:
        """The names of the smoothing parameters."""
        return tuple(name for name in "us" if getattr(self, name) != FLAT)

    def unflatten(self, vectors: np.ndarray) -> np.ndarray:
        """(..., size) as (..., *shape)."""
        lead = vectors.shape[:-1]
        if self.flipped:
            return vectors.reshape(*lead, self.s.size, self.u.size).mT
        return vectors.reshape(*lead, *self.shape)

    def flatten(self, arrays: np.ndarray) -> np.ndarray:
        """(..., *shape) as (..., size)."""
        return (arrays.mT if self.flipped else arrays).reshape(*arrays.shape[:-2], self.size)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """(axes, size)."""
        along = {"u": self.u.spectrum.values[:, None], "s": self.s.spectrum.values}
        return np.array([self.flatten(np.broadcast_to(along[a], self.shape)) for a in self.axes])

    @cached_property
    def variances(self) -> np.ndarray:
        """The squared smoothing sds when rho is 1."""
        walks = [getattr(self, name) for name in self.axes]
        return np.array([axis.spectrum.variance * axis.size / self.size for axis in walks])

    @cached_property
    def leverage(self) -> np.ndarray:
        """The mean square of the log-hazard that a unit of each eigenbasis entry makes."""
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
        rotated = self.u.spectrum.vectors.T @ self.unflatten(vectors) @ self.s.spectrum.vectors
        return self.flatten(rotated)

    def from_eigen(self, vectors: np.ndarray) -> np.ndarray:
        rotated = self.u.spectrum.vectors @ self.unflatten(vectors) @ self.s.spectrum.vectors.T
        return self.flatten(rotated)

    def penalize(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``x'P x`` and ``P x`` for each penalty, through differences: rho may be huge."""
        a, du, ds = self.unflatten(vector), self.u.spectrum.differences, self.s.spectrum.differences
        rough, products = np.empty(len(self.axes)), np.empty((len(self.axes), self.size))
        for k, name in enumerate(self.axes):
            steps = du @ a if name == "u" else a @ ds.T
            rough[k] = np.vdot(steps, steps)
            products[k] = self.flatten(du.T @ steps if name == "u" else steps @ ds)
        return rough, products

    def penalty_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The penalties' lower triangles: columns, offsets below the diagonal, (axes, values)."""
        return _tensor_penalty(*((x.size, x.order, x.peak is not None) for x in (self.u, self.s)))

    def rows(self, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The design matrix at points."""
        return self.flatten(self.u.basis(u)[..., :, None] * self.s.basis(s)[..., None, :])

    def along(self, draws: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The surface on the grid u x s: (u, s, draws), from draws of shape (*shape, draws)."""
        if 2 * len(s) < self.s.size:  # then s is quicker to take first
            return np.tensordot(self.u.basis(u), self.s.basis(s) @ draws, 1)
        profiles = self.u.basis(u) @ draws.reshape(self.u.size, -1)
        return self.s.basis(s) @ profiles.reshape(len(u), self.s.size, -1)


@lru_cache(maxsize=32)
def _tensor_penalty(
    along_u: tuple[int, int, bool], along_s: tuple[int, int, bool]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each axis has the arguments of ``differences_of``."""
    cu, cs = along_u[0], along_s[0]
    place = np.arange(cu * cs).reshape(cs, cu).T if cu < cs else np.arange(cu * cs).reshape(cu, cs)
    keys, values = [], []
    for walk, lines in ((along_u, place), (along_s, place.T)):
        if len(differences := differences_of(*walk)):
            square = np.tril(differences.T @ differences)
            row, column = np.nonzero(square)
            keys.append((lines[column] * cu * cs + lines[row] - lines[column]).ravel())
            values.append(np.repeat(square[row, column], lines.shape[1]))
    entries = np.unique(np.concatenate(keys))
    table = np.zeros((len(keys), len(entries)))
    for line, key, value in zip(table, keys, values, strict=True):
        line[np.searchsorted(entries, key)] = value
    return *np.divmod(entries, cu * cs), table


@saved_as("Sum")
@dataclass(frozen=True)
class Sum:
    """A curve along s plus a second term; the coefficients are in the eigenbasis already.

    The second term is f(u) if ``additive``, f(t) if ``two_way``, or u g(s) if ``varying``, with u
    standardized over its range. Its smoothing parameter takes the place of that for u.
    """

    kind: str
    u: Axis
    s: Axis
    axes = ("u", "s")

    @cached_property
    def _second(self) -> Axis:
        if self.kind == "two_way":
            span = self.u.low + self.s.low, self.u.high + self.s.high
            return Axis(*span, self.u.segments, self.u.degree, self.u.order)
        return self.u if self.kind == "additive" else self.s

    @cached_property
    def _skipped(self) -> int:
        """The curve along s has the level, so an added curve gives up its own."""
        return int(self.kind != "varying")

    @cached_property
    def size(self) -> int:
        return self.s.size + self._second.size - self._skipped

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def unflatten(self, vectors: np.ndarray) -> np.ndarray:
        return vectors

    flatten = to_eigen = from_eigen = unflatten

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        values = np.zeros((2, self.size))
        values[0, self.s.size :] = self._second.spectrum.values[self._skipped :]
        values[1, : self.s.size] = self.s.spectrum.values
        return values

    @cached_property
    def variances(self) -> np.ndarray:
        return np.array([self._second.spectrum.variance, self.s.spectrum.variance])

    @cached_property
    def leverage(self) -> np.ndarray:
        return np.where(np.arange(self.size) < self.s.size, 1 / self.s.size, 1 / self._second.size)

    @property
    def free_degree(self) -> int:
        along_u = self.u.order - 1
        return {"additive": along_u, "two_way": min(along_u, 1), "varying": 1}[self.kind]

    @cached_property
    def constant(self) -> np.ndarray:
        return np.sqrt(self.s.size) * (np.arange(self.size) == 0)

    def penalize(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products = self.eigenvalues * vector
        return products @ vector, products

    def penalty_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.arange(self.size), np.zeros(self.size, dtype=int), self.eigenvalues

    def rows(self, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        u, s = np.broadcast_arrays(u, s)
        first = self.s.basis(s) @ self.s.spectrum.vectors
        if self.kind == "varying":
            standard = np.sqrt(12) * ((u - self.u.low) / (self.u.high - self.u.low) - 0.5)
            second = standard[..., None] * first
        else:
            splines = self._second.basis(u if self.kind == "additive" else u + s)
            second = splines @ self._second.spectrum.vectors[:, 1:]
        return np.concatenate([first, second], axis=-1)

    def along(self, draws: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return self.rows(u[:, None], s) @ draws


Surface = Tensor | Sum


def make_surface(kind: str, u: Axis, s: Axis) -> Surface:
    return Tensor(u, s) if kind == "tensor" else Sum(kind, u, s)
