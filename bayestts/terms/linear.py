"""Effects that multiply the hazard by one number: ``exp(x'beta)``."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._saved_names import saved_as
from .surfaces import Surface
from .term import Recoding, Shared, Term


@saved_as("Linear")
@dataclass(frozen=True)
class Linear(Term):
    """The solver sees each column less its ``centre``, over its ``scale``; results do not.

    Each column has a name, and the formula's term that it belongs to as its ``owner``.
    """

    names: tuple[str, ...]
    owners: tuple[str, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]

    @property
    def size(self) -> int:
        return len(self.columns)

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return x[:, self.columns]

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        mean = weight / weight.sum() @ x
        return replace(self, centre=tuple(mean[list(self.columns)].tolist()))

    def solver_rows(self, x: np.ndarray) -> np.ndarray:
        standard = x.take(self.columns, axis=1)
        standard -= self.centre
        standard /= self.scale
        return standard

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """Of the means, only the round values that figures are drawn against are kept."""
        centre = tuple(
            next(filter(None, (x.rounded(mean) for x in terms if x.columns == (column,))), 0.0)
            for column, mean in zip(self.columns, self.centre, strict=True)
        )
        offset, matrix = recoding.of(self.columns)
        bare = Linear(self.name, self.columns, self.names, self.owners, centre, (1.0,) * self.size)
        return Shared(bare, matrix.T, np.outer(offset, surface.constant))
