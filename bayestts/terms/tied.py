"""Several log-hazards as one model, for when their likelihood ties them together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._numbers import places_of
from .log_hazard import LogHazard


@dataclass(frozen=True)
class TiedLogHazards:
    """The ``members``' entries in turn, and their smoothing parameters in turn.

    It has as much of ``LogHazard`` as the solver needs. The parameters are in the eigenbasis
    already, so the changes to and from it do nothing.
    """

    members: tuple[LogHazard, ...]

    # There are too many smoothing parameters for a grid, and a pass over the data is dear.
    has_smoothed_terms = True

    @cached_property
    def places(self) -> list[slice]:
        """Where each member's entries lie."""
        return places_of([member.size for member in self.members])

    @cached_property
    def rho_places(self) -> list[slice]:
        """Where each member's smoothing parameters lie."""
        return places_of([len(member.axes) for member in self.members])

    @property
    def size(self) -> int:
        return self.places[-1].stop

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return block_diag(*(member.eigenvalues for member in self.members))

    @cached_property
    def leverage(self) -> np.ndarray:
        return np.concatenate([member.leverage for member in self.members])

    @cached_property
    def linear_rows(self) -> np.ndarray:
        return block_diag(*(member.linear_rows for member in self.members))

    @cached_property
    def _log_rho_of_unit_sd(self) -> np.ndarray:
        return np.concatenate([member.to_log_rho(1.0) for member in self.members])

    def to_sd(self, log_rho: np.ndarray) -> np.ndarray:
        return np.exp((self._log_rho_of_unit_sd - log_rho) / 2)

    def to_log_rho(self, sd: np.ndarray | float) -> np.ndarray:
        return self._log_rho_of_unit_sd - 2 * np.log(sd)

    def to_eigen(self, entries: np.ndarray) -> np.ndarray:
        return entries

    from_eigen = to_eigen

    def split(self, entries: np.ndarray) -> list[np.ndarray]:
        """Each member's own parameters, from entries (..., size)."""
        by_member = zip(self.members, self.places, strict=True)
        return [member.from_eigen(entries[..., place]) for member, place in by_member]

    def join(self, by_member: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of ``split``. As that is a rotation, this also serves for gradients."""
        return np.concatenate(list(map(LogHazard.to_eigen, self.members, by_member)), axis=-1)
