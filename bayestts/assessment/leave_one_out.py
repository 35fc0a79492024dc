"""PSIS-LOO over people, which any two models of the same people can be compared on."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._numbers import batches
from ..io.columns import listing
from ..quantities.frames import groups_of, with_exact_ages
from ..quantities.points import Points, settings_matrix
from ..quantities.requests import AtPoints
from ..records.follow_up import FollowUp
from ..records.rounding import Rounding
from ..results import arviz_bridge
from ..results.fitted import Fitted
from ..results.hazard_draws import HazardDraws
from .other_records import OtherRecords

# The most log-likelihoods that are held at once.
BATCH = 4_000_000


def pointwise(fits: Mapping[Any, Fitted], frame: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each fit's elpd and Pareto k as (fit, 2, person), and the people's frequencies."""
    rounding = _common_rounding(fits)
    frames = {}
    recorded = {}
    for name, fitted in fits.items():
        fitted.table.require_counts("LOO")
        frames[name] = with_exact_ages(fitted.table, frame)
        recorded[name] = OtherRecords.read(fitted, frames[name], {}, "drop")
    # Follow-up that one fit cuts is scored by none.
    common_ends = np.min([records.ends() for records in recorded.values()], axis=0)
    people = {}
    background = {}
    for name, fitted in fits.items():
        fitted_to = recorded[name].in_steps(fitted.table.rounding, recorded[name].ends())
        ages = _fitted_ages(name, fitted, _within_s_range(fitted, fitted_to, fitted.table.rounding))
        everyone = recorded[name].in_steps(rounding, common_ends)
        background[name] = recorded[name].background(everyone)
        everyone = _within_s_range(fitted, everyone, rounding)
        people[name] = everyone.keep(ages(everyone.u), "outside u_range")
    (first, shared), *others = people.items()
    for name, own in others:
        why = _difference(fits[first], shared, fits[name], own)
        if not why and not np.isclose(background[first], background[name])[own.position].all():
            why = "they have different background rates."
        if why:
            raise DataError(f"{first!r} and {name!r} cannot be compared: {why}")
    known = np.ones(len(shared.u), dtype=bool)
    for fitted, own in zip(fits.values(), people.values(), strict=True):
        if (grid := fitted.table.grid).open and grid.u is not None:
            known &= grid.u.position(own.u) < grid.open[0]
    if not known.all():
        warn(
            f"The {(~known).sum():,} rows in the open group are not scored, as their exact "
            "values of u are unknown.",
            DataWarning,
        )
    people = {name: own.keep(known, "open group") for name, own in people.items()}
    person = pd.factorize(people[first].person)[0]
    frequency = np.zeros(person.max() + 1)
    np.maximum.at(frequency, person, people[first].weight)
    shares = people[first].weight / frequency[person]
    found = [
        _loo(fits[name].hazards, frames[name], own, background[name], person, shares)
        for name, own in people.items()
    ]
    scores = np.array(found)
    if rounding.step:  # per unit of time, as for exact times
        is_stepped = (shared.cause >= 0) & (shared.exit > rounding.first_bin)
        scores[:, 0] -= np.log(rounding.step) * np.bincount(person, is_stepped[known] * shares)
    return scores, frequency


def _common_rounding(fits: Mapping[Any, Fitted]) -> Rounding:
    """One reading of the times for all the fits, so that their scores are of the same data."""
    roundings = [fitted.table.rounding for fitted in fits.values()]
    if len(readings := {x.reading for x in roundings if x.step}) > 1:
        raise DataError(
            "The fits cannot be compared: their times were read as rounded "
            f"{listing(sorted(readings))}. Give prepare the same rounding=."
        )
    widest = max(roundings, key=lambda x: x.first_bin)
    coarsest = max(roundings, key=lambda x: (x.step, x.visits))
    return replace(
        coarsest, first_bin=widest.first_bin, is_first_bin_short=widest.is_first_bin_short
    )


def _within_s_range(fitted: Fitted, people: FollowUp, rounding: Rounding) -> FollowUp:
    bins = fitted.table.grid.s
    limit = rounding.whole_steps_within(bins.low, bins.limit)[1]
    people = people.keep(bins.position(people.entry) < bins.position(limit), "outside s_range")
    is_beyond = bins.position((people.left + people.exit) / 2) > bins.position(limit)
    people = replace(
        people,
        cause=np.where(is_beyond, -1, people.cause),
        left=np.minimum(people.left, limit),
        exit=np.minimum(people.exit, limit),
    )
    return people.keep((people.exit > 0) | (people.cause >= 0), "never at risk")


def _fitted_ages(name: Any, fitted: Fitted, people: FollowUp) -> Callable[[np.ndarray], np.ndarray]:
    """Which values of u the fit has; unless the ``people`` are not those that it was fitted to."""
    table, bins = fitted.table, fitted.table.grid.u

    def inside(u: np.ndarray, with_top: bool) -> np.ndarray:
        if bins is None:
            return np.ones(len(u), dtype=bool)
        position = bins.position(u)
        is_below = position <= bins.reach if with_top else position < bins.reach
        return (position >= 0) & (is_below | bool(table.grid.open))

    counts = np.append(table.events.sum(axis=(0, 2, 3)), 0)
    counts = counts if table.incomplete is None else np.sum(table.incomplete.recorded, axis=0)
    time = table.exposure.sum()
    # A row that starts within its person's last step tells more of when the event was.
    is_split = len(np.unique(people.person)) < len(people)
    slack = is_split * counts.sum() * table.rounding.step / 2
    for with_top in True, False:  # the top of u_range is inside, unless an open group starts there
        weight = people.weight * inside(people.u, with_top)
        events = np.bincount(people.cause + 1, weight, len(counts) + 1)[1:]
        at_risk = weight @ ((people.left + people.exit) / 2 - people.entry)
        if np.allclose(events, counts, 1e-6, 0) and np.isclose(at_risk, time, 1e-6, slack):
            return partial(inside, with_top=with_top)
    raise DataError(
        f"records are not those that {name!r} was fitted to: they have {events.sum():,.10g} "
        f"events in {at_risk:,.7g} of time at risk, against its {counts.sum():,.10g} in "
        f"{time:,.7g}. Give the frame that prepare was given; for other people, validate."
    )


def _difference(a: Fitted, first: FollowUp, b: Fitted, second: FollowUp) -> str | None:
    if not np.array_equal(first.position, second.position):
        return (
            f"they were fitted to different rows ({len(first.u):,} and {len(second.u):,}). Give "
            "both the same ranges, and drop any rows with a missing covariate before prepare."
        )
    times = all(
        np.allclose(vars(first)[x], vars(second)[x], 1e-9, 0)
        for x in ("entry", "left", "exit", "weight")
    )
    if not times or not np.array_equal(*(pd.factorize(x.person)[0] for x in (first, second))):
        return "they differ in s, entry, weights, id or s_range. Make those the same."
    if (a.table.background is None) != (b.table.background is None):
        return "only one is of the excess hazard."
    pairs = {*zip(first.cause, second.cause, strict=True)}
    if len(pairs) > min(len({*first.cause}), len({*second.cause})):
        return "they have different causes."
    return None


def _loo(
    hazards: HazardDraws,
    frame: pd.DataFrame,
    people: FollowUp,
    background: np.ndarray,
    person: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """(2, person). Each row counts for its share of its person's frequency."""
    rows = frame.iloc[people.position]
    x, setting = np.zeros((1, 0)), np.zeros(len(rows), dtype=np.intp)
    if hazards.formulas:
        x, setting = np.unique(settings_matrix(hazards, rows), axis=0, return_inverse=True)
    own = groups_of(hazards.table.groups, rows)
    group = np.zeros(len(rows), dtype=np.intp) if own is None else own
    low, draws = hazards.table.grid.s.low, int(np.prod(hazards.draw_shape))

    def values(quantity: str, some: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(row, cause, draw), for rows of one group."""
        points = Points(people.u[some], times[some], setting.ravel()[some], low, some, (), {})
        return AtPoints(hazards, quantity, points, x).draws(group[some[0]]).T

    def within_steps(some: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """(row, draw): the log of the survival to a step, times the chance of any event in it,
        times the cause's share of the hazard. Any background counts with the cause.
        """
        start, end = (values("cumulative_hazard", some, x) for x in (people.left, people.exit))
        others = (background[people.position] * (people.exit - people.left))[some, None]
        total = np.maximum((end - start).sum(axis=1) + others, 1e-300)
        share = (((end - start) * allowed).sum(axis=1) + others) / total
        return np.log(np.maximum(-np.expm1(-total) * share, 1e-300)) - start.sum(axis=1)

    def log_likelihood(some: np.ndarray) -> np.ndarray:
        """(row, draw): the log of any event's hazard, less the cumulative hazards while at risk; or
        the log of the incidence over the event's interval.
        """
        cause, count = people.cause[some, None], len(hazards.table.causes)
        allowed = ((cause == np.arange(count)) | (cause == count))[..., None]
        timed = people.left[some] < people.exit[some]
        result = -values("cumulative_hazard", some, people.exit).sum(axis=1)
        if timed.any() and hazards.table.incomplete is None:
            result[timed] = within_steps(some[timed], allowed[timed])
        elif timed.any():
            start, end = (values("cif", some[timed], x) for x in (people.left, people.exit))
            result[timed] = np.log(np.maximum((end - start) * allowed[timed], 1e-300).sum(axis=1))
        if (late := people.entry[some] > low).any():
            result[late] += values("cumulative_hazard", some[late], people.entry).sum(axis=1)
        if (ended := (people.cause[some] >= 0) & ~timed).any():
            logs = np.where(allowed[ended], values("log_hazard", some[ended], people.exit), -np.inf)
            with np.errstate(divide="ignore"):
                rates = np.log(background[people.position[some[ended]], None])
            result[ended] += np.logaddexp(np.logaddexp.reduce(logs, axis=1), rates)
        return result * shares[some, None]

    found = []
    for part in batches(person.max() + 1, BATCH // draws):
        totals = np.zeros((part.stop - part.start, draws))
        batch = np.flatnonzero((part.start <= person) & (person < part.stop))
        for some in (batch[group[batch] == g] for g in np.unique(group[batch])):
            np.add.at(totals, person[some] - part.start, log_likelihood(some))
        found.append(arviz_bridge.pointwise_loo(totals.T.reshape(*hazards.draw_shape, -1)))
    return np.hstack(found)
