"""The quantities of several states, from the present stay and the passage through later ones.

A state holds what has entered it less what has left, so the probabilities add up to 1 exactly.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from ..._numbers import batches, step_of
from ...quantities.averages.curves import Shift
from ...quantities.evaluation import Block, DrawPositions
from ..start import Present
from ..state_draws import StateDraws, model_of, states_ahead
from .evaluator import Batch, ExitEvaluator
from .later_stays import LaterStays
from .passage import Passage
from .present import UNSUPPORTED, KnownStay, Leaving, staying
from .steps import FINE, ROUGH, Times
from .unknown_entry import EarlierEntrants, still_there

# The most times that are worked on at once.
MAX_TIMES = 256
# The steps of time grow from about a tenth of this share of the follow-up, or from less if a fit's
# own time scales do.
TIME_SCALE = 0.002
# The usual steps are short enough for people who have this many stays during the follow-up.
FEW_STAYS = 20
# For more, there are up to this many times as many steps, which takes nine times as long.
MOST_REFINEMENT = 3
# People mostly share their times, so the work that is common to them is kept for this many sets.
KEPT_PASSAGES = 4


class People(NamedTuple):
    """Some people as each model sees them, and their ``shares`` (state, person, draw) at first."""

    batches: list[Batch]
    shares: np.ndarray


class Flow:
    """From the time ``given`` on. ``of`` gives it the settings ``x`` of some people.

    It may keep to ``only`` some positions along the width. If it is ``rough``, only the draws'
    departures from the centre are of use.
    """

    def __init__(
        self,
        hazards: StateDraws,
        given: float,
        only: DrawPositions | None = None,
        rough: bool = False,
    ) -> None:
        self._hazards = hazards
        self._x = np.empty((0, 0))
        self._given = given
        self._present = hazards.present
        self._bins = hazards.table.grid.s
        self._positions = np.arange(hazards.width) if only is None else np.asarray(only)
        self.width = len(self._positions)

        models = hazards.exits
        self._now = self._model_of_present_stay()
        leaving = list(range(len(models))) if self._now is None else [self._now]
        ahead = states_ahead(models, leaving)
        later = [model_of(models, state, is_first_stay=False) for state in ahead]
        self._later = [position for position in later if position is not None]
        self.is_rough = rough and bool(self._later)
        self._accuracy = ROUGH if self.is_rough else FINE
        grading = self._accuracy.time
        if not self.is_rough:
            grading = grading.times(self._refinement())
        self._edges = grading.edges(
            given, self._bins.high, self._time_scale(), self._typical_hazard
        )
        self._evaluators = [
            ExitEvaluator(
                exits,
                given - self._zero(position),
                self._bins.high,
                self._positions,
                self._accuracy,
            )
            for position, exits in enumerate(models)
        ]
        self._observed_shares = hazards.start.draws(hazards.width, hazards.seed)[:, self._positions]
        # A cache of a method would form a cycle, and so keep a flow's arrays long after its use.
        of_later_stays = [self._evaluators[position] for position in self._later]
        self._passage = lru_cache(KEPT_PASSAGES)(
            partial(_passage_to, of_later_stays, self._edges, given, self._accuracy.dtype)
        )
        if self._present.has_unknown_entry:
            from_the_start = replace(hazards, present=Present(None, None, None))
            self._past: Flow = Flow(from_the_start, self._bins.low, self._positions, self.is_rough)
            self._earlier_entrants = lru_cache(KEPT_PASSAGES)(self._earlier_entrants_to)

    def of(self, x: np.ndarray) -> Self:
        """The same for these people. It shares all the work that does not depend on them."""
        flow = copy(self)
        flow._x = x
        return flow

    def _model_of_present_stay(self) -> int | None:
        """Its position, if the question says in which state that is, and since when."""
        state, since = self._present.state, self._present.since
        if state is None or since is None:
            return None
        return model_of(self._hazards.exits, state, is_first_stay=since <= self._bins.low)

    def _zero(self, position: int) -> float:
        """The time from which a model's clock runs, for the present stay or else a new one."""
        if self._hazards.exits[position].role.clock == "origin":
            return 0.0
        since = self._present.since
        return since if position == self._now and since is not None else self._given

    def _time_scale(self) -> float:
        """The ``scale`` of the steps of time, so that they follow the people as the knots do."""
        scales = [TIME_SCALE * (self._bins.high - self._bins.low)]
        for model in self._hazards.log_hazards:
            for axis in model.surface.u, model.surface.s:
                if axis.shift is not None:
                    scales.append(axis.low + axis.shift)
                if axis.peak is not None:
                    scales.append(axis.peak)
        return min(scales) / (self._bins.high - self._bins.low)

    def _refinement(self) -> float:
        """By what factor the steps of time must be finer, if people go quickly round in a circle.

        All of them are then in stays that are shorter than a step, and the error grows with the
        number of stays times the square of the step. A circle has at least two stays, and goes only
        as fast as the slower, so the second quickest sets the pace. A state that repeats is both.
        """
        follow_up = self._bins.high - self._bins.low
        times = np.linspace(0, 1, 200) ** 3 * follow_up
        stays_in_follow_up = [0.0]
        for position in self._later:
            exits = self._hazards.exits[position]
            if exits.state in self._hazards.states_entered_again:
                hazards = exits.typical_hazard(exits.hazards.table.grid.s.low + times[1:])
                mean_stay = np.exp(-np.cumsum(hazards * np.diff(times))) @ np.diff(times)
                count = follow_up / max(mean_stay, times[1])
                stays_in_follow_up += [count, count] if exits.state in exits.to else [count]
        second_most = sorted([0.0, *stays_in_follow_up])[-2]
        return float(np.clip(np.sqrt(second_most / FEW_STAYS), 1, MOST_REFINEMENT))

    def _typical_hazard(self, times: np.ndarray) -> np.ndarray:
        """That of ending the present stay, or a first stay in the commonest state."""
        position = self._now or 0
        exits = self._hazards.exits[position]
        zero = self._zero(position)
        return exits.typical_hazard(times - zero, u=None if exits.role.clock == "origin" else zero)

    # What the averages and the requests of ``quantities`` call.

    @property
    def later_models(self) -> int:
        return len(self._later)

    def values(self, quantity: str, block: Block) -> np.ndarray:
        """The quantity at a block's points, as (state, point, width)."""
        times, time_of_point = np.unique(block.s, return_inverse=True)
        lines = slice(block.line_count)
        values = self.of_people(quantity, block.u[lines], block.setting[lines], times)
        return values[:, time_of_point, block.line]

    def of_people(
        self,
        quantity: str,
        u: np.ndarray,
        rows: np.ndarray,
        times: np.ndarray,
        shift: Shift | None = None,
    ) -> np.ndarray:
        """The quantity (state, time, person, draw) for these rows of ``x`` at ``u``.

        ``UNSUPPORTED`` has a single layer, and so has "survival" in the present stay.
        """
        people = self._people(u, rows, shift)
        by_batch = [
            self._quantity(quantity, people, self._passage(tuple(times[batch].tolist())))
            for batch in batches(len(times), MAX_TIMES)
        ]
        return np.concatenate(by_batch, axis=1)

    def unfolded(self, u: np.ndarray, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The log-hazards (move, person, s, draw). A later stay's are for one time of entry."""
        shape = (len(self._hazards.log_hazards), len(u), len(s), self.width)
        log_hazards = np.empty(shape, np.float32)
        for position, batch in enumerate(self._batches(u, rows, None)):
            evaluator = self._evaluators[position]
            of_model = log_hazards[self._hazards.moves_of_exits[position]]
            on_its_clock = s - self._zero(position)
            if evaluator.exits.role.clock == "origin":
                ages = evaluator.exits.within(u)
                of_model[:] = evaluator.of(batch).unfolded(ages, np.arange(len(u)), on_its_clock)
            else:
                entry = np.array([self._typical_entry(position)])
                of_surfaces = evaluator.log_surfaces(entry, on_its_clock).astype(np.float32)
                log_ratios = evaluator.log_ratios(batch, entry, on_its_clock).astype(np.float32)
                np.add(of_surfaces, log_ratios[:, 0], out=of_model)
        return log_hazards

    def _typical_entry(self, position: int) -> float:
        """That of the present stay, or else one early among the knots that are still to come."""
        if position == self._now:
            return self._zero(position)
        knots = self._hazards.exits[position].hazards.log_hazards[0].surface.u.knots
        return float(np.quantile(np.maximum(knots, self._given), 1 / 3))

    def spread_over(self, end: float, count: int) -> np.ndarray:
        """Times up to ``end``, equally spaced on the time scale of the present stay's fit."""
        position = self._now or 0
        zero = self._zero(position)
        return zero + self._evaluators[position].spread_over(end - zero, count)

    def fewer(self, times: np.ndarray) -> np.ndarray:
        """The steps' edges within the range of the ``times``, and those in the first step."""
        in_first_step = times[times < self._edges[1]]
        is_inside = (self._edges > times.min()) & (self._edges < times.max())
        return np.unique([times.min(), *in_first_step, *self._edges[is_inside], times.max()])

    # The people, and the stay that they are in.

    def _batches(self, u: np.ndarray, rows: np.ndarray, shift: Shift | None) -> list[Batch]:
        """The people for each model. A shift of ``unfolded`` is put on that model's clock."""
        hazards = self._hazards
        by_model = []
        for position, exits in enumerate(hazards.exits):
            moves = hazards.moves_of_exits[position]
            its_shift = None
            if shift is not None:
                its_shift = Shift(shift.knots - self._zero(position), shift.values[moves])
            x = exits.at_ages(self._x[rows, hazards.columns_of_exits[position]], u)
            by_model.append(Batch(u, x, its_shift))
        return by_model

    def _people(self, u: np.ndarray, rows: np.ndarray, shift: Shift | None) -> People:
        own_shares = np.zeros((self._hazards.state_count, len(rows), 1))
        if self._now is not None:
            own_shares[self._present.state] = 1
        elif (starts := self._x[rows, self._hazards.columns_of_starts]).size:
            own_shares[..., 0] = starts.T
        unknown = (1 - own_shares.sum(axis=0)).round(9)  # a stratum's mean shares have rounding
        shares = own_shares + unknown * self._observed_shares[:, None]
        return People(self._batches(u, rows, shift), shares)

    def _leaving(self, quantity: str, people: People, times: Times) -> list[Leaving]:
        """For each state that any of the people are in at present."""
        if self._present.has_unknown_entry:
            return [self._leaving_after_unknown_entry(quantity, people, times)]
        states = np.flatnonzero(people.shares.any(axis=(1, 2))).tolist()
        return [self._leaving_known_stay(quantity, people, times, state) for state in states]

    def _leaving_known_stay(
        self, quantity: str, people: People, times: Times, state: int
    ) -> Leaving:
        position = self._now
        if position is None:
            position = model_of(self._hazards.exits, state, is_first_stay=True)
        if position is None:
            return staying(state, people.shares[state], times)
        stay = KnownStay(self._evaluators[position], self._zero(position))
        return stay.leaving(quantity, people.batches[position], people.shares[state], times)

    def _leaving_after_unknown_entry(self, quantity: str, people: People, times: Times) -> Leaving:
        state = self._present.state
        assert state is not None
        past = self._past
        counted = UNSUPPORTED if quantity == UNSUPPORTED else "occupation"
        so_far = past._passage((self._given,))
        direct = past._direct(past._leaving(counted, people, so_far.times))
        kinds = []
        position = model_of(self._hazards.exits, state, is_first_stay=False)
        assert position is not None
        entrants = so_far.entrants(counted, past._in_later_stays(people), direct, state)
        earlier = self._earlier_entrants(tuple(times.asked.tolist()))
        kinds.append(earlier.leaving(counted, people.batches[position], entrants))
        if people.shares[state].any():
            earlier_edges = so_far.times.edges
            from_start = Times(np.append(earlier_edges, times.edges), times.asked)
            first_stay = past._leaving_known_stay(counted, people, from_start, state)
            kinds.append(first_stay._replace(moved=first_stay.moved[:, len(earlier_edges) :]))
        return still_there(kinds, times)

    def _earlier_entrants_to(self, asked: tuple[float, ...]) -> EarlierEntrants:
        assert self._present.state is not None
        position = model_of(self._hazards.exits, self._present.state, is_first_stay=False)
        assert position is not None
        evaluator = self._past._evaluators[position]
        table = LaterStays.of(evaluator, self._bins.low, self._given, max(asked))
        edges = np.append(self._past._passage((self._given,)).times.edges, self._given)
        return EarlierEntrants(table, edges, self._passage(asked).times)

    def _in_later_stays(self, people: People) -> list[Batch]:
        return [people.batches[position] for position in self._later]

    def _direct(self, leaving: Sequence[Leaving]) -> np.ndarray:
        """The entries (state, point, person, draw) that end the present stays.

        A last state takes those who were stopped.
        """
        direct = np.zeros((self._hazards.state_count + 1, *leaving[0].moved.shape[1:]))
        for each in leaving:
            direct[list(each.to)] += each.moved
        return direct

    # The quantities.

    def _quantity(self, quantity: str, people: People, passage: Passage) -> np.ndarray:
        times = passage.times
        leaving = self._leaving(quantity, people, times)
        direct = self._direct(leaving)
        _, entered = times.split(direct)
        if quantity == "survival":
            return 1 - entered.sum(axis=0, keepdims=True)
        in_later_stays = self._in_later_stays(people)
        if quantity == "ever_entered":
            return self._ever_entered(in_later_stays, passage, leaving)
        if quantity == "time_in_state":
            later_time = passage.time_in_states(in_later_stays, direct)
            return self._time_in_state(leaving, later_time, times.asked)
        later = passage.moves(quantity, in_later_stays, direct)
        entered = entered + later.into
        if quantity == UNSUPPORTED:
            return entered[-1:]
        if quantity == "mean_entries":
            return entered[:-1]
        occupation = entered - later.out_of
        for each in leaving:
            occupation[each.state] += each.share - times.split(each.moved)[1].sum(axis=0)
        return occupation[:-1].clip(0, 1)

    def _ever_entered(
        self, people: list[Batch], passage: Passage, leaving: list[Leaving]
    ) -> np.ndarray:
        """Those in a state at present, and the first entries into it of the others."""
        direct = self._direct(leaving)
        of_others = dict.fromkeys(self._hazards.states_entered_again, direct)
        for each in leaving:
            if each.state in of_others:
                of_others[each.state] = np.maximum(direct - self._direct([each]), 0)
        ever = passage.first_entries(people, direct, of_others)[:-1]
        for state, of_state in enumerate(ever):
            of_state += passage.times.split(of_others.get(state, direct))[1][state]
        for each in leaving:
            ever[each.state] += each.share
        return ever.clip(0, 1)

    def _time_in_state(
        self, leaving: list[Leaving], in_later_stays: np.ndarray, asked: np.ndarray
    ) -> np.ndarray:
        """The time in the present stay is exact, and so is the total after each move that ends it.

        That after moves into states that can be left is divided as the steps have it.
        """
        can_be_left = [self._hazards.exits[position].state for position in self._later]
        time = np.zeros_like(in_later_stays)
        to_divide = np.zeros_like(time[0])
        elapsed = (asked - self._given)[:, None, None]
        for each in leaving:
            assert each.time_lost is not None
            time[each.state] += np.maximum(each.share * elapsed - each.time_lost.sum(axis=0), 0)
            for to, time_lost in zip(each.to, each.time_lost, strict=True):
                if to in can_be_left:
                    to_divide += time_lost
                else:
                    time[to] += time_lost
        in_later_stays = np.maximum(in_later_stays, 0)
        time += in_later_stays * (to_divide / (in_later_stays.sum(axis=0) + 1e-300))
        return time[:-1]


def _passage_to(
    of_later_stays: list[ExitEvaluator],
    edges: np.ndarray,
    given: float,
    dtype: type[np.floating],
    asked: tuple[float, ...],
) -> Passage:
    """The way through the later stays, along the ``edges`` from ``given`` to the times asked."""
    end = max(asked)
    steps = step_of(edges, end) + 1 if of_later_stays else 1
    tables = [LaterStays.of(evaluator, given, end, end) for evaluator in of_later_stays]
    return Passage(tables, Times(edges[:steps], np.array(asked)), dtype)
