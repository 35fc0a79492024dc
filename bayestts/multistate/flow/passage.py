"""The passage of people through all their later stays, up to some asked times."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._numbers import batches
from .evaluator import Batch
from .later_stays import LaterStays, Part
from .present import UNSUPPORTED
from .stepping import Move, Schedule
from .steps import Times, areas

# The most numbers in all of a part's tables, which is sized for the processor's cache.
PART_SIZE = 500_000
# With fewer columns than this in a part, the loops over the steps would take most of the time.
FEWEST_COLUMNS = 96


class Totals(NamedTuple):
    """Arrays (state, asked time, person, draw) of the moves that end later stays.

    They count those ``into`` each state and ``out_of`` it. A last state has those who were stopped.
    For the time in states, they hold the time since entering, and the time since leaving.
    """

    into: np.ndarray
    out_of: np.ndarray


class Passage:
    """All that does not depend on the person, for the ``tables`` of the states that lie ahead."""

    def __init__(
        self, tables: Sequence[LaterStays], times: Times, dtype: type[np.floating]
    ) -> None:
        self.times = times
        self._tables = tables
        self._dtype = dtype
        self._states = [table.exits.state for table in tables]
        self._schedule = Schedule(times)
        self._to_edges = []
        self._to_asked = []
        for table in tables:
            axes = table.entries, table.stays
            leads_on = any(state in self._states for state in table.exits.to)
            of_edges = self._schedule.of_edges.weights(*axes).astype(dtype) if leads_on else None
            self._to_edges.append(of_edges)
            self._to_asked.append(self._schedule.of_asked.weights(*axes).astype(dtype))

    def totals(
        self, quantity: str, people: Sequence[Batch], direct: np.ndarray, held: int | None = None
    ) -> Totals:
        """From the ``direct`` entries (state, point, person, draw), with a batch for each table.

        Nobody leaves the state ``held``.
        """
        pairs = self._schedule.of_asked
        shape = (len(direct), len(self.times.asked), *direct.shape[2:])
        totals = Totals(into=np.zeros(shape), out_of=np.zeros(shape))
        for part, tables, entrants in self._in_parts(quantity, people, direct, held):
            into = totals.into[..., part.people, part.draws]
            out_of = totals.out_of[..., part.people, part.draws]
            for position, table in enumerate(self._tables):
                state = table.exits.state
                if state == held:
                    continue
                if quantity == "time_in_state":
                    mean_stay = (pairs.shortest_stay + pairs.longest_stay) / 2
                    since_entering = pairs.totals(mean_stay[:, None] * entrants[position])
                    into[state] += since_entering.reshape(into.shape[1:])
                for to, cif in zip((*table.exits.to, -1), tables[position], strict=False):
                    if quantity == "time_in_state":
                        cif = areas(cif.reshape(len(table.stays) - 1, -1), table.stays).reshape(
                            cif.shape
                        )
                    by_pair = self._to_asked[position] @ cif
                    by_pair *= entrants[position]
                    moved = pairs.totals(by_pair).reshape(into.shape[1:])
                    out_of[state] += moved
                    if quantity != "time_in_state" or to not in self._states:
                        into[to] += moved
        return totals

    def entrants(
        self, quantity: str, people: Sequence[Batch], direct: np.ndarray, state: int
    ) -> np.ndarray:
        """The entries (step, person, draw) into a ``state``, up to the only asked time."""
        result = np.empty((len(self._schedule.of_asked.step), *direct.shape[2:]))
        for part, _, entrants in self._in_parts(quantity, people, direct, held=None):
            of_part = result[:, part.people, part.draws]
            of_part[:] = entrants[self._states.index(state)].reshape(of_part.shape)
        return result

    def _in_parts(
        self, quantity: str, people: Sequence[Batch], direct: np.ndarray, held: int | None
    ) -> Iterator[tuple[Part, list[np.ndarray], np.ndarray]]:
        """Yield each part, its tables, and its entrants (table, pair of an asked time, column)."""
        if not self._tables:
            return
        incidences = [
            table.incidences(batch, stop_without_data=quantity == UNSUPPORTED)
            for table, batch in zip(self._tables, people, strict=True)
        ]
        size = sum(table.size for table in self._tables)
        for part in parts_of(direct.shape[2:], size):
            tables = [of_table(part) for of_table in incidences]
            of_part = direct[self._states, :, part.people, part.draws].astype(self._dtype)
            of_part = of_part.reshape(*of_part.shape[:2], -1)
            yield part, tables, self._schedule.entrants(of_part, self._moves(tables, held))

    def _moves(self, tables: list[np.ndarray], held: int | None) -> list[Move]:
        """The moves after which people can move again, from a part's ``tables``."""
        moves = []
        for origin, table in enumerate(self._tables):
            to_edges = self._to_edges[origin]
            if to_edges is None or table.exits.state == held:
                continue
            for to, cif in zip(table.exits.to, tables[origin], strict=False):
                if to in self._states:
                    at_asked = self._to_asked[origin] @ cif
                    moves.append(Move(origin, self._states.index(to), to_edges @ cif, at_asked))
        return moves


def parts_of(shape: tuple[int, ...], size: int) -> Iterator[Part]:
    """Divide a ``shape`` (person, draw), whose tables have ``size`` numbers in each column."""
    people, width = shape
    columns = max(PART_SIZE // size, FEWEST_COLUMNS)
    for draws in batches(width, columns):
        for some in batches(people, columns // (draws.stop - draws.start)):
            yield Part(some, draws)
