"""Checks of incomplete events: the numbers that were recorded, against those expected."""

import numpy as np

from ..likelihoods.people_sums import RecordedCounts
from ..results.checks import CHECKED_DRAWS, PARTS, Arrays, share_above, verdicts
from ..results.predictive import spaced

# Fewer events than this are not judged by a normal approximation.
MIN_EVENTS = 10


def z_scores_seen(seen: RecordedCounts, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.maximum(seen.covariance.diagonal(), 1))
    return np.abs(counts - expected) / sd * (np.maximum(counts, expected) >= MIN_EVENTS)


def check_seen(
    seen: RecordedCounts, bins: int, by_u: bool, prob: float, rng: np.random.Generator
) -> Arrays:
    """As ``check_counts``, for the events in each row of u and those so far in ``bins`` of s."""
    means = seen.expected[1 + spaced(len(seen.expected) - 1, CHECKED_DRAWS)]
    variances, axes = np.linalg.eigh(seen.covariance)
    again = means + rng.standard_normal(means.shape) * np.sqrt(np.maximum(variances, 0)) @ axes.T
    limits = np.quantile(again, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    parts = np.maximum([seen.counts, means.mean(axis=0), *limits], 0)
    both, rows, so_far = (seen.counts, again), slice(-bins), slice(-bins, None)
    spread = np.maximum(seen.covariance.diagonal(), 0) + 1
    along_u = [((x - means) ** 2 / spread)[:, rows].sum(axis=1) for x in both]
    along_s = [z_scores_seen(seen, x, means)[:, so_far].max(axis=1) for x in both]
    checks = [("u", "u", rows, along_u)] * by_u + [("cumulative", "fine_s", so_far, along_s)]
    arrays: Arrays = {
        f"{part}_{name}": ((dim,), values[place])
        for name, dim, place, _ in checks
        for part, values in zip(PARTS, parts, strict=True)
    }
    return arrays | verdicts([share_above(*distances) for *_, distances in checks])
