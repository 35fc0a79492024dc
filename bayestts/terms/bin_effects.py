"""What a user's extension of the PyMC model adds to the log-hazard, bin by bin."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._saved_names import saved_as
from .surfaces import Surface
from .term import Recoding, Shared, Term


@saved_as("BinEffects")
@dataclass(frozen=True)
class BinEffects(Term):
    """A value for each bin, row by row. An axis that they do not vary along has just two edges."""

    u_edges: tuple[float, ...]
    s_edges: tuple[float, ...]

    @property
    def size(self) -> int:
        return (len(self.u_edges) - 1) * (len(self.s_edges) - 1)

    @property
    def breaks(self) -> tuple[float, ...]:
        return self.s_edges[1:-1]

    @property
    def u_breaks(self) -> tuple[float, ...]:
        return self.u_edges

    def bins(self, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The positions of points that broadcast, in bins that are [a, b) in u and (a, b] in s."""
        row = np.searchsorted(self.u_edges[1:-1], u * (1 + 1e-10), side="right")
        return row * (len(self.s_edges) - 1) + np.searchsorted(self.breaks, s * (1 - 1e-10))

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return (self.bins(u, s)[:, None] == np.arange(self.size)).astype(float)

    def along(
        self, draws: np.ndarray, sds: np.ndarray, x: np.ndarray, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        return draws[self.bins(u[:, None], s)]

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        bare = BinEffects(self.name, self.columns, self.u_edges, self.s_edges)
        return Shared(bare, sparse.eye_array(self.size))
