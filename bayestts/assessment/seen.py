"""Predictive checks for events that cannot be replicated as Poisson counts by bin.

They lie in intervals, have an unknown cause, or have sampling weights or clusters. *Seen* is the
number recorded as of each cause: in each row of u, and then by the end of each bin of s. A fit
keeps those counts as ``RecordedCounts``, with each draw's expected numbers and the covariance of
the differences. The replicates here are normal, with that mean and covariance.
"""

import numpy as np

from ..data.bins.grid import Grid
from ..inference.estimate import Estimate
from ..likelihoods.people_sums import RecordedCounts
from ..results.checks import CHECKED_DRAWS, Arrays, share_above, verdicts
from ..results.predictive import spaced

# Fewer events than this are not judged by a normal approximation.
MIN_EVENTS = 10


def event_weight(estimate: Estimate) -> float:
    """What one of the estimate's recorded events is in the user's weighted totals."""
    return estimate.diagnostics.get("design", {}).get("event_weight", 1.0)


def z_scores_seen(seen: RecordedCounts, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """``|counts - expected| / sd``, with an sd of at least 1; 0 where there are too few events."""
    sd = np.sqrt(np.maximum(seen.covariance.diagonal(), 1))
    has_enough = np.maximum(counts, expected) >= MIN_EVENTS
    return np.where(has_enough, np.abs(counts - expected) / sd, 0.0)


def check_recorded_counts(
    estimate: Estimate, grid: Grid, prob: float, rng: np.random.Generator
) -> Arrays:
    """The checks "u", if there is such an axis, and "cumulative", in the form of ``check_counts``.

    The rows of u are judged by a chi-squared, sum (count - expected)^2 / (variance + 1), and the
    counts so far by their largest z-score.
    """
    seen = estimate.seen
    assert seen is not None
    at_draws = seen.expected[1:]  # the first row is at the mode
    expected = at_draws[spaced(len(at_draws), CHECKED_DRAWS)]
    replicates = expected + _normal_noise(seen.covariance, len(expected), rng)
    lower, upper = np.quantile(replicates, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    numbers = {
        "observed": seen.counts,
        "expected": expected.mean(axis=0),
        "lower": lower,
        "upper": upper,
    }
    by_u = slice(-grid.s.count)
    so_far = slice(-grid.s.count, None)

    def reported(check: str, dim: str, positions: slice) -> Arrays:
        # A normal replicate can be negative, but a count cannot.
        return {
            f"{name}_{check}": ((dim,), np.maximum(values[positions], 0.0) * event_weight(estimate))
            for name, values in numbers.items()
        }

    def chi_squared(counts: np.ndarray) -> np.ndarray:
        variance = np.maximum(seen.covariance.diagonal(), 0)
        return ((counts - expected) ** 2 / (variance + 1))[:, by_u].sum(axis=1)

    def largest_z_score(counts: np.ndarray) -> np.ndarray:
        return z_scores_seen(seen, counts, expected)[:, so_far].max(axis=1)

    arrays: Arrays = {}
    p_values = []
    if grid.u is not None:
        arrays |= reported("u", "u", by_u)
        p_values.append(share_above(chi_squared(seen.counts), chi_squared(replicates)))
    arrays |= reported("cumulative", "fine_s", so_far)
    p_values.append(share_above(largest_z_score(seen.counts), largest_z_score(replicates)))
    return arrays | verdicts(p_values)


def _normal_noise(covariance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many rows from N(0, ``covariance``), which may be singular and so has no Cholesky root."""
    variances, directions = np.linalg.eigh(covariance)
    standard = rng.standard_normal((count, len(covariance)))
    return (standard * np.sqrt(np.maximum(variances, 0))) @ directions.T
