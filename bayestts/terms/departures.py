"""Partial pooling: each group's departure from a common surface."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .._saved_names import saved_as
from .surfaces import Surface
from .term import Recoding, Shared, Term

# How many of the surface's penalized eigenvectors a departure has along each axis.
BENDS = {"u": 5, "s": 8}


@saved_as("Departures")
@dataclass(frozen=True)
class Departures(Term):
    """For each of some ``groups``, the smoothest entries of the surface's own eigenbasis.

    They share four sds: of the level, of the straight trends, and of the bends along each axis.
    ``inflation`` (groups, axes) multiplies each group's variances, to give them heavy tails.
    In a result, a group's surface already includes its departure, so the term adds nothing.
    """

    surface: Surface
    groups: int
    inflation: tuple[tuple[float, ...], ...] = ()
    prior = "sd_group"
    in_surface = True

    @cached_property
    def entries(self) -> np.ndarray:
        """One group's positions in the surface's eigenbasis. The first is the level."""
        walks = zip(self.surface.axes, self.surface.eigenvalues, strict=True)
        smooth = [np.unique(x, return_inverse=True)[1] <= BENDS[axis] for axis, x in walks]
        return np.flatnonzero(np.all(smooth, axis=0))

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The surface's coefficients for a unit of each entry: (entries, surface size)."""
        return self.surface.from_eigen(np.eye(self.surface.size)[self.entries])

    @property
    def size(self) -> int:
        return self.groups * len(self.entries)

    @cached_property
    def _penalties(self) -> dict[str, tuple[np.ndarray, float]]:
        """By smoothing parameter, one group's eigenvalues and the variance when rho is 1."""
        surface, level = self.surface, self.entries == 0
        walks, leverage = surface.eigenvalues[:, self.entries], surface.leverage[self.entries]
        free = {"level": level, "trend": ~walks.any(axis=0) & ~level}
        bends = zip(surface.axes, zip(walks, surface.variances, strict=True), strict=True)
        return {name: (x * leverage, 1.0) for name, x in free.items() if x.any()} | dict(bends)

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(f"{self.name}, {part}" for part in self._penalties)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        one = np.array([values for values, _ in self._penalties.values()])
        inflation = np.array(self.inflation or np.ones((self.groups, len(one))))
        return (one[:, None] / inflation.T[:, :, None]).reshape(len(one), -1)

    @cached_property
    def variances(self) -> np.ndarray:
        return np.array([variance for _, variance in self._penalties.values()])

    @cached_property
    def leverage(self) -> np.ndarray:
        return np.tile(self.surface.leverage[self.entries], self.groups) / self.groups

    def of_group(self, group: int) -> Self:
        return replace(self, groups=1, inflation=self.inflation[group : group + 1])

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return np.zeros((len(x), self.size))

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        bare = Departures(self.name, self.columns, surface, self.groups)
        return Shared(bare, sparse.eye_array(self.size))
