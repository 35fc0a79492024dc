"""Whether each hazard ratio stays the same along s."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc

from .._errors import DataError
from ..inference.estimate import Estimate
from ..results import intervals, tables
from ..results.fitted import Fitted
from ..terms.log_hazard import LogHazard
from .predictive import expected_events

MAX_PERIODS, EVENTS_PER_PERIOD = 10, 15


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
        raise DataError("This model has no covariates. Give HazardModel(covariates=...) some.")
    rows = [
        test(fitted, group, cause, places)
        for group, cause, estimate in tables.units(fitted)
        for places in tested_terms(estimate.log_hazard).values()
    ]
    index = tables.unit_index(fitted.table, [[*tested_terms(x)] for x in fitted.log_hazards])
    return pd.DataFrame(rows, index, ["chi2", "df", "p_value"]).astype(
        {"df": int, "p_value": float}
    )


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
    shares = (np.cumsum(events) - events / 2) / max(events.sum(), 1e-300) - 0.5
    return shares @ residuals, np.linalg.pinv(_covariance(estimate), hermitian=True) / 12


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
    size, exposed = estimate.log_hazard.linear.size, table.fitted_exposure[group] > 0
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
    events, residuals = (
        np.sum(x, axis=0) for x in zip(*(_residuals(fitted, g, cause) for g in groups), strict=True)
    )
    total, covariance = max(events.sum(), 1e-300), _covariance(estimate)
    count = int(np.clip(total // EVENTS_PER_PERIOD, 2, MAX_PERIODS))
    period = ((np.cumsum(events) - events / 2) / total * count).astype(int)
    member = np.unique(period[events > 0])[:, None] == period
    model, shares = estimate.log_hazard, member @ events / total
    beta = estimate.middle(np.eye(model.linear.size, model.size, model.beta.start))
    steps, sd = (
        covariance @ (member @ residuals).T / shares,
        np.sqrt(covariance.diagonal()[:, None] / shares),
    )
    s = member @ (events * fitted.table.grid.s.midpoints) / (member @ events)
    coords = {"term": list(estimate.log_hazard.linear.names), "s": s, "constant": ("term", beta)}
    return intervals.labelled(
        intervals.from_normal(beta[:, None] + steps, sd, prob), ("term", "s"), coords
    )


def advice(fitted: Fitted, below: float) -> tuple[np.ndarray, list[str]]:
    """By group and cause, the smallest p-value times their number; and words on those ``below``."""
    p_values, messages = np.ones(fitted.table.events.shape[:2]), []
    found = iter(tests(fitted)["p_value"])
    for group, cause, estimate in tables.units(fitted):
        terms = tested_terms(estimate.log_hazard)
        own = {term: min(1.0, next(found) * len(terms)) for term in terms}
        p_values[group, cause] = min(own.values(), default=1.0)
        if failed := [term for term, p in own.items() if p < below]:
            remedy = " + ".join(f"tv({term})" for term in failed)
            messages.append(
                f"Write {remedy} in covariates=. {tables.unit_name(fitted.table, group, cause)}: "
                "the hazard ratio is not constant over time, so one number misleads. "
                "plot.proportionality() shows how it changes."
            )
    return p_values, messages
