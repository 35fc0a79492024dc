"""People in ever finer strata of those who are alike."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# People are told apart by this many principal components of their features.
COMPONENTS = 6


class Round(NamedTuple):
    """Each stratum's most ``central`` person and its share of the people, and the matrix (stratum,
    leaf) that takes the leaves' ``means`` to the strata's.
    """

    central: np.ndarray
    shares: np.ndarray
    means: sparse.csr_array


class Strata:
    """Each round splits the more varied half of the strata, at the mean of their widest component.

    The ``leaf`` of each person is their stratum after the last round.
    """

    def __init__(self, features: np.ndarray, shares: np.ndarray, most: int) -> None:
        features = features - (shares @ features).astype(features.dtype)
        axes = np.linalg.eigh(features.T @ features)[1][:, -COMPONENTS:]
        self._scores, self._shares = (axes.T @ features.T).astype(float), shares
        leaf, parents = np.zeros(len(shares), dtype=np.intp), list[np.ndarray]()
        while (count := leaf.max() + 1) < most:
            means, spreads = self._moments(leaf)
            sizes, widest = spreads.sum(axis=0), spreads.argmax(axis=0)
            varied = sizes >= max(np.sort(sizes)[count // 2], 1e-12 * sizes.max(), 1e-20)
            scores = self._scores[widest[leaf], np.arange(len(leaf))]
            halves = 2 * leaf + (varied[leaf] & (scores > means[widest, np.arange(count)][leaf]))
            used = np.bincount(halves) > 0
            if used.sum() == count:
                break
            leaf = (np.cumsum(used) - 1)[halves]
            parents.append(np.flatnonzero(used) // 2)
        self.leaf, self.rounds = leaf, [np.arange(leaf.max() + 1)]
        for parent in reversed(parents):  # each round's stratum of every leaf
            self.rounds.insert(0, parent[self.rounds[0]])

    def _moments(self, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and the weighted sums of squares (component, stratum)."""
        totals = np.bincount(stratum, self._shares)
        means = np.array([np.bincount(stratum, x * self._shares) for x in self._scores]) / totals
        squares = (self._scores - means[:, stratum]) ** 2 * self._shares
        return means, np.array([np.bincount(stratum, x) for x in squares])

    def after(self, round: int) -> Round:
        of_leaf = self.rounds[round]
        stratum, leaves = of_leaf[self.leaf], np.bincount(self.leaf, self._shares)
        distance = ((self._scores - self._moments(stratum)[0][:, stratum]) ** 2).sum(axis=0)
        shares, least = np.bincount(of_leaf, leaves), np.full(of_leaf[-1] + 1, np.inf)
        np.minimum.at(least, stratum, distance)
        central = np.flatnonzero(distance == least[stratum])
        central = central[np.unique(stratum[central], return_index=True)[1]]
        means = sparse.csr_array((leaves / shares[of_leaf], (of_leaf, np.arange(len(leaves)))))
        return Round(central, shares, means)
