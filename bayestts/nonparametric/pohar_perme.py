"""Pohar Perme's nonparametric estimate of net survival (Pohar Perme, Stare and Estève, 2012).

It is a product-limit estimate in which each person counts with the inverse of their expected
survival, from a life table. That makes up for the people like them who have died of other causes.
``pohar_perme`` reads the user's frame, and ``net_survival`` also serves the checks of a fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._arguments import as_list, number_pair, probability
from .._errors import DataError, DataWarning, warn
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
from ..records.times import count_until, distinct_times
from ..results import intervals
from .reporting import Estimates, times_to_report

# The weights are exact at entry, at exit and at this interval in years, and linear in between.
MONTH = 1 / 12
# The interval is made longer if the follow-up would have more than this many: 100 years of months.
MAX_INTERVALS = 1200
# The largest log of a weight. It keeps the squared weights finite, whatever the times' unit.
MAX_LOG_WEIGHT = 100
# If those who die have this share of the weight at risk, they have all of it but for rounding.
EVERYONE = 1 - 1e-9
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
    columns = Columns(
        s=s,
        event=event,
        u=u,
        entry=entry,
        weights=weights,
        by=tuple(as_list(by)),
        missing=missing,
        censored=censored,
    )
    is_completed = ages.is_completed(completed_age, require_frame(frame), u)
    with_exact_ages = ages.at_mid_year(frame, u) if is_completed else frame
    people, reading = read_follow_up(with_exact_ages, replace(columns, matching=matching), None)

    if open_group is None:
        open_group = declared_open_group(frame, u)
    matching = replace(matching, whole_years=all_whole(people.year))
    matching = matching.with_open_group(_checked_open_group(open_group))
    paths = people.paths(matching)
    warn_of_mixed_times(paths.age, people.exit, u, s)
    counts = matching.counts(paths, people.entry, people.exit)
    adjustments = matching.notes(counts, frame)
    deaths = _observed_and_expected_deaths(matching.table, people, paths)
    if not counts["too old"]:  # that was warned of just now
        deaths.warn_if_far_apart(deaths.large_shortfall())

    asked = times_to_report(people, at)
    estimates = net_survival(people, matching, asked, prob, standard)
    attrs = {
        "quantity": "survival",
        "long_name": "net survival",
        "prob": prob,
        "censored": reading["censored"],
        "deaths": str(deaths),
        **reading,
        **{f"adjusted: {note['reason']}": note["rows"] for note in adjustments},
    }
    coords = people.groups.coords() | {
        "s": ("s", asked, {"long_name": str(s)}),
        "extrapolated": (("group", "s"), estimates.extrapolated),
    }
    result = intervals.labelled(estimates.values, ("group", "s"), coords, **attrs)
    return result if people.groups.columns else result.isel(group=0)


def _checked_open_group(open_group: tuple[float, float] | None) -> tuple[float, float] | None:
    if open_group is None:
        return None
    low, high = number_pair(open_group, "open_group", "(low, high)")
    if not 0 <= low < high:
        raise DataError(f"open_group must be (low, high) with low < high, not {open_group!r}.")
    return low, high


def _observed_and_expected_deaths(
    table: LifeTable, people: FollowUp, paths: Paths
) -> ExpectedDeaths:
    """Count the deaths, and those that the life table and typical national rates would give."""
    observed = people.weight @ (people.cause >= 0)
    cumulative_hazard = table.cumulative(paths, people.exit) - table.cumulative(paths, people.entry)
    expected = people.weight @ cumulative_hazard
    national = national_deaths(paths.age + people.entry, paths.age + people.exit, people.weight)
    return ExpectedDeaths(observed, expected, national)


def net_survival(
    people: FollowUp,
    matching: Matching,
    asked: np.ndarray,
    prob: float,
    standard: str | None = None,
    start: float = 0.0,
) -> Estimates:
    """Estimate each group's net survival from the time ``start`` to the ``asked`` times.

    With an age ``standard``, it is a weighted mean of the age groups' independent estimates. A time
    then counts as extrapolated once any of the age groups is no longer followed.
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
        for index, share in enumerate(shares):
            cohort = members.take(age_group == index)
            followed_until[group] = min(followed_until[group], cohort.exit[-1])
            paths = cohort.paths(matching).later(start)
            from_start = replace(cohort, entry=cohort.entry - start, exit=cohort.exit - start)
            risk_sets = _WeightedRiskSets(matching.table, paths, from_start, asked - start)
            risk_sets.warn_if_empty(in_group)
            survival, variance_of_log = risk_sets.product_limit()
            estimate[group] += share * survival
            variance[group] += (share * survival) ** 2 * variance_of_log
    sd = np.sqrt(variance)
    lower, upper = _log_interval(estimate, sd, prob)
    extrapolated = asked > followed_until[:, None] * (1 + ROUNDING)
    return Estimates(np.stack([estimate, sd, lower, upper]), extrapolated)


class _WeightedRiskSets:
    """The total weight W(s) of those at risk, for ``people`` who are in order of exit.

    Person i counts with their frequency f_i times w_i(s), the inverse of their expected survival.
    Follow-up is cut at every entry, exit and ``asked`` time, and at knots about a month apart.
    Piece j is the time (t_(j-1), t_j] between two cuts, so that the risk set stays the same in it.
    Piece 0 is the instant 0.
    """

    def __init__(self, table: LifeTable, paths: Paths, people: FollowUp, asked: np.ndarray) -> None:
        self._table = table
        self._paths = paths
        self._people = people
        last_exit = people.exit[-1]
        self._stop = min(asked.max(), last_exit)
        self._asked = np.minimum(asked, self._stop)
        spacing = max(MONTH, last_exit / MAX_INTERVALS)
        knots = spacing * np.arange(np.ceil(self._stop / spacing) + 1)
        cuts = np.concatenate([[0.0], people.entry, people.exit, knots, self._asked])
        self._times, position = distinct_times(cuts)
        # A person is at risk in the pieces after that of their entry, up to that of their exit.
        sections = np.cumsum([1, len(people), len(people), len(knots)])
        _, self._entry_piece, self._exit_piece, knot_pieces, _ = np.split(position, sections)

        # By piece: whether anyone is at risk, and W at its start and at its end.
        self._is_occupied = np.zeros(len(self._times), dtype=bool)
        self._opening = np.zeros(len(self._times))
        self._closing = np.zeros(len(self._times))
        self._closing[0] = people.weight @ (self._entry_piece == 0)
        # Each person's w, first at their entry. It moves on from knot to knot, up to their exit.
        self._latest_weight = np.ones(len(people))
        late = np.flatnonzero(self._entry_piece)
        self._latest_weight[late] = self._inverse_survival(late, people.entry[late])
        for low, high in pairwise(knot_pieces):
            self._fill_between_knots(low, high)

    def _inverse_survival(self, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        cumulative_hazard = self._table.cumulative(self._paths.take(rows), s)
        return np.exp(np.minimum(cumulative_hazard, MAX_LOG_WEIGHT))

    def _fill_between_knots(self, low: int, high: int) -> None:
        """Find W in the pieces after ``low``, up to ``high``, where each w is a straight line.

        Their sum is then a straight line too, whose intercept and slope change only where someone
        enters or exits. So the life table is read once for each person, and not for each piece.
        """
        exited = np.searchsorted(self._exit_piece, low, side="right")
        is_at_risk = self._entry_piece[exited:] < np.minimum(self._exit_piece[exited:], high)
        rows = exited + np.flatnonzero(is_at_risk)
        # Pieces and times are counted from the first of the two knots.
        start = np.maximum(self._entry_piece[rows], low) - low
        end = np.minimum(self._exit_piece[rows], high) - low
        elapsed = self._times[low : high + 1] - self._times[low]

        weight_at_start = self._latest_weight[rows]
        weight_at_end = self._inverse_survival(rows, self._times[low + end])
        self._latest_weight[rows] = weight_at_end
        slope = (weight_at_end - weight_at_start) / (elapsed[end] - elapsed[start])
        intercept = weight_at_start - slope * elapsed[start]

        def sum_over_risk_sets(values: np.ndarray | None) -> np.ndarray:
            """Sum the rows' values in each piece, or without values count the rows."""
            ending = np.bincount(end, values, len(elapsed))
            starting = np.bincount(start, values, len(elapsed))
            # Summed from the end, so that a large weight that has left leaves no rounding error.
            return np.cumsum((ending - starting)[::-1])[-2::-1]

        frequency = self._people.weight[rows]
        total_intercept = sum_over_risk_sets(frequency * intercept)
        total_slope = sum_over_risk_sets(frequency * slope)
        pieces = slice(low + 1, high + 1)
        self._is_occupied[pieces] = sum_over_risk_sets(None) > 0
        self._opening[pieces] = total_intercept + total_slope * elapsed[:-1]
        self._closing[pieces] = total_intercept + total_slope * elapsed[1:]

    def warn_if_empty(self, in_group: str) -> None:
        """Warn if late entry leaves a time with nobody at risk."""
        is_empty = ~self._is_occupied[1:] & (self._times[1:] <= self._stop)
        if is_empty.any():
            warn(
                f"Nobody{in_group} is at risk just after s = {self._times[:-1][is_empty][0]:g}, "
                "and others enter only later, so net survival after that is unreliable. Start the "
                "clock later.",
                DataWarning,
            )

    def product_limit(self) -> tuple[np.ndarray, np.ndarray]:
        """Return net survival and the variance of its logarithm, at the asked times.

        Each weight grows at the person's background rate. So within a piece, net survival grows by
        the same factor as W. At the piece's end it falls by the share of those who die:

            S = product over pieces of  (W_end / W_start) (1 - sum over deaths of f_i w_i / W_end),
            var(log S) = sum over deaths of  f_i (w_i / W_end)^2.
        """
        pieces = len(self._times)
        people = self._people
        growth = np.divide(
            self._closing, self._opening, where=self._is_occupied, out=np.ones(pieces)
        )
        weight_at_death = (people.cause >= 0) * self._latest_weight
        total_at_exit = self._closing[self._exit_piece]
        share = np.divide(
            weight_at_death, total_at_exit, where=total_at_exit > 0, out=np.zeros(len(people))
        )
        loss = np.bincount(self._exit_piece, people.weight * share, pieces)
        survival = np.cumprod(growth * np.where(loss < EVERYONE, 1 - loss, 0))
        variance = np.cumsum(np.bincount(self._exit_piece, people.weight * share**2, pieces))
        piece = count_until(self._times, self._asked) - 1
        return survival[piece], variance[piece]


def _log_interval(
    estimate: np.ndarray, sd: np.ndarray, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return limits that are symmetric in the logarithm, as net survival has no upper bound."""
    half_width = ndtri((1 + prob) / 2) * sd / np.where(estimate > 0, estimate, 1)
    factor = np.exp(np.minimum(half_width, MAX_HALF_WIDTH))
    return estimate / factor, estimate * factor
