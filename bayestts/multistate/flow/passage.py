"""The passage of people through all their later stays, up to some asked times."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numbers import batches
from .evaluator import Batch
from .later_stays import LaterStays, Part
from .present import UNSUPPORTED
from .stepping import Move, Schedule
from .steps import Times, areas

# The most numbers in all of a part's tables, which is sized for the processor's cache.
PART_SIZE = 500_000
# With fewer columns than this in a part, the loops over the steps would take most of the time.
FEWEST_COLUMNS = 64


class Totals(NamedTuple):
    """Arrays (state, asked time, person, draw) of the moves that end later stays.

    They count those ``into`` each state and ``out_of`` it. A last state has those who were stopped.
    """

    into: np.ndarray
    out_of: np.ndarray


class _Waypoint(NamedTuple):
    """A state that can be left: its ``table``, and the weights that give G from that.

    Those ``to_edges`` are needed only if one of its exits leads to another such state.
    """

    table: LaterStays
    to_asked: sparse.csr_array
    to_edges: sparse.csr_array | None


class _Exit:
    """One exit's ``cif`` (stay and entry, column) in a part, and its G (pair, column).

    It leads from the waypoint at the position ``origin`` to the state ``to``.
    """

    def __init__(self, origin: int, waypoint: _Waypoint, to: int, cif: np.ndarray) -> None:
        self.origin = origin
        self.state = waypoint.table.exits.state
        self.to = to
        self._waypoint = waypoint
        self._cif = cif

    @cached_property
    def at_asked(self) -> np.ndarray:
        return self._waypoint.to_asked @ self._cif

    @cached_property
    def at_edges(self) -> np.ndarray:
        return self._waypoint.to_edges @ self._cif

    def time_since(self) -> np.ndarray:
        """The area under ``at_asked``: the mean time since taking this exit."""
        stays = self._waypoint.table.stays
        by_stay = self._cif.reshape(len(stays) - 1, -1)
        return self._waypoint.to_asked @ areas(by_stay, stays).reshape(self._cif.shape)


class Passage:
    """All that does not depend on the person, for the ``tables`` of the states that lie ahead.

    Its methods take the ``people`` as a batch for each table, and their ``direct`` entries (state,
    point, person, draw).
    """

    def __init__(
        self, tables: Sequence[LaterStays], times: Times, dtype: type[np.floating]
    ) -> None:
        self.times = times
        self._dtype = dtype
        self._states = [table.exits.state for table in tables]
        self._schedule = Schedule(times)
        self._pairs = self._schedule.of_asked
        self._waypoints = []
        for table in tables:
            to_asked = self._pairs.weights(table.entries, table.stays).astype(dtype)
            to_edges = None
            if any(state in self._states for state in table.exits.to):
                to_edges = self._schedule.of_edges.weights(table.entries, table.stays).astype(dtype)
            self._waypoints.append(_Waypoint(table, to_asked, to_edges))

    def moves(self, quantity: str, people: Sequence[Batch], direct: np.ndarray) -> Totals:
        totals = Totals(into=self._zeros(direct), out_of=self._zeros(direct))
        for part, exits in self._in_parts(quantity, people, direct):
            entrants = self._entrants(direct, part, exits)
            for exit in exits:
                moved = self._pairs.totals(exit.at_asked * entrants[exit.origin])
                _add(totals.into[exit.to], part, moved)
                _add(totals.out_of[exit.state], part, moved)
        return totals

    def first_entries(
        self, people: Sequence[Batch], direct: np.ndarray, of_others: dict[int, np.ndarray]
    ) -> np.ndarray:
        """The first entries (state, asked time, person, draw) that end later stays.

        ``of_others`` has each state that can be entered again, with the direct entries of those
        who are not there at present. Its entries are those if nobody ever left it.
        """
        first_entries = self._zeros(direct)
        for part, exits in self._in_parts("ever_entered", people, direct):
            runs = [(direct, exits, [exit for exit in exits if exit.to not in of_others])]
            for state, direct_of_others in of_others.items():
                elsewhere = [exit for exit in exits if exit.state != state]
                runs.append((direct_of_others, elsewhere, [e for e in elsewhere if e.to == state]))
            for direct_of_run, open_exits, counted in runs:
                if counted:
                    entrants = self._entrants(direct_of_run, part, open_exits)
                for exit in counted:
                    moved = self._pairs.totals(exit.at_asked * entrants[exit.origin])
                    _add(first_entries[exit.to], part, moved)
        return first_entries

    def time_in_states(self, people: Sequence[Batch], direct: np.ndarray) -> np.ndarray:
        """The time (state, asked time, person, draw) in later stays, and in the final states after.

        That in a stay is the time since entering it, less the time since leaving it.
        """
        pairs = self._pairs
        since_entry = ((pairs.shortest_stay + pairs.longest_stay) / 2).astype(self._dtype)
        time = self._zeros(direct)
        for part, exits in self._in_parts("time_in_state", people, direct):
            entrants = self._entrants(direct, part, exits)
            for state, of_state in zip(self._states, entrants, strict=True):
                _add(time[state], part, pairs.totals(since_entry[:, None] * of_state))
            for exit in exits:
                since_exit = pairs.totals(exit.time_since() * entrants[exit.origin])
                _add(time[exit.state], part, -since_exit)
                if exit.to not in self._states:
                    _add(time[exit.to], part, since_exit)
        return time

    def entrants(
        self, quantity: str, people: Sequence[Batch], direct: np.ndarray, state: int
    ) -> np.ndarray:
        """The entries (step, person, draw) into a ``state``, up to the only asked time."""
        entrants = np.zeros((len(self._pairs.step), *direct.shape[2:]))
        for part, exits in self._in_parts(quantity, people, direct):
            _add(entrants, part, self._entrants(direct, part, exits)[self._states.index(state)])
        return entrants

    def _zeros(self, direct: np.ndarray) -> np.ndarray:
        return np.zeros((len(direct), len(self.times.asked), *direct.shape[2:]))

    def _in_parts(
        self, quantity: str, people: Sequence[Batch], direct: np.ndarray
    ) -> Iterator[tuple[Part, list[_Exit]]]:
        """Yield each part of the people and draws, with all its exits."""
        if not self._waypoints:
            return
        incidences = [
            waypoint.table.incidences(batch, stop_without_data=quantity == UNSUPPORTED)
            for waypoint, batch in zip(self._waypoints, people, strict=True)
        ]
        for part in parts_of(
            direct.shape[2:], sum(waypoint.table.size for waypoint in self._waypoints)
        ):
            exits = []
            for origin, waypoint in enumerate(self._waypoints):
                destinations = (*waypoint.table.exits.to, -1)  # the last is for any who are stopped
                for to, cif in zip(destinations, incidences[origin](part), strict=False):
                    exits.append(_Exit(origin, waypoint, to, cif))
            yield part, exits

    def _entrants(self, direct: np.ndarray, part: Part, exits: list[_Exit]) -> np.ndarray:
        """A part's entrants (waypoint, pair of an asked time, column) with these ``exits``."""
        of_part = direct[self._states, :, part.people, part.draws].astype(self._dtype)
        moves = [
            Move(exit.origin, self._states.index(exit.to), exit.at_edges, exit.at_asked)
            for exit in exits
            if exit.to in self._states
        ]
        return self._schedule.entrants(of_part.reshape(*of_part.shape[:2], -1), moves)


def _add(total: np.ndarray, part: Part, by_column: np.ndarray) -> None:
    """Add a part's values (row, column) to their place in a ``total`` (row, person, draw)."""
    of_part = total[:, part.people, part.draws]
    of_part += by_column.reshape(of_part.shape)


def parts_of(shape: tuple[int, ...], size: int) -> Iterator[Part]:
    """Divide a ``shape`` (person, draw), whose tables have ``size`` numbers in each column."""
    people, width = shape
    columns = max(PART_SIZE // size, FEWEST_COLUMNS)
    for draws in batches(width, columns):
        for some in batches(people, columns // (draws.stop - draws.start)):
            yield Part(some, draws)
