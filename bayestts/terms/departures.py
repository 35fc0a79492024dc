"""Partial pooling: each group's departure from a common surface.

With ``pooling="partial"``, a group's surface is the common one plus a departure, whose prior
shrinks it toward 0. A departure is made of only the smoothest eigenvectors of the surface's
penalties, so that each group adds few coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .._saved_names import saved_as
from .surfaces import Surface
from .term import Recoding, Shared, Term

# How many of the surface's penalized eigenvectors, or bends, a departure has along each axis.
BENDS = {"u": 5, "s": 8}


class _Penalty(NamedTuple):
    """What one smoothing parameter does to one group's departure."""

    eigenvalues: np.ndarray  # (entries,)
    variance: float  # the squared smoothing sd when rho is 1


@saved_as("Departures")
@dataclass(frozen=True)
class Departures(Term):
    """For each of the ``groups`` in turn, a coefficient for each of the ``entries``.

    The groups share up to four smoothing sds: of the level, of the straight trends, and of the
    bends along each axis. ``inflation`` (groups, smoothing parameters) multiplies each group's
    variances, to give them heavy tails: see ``inference.heavy_tails``. If empty, it is all 1.

    In a result, a group's surface already includes its departure, so the term adds nothing.
    """

    surface: Surface
    groups: int
    inflation: tuple[tuple[float, ...], ...] = ()
    prior = "sd_group"
    in_surface = True

    @cached_property
    def entries(self) -> np.ndarray:
        """The positions in the surface's eigenbasis that a departure has; the level is first."""
        is_smooth = np.ones(self.surface.size, dtype=bool)
        for axis, eigenvalues in zip(self.surface.axes, self.surface.eigenvalues, strict=True):
            # The rank is 0 for what the penalty leaves free, 1 for the gentlest bend, and so on.
            _, rank = np.unique(eigenvalues, return_inverse=True)
            is_smooth &= rank <= BENDS[axis]
        return np.flatnonzero(is_smooth)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The surface's coefficients for a unit of each entry: (entries, surface size)."""
        return self.surface.from_eigen(np.eye(self.surface.size)[self.entries])

    @property
    def size(self) -> int:
        return self.groups * len(self.entries)

    @cached_property
    def _penalties(self) -> dict[str, _Penalty]:
        """One group's penalties, by name: "level", "trend" if there is any, and the axes.

        The bends have the surface's own penalties. The level and the trends, which those leave
        free, are penalized by their mean square, so that their sds are on the log-hazard's scale.
        """
        surface = self.surface
        of_bends = surface.eigenvalues[:, self.entries]
        mean_square = surface.leverage[self.entries]
        is_level = self.entries == 0
        is_trend = ~of_bends.any(axis=0) & ~is_level

        penalties = {}
        for name, applies in (("level", is_level), ("trend", is_trend)):
            if applies.any():
                penalties[name] = _Penalty(np.where(applies, mean_square, 0.0), variance=1.0)
        for k, axis in enumerate(surface.axes):
            penalties[axis] = _Penalty(of_bends[k], variance=surface.variances[k])
        return penalties

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(f"{self.name}, {penalty_name}" for penalty_name in self._penalties)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """One group's eigenvalues, repeated for each group and divided by its inflation."""
        of_one_group = np.array([penalty.eigenvalues for penalty in self._penalties.values()])
        count = len(of_one_group)
        inflation = np.array(self.inflation) if self.inflation else np.ones((self.groups, count))
        by_group = of_one_group[:, None] / inflation.T[:, :, None]  # (penalties, groups, entries)
        return by_group.reshape(count, -1)

    @cached_property
    def variances(self) -> np.ndarray:
        return np.array([penalty.variance for penalty in self._penalties.values()])

    @cached_property
    def leverage(self) -> np.ndarray:
        """The surface's, divided by the number of groups, since a coefficient moves only one."""
        return np.tile(self.surface.leverage[self.entries], self.groups) / self.groups

    def of_group(self, group: int) -> Self:
        """The term with only the departure of the group at this position."""
        return replace(self, groups=1, inflation=self.inflation[group : group + 1])

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Zeros, since the group's surface includes its departure."""
        return np.zeros((len(x), self.size))

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """The term is published on the published surface, without its inflation."""
        public = Departures(self.name, self.columns, surface=surface, groups=self.groups)
        return Shared(public, to_term=sparse.eye_array(self.size))
