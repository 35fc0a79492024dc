"""``(1 | g)``: a normal intercept for each level of g."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._saved_names import saved_as
from .term import Term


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

    def indicators(self, x: np.ndarray) -> sparse.csr_array:
        codes = x[:, self.columns[0]].astype(np.int64)
        known = np.flatnonzero(codes > 0)
        return sparse.csr_array(
            (np.ones(len(known)), (known, codes[known] - 1)), (len(x), self.size)
        )

    def rows(self, x: np.ndarray, u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return self.indicators(x).toarray()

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
