"""Whether each hazard ratio stays the same along s: the tests, the warning and the figure's points.

The test is Grambsch and Therneau's (1994). It lets a log hazard ratio be

    beta + theta g(s),    g(s) = (the share of the events that have happened by s) - 1/2

and is the score test of theta = 0. The solver leaves the score U and its variance V in each
``Estimate``, for covariates that are scaled as in the fit. Then chi-squared is U' V^-1 U, and one
Newton step estimates theta, the change over the whole follow-up, as V^-1 U.

A *unit* is one cause in one group. Where any of a unit's terms may raise a flag, each p-value is
multiplied by their number (Bonferroni).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc

from .._errors import DataError
from ..inference.estimate import Estimate, shares_so_far
from ..io.columns import listing
from ..results import intervals, tables
from ..results.fitted import Fitted
from ..terms.log_hazard import LogHazard
from .predictive import expected_events

# The figure has a period for each so many events,
EVENTS_PER_PERIOD = 15
# but at least two periods, and at most this many.
MAX_PERIODS = 10

# A fit warns of a trend whose adjusted p-value is below this, if the trend is also large.
WARN_BELOW = 0.001
# It is large if a hazard ratio surely changes by this factor over the follow-up,
LARGE_CHANGE = 2.0
# or if the log-hazards are this far off, as a root mean square over the events.
LARGE_ERROR = 0.1

# Over the events g(s) is uniform on (-1/2, 1/2), so that its variance is 1 over this.
PRECISION_OF_G = 12
# A variance below this counts as 0, as for a term that is constant within the group.
ZERO_VARIANCE = 1e-9
# Stands for 0 in a denominator, or in a p-value that is printed.
TINY = 1e-300


class TrendTest(NamedTuple):
    """A score test of no trend, in one linear effect or in several together."""

    chi2: float
    df: int
    p_value: float


class Schoenfeld(NamedTuple):
    """By bin of s: the ``events``, and the sums of their ``residuals`` (s, linear effect).

    An event's Schoenfeld residual is its covariates less their mean over the risk set, in which
    everyone is weighted by their fitted hazard.
    """

    events: np.ndarray
    residuals: np.ndarray


def tested_terms(model: LogHazard) -> dict[str, list[int]]:
    """The formula's terms that are taken as constant along s, each with the positions of its
    linear effects. A factor has one for each level but the first.
    """
    varying = {column for term in model.terms if term.varies_along_s for column in term.columns}
    terms: dict[str, list[int]] = {}
    for position, column in enumerate(model.linear.columns):
        if column not in varying:
            terms.setdefault(model.linear.owners[position], []).append(position)
    return terms


def tests(fitted: Fitted) -> pd.DataFrame:
    """The table of ``HazardFit.proportionality``: a test for each unit and term."""
    if not fitted.formulas:
        raise DataError("This model has no covariates. Fit it with covariates= first.")
    rows: list[TrendTest] = []
    for group, cause, _ in tables.units(fitted):
        rows += _term_tests(fitted, group, cause).values()
    terms_by_cause = [list(tested_terms(model)) for model in fitted.log_hazards]
    index = tables.unit_index(fitted.table, terms_by_cause)
    table = pd.DataFrame(rows, index, list(TrendTest._fields))
    return table.astype({"df": int, "p_value": float})


def _term_tests(fitted: Fitted, group: int, cause: int) -> dict[str, TrendTest]:
    """One unit's test of each term, by the term's name."""
    terms = tested_terms(fitted.estimate(group, cause).log_hazard)
    return {term: trend_test(fitted, group, cause, positions) for term, positions in terms.items()}


def trend_test(fitted: Fitted, group: int, cause: int, positions: list[int]) -> TrendTest:
    """Test the linear effects at these ``positions`` together, by chi-squared = U' V^-1 U.

    V is inverted in its eigenbasis, leaving out the directions in which the data tell nothing.
    """
    score, variance = _score_and_variance(fitted, group, cause)
    eigenvalues, eigenvectors = np.linalg.eigh(variance[np.ix_(positions, positions)])
    is_informed = eigenvalues > ZERO_VARIANCE
    rotated_score = score[positions] @ eigenvectors
    chi2 = float((rotated_score[is_informed] ** 2 / eigenvalues[is_informed]).sum())
    df = len(positions)
    return TrendTest(chi2, df, float(chdtrc(df, chi2)))


def _score_and_variance(fitted: Fitted, group: int, cause: int) -> tuple[np.ndarray, np.ndarray]:
    """U (effect,) and V (effect, effect).

    An older file lacks them. There U is the sum of g(s) times the Schoenfeld residuals, and V is
    Var(g) times the information on beta, as if the covariates' spread were the same at all times.
    """
    estimate = fitted.estimate(group, cause)
    if estimate.trend_score is not None and estimate.trend_variance is not None:
        return estimate.trend_score, estimate.trend_variance
    events, residuals = _schoenfeld_sums(fitted, group, cause)
    information = np.linalg.pinv(_covariance_of_beta(estimate), hermitian=True)
    g = shares_so_far(events) - 0.5
    return g @ residuals, information / PRECISION_OF_G


def _covariance_of_beta(estimate: Estimate) -> np.ndarray:
    """The covariance of the log hazard ratios, in the user's units.

    It is taken from V = Var(g) times their information, if the fit has that.
    """
    if estimate.trend_variance is not None:
        information = PRECISION_OF_G * estimate.trend_variance
        scale = np.array(estimate.log_hazard.linear.scale)
        return np.linalg.pinv(information, ZERO_VARIANCE, hermitian=True) / np.outer(scale, scale)
    beta = estimate.log_hazard.beta
    if estimate.covariance is not None:
        return estimate.covariance[beta, beta]
    if len(estimate.flat_draws) < 2:
        raise DataError("This needs draws, but the fit was made with draws=0. Fit it again.")
    return np.atleast_2d(np.cov(estimate.flat_draws[:, beta].T))


def _schoenfeld_sums(fitted: Fitted, group: int, cause: int) -> Schoenfeld:
    """One unit's residuals by bin of s, from the fit's sums over the people in each cell (u, s)."""
    table = fitted.table
    table.require_counts()
    estimate = fitted.estimate(group, cause)
    if estimate.seen is not None and estimate.seen.schoenfeld is not None:  # no Poisson counts
        return Schoenfeld(table.events[group, cause].sum(axis=0), estimate.seen.schoenfeld)
    sums = estimate.sums
    assert sums is not None

    exposed = table.exposure[group] > 0
    _, column_of_cell = np.nonzero(exposed)
    add_by_s = np.arange(table.grid.s.count)[:, None] == column_of_cell  # (s, cell with exposure)
    events = add_by_s @ sums.events(table.events[group, cause][exposed])
    expected = expected_events(fitted, group)[cause]
    if table.background is not None:  # the covariates bear only on the excess
        expected = expected - table.background.expected[group][exposed]

    linear = slice(estimate.log_hazard.linear.size)
    # The risk set of a bin of s spans its cells, each of which counts by its expected events.
    risk_set_means = add_by_s @ (expected[:, None] * sums.x_mean[:, linear])
    risk_set_means /= np.maximum(add_by_s @ expected, TINY)[:, None]
    residuals = add_by_s @ sums.x_of_events[:, linear] - events[:, None] * risk_set_means
    return Schoenfeld(events, residuals)


def by_period(fitted: Fitted, groups: list[int], cause: int, prob: float) -> xr.Dataset:
    """Each log hazard ratio (term, s) in periods with equal numbers of events.

    With C the covariance of beta, a period that has the share w of the events and the sum r of
    their residuals gets ``beta + C r / w``, with the variance ``C / w``. That is one Newton step
    from beta, or the mean of the period's scaled Schoenfeld residuals. The ``groups`` are those
    that share beta: one, or all if they are pooled.
    """
    estimate = fitted.estimate(groups[0], cause)
    by_group = [_schoenfeld_sums(fitted, group, cause) for group in groups]
    events = np.sum([sums.events for sums in by_group], axis=0)
    residuals = np.sum([sums.residuals for sums in by_group], axis=0)

    total = max(events.sum(), TINY)
    period_count = int(np.clip(total // EVENTS_PER_PERIOD, 2, MAX_PERIODS))
    period_of_bin = (shares_so_far(events) * period_count).astype(int)
    add_by_period = np.unique(period_of_bin[events > 0])[:, None] == period_of_bin  # (period, s)
    period_events = add_by_period @ events
    shares = period_events / total
    mean_times = add_by_period @ (events * fitted.table.grid.s.midpoints) / period_events

    beta = tables.log_hazard_ratios(estimate)
    covariance = _covariance_of_beta(estimate)
    newton_steps = covariance @ (add_by_period @ residuals).T / shares
    sd = np.sqrt(covariance.diagonal()[:, None] / shares)
    values = intervals.from_normal(beta[:, None] + newton_steps, sd, prob)
    names = list(estimate.log_hazard.linear.names)
    coords = {"term": names, "s": mean_times, "constant": ("term", beta)}
    return intervals.labelled(values, ("term", "s"), coords)


def advice(fitted: Fitted, below: float) -> tuple[np.ndarray, str]:
    """For ``check()``: each unit's smallest adjusted p-value (group, cause), and one message about
    all those that are ``below`` the limit, which is empty if none is.
    """
    p_values = np.ones((len(fitted.table.groups), len(fitted.table.causes)))
    failing_groups: dict[tuple[str, int], list[int]] = {}  # by term and cause
    for group, cause, _ in tables.units(fitted):
        by_term = _term_tests(fitted, group, cause)
        adjusted = {term: min(1.0, test.p_value * len(by_term)) for term, test in by_term.items()}
        p_values[group, cause] = min(adjusted.values(), default=1.0)
        for term, p_value in adjusted.items():
            if p_value < below:
                failing_groups.setdefault((term, cause), []).append(group)
    if not failing_groups:
        return p_values, ""

    failures = [
        f"{term!r} ({_cause_and_groups(fitted, cause, groups)})"
        for (term, cause), groups in failing_groups.items()
    ]
    terms = list(dict.fromkeys(term for term, _ in failing_groups))
    message = (
        f"For {' and '.join(failures)}, the hazard ratio is not constant over time, so one number "
        f"misleads. {_remedy(terms)} plot.proportionality() shows how it changes."
    )
    return p_values, message


def _cause_and_groups(fitted: Fitted, cause: int, groups: list[int]) -> str:
    """Such as "cause 'death' in groups 'F', 'M'"."""
    table = fitted.table
    words = f"cause {table.causes[cause]!r}"
    if not table.groups.columns:
        return words
    noun = "group" if len(groups) == 1 else "groups"
    return f"{words} in {noun} {listing(table.groups.labels[group] for group in groups)}"


def in_words(fitted: Fitted, below: float) -> dict[str, str]:
    """The line that a fit prints, by its heading; empty if there is nothing to test.

    It names the terms whose adjusted p-value is ``below`` the limit.
    """
    table = fitted.table
    units = _units_with_tests(fitted)
    has_several_groups = len({group for group, _ in units}) > 1
    failures = []
    smallest = np.inf
    for group, cause in units:
        where = []
        if len(table.causes) > 1:
            where.append(str(table.causes[cause]))
        if has_several_groups:
            where.append(str(table.groups.labels[group]))
        by_term = _term_tests(fitted, group, cause)
        for term, test in by_term.items():
            smallest = min(smallest, test.p_value)
            if test.p_value * len(by_term) < below:
                p_in_words = f"p = {test.p_value:.1g}" if test.p_value else "p < 1e-300"
                details = ", ".join([*where, p_in_words])
                failures.append(f"{fitted.formulas.words(term)} ({details})")
    if failures:
        return {"proportionality": f"fails for {'; '.join(failures)}"}
    if np.isfinite(smallest):
        return {"proportionality": f"no clear departure (the smallest p is {smallest:.2g})"}
    return {}


def large_departures(fitted: Fitted, group: int, cause: int) -> str:
    """The warning about a unit's terms whose hazard ratios change enough to move the risks.

    It is empty if there are none. A small p-value is not enough, as in a large cohort any trend
    has one.
    """
    if (group, cause) not in _units_with_tests(fitted):
        return ""
    score, variance = _score_and_variance(fitted, group, cause)
    groups = range(len(fitted.solutions)) if fitted.pooled else [group]
    events = sum(_schoenfeld_sums(fitted, member, cause).events.sum() for member in groups)
    terms = tested_terms(fitted.log_hazards[cause])
    failed = {}
    for term, positions in terms.items():
        test = trend_test(fitted, group, cause, positions)
        if test.p_value * len(terms) < WARN_BELOW:
            change = _surest_change(score[positions], variance[np.ix_(positions, positions)])
            # Chi-squared over the events estimates the mean squared error of their log-hazards.
            if change > np.log(LARGE_CHANGE) or test.chi2 > LARGE_ERROR**2 * events:
                failed[term] = test.p_value
    if not failed:
        return ""
    return (
        f"the hazard ratio of {listing(failed)} is far from constant over time (p = "
        f"{max(*failed.values(), TINY):.1g}), so the risks are off at early or late times. "
        f"{_remedy(list(failed))} plot.proportionality() shows how it changes."
    )


def _surest_change(score: np.ndarray, variance: np.ndarray) -> float:
    """The largest, over a term's effects, of |theta| less two of its standard errors."""
    covariance = np.linalg.pinv(variance, ZERO_VARIANCE, hermitian=True)
    theta = covariance @ score
    return (np.abs(theta) - 2 * np.sqrt(covariance.diagonal())).max()


def _units_with_tests(fitted: Fitted) -> list[tuple[int, int]]:
    """The (group, cause) of the units that keep a score. Pooled groups share the first group's."""
    units = []
    for group, cause, estimate in tables.units(fitted):
        repeats_first_group = fitted.pooled and group > 0
        if estimate.trend_score is not None and not repeats_first_group:
            units.append((group, cause))
    return units


def _remedy(terms: list[str]) -> str:
    formula = " + ".join(f"tv({term})" for term in terms)
    return f"Write {formula} in covariates=."
