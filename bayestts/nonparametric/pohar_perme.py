"""Pohar Perme's nonparametric estimate of net survival (Pohar Perme, Stare and Estève, 2012).

It is a product-limit estimate in which each person counts with the inverse of their expected
survival, from a life table. That makes up for the people like them who have died of other causes.
``pohar_perme`` reads the user's frame, and ``net_survival`` also serves the checks of a fit.
The arithmetic is in ``weighted_risk_sets``.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._arguments import as_list, number_pair, probability
from .._errors import DataError
from .._types import ColumnName
from ..data.time_checks import warn_of_mixed_times
from ..io.columns import Label, require_frame
from ..io.notes import declared_open_group
from ..lifetables.expected_deaths import ExpectedDeaths
from ..lifetables.life_table import LifeTable, Paths
from ..lifetables.matching import Matching, all_whole
from ..lifetables.national_rates import national_deaths
from ..lifetables.standards import age_groups
from ..records import ages
from ..records.follow_up import FollowUp, read_follow_up
from ..records.rows import ROUNDING, Columns
from ..records.sampling import read_weighting
from ..records.states.histories import time_name
from ..results import intervals
from .jackknife import require_enough_clusters
from .reporting import Estimates, times_to_report, with_groups
from .weighted_risk_sets import WeightedRiskSets, design_variance, monthly_knots

# The most that half an interval may span in the log of net survival, so that it stays finite.
MAX_HALF_WIDTH = 50


def pohar_perme(
    frame: pd.DataFrame,
    *,
    s: ColumnName,
    event: ColumnName,
    u: ColumnName,
    year: str,
    life_table: pd.DataFrame,
    at: ArrayLike | None = None,
    entry: ColumnName | None = None,
    censored: Label | Sequence[Label] | None = None,
    by: ColumnName | Sequence[ColumnName] | None = None,
    weights: ColumnName | None = None,
    sampling_weights: ColumnName | None = None,
    cluster: ColumnName | None = None,
    strata: ColumnName | None = None,
    standard: str | None = None,
    open_group: tuple[float, float] | None = None,
    completed_age: bool | None = None,
    missing: str = "raise",
    prob: float = 0.95,
) -> xr.Dataset:
    """Estimate net survival without a model, by the method of Pohar Perme.

    Net survival is the survival that patients would have if their disease were the only cause of
    death. Each person is weighted by the inverse of their expected survival in a life table. The
    estimate, its standard error and its interval are those of ``rs.surv`` in R's relsurv, in
    continuous time. The estimate can rise, and can exceed 1. Late in follow-up, a few very old
    people can make it erratic.

    Parameters
    ----------
    frame : DataFrame
        One row per person.
    s : column
        The years from the origin to exit.
    event : column
        Whether the exit was a death, from any cause.
    u : column
        The age at the origin, in years.
    year : column
        The calendar year or the date of the origin. Whole years are matched at their middle.
    life_table : DataFrame
        The general population's death rates, as from ``bt.read_life_table``. Its strata are matched
        to the frame's columns by name.
    at : number or list, optional
        The times to report. By default 0, every time of death and the end of follow-up.
    entry : column, optional
        The time of late entry (left truncation), counted from the origin. By default it is 0.
    censored : label or list of labels, optional
        The values of ``event`` that mean censoring. By default, 0 or False.
    by : column or list of columns, optional
        Makes a separate estimate for each combination of these columns' values.
    weights : column, optional
        Frequencies: a weight of 3 stands for three equal rows.
    sampling_weights, cluster, strata : column, optional
        How the people were sampled, as in ``bt.prepare``. The standard error is then that of the
        sample's design, from each person's influence on the estimate.
    standard : {"icss1", "icss2", "icss3"}, optional
        Averages the estimates of five age groups with the weights of an International Cancer
        Survival Standard.
    open_group : (low, high), optional
        An open last age group. Anyone with ``u >= low`` is known only to lie in this interval.
    completed_age : bool, optional
        Whether ``u`` is in completed years, so that half a year is added to it. By default this is
        assumed if every ``u`` is a whole number.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse rows that lack a value, or to leave them out.
    prob : float, default 0.95
        The level of the pointwise confidence intervals.

    Returns
    -------
    Dataset
        ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, s), without ``group`` unless
        ``by`` is given. After the end of follow-up the last values are carried forward, and the
        coordinate ``extrapolated`` is true. ``attrs`` count the rows that were dropped or adjusted,
        and the ``deaths`` observed and expected.

    Examples
    --------
    >>> net = bt.pohar_perme(
    ...     bt.datasets.mgus2_deaths(), s="years", event="died", u="age", year="year",
    ...     life_table=bt.datasets.minnesota(), at=[1, 5],
    ... )
    >>> net["estimate"].round(2).values
    array([0.92, 0.85])
    """
    prob = probability(prob)
    if u is None:
        raise DataError("u= must name the column of ages at the origin.")
    matching = Matching.of(life_table, year)
    columns = Columns(
        s=s,
        event=event,
        u=u,
        entry=entry,
        by=tuple(as_list(by)),
        missing=missing,
        censored=censored,
        **read_weighting(
            frame,
            weights=weights,
            sampling_weights=sampling_weights,
            cluster=cluster,
            strata=strata,
        ),
    )
    is_completed = ages.is_completed(completed_age, require_frame(frame), u)
    with_exact_ages = ages.at_mid_year(frame, u) if is_completed else frame
    people, reading = read_follow_up(with_exact_ages, replace(columns, matching=matching), None)
    require_enough_clusters(people)

    if open_group is None:
        open_group = declared_open_group(frame, u)
    matching = replace(matching, whole_years=all_whole(people.year))
    matching = matching.with_open_group(_checked_open_group(open_group))
    paths = people.paths(matching)
    warn_of_mixed_times(paths.age, people.exit, u, s)
    counts = matching.counts(paths, people.entry, people.exit)
    adjustments = matching.notes(counts, frame)
    deaths, chance_sd = _deaths(matching.table, people, paths, columns.weight_unit)
    if not counts["too old"]:  # that was warned of just now
        deaths.warn_if_far_apart(deaths.large_shortfall(chance_sd))

    asked = times_to_report(people, at)
    estimates = net_survival(people, matching, asked, prob, standard)
    attrs = {
        "quantity": "survival",
        "long_name": "net survival",
        "estimator": "Pohar Perme" if standard is None else f"Pohar Perme, weighted to {standard}",
        "prob": prob,
        "censored": reading["censored"],
        "deaths": str(deaths),
        **reading,
        **{f"adjusted: {note['reason']}": note["rows"] for note in adjustments},
    }
    coords = people.groups.coords() | {
        "s": ("s", asked, {"long_name": time_name(s)}),
        "extrapolated": (("group", "s"), estimates.extrapolated),
    }
    result = intervals.labelled(estimates.values, ("group", "s"), coords, **attrs)
    return with_groups(result, people)


def _checked_open_group(open_group: tuple[float, float] | None) -> tuple[float, float] | None:
    if open_group is None:
        return None
    low, high = number_pair(open_group, "open_group", "(low, high)")
    if not 0 <= low < high:
        raise DataError(f"open_group must be (low, high) with low < high, not {open_group!r}.")
    return low, high


def _deaths(
    table: LifeTable, people: FollowUp, paths: Paths, weight_unit: float | None
) -> tuple[ExpectedDeaths, float]:
    """Count the deaths, and those that the life table and typical national rates would give.

    The counts are in the user's weights f. With them comes the sd of the deaths if the life table
    holds. With H each one's cumulative hazard, the variance is the sum of f H for frequencies, and
    that of f^2 H for sampling weights, which have a ``weight_unit``.
    """
    weight = people.weight if weight_unit is None else people.weight * weight_unit
    observed = weight @ (people.cause >= 0)
    cumulative_hazard = table.cumulative(paths, people.exit) - table.cumulative(paths, people.entry)
    expected = weight @ cumulative_hazard
    national = national_deaths(paths.age + people.entry, paths.age + people.exit, weight)
    variance = expected if weight_unit is None else weight**2 @ cumulative_hazard
    return ExpectedDeaths(observed, expected, national), variance**0.5


def net_survival(
    people: FollowUp,
    matching: Matching,
    asked: np.ndarray,
    prob: float,
    standard: str | None = None,
    start: float = 0.0,
) -> Estimates:
    """Estimate each group's net survival from the time ``start`` to the ``asked`` times.

    With an age ``standard``, it is a weighted mean of the age groups' estimates, which are
    independent unless the people have a design. A time then counts as extrapolated once any of the
    age groups is no longer followed.
    """
    estimate = np.zeros((len(people.groups), len(asked)))
    variance = np.zeros_like(estimate)
    followed_until = np.full(len(people.groups), np.inf)
    for group, (members, in_group) in enumerate(people.by_group()):
        if standard is None:
            age_group = np.zeros(len(members))
            shares = np.ones(1)
        else:
            age_group, shares = age_groups(standard, members.u, members.weight, in_group)
        elapsed = asked - start
        knots = monthly_knots(members.exit[-1] - start, elapsed.max())
        cohorts = []
        for index in range(len(shares)):
            cohort = members.take(age_group == index)
            followed_until[group] = min(followed_until[group], cohort.exit[-1])
            paths = cohort.paths(matching).later(start)
            from_start = replace(cohort, entry=cohort.entry - start, exit=cohort.exit - start)
            risk_sets = WeightedRiskSets(matching.table, paths, from_start, knots, elapsed)
            risk_sets.warn_if_empty(in_group)
            cohorts.append(risk_sets)

        parts = shares[:, None] * [risk_sets.survival() for risk_sets in cohorts]
        estimate[group] = parts.sum(axis=0)
        if people.design is None:
            variances_of_logs = [risk_sets.variance_of_log() for risk_sets in cohorts]
            variance[group] = (parts**2 * variances_of_logs).sum(axis=0)
        else:
            variance[group] = design_variance(cohorts, shares, knots, elapsed)
    sd = np.sqrt(variance)
    lower, upper = _log_interval(estimate, sd, prob)
    extrapolated = asked > followed_until[:, None] * (1 + ROUNDING)
    return Estimates(np.stack([estimate, sd, lower, upper]), extrapolated)


def _log_interval(
    estimate: np.ndarray, sd: np.ndarray, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return limits that are symmetric in the logarithm, as net survival has no upper bound."""
    half_width = ndtri((1 + prob) / 2) * sd / np.where(estimate > 0, estimate, 1)
    factor = np.exp(np.minimum(half_width, MAX_HALF_WIDTH))
    return estimate / factor, estimate * factor
