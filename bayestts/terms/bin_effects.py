"""What a user's extension of the PyMC model adds to the log-hazard, bin by bin.

A user may add variables of their own to the log-hazard of ``to_pymc()``. ``from_trace`` cannot know
their form, so it keeps their draws as this term, which is a step function of u and s.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._saved_names import saved_as
from .basis import EDGE_TOLERANCE
from .surfaces import Surface
from .term import Recoding, Shared, Term


@saved_as("BinEffects")
@dataclass(frozen=True)
class BinEffects(Term):
    """A coefficient for each bin of (u, s), in an order in which s changes fastest.

    An axis along which the values do not vary has just two edges, and so one bin.
    """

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
        """The position of each point's coefficient, for ``u`` and ``s`` that broadcast.

        Bins are [a, b) in u and (a, b] in s. A point beyond the edges takes the nearest bin.
        """
        u_bin = np.searchsorted(self.u_edges[1:-1], u * (1 + EDGE_TOLERANCE), side="right")
        s_bin = np.searchsorted(self.s_edges[1:-1], s * (1 - EDGE_TOLERANCE), side="left")
        return u_bin * (len(self.s_edges) - 1) + s_bin

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The indicators of each point's bin."""
        return (self.bins(u, s)[:, None] == np.arange(self.size)).astype(float)

    def along(
        self, draws: np.ndarray, sds: np.ndarray, x: np.ndarray, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        return draws[self.bins(u[:, None], s)]

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """The term holds only the edges of bins, so it is published as it is."""
        public = BinEffects(self.name, self.columns, u_edges=self.u_edges, s_edges=self.s_edges)
        return Shared(public, to_term=sparse.eye_array(self.size))
