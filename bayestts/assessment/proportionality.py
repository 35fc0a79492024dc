"""Whether each hazard ratio stays the same along s."""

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

MAX_PERIODS, EVENTS_PER_PERIOD = 10, 15
# A fit warns of a trend that is this sure, if it is also large: a hazard ratio surely changes by
# this factor over the follow-up, or the log-hazards are this far off, as a root mean square.
SURE, LARGE_CHANGE, LARGE_ERROR = 0.001, 2.0, 0.1


def tested_terms(model: LogHazard) -> dict[str, list[int]]:
    """The formula's terms that are taken as constant along s, with their linear effects' places."""
    varying = {column for term in model.terms if term.varies_along_s for column in term.columns}
    terms: dict[str, list[int]] = {}
    for place, (column, owner) in enumerate(
        zip(model.linear.columns, model.linear.owners, strict=True)
    ):
        if column not in varying:
            terms.setdefault(owner, []).append(place)
    return terms


def tests(fitted: Fitted) -> pd.DataFrame:
    """A score test for a trend in each term's log hazard ratio."""
    if not fitted.formulas:
        raise DataError("This model has no covariates. Fit it with covariates= first.")
    rows = [
        found
        for group, cause, _ in tables.units(fitted)
        for found in _term_tests(fitted, group, cause).values()
    ]
    index = tables.unit_index(fitted.table, [[*tested_terms(x)] for x in fitted.log_hazards])
    table = pd.DataFrame(rows, index, ["chi2", "df", "p_value"])
    return table.astype({"df": int, "p_value": float})


def _term_tests(fitted: Fitted, group: int, cause: int) -> dict[str, tuple[float, int, float]]:
    """Each term's ``test``. To judge any of them, its p-value is multiplied by their number."""
    terms = tested_terms(fitted.solutions[group].estimates[cause].log_hazard)
    return {term: test(fitted, group, cause, places) for term, places in terms.items()}


def test(fitted: Fitted, group: int, cause: int, places: list[int]) -> tuple[float, int, float]:
    """Chi-squared, its degrees of freedom and p, for some linear effects together."""
    score, variance = _trend(fitted, group, cause)
    values, vectors = np.linalg.eigh(variance[np.ix_(places, places)])
    known = values > 1e-9  # a term that is constant in this group has no trend
    chi2 = float(((score[places] @ vectors)[known] ** 2 / values[known]).sum())
    return chi2, len(places), float(chdtrc(len(places), chi2))


def _trend(fitted: Fitted, group: int, cause: int) -> tuple[np.ndarray, np.ndarray]:
    """The score and its variance. Where a file lacks them, they come from the sums by bin, as if
    the covariates' spread were the same at all times.
    """
    estimate = fitted.solutions[group].estimates[cause]
    if estimate.trend_score is not None and estimate.trend_variance is not None:
        return estimate.trend_score, estimate.trend_variance
    events, residuals = _residuals(fitted, group, cause)
    variance = np.linalg.pinv(_covariance(estimate), hermitian=True) / 12
    return (shares_so_far(events) - 0.5) @ residuals, variance


def _covariance(estimate: Estimate) -> np.ndarray:
    """Of the log hazard ratios."""
    place, variance = estimate.log_hazard.beta, estimate.trend_variance
    if variance is not None:  # the shares of the events have a variance of 1 / 12
        scale = np.array(estimate.log_hazard.linear.scale)
        return np.linalg.pinv(12 * variance, 1e-9, hermitian=True) / np.outer(scale, scale)
    if estimate.covariance is not None:
        return estimate.covariance[place, place]
    if len(estimate.flat_draws) < 2:
        raise DataError("This needs draws, but the fit was made with draws=0. Fit it again.")
    return np.atleast_2d(np.cov(estimate.flat_draws[:, place].T))


def _residuals(fitted: Fitted, group: int, cause: int) -> tuple[np.ndarray, np.ndarray]:
    """By bin of s: the events, and the sums of their Schoenfeld residuals (s, linear effect)."""
    estimate, table = fitted.solutions[group].estimates[cause], fitted.table
    if estimate.seen is not None and estimate.seen.schoenfeld is not None:
        return table.events[group, cause].sum(axis=0), estimate.seen.schoenfeld
    size, exposed = estimate.log_hazard.linear.size, table.exposure[group] > 0
    by_s = np.arange(exposed.shape[1])[:, None] == np.nonzero(exposed)[1]
    means, observed = expected_events(fitted, group)[cause], table.events[group, cause][exposed]
    if table.background is not None:
        means = means - table.background.expected[group][exposed]
    sums = estimate.sums
    assert sums is not None
    events, expected = by_s @ sums.events(observed), by_s @ means
    at_risk = by_s @ (means[:, None] * sums.x_mean[:, :size])
    at_risk /= np.maximum(expected, 1e-300)[:, None]
    return events, by_s @ sums.x_of_events[:, :size] - events[:, None] * at_risk


def by_period(fitted: Fitted, groups: list[int], cause: int, prob: float) -> xr.Dataset:
    """One Newton step from each log hazard ratio to its value in periods with equal numbers of
    events, over (term, s): the scaled Schoenfeld residuals, averaged. ``groups`` share the ratios.
    """
    estimate = fitted.solutions[groups[0]].estimates[cause]
    by_group = [_residuals(fitted, group, cause) for group in groups]
    events, residuals = (np.sum(x, axis=0) for x in zip(*by_group, strict=True))
    total, covariance = max(events.sum(), 1e-300), _covariance(estimate)
    count = int(np.clip(total // EVENTS_PER_PERIOD, 2, MAX_PERIODS))
    period = (shares_so_far(events) * count).astype(int)
    member = np.unique(period[events > 0])[:, None] == period
    model, shares = estimate.log_hazard, member @ events / total
    beta = estimate.middle(np.eye(model.linear.size, model.size, model.beta.start))
    steps = covariance @ (member @ residuals).T / shares
    sd = np.sqrt(covariance.diagonal()[:, None] / shares)
    s = member @ (events * fitted.table.grid.s.midpoints) / (member @ events)
    coords = {"term": list(model.linear.names), "s": s, "constant": ("term", beta)}
    return intervals.labelled(
        intervals.from_normal(beta[:, None] + steps, sd, prob), ("term", "s"), coords
    )


def _remedy(terms: list[str]) -> str:
    return f"Write {' + '.join(f'tv({term})' for term in terms)} in covariates=."


def advice(fitted: Fitted, below: float) -> tuple[np.ndarray, list[str]]:
    """By group and cause, the smallest adjusted p-value; and words on those ``below``."""
    p_values, messages = np.ones(fitted.table.events.shape[:2]), []
    for group, cause, _ in tables.units(fitted):
        found = _term_tests(fitted, group, cause)
        adjusted = {term: min(1.0, p * len(found)) for term, (_, _, p) in found.items()}
        p_values[group, cause] = min(adjusted.values(), default=1.0)
        if failed := [term for term, p in adjusted.items() if p < below]:
            messages.append(
                f"{_remedy(failed)} {tables.unit_name(fitted.table, group, cause)}: the hazard "
                "ratio is not constant over time, so one number misleads. "
                "plot.proportionality() shows how it changes."
            )
    return p_values, messages


def _tested_units(fitted: Fitted) -> list[tuple[int, int]]:
    """The groups and causes that keep their test. Pooled groups share the first's."""
    return [
        (group, cause)
        for group, cause, estimate in tables.units(fitted)
        if estimate.trend_score is not None and not (group and fitted.pooled)
    ]


def in_words(fitted: Fitted, below: float) -> dict[str, str]:
    """The line that a fit prints, if it has anything to test."""
    units, failed, smallest = _tested_units(fitted), [], np.inf
    for group, cause in units:
        where = [str(fitted.table.causes[cause])] * (len(fitted.table.causes) > 1)
        where += [str(fitted.table.groups.labels[group])] * (len({*dict(units)}) > 1)
        found = _term_tests(fitted, group, cause)
        for term, (_, _, p) in found.items():
            smallest = min(smallest, p)
            if p * len(found) < below:
                words = ", ".join([*where, f"p = {p:.1g}" if p else "p < 1e-300"])
                failed.append(f"{fitted.formulas.words(term)} ({words})")
    if failed:
        return {"proportionality": f"fails for {'; '.join(failed)}"}
    words = f"no clear departure (the smallest p is {smallest:.2g})"
    return {"proportionality": words} if np.isfinite(smallest) else {}


def large_departures(fitted: Fitted, group: int, cause: int) -> str:
    """The warning about terms whose hazard ratios change enough to move the risks."""
    if (group, cause) not in _tested_units(fitted):
        return ""
    score, variance = _trend(fitted, group, cause)
    together = range(len(fitted.solutions)) if fitted.pooled else [group]
    events = sum(_residuals(fitted, own, cause)[0].sum() for own in together)
    terms, failed = tested_terms(fitted.log_hazards[cause]), {}
    for term, places in terms.items():
        chi2, _, p = test(fitted, group, cause, places)
        if p * len(terms) < SURE:
            covariance = np.linalg.pinv(variance[np.ix_(places, places)], 1e-9, hermitian=True)
            changes = np.abs(covariance @ score[places]) - 2 * np.sqrt(covariance.diagonal())
            if changes.max() > np.log(LARGE_CHANGE) or chi2 > LARGE_ERROR**2 * events:
                failed[term] = p
    if not failed:
        return ""
    return (
        f"the hazard ratio of {listing(failed)} is far from constant over time (p = "
        f"{max(*failed.values(), 1e-300):.1g}), so the risks are off at early or late times. "
        f"{_remedy([*failed])} plot.proportionality() shows how it changes."
    )
