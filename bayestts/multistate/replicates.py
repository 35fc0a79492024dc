"""Replicates of a cohort's ways through several states, from each of a fit's draws.

Everyone starts where and when they did, and moves on until they reach a final state or are
censored. The times of censoring are those of ``assessment/censoring_times``. Covariates stay as
they are in a person's first row, but for those that are set on entering a state.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError, DataWarning, warn
from .._types import Coords
from ..assessment.censoring_times import CensoringTimes, Ends
from ..assessment.covariate_paths import changing_columns
from ..assessment.other_records import CENSORED
from ..assessment.replicated_curves import Panels, curve_times, labelled_curves
from ..assessment.replicates import Outcomes, copies_of, warn_of_rows_left_out
from ..data.bins.grid import within
from ..formulas import levels
from ..hazard.argument_types import By
from ..io.columns import label_array, label_column, listing
from ..nonparametric.state_occupation import estimate_alone
from ..quantities.evaluation import in_threads
from ..quantities.random_exits import AtRisk, ExitSampler, draw_batches
from ..records.states.histories import Histories
from .building.cohort import Cohort
from .building.state_data import censored_label
from .exits import Exits
from .fitted import FittedStates
from .state_draws import model_of

# A replicated person is censored after this many stays more than twice the most that anyone had.
# Only a wild draw, as from a vague prior, goes round a circle of states so often.
SPARE_STAYS = 100
# The model of a state that nobody leaves.
FINAL = -1


class Stays(NamedTuple):
    """Replicated stays, each of one ``person`` in one replicate, the ``draw``.

    It is in a ``state`` from ``entry`` to ``exit``, and ends with a move ``to`` another, or -1.
    """

    draw: np.ndarray
    person: np.ndarray
    state: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    to: np.ndarray

    def take(self, chosen: np.ndarray) -> "Stays":
        return Stays(*(values[chosen] for values in self))

    @classmethod
    def joined(cls, parts: list["Stays"]) -> "Stays":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class StateReplicates:
    """Replicates the people of a ``cohort`` for whom the ``fitted`` states can predict."""

    def __init__(self, fitted: FittedStates, cohort: Cohort, rng: np.random.Generator) -> None:
        self._rng = rng
        self._states = fitted.states
        self._table = fitted.table
        start = fitted.table.grid.s.low
        followed = replace(cohort, histories=cohort.histories.after(start))
        cohort = _of_those_who_can_be_predicted(fitted, followed)
        self._cohort = cohort
        histories = cohort.histories
        # The frame may have its states in another order than the fit.
        self._state_of = np.array([*map(fitted.states.index, histories.states), CENSORED])
        self._source = copies_of(histories.rows, histories.rows.weight[cohort.first_rows])
        self._first_rows = cohort.first_rows[self._source]
        self._weight = (
            histories.rows.weight[self._first_rows] / np.bincount(self._source)[self._source]
        )
        self._covariates = [self._in_model(exits, fitted.set_on_entry) for exits in fitted.exits]
        self._x = [
            exits.at_ages(exits.settings(frame), cohort.ages[self._first_rows])
            for exits, frame in zip(fitted.exits, self._covariates, strict=True)
        ]
        self._most_stays = SPARE_STAYS + 2 * np.bincount(histories.rows.person).max()

        self._first_model, self._later_model = (
            np.array([_model(fitted, state, is_first) for state in range(len(fitted.states))])
            for is_first in (True, False)
        )
        last = histories.rows.take(np.flatnonzero(histories.is_last)[self._source])
        self.observed = self._outcomes(self._state_of[last.cause], last.exit)
        self._censoring = CensoringTimes(
            entry=histories.rows.entry[self._first_rows],
            ends=Ends(last.exit, last.exit),
            is_censored=self.observed.cause == CENSORED,
            weight=self._weight,
            stratum=np.zeros(len(last), dtype=np.intp),
        )

    def __len__(self) -> int:
        return len(self._source)

    @property
    def ids(self) -> np.ndarray:
        """Each person's own id."""
        histories = self._cohort.histories
        return histories.ids[histories.rows.person[self._first_rows]]

    def _outcomes(self, to: np.ndarray, time: np.ndarray) -> Outcomes:
        """From the last stays. Follow-up that ends in a state which is not final is censored."""
        is_final = (to != CENSORED) & (self._later_model[to] == FINAL)
        return Outcomes(np.where(is_final, to, CENSORED), time, earliest=time, latest=time)

    def _in_model(self, exits: Exits, set_on_entry: tuple[str, ...]) -> pd.DataFrame:
        """Everyone's covariates in one model.

        Those that are ``set_on_entry``, or that a first row lacks, are from the person's first row
        in the model's state. Someone who was never there borrows another's.
        """
        cohort = self._cohort
        frame = cohort.rows(self._first_rows, exact_ages=True)
        names = exits.of_the_user(exits.hazards.formulas.needed)
        lent = cohort.rows(self._lenders(exits.state, names), exact_ages=True)
        for name in names:
            is_unknown = levels.gaps(frame, name) | (name in set_on_entry)
            frame[name] = frame[name].mask(is_unknown, lent[name].array)
        return frame

    def _lenders(self, state: int, names: list[str]) -> np.ndarray:
        """For each person, a row in this ``state`` that has these covariates: their own, or any."""
        cohort = self._cohort
        in_state = np.flatnonzero(self._state_of[cohort.histories.state] == state)
        in_state = in_state[_is_complete(cohort.rows(in_state, exact_ages=False), names)]
        if not len(in_state):  # only in a frame that was not fitted
            return self._first_rows
        person = cohort.histories.rows.person
        lender = self._rng.choice(in_state, person.max() + 1)
        lender[person[in_state[::-1]]] = in_state[::-1]
        return lender[person[self._first_rows]]

    def stays(self, fitted: FittedStates, draws: np.ndarray) -> Stays:
        """Those under some ``draws`` of the fit or of its priors, by replicate, person and time."""
        _require_steady_covariates(fitted, self._cohort)
        by_batch = draw_batches(draws, len(self))
        firsts = np.cumsum([0, *map(len, by_batch[:-1])])
        tasks = list(zip(by_batch, firsts, self._rng.spawn(len(by_batch)), strict=True))
        results = [
            result for _, result in in_threads(lambda task: self._walk(fitted, *task), tasks)
        ]
        if unfinished := sum(count for _, count in results):
            warn(
                f"{unfinished:,} replicated people were censored after {self._most_stays} stays. "
                "Some draws have hazards far above the data's; tighter priors avoid that.",
                DataWarning,
            )
        return Stays.joined([stays for stays, _ in results])

    def _walk(
        self, fitted: FittedStates, draws: np.ndarray, first_number: int, rng: np.random.Generator
    ) -> tuple[Stays, int]:
        """Return some replicates' stays, and how many people had too many to finish."""
        censored_at = self._censoring.draw(len(draws), rng).time
        samplers = [
            ExitSampler(exits.hazards, 0, x, draws, censored_at.max())
            for exits, x in zip(fitted.exits, self._x, strict=True)
        ]
        draw, person = np.divmod(np.arange(censored_at.size), len(self))
        histories = self._cohort.histories
        state = self._state_of[histories.state[self._first_rows]][person]
        entry = histories.rows.entry[self._first_rows][person]
        since = np.full(len(person), self._table.grid.s.low)
        model = self._first_model[state]

        rounds: list[Stays] = []
        while len(person) and len(rounds) < self._most_stays:
            stays = Stays(
                draw,
                person,
                state,
                entry,
                censored_at[draw, person],
                np.full(len(person), CENSORED),
            )
            for position, (exits, sampler) in enumerate(zip(fitted.exits, samplers, strict=True)):
                self._move_on(stays, np.flatnonzero(model == position), since, exits, sampler, rng)
            rounds.append(stays)
            goes_on = stays.take((stays.to != CENSORED) & (self._later_model[stays.to] != FINAL))
            draw = goes_on.draw
            person = goes_on.person
            state = goes_on.to
            entry = goes_on.exit
            since = entry
            model = self._later_model[state]

        stays = Stays.joined(rounds)
        stays = stays.take(np.argsort(self._history_numbers(stays), kind="stable"))
        return stays._replace(draw=stays.draw + first_number), len(person)

    def _move_on(
        self,
        stays: Stays,
        chosen: np.ndarray,
        since: np.ndarray,
        exits: Exits,
        sampler: ExitSampler,
        rng: np.random.Generator,
    ) -> None:
        """Let the ``chosen`` stays end in a move, where that comes before their censoring."""
        if not len(chosen):
            return
        person = stays.person[chosen]
        zero = np.zeros(len(chosen))
        u = self._cohort.ages[self._first_rows][person]
        if exits.role.clock == "entry":
            zero = since[chosen]
            u = zero  # on this clock, the first time scale is the time of entering the state
        at_risk = AtRisk(person, stays.draw[chosen], exits.within(u), stays.entry[chosen] - zero)
        time, cause = sampler.exits(at_risk, rng)
        moves = zero + time < stays.exit[chosen]
        stays.exit[chosen[moves]] = (zero + time)[moves]
        stays.to[chosen[moves]] = np.array(exits.to)[cause[moves]]

    def _history_numbers(self, stays: Stays) -> np.ndarray:
        """One number for all of a person's stays in a replicate, rising by replicate and person."""
        return stays.draw * len(self) + stays.person

    def outcomes(self, stays: Stays) -> Outcomes:
        """How each person's follow-up ends, as (replicate, person)."""
        last = stays.take(np.diff(self._history_numbers(stays), append=-1) != 0)
        return self._outcomes(last.to.reshape(-1, len(self)), last.exit.reshape(-1, len(self)))

    def frame(self, stays: Stays, covariates: list[str]) -> pd.DataFrame:
        """The stays in the user's own columns, with these ``covariates``."""
        cohort = self._cohort
        columns = cohort.columns
        has_copies = len(self) > len(cohort.first_rows)
        kept = [name for role, name in columns.named() if role in ("u", "cluster", "strata")]
        if columns.weights is not None and not has_copies:
            kept.append(columns.weights)
        of_people = cohort.rows(self._first_rows, exact_ages=False)
        ids = np.arange(len(self)) if has_copies else of_people[columns.id].array
        labels = label_column([*self._states, censored_label(cohort)])  # which -1 picks
        by_name = {
            columns.id: ids[stays.person],
            "start" if columns.entry is None else columns.entry: stays.entry,
            columns.s: stays.exit,
            columns.event: labels[stays.to],
        }
        if cohort.state_column is not None:
            by_name[cohort.state_column] = labels[stays.state]
        for name in kept:
            by_name[name] = of_people[name].array[stays.person]
        is_first = np.diff(self._history_numbers(stays), prepend=-1) != 0
        model = np.where(is_first, self._first_model[stays.state], self._later_model[stays.state])
        for name in covariates:
            by_model = pd.concat([frame[name] for frame in self._covariates])
            by_name.setdefault(name, by_model.array[model * len(self) + stays.person])
        if "draw" in by_name:
            raise DataError("The replicates need the column name 'draw'. Rename yours.")
        return pd.DataFrame({"draw": stays.draw} | by_name)

    def curves(self, stays: Stays, by: By) -> xr.Dataset:
        """The observed and replicated probabilities of the states: see ``replicated_curves``."""
        histories = self._cohort.histories
        observed = histories.changed(
            state=self._state_of[histories.state], cause=self._state_of[histories.rows.cause]
        )
        observed = replace(observed, rows=replace(observed.rows, causes=self._states))
        source_of_row = np.cumsum(~observed.continues) - 1
        times = curve_times(self._table.grid.s, self.observed.time.max())

        def curves_of(is_member: np.ndarray) -> np.ndarray:
            of_members = stays.take(is_member[stays.person])
            starts = np.flatnonzero(np.diff(of_members.draw)) + 1
            cohorts = [observed.take(np.isin(source_of_row, self._source[is_member]))]
            for rows in np.split(np.arange(len(of_members.draw)), starts):
                cohorts.append(self._as_histories(observed, of_members.take(rows)))
            return np.array([estimate_alone(each, times) for each in cohorts])

        panels = Panels.by_columns(self._cohort.rows(self._first_rows, exact_ages=False), by)
        coords: Coords = {
            "state": label_array(self._states),
            "s": ("s", times, {"long_name": self._table.names["s"]}),
        }
        curves = labelled_curves(curves_of, panels, self.observed.time, times, coords)
        return curves.assign_attrs(quantity="occupation")

    def _as_histories(self, observed: Histories, stays: Stays) -> Histories:
        return observed.take(self._first_rows[stays.person]).changed(
            person=stays.person,
            state=stays.state,
            entry=stays.entry,
            left=stays.exit,
            exit=stays.exit,
            cause=stays.to,
            weight=self._weight[stays.person],
        )


def _model(fitted: FittedStates, state: int, is_first_stay: bool) -> int:
    position = model_of(fitted.exits, state, is_first_stay=is_first_stay)
    return FINAL if position is None else position


def _is_complete(frame: pd.DataFrame, names: list[str]) -> np.ndarray:
    is_complete = np.ones(len(frame), dtype=bool)
    for name in names:
        is_complete &= ~levels.gaps(frame, name)
    return is_complete


def covariates_in(fitted: FittedStates, frame: pd.DataFrame) -> list[str]:
    """The frame's columns that any state's formula reads."""
    names = dict.fromkeys(name for part in fitted.parts for name in part.formulas.columns)
    return [name for name in names if name in frame.columns]


def changing_within_stays(fitted: FittedStates, cohort: Cohort) -> list[str]:
    """The covariates that change without a move. Nothing says how they would in another stay."""
    frame = cohort.rows(np.arange(len(cohort.histories.state)), exact_ages=False)
    return changing_columns(frame, covariates_in(fitted, frame), cohort.stays.number)


def _require_steady_covariates(fitted: FittedStates, cohort: Cohort) -> None:
    if changing := changing_within_stays(fitted, cohort):
        raise DataError(
            f"The stays cannot be replicated, as {listing(changing)} changes within them, and the "
            "model does not say how. Make that change a state, or replicate one state's exits by "
            "a HazardModel."
        )


def _of_those_who_can_be_predicted(fitted: FittedStates, cohort: Cohort) -> Cohort:
    """The people whose first row has its own model's covariates, and a u within the range."""
    histories = cohort.histories
    first_rows = cohort.rows(cohort.first_rows, exact_ages=True)
    person = np.cumsum(~histories.continues) - 1
    is_complete = np.ones(len(person), dtype=bool)
    for state, label in enumerate(histories.states):
        model = _model(fitted, fitted.states.index(label), is_first_stay=True)
        starts_there = histories.state[cohort.first_rows] == state
        if model != FINAL and starts_there.any():
            names = list(fitted.parts[model].formulas.needed)
            is_complete &= (~starts_there | _is_complete(first_rows, names))[person]
    bins = fitted.table.grid.u
    is_inside = np.ones(len(person), dtype=bool) if bins is None else within(cohort.ages, bins)
    losses = {
        note["reason"]: note["rows"] for note in histories.report if note["action"] == "dropped"
    }
    losses["a covariate is missing in the person's first row"] = int((~is_complete).sum())
    losses["outside u_range"] = int((is_complete & ~is_inside).sum())
    warn_of_rows_left_out(losses)
    return replace(
        cohort, histories=histories.without(~(is_complete & is_inside), "not replicated")
    )
