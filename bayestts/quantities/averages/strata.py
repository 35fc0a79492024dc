"""People in ever finer strata of those who are alike, for ``representatives`` to choose among.

Everyone starts in one stratum. Each *round* then splits the more varied half of the strata in two,
so that their number grows by about a half. The strata after the last round are the *leaves*. Any
earlier stratum is made of whole leaves, so a mean over it follows from the leaves' means.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# People are told apart by this many principal components of their features.
COMPONENTS = 6
# A stratum is not split if its sum of squares is below this share of the largest: that is rounding.
MIN_RELATIVE_SPREAD = 1e-12
# Nor is it if its sum of squares is below this, where all the strata are uniform but for rounding.
MIN_SPREAD = 1e-20


class Partition(NamedTuple):
    """The strata after one round.

    Each has its most ``central`` person and its share of the people. The matrix ``of_leaves``
    (stratum, leaf) takes the leaves' means of anything to the strata's.
    """

    central: np.ndarray
    shares: np.ndarray
    of_leaves: sparse.csr_array


class Strata:
    """Splits people by their ``features`` (person, feature), in rounds.

    It stops once there are at least ``most`` strata, or if none has people who differ. ``leaf`` is
    each person's leaf. ``rounds`` has every leaf's stratum, at the start and after each round.
    """

    def __init__(self, features: np.ndarray, shares: np.ndarray, most: int) -> None:
        centred = features - (shares @ features).astype(features.dtype)
        _, eigenvectors = np.linalg.eigh(centred.T @ centred)
        leading = eigenvectors[:, -COMPONENTS:]
        self._scores = (leading.T @ centred.T).astype(float)  # (component, person)
        self._shares = shares

        stratum = np.zeros(len(shares), dtype=np.intp)
        count = 1
        parents = []  # by round, the stratum of the round before that each one came from
        while count < most:
            # Stratum k gets the halves 2k and 2k + 1, and those with people are numbered again.
            half = 2 * stratum + self._is_in_upper_half(stratum, count)
            has_people = np.bincount(half) > 0
            if has_people.sum() == count:
                break
            stratum = (np.cumsum(has_people) - 1)[half]
            count = int(has_people.sum())
            parents.append(np.flatnonzero(has_people) // 2)

        self.leaf = stratum
        self.leaf_count = count
        self.rounds = [np.arange(count)]
        for parent in reversed(parents):
            self.rounds.insert(0, parent[self.rounds[0]])

    def count_after(self, round: int) -> int:
        """Return the number of strata after a round."""
        return int(self.rounds[round][-1]) + 1

    def after(self, round: int) -> Partition:
        """Return the strata after a round."""
        stratum_of_leaf = self.rounds[round]
        leaf_shares = np.bincount(self.leaf, self._shares)
        shares = np.bincount(stratum_of_leaf, leaf_shares)
        share_of_stratum = leaf_shares / shares[stratum_of_leaf]
        leaves = np.arange(self.leaf_count)
        of_leaves = sparse.csr_array((share_of_stratum, (stratum_of_leaf, leaves)))
        return Partition(self._central_people(stratum_of_leaf[self.leaf]), shares, of_leaves)

    def _is_in_upper_half(self, stratum: np.ndarray, count: int) -> np.ndarray:
        """Mark the people who are split off in this round.

        A stratum with the median sum of squares or more is cut at the mean of its widest component.
        """
        means, squares = self._means_and_squares(stratum)
        spread = squares.sum(axis=0)
        median = np.sort(spread)[count // 2]
        is_split = spread >= max(median, MIN_RELATIVE_SPREAD * spread.max(), MIN_SPREAD)
        widest = squares.argmax(axis=0)
        cut = means[widest, np.arange(count)]
        score = self._scores[widest[stratum], np.arange(len(stratum))]
        return is_split[stratum] & (score > cut[stratum])

    def _central_people(self, stratum: np.ndarray) -> np.ndarray:
        """Return the person who is nearest to each stratum's mean, or the first of several."""
        means, _ = self._means_and_squares(stratum)
        distance = ((self._scores - means[:, stratum]) ** 2).sum(axis=0)
        least = np.full(means.shape[1], np.inf)
        np.minimum.at(least, stratum, distance)
        nearest = np.flatnonzero(distance == least[stratum])
        _, first = np.unique(stratum[nearest], return_index=True)
        return nearest[first]

    def _means_and_squares(self, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores' weighted means and sums of squares, over (component, stratum)."""
        totals = np.bincount(stratum, self._shares)
        sums = [np.bincount(stratum, scores * self._shares) for scores in self._scores]
        means = np.array(sums) / totals
        squares = (self._scores - means[:, stratum]) ** 2 * self._shares
        return means, np.array([np.bincount(stratum, of_component) for of_component in squares])
