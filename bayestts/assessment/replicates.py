"""Replicates of a cohort: each person's time and cause again, from each of a fit's draws.

A replicate keeps everyone's covariates and entry, and the study's censoring. It is recorded as the
study was, so with any rounding of the times. Someone with several rows keeps them all, and
``covariate_paths`` says how they go on after an event.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._arguments import MAX_DRAWS, Seed, require_size, seed_number, whole_number
from .._errors import DataError, DataWarning, warn
from ..data.binned import BinnedData
from ..io.columns import Label, plain
from ..lifetables.life_table import LifeTable, Paths
from ..quantities.evaluation import in_threads
from ..quantities.frames import groups_or_first
from ..quantities.points import settings_matrix
from ..quantities.random_exits import AtRisk, ExitSampler, RandomExits, draw_batches
from ..records.censoring import BLANK, NO_RIGHT_END, censoring_labels
from ..records.follow_up import FollowUp
from ..results.fitted import Fitted
from ..results.predictive import spaced
from .censoring_times import CensoringTimes, Ends
from .covariate_paths import changing_columns, later_changes
from .other_records import CENSORED
from .scoring import Persons, Reading, Scored, open_rows, within_ranges

# With a fit's seed, this number picks the random stream of its replicated people.
PEOPLE_STREAM = 5
# About this many numbers are held for each person in each replicate.
NUMBERS_PER_OUTCOME = 4
# A life table's cumulative hazard is taken as straight within each of this many steps.
BACKGROUND_STEPS = 60


class Outcomes(NamedTuple):
    """How follow-up ends, as arrays (..., person).

    The ``cause`` is a position among the fit's, or -1 for censoring. The ``time`` is as it is
    recorded, and truly lies from ``earliest`` to ``latest``.
    """

    cause: np.ndarray
    time: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray


def chosen_draws(fitted: Fitted, draws: int | None, people: int) -> np.ndarray:
    """The positions of so many of a fit's draws, or of all. If it has too few, some recur."""
    fitted.require_draws()
    total = fitted.total_draws
    count = total if draws is None else whole_number(draws, "draws", 1, MAX_DRAWS)
    what = f"{count:,} replicates of {people:,} people"
    require_size(NUMBERS_PER_OUTCOME * count * people, what, "Ask for fewer draws.")
    return spaced(total, count) if count <= total else np.arange(count) % total


def random_stream(fitted: Fitted, random_seed: Seed = None) -> np.random.Generator:
    """The user's random numbers or, so that a fit always gives the same answer, its own."""
    seed = fitted.seed if random_seed is None else seed_number(random_seed)
    return np.random.default_rng([seed, PEOPLE_STREAM])


def copies_of(people: FollowUp, frequency: np.ndarray) -> np.ndarray:
    """Each position as often as its ``frequency`` says. A sampling weight is no frequency."""
    positions = np.arange(len(frequency))
    if people.design is not None and people.design.weight_unit is not None:
        return positions
    remedy = "If these are sampling weights, give them as sampling_weights=."
    require_size(NUMBERS_PER_OUTCOME * frequency.sum(), "So many people", remedy)
    return np.repeat(positions, np.rint(frequency).astype(np.intp))


def warn_of_rows_left_out(losses: dict[str, int]) -> None:
    """Tell of the rows of a user's frame that have no replicates, which are counted by reason."""
    if reasons := "; ".join(f"{reason} ({count:,})" for reason, count in losses.items() if count):
        warn(f"Some rows are left out of the replicates: {reasons}.", DataWarning)


def can_be_replicated(table: BinnedData) -> bool:
    """Not if the population's mortality is known only at each person's own exit."""
    return table.background is None or table.background.matching is not None


@dataclass(frozen=True)
class Cohort:
    """The people of a ``reading`` who are ``scored``. A frequency of 3 has become three people."""

    scored: Scored
    reading: Reading

    @classmethod
    def of(cls, fitted: Fitted, frame: pd.DataFrame) -> Self:
        """Those of any frame with the fit's columns, as far as they lie within its ranges."""
        if not can_be_replicated(fitted.table):
            raise DataError(
                "Replicates need the population's mortality at all times, but background= has it "
                "only at each exit. Give prepare a life_table instead."
            )
        reading = Reading.of(fitted, frame)
        scored = within_ranges(fitted, reading, fitted.table.rounding, reading.records.ends())
        warn_of_rows_left_out(scored.people.losses)
        return cls(scored, reading)

    @cached_property
    def _persons(self) -> Persons:
        return Persons.of(self.scored.people)

    @cached_property
    def source(self) -> np.ndarray:
        """For each person, the one of the ``Persons`` of whom they are a copy."""
        return copies_of(self.scored.people, self._persons.frequency)

    @cached_property
    def rows(self) -> FollowUp:
        """Everyone's rows, in order of person and time. Each copy has rows of its own."""
        people = self.scored.people
        in_order = np.lexsort((people.entry, self._persons.of_row))
        counts = np.bincount(self._persons.of_row)
        first_in_order = (np.cumsum(counts) - counts)[self.source]
        shifts = np.repeat(first_in_order - self._first_rows, self._row_counts)
        return people.take(in_order[np.arange(len(shifts)) + shifts])

    @cached_property
    def _row_counts(self) -> np.ndarray:
        return np.bincount(self._persons.of_row)[self.source]

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.cumsum(self._row_counts) - self._row_counts

    @cached_property
    def last_rows(self) -> np.ndarray:
        return np.cumsum(self._row_counts) - 1

    @cached_property
    def person_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.source)), self._row_counts)

    @property
    def first_rows(self) -> pd.DataFrame:
        """The frame's row that each person starts with."""
        return self.scored.frame.iloc[self.rows.position[self._first_rows]]

    @property
    def row_labels(self) -> np.ndarray:
        """The frame's index at each person's first row."""
        return self.first_rows.index.to_flat_index().to_numpy()

    @cached_property
    def weight(self) -> np.ndarray:
        """Each person's sampling weight, or 1."""
        return (self._persons.frequency / np.bincount(self.source))[self.source]

    @cached_property
    def group_of_row(self) -> np.ndarray:
        frame = self.scored.frame.iloc[self.rows.position]
        return groups_or_first(self.scored.fitted.table.groups, frame)

    def paths(self, rng: np.random.Generator) -> "_Paths":
        """Everyone's rows, with further ones for how any covariates would change after an event."""
        fitted = self.scored.fitted
        rows = self.rows
        person = self.person_of_row
        frame = self.scored.frame.iloc[rows.position]
        used = {*fitted.formulas.columns, *fitted.table.groups.columns}
        changing = changing_columns(frame, [name for name in frame if str(name) in used], person)
        if not changing:
            return _Paths(rows, person, frame)

        changes = later_changes(rows, person, frame[changing], rng)
        as_they_are = np.arange(len(rows))
        source = np.append(as_they_are, changes.last_row)
        entry = np.append(rows.entry, changes.time)
        order = np.lexsort((entry, person[source]))
        source = source[order]
        entry = entry[order]
        values = frame.iloc[np.append(as_they_are, changes.values_row)[order]]
        frame = frame.iloc[source].copy()
        for name in changing:
            frame[name] = values[name].array
        # A row that ended in an event, or follows one, now lasts until the next change.
        exit = np.where(rows.cause[source] == CENSORED, rows.exit[source], np.roll(entry, -1))
        return _Paths(replace(rows.take(source), entry=entry, exit=exit), person[source], frame)

    @cached_property
    def observed(self) -> Outcomes:
        """Each person's own outcome. Follow-up that the fit cuts short ends where it is cut."""
        last = self.rows.take(self.last_rows)
        records = self.reading.records
        recorded = np.zeros(records.row_count)
        recorded[records.records.position] = records.records.s
        uncut = np.zeros(records.row_count)
        whole = records.in_steps(self.scored.rounding, np.full(records.row_count, np.inf))
        uncut[whole.position] = whole.exit
        is_cut = (last.cause == CENSORED) & (last.exit < uncut[last.position])
        time = np.where(is_cut, last.exit, recorded[last.position])
        return Outcomes(last.cause, time, earliest=last.left, latest=last.exit)

    @property
    def censored_label(self) -> Label:
        """The frame's own status for censoring, if it has one."""
        records = self.reading.records
        labels = censoring_labels(records.records.labels, records.columns.censored)
        usable = [plain(label) for label in labels if label not in (BLANK, NO_RIGHT_END)]
        causes = self.scored.fitted.table.causes
        has_numbers = 0 not in causes and not any(isinstance(cause, str) for cause in causes)
        return usable[0] if usable else 0 if has_numbers else "censored"

    def replicated(self, fitted: Fitted, draws: np.ndarray, rng: np.random.Generator) -> Outcomes:
        """The outcomes (replicate, person) under some ``draws`` of the fit, or of its priors."""
        replicator = _Replicator(self, fitted, rng)
        by_batch = draw_batches(draws, len(self.source))
        tasks = list(zip(by_batch, rng.spawn(len(by_batch)), strict=True))
        results = [result for _, result in in_threads(lambda task: replicator.of(*task), tasks)]
        cause, time, exact = map(np.concatenate, zip(*results, strict=True))
        return Outcomes(cause, time, earliest=exact, latest=exact)


class _Paths(NamedTuple):
    """Some ``rows``, each with its ``person`` and its row of a ``frame``. A last one has no end."""

    rows: FollowUp
    person: np.ndarray
    frame: pd.DataFrame


class _Replicator:
    """What all the replicates of one ``cohort`` have in common."""

    def __init__(self, cohort: Cohort, fitted: Fitted, rng: np.random.Generator) -> None:
        self._fitted = fitted
        rows, self._person, frame = cohort.paths(rng)
        self._rows = rows
        self._group = groups_or_first(fitted.table.groups, frame)
        self._end = float(cohort.rows.exit.max())
        self._rank = np.arange(len(rows)) - np.searchsorted(self._person, self._person)
        self._is_last = np.diff(self._person, append=-1) != 0
        self._x = np.zeros((len(rows), 0))
        if fitted.formulas:
            self._x = settings_matrix(fitted.hazards, frame)
        self._u = self._exact_u(rng)

        observed = cohort.observed
        # An event that is known to a step is at its middle, where those censored in it leave.
        leaves = observed.latest
        if fitted.table.incomplete is None:
            leaves = (observed.earliest + observed.latest) / 2
        self._censoring = CensoringTimes(
            entry=rows.entry[self._rank == 0],
            ends=Ends(leaves, observed.time),
            is_censored=observed.cause == CENSORED,
            weight=cohort.weight,
            stratum=cohort.group_of_row[cohort.last_rows],
        )
        self._background = None
        if fitted.table.background is not None:
            matching = fitted.table.background.matching
            assert matching is not None
            self._background = _BackgroundDeaths(
                matching.table, rows.paths(matching), rows.entry, self._end
            )

    def _exact_u(self, rng: np.random.Generator) -> np.ndarray:
        """Each row's u. In an open group, each person gets one of the fitted ages at entry."""
        table = self._fitted.table
        u = np.array(self._rows.u)
        inside = open_rows(table)
        if table.grid.u is None or inside is None:
            return u
        ages = table.grid.fine_u[inside]
        is_open = table.grid.u.position(u) >= inside.start
        for group, solution in enumerate(self._fitted.solutions):
            shares = np.ones(len(ages))  # for the priors, which have no model of those ages
            if solution.log_entrants is not None:
                shares = np.exp(solution.log_entrants).mean(axis=(0, 1))
            elif table.spread is not None and table.exposure[group, inside, 0].any():
                shares = table.exposure[group, inside, 0]  # as they were ungrouped
            by_person = rng.choice(ages, self._person[-1] + 1, p=shares / shares.sum())
            rows = is_open & (self._group == group)
            u[rows] = by_person[self._person[rows]]
        return u

    def of(
        self, draws: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the causes, the recorded times and the exact times (replicate, person)."""
        censored = self._censoring.draw(len(draws), rng)
        exits = self._exits_of_rows(draws, rng)
        time = censored.time.copy()
        cause = np.full(time.shape, CENSORED, dtype=np.int16)
        for rank in range(self._rank.max() + 1):
            rows = np.flatnonzero(self._rank == rank)
            person = self._person[rows]
            row_end = np.where(self._is_last[rows], np.inf, self._rows.exit[rows])
            until = np.minimum(censored.time[:, person], row_end)
            is_first_event = (exits.time[:, rows] <= until) & (cause[:, person] == CENSORED)
            time[:, person] = np.where(is_first_event, exits.time[:, rows], time[:, person])
            cause[:, person] = np.where(is_first_event, exits.cause[:, rows], cause[:, person])
        of_events = self._fitted.table.rounding.as_recorded(time)
        return cause, np.where(cause == CENSORED, censored.recorded, of_events), time

    def _exits_of_rows(self, draws: np.ndarray, rng: np.random.Generator) -> RandomExits:
        """The event (replicate, row) that each row would end in, if it went on for ever."""
        shape = len(draws), len(self._rows)
        exits = RandomExits(np.empty(shape), np.empty(shape, dtype=np.int16))
        for group in np.flatnonzero(np.bincount(self._group)).tolist():
            rows = np.flatnonzero(self._group == group)
            sampler = ExitSampler(self._fitted.hazards, group, self._x[rows], draws, self._end)
            at_risk = AtRisk(
                setting=np.tile(np.arange(len(rows)), len(draws)),
                draw=np.repeat(np.arange(len(draws)), len(rows)),
                u=np.tile(self._u[rows], len(draws)),
                start=np.tile(self._rows.entry[rows], len(draws)),
            )
            time, cause = sampler.exits(at_risk, rng)
            exits.time[:, rows] = time.reshape(len(draws), -1)
            exits.cause[:, rows] = cause.reshape(len(draws), -1)
        if self._background is not None:  # there is one cause, which a death from either counts as
            np.minimum(exits.time, self._background.draw(len(draws), rng), out=exits.time)
        return exits


class _BackgroundDeaths:
    """When a life table has people die, along their ``paths`` from ``entry`` to the ``end``."""

    def __init__(self, table: LifeTable, paths: Paths, entry: np.ndarray, end: float) -> None:
        self._times = np.linspace(entry, end, BACKGROUND_STEPS + 1, axis=1)
        cumulative = table.cumulative(paths.take(np.s_[:, None]), self._times)
        cumulative -= cumulative[:, :1]
        self._total = cumulative[:, -1]
        # Each row's curve is lifted above the last one's, so that one interpolation inverts all.
        self._lift = np.cumsum(self._total + 1) - (self._total + 1)
        self._lifted = cumulative + self._lift[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return the times (replicate, row), which are infinite beyond the end."""
        target = rng.standard_exponential((count, len(self._total)))
        times = np.interp(target + self._lift, self._lifted.ravel(), self._times.ravel())
        return np.where(target < self._total, times, np.inf)
