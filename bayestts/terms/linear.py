"""The ordinary effects of covariates, which multiply the hazard by ``exp(x'beta)`` at all times."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._saved_names import saved_as
from .surfaces import Surface
from .term import Recoding, Shared, Term


@saved_as("Linear")
@dataclass(frozen=True)
class Linear(Term):
    """A log hazard ratio for each of the ``columns``, with a fixed normal prior and no rho.

    The solver works with standardized columns, ``(x - centre) / scale``, on which the prior is
    set. Results are in the user's units: see ``LogHazard.in_user_units``.

    Attributes
    ----------
    names
        Each column's name in tables.
    owners
        The formula's term that made each column, such as the factor that a dummy belongs to.
    centre, scale
        Each column's mean, and its sd or, if it is binary, the distance between its values.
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
        means = weight / weight.sum() @ x
        return replace(self, centre=tuple(means[list(self.columns)].tolist()))

    def solver_rows(self, x: np.ndarray) -> np.ndarray:
        """The standardized columns. They are changed in place, as there may be millions of rows."""
        standardized = x.take(self.columns, axis=1)
        standardized -= self.centre
        standardized /= self.scale
        return standardized

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """Drop the sds, and keep of the means only the round values that figures are drawn against.

        The old columns are ``offset + new @ matrix``. So the new effects are ``matrix @ beta``,
        and the constant ``offset @ beta`` moves to the surface's level.
        """
        centre = tuple(
            _round_mean(column, mean, terms)
            for column, mean in zip(self.columns, self.centre, strict=True)
        )
        public = Linear(
            self.name,
            self.columns,
            names=self.names,
            owners=self.owners,
            centre=centre,
            scale=(1.0,) * self.size,
        )
        offset, matrix = recoding.of(self.columns)
        return Shared(public, to_term=matrix.T, to_surface=np.outer(offset, surface.constant))


def _round_mean(column: int, mean: float, terms: tuple[Term, ...]) -> float:
    """A column's mean as rounded by a term of that column, such as its ``s()``; otherwise 0."""
    for term in terms:
        if term.columns == (column,) and (rounded := term.rounded(mean)) != 0:
            return rounded
    return 0.0
