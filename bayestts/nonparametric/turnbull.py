"""The nonparametric maximum likelihood estimate of the incidences, from intervals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize

from .._arguments import as_list
from .._errors import warn
from ..records.follow_up import FollowUp, read_follow_up
from ..records.intervals import LastContacts, end_columns
from ..records.rows import ROUNDING, Columns
from ..records.times import count_until, distinct_times
from .aalen_johansen import labelled_incidences, times_to_report

# A stretch with less probability than this has none.
NO_MASS = 1e-6


def turnbull(
    frame: pd.DataFrame,
    *,
    s: Any,
    event: Any = None,
    at: Any = None,
    censored: Any = None,
    causes: Any = None,
    unknown: Any = None,
    by: Any = None,
    weights: Any = None,
    missing: str = "raise",
) -> xr.Dataset:
    """Turnbull's estimate of each cause's cumulative incidence, from events in intervals.

    The data put the probability on short stretches of time, and do not say where in those it lies.
    There the estimate is interpolated linearly.

    Parameters
    ----------
    frame : DataFrame
        One row per person, each followed from the origin.
    s : (left, right), or one column
    event, censored, causes, unknown, by, weights, missing
        As in `prepare`.
    at : number or list, optional
        The times to report. By default 0, the ends of every event's interval and the end of
        follow-up.

    Returns
    -------
    Dataset
        As from `aalen_johansen`, with NaN for ``sd``, ``lower`` and ``upper``. The coordinate
        ``extrapolated`` is true where the estimate is interpolated, and after the end of follow-up.

    Examples
    --------
    >>> visits = pd.DataFrame({"left": [0, 0, 1, 2], "right": [1, 2, 2, None]})
    >>> bt.turnbull(visits, s=("left", "right"), at=[1, 2])["estimate"].round(3).values
    array([[0.375, 0.75 ]])
    """
    left, right = end_columns(s, frame)
    roles = {"weights": weights, "missing": missing, "censored": censored, "unknown": unknown}
    columns = Columns(left, event, by=tuple(as_list(by)), right=right, **roles)
    people, attrs = read_follow_up(frame, columns, causes)
    end = LastContacts.of(people.left, people.exit, people.weight).end_of_study()
    if end is not None:
        attrs[f"cut: an interval that ends after the study did, at {end:g}"] = int(
            (people.exit > end).sum()
        )
        people = replace(people, exit=np.minimum(people.exit, end))
    asked = times_to_report(people, at)
    return labelled_incidences(people, asked, columns.time_name, *npmle(people, asked), attrs)


def npmle(people: FollowUp, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``aalen_johansen.incidences``."""
    values = np.full((4, len(people.groups), len(people.causes), len(asked)), np.nan)
    unsure = np.zeros((len(people.groups), len(asked)), dtype=bool)
    for group, (own, _) in enumerate(people.by_group()):
        unsure[group] = asked > own.exit.max() * (1 + ROUNDING)
        for cause, (start, end, mass) in enumerate(_masses(own)):
            over = count_until(end, asked)
            start, end, part = (np.append(x, 0)[over] for x in (start, end, mass))
            inside = (part > NO_MASS) & (asked > start * (1 + ROUNDING))
            share = np.divide(asked - start, end - start, where=inside, out=np.zeros(len(asked)))
            values[0, group, cause] = np.append(0, np.cumsum(mass))[over] + share * part
            unsure[group] |= inside
    return values, unsure


def _masses(people: FollowUp) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """By cause: the innermost stretches (start, end] of the people's intervals, and their masses.

    Ends are ranked with a time itself as an even number, and what lies just after it as the next.
    """
    times, ranks = distinct_times(np.append(people.left, people.exit))
    (low, high), censored = 2 * ranks.reshape(2, -1), people.cause < 0
    low, high = low + ((low < high) | censored), np.where(censored, 2 * len(times), high)
    times, stretches, runs, size = np.append(times, np.inf), [], [], 0
    for cause in range(len(people.causes)):
        own = np.flatnonzero(np.isin(people.cause, [-1, cause, len(people.causes)]))
        lows, ends = np.sort(low[own]), np.unique(high[own])
        starts = lows[lows.searchsorted(ends, side="right") - 1]
        innermost = starts > np.append(-1, ends[:-1])
        starts, ends = starts[innermost], ends[innermost]
        covered = ends.searchsorted(low[own]), ends.searchsorted(high[own], side="right")
        runs.append(np.array([own, *(size + x for x in covered)]))
        stretches.append((times[starts // 2], times[ends // 2], slice(size, size + len(ends))))
        size += len(ends)
    person, first, stop = np.hstack(runs)
    mass = _maximize(people.weight / people.weight.sum(), person, first, stop, size)
    return [(start, end, mass[place]) for start, end, place in stretches]


def _maximize(
    weight: np.ndarray, person: np.ndarray, first: np.ndarray, stop: np.ndarray, size: int
) -> np.ndarray:
    """The masses, where each ``person`` lies in one of some runs of stretches.

    The log-likelihood less the total mass has its maximum where that is 1. In the roots of the
    masses it needs no bounds, and is about equally curved in all directions.
    """

    def likelihood(mass: np.ndarray) -> tuple[float, np.ndarray]:
        sums = np.append(0, np.cumsum(mass))
        chances = np.bincount(person, sums[stop] - sums[first]) + 1e-300
        pull = (weight / chances)[person]
        slopes = np.cumsum(np.bincount(first, pull, size + 1) - np.bincount(stop, pull, size + 1))
        return weight @ np.log(chances), slopes[:-1]

    def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = likelihood(roots**2)
        return roots @ roots - value, 2 * roots * (1 - slopes)

    mass = np.full(size, 1 / size)
    for _ in range(20):  # steps of EM, which cannot overshoot
        mass *= likelihood(mass)[1]
    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-16, "gtol": 1e-9}
    mass = minimize(loss, np.sqrt(mass), jac=True, method="L-BFGS-B", options=options).x ** 2
    if likelihood(mass)[1].max() > 1.01:
        warn("Turnbull's estimate did not converge. Round the times, so that there are fewer.")
    return mass / mass.sum()
