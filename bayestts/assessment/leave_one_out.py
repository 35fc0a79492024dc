"""Leave-one-out cross-validation over people, for ``bt.compare(records=)``.

Fits with different bins, groups or covariates have no bins in common, but they have the people. So
each person's likelihood is computed at every draw, from the continuous hazards, and Pareto-smoothed
importance sampling (PSIS) turns that into the log predictive density, or *elpd*, which the person
would get from a fit without them (Vehtari, Gelman and Gabry, 2017).

The scores are comparable only if all the fits are scored on the same follow-up, read in the same
way. This module sees to that, and ``person_likelihood`` has the likelihood.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._numbers import batches
from ..data.bins.grid import Grid
from ..inference.estimate import Estimate
from ..io.columns import listing
from ..quantities.frames import with_exact_ages
from ..records.follow_up import FollowUp
from ..records.rounding import Rounding
from ..records.sampling import SampleDesign, adding_matrix
from ..results import arviz_bridge, tables
from ..results.fitted import Fitted
from .other_records import CENSORED, OtherRecords
from .person_likelihood import RowLikelihood

# The most log-likelihoods (person, draw) that are held at once.
BATCH = 4_000_000
# The relative tolerance within which a frame has a fit's events and time at risk,
TOTALS_TOLERANCE = 1e-6
# and within which two fits read the same times and weights from it.
TIMES_TOLERANCE = 1e-9


class PointwiseLoo(NamedTuple):
    """Each fit's ``elpd`` and ``pareto_k`` (fit, point), where a point is a person or a bin.

    A point counts ``frequency`` times. Its elpd is unreliable where k is high. With a
    sampling ``design``, that is the person's weight, and each is in a ``cluster``. ``person`` has
    the people's numbers in the records.
    """

    elpd: np.ndarray
    pareto_k: np.ndarray
    frequency: np.ndarray
    design: SampleDesign | None = None
    cluster: np.ndarray | None = None
    person: np.ndarray | None = None

    def standard_error(self, values: np.ndarray) -> np.ndarray:
        """That of each fit's total of ``values`` (fit, point).

        Over points with the values e_i and frequencies f_i, a total is the sum of f_i e_i. Its
        variance is the sum of f_i (e_i - mean e)^2, or else the design's, of f_i (e_i - mean e).
        """
        means = values @ self.frequency / self.frequency.sum()
        departures = values - means[:, None]
        if self.design is None or self.cluster is None:
            return np.sqrt(departures**2 @ self.frequency)
        clusters = np.arange(len(self.design.stratum))
        totals = adding_matrix(self.cluster, len(clusters)) @ (departures * self.frequency).T
        return np.sqrt(self.design.variance(totals, clusters))


class Scored(NamedTuple):
    """A fit, and the ``people`` on whom it is scored.

    ``frame`` is the user's, with exact ages as this fit takes them. ``background`` is the general
    population's rate at the exit of each of its rows.
    """

    fitted: Fitted
    frame: pd.DataFrame
    people: FollowUp
    background: np.ndarray


def by_person(fits: Mapping[Hashable, Fitted], frame: pd.DataFrame) -> PointwiseLoo:
    """Score the ``fits``, which are by name, on the people of the ``frame`` they were made from."""
    frames = {}
    records = {}
    for name, fitted in fits.items():
        fitted.table.require_counts("LOO")
        _require_design_columns(name, fitted, frame)
        frames[name] = with_exact_ages(fitted.table, frame)
        records[name] = OtherRecords.read(fitted, frames[name], {}, missing="drop")
    return of_records(fits, frames, records)


def of_records(
    fits: Mapping[Hashable, Fitted],
    frames: Mapping[Hashable, pd.DataFrame],
    records: Mapping[Hashable, OtherRecords],
) -> PointwiseLoo:
    """Score the ``fits`` on the same rows, as each reads them: its ``records`` and ``frames``."""
    rounding = _common_rounding(fits)
    by_name = _follow_up_of_each_fit(fits, frames, records, rounding)
    _require_same_people(by_name)
    scored = _without_open_groups(list(by_name.values()))

    # A person may have several rows with different weights. They count as often as the heaviest
    # row says, and each row for its share of that.
    people = scored[0].people
    person_of_row, person = pd.factorize(people.person)
    frequency = np.zeros(person_of_row.max() + 1)
    np.maximum.at(frequency, person_of_row, people.weight)
    share_of_row = people.weight / frequency[person_of_row]

    score = _elpd_and_k if people.design is None else _elpd_by_one_step
    by_fit = np.array([score(each, person_of_row, share_of_row) for each in scored])
    elpd = by_fit[:, 0]
    if rounding.step:
        # Turn the probability of an event's step into a density in time, as for exact times.
        is_in_step = (people.cause != CENSORED) & (people.exit > rounding.first_bin)
        elpd -= np.log(rounding.step) * np.bincount(person_of_row, is_in_step * share_of_row)
    cluster = None
    if people.design is not None:
        cluster = np.empty(len(frequency), dtype=np.intp)
        cluster[person_of_row] = people.design.cluster[people.position]
    return PointwiseLoo(elpd, by_fit[:, 1], frequency, people.design, cluster, person)


def _common_rounding(fits: Mapping[Hashable, Fitted]) -> Rounding:
    """One reading of the times for all the fits: the coarsest steps, and the widest first bin."""
    roundings = [fitted.table.rounding for fitted in fits.values()]
    readings = {rounding.reading for rounding in roundings if rounding.step}
    if len(readings) > 1:
        raise DataError(
            "The fits cannot be compared: their times were read as rounded "
            f"{listing(sorted(readings))}. Give prepare the same rounding=."
        )
    widest = max(roundings, key=lambda rounding: rounding.first_bin)
    coarsest = max(roundings, key=lambda rounding: (rounding.step, rounding.visits))
    return replace(
        coarsest, first_bin=widest.first_bin, is_first_bin_short=widest.is_first_bin_short
    )


def _follow_up_of_each_fit(
    fits: Mapping[Hashable, Fitted],
    frames: Mapping[Hashable, pd.DataFrame],
    records: Mapping[Hashable, OtherRecords],
    rounding: Rounding,
) -> dict[Hashable, Scored]:
    """Each fit with the frame's follow-up inside its ranges, under the common ``rounding``."""
    # Follow-up that one fit cuts is scored by none.
    common_ends = np.min([of_fit.ends() for of_fit in records.values()], axis=0)

    scored = {}
    for name, fitted in fits.items():
        grid = fitted.table.grid
        includes_top = _match_fitted_totals(name, fitted, records[name])
        people = records[name].in_steps(rounding, common_ends)
        background = records[name].background(people)
        people = _within_s_range(grid, people, rounding)
        people = people.keep(_is_within_u_range(grid, people.u, includes_top), "outside u_range")
        scored[name] = Scored(fitted, frames[name], people, background)
    return scored


def _require_design_columns(name: Hashable, fitted: Fitted, frame: pd.DataFrame) -> None:
    """Other people may lack the fit's weights, clusters or strata, but its own may not."""
    columns = fitted.table.roles.get("columns", {})
    needed = {columns[role] for role in ("weights", "cluster", "strata") if role in columns}
    if lacking := sorted(needed - set(map(str, frame.columns))):
        raise DataError(f"records lack the columns {listing(lacking)}, which {name!r} was given.")


def _match_fitted_totals(name: Hashable, fitted: Fitted, records: OtherRecords) -> bool:
    """Refuse records that do not have the fit's events and time at risk, when read as its own were.

    Return whether they have them with the people at the very top of u_range included. Those are
    inside, unless an open group started there, and the fit no longer says which it was.
    """
    table = fitted.table
    people = records.in_steps(table.rounding, records.ends())
    people = _within_s_range(table.grid, people, table.rounding)

    # The events are by cause, and last those of unknown cause.
    if table.incomplete is None:
        fitted_events = np.append(table.events.sum(axis=(0, 2, 3)), 0)
    else:
        fitted_events = np.sum(table.incomplete.recorded, axis=0)
    fitted_time = table.exposure.sum()
    # A row that starts within its person's last step tells more of when the event was. So where
    # people have several rows, each event's time at risk may differ by up to half a step.
    slack = 0.0
    if len(np.unique(people.person)) < len(people):
        slack = fitted_events.sum() * table.rounding.step / 2

    for includes_top in (True, False):
        weight = people.weight * _is_within_u_range(table.grid, people.u, includes_top)
        censored_and_events = np.bincount(people.cause + 1, weight, len(fitted_events) + 1)
        events = censored_and_events[1:]
        time = weight @ ((people.left + people.exit) / 2 - people.entry)
        has_events = np.allclose(events, fitted_events, rtol=TOTALS_TOLERANCE, atol=0)
        if has_events and np.isclose(time, fitted_time, rtol=TOTALS_TOLERANCE, atol=slack):
            return includes_top
    raise DataError(
        f"records are not those that {name!r} was fitted to: they have {events.sum():,.10g} "
        f"events in {time:,.7g} of time at risk, against its {fitted_events.sum():,.10g} in "
        f"{fitted_time:,.7g}. Give the frame that prepare was given; for other people, validate."
    )


def _within_s_range(grid: Grid, people: FollowUp, rounding: Rounding) -> FollowUp:
    """The people censored at the end of s_range, or of its last whole step, as ``prepare`` does."""
    bins = grid.s
    _, limit = rounding.whole_steps_within(bins.low, bins.limit)
    people = people.keep(bins.position(people.entry) < bins.position(limit), "outside s_range")
    leaves_later = bins.position((people.left + people.exit) / 2) > bins.position(limit)
    people = replace(
        people,
        cause=np.where(leaves_later, CENSORED, people.cause),
        left=np.minimum(people.left, limit),
        exit=np.minimum(people.exit, limit),
    )
    return people.keep((people.exit > 0) | (people.cause != CENSORED), "never at risk")


def _is_within_u_range(grid: Grid, u: np.ndarray, includes_top: bool) -> np.ndarray:
    """Which values of u the grid has. An open group takes everyone above its start."""
    if grid.u is None:
        return np.ones(len(u), dtype=bool)
    position = grid.u.position(u)
    if grid.open:
        return position >= 0
    if includes_top:
        return (position >= 0) & (position <= grid.u.reach)
    return (position >= 0) & (position < grid.u.reach)


def _require_same_people(by_name: dict[Hashable, Scored]) -> None:
    first_name, *other_names = by_name
    for name in other_names:
        difference = _difference(by_name[first_name], by_name[name])
        if difference:
            raise DataError(f"{first_name!r} and {name!r} cannot be compared: {difference}")


def _difference(first: Scored, second: Scored) -> str | None:
    """In words, what makes the scores of two fits not comparable; or None."""
    a = first.people
    b = second.people
    if not np.array_equal(a.position, b.position):
        return (
            f"they were fitted to different rows ({len(a):,} and {len(b):,}). Give "
            "both the same ranges, and drop any rows with a missing covariate before prepare."
        )
    pairs = [(a.entry, b.entry), (a.left, b.left), (a.exit, b.exit), (a.weight, b.weight)]
    same_times = all(np.allclose(of_a, of_b, rtol=TIMES_TOLERANCE, atol=0) for of_a, of_b in pairs)
    same_persons = np.array_equal(pd.factorize(a.person)[0], pd.factorize(b.person)[0])
    if not (same_times and same_persons):
        return "they differ in s, entry, weights, id or s_range. Make those the same."
    if first.fitted.table.has_design != second.fitted.table.has_design:
        return "only one has sampling weights or clusters."
    if (first.fitted.table.background is None) != (second.fitted.table.background is None):
        return "only one is of the excess hazard."
    # The causes may be in another order, but each of one fit must go with just one of the other.
    cause_pairs = set(zip(a.cause, b.cause, strict=True))
    if len(cause_pairs) > min(len(set(a.cause)), len(set(b.cause))):
        return "they have different causes."
    if not np.isclose(first.background, second.background)[b.position].all():
        return "they have different background rates."
    return None


def _without_open_groups(scored: list[Scored]) -> list[Scored]:
    """Leave out, with a warning, the rows that any of the fits has in an open group."""
    has_known_u = np.ones(len(scored[0].people), dtype=bool)
    for each in scored:
        grid = each.fitted.table.grid
        if grid.u is not None and grid.open:
            has_known_u &= grid.u.position(each.people.u) < grid.open[0]
    if not has_known_u.all():
        warn(
            f"The {(~has_known_u).sum():,} rows in the open group are not scored, as their exact "
            "values of u are unknown.",
            DataWarning,
        )
    return [each._replace(people=each.people.keep(has_known_u, "open group")) for each in scored]


def _elpd_and_k(scored: Scored, person_of_row: np.ndarray, share_of_row: np.ndarray) -> np.ndarray:
    """One fit's elpd and Pareto k (2, person). Log-likelihoods add up over a person's rows."""
    hazards = scored.fitted.hazards
    likelihood = RowLikelihood(hazards, scored.frame, scored.people, scored.background)
    by_batch = []
    for persons in batches(person_of_row.max() + 1, BATCH // hazards.total_draws):
        totals = np.zeros((persons.stop - persons.start, hazards.total_draws))
        batch_rows = np.flatnonzero(
            (persons.start <= person_of_row) & (person_of_row < persons.stop)
        )
        groups = likelihood.group_of_row[batch_rows]
        for group in np.unique(groups):
            rows = batch_rows[groups == group]
            of_rows = likelihood.log_likelihood(rows) * share_of_row[rows, None]
            np.add.at(totals, person_of_row[rows] - persons.start, of_rows)
        by_chain_and_draw = totals.T.reshape(*hazards.draw_shape, -1)
        by_batch.append(arviz_bridge.pointwise_loo(by_chain_and_draw))
    return np.hstack(by_batch)


def _elpd_by_one_step(
    scored: Scored, person_of_row: np.ndarray, share_of_row: np.ndarray
) -> np.ndarray:
    """The same with a sampling design, where it is a whole cluster that is left out.

    Importance weights do not apply to draws that were corrected afterwards. So this takes the
    log-likelihood at the centre, less what one Newton step says that it would lose without each
    cluster in turn: ``trace(H^-1 J)`` in all, as in Takeuchi's criterion. There is no Pareto k.
    """
    fitted = scored.fitted
    hazards = fitted.hazards
    at_centre = [list(map(_with_centre_as_only_draw, of_group)) for of_group in hazards.estimates]
    likelihood = RowLikelihood(
        replace(hazards, estimates=at_centre), scored.frame, scored.people, scored.background
    )
    by_row = np.empty(len(scored.people))
    for group in np.unique(likelihood.group_of_row):
        rows = np.flatnonzero(likelihood.group_of_row == group)
        by_row[rows] = likelihood.log_likelihood(rows)[:, 0]
    optimism = sum(each.diagnostics["design"]["optimism"] for _, _, each in tables.units(fitted))
    by_row -= optimism / scored.people.weight.sum()
    elpd = np.bincount(person_of_row, by_row * share_of_row)
    return np.array([elpd, np.full(len(elpd), np.nan)])


def _with_centre_as_only_draw(estimate: Estimate) -> Estimate:
    return replace(
        estimate,
        draws=estimate.centre[None, None],
        log_rho_draws=estimate.log_rho[None, None],
        extra_draws=None,
        extra_log_rho=None,
    )
