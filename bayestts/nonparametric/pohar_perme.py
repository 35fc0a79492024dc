"""Pohar Perme's nonparametric estimate of net survival."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from .._arguments import as_list, number_pair, probability
from .._errors import DataError, DataWarning, warn
from ..data.time_checks import warn_of_mixed_times
from ..io.columns import require_frame
from ..io.notes import declared_open_group
from ..lifetables.expected_deaths import ExpectedDeaths
from ..lifetables.life_table import LifeTable, Paths
from ..lifetables.matching import Matching, all_whole
from ..lifetables.national_rates import national_deaths
from ..lifetables.standards import age_groups
from ..records import ages
from ..records.follow_up import FollowUp, read_follow_up
from ..records.rows import ROUNDING, Columns
from ..records.times import count_until, distinct_times
from ..results import intervals
from .aalen_johansen import times_to_report

# The weights are exact at entry, at exit and at this interval, and linear in between.
MONTH = 1 / 12
MAX_INTERVALS = 1200
# Keeps the squared weights finite, whatever the times' unit.
MAX_LOG_WEIGHT = 100


def pohar_perme(
    frame: pd.DataFrame,
    *,
    s: Any,
    event: Any,
    u: Any,
    year: Any,
    life_table: pd.DataFrame,
    at: Any = None,
    entry: Any = None,
    censored: Any = None,
    by: Any = None,
    weights: Any = None,
    standard: str | None = None,
    open_group: tuple[float, float] | None = None,
    completed_age: bool | None = None,
    missing: str = "raise",
    prob: float = 0.95,
) -> xr.Dataset:
    """The Pohar Perme estimate of net survival: survival if the disease were the only killer.

    Each person is weighted by the inverse of their expected survival. The estimate, its standard
    error and its interval are those of ``rs.surv`` in R's relsurv, in continuous time. It can
    rise, and exceed 1; late in follow-up a few very old people can make it erratic.

    Parameters
    ----------
    frame : DataFrame
        One row per person.
    s, event : column names
        The years from the origin to exit, and whether that was a death, from any cause.
    u, year : column names
        The age in years, and the year or date, at the origin. Whole calendar years are matched at
        their middle.
    life_table : DataFrame
        As from `read_life_table`. Its strata are matched to the frame's columns by name.
    at : number or list, optional
        The times to report. By default 0, every time of death and the end of follow-up.
    entry, censored, by, weights, open_group, completed_age, missing
        As in `prepare`. ``weights`` are frequencies.
    standard : {"icss1", "icss2", "icss3"}, optional
        Average five age groups' estimates with the International Cancer Survival Standard's
        weights.
    prob : float
        The mass of the pointwise intervals.

    Returns
    -------
    Dataset
        ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, s), without ``group`` unless
        ``by`` is given. After the end of follow-up the last values are carried forward and the
        coordinate ``extrapolated`` is true. ``attrs`` count the rows dropped or adjusted, and the
        ``deaths`` observed and expected.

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
    columns = Columns(s, event, u, None, entry, weights, tuple(as_list(by)), missing, censored)
    completed = ages.is_completed(completed_age, require_frame(frame), u)
    exact = ages.at_mid_year(frame, u) if completed else frame
    people, read = read_follow_up(exact, replace(columns, matching=matching), None)
    oldest = _open_ages(declared_open_group(frame, u) if open_group is None else open_group)
    matching = replace(matching, whole_years=all_whole(people.year)).with_open_group(oldest)
    paths = people.paths(matching)
    warn_of_mixed_times(paths.age, people.exit, u, s)
    counts = matching.counts(paths, people.entry, people.exit)
    notes, deaths = matching.notes(counts, frame), _deaths(matching.table, people, paths)
    if not counts["too old"]:  # that was warned of just now
        deaths.warn_if_far_apart(deaths.large_shortfall())
    asked = times_to_report(people, at)
    values, beyond = net_survival(people, matching, asked, prob, standard)
    attrs = {"quantity": "survival", "long_name": "net survival", "prob": prob}
    attrs |= {"censored": read["censored"], "deaths": str(deaths)} | read
    attrs |= {f"adjusted: {note['reason']}": note["rows"] for note in notes}
    coords = people.groups.coords() | {
        "s": ("s", asked, {"long_name": str(s)}),
        "extrapolated": (("group", "s"), beyond),
    }
    result = intervals.labelled(values, ("group", "s"), coords, **attrs)
    return result if people.groups.columns else result.isel(group=0)


def _deaths(table: LifeTable, people: FollowUp, paths: Paths) -> ExpectedDeaths:
    entry, exit, weight = people.entry, people.exit, people.weight
    expected = weight @ (table.cumulative(paths, exit) - table.cumulative(paths, entry))
    national = national_deaths(paths.age + entry, paths.age + exit, weight)
    return ExpectedDeaths(weight @ (people.cause >= 0), expected, national)


def _open_ages(open_group: Any) -> tuple[float, float] | None:
    if open_group is None:
        return None
    low, high = number_pair(open_group, "open_group", "(low, high)")
    if not 0 <= low < high:
        raise DataError(f"open_group must be (low, high) with low < high, not {open_group!r}.")
    return low, high


def net_survival(
    people: FollowUp,
    matching: Matching,
    asked: np.ndarray,
    prob: float,
    standard: str | None = None,
    start: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, sd and limits (variable, group, s) from ``start``, and where (group, s) some
    of the ages are no longer followed.
    """
    values = np.zeros((4, len(people.groups), len(asked)))
    ends = np.full(len(people.groups), np.inf)
    for group, (own, where) in enumerate(people.by_group()):
        age_group, shares = np.zeros(len(own)), np.ones(1)
        if standard is not None:
            age_group, shares = age_groups(standard, own.u, own.weight, where)
        for index, share in enumerate(shares):
            some = own.take(age_group == index)
            ends[group], paths = min(ends[group], some.exit[-1]), some.paths(matching).later(start)
            some = replace(some, entry=some.entry - start, exit=some.exit - start)
            net, log_variance = _product_limit(matching.table, paths, some, asked - start, where)
            values[:2, group] += share * net, (share * net) ** 2 * log_variance
    values[1] = np.sqrt(values[1])
    values[2:] = _log_interval(values[0], values[1], prob)
    return values, asked > ends[:, None] * (1 + ROUNDING)


def _product_limit(
    table: LifeTable, paths: Paths, people: FollowUp, asked: np.ndarray, where: str
) -> tuple[np.ndarray, np.ndarray]:
    """Net survival and the variance of its logarithm, for people in order of exit.

    Each weight grows at the person's background rate. So while the risk set stays the same, net
    survival grows by the same factor as its total weight; at a death it falls by the weight's
    share.
    """
    entry, exit, died, weight = people.entry, people.exit, people.cause >= 0, people.weight
    stop = min(asked.max(), exit[-1])
    step = max(MONTH, exit[-1] / MAX_INTERVALS)
    knots = step * np.arange(np.ceil(stop / step) + 1)
    # Times are numbered, and each person is at risk on the pieces (first, last] between them.
    times, index = distinct_times(
        np.concatenate([[0.0], entry, exit, knots, np.minimum(asked, stop)])
    )
    first, last, knot = np.split(index[1:], np.cumsum([len(exit), len(exit), len(knots)]))[:3]

    def inverse_survival(rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(table.cumulative(paths.take(rows), s), MAX_LOG_WEIGHT))

    opening, closing = np.zeros((2, len(times)))
    closing[0], latest = weight @ (first == 0), np.ones(len(exit))
    late = np.flatnonzero(first)
    latest[late] = inverse_survival(late, entry[late])
    present = np.zeros(len(times), dtype=bool)
    for low, high in pairwise(knot):
        gone = np.searchsorted(last, low, side="right")
        rows = gone + np.flatnonzero(first[gone:] < np.minimum(last[gone:], high))
        start, end = np.maximum(first[rows], low) - low, np.minimum(last[rows], high) - low
        since = times[low : high + 1] - times[low]
        before, latest[rows] = latest[rows], inverse_survival(rows, times[low + end])
        slope = (latest[rows] - before) / (since[end] - since[start])
        count, level, growth = (
            # Summed from the end, so that a large weight that has left leaves no rounding error.
            np.cumsum((np.bincount(end, x, len(since)) - np.bincount(start, x, len(since)))[::-1])
            for x in (None, weight[rows] * (before - slope * since[start]), weight[rows] * slope)
        )
        pieces = slice(low + 1, high + 1)
        present[pieces] = count[-2::-1] > 0
        opening[pieces] = level[-2::-1] + growth[-2::-1] * since[:-1]
        closing[pieces] = level[-2::-1] + growth[-2::-1] * since[1:]

    if (empty := ~present[1:] & (times[1:] <= stop)).any():
        warn(
            f"Nobody{where} is at risk just after s = {times[:-1][empty][0]:g}, and others enter "
            "only later, so net survival after that is unreliable. Start the clock later.",
            DataWarning,
        )
    gain = np.divide(closing, opening, where=present, out=np.ones(len(times)))
    share = np.divide(
        died * latest, closing[last], where=closing[last] > 0, out=np.zeros(len(exit))
    )
    loss = np.bincount(last, weight * share, len(times))
    survival = np.cumprod(gain * np.where(loss < 1 - 1e-9, 1 - loss, 0))
    position = count_until(times, np.minimum(asked, stop)) - 1
    return survival[position], np.cumsum(np.bincount(last, weight * share**2, len(times)))[position]


def _log_interval(estimate: np.ndarray, sd: np.ndarray, prob: float) -> tuple[np.ndarray, ...]:
    """Limits that are symmetric in the logarithm, as net survival has no upper bound."""
    factor = np.exp(
        np.minimum(ndtri((1 + prob) / 2) * sd / np.where(estimate > 0, estimate, 1), 50)
    )
    return estimate / factor, estimate * factor
