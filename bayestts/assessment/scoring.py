"""The people on whom fits are scored, and each one's log-likelihood at every draw.

``bt.compare(records=)``, ``to_arviz(records=)`` and the replicated cohorts all start here. Scores
are comparable only if all the fits are scored on the same follow-up, read in the same way. This
module sees to that, and ``person_likelihood`` has the formulas.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._errors import DataError, DataWarning, warn
from .._numbers import batches
from ..data.binned import BinnedData
from ..data.bins.grid import Grid
from ..io.columns import listing, require_frame
from ..quantities.frames import with_exact_ages
from ..records.follow_up import FollowUp
from ..records.rounding import Rounding
from ..results.fitted import Fitted
from ..results.hazard_draws import HazardDraws
from .other_records import CENSORED, OtherRecords
from .person_likelihood import RowLikelihood

# The most log-likelihoods (person, draw) that are held at once.
BATCH = 4_000_000
# The relative tolerance within which a frame has a fit's events and time at risk,
TOTALS_TOLERANCE = 1e-6
# and within which two fits read the same times and weights from it.
TIMES_TOLERANCE = 1e-9


class Persons(NamedTuple):
    """Whose the rows are. ``number`` is each one's in the records, in order of their first rows.

    A person may have several rows with different weights. They count as often as the heaviest row
    says, which is their ``frequency``, and each row for its share of that.
    """

    number: np.ndarray
    frequency: np.ndarray
    of_row: np.ndarray
    share_of_row: np.ndarray

    @classmethod
    def of(cls, people: FollowUp) -> Self:
        of_row, number = pd.factorize(people.person)
        frequency = np.zeros(len(number))
        np.maximum.at(frequency, of_row, people.weight)
        return cls(number, frequency, of_row, people.weight / frequency[of_row])


class Scored(NamedTuple):
    """A fit, and the ``people`` on whom it is scored.

    ``frame`` is the user's, with exact ages as this fit takes them. ``background`` is the general
    population's rate at the exit of each of its rows. ``rounding`` is how the times were read.
    """

    fitted: Fitted
    frame: pd.DataFrame
    people: FollowUp
    background: np.ndarray
    rounding: Rounding

    def log_likelihoods(self, hazards: HazardDraws) -> Iterator[np.ndarray]:
        """Those (person, draw) of the ``Persons`` in batches, at the draws of the ``hazards``.

        They add up over a person's rows. The probability of an event's step is turned into a
        density in time, as for an exact time.
        """
        people = self.people
        persons = Persons.of(people)
        likelihood = RowLikelihood(hazards, self.frame, people, self.background)
        is_in_step = (people.cause != CENSORED) & (people.exit > self.rounding.first_bin)
        log_step = is_in_step * np.log(self.rounding.step or 1.0)
        for batch in batches(len(persons.number), BATCH // hazards.total_draws):
            totals = np.zeros((batch.stop - batch.start, hazards.total_draws))
            batch_rows = np.flatnonzero(
                (batch.start <= persons.of_row) & (persons.of_row < batch.stop)
            )
            groups = likelihood.group_of_row[batch_rows]
            for group in np.unique(groups):
                rows = batch_rows[groups == group]
                of_rows = likelihood.log_likelihood(rows) - log_step[rows, None]
                of_rows *= persons.share_of_row[rows, None]
                np.add.at(totals, persons.of_row[rows] - batch.start, of_rows)
            yield totals


class Reading(NamedTuple):
    """A ``frame`` with exact ages as one fit takes them, and its ``records`` as that reads them."""

    frame: pd.DataFrame
    records: OtherRecords

    @classmethod
    def of(cls, fitted: Fitted, frame: pd.DataFrame) -> Self:
        """Rows with a gap are left out, as they were from the fit."""
        frame = with_exact_ages(fitted.table, frame)
        return cls(frame, OtherRecords.read(fitted, frame, {}, missing="drop"))

    @classmethod
    def of_own(cls, name: Hashable, fitted: Fitted, frame: pd.DataFrame) -> Self:
        """The same for the frame that the fit of this ``name`` was made from."""
        fitted.table.require_counts("LOO")
        _require_design_columns(name, fitted, require_frame(frame, "records"))
        return cls.of(fitted, frame)


def scored_alike(
    fits: Mapping[Hashable, Fitted], readings: Mapping[Hashable, Reading]
) -> list[Scored]:
    """Each of the ``fits`` on the same rows, which must be those that it was made from."""
    rounding = _common_rounding(fits)
    # Follow-up that one fit cuts is scored by none.
    ends = np.min([reading.records.ends() for reading in readings.values()], axis=0)
    by_name = {}
    for name, fitted in fits.items():
        includes_top = _match_fitted_totals(name, fitted, readings[name].records)
        by_name[name] = within_ranges(fitted, readings[name], rounding, ends, includes_top)
    _require_same_people(by_name)
    return _without_open_groups(list(by_name.values()))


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


def within_ranges(
    fitted: Fitted,
    reading: Reading,
    rounding: Rounding,
    ends: np.ndarray,
    includes_top: bool = True,
) -> Scored:
    """A fit with the follow-up inside its ranges, cut at the ``ends`` of the frame's rows."""
    grid = fitted.table.grid
    people = reading.records.in_steps(rounding, ends)
    background = reading.records.background(people)
    people = _within_s_range(grid, people, rounding)
    people = people.keep(_is_within_u_range(grid, people.u, includes_top), "outside u_range")
    return Scored(fitted, reading.frame, people, background, rounding)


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

    as_recorded = slice(None)
    is_compared = np.ones(len(people), dtype=bool)
    if table.spread is not None:  # the ungrouped counts are estimates
        is_compared = _has_known_u(table, people)
        as_recorded = slice(int(table.spread.any(axis=0).argmax()))

    # The events are by cause, and last those of unknown cause.
    if table.incomplete is None:
        fitted_events = np.append(table.events[:, :, as_recorded].sum(axis=(0, 2, 3)), 0)
    else:
        fitted_events = np.sum(table.incomplete.recorded, axis=0)
    fitted_time = table.exposure[:, as_recorded].sum()
    # A row that starts within its person's last step tells more of when the event was. So where
    # people have several rows, each event's time at risk may differ by up to half a step.
    slack = 0.0
    if len(np.unique(people.person)) < len(people):
        slack = fitted_events.sum() * table.rounding.step / 2

    for includes_top in (True, False):
        weight = (
            people.weight * is_compared * _is_within_u_range(table.grid, people.u, includes_top)
        )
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


def open_rows(table: BinnedData) -> slice | None:
    """The fine rows of u inside any open group, also if that has been ungrouped."""
    if table.spread is not None:
        rows = np.flatnonzero(table.spread.any(axis=0))
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return slice(*table.grid.open) if table.grid.open else None


def _has_known_u(table: BinnedData, people: FollowUp) -> np.ndarray:
    inside = open_rows(table)
    if table.grid.u is None or inside is None:
        return np.ones(len(people), dtype=bool)
    return table.grid.u.position(people.u) < inside.start


def _without_open_groups(scored: list[Scored]) -> list[Scored]:
    """Leave out, with a warning, the rows that any of the fits has in an open group."""
    by_fit = [_has_known_u(each.fitted.table, each.people) for each in scored]
    has_known_u = np.logical_and.reduce(by_fit)
    if not has_known_u.all():
        warn(
            f"The {(~has_known_u).sum():,} rows in the open group are not scored, as their exact "
            "values of u are unknown.",
            DataWarning,
        )
    return [each._replace(people=each.people.keep(has_known_u, "open group")) for each in scored]
