"""How probability flows through the states, for the central coefficients and every draw.

The exits from the first state are its own cumulative incidences. Each later state, in turn, passes
on what has entered it. A state holds what has entered less what has left, so the sums are exact.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._numbers import batches, step_of
from .._quantities import OF_STATES, Quantity
from ..formulas.model_formulas import Formulas
from ..quantities.averages.curves import Shift
from ..quantities.evaluation import Block
from ..results.hazard_draws import HazardDraws
from .convolution import Convolution, time_steps
from .exits import CERTAIN, ExitEvaluator, Exits, areas, in_parts, incidences

# The steps of the time since the origin, for exact and for rough work.
STEPS, ROUGH_STEPS = 90, 24
# The most times that are worked on at once.
TIMES = 256
# As a quantity: the probability of having met an extrapolated hazard.
UNSUPPORTED = "unsupported"


@dataclass(frozen=True)
class StateFormulas(Formulas):
    """The user's covariates in ``all`` the states, of which a question needs those ``reached``.

    ``x`` has the ``settings`` of each of these in turn, and for the baseline no columns.
    """

    all: tuple[Exits, ...] = ()
    reached: tuple[Exits, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple({x: 0 for own in self.all for x in own.users(own.hazards.formulas.columns)})

    @property
    def needed(self) -> tuple[str, ...]:
        return tuple({x: 0 for own in self.reached for x in own.users(own.hazards.formulas.needed)})

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return np.hstack([own.settings(frame) for own in self.reached])


@dataclass(frozen=True)
class StateDraws(HazardDraws):
    """The hazards that someone can meet who has been in the first state of ``exits`` ``since`` some
    time. The ``table`` has the states as its causes, and the ``estimates`` are by transition.
    """

    exits: tuple[Exits, ...]
    since: float
    quantities: ClassVar[dict[str, Quantity]] = OF_STATES

    def columns(self) -> list[slice]:
        """Where each of the ``exits`` has its settings in ``x``."""
        ends = np.cumsum([0, *(own.size for own in self.exits)]).tolist()
        return [*map(slice, ends, ends[1:])]

    @property
    def varying_columns(self) -> list[int]:
        pairs = zip(self.exits, self.columns(), strict=True)
        return [place.start + k for own, place in pairs for k in own.hazards.varying_columns]


class _Later:
    """A later state's exits at some times, with all that does not depend on the person."""

    def __init__(self, evaluator: ExitEvaluator, edges: np.ndarray, times: np.ndarray) -> None:
        entry, stays = evaluator.entry_times, evaluator.edges
        self.entry = entry[step_of(entry, edges[0]) : np.searchsorted(entry, times.max()) + 1]
        self.stays = stays[: step_of(stays, times.max() - edges[0]) + 2]
        self.common = evaluator.common_hazards(self.entry, self.stays)
        self.at_edges, self.at_times = (
            Convolution(edges, own, self.entry, self.stays) for own in (edges, times)
        )


class Flow:
    """For people with the settings ``x`` who are in the first state at the time ``given``.

    ``rough`` steps are several times quicker, and keep the draws' departures from the centre to a
    few percent.
    """

    def __init__(
        self,
        hazards: StateDraws,
        x: np.ndarray,
        given: float,
        only: Any = None,
        rough: bool = False,
    ) -> None:
        self._hazards, self._x, self._given = hazards, x, given
        positions, end = np.arange(hazards.width), hazards.table.grid.s.high
        positions = positions if only is None else positions[only]
        self.rough = rough = rough and len(hazards.exits) > 1
        self.width, steps = len(positions), ROUGH_STEPS if rough else STEPS
        self._edges = time_steps(given, end, steps)
        self._first, *self._rest = (
            ExitEvaluator(own, 0.0 if k else given - hazards.since, end, positions, rough)
            for k, own in enumerate(hazards.exits)
        )
        self._passing = {own.exits.state for own in self._rest}
        self._plans: dict[bytes, tuple[np.ndarray, list[_Later]]] = {}

    def _plan(self, times: np.ndarray) -> tuple[np.ndarray, list[_Later]]:
        """The edges before these times, and the later states. People mostly share their times."""
        if (plan := self._plans.get(times.tobytes())) is None:
            edges = self._edges[: step_of(self._edges, times.max()) + 1 if self._rest else 1]
            plan = edges, [_Later(own, edges, times) for own in self._rest]
            self._plans = dict([*self._plans.items()][-3:]) | {times.tobytes(): plan}
        return plan

    def _settings(self, u: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self._hazards.exits, self._hazards.columns(), strict=True)
        return [own.at_ages(self._x[rows, columns], u) for own, columns in pairs]

    def _first_scale(self, u: np.ndarray) -> np.ndarray:
        """The first state's own u: the age if it is the initial one, else the time of entry."""
        return np.full(len(u), self._hazards.since) if self._first.exits.state else u

    def fewer(self, times: np.ndarray) -> np.ndarray:
        """The first of the ``times`` in each step, all in the first step, and the last."""
        times = np.unique(times)
        steps = step_of(self._edges, times)
        return np.union1d(times[(np.diff(steps, prepend=-1) > 0) | (steps == 0)], times[-1])

    def spread_over(self, end: float, count: int) -> np.ndarray:
        return self._hazards.since + self._first.spread_over(end - self._hazards.since, count)

    def unfolded(self, u: np.ndarray, rows: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The log-hazards (transition, person, s, draw); a later state's at one time of entry."""
        (x, *others), line = self._settings(u, rows), np.arange(len(u))
        first = self._first.exits.within(self._first_scale(u))
        parts = [self._first.of(x).unfolded(first, line, s - self._hazards.since)]
        for own, x in zip(self._rest, others, strict=True):
            entry = np.full(len(u), np.quantile(own.exits.entry_times, 0.25))
            parts.append(own.of(x).unfolded(entry, line, s - self._given))
        return np.concatenate(parts)

    def _shifts(self, shift: Shift | None) -> list[Shift | None]:
        """A shift of ``unfolded``, for each state on its own clock."""
        if shift is None:
            return [None] * len(self._hazards.exits)
        parts = np.split(shift.values, np.cumsum([len(x.to) for x in self._hazards.exits])[:-1])
        origins = self._hazards.since, *[self._given] * len(self._rest)
        return [Shift(shift.knots - x, own) for x, own in zip(origins, parts, strict=True)]

    def values(self, quantity: str, block: Block) -> np.ndarray:
        """(state, point, width)."""
        times, time = np.unique(block.s, return_inverse=True)
        count = block.line[-1] + 1
        values = self.of_people(quantity, block.u[:count], block.setting[:count], times)
        return values[:, time, block.line]

    def of_people(
        self,
        quantity: str,
        u: np.ndarray,
        rows: np.ndarray,
        times: np.ndarray,
        shift: Shift | None = None,
    ) -> np.ndarray:
        """(state, time, person, draw) for these rows of ``x`` at ``u``.

        ``"survival"``, in the first state, and ``UNSUPPORTED`` have a single "state".
        """
        if len(times) > TIMES:
            parts = (times[some] for some in batches(len(times), TIMES))
            return np.concatenate([self.of_people(quantity, u, rows, x, shift) for x in parts], 1)
        (x, *settings), (own, *shifts) = self._settings(u, rows), self._shifts(shift)
        first, since, u = self._first.of(x), self._hazards.since, self._first_scale(u)
        if quantity == "survival":
            return first.at_times(quantity, u, times - since, own)
        edges, later = self._plan(times)
        stays, state = np.append(edges, times) - since, first.exits.state
        # By state: who has entered by the edges and by the times, and the areas under the latter.
        # One more state takes those who meet an extrapolated hazard.
        states, to = len(self._hazards.table.causes), list(first.exits.to)
        entered = np.zeros((states + 1, len(stays), len(u), self.width))
        entered[state], entered[to] = 1, first.at_times("cif", u, stays, own)
        if quantity == UNSUPPORTED:
            lacking = first.exits.lacks_data(x, u, stays[:, None], stays[0])[..., None]
            entered[to], entered[-1] = _stopped(entered[to], lacking, step_of(edges, times))
        totals = entered[:, len(edges) :]
        if quantity == "time_in_state":
            totals = np.zeros_like(totals)
            totals[state] = (times - self._given)[:, None, None]
            totals[to] = first.at_times("rmtl", u, times - since, own)
        left = np.zeros_like(totals)
        left[state] = totals[to].sum(axis=0)

        for evaluator, plan, x, own in zip(self._rest, later, settings, shifts, strict=True):
            exits = evaluator.exits
            passed = self._passed_on(quantity, evaluator, entered, plan, x, own)
            if quantity == "time_in_state":  # of short stays, the steps' error could be most
                passed *= np.minimum(1, totals[exits.state] / (passed.sum(axis=0) + 1e-300))
                totals[list(exits.to)] += passed
            left[exits.state] = passed.sum(axis=0)
        if quantity == UNSUPPORTED:
            return totals[-1:]
        result = totals[:-1] if quantity == "ever_entered" else np.maximum(totals - left, 0)[:-1]
        return result if quantity == "time_in_state" else np.minimum(result, 1)

    def _passed_on(
        self,
        quantity: str,
        evaluator: ExitEvaluator,
        entered: np.ndarray,
        plan: _Later,
        x: np.ndarray,
        shift: Shift | None,
    ) -> np.ndarray:
        """Add a later state's exits to ``entered``, and give them (cause, time, person, draw) or,
        for the time in states, the areas under them.
        """
        exits, count = evaluator.exits, len(plan.at_edges)
        to, at_edges, at_times = exits.to, entered[:, :count], entered[:, count:]
        if quantity == UNSUPPORTED:
            to = (*to, -1)
            lacking = exits.lacks_data(x, plan.entry[:, None], plan.stays[1:, None, None], 0.0)
        passed = np.empty((len(to), *at_times.shape[1:]))
        ratios = evaluator.of(x).hazard_ratios(plan.entry, plan.stays, shift)
        for people, draws in in_parts(len(x), self.width):
            part = (..., people, draws)
            hazards = plan.common[..., draws] * ratios[part]
            if quantity == UNSUPPORTED:
                stop = lacking[None, ..., people, None]
                hazards = np.concatenate([hazards * ~stop, CERTAIN * stop])
            cifs, before = incidences(hazards), at_edges[exits.state][part]
            entrants = plan.at_times.entrants(before, at_times[exits.state][part])
            for state, cif, own in zip(to, cifs, passed, strict=True):
                if state in self._passing:
                    by_edges = plan.at_edges.entrants(before, before)
                    at_edges[state][part] += plan.at_edges(by_edges, cif)
                if state in self._passing or quantity != "time_in_state":
                    own[part] = plan.at_times(entrants, cif)
                    at_times[state][part] += own[part]
                if quantity == "time_in_state":
                    own[part] = plan.at_times(entrants, areas(cif, plan.stays))
        return passed


def _stopped(cifs: np.ndarray, lacking: np.ndarray, last: np.ndarray) -> tuple[Any, np.ndarray]:
    """The ``cifs`` (cause, edge or time, ...) if everyone is stopped where data are first
    ``lacking``, and the share that is. ``last`` is the edge before each time.
    """
    count = cifs.shape[1] - len(last)
    gains = np.diff(cifs[:, :count], axis=1, prepend=0) * ~lacking[:count]
    at_edges = np.cumsum(gains, axis=1)
    at_times = at_edges[:, last] + (cifs[:, count:] - cifs[:, last]) * ~lacking[count:]
    stopped = np.concatenate([at_edges, at_times], axis=1)
    return stopped, (1 - stopped.sum(axis=0)) * lacking
