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
from ..data.background import paths_of, require_one_cause
from ..data.censoring import CensoredRows
from ..data.expected_deaths import ExpectedDeaths
from ..data.groups import Groups
from ..data.life_table import LifeTable, Paths
from ..data.matching import Matching, count_fractions
from ..data.outcomes import cause_codes, resolve_causes
from ..data.records import ROUNDING, Columns, Records, read_records
from ..data.standards import age_groups
from ..data.time_checks import warn_of_mixed_times
from ..data.times import asked_times, count_until, distinct_times
from ..io.columns import require_frame
from ..io.national_rates import national_deaths
from ..io.notes import declared_open_group
from ..results import intervals
from .aalen_johansen import MAX_CELLS, _at_risk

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
        The age in years, and the year or date, at the origin. A column of whole numbers is taken
        as completed years, and matched at their middle.
    life_table : DataFrame
        As from `read_life_table`. Its strata are matched to the frame's columns by name.
    at : number or list, optional
        The times to report. By default 0, every time of death and the end of follow-up.
    entry, censored, by, weights, open_group, missing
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
    array([0.92, 0.84])
    """
    prob = probability(prob)
    if u is None:
        raise DataError("u= must name the column of ages at the origin.")
    matching = Matching.of(life_table, year)
    columns = Columns(s, event, u, None, entry, weights, tuple(as_list(by)), missing, censored)
    records = read_records(require_frame(frame), replace(columns, matching=matching))
    censoring = CensoredRows(event, censored, records.offered)
    causes = resolve_causes({*records.labels, *censoring.labels}, event, censored, None)
    require_one_cause(causes, event)
    censoring.warn_of_uneven_loss(records.by_status())
    groups = Groups.found(columns.by, records.keys)
    records, dropped = _at_risk(records, weights)
    assert records.u is not None
    ages = _open_ages(declared_open_group(frame, u) if open_group is None else open_group)
    matching = matching.rounded_as(count_fractions(records.year)).with_open_group(ages)
    paths, start = paths_of(matching, records), 0.0 if records.entry is None else records.entry
    warn_of_mixed_times(paths.age, records.s, u, s)
    counts = matching.counts(paths, start, records.s)
    notes = matching.notes(counts, frame)
    died = cause_codes(records.status, records.labels, causes) >= 0
    deaths = _deaths(matching.table, records, died, paths)
    if not counts["too old"]:  # that was warned of just now
        deaths.warn_if_far_apart(deaths.large_shortfall())
    asked = _times(records, died, at, len(groups))

    values, beyond = np.zeros((2, len(groups), len(asked))), []
    for index, label in enumerate(groups.labels):
        rows = np.flatnonzero(groups.codes(records) == index)
        where = f" in group {label!r}" if groups.columns else ""
        if not len(rows):
            raise DataError(f"Nobody is ever at risk{where}. Remove those rows.")
        some = records.take(rows), died[rows], paths.take(rows)
        *values[:, index], end = _net_survival(matching.table, *some, asked, standard, where)
        beyond.append(asked > end * (1 + ROUNDING))

    attrs = {
        "quantity": "survival",
        "long_name": "net survival",
        "prob": prob,
        "censored": str(censoring),
        "deaths": str(deaths),
        **dropped,
    }
    attrs |= {f"adjusted: {note['reason']}": note["rows"] for note in notes}
    coords = groups.coords() | {
        "s": ("s", asked, {"long_name": str(s)}),
        "extrapolated": (("group", "s"), beyond),
    }
    limited = *values, *log_interval(values[0], values[1], prob)
    result = intervals.labelled(limited, ("group", "s"), coords, **attrs)
    return result if groups.columns else result.isel(group=0)


def _deaths(table: LifeTable, records: Records, died: np.ndarray, paths: Paths) -> ExpectedDeaths:
    weight = np.ones(len(died)) if records.weight is None else records.weight
    entry = 0.0 if records.entry is None else records.entry
    expected = weight @ (table.cumulative(paths, records.s) - table.cumulative(paths, entry))
    national = national_deaths(paths.age + entry, paths.age + records.s, weight)
    return ExpectedDeaths(weight @ died, expected, national)


def _open_ages(open_group: Any) -> tuple[float, float] | None:
    if open_group is None:
        return None
    low, high = number_pair(open_group, "open_group", "(low, high)")
    if not 0 <= low < high:
        raise DataError(f"open_group must be (low, high) with low < high, not {open_group!r}.")
    return low, high


def _times(records: Records, died: np.ndarray, at: Any, groups: int) -> np.ndarray:
    if at is None:
        asked = distinct_times(np.append(records.s[died], [0, records.s.max()]))[0]
    else:
        asked = asked_times(at, "at")
    if groups * len(asked) > MAX_CELLS:
        raise DataError(
            f"The result would have {groups * len(asked):,} values; the limit is {MAX_CELLS:,}. "
            "Ask for fewer times with at=."
        )
    return asked


def _net_survival(
    table: LifeTable,
    records: Records,
    died: np.ndarray,
    paths: Paths,
    asked: np.ndarray,
    standard: str | None,
    where: str,
) -> tuple[np.ndarray, np.ndarray, float]:
    """One group's estimate and standard error, and the time up to which all its ages are seen."""
    count = len(died)
    weight = np.ones(count) if records.weight is None else records.weight
    entry = np.zeros(count) if records.entry is None else records.entry
    age_group, shares = np.zeros(count), np.ones(1)
    if standard is not None:
        assert records.u is not None
        age_group, shares = age_groups(standard, records.u, weight, where)
    estimate, variance, end = np.zeros(len(asked)), np.zeros(len(asked)), np.inf
    for index, share in enumerate(shares):
        rows = np.flatnonzero(age_group == index)
        rows = rows[np.argsort(records.s[rows])]
        people = paths.take(rows), entry[rows], records.s[rows], died[rows], weight[rows]
        survival, log_variance = product_limit(table, *people, asked, where)
        estimate += share * survival
        variance += (share * survival) ** 2 * log_variance
        end = min(end, records.s[rows[-1]])
    return estimate, np.sqrt(variance), end


def product_limit(
    table: LifeTable,
    paths: Paths,
    entry: np.ndarray,
    exit: np.ndarray,
    died: np.ndarray,
    weight: np.ndarray,
    asked: np.ndarray,
    where: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Net survival and the variance of its logarithm, for people in order of exit.

    Each weight grows at the person's background rate. So while the risk set stays the same, net
    survival grows by the same factor as its total weight; at a death it falls by the weight's
    share.
    """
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


def log_interval(estimate: np.ndarray, sd: np.ndarray, prob: float) -> tuple[np.ndarray, ...]:
    """Limits that are symmetric in the logarithm, as net survival has no upper bound."""
    factor = np.exp(
        np.minimum(ndtri((1 + prob) / 2) * sd / np.where(estimate > 0, estimate, 1), 50)
    )
    return estimate / factor, estimate * factor
