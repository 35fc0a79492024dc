"""The nonparametric maximum likelihood estimate of the incidences, from events in intervals.

Each person's record says that their event lies in some set of times and causes, and their
likelihood is the probability of that set. The maximum puts mass only on the *innermost stretches*:
those that run from someone's left end to someone's right end, with no other end between them
(Turnbull, 1976). Each cause has its own stretches. This module finds them, and then their masses.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from .._arguments import as_list
from .._errors import warn
from .._types import ColumnName
from ..io.columns import Label
from ..records.follow_up import FollowUp, read_follow_up
from ..records.intervals import LastContacts, end_columns
from ..records.rows import ROUNDING, Columns
from ..records.sampling import are_whole
from ..records.states.histories import time_name
from ..records.times import count_until, distinct_times
from .reporting import Estimates, labelled_incidences, times_to_report

# A stretch with less probability than this has none.
NO_MASS = 1e-6
# The search starts with this many steps of EM, which cannot overshoot.
EM_STEPS = 20
# At the maximum, no mass has a gradient above 1. One above this means that it was not reached.
MAX_GRADIENT = 1.01
# Added to each person's likelihood, so that its logarithm is finite.
TINY = 1e-300


def turnbull(
    frame: pd.DataFrame,
    *,
    s: ColumnName | Sequence[ColumnName],
    event: ColumnName | None = None,
    at: ArrayLike | None = None,
    censored: Label | Sequence[Label] | None = None,
    causes: Sequence[Label] | None = None,
    unknown: Label | Sequence[Label] | None = None,
    by: ColumnName | Sequence[ColumnName] | None = None,
    weights: ColumnName | None = None,
    missing: str = "raise",
) -> xr.Dataset:
    """Estimate cumulative incidences from interval-censored events, without a model.

    This is Turnbull's estimate, which also takes events of unknown cause. The data put the
    probability on short stretches of time, and do not say where in those it lies. Within such a
    stretch the estimate is interpolated linearly.

    Parameters
    ----------
    frame : DataFrame
        One row per person, each followed from the origin.
    s : (left, right), or one column
        The two columns of times between which the event happened, or one column of exact times. A
        blank or infinite right end is censoring at the left one.
    event : column, optional
        The cause, or the censored status. With intervals and one cause it may be left out.
    at : number or list, optional
        The times to report. By default 0, the ends of every event's interval and the end of
        follow-up.
    censored : label or list of labels, optional
        The values of ``event`` that mean censoring. By default, 0 or False.
    causes : list of labels, optional
        The order of the causes. By default they are sorted.
    unknown : label or list of labels, optional
        The values of ``event`` that mean an event whose cause is not known.
    by : column or list of columns, optional
        Makes a separate estimate for each combination of these columns' values.
    weights : column, optional
        Frequencies or sampling weights. Both give the same estimate.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse rows that lack a value, or to leave them out.

    Returns
    -------
    Dataset
        ``estimate`` over (group, cause, s), without ``group`` unless ``by`` is given. ``sd``,
        ``lower`` and ``upper`` are NaN. The coordinate ``extrapolated`` is true where the estimate
        is interpolated, and after the end of follow-up.

    Examples
    --------
    >>> visits = pd.DataFrame({"left": [0, 0, 1, 2], "right": [1, 2, 2, None]})
    >>> bt.turnbull(visits, s=("left", "right"), at=[1, 2])["estimate"].round(3).values
    array([[0.375, 0.75 ]])
    """
    left, right = end_columns(s, frame)
    columns = Columns(
        s=left,
        right=right,
        event=event,
        by=tuple(as_list(by)),
        weights=weights,
        missing=missing,
        censored=censored,
        unknown=unknown,
    )
    people, attrs = read_follow_up(frame, columns, causes)
    # The scale of sampling weights must not decide whether several people share a time.
    frequency = people.weight if are_whole(people.weight) else None
    end = LastContacts.of(people.left, people.exit, frequency).end_of_study()
    if end is not None:
        rows_cut = int((people.exit > end).sum())
        attrs[f"cut: an interval that ends after the study did, at {end:g}"] = rows_cut
        people = replace(people, exit=np.minimum(people.exit, end))
    asked = times_to_report(people, at)
    name = time_name(columns.time_name)
    result = labelled_incidences(people, asked, name, npmle(people, asked), attrs)
    return result.assign_attrs(estimator="Turnbull")


class _Stretches(NamedTuple):
    """One cause's innermost stretches (start, end] in order of time, with their probabilities."""

    start: np.ndarray
    end: np.ndarray
    mass: np.ndarray


class _Runs(NamedTuple):
    """The stretches in which each person's event may lie, with all causes' numbered in one series.

    Each run gives a ``person`` the stretches from ``first`` up to, but without, ``stop``. A person
    has one run for each cause that their record allows.
    """

    person: np.ndarray
    first: np.ndarray
    stop: np.ndarray


def npmle(people: FollowUp, asked: np.ndarray) -> Estimates:
    """Estimate each group's cumulative incidences at the ``asked`` times, without sds or limits.

    A time counts as extrapolated after the end of follow-up, and inside a stretch that has mass.
    """
    values = np.full((4, len(people.groups), len(people.causes), len(asked)), np.nan)
    extrapolated = np.zeros((len(people.groups), len(asked)), dtype=bool)
    for group, (members, _) in enumerate(people.by_group()):
        extrapolated[group] = asked > members.exit.max() * (1 + ROUNDING)
        for cause, stretches in enumerate(_fitted_stretches(members)):
            incidence, is_interpolated = _incidence(stretches, asked)
            values[0, group, cause] = incidence
            extrapolated[group] |= is_interpolated
    return Estimates(values, extrapolated)


def _incidence(stretches: _Stretches, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mass up to each time, and whether that was interpolated inside a stretch."""
    completed = count_until(stretches.end, asked)
    completed_mass = np.append(0, np.cumsum(stretches.mass))[completed]
    # The stretch that comes next. After the last one there is an empty one.
    start = np.append(stretches.start, 0)[completed]
    end = np.append(stretches.end, 0)[completed]
    mass = np.append(stretches.mass, 0)[completed]
    is_inside = (mass > NO_MASS) & (asked > start * (1 + ROUNDING))
    fraction = np.divide(asked - start, end - start, where=is_inside, out=np.zeros(len(asked)))
    return completed_mass + fraction * mass, is_inside


def _fitted_stretches(people: FollowUp) -> list[_Stretches]:
    """Find each cause's innermost stretches, and the masses that maximize the likelihood."""
    times, low, high = _ranked_ends(people)
    unknown_cause = len(people.causes)
    ranks_by_cause = []
    runs_by_cause = []
    offsets = [0]  # where each cause's stretches begin in the one series
    for cause in range(len(people.causes)):
        # The censored, whose cause is -1, may yet have an event of any cause.
        candidates = np.flatnonzero(np.isin(people.cause, [-1, cause, unknown_cause]))
        starts, ends = _innermost(low[candidates], high[candidates])
        first = offsets[-1] + ends.searchsorted(low[candidates])
        stop = offsets[-1] + ends.searchsorted(high[candidates], side="right")
        ranks_by_cause.append((starts, ends))
        runs_by_cause.append(np.array([candidates, first, stop]))
        offsets.append(offsets[-1] + len(ends))

    runs = _Runs(*np.hstack(runs_by_cause))
    masses = _maximize(people.weight / people.weight.sum(), runs, stretch_count=offsets[-1])
    masses_by_cause = np.split(masses, offsets[1:-1])
    return [
        _Stretches(start=times[starts // 2], end=times[ends // 2], mass=mass)
        for (starts, ends), mass in zip(ranks_by_cause, masses_by_cause, strict=True)
    ]


def _ranked_ends(people: FollowUp) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct times, ending in infinity, and each person's lowest and highest rank.

    Time k has the rank 2k, and what lies just after it has 2k + 1. That makes a closed range of
    ranks out of an exact time, of an interval (left, right], and of the time after a censoring.
    """
    times, index = distinct_times(np.append(people.left, people.exit))
    left, right = 2 * index.reshape(2, -1)
    is_censored = people.cause < 0
    is_open_on_the_left = (left < right) | is_censored
    low = np.where(is_open_on_the_left, left + 1, left)
    high = np.where(is_censored, 2 * len(times), right)
    return np.append(times, np.inf), low, high


def _innermost(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and last ranks of the innermost stretches of the ranges [low, high].

    Each upper end is paired with the nearest lower end below it. The pair is innermost unless
    another upper end lies between them.
    """
    lows = np.sort(low)
    ends = np.unique(high)
    starts = lows[lows.searchsorted(ends, side="right") - 1]
    is_innermost = starts > np.append(-1, ends[:-1])
    return starts[is_innermost], ends[is_innermost]


def _maximize(weight: np.ndarray, runs: _Runs, stretch_count: int) -> np.ndarray:
    """Return the stretches' masses m that maximize the log-likelihood.

    That is the sum of weight_i log(L_i), where L_i is the mass in person i's runs, and the weights
    add up to 1. Its gradient in m_k is the sum of weight_i / L_i over those whose runs have k.

    The log-likelihood less the total mass has its maximum where that total is 1, so no constraint
    is needed. In the square roots of the masses it needs no bounds either, and is about equally
    curved in all directions.
    """

    def log_likelihood_and_gradient(mass: np.ndarray) -> tuple[float, np.ndarray]:
        mass_before = np.append(0, np.cumsum(mass))
        mass_in_run = mass_before[runs.stop] - mass_before[runs.first]
        likelihoods = np.bincount(runs.person, mass_in_run) + TINY
        of_run = (weight / likelihoods)[runs.person]
        beginning = np.bincount(runs.first, of_run, stretch_count + 1)
        ending = np.bincount(runs.stop, of_run, stretch_count + 1)
        return weight @ np.log(likelihoods), np.cumsum(beginning - ending)[:-1]

    def loss_and_gradient(roots: np.ndarray) -> tuple[float, np.ndarray]:
        log_likelihood, gradient = log_likelihood_and_gradient(roots**2)
        return roots @ roots - log_likelihood, 2 * roots * (1 - gradient)

    mass = np.full(stretch_count, 1 / stretch_count)
    for _ in range(EM_STEPS):
        _, gradient = log_likelihood_and_gradient(mass)
        mass *= gradient
    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-16, "gtol": 1e-9}
    best = minimize(loss_and_gradient, np.sqrt(mass), jac=True, method="L-BFGS-B", options=options)
    mass = best.x**2
    _, gradient = log_likelihood_and_gradient(mass)
    if gradient.max() > MAX_GRADIENT:
        warn("Turnbull's estimate did not converge. Round the times, so that there are fewer.")
    return mass / mass.sum()
