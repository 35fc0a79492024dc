"""The term ``(1 | g)``: a normal intercept for each level of g, or a shared log-normal frailty."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from .._saved_names import saved_as
from .surfaces import Surface
from .term import Curve, Recoding, Shared, Term, Times


@saved_as("RandomIntercepts")
@dataclass(frozen=True)
class RandomIntercepts(Term):
    """An intercept for each of the ``levels``. They are independent normals with one sd.

    The term's one column holds a code for each person's level:

    - 1 to ``levels`` for a level that was fitted;
    - 0 for a typical level, whose intercept is 0;
    - a negative number for a new level, whose intercept is drawn from the levels' distribution.

    ``people`` counts those at each level, and is empty in a fit saved with ``data=False``.
    """

    levels: int
    people: tuple[float, ...] = ()
    prior = "sd_random"

    @property
    def size(self) -> int:
        return self.levels

    def _codes(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.columns[0]].astype(np.int64)

    def solver_rows(self, x: np.ndarray) -> sparse.csr_array:
        """The indicators of each row's level. A typical or a new level has none."""
        codes = self._codes(x)
        fitted_rows = np.flatnonzero(codes > 0)
        ones = np.ones(len(fitted_rows))
        return sparse.csr_array(
            (ones, (fitted_rows, codes[fitted_rows] - 1)), shape=(len(x), self.size)
        )

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return self.solver_rows(x).toarray()

    def along(
        self, draws: np.ndarray, sds: np.ndarray, x: np.ndarray, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        """Each line's intercepts. A new level gets a fresh one in each draw, with that draw's sd.

        Their seed comes from the level's code, so that everyone at one new level shares its
        intercepts. The digits of one of the draws join the seed, so that other causes and other
        chunks of draws get other numbers.
        """
        codes = self._codes(x)
        draw_count = draws.shape[1]
        intercepts = np.zeros((len(codes), draw_count))
        is_fitted = codes > 0
        intercepts[is_fitted] = draws[codes[is_fitted] - 1]

        last_draw = draws[0, -1] if self.size else sds[0, -1]
        for code in np.unique(codes[codes < 0]):
            digits_of_draw = int(abs(last_draw) * 1e12) % 2**32
            rng = np.random.default_rng([-code, digits_of_draw])
            intercepts[codes == code] = sds[0] * rng.standard_normal(draw_count)
        return intercepts[:, None]

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        """Count the people at each level. The prior already centres the intercepts on 0."""
        people = weight @ self.solver_rows(x)
        return replace(self, people=tuple(people.round(6).tolist()))

    def curve(self, mean: float, times: Times) -> Curve:
        codes = np.arange(1.0, self.levels + 1)
        return Curve({"level": codes}, values=codes, reference=0.0, against="a typical level")

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        """Keep only the levels that the ``recoding`` allows, and no counts of people."""
        kept = recoding.levels[self.columns[0]]
        public = RandomIntercepts(self.name, self.columns, levels=len(kept))
        return Shared(public, to_term=sparse.eye_array(self.size, format="csc")[:, kept])
