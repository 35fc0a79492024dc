"""What the checks of a fit need in place of Poisson variances, which weighted counts do not have.

The counts are checked as those of incomplete events are, by ``RecordedCounts``: in each row of u,
and up to each bin of s. Each count less its expected value is a score, so the design gives its
variance. So it does for the score of the test of proportionality.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..inference.estimate import Estimate, shares_so_far
from ..likelihoods.links import TINY
from ..likelihoods.people_sums import RecordedCounts
from ..likelihoods.risk_sets import dense
from ..records.sampling import SampleDesign, adding_matrix
from .sandwich import Unit

# The variance of the counts so far is computed at up to this many bins, and interpolated between.
EXACT_BINS = 8
# A trend's score gets at least this share of the model's variance, as a few events can hide it.
LEAST_TREND_VARIANCE = 0.5


def with_robust_checks(
    design: SampleDesign,
    unit: Unit,
    rows_of_u: list[np.ndarray],
    estimates: list[Estimate],
    draws: np.ndarray,
) -> list[Estimate]:
    """The ``estimates`` of a unit's groups, ready for their checks.

    ``rows_of_u`` has, by group, each record's row of the grid. The ``draws`` (draw, parameter) are
    in the solver's units, and already allow for the design.
    """
    mode = unit.mode
    trend = _robust_trend(design, unit, estimates[0])
    ends = np.cumsum([len(rows) for rows in rows_of_u])
    checked = []
    for group, group_draws in enumerate(mode.likelihood.group_parameters(draws)):
        counts = mode.state.groups[group].scored_counts(group_draws)
        clusters = unit.cluster_of_row[ends[group] - len(rows_of_u[group]) : ends[group]]
        variances = _count_variances(design, unit, group, clusters, rows_of_u[group], counts)
        counts = _with_variances(counts, variances)
        estimate = replace(estimates[group], sums=None, seen=counts)
        if trend is not None:
            score, variance, factors = trend
            assert counts.schoenfeld is not None
            counts = replace(counts, schoenfeld=counts.schoenfeld / factors)
            estimate = replace(estimate, seen=counts, trend_score=score, trend_variance=variance)
        checked.append(estimate)
    return checked


def _count_variances(
    design: SampleDesign,
    unit: Unit,
    group: int,
    cluster_of_row: np.ndarray,
    row_of_u: np.ndarray,
    counts: RecordedCounts,
) -> np.ndarray:
    """The design's variance of each of one group's ``counts``, less its expected value."""
    scores = unit.scores[group]
    rows, bins = scores.of_cause.state.rate.shape
    shape = (len(unit.clusters), rows)
    by_u = sparse.csr_array((scores.total, (cluster_of_row, row_of_u)), shape)

    # Between the exact bins, the design's variance grows in step with the model's.
    of_model = np.maximum.accumulate(counts.covariance.diagonal()[rows:])
    shares = np.arange(1, EXACT_BINS + 1) ** 2 / EXACT_BINS**2
    exact = np.unique(np.minimum(of_model.searchsorted(shares * of_model[-1]), bins - 1))
    so_far = np.broadcast_to(np.tri(bins)[exact, None], (len(exact), rows, bins))
    adder = adding_matrix(cluster_of_row, len(unit.clusters))
    at_exact = design.variance(adder @ scores.along_cells(so_far), unit.clusters)
    cumulative = np.interp(of_model, [0, *of_model[exact]], [0, *at_exact])
    return np.append(design.variance(by_u, unit.clusters), cumulative)


def _with_variances(counts: RecordedCounts, variances: np.ndarray) -> RecordedCounts:
    """The ``counts`` with their correlations as they are, but with these ``variances``.

    Those come from the events that happened. Where fewer happened than were expected, they are
    raised in proportion, and they are never taken to be below the model's.
    """
    shortfall = np.maximum((counts.expected[0] + 1) / (counts.counts + 1), 1)
    of_model = np.maximum(counts.covariance.diagonal(), 0)
    factors = np.sqrt(np.maximum(variances * shortfall / (of_model + TINY), 1))
    factors[of_model == 0] = 1
    return replace(counts, covariance=counts.covariance * np.outer(factors, factors))


def _robust_trend(
    design: SampleDesign, unit: Unit, estimate: Estimate
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The test of proportionality's U and V under the design, and each effect's design effect d.

    A row's efficient score is that for the trend, less what the other parameters take of it. The
    clusters' totals are not centred on their overall mean, which keeps the level with few clusters.
    U is then divided by d and V by d^2. That leaves each test as it is, and makes ``U / V`` the
    estimate of the trend again.
    """
    if estimate.trend_score is None or estimate.trend_variance is None:
        return None
    mode = unit.mode
    along_s = shares_so_far(mode.likelihood.events.sum(axis=0)) - 0.5
    effects = len(estimate.trend_score)
    by_group = []
    for scores in unit.scores:
        trend = np.broadcast_to(along_s, (1, *scores.of_cause.state.rate.shape))
        by_group.append(scores.along_cells(trend) * dense(scores.of_cause.x[:, :effects]))
    taken = unit.features @ unit.table(mode.factor.solve(mode.state.time_scores(along_s).cross))
    totals = unit.totals(np.vstack(by_group) - taken)

    score = estimate.trend_score
    variance = design.covariance(totals, unit.clusters) + np.outer(score, score) / len(totals)
    of_model = np.maximum(estimate.trend_variance.diagonal(), 0) + TINY
    variance += np.diag(np.maximum(LEAST_TREND_VARIANCE * of_model - variance.diagonal(), 0))
    factors = variance.diagonal() / of_model
    return score / factors, variance / np.outer(factors, factors), factors
