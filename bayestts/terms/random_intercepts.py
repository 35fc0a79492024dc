"""``(1 | g)``: a normal intercept for each level of g."""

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
    """The column holds 1 to ``levels`` for a known level, and 0 for the typical one.

    A negative number stands for a new level, and seeds its draws from the levels' distribution.
    ``people`` counts those at each level, and is empty in a model to share.
    """

    levels: int
    people: tuple[float, ...] = ()
    prior = "sd_random"

    @property
    def size(self) -> int:
        return self.levels

    def solver_rows(self, x: np.ndarray) -> sparse.csr_array:
        codes = x[:, self.columns[0]].astype(np.int64)
        known = np.flatnonzero(codes > 0)
        return sparse.csr_array(
            (np.ones(len(known)), (known, codes[known] - 1)), (len(x), self.size)
        )

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return self.solver_rows(x).toarray()

    def along(
        self, draws: np.ndarray, sds: np.ndarray, x: np.ndarray, u: np.ndarray, s: np.ndarray
    ) -> np.ndarray:
        codes = x[:, self.columns[0]].astype(np.int64)
        values = np.zeros((len(codes), draws.shape[1]))
        values[codes > 0] = draws[codes[codes > 0] - 1]
        last = (draws if self.size else sds)[0, -1]
        for code in np.unique(codes[codes < 0]):
            # The draws join the seed, so that causes and chunks of draws get different numbers.
            rng = np.random.default_rng([-code, int(abs(last) * 1e12) % 2**32])
            values[codes == code] = sds[0] * rng.standard_normal(draws.shape[1])
        return values[:, None]

    def centred(self, x: np.ndarray, weight: np.ndarray) -> Self:
        return replace(self, people=tuple((weight @ self.solver_rows(x)).round(6).tolist()))

    def curve(self, mean: float, times: Times) -> Curve:
        codes = np.arange(1.0, self.levels + 1)
        return Curve({"level": codes}, codes, 0.0, "a typical level")

    def shared(self, surface: Surface, terms: tuple[Term, ...], recoding: Recoding) -> Shared:
        kept = recoding.levels[self.columns[0]]
        bare = RandomIntercepts(self.name, self.columns, len(kept))
        return Shared(bare, sparse.eye_array(self.size, format="csc")[:, kept])
